"""What each pipeline's MLflow run holds."""

import json
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from bciexp.datasets.base import subject_ranges
from bciexp.experiment.setup import Setup
from bciexp.hashing import digest
from bciexp.reporting.console import describe
from bciexp.reporting.files import csv_text, file_stem
from bciexp.reporting.results import FORMAT, TABLES, Results
from bciexp.reporting.tables import (
    CONDITIONS,
    by_condition,
    condition_name,
    in_condition,
    subject_means,
)
from bciexp.serialising import to_yaml
from bciexp.steps.pipeline import Pipeline
from bciexp.tracking.record import Record
from bciexp.tuning.space import TunedPipeline


def run_records(setup: Setup, results: Results, *, repeatable: bool) -> list[Record]:
    """One record per row of the summary. A ``repeatable`` one is not logged again."""
    common = common_files(results.about, results.notes)
    common["trials.csv"] = csv_text(setup.trials.table.reset_index(names="row"))
    pipelines = {pipeline.name: pipeline for pipeline in setup.experiment.pipelines}
    tables = {name: _divided(getattr(results, name)) for name in TABLES}
    design = digest([split.id for split in setup.splits], results.about["data_fingerprint"])
    launch = {"bciexp.design": design[:16]}
    shared: dict[str, str | bytes] = {"report.html": results._report["report.html"]}
    shared |= {name: svg for name, svg in results.figures.items() if name.count(".") == 1}
    records = []
    for condition, summary in by_condition(results.summary):
        splits = [
            {"split_id": s.id, "fold": s.fold, "train": s.train.tolist(), "test": s.test.tolist()}
            for s in in_condition(setup.splits, condition)
        ]
        text = json.dumps({"format": FORMAT, "splits": splits}, separators=(",", ":"))
        paired = digest([split["split_id"] for split in splits])[:16]
        for name in summary["pipeline"]:
            own = {
                table: rows
                for table, parts in tables.items()
                if (rows := parts.get((name, *condition.values()), parts.get((name,)))) is not None
            }
            files = common | {"splits.json": text}
            record = _record(results, pipelines[name], condition, own, files, paired)
            record = replace(record, launch_tags=launch, launch_files=shared)
            records.append(record if repeatable else replace(record, key=None))
    return records


def _divided(table: pd.DataFrame) -> dict[tuple[Any, ...], pd.DataFrame]:
    columns = [column for column in ("pipeline", *CONDITIONS) if column in table]
    return dict(list(table.groupby(columns, sort=False)))


def _record(
    results: Results,
    pipeline: Pipeline,
    condition: Mapping[str, Any],
    tables: Mapping[str, pd.DataFrame],
    shared: Mapping[str, str],
    splits: str,
) -> Record:
    about, name = results.about, pipeline.name
    subjects, summary = subject_means(tables["scores"]), tables["summary"]
    params = pipeline_params(about["experiment"], pipeline)
    params |= {key: str(value) for key, value in condition.items()}
    files: dict[str, str | bytes] = {
        **shared,
        **{f"{table}.csv": csv_text(rows) for table, rows in tables.items()},
        "subjects.csv": csv_text(subjects.reset_index()),
        **own_figures(results.figures, name),
    }
    if failed := bool(summary["n_failed"].any()):
        files["traceback.txt"] = results.tracebacks[name]
    identity = (
        params,
        list(tables["scores"]["device"].unique()),
        pipeline.key,
        splits,
        about["data_fingerprint"],
        about["code_fingerprint"],
        # How far a search gets in its time differs from launch to launch.
        len(tables.get("search", ())) if params.get("tuning.seconds", "null") != "null" else 0,
    )
    return Record(
        name=(f"{name}: {condition_name(condition)}" if condition else name)
        + " (shuffled labels)" * about["experiment"]["shuffle_labels"],
        key=digest(*identity) if pipeline.built_in else None,
        params=params,
        metrics=summary.select_dtypes("number").iloc[0].to_dict(),
        series={"subject_accuracy": subjects["accuracy"].tolist(), **_mean_curves(tables)},
        tags=common_tags(about, pipeline)
        | {
            "bciexp.kind": "pipeline",
            "splits": splits,
            "device": " ".join(tables["scores"]["device"].unique()),
        },
        files=files,
        dataset=(about["experiment"]["dataset"]["name"], about["data_fingerprint"]),
        failed=failed,
    )


def own_figures(figures: Mapping[str, bytes], pipeline: str) -> dict[str, bytes]:
    """Of the figures ``<stem>.<kind>.svg``, a pipeline's own, as ``<kind>.svg``."""
    named = ((name.split("."), svg) for name, svg in figures.items())
    return {f"{parts[1]}.svg": svg for parts, svg in named if parts[:-2] == [file_stem(pipeline)]}


def _mean_curves(tables: Mapping[str, pd.DataFrame]) -> dict[str, list[float]]:
    """For each epoch, the mean over the folds that trained so long."""
    if "curves" not in tables:
        return {}
    means = tables["curves"].filter(regex="^(epoch|train_loss|validation_)").groupby("epoch").mean()
    return {str(name): values.tolist() for name, values in means.items()}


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
        "shuffled_labels": about["experiment"]["shuffle_labels"],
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
    params |= {"shuffle_labels": True} if experiment["shuffle_labels"] else {}
    for section in ("dataset", "paradigm", "evaluation"):
        for key, value in experiment[section].items():
            params[section if key == "name" else f"{section}.{key}"] = value
    for key in ("dataset.root", "dataset.url", "paradigm.band", "paradigm.window"):
        params.pop(key, None)
    params["dataset.subjects"] = subject_ranges(params["dataset.subjects"])
    params |= {"band": entry["band"], "window": entry["window"], "seeds": pipeline.seeds}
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
