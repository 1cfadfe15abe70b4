"""What an experiment returns."""

import json
import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from bciexp.errors import BciexpError
from bciexp.evaluation.outcome import Outcome
from bciexp.evaluation.splits import Split
from bciexp.paradigms.trials import Trials
from bciexp.reporting import tables
from bciexp.reporting.files import csv_text, write_text
from bciexp.steps.pipeline import Pipeline

FORMAT = 1
"""The version of the result files and of what a run holds in MLflow."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Results:
    """The tables of an experiment.

    Attributes
    ----------
    scores : a row per pipeline, test subject and fold. A failed fold has an ``error``.
    predictions : a row per pipeline, fold and test trial
    summary : a row per pipeline, with means over subjects and their 95% intervals
    notes : what a reader of the scores should know
    tracebacks : for each pipeline with failed folds, the traceback of the first
    about : the resolved experiment, the data fingerprint, package versions and the git commit
    run_ids : each pipeline's MLflow run
    """

    scores: pd.DataFrame
    predictions: pd.DataFrame
    summary: pd.DataFrame
    notes: list[str]
    tracebacks: dict[str, str]
    about: dict[str, Any]
    run_ids: dict[str, str] = field(default_factory=dict)

    def __repr__(self) -> str:
        columns = ["pipeline", "accuracy", "accuracy_low", "accuracy_high", "roc_auc", "n_failed"]
        simulated = " (simulated data)" if self.summary["simulated"].any() else ""
        table = self.summary[columns].round(3).to_string(index=False)
        return f"Results of {self.about['experiment']['name']}{simulated}\n{table}"

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write ``scores.csv``, ``predictions.csv``, ``summary.csv`` and ``about.json``."""
        about = {"format": FORMAT, **self.about, "notes": self.notes, "tracebacks": self.tracebacks}
        texts = {
            "scores.csv": csv_text(self.scores),
            "predictions.csv": csv_text(self.predictions),
            "summary.csv": csv_text(self.summary),
            "about.json": json.dumps(about, indent=2, ensure_ascii=False) + "\n",
        }
        folder = output_folder(folder)
        for name, text in texts.items():
            try:
                write_text(folder / name, text)
            except OSError as error:
                raise BciexpError(
                    f"cannot write {folder / name}: {error.strerror}. Close it if it is open, "
                    "or choose another --out"
                ) from None


def output_folder(folder: str | os.PathLike[str]) -> Path:
    """Make the folder, or say why results could not go there."""
    path = Path(folder).expanduser()
    try:
        path.mkdir(parents=True, exist_ok=True)
        cause = "" if os.access(path, os.W_OK) else "it is read-only"
    except FileExistsError:
        cause = "it is a file"
    except OSError as error:
        cause = str(error.strerror)
    if cause:
        raise BciexpError(f"cannot write results to {path}: {cause}. Choose another --out")
    return path


def gather(
    trials: Trials,
    pipelines: Sequence[Pipeline],
    splits: Sequence[Split],
    outcomes: Sequence[Sequence[Outcome]],
    notes: Sequence[str],
    about: dict[str, Any],
) -> Results:
    """Make the tables from each pipeline's outcome on each split."""
    scores, predictions, summary, tracebacks, notes = [], [], [], {}, list(notes)
    chance = tables.chance_levels(trials)
    for pipeline, own in zip(pipelines, outcomes, strict=True):
        scores.append(tables.score_table(pipeline.name, trials, splits, own))
        predictions.append(tables.prediction_table(pipeline.name, trials, splits, own))
        flags = {
            "uses_unlabelled_test": pipeline.uses_test_trials,
            "simulated": trials.dataset.simulated,
        }
        summary.append(tables.summary_row(scores[-1]) | chance | flags)
        if failed := [outcome.traceback for outcome in own if outcome.error]:
            tracebacks[pipeline.name] = failed[0]
        warned = Counter(message for outcome in own for message in outcome.warnings)
        for message, count in warned.most_common(3):
            notes.append(f"{pipeline.name}, in {count} of {len(own)} folds: {message}")
    return Results(
        scores=pd.concat(scores, ignore_index=True),
        predictions=pd.concat([t for t in predictions if len(t)] or predictions, ignore_index=True),
        summary=pd.DataFrame(summary),
        notes=notes,
        tracebacks=tracebacks,
        about=about,
    )
