"""The report of `bciexp tune`: its figures and its HTML page.

A *study* is one hyperparameter search, a *search trial* is one candidate, and the *winner* is the
best. Its *selection score* is the score that the search maximised.
"""

from functools import cached_property

import pandas as pd

from bciexp.atomic import FileContents
from bciexp.errors import joined
from bciexp.evaluation.metrics import METRIC_WORDS
from bciexp.report.figure_set import FOR_PRINT, FigureSet
from bciexp.report.methods import study_methods
from bciexp.report.pages import dataset_description, record_caveats, render
from bciexp.report.text_tables import TextRow
from bciexp.results.number_text import duration_text, number_cell
from bciexp.results.studies import StudyResults
from bciexp.results.tables import TableRow

_NEAR_THE_BEST = 0.01  # a score within this of the winner's is counted as near it


class StudyReport:
    """The figures and the page for searches that used all the data, with none held out."""

    def __init__(self, studies: StudyResults) -> None:
        self.studies = studies
        self.figure_set = FigureSet(studies)

    @property
    def figures(self) -> dict[str, bytes]:
        return self.figure_set.files()

    @cached_property
    def html(self) -> str:
        """The whole report, as one page that needs no other file."""
        studies = self.studies
        record, objectives = studies.record, studies.tuning.objectives
        errors = [f"{study}: {cause}" for study, cause in studies.errors.items()]
        return render(
            "study",
            self.figures,
            title=record.experiment.name,
            title_suffix=record_caveats(record),
            description=dataset_description(record, separator="; ", with_folds=False),
            warnings=[*errors, *map(str, studies.findings)],
            record=record,
            verdict=self._verdict(),
            winners=[self._winner_row(row) for row in studies.best.to_dict("records")],
            front=self._front_rows() if len(objectives) > 1 else [],
            # The front's table ends with its cost columns: channels, and perhaps latency.
            n_costs=2 if "latency" in objectives else 1,
            methods=study_methods(studies),
        )

    def files(self) -> FileContents:
        """Return the figures and the page, by their paths in the folder."""
        figures = {
            f"figures/{name}": file for name, file in self.figure_set.files(FOR_PRINT).items()
        }
        return {**figures, "report.html": self.html}

    def settings_cell(self, row: TableRow) -> str:
        """Describe a row of ``search``. A chosen row stands for its study's whole winner."""
        study = self._study_rows(row)
        is_blend = row["chosen"] and row["weight"] < 1
        members = study[study["weight"] > 0] if is_blend else study[study["trial"] == row["trial"]]
        members = members.sort_values("smooth_score", ascending=False, kind="stable")
        return "; ".join(self.studies.candidates["candidate"][members.index])  # their rows match

    def _verdict(self) -> list[str]:
        studies = self.studies
        winners, metric = studies.best, METRIC_WORDS[studies.tuning.metric]
        if winners.empty:
            return ["No search trial succeeded."]
        if len(winners) == 1:
            [winner] = winners.to_dict("records")
            n_trials = len(self._study_rows(winner))
            n_members = (self._study_rows(winner)["weight"] > 0).sum()
            who = (
                f"A blend of {n_members} search trials"
                if n_members > 1
                else f"Search trial {winner['trial']}"
            )
            paragraphs = [
                f"{who} of {winner['pipeline']} wins among {n_trials}, with a selection score of "
                f"{winner['selection_score']:.3f} in {metric}, or {winner['corrected_score']:.3f} "
                "once corrected for selection.",
                f"It has {self.settings_cell(winner)}.",
            ]
        else:
            scores = winners["selection_score"]
            paragraphs = [
                f"{len(winners)} studies have a winner, with selection scores of "
                f"{scores.min():.3f} to {scores.max():.3f} in {metric}."
            ]
        paragraphs.append(
            "A selection score is the best of many tries on the same data, so it is too high: do "
            "not report it, and do not compare pipelines by it. `bciexp run` on the file with the "
            "search in it gives the held-out score, and runs the controls."
        )
        if studies.experiment_files:
            files = joined(studies.experiment_files, most=4)
            paragraphs.append(f"The settings are in {files}, for `bciexp fit` or for new data.")
        if studies.record.simulated:
            paragraphs.append("The data is simulated.")
        return paragraphs

    def _study_rows(self, row: TableRow) -> pd.DataFrame:
        """Return all the rows of the study that a search trial belongs to."""
        search = self.studies.search
        return search[search["study"] == row["study"]]

    def _identifying_cells(self, row: TableRow) -> TextRow:
        cells = {"pipeline": row["pipeline"]}
        if row["subject"] != "all":  # the study is for one subject
            cells["subject"] = str(row["subject"])
        cells["search trial"] = str(row["trial"])
        return cells | {"settings": self.settings_cell(row)}

    def _winner_row(self, winner: TableRow) -> TextRow:
        study = self._study_rows(winner)
        scores = study["selection_score"].where(study["state"] == "complete")
        counts = study["state"].value_counts()
        unscored = [f"{counts[state]} {state}" for state in ("pruned", "failed") if state in counts]
        n_near = (scores[study["weight"] == 0] >= winner["selection_score"] - _NEAR_THE_BEST).sum()
        return self._identifying_cells(winner) | {
            "selection score": number_cell(winner["selection_score"]),
            "corrected": number_cell(winner["corrected_score"]),
            "first search trial": number_cell(scores.iloc[0]),  # the untuned settings
            "near the best": str(n_near),
            "search trials": str(len(study)) + (f" ({', '.join(unscored)})" if unscored else ""),
            "time": duration_text(study["trial_s"].sum()),
        }

    def _front_rows(self) -> list[TextRow]:
        front = self.studies.front
        front = front.sort_values(["study", "selection_score"], ascending=[True, False])
        rows = []
        for row in front.to_dict("records"):
            cells = self._identifying_cells(row)
            cells["selection score"] = number_cell(row["selection_score"])
            cells["channels"] = f"{row['n_channels']:.0f}"
            if "latency" in self.studies.tuning.objectives:
                cells["latency"] = duration_text(row["latency_s"])
            rows.append(cells)
        return rows
