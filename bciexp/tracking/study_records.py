"""What MLflow holds of a study over all the data: a run, with a child for each search trial."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any

from bciexp.data.recording import Subject
from bciexp.hashing import digest
from bciexp.pipeline.tree import Pipeline
from bciexp.report.table_files import csv_text
from bciexp.report.winners import Winners
from bciexp.results.entries import Entry, tested_name
from bciexp.results.studies import search_trial_numbers, search_trial_params
from bciexp.tracking.descriptions import as_markdown, common_files, common_tags
from bciexp.tracking.params import as_text, pipeline_params
from bciexp.tracking.run_record import KIND_TAG, NOTE_TAG, RunRecord, Series, Status
from bciexp.tracking.run_records import own_figures
from bciexp.tuning.history import History, SearchTrial, point_key

_WARNING = "Scores here are selection scores, not held-out ones."
_INHERITED = ("pipeline", "subject", "dataset", "simulated", "target_use", "controls", "verdict")
_STATUS: dict[str, Status] = {"failed": "FAILED", "running": "RUNNING"}
_COMPARED_AXES = 3


@dataclass(frozen=True)
class StudyRun:
    """Makes the records of one study. A larger budget adds to the same run."""

    about: dict[str, Any]
    pipeline: Pipeline
    entry: Entry
    subject: Subject | None
    target_use: str

    def begun(self, study: str, begun: str) -> RunRecord:
        """The arguments are those of its `History`."""
        about, subject = self.about, self.subject
        params = pipeline_params(about["experiment"], self.pipeline, self.entry)
        del params["tuning.trials"], params["tuning.seconds"]
        tags = common_tags(about, self.pipeline.adapts, _WARNING) | {
            KIND_TAG: "study",
            "study": study,
            "pipeline": self.pipeline.name,
            "target_use": self.target_use,
            "controls": "not run",
            "verdict": _WARNING,
        }
        if subject is not None:
            params["dataset.subjects"] = tags["subject"] = str(subject)
        return RunRecord(
            name=f"tune {self.pipeline.name}" + ("" if subject is None else f", subject {subject}"),
            key=digest(study, begun, params),
            grows=True,
            params=params,
            tags=tags,
            dataset=(tested_name(about), about["data_fingerprint"]),
        )

    def child(self, parent: RunRecord, trial: SearchTrial) -> RunRecord:
        metric, numbers = (
            self.about["experiment"]["tuning"]["objectives"][0],
            search_trial_numbers(trial),
        )
        metrics = {metric: numbers["selection_score"], **numbers}
        params = search_trial_params(trial)
        # MLflow compares runs by the first metric and the first three params of the alphabet.
        if metric > "fit_s":
            metrics["criterion"] = metrics[metric]
        if any(name.rpartition(".")[2] == "channels" for name in trial.settings):
            axes = sorted(settings_of([trial]), key=lambda name: "channels." in name)
            params |= {f"axis.{name}": params[name] for name in axes[:_COMPARED_AXES]}
        params |= {"channels": " ".join(trial.channels)} if trial.channels else {}
        tags = {name: parent.tags[name] for name in _INHERITED if name in parent.tags}
        note = as_markdown(trial.error) or _WARNING
        return RunRecord(
            name=f"trial {trial.number}",
            key=digest(point_key(trial.settings), parent.key),
            status=_STATUS.get(trial.state, "FINISHED"),
            started=_milliseconds(trial.started),
            ended=_milliseconds(trial.ended),
            params={name: as_text(value) for name, value in params.items()},
            metrics=metrics if trial.state != "running" else {},
            series={name: {int(s): v for s, v in own} for name, own in trial.curves.items()},
            tags=tags | {KIND_TAG: "trial", "state": trial.state, NOTE_TAG: note},
        )

    def ended(self, winners: Winners, history: History, winner_file: str) -> RunRecord:
        """Params cannot change, so the winner is in the tags."""
        record = self.begun(history.study, history.begun)
        tags = {**record.tags, "progress": f"done, {len(history.trials)} trials"}
        files: dict[str, str | bytes] = {
            **common_files(self.about, winners.notes),
            **own_figures(winners.figures, self.pipeline.name),
            "report.html": winners._report,
            "search.csv": csv_text(winners.search[winners.search["study"] == history.study]),
        }
        metrics = {"tune_s": history.seconds, "n_trials": len(history.trials)}
        if not history.failure:
            metrics |= search_trial_numbers(history.best)
            tags |= {f"best.{name}": as_text(v) for name, v in history.best.settings.items()}
            if winner_file in winners.experiments:  # an ensemble has none if another member failed
                files["best.yaml"] = winners.experiments[winner_file]
        return replace(
            record,
            status="FAILED" if history.failure else "FINISHED",
            metrics=metrics,
            series=score_series(history.trials),
            tags=tags,
            files=files,
            children={c.key: c for c in (self.child(record, t) for t in history.trials)},
        )


def score_series(trials: Sequence[SearchTrial], best: float = -math.inf) -> Series:
    """Each trial's score, and the best so far, going on from ``best``."""
    scores = {t.number: t.selection_score for t in trials if t.selection_score is not None}
    bests = list(accumulate(scores.values(), max, initial=best))[1:]
    return {"trial_score": scores, "selection_score": dict(zip(scores, bests, strict=True))}


def settings_of(trials: Iterable[SearchTrial]) -> list[str]:
    """The names of what they searched, with a subset's size and encoding in place of the subset."""
    found: Mapping[str, Any] = {
        k: v for trial in trials for k, v in search_trial_params(trial).items()
    }
    return [name for name in found if name.rpartition(".")[2] != "channels"]


def _milliseconds(seconds: float | None) -> int | None:
    return None if seconds is None else round(seconds * 1000)
