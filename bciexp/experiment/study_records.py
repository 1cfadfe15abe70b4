"""What MLflow holds of a study over all the data: a parent run, with a child for each trial."""

from bciexp.evaluation.history import Attempt, History
from bciexp.execution.schedule import StudyTask
from bciexp.experiment.records import (
    as_text,
    common_files,
    common_tags,
    own_figures,
    pipeline_params,
)
from bciexp.experiment.setup import Setup
from bciexp.hashing import digest
from bciexp.reporting.files import csv_text
from bciexp.reporting.searches import numbers_of, params_of
from bciexp.reporting.winners import Winners
from bciexp.tracking.record import Record

_WARNING = " Scores here are selection scores, not held-out ones."


def study_record(
    setup: Setup, winners: Winners, task: StudyTask, history: History, winner_file: str
) -> Record:
    """A larger budget adds to the same run. Params cannot change, so the winner is in the tags."""
    pipeline, about = setup.experiment.pipelines[task.pipeline], winners.about
    params = pipeline_params(about["experiment"], pipeline)
    del params["tuning.trials"], params["tuning.seconds"]
    if task.subject is not None:
        params["dataset.subjects"] = str(task.subject)
    tags = common_tags(about, pipeline) | {"bciexp.kind": "study", "study": history.study}
    tags["mlflow.note.content"] += _WARNING
    files: dict[str, str | bytes] = {
        **common_files(about, winners.notes),
        **own_figures(winners.figures, pipeline.name),
        "search.csv": csv_text(winners.search[winners.search["study"] == history.study]),
    }
    metrics = {"tune_s": history.seconds, "n_trials": len(history.attempts)}
    if not history.failure:
        metrics |= numbers_of(history.best)
        tags |= {f"best.{name}": as_text(v) for name, v in history.best.settings.items()}
        files["best.yaml"] = winners.experiments[winner_file]
    return Record(
        name=f"tune {pipeline.name}" + f", subject {task.subject}" * (task.subject is not None),
        # The first trial's time tells a resumed study from one of the same name that began anew.
        key=digest(history.study, history.attempts[0].seconds),
        params=params,
        metrics=metrics,
        tags=tags,
        files=files,
        dataset=(setup.trials.dataset.name, about["data_fingerprint"]),
        failed=bool(history.failure),
        children=[_trial_record(setup, history, attempt) for attempt in history.attempts],
    )


def _trial_record(setup: Setup, history: History, attempt: Attempt) -> Record:
    numbers = numbers_of(attempt)
    tags = {
        "bciexp.kind": "trial",
        "state": attempt.state,
        "simulated": as_text(setup.trials.dataset.simulated),
        "mlflow.note.content": attempt.error or _WARNING.strip(),
    }
    params = params_of(attempt) | ({"channels": " ".join(c)} if (c := attempt.channels) else {})
    return Record(
        name=f"trial {attempt.number}",
        key=digest(history.study, attempt.number, attempt.settings),
        params={name: as_text(value) for name, value in params.items()},
        metrics={history.objectives[0]: numbers["selection_score"], **numbers},
        tags=tags,
        failed=attempt.state == "failed",
    )
