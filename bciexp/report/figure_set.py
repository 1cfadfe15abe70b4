"""The figures of some results, each format of which is drawn when it is first asked for.

The figure modules are imported only then, as matplotlib is slow to import.
"""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

from bciexp.engine.pool import Pool
from bciexp.results.analysis import Analysis, DatasetResults
from bciexp.results.studies import StudyResults
from bciexp.settings import match_key

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FOR_PAGES = ("svg",)
FOR_PRINT = ("svg", "pdf")


class FigureSet:
    """The figures of one dataset, of all datasets together, or of `bciexp tune`."""

    def __init__(self, results: DatasetResults | Analysis | StudyResults) -> None:
        self._results = results
        self._files: dict[str, bytes] = {}
        self._drawn_formats: set[str] = set()

    def files(
        self, formats: Sequence[str] = FOR_PAGES, pool: Pool | None = None
    ) -> dict[str, bytes]:
        """Return the figures' files by name. They are drawn in the pool, if there is one."""
        from bciexp.report.figures import gallery

        if missing := [suffix for suffix in formats if suffix not in self._drawn_formats]:
            self._files |= gallery.figure_files(gallery.drawings_of(self._results), missing, pool)
            self._drawn_formats.update(missing)
        return {name: file for name, file in self._files.items() if name.endswith(tuple(formats))}

    def figure(self, name: str) -> "Figure":
        """Make a new matplotlib figure, by the name of its file with or without the suffix."""
        from bciexp.report.figures import canvas, gallery

        drawings = gallery.drawings_of(self._results)
        return canvas.drawn(
            drawings[match_key(re.sub(r"\.(svg|pdf)$", "", name), drawings, "figure")]
        )
