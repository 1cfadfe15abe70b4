"""What `tune_experiment` returns: the tables of its studies, with their figures."""

import os
from functools import cached_property

from bciexp.atomic import Files
from bciexp.report.files import csv_text, write_results
from bciexp.results.data import StudyTables


class Winners(StudyTables):
    __doc__ = StudyTables.__doc__

    def __repr__(self) -> str:
        columns = ["pipeline", "subject", "selection_score", "n_channels"]
        simulated = " (simulated data)" if self.about["simulated"] else ""
        table = self.best[columns].round(3).to_string(index=False)
        return f"Winners of {self.about['experiment']['name']}{simulated}\n{table}"

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the experiment files, the tables, the report, its figures and ``about.json``.

        As in `Results.save`, they replace only this experiment's unedited files.
        """
        about = {**self.about, "notes": self.notes, "errors": self.errors}
        files = {
            **self.experiments,
            "search.csv": csv_text(self.search),
            "importance.csv": csv_text(self.importance),
            "channels.csv": csv_text(self.channels),
        }
        write_results(folder, "tune", about, files, self._views)

    def _views(self) -> Files:
        figures = {f"figures/{name}": svg for name, svg in self.figures.items()}
        return {**figures, "report.html": self._report}

    @cached_property
    def figures(self) -> dict[str, bytes]:
        """The figures as SVG, by file name."""
        from bciexp.report.figures.gallery import winner_figures

        return winner_figures(self)

    @cached_property
    def _report(self) -> str:
        from bciexp.report.study_report import study_report

        return study_report(self, self.figures)
