"""What `tune_experiment` returns: the tables of its studies, with their figures."""

import os
from functools import cached_property

from bciexp.reporting.files import csv_text, set_other_aside, write_files, write_listed
from bciexp.results.data import FORMAT, StudyTables


class Winners(StudyTables):
    __doc__ = StudyTables.__doc__

    def __repr__(self) -> str:
        columns = ["pipeline", "subject", "selection_score", "n_channels"]
        simulated = " (simulated data)" if self.about["simulated"] else ""
        table = self.best[columns].round(3).to_string(index=False)
        return f"Winners of {self.about['experiment']['name']}{simulated}\n{table}"

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the experiment files, the tables, the report, its figures and ``about.json``."""
        about = {"format": FORMAT, **self.about, "notes": self.notes, "errors": self.errors}
        files: dict[str, str | bytes] = {
            **self.experiments,
            "search.csv": csv_text(self.search),
            "importance.csv": csv_text(self.importance),
            "channels.csv": csv_text(self.channels),
        }
        set_other_aside(folder, "tune")
        write_files(folder, files)  # first, so that no fault in a figure can cost them
        figures = {f"figures/{name}": svg for name, svg in self.figures.items()}
        write_listed(folder, figures | {"report.html": self._report}, about)

    @cached_property
    def figures(self) -> dict[str, bytes]:
        """The figures as SVG, by file name."""
        from bciexp.reporting.figures.gallery import winner_figures

        return winner_figures(self)

    @cached_property
    def _report(self) -> str:
        from bciexp.reporting.study_report import study_report

        return study_report(self, self.figures)
