"""What each pipeline's MLflow run holds."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from bciexp.evaluation.splits import Split
from bciexp.hashing import digest
from bciexp.paradigms.trials import Trials
from bciexp.pipeline.tree import Pipeline
from bciexp.reporting.console import describe
from bciexp.reporting.files import csv_text, file_stem
from bciexp.reporting.results import Results
from bciexp.results.conditions import by_condition, condition_name, in_condition
from bciexp.results.data import FORMAT, OWN_CHECKS, TABLES
from bciexp.results.shortcuts import shortcut_notes
from bciexp.results.tables import rows_of, subject_means
from bciexp.serialising import to_yaml
from bciexp.tracking.params import as_text, pipeline_params
from bciexp.tracking.record import CONDITION_TAG, Record


def run_records(
    results: Results,
    trials: Trials,
    splits: Sequence[Split],
    pipelines: Sequence[Pipeline],
    *,
    repeatable: bool,
) -> list[Record]:
    """One record per row of the summary. A ``repeatable`` one is not logged again."""
    # Those of the controls concern the launch, and are worded again from its tables.
    worded = shortcut_notes(results.controls, results.reliance)
    common = common_files(results.about, [note for note in results.notes if note not in worded])
    common["trials.csv"] = csv_text(trials.table.reset_index(names="row"))
    named, conditions = {pipeline.name: pipeline for pipeline in pipelines}, results._conditions
    tables = {name: _divided(getattr(results, name), conditions) for name in TABLES}
    design = digest([split.id for split in splits], results.about["data_fingerprint"])
    launch = {"bciexp.design": design[:16]}
    shared: dict[str, str | bytes] = {"report.html": results._report["report.html"]}
    shared |= {name: svg for name, svg in results.figures.items() if name.count(".") == 1}
    settings = {key: results.about["experiment"][key] for key in ("metric", "test", "controls")}
    shared["verdict.txt"] = f"{results.verdict}\n"
    # A launch without controls leaves those of an earlier one in a run that it reuses.
    if has_controls := len(results.controls) > 0:
        shared["controls.csv"] = csv_text(results.controls)
    shared["verdict.json"] = json.dumps({"format": FORMAT, **settings})
    records = []
    for condition, summary in by_condition(results.summary, conditions):
        folds = [
            {"split_id": s.id, "fold": s.fold, "train": s.train.tolist(), "test": s.test.tolist()}
            for s in in_condition(splits, condition)
        ]
        text = json.dumps({"format": FORMAT, "splits": folds}, separators=(",", ":"))
        paired = digest([fold["split_id"] for fold in folds])[:16]
        for name in summary["pipeline"]:
            own = {
                table: rows
                for table, parts in tables.items()
                if (rows := parts.get((name, *condition.values()), parts.get((name,)))) is not None
            }
            files = common | {"splits.json": text}
            record = _record(results, named[name], condition, own, files, paired)
            checks = {f"{t}.csv": csv_text(rows_of(getattr(results, t), name)) for t in OWN_CHECKS}
            record = replace(
                record, launch_tags=launch, launch_files=shared | (checks if has_controls else {})
            )
            records.append(record if repeatable else replace(record, key=None))
    return records


def _divided(table: pd.DataFrame, conditions: list[str]) -> dict[tuple[Any, ...], pd.DataFrame]:
    columns = [column for column in ("pipeline", *conditions) if column in table]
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
    params = pipeline_params(about["experiment"], pipeline, about["experiment"]["pipelines"][name])
    params |= {f"condition.{k}" if k in params else k: str(v) for k, v in condition.items()}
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
    title = f"{name}: {condition_name(condition)}" if condition else name
    return Record(
        name=f"{title} (shuffled labels)" if about["experiment"]["shuffle_labels"] else title,
        key=digest(*identity) if pipeline.is_cacheable else None,
        params=params,
        metrics=summary.select_dtypes("number").iloc[0].to_dict(),
        series={"subject_accuracy": subjects["accuracy"].tolist(), **_mean_curves(tables)},
        tags=common_tags(about, bool(summary["uses_unlabelled_test"].any()))
        | {
            "bciexp.kind": "pipeline",
            CONDITION_TAG: as_text(dict(condition)),
            "target_use": summary["target_use"].iloc[0],
            "splits": splits,
            "device": " ".join(tables["scores"]["device"].unique()),
        },
        files=files,
        dataset=(about["experiment"]["dataset"]["name"], about["data_fingerprint"]),
        failed=failed,
    )


def own_figures(figures: Mapping[str, bytes], pipeline: str) -> dict[str, bytes]:
    """Of the figures ``<stem>.<kind>.svg``, a pipeline's own, as ``<kind>.svg``."""
    named = ((*name.partition(".")[::2], svg) for name, svg in figures.items())
    return {rest: svg for stem, rest, svg in named if stem == file_stem(pipeline) and rest != "svg"}


def _mean_curves(tables: Mapping[str, pd.DataFrame]) -> dict[str, list[float]]:
    """For each epoch, the mean over the folds that trained so long."""
    if "curves" not in tables:
        return {}
    curves, found = tables["curves"], dict[str, list[float]]()
    members = curves["member"].fillna("") if "member" in curves else [""] * len(curves)
    for member, rows in curves.groupby(pd.Series(members, curves.index), sort=False):
        means = rows.filter(regex="^(epoch|train_loss|validation_)").groupby("epoch").mean()
        prefix = f"{member}." if member else ""
        found |= {f"{prefix}{name}": values.tolist() for name, values in means.items()}
    return found


def common_files(about: Mapping[str, Any], notes: list[str]) -> dict[str, str]:
    return {
        "experiment.yaml": to_yaml(about["experiment"]),
        "about.json": json.dumps({"format": FORMAT, **about, "notes": notes}, indent=2),
    }


def common_tags(about: dict[str, Any], uses_unlabelled: bool) -> dict[str, str]:
    note = describe(about).replace("\n", "; ") + "."
    if about["experiment"].get("chosen_on"):
        note += " Its settings were tuned; on the data that chose them, its scores are too high."
    if uses_unlabelled:
        note += " Uses the test subject's unlabelled trials."
    tags = {
        "bciexp.format": FORMAT,
        "simulated": about["simulated"],
        "shuffled_labels": about["experiment"]["shuffle_labels"],
        "uses_unlabelled_test": uses_unlabelled,
        "data_fingerprint": about["data_fingerprint"],
        "mlflow.note.content": note,
        "mlflow.source.name": "bciexp",
        "mlflow.source.type": "LOCAL",
        "mlflow.source.git.commit": about["git_commit"],
        **{f"version.{package}": version for package, version in about["versions"].items()},
    }
    return {key: as_text(value) for key, value in tags.items() if value is not None}
