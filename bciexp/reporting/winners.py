"""What `tune_experiment` returns: the tables of its studies, with their figures."""

import json
import os
from functools import cached_property

from bciexp.reporting.files import csv_text, write_files
from bciexp.results.data import FORMAT, StudyTables


class Winners(StudyTables):
    __doc__ = StudyTables.__doc__

    def __repr__(self) -> str:
        columns = ["pipeline", "subject", "selection_score", "n_channels"]
        simulated = " (simulated data)" if self.about["simulated"] else ""
        table = self.best[columns].round(3).to_string(index=False)
        return f"Winners of {self.about['experiment']['name']}{simulated}\n{table}"

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the experiment files, ``search.csv``, ``about.json`` and the figures."""
        about = {"format": FORMAT, **self.about, "notes": self.notes, "errors": self.errors}
        files: dict[str, str | bytes] = {
            **self.experiments,
            "search.csv": csv_text(self.search),
            "importance.csv": csv_text(self.importance),
            "channels.csv": csv_text(self.channels),
            "about.json": json.dumps(about, indent=2, ensure_ascii=False) + "\n",
        }
        write_files(folder, files | {f"figures/{name}": svg for name, svg in self.figures.items()})

    @cached_property
    def figures(self) -> dict[str, bytes]:
        """The figures as SVG, by file name."""
        from bciexp.reporting.figures.gallery import winner_figures

        return winner_figures(self)
