"""The MLflow runs of `bciexp run`: one for each dataset, pipeline and condition.

A condition is a variant of the task that is scored separately, such as one pair of classes. A
launch is one execution of the command; a later launch with the same settings reuses the same runs.
`PipelineRuns` opens the runs before the work, and a `FoldWatcher` adds to them while folds are
scored. At the end, each run gets the report and its rows of the result tables as files.

A `Record` describes the experiment on one dataset, and a `RunRecord` holds one run's contents.
"""

import json
import uuid
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from bciexp.atomic import Content
from bciexp.datasets.subjects import subject_ranges
from bciexp.engine.workload import Workload
from bciexp.errors import listing
from bciexp.evaluation.splits import Split
from bciexp.hashing import digest
from bciexp.pipeline.tree import Pipeline
from bciexp.report.report import Report
from bciexp.report.table_files import csv_of_run, csv_text
from bciexp.report.text_tables import scored_control_rows
from bciexp.results.analysis import SKIPPED_PIPELINE, DatasetResults
from bciexp.results.reliance import SHORTCUT
from bciexp.results.replay import STREAM_SCORES
from bciexp.results.scores import subject_means, target_use
from bciexp.results.tables import (
    FORMAT,
    PIPELINE_CHECK_TABLES,
    REPLAY_TABLES,
    TABLES,
    Condition,
    by_condition,
    condition_name,
    empty_table,
    rows_of,
)
from bciexp.results.training_curves import mean_curve
from bciexp.spec.record import Record
from bciexp.spec.searches import holds_search
from bciexp.tracking.fold_watcher import FoldWatcher, OpenRun, subject_series
from bciexp.tracking.run_labels import (
    as_markdown,
    as_text,
    as_texts,
    common_files,
    common_tags,
    error_tags,
    flat_settings,
    pipeline_figures,
    winning_tags,
)
from bciexp.tracking.run_record import (
    CONDITION_TAG,
    DESIGN_TAG,
    KIND_TAG,
    LAUNCH_DESIGNS_TAG,
    LAUNCH_FOLDER,
    METRIC_TAG,
    NOTE_TAG,
    OVERVIEW,
    PIPELINE_AXIS,
    RunRecord,
    Series,
    View,
    as_errors,
)
from bciexp.tracking.tracker import Tracker
from bciexp.tracking.views import SCORES, absolute_storage
from bciexp.tuning.tuned import tuned_in


class PipelineRuns:
    """The runs of one launch. Each dataset has a `Workload` (its folds) and a `Record`."""

    def __init__(
        self, tracker: Tracker, workloads: Sequence[Workload], records: Sequence[Record]
    ) -> None:
        self._tracker = tracker
        tracker.show(_scores_view(records))
        self._datasets = [
            _DatasetRuns(tracker, work, record, is_one_of_several=len(records) > 1)
            for work, record in zip(workloads, records, strict=True)
        ]
        self.watchers = [dataset.watcher for dataset in self._datasets]

    def finish(self, report: Report) -> dict[str, str]:
        """Log the results, and return the runs' ids by their names, if the store has taken them."""
        all_design_hashes = " ".join(dataset.design_hash for dataset in self._datasets)
        runs = []
        for dataset, results in zip(self._datasets, report.datasets, strict=True):
            runs += dataset.finished_runs(report, results, all_design_hashes)
        return self._tracker.finish(runs)


class _DatasetRuns:
    """The runs of one dataset. Their *design* is the data and the splits."""

    def __init__(
        self, tracker: Tracker, work: Workload, record: Record, *, is_one_of_several: bool
    ) -> None:
        self._work = work
        self._record = record
        self._launch_folder = LAUNCH_FOLDER.format(start=tracker.started)
        self._title_suffix = f" on {record.dataset_name}" if is_one_of_several else ""
        if record.experiment.shuffle_labels:
            self._title_suffix += " (shuffled labels)"
        splits = work.splits
        # The same recordings may serve as several datasets, under different aliases.
        alias = record.experiment.tested_dataset.alias
        aliases = [alias] if alias else []
        split_ids = [split.id for split in splits]
        self.design_hash = digest(split_ids, record.data_fingerprint, *aliases)[:16]
        conditions = pd.DataFrame([split.condition for split in splits], range(len(splits)))
        self._runs: list[OpenRun] = []
        for condition, rows in by_condition(conditions, record.conditions):
            indices = rows.index.tolist()
            for pipeline in work.pipelines:
                opening = self._opening(pipeline, condition, [splits[index] for index in indices])
                self._runs.append(OpenRun(tracker, work, pipeline, condition, indices, opening))
        self.watcher = FoldWatcher(work, self._runs)

    def _opening(self, pipeline: Pipeline, condition: Condition, splits: list[Split]) -> RunRecord:
        work, record = self._work, self._record
        splits_hash = digest([split.id for split in splits])[:16]
        device = work.device_of(pipeline).partition(":")[0]  # "cuda:1" counts as "cuda"
        spec = record.experiment.pipelines[pipeline.name]
        params = as_texts(flat_settings(record.experiment, pipeline.name, spec))
        for column, value in condition.items():
            param_name = f"condition.{column}" if column in params else column
            params[param_name] = str(value)

        # A later launch continues the same run, unless the time decides what a search tries.
        is_timed = work.has_time_budget and tuned_in(pipeline)
        if work.resumes and pipeline.is_cacheable and not is_timed:
            fingerprints = record.data_fingerprint, record.code_fingerprint
            key = digest(params, device, pipeline.key, splits_hash, *fingerprints)
        else:
            key = uuid.uuid4().hex
        title = f"{pipeline.name}: {condition_name(condition)}" if condition else pipeline.name
        tags = {  # MLflow shows them in this order
            METRIC_TAG: work.metric,
            "subjects": subject_ranges(list(work.trials.rows)),
            "target_use": target_use(pipeline, work.trials, splits),
            **dict.fromkeys(("progress", "controls", "verdict"), "none yet"),
            **common_tags(record, uses_unlabelled_test=pipeline.adapts),
            KIND_TAG: "pipeline",
            CONDITION_TAG: as_text(dict(condition)),
            "splits": splits_hash,
            "device": device,
        }
        return RunRecord(
            name=title + self._title_suffix,
            key=key,
            params=params | {PIPELINE_AXIS: pipeline.name},
            tags=tags,
            dataset=(record.dataset_name, record.data_fingerprint),
        )

    def finished_runs(
        self, report: Report, results: DatasetResults, all_design_hashes: str
    ) -> list[RunRecord]:
        """Make each run's final record. ``results`` is this dataset's part of the ``report``."""
        work = self._work
        # A later launch may change these findings, so `bciexp report` derives them anew.
        launch_kinds = (SHORTCUT, SKIPPED_PIPELINE)
        findings = [finding for finding in results.findings if finding.kind not in launch_kinds]
        shared_files = common_files(results.record, findings)
        shared_files["trials.csv"] = csv_text(work.trials.table.reset_index(names="row"))
        launch_files = _launch_files(report, results)
        figures = report.dataset_figures(results.name)
        tables_by_run = _tables_by_run(results)
        splits_files = {
            indices: _splits_json([work.splits[index] for index in indices])
            for indices in {tuple(open_run.splits) for open_run in self._runs}
        }
        runs = []
        for open_run in self._runs:
            pipeline, condition = open_run.pipeline.name, open_run.condition
            run_tables = tables_by_run[(pipeline,)] | tables_by_run[(pipeline, *condition.values())]
            finished = _with_results(open_run, results, run_tables)
            finished.files = {
                **shared_files,
                "splits.json": splits_files[tuple(open_run.splits)],
                **finished.files,
                **pipeline_figures(figures, pipeline),
            }
            # The next launch that reuses the run replaces these, but not the copies.
            kept = {"verdict.json": _verdict_json(results), **_control_files(results, pipeline)}
            copies = {self._launch_folder + name: content for name, content in kept.items()}
            finished.launch_files = launch_files | kept | copies
            finished.launch_tags = {
                **_verdict_tags(results, pipeline, finished.tags[NOTE_TAG]),
                DESIGN_TAG: self.design_hash,
                LAUNCH_DESIGNS_TAG: all_design_hashes,
            }
            runs.append(finished)
        return runs


def _scores_view(records: Sequence[Record]) -> View:
    """Choose the columns of MLflow's table: the searched settings, and any online replay scores."""
    experiments = [record.experiment for record in records]
    searched: dict[str, None] = {}  # an ordered set
    for experiment in experiments:
        for name, pipeline in experiment.pipelines.items():
            settings = flat_settings(experiment, name, pipeline)
            searched |= {setting: None for setting in settings if holds_search(settings[setting])}
    with_tuning = [experiment for experiment in experiments if experiment.tuning]
    main_experiment = (with_tuning or experiments)[0]
    tuning = main_experiment.tuning
    storage = absolute_storage(tuning.storage) if tuning else None
    has_replay = any(experiment.replay is not None for experiment in experiments)
    more_metrics = list(STREAM_SCORES) if has_replay else []
    return View(SCORES, main_experiment.metric, list(searched), more_metrics, storage)


def _tables_by_run(results: DatasetResults) -> dict[Any, dict[str, pd.DataFrame]]:
    """Split the result tables, as in ``{("csp_lda", *condition): {"scores": rows}}``.

    A table without the condition's columns goes under the pipeline alone: ``("csp_lda",)``.
    """
    tables: dict[Any, dict[str, pd.DataFrame]] = defaultdict(dict)
    for name, table in results.tables.named([*TABLES, *REPLAY_TABLES]).items():
        columns = [column for column in ("pipeline", *results.conditions) if column in table]
        for key, rows in table.groupby(columns, sort=False):
            tables[key][name] = rows
    return tables


def _with_results(
    open_run: OpenRun, results: DatasetResults, tables: Mapping[str, pd.DataFrame]
) -> RunRecord:
    """Return a run's record with its results. ``tables`` holds only this run's rows."""
    pipeline = open_run.pipeline.name
    summary = tables["summary"]
    n_folds = int(summary["n_folds"].iloc[0])
    n_failed = int(summary["n_failed"].iloc[0])
    subjects = subject_means(tables["scores"])

    files: dict[str, Content] = {f"{table}.csv": csv_text(rows) for table, rows in tables.items()}
    files["subjects.csv"] = csv_text(subjects.reset_index())
    if results.predictions.has(pipeline, open_run.condition):
        files["predictions.csv"] = csv_of_run(results.predictions, pipeline, open_run.condition)
    if n_failed:
        files["traceback.txt"] = results.tracebacks[pipeline]

    subject_scores = subjects[results.metric].reset_index(drop=True).dropna().to_dict()
    mean = summary[results.metric].iloc[0]
    series = subject_series(results.metric, subject_scores, len(subjects), mean)
    if "curves" in tables:
        for name, curve in as_errors(_mean_curves(tables["curves"])).items():
            series[name] = series[OVERVIEW + name] = curve
    uses_unlabelled_test = bool(summary["uses_unlabelled_test"].any())
    tags = {
        **open_run.opening.tags,
        **common_tags(results.record, uses_unlabelled_test=uses_unlabelled_test),
        "target_use": summary["target_use"].iloc[0],
        "device": " ".join(tables["scores"]["device"].unique()),
        **winning_tags(tables.get("candidates", empty_table())),
        "controls": "not run",
        "progress": f"{n_failed} of {n_folds} folds failed" if n_failed else "done",
    }
    tags |= error_tags(next(filter(None, tables["scores"]["error"]), ""), tags[NOTE_TAG])
    # Searches with the same settings can differ, through a time limit or a lack of memory. The
    # edition tells such runs apart.
    edition = digest(tables["search"]["state"].tolist())[:16] if "search" in tables else ""
    return replace(
        open_run.opening,
        status="FAILED" if n_failed else "FINISHED",
        edition=edition,
        metrics=summary.select_dtypes("number").iloc[0].to_dict(),
        series=series,
        tags=tags,
        files=files,
    )


def _mean_curves(curves: pd.DataFrame) -> Series:
    """Average training curves over folds. The first epoch is step 0."""
    members = curves["member"].fillna("") if "member" in curves else pd.Series("", curves.index)
    series = {}
    for member, rows in curves.groupby(members, sort=False):
        for name in rows.filter(regex="^(train_loss|validation_)").columns:
            by_step = {epoch - 1: mean for epoch, mean in mean_curve(rows, name).items()}
            series[f"{member}.{name}" if member else name] = by_step
    return series


def _splits_json(splits: Sequence[Split]) -> str:
    entries = [
        {
            "split_id": split.id,
            "fold": split.fold,
            "train": split.train.tolist(),
            "test": split.test.tolist(),
        }
        for split in splits
    ]
    return json.dumps({"format": FORMAT, "splits": entries}, separators=(",", ":"))


def _launch_files(report: Report, results: DatasetResults) -> dict[str, Content]:
    """Make the files that describe the whole launch, for the runs of one of its datasets."""
    files: dict[str, Content] = {"report.html": report.html}
    for file_name, svg in (report.figures | report.dataset_figures(results.name)).items():
        # Skip the figures of one pipeline (``csp_lda.patterns.svg``) and those in subfolders.
        if file_name.count(".") == 1 and "/" not in file_name:
            files[file_name] = svg
    files["verdict.txt"] = "\n".join(report.verdict) + "\n"
    return files


def _verdict_json(results: DatasetResults) -> str:
    """Write the settings that affect only the analysis, so that a launch may change them."""
    experiment = results.record.experiment
    verdict_settings = {
        "format": FORMAT,
        "metric": experiment.metric,
        "test": experiment.test,
        "reference": experiment.reference,
        "margin": experiment.margin,
        "controls": experiment.controls,
        "skipped": results.record.skipped,
    }
    return json.dumps(verdict_settings)


def _control_files(results: DatasetResults, pipeline: str) -> dict[str, Content]:
    """Make the CSV files of the controls' scores, and of one pipeline's reliance on the controls.

    A control is a classifier that sees only a confound, such as eye movements. A launch without
    controls gives no files, so a reused run keeps the files of an earlier launch.
    """
    if results.tables.controls.empty:
        return {}
    files: dict[str, Content] = {"controls.csv": csv_text(results.tables.controls)}
    for name, table in results.tables.named(PIPELINE_CHECK_TABLES).items():
        files[f"{name}.csv"] = csv_text(rows_of(table, pipeline))
    return files


def _verdict_tags(results: DatasetResults, pipeline: str, note: str) -> dict[str, str]:
    """Make short tags of the verdict and the controls, and append both in full to the ``note``."""
    headline, *paragraphs = results.verdict
    tags = {"verdict": headline}
    note_parts = [note, f"**{as_markdown(headline)}**", *map(as_markdown, paragraphs)]
    controls = results.tables.controls
    if rows := scored_control_rows(controls):
        note_parts.append(_markdown_table(rows))
        above_chance = controls["control"][controls["above_chance"]]
        reliance = rows_of(results.tables.reliance, pipeline)
        relied_on = reliance["control"][reliance["leans"].astype(bool)]
        reliance_text = f"leans on {listing(relied_on)}; " if len(relied_on) else ""
        if len(above_chance):
            tags["controls"] = f"{reliance_text}above chance: {listing(above_chance)}"
        else:
            tags["controls"] = f"{reliance_text}none is above chance"
    return tags | {NOTE_TAG: "\n\n".join(note_parts)}


def _markdown_table(rows: Sequence[Mapping[str, str]]) -> str:
    headers = list(rows[0])
    lines = [headers, ["---"] * len(headers)]
    lines += [list(map(as_markdown, row.values())) for row in rows]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)
