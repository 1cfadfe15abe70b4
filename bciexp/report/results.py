"""What `run_experiment` returns: the result tables, with their figures and their report."""

import html
import os
from contextlib import suppress
from functools import cached_property

import pandas as pd

from bciexp.atomic import Files
from bciexp.engine.pool import Pool
from bciexp.report.console import marks
from bciexp.report.files import csv_text, write_results
from bciexp.report.prediction_files import prediction_files
from bciexp.results.data import CHECKS, REPLAYS, TABLES, ResultTables


class Results(ResultTables):
    __doc__ = ResultTables.__doc__

    def __repr__(self) -> str:
        table = self._overview("n_failed").to_string(index=False)
        return f"Results of {self.about['experiment']['name']}{marks(self.about).lower()}\n{table}"

    def _repr_html_(self) -> str:
        table = self._overview("fit_s", "simulated").to_html(index=False)
        return "".join([table, *(f"<p>{html.escape(text)}</p>" for text in self._verdict)])

    def _overview(self, *further: str) -> pd.DataFrame:
        ranking = [f"{self._metric}{suffix}" for suffix in ("", "_low", "_high")]
        several = ["dataset"] if len(self.datasets) > 1 else []
        columns = [
            *several,
            "pipeline",
            *self._conditions,
            *ranking,
            "accuracy",
            "roc_auc",
            *further,
        ]
        return self.summary[list(dict.fromkeys(columns))].round(3)

    @cached_property
    def figures(self) -> dict[str, bytes]:
        """The report's figures as SVG, by file name."""
        from bciexp.report.figures.gallery import result_figures

        return result_figures(self)

    def _draw_in(self, pool: Pool) -> None:
        """Have workers draw the `figures` now. What fails there fails again when they are read."""
        from bciexp.report.figures.gallery import result_figures

        if pool.is_local and pool.jobs > 1:
            with suppress(Exception):
                vars(self)["figures"] = result_figures(self, pool)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the tables, the report, its figures and ``about.json``: all of them, or none.

        They replace only this experiment's earlier results, and only unedited files.
        """
        names = [*TABLES, *CHECKS, *(name for name in REPLAYS if len(getattr(self, name)))]
        tables = {f"{name}.csv": csv_text(getattr(self, name)) for name in names}
        about = {**self.about, "notes": self.notes, "tracebacks": self.tracebacks}
        files = {**tables, **prediction_files(self._predictions)}
        write_results(folder, "run", about, files, self._views)

    def _views(self) -> Files:
        return {**{f"figures/{name}": svg for name, svg in self.figures.items()}, **self._report}

    @cached_property
    def _report(self) -> dict[str, str]:
        from bciexp.report.report import report_files

        return report_files(self, self.figures)
