"""What MLflow holds of a study over all the data: a run, with a child for each search trial."""

from bciexp.hashing import digest
from bciexp.io.recording import Subject
from bciexp.pipeline.tree import Pipeline
from bciexp.reporting.files import csv_text
from bciexp.reporting.winners import Winners
from bciexp.results.entries import Entry
from bciexp.results.searches import numbers_of, params_of
from bciexp.tracking.params import as_text, pipeline_params
from bciexp.tracking.record import Record
from bciexp.tracking.run_records import common_files, common_tags, own_figures
from bciexp.tuning.history import History, SearchTrial

_WARNING = " Scores here are selection scores, not held-out ones."


def study_record(
    winners: Winners,
    pipeline: Pipeline,
    entry: Entry,
    subject: Subject | None,
    history: History,
    winner_file: str,
) -> Record:
    """A larger budget adds to the same run. Params cannot change, so the winner is in the tags."""
    about = winners.about
    params = pipeline_params(about["experiment"], pipeline, entry)
    del params["tuning.trials"], params["tuning.seconds"]
    if subject is not None:
        params["dataset.subjects"] = str(subject)
    tags = common_tags(about, pipeline.adapts) | {"bciexp.kind": "study", "study": history.study}
    tags["mlflow.note.content"] += _WARNING
    files: dict[str, str | bytes] = {
        **common_files(about, winners.notes),
        **own_figures(winners.figures, pipeline.name),
        "search.csv": csv_text(winners.search[winners.search["study"] == history.study]),
    }
    metrics = {"tune_s": history.seconds, "n_trials": len(history.trials)}
    if not history.failure:
        metrics |= numbers_of(history.best)
        tags |= {f"best.{name}": as_text(v) for name, v in history.best.settings.items()}
        if winner_file in winners.experiments:  # an ensemble has none if another member failed
            files["best.yaml"] = winners.experiments[winner_file]
    return Record(
        name=f"tune {pipeline.name}" + ("" if subject is None else f", subject {subject}"),
        # The first trial's time tells a resumed study from one of the same name that began anew.
        key=digest(history.study, history.trials[0].seconds),
        params=params,
        metrics=metrics,
        tags=tags,
        files=files,
        dataset=(about["experiment"]["dataset"]["name"], about["data_fingerprint"]),
        failed=bool(history.failure),
        children=[_trial_record(about["simulated"], history, trial) for trial in history.trials],
    )


def _trial_record(simulated: bool, history: History, trial: SearchTrial) -> Record:
    numbers = numbers_of(trial)
    tags = {
        "bciexp.kind": "trial",
        "state": trial.state,
        "simulated": as_text(simulated),
        "mlflow.note.content": trial.error or _WARNING.strip(),
    }
    params = params_of(trial) | ({"channels": " ".join(c)} if (c := trial.channels) else {})
    return Record(
        name=f"trial {trial.number}",
        key=digest(history.study, trial.number, trial.settings),
        params={name: as_text(value) for name, value in params.items()},
        metrics={history.objectives[0]: numbers["selection_score"], **numbers},
        tags=tags,
        failed=trial.state == "failed",
    )
