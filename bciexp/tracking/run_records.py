"""What each pipeline's MLflow run holds, when it begins and when it has ended."""

import json
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from bciexp.atomic import Content, FileContents
from bciexp.engine.workload import Workload
from bciexp.evaluation.splits import Split
from bciexp.hashing import digest
from bciexp.paradigms.trials import Trials
from bciexp.pipeline.tree import Pipeline
from bciexp.report.results import Results
from bciexp.report.table_files import csv_of_run, csv_text, file_stem
from bciexp.results.entries import skip_notes, tested_dataset, tested_name
from bciexp.results.shortcuts import shortcut_notes
from bciexp.results.tables import (
    FORMAT,
    PIPELINE_CHECK_TABLES,
    REPLAY_TABLES,
    TABLES,
    by_condition,
    condition_name,
    rows_of,
    subject_means,
)
from bciexp.tracking.descriptions import common_files, common_tags, declared_use, finding_tags
from bciexp.tracking.params import as_text, pipeline_params
from bciexp.tracking.run_record import (
    CONDITION_TAG,
    DESIGN_TAG,
    DESIGNS_TAG,
    KIND_TAG,
    NOTE_TAG,
    OVERVIEW,
    RunRecord,
    Series,
)


class PlannedRun(NamedTuple):
    """A row of the summary to come. ``splits`` are numbers in `Workload.splits`."""

    pipeline: Pipeline
    condition: Mapping[str, Any]
    splits: Sequence[int]
    record: RunRecord


def planned_runs(work: Workload, about: dict[str, Any], *, names_dataset: bool) -> list[PlannedRun]:
    """A launch that can resume goes on with the runs of an earlier one, and repeats none."""
    experiment, runs = about["experiment"], []
    table = pd.DataFrame([split.condition for split in work.splits], range(len(work.splits)))
    for condition, rows in by_condition(table, about["conditions"]):
        splits = [work.splits[number] for number in rows.index]
        paired = digest([split.id for split in splits])[:16]
        for pipeline in work.pipelines:
            params = pipeline_params(experiment, pipeline, experiment["pipelines"][pipeline.name])
            params |= {f"condition.{k}" if k in params else k: str(v) for k, v in condition.items()}
            device = work.device_of(pipeline, 0).partition(":")[0]
            code = about["data_fingerprint"], about["code_fingerprint"]
            key = digest(params, device, pipeline.key, paired, *code)
            title = f"{pipeline.name}: {condition_name(condition)}" if condition else pipeline.name
            title += f" on {tested_name(about)}" if names_dataset else ""
            tags = {  # MLflow shows them in this order
                "target_use": declared_use(pipeline, work.runner.trials, splits),
                **dict.fromkeys(("progress", "controls", "verdict"), "none yet"),
                **common_tags(about, pipeline.adapts),
                KIND_TAG: "pipeline",
                CONDITION_TAG: as_text(dict(condition)),
                "splits": paired,
                "device": device,
            }
            record = RunRecord(
                name=f"{title} (shuffled labels)" if experiment["shuffle_labels"] else title,
                key=key if work.resumes and pipeline.is_cacheable else uuid.uuid4().hex,
                params=params,
                tags=tags,
                dataset=(tested_name(about), about["data_fingerprint"]),
            )
            runs.append(PlannedRun(pipeline, condition, rows.index.tolist(), record))
    return runs


def run_records(
    results: Results,
    designs: Sequence[tuple[Trials, Sequence[Split]]],
    planned: Sequence[Sequence[PlannedRun]],
) -> list[RunRecord]:
    """``designs`` and ``planned`` have an item for each of the results' datasets."""
    parts = list(zip(results.datasets.values(), designs, planned, strict=True))
    marks = [_design_mark(own.about, splits) for own, (_, splits), _ in parts]
    records = []
    for (own, (trials, splits), runs), mark in zip(parts, marks, strict=True):
        tags = {DESIGN_TAG: mark, DESIGNS_TAG: " ".join(marks)}
        records += _dataset_records(results, own, trials, splits, runs, tags)
    return records


def _design_mark(about: Mapping[str, Any], splits: Sequence[Split]) -> str:
    """Equal for runs that can be paired. The same recordings may serve under several names."""
    alias = filter(None, [tested_dataset(about["experiment"]).get("as")])
    return digest([split.id for split in splits], about["data_fingerprint"], *alias)[:16]


def _dataset_records(
    whole: Results,
    results: Results,
    trials: Trials,
    splits: Sequence[Split],
    planned: Sequence[PlannedRun],
    launch_tags: Mapping[str, str],
) -> list[RunRecord]:
    # These notes concern the launch, so a report writes them again from the launch's files.
    launch_notes = shortcut_notes(results.controls, results.reliance)
    launch_notes += skip_notes(results.about.get("skipped", {}))
    common = common_files(
        results.about, [note for note in results.notes if note not in launch_notes]
    )
    common["trials.csv"] = csv_text(trials.table.reset_index(names="row"))
    names = *TABLES, *REPLAY_TABLES
    tables = {name: _by_run(getattr(results, name), results._conditions) for name in names}
    shared = _launch_files(whole, results)
    texts = {
        numbers: _splits_text([splits[number] for number in numbers])
        for numbers in {tuple(run.splits) for run in planned}
    }
    records = []
    for run in planned:
        name = run.pipeline.name
        own = {
            table: rows
            for table, parts in tables.items()
            if (rows := parts.get((name, *run.condition.values()), parts.get((name,)))) is not None
        }
        files: dict[str, Content] = {**common, "splits.json": texts[tuple(run.splits)]}
        if results._predictions.has(name, run.condition):
            files["predictions.csv"] = csv_of_run(results._predictions, name, run.condition)
        record = _ended_record(results, run, own, files)
        checks = {
            f"{t}.csv": csv_text(rows_of(getattr(results, t), name)) for t in PIPELINE_CHECK_TABLES
        }
        found = finding_tags(results, name, record.tags[NOTE_TAG])
        records.append(
            replace(
                record,
                launch_tags=found | dict(launch_tags),
                launch_files=shared | (checks if len(results.controls) else {}),
            )
        )
    return records


def _launch_files(whole: Results, results: Results) -> dict[str, str | bytes]:
    """``results`` are those of one dataset of the ``whole``."""
    files: dict[str, str | bytes] = {"report.html": whole._report["report.html"]}
    figures = (whole.figures | results.figures).items()
    files |= {name: svg for name, svg in figures if name.count(".") == 1 and "/" not in name}
    files["verdict.txt"] = f"{whole.verdict}\n"
    # A launch without controls leaves those of an earlier one in a run that it reuses.
    if len(results.controls):
        files["controls.csv"] = csv_text(results.controls)
    settings = {key: results.about["experiment"][key] for key in ("metric", "test", "controls")}
    settings["skipped"] = results.about.get("skipped", {})
    return files | {"verdict.json": json.dumps({"format": FORMAT, **settings})}


def _splits_text(splits: Sequence[Split]) -> str:
    folds = [
        {"split_id": s.id, "fold": s.fold, "train": s.train.tolist(), "test": s.test.tolist()}
        for s in splits
    ]
    return json.dumps({"format": FORMAT, "splits": folds}, separators=(",", ":"))


def _by_run(table: pd.DataFrame, conditions: list[str]) -> dict[tuple[Any, ...], pd.DataFrame]:
    columns = [column for column in ("pipeline", *conditions) if column in table]
    return dict(list(table.groupby(columns, sort=False)))


def _ended_record(
    results: Results, run: PlannedRun, tables: Mapping[str, pd.DataFrame], given: FileContents
) -> RunRecord:
    name, metric = run.pipeline.name, results._metric
    subjects, summary = subject_means(tables["scores"]), tables["summary"]
    files: dict[str, Content] = {
        **given,
        **{f"{table}.csv": csv_text(rows) for table, rows in tables.items()},
        "subjects.csv": csv_text(subjects.reset_index()),
        **own_figures(results.figures, name),
    }
    n_folds, n_failed = (int(summary[column].iloc[0]) for column in ("n_folds", "n_failed"))
    if n_failed:
        files["traceback.txt"] = results.tracebacks[name]
    states = tables["search"]["state"].tolist() if "search" in tables else []
    return replace(
        run.record,
        status="FAILED" if n_failed else "FINISHED",
        # How far a search gets in its time, and which trials lack memory, differs between launches.
        edition=digest(states)[:16] if states else "",
        metrics=summary.select_dtypes("number").iloc[0].to_dict(),
        series={
            "subject_accuracy": dict(enumerate(subjects["accuracy"].tolist())),
            f"{OVERVIEW}subject_{metric}": dict(enumerate(subjects[metric].tolist())),
            **_mean_curves(tables),
        },
        tags={
            **run.record.tags,
            **common_tags(results.about, bool(summary["uses_unlabelled_test"].any())),
            "target_use": summary["target_use"].iloc[0],
            "device": " ".join(tables["scores"]["device"].unique()),
            "controls": "not run",
            "progress": f"{n_failed} of {n_folds} folds failed" if n_failed else "done",
        },
        files=files,
    )


def own_figures(figures: Mapping[str, bytes], pipeline: str) -> dict[str, bytes]:
    """Of the figures ``<stem>.<kind>.svg``, a pipeline's own, as ``<kind>.svg``."""
    named = ((*name.partition(".")[::2], svg) for name, svg in figures.items())
    return {rest: svg for stem, rest, svg in named if stem == file_stem(pipeline) and rest != "svg"}


def _mean_curves(tables: Mapping[str, pd.DataFrame]) -> Series:
    """For each epoch, the mean over the folds that trained so long."""
    if "curves" not in tables:
        return {}
    curves, found = tables["curves"], dict[str, dict[int, float]]()
    members = curves["member"].fillna("") if "member" in curves else [""] * len(curves)
    for member, rows in curves.groupby(pd.Series(members, curves.index), sort=False):
        means = rows.filter(regex="^(epoch|train_loss|validation_)").groupby("epoch").mean()
        prefix = f"{member}." if member else ""
        found |= {
            f"{prefix}{name}": dict(enumerate(values.tolist())) for name, values in means.items()
        }
    return found
