"""What each pipeline's MLflow run holds."""

import json
from collections import Counter
from collections.abc import Mapping
from typing import Any

from bciexp.datasets.base import subject_ranges
from bciexp.experiment.setup import Setup
from bciexp.experiment.source import to_yaml
from bciexp.hashing import digest
from bciexp.reporting.console import describe
from bciexp.reporting.files import csv_text
from bciexp.reporting.results import FORMAT, Results, rows_of
from bciexp.reporting.tables import subject_means
from bciexp.steps.pipeline import Pipeline
from bciexp.tracking.tracker import Record
from bciexp.tuning.space import TunedPipeline


def run_records(setup: Setup, results: Results, *, repeatable: bool) -> list[Record]:
    """One record per pipeline. A ``repeatable`` one is not logged again by a later launch."""
    splits = [
        {"split_id": s.id, "fold": s.fold, "train": s.train.tolist(), "test": s.test.tolist()}
        for s in setup.splits
    ]
    files = common_files(results.about, results.notes) | {
        "trials.csv": csv_text(setup.trials.table.reset_index(names="row")),
        "splits.json": json.dumps({"format": FORMAT, "splits": splits}, separators=(",", ":")),
    }
    return [_record(setup, results, p, files, repeatable) for p in setup.experiment.pipelines]


def _record(
    setup: Setup, results: Results, pipeline: Pipeline, shared: Mapping[str, str], repeatable: bool
) -> Record:
    about, name = results.about, pipeline.name
    scores, summary = rows_of(results.scores, name), rows_of(results.summary, name)
    subjects = subject_means(scores)
    splits = digest([split.id for split in setup.splits])[:16]
    params = pipeline_params(about["experiment"], pipeline)
    files: dict[str, str | bytes] = {
        **shared,
        "summary.csv": csv_text(summary),
        "subjects.csv": csv_text(subjects.reset_index()),
        "scores.csv": csv_text(scores),
        "predictions.csv": csv_text(rows_of(results.predictions, name)),
    }
    for table in ("search", "importance", "channels"):
        if len(rows := rows_of(getattr(results, table), name)):
            files[f"{table}.csv"] = csv_text(rows)
    files |= results._figures.get(name, {})
    if name in results.tracebacks:
        files["traceback.txt"] = results.tracebacks[name]
    identity = (
        name,
        params,
        pipeline.key,
        splits,
        about["data_fingerprint"],
        about["code_fingerprint"],
    )
    return Record(
        name=name,
        key=digest(*identity) if repeatable and pipeline.built_in else None,
        params=params,
        metrics=summary.select_dtypes("number").iloc[0].to_dict(),
        series={"subject_accuracy": subjects["accuracy"].tolist()},
        tags=common_tags(about, pipeline) | {"splits": splits},
        files=files,
        dataset=(setup.trials.dataset.name, about["data_fingerprint"]),
        failed=name in results.tracebacks,
    )


def common_files(about: Mapping[str, Any], notes: list[str]) -> dict[str, str]:
    return {
        "experiment.yaml": to_yaml(about["experiment"]),
        "about.json": json.dumps({"format": FORMAT, **about, "notes": notes}, indent=2),
    }


def common_tags(about: dict[str, Any], pipeline: Pipeline) -> dict[str, str]:
    note = describe(about).replace("\n", "; ") + "."
    if about["experiment"].get("chosen_on"):
        note += " Its settings were tuned; on the data that chose them, its scores are too high."
    if pipeline.uses_test_trials:
        note += " Uses the test subject's unlabelled trials."
    tags = {
        "bciexp.format": FORMAT,
        "simulated": about["simulated"],
        "uses_unlabelled_test": pipeline.uses_test_trials,
        "data_fingerprint": about["data_fingerprint"],
        "mlflow.note.content": note,
        "mlflow.source.name": "bciexp",
        "mlflow.source.type": "LOCAL",
        "mlflow.source.git.commit": about["git_commit"],
        **{f"version.{package}": version for package, version in about["versions"].items()},
    }
    return {key: as_text(value) for key, value in tags.items() if value is not None}


def pipeline_params(experiment: Mapping[str, Any], pipeline: Pipeline) -> dict[str, str]:
    """The settings of a resolved experiment that concern one pipeline, flattened."""
    entry = experiment["pipelines"][pipeline.name]
    params = {"pipeline": pipeline.name, "seed": experiment["seed"]}
    for section in ("dataset", "paradigm", "evaluation"):
        for key, value in experiment[section].items():
            params[section if key == "name" else f"{section}.{key}"] = value
    for key in ("dataset.root", "dataset.url", "paradigm.band", "paradigm.window"):
        params.pop(key, None)
    params["dataset.subjects"] = subject_ranges(params["dataset.subjects"])
    params |= {"band": entry["band"], "window": entry["window"]}
    steps = [
        next(iter(step.items())) if len(step) == 1 else ("choice", step) for step in entry["steps"]
    ]
    params["steps"] = " > ".join(step for step, _ in steps)
    seen: Counter[str] = Counter()
    for step, settings in steps:
        seen[step] += 1
        prefix = step if seen[step] == 1 else f"{step}_{seen[step]}"
        params |= {f"{prefix}.{key}": value for key, value in settings.items()}
    if isinstance(pipeline, TunedPipeline):
        params |= {f"tuning.{k}": v for k, v in experiment["tuning"].items() if k != "storage"}
    return {key: as_text(value) for key, value in params.items()}


def as_text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
