"""The report of `bciexp tune`: its figures and its HTML page.

A *study* is one hyperparameter search, a *search trial* is one candidate, and the *winner* is the
best. Its *selection score* is the score that the search maximised.
"""

import re
from functools import cached_property

import pandas as pd

from bciexp.atomic import FileContents
from bciexp.errors import joined
from bciexp.evaluation.metrics import METRIC_WORDS
from bciexp.report.methods import study_methods
from bciexp.report.pages import dataset_description, record_caveats, render
from bciexp.report.text_tables import TextRow
from bciexp.results.number_text import duration_text, number_cell
from bciexp.results.studies import StudyResults
from bciexp.results.tables import TableRow
from bciexp.spec.record import Record

_NEAR_THE_BEST = 0.01  # a score within this of the winner's is counted as near it
# A channel search stores its choice in columns such as `param_channels.*`. These are hidden, and
# the chosen channels' names are shown instead.
_ENCODES_A_SUBSET = re.compile(r"param_(branch_\d+\.)*channels\.")


class StudyReport:
    """The figures and the page for searches that used all the data, with none held out."""

    def __init__(self, studies: StudyResults) -> None:
        self.studies = studies

    @cached_property
    def figures(self) -> dict[str, bytes]:
        from bciexp.report.figures.gallery import study_figures  # matplotlib loads slowly

        return study_figures(self.studies)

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
        figures = {f"figures/{name}": svg for name, svg in self.figures.items()}
        return {**figures, "report.html": self.html}

    def _verdict(self) -> list[str]:
        studies = self.studies
        winners, metric = studies.best, METRIC_WORDS[studies.tuning.metric]
        if winners.empty:
            return ["No search trial succeeded."]
        if len(winners) == 1:
            [winner] = winners.to_dict("records")
            n_trials = len(self._study_rows(winner))
            paragraphs = [
                f"Search trial {winner['trial']} of {winner['pipeline']} wins among {n_trials}, "
                f"with a selection score of {winner['selection_score']:.3f} in {metric}.",
                f"It has {settings_cell(winner, studies.record) or 'every channel'}.",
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
        return cells | {"settings": settings_cell(row, self.studies.record)}

    def _winner_row(self, winner: TableRow) -> TextRow:
        study = self._study_rows(winner)
        scores = study["selection_score"]
        counts = study["state"].value_counts()
        unscored = [f"{counts[state]} {state}" for state in ("pruned", "failed") if state in counts]
        n_near = (scores >= winner["selection_score"] - _NEAR_THE_BEST).sum() - 1  # less the winner
        return self._identifying_cells(winner) | {
            "selection score": number_cell(winner["selection_score"]),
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


def settings_cell(row: TableRow, record: Record) -> str:
    """List the settings in a row of ``search``, and its channels unless it uses them all."""
    parts = []
    for column, value in row.items():
        is_setting = column.startswith("param_") and not _ENCODES_A_SUBSET.match(column)
        if is_setting and not pd.isna(value):
            text = f"{value:.4g}" if isinstance(value, float) else value
            parts.append(f"{column.removeprefix('param_')}={text}")
    if row["n_channels"] < len(record.channels):
        parts.append(row["channels"])
    return ", ".join(parts)
