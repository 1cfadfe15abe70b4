"""What tuning over all the data returns."""

import json
import os
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd

from bciexp.reporting.files import csv_text, write_files
from bciexp.reporting.results import FORMAT


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Winners:
    """The settings that a search over all the data chose.

    Their scores are selection scores: the best of many tries, and so too high.

    Attributes
    ----------
    search : a row per pipeline, study and trial
    importance : a row per pipeline and searched param
    channels : for each pipeline that leaves channels out, how many of its winners keep each
    experiments : ready-to-run experiment files, as text by file name
    errors : for each study in which every trial failed, the first cause
    notes, about, run_ids : as in `Results`
    """

    search: pd.DataFrame
    importance: pd.DataFrame
    channels: pd.DataFrame
    experiments: dict[str, str]
    errors: dict[str, str]
    notes: list[str]
    about: dict[str, Any]
    run_ids: dict[str, str] = field(default_factory=dict)

    @property
    def best(self) -> pd.DataFrame:
        """The row of each study's winner."""
        return self.search[self.search["chosen"]]

    @property
    def front(self) -> pd.DataFrame:
        """The rows that no other of their study beats on every objective."""
        return self.search[self.search["pareto" if "pareto" in self.search else "chosen"]]

    def __repr__(self) -> str:
        columns = ["pipeline", "subject", "selection_score", "n_channels"]
        simulated = " (simulated data)" * self.about["simulated"]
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
