"""An experiment's results, read back from its MLflow runs, for `bciexp report` and `compare`.

Each run holds the result tables' rows of one pipeline in one condition (a variant of the task, such
as a pair of classes). The runs may come from several launches (executions of `bciexp run`) if they
have the same design, which is a hash of the data and the splits. The ``current_*`` functions
convert what earlier releases stored.
"""

import json
import math
import tempfile
from collections import ChainMap
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from bciexp.errors import BciexpError, cause_of
from bciexp.findings import Finding
from bciexp.migrations.mlflow_runs import current_verdict_settings
from bciexp.migrations.result_tables import current_run_tables
from bciexp.report.report import Report
from bciexp.report.table_files import read_table
from bciexp.results.analysis import DatasetResults, skip_findings
from bciexp.results.predictions import Predictions
from bciexp.results.reliance import shortcut_findings
from bciexp.results.scores import SCORE_FORMULAS
from bciexp.results.tables import (
    CHECK_TABLES,
    FORMAT,
    PIPELINE_CHECK_TABLES,
    REPLAY_TABLES,
    TABLES,
    Tables,
    controls_table,
    reliance_table,
    stacked,
    with_shuffled_column,
)
from bciexp.results.traits import traits_of
from bciexp.spec.record import Differences, Record
from bciexp.tracking.run_record import FORMAT_TAG, LAUNCH_FOLDER
from bciexp.tracking.run_selection import (
    ExperimentRuns,
    StoredLaunch,
    StoredRun,
    latest_runs,
    launch_runs,
    named_runs,
)
from bciexp.tracking.store import Store

_ANALYSIS_KEYS = ("metric", "test", "reference", "margin", "controls")  # they change no fold
_TABLES_WITH_SEEDS = ("scores", "predictions", "curves")
_TABLES_WITHOUT_CONDITIONS = ("importance", "channels", "patterns", *PIPELINE_CHECK_TABLES)


@dataclass(frozen=True, kw_only=True)
class _ParsedRun:
    """What has been read from the files of one run.

    Attributes
    ----------
    warnings : the warnings of the launch that first logged the run
    verdict_settings : the `_ANALYSIS_KEYS` and the ``skipped`` pipelines of the launch that is
        read, or else of the latest launch that used the run
    """

    run: StoredRun
    record: Record
    warnings: list[str]
    tables: dict[str, pd.DataFrame]
    verdict_settings: dict[str, Any]
    traceback: str


def launch_report(store: Store, name: str) -> tuple[StoredLaunch, Report]:
    """Read the results of exactly one launch, with the runs that it reused and its own analysis.

    ``name`` is ``EXPERIMENT`` or ``EXPERIMENT@0`` for the latest launch, ``EXPERIMENT@-1`` for the
    one before, ``EXPERIMENT@LAUNCH``, or a run's id for the latest launch that used the run.
    """
    with _reading(store, name) as client:
        stored = ExperimentRuns(store, client, name)
        launch = stored.named_launch or stored.launch("0")
        return launch, _read_report(store, client, launch_runs(launch), stored.runs, launch)


def stored_report(store: Store, name: str, run_ids: Sequence[str] = ()) -> Report:
    """Read the given runs, or the launch that ``name`` names as in `launch_report`.

    The bare name of an experiment gives each pipeline's newest run on the latest launch's splits.
    """
    with _reading(store, name) as client:
        stored = ExperimentRuns(store, client, name)
        launch = stored.named_launch
        if run_ids:
            chosen = named_runs(launch.runs if launch else stored.runs, run_ids)
        else:
            chosen = launch_runs(launch) if launch else latest_runs(stored.runs, stored.name)
        return _read_report(store, client, chosen, stored.runs, launch)


@contextmanager
def _reading(store: Store, name: str) -> Iterator[Any]:
    """Give a block MLflow's client, and explain the errors of the store."""
    if store.file is not None and not store.file.is_file():
        raise BciexpError(f"there is no MLflow store at {store}. Name it with --tracking")
    try:
        yield store.connect()
    except BciexpError:
        raise
    except Exception as error:  # MLflow passes on the errors of its many back ends
        cause = f"cannot read {name} from {store} ({cause_of(error)})"
        raise BciexpError(f"{cause}. Check the store") from None


def _read_report(
    store: Store,
    client: Any,
    runs_by_dataset: Sequence[Sequence[StoredRun]],
    all_runs: Sequence[StoredRun],
    launch: StoredLaunch | None,
) -> Report:
    download = partial(_download, store, client, launch)
    return Report([_read_dataset(runs, all_runs, download) for runs in runs_by_dataset])


def _read_dataset(
    runs: Sequence[StoredRun],
    all_runs: Sequence[StoredRun],
    download: Callable[[StoredRun], dict[str, bytes]],
) -> DatasetResults:
    """Join the runs of one dataset. ``all_runs`` is searched for runs with shuffled labels."""
    has_seeds = any(run.params["seeds"] != "1" for run in runs)
    parsed_runs: list[_ParsedRun] = []

    def read_runs() -> Iterator[pd.DataFrame]:
        """Fill ``parsed_runs``, and yield the predictions one run at a time, to save memory."""
        for run in runs:
            parsed = _parse_run(run, download(run), has_seeds=has_seeds)
            parsed_runs.append(parsed)
            if "predictions" in parsed.tables:
                yield parsed.tables.pop("predictions")

    # This consumes the generator, so ``parsed_runs`` is complete afterwards.
    predictions = Predictions(read_runs(), list(runs[-1].condition))
    newest_first = sorted(parsed_runs, key=lambda parsed: -parsed.run.launched)
    tables = _joint_tables(parsed_runs, _newest_controls(newest_first))
    shuffled_accuracies = [_shuffled_accuracy(run, all_runs) for run in runs]
    if not all(map(math.isnan, shuffled_accuracies)):
        tables.summary["accuracy_shuffled"] = shuffled_accuracies
    record = _joint_record(parsed_runs, newest_first[0].verdict_settings)
    warnings = dict.fromkeys(warning for parsed in parsed_runs for warning in parsed.warnings)
    return DatasetResults(
        record=record,
        tables=tables,
        predictions=predictions,
        findings=[
            *(Finding("stored_warning", warning) for warning in warnings),
            *skip_findings(record.skipped),
            *shortcut_findings(tables.controls, tables.reliance),
        ],
        tracebacks={
            parsed.run.pipeline: parsed.traceback for parsed in parsed_runs if parsed.traceback
        },
    )


def _download(
    store: Store, client: Any, launch: StoredLaunch | None, run: StoredRun
) -> dict[str, bytes]:
    """Return a run's files by name, as one launch left them, or else the latest."""
    if int(run.tags[FORMAT_TAG]) > FORMAT:
        raise BciexpError(f"{run.pipeline} was logged by a newer bciexp. Upgrade this one")
    with tempfile.TemporaryDirectory() as scratch:
        # MLflow would look in the old place of a store that has moved and is read-only.
        folder = store.artifacts / run.id / "artifacts"
        if store.file is None or not folder.is_dir():
            folder = Path(client.download_artifacts(run.id, "", scratch))
        files = _files_in(folder)
        start = launch.started if launch else run.launched
        launch_files = _files_in(folder / LAUNCH_FOLDER.format(start=start))
    if launch and launch_files:  # it may have left out the controls of another launch
        for table in CHECK_TABLES:
            files.pop(f"{table}.csv", None)
    return files | launch_files


def _files_in(folder: Path) -> dict[str, bytes]:
    return {file.name: file.read_bytes() for file in folder.glob("*") if file.is_file()}


def _parse_run(run: StoredRun, files: Mapping[str, bytes], *, has_seeds: bool) -> _ParsedRun:
    """Read a run's files. Per-fold tables get a ``seed`` column only if ``has_seeds`` is true."""
    about = json.loads(files["about.json"])
    record = Record.from_json(about)
    experiment = record.experiment
    text_conditions = [column for column, value in run.condition.items() if isinstance(value, str)]
    tables = {
        name: read_table(files[f"{name}.csv"], text_conditions)
        for name in (*TABLES, "predictions", *REPLAY_TABLES, *CHECK_TABLES)
        if f"{name}.csv" in files
    }
    for name in tables.keys() & _TABLES_WITH_SEEDS:
        if not has_seeds:
            tables[name] = tables[name].drop(columns="seed", errors="ignore")
        elif "seed" not in tables[name] and len(tables[name]):
            tables[name]["seed"] = experiment.seed

    def read_design() -> tuple[pd.DataFrame, list[Any]]:
        return read_table(files["trials.csv"]), json.loads(files["splits.json"])["splits"]

    tables = current_run_tables(
        tables,
        traits=traits_of(record, run.pipeline),
        steps_param=run.params["steps"],
        read_design=read_design,
        formulas=SCORE_FORMULAS,
    )
    for name, table in tables.items():
        tables[name] = with_shuffled_column(table, shuffled=experiment.shuffle_labels)
    return _ParsedRun(
        run=run,
        record=record,
        warnings=about["notes"],
        tables=tables,
        verdict_settings=current_verdict_settings(files.get("verdict.json"), experiment.to_json()),
        traceback=files.get("traceback.txt", b"").decode(),
    )


def _newest_controls(newest_first: Sequence[_ParsedRun]) -> pd.DataFrame:
    """Take each control's newest score. A control that a later launch omitted keeps its row."""
    tables = [parsed.tables["controls"] for parsed in newest_first if "controls" in parsed.tables]
    tables = [table for table in tables if len(table)]
    if not tables:
        return controls_table()
    return stacked(tables).drop_duplicates("control").astype({"above_chance": bool})


def _joint_tables(parsed_runs: Sequence[_ParsedRun], controls: pd.DataFrame) -> Tables:
    tables = {"controls": controls, "reliance": reliance_table()}
    for name in (*TABLES, *REPLAY_TABLES, *PIPELINE_CHECK_TABLES):
        if parts := [parsed.tables[name] for parsed in parsed_runs if name in parsed.tables]:
            tables[name] = stacked(parts)
            if name in _TABLES_WITHOUT_CONDITIONS:  # the run of each condition holds a copy
                tables[name] = tables[name].drop_duplicates()
    # Reliance on a confound, such as the eyes, matters only if its control is above chance.
    reliance = tables["reliance"].astype({"leans": bool})
    above_chance = controls["control"][controls["above_chance"]]
    tables["reliance"] = reliance[reliance["control"].isin(above_chance)]
    return Tables(**tables)


def _shuffled_accuracy(run: StoredRun, all_runs: Sequence[StoredRun]) -> float:
    """Find the accuracy of the newest run that differs only in its shuffled labels, or else NaN."""
    for other in all_runs:
        has_same_data = other.tags["data_fingerprint"] == run.tags["data_fingerprint"]
        is_shuffled_copy = other.params == run.params | {"shuffle_labels": "true"}
        if is_shuffled_copy and has_same_data and other is not run:
            return other.accuracy
    return math.nan


def _joint_record(parsed_runs: Sequence[_ParsedRun], verdict_settings: Mapping[str, Any]) -> Record:
    """Merge the runs' records into one, based on the last run's record but with all pipelines.

    Where a pipeline ran with another seed, tuning or replay, the record's ``differences`` say so.
    """
    records = [parsed.record for parsed in parsed_runs]
    # A section is a top-level key of the experiment file. The last run that has it decides.
    joint_sections: dict[str, Any] = {}
    for record in records:
        for section in ("tuning", "replay", "published", "chosen_on"):
            if value := getattr(record.experiment, section):
                joint_sections[section] = value
    pipelines = {}
    used_sections: dict[str, dict[str, Any]] = {}  # by pipeline
    for parsed in parsed_runs:
        name, experiment = parsed.run.pipeline, parsed.record.experiment
        pipelines[name] = experiment.pipelines[name]
        used_sections[name] = _sections_used_by(parsed)
        joint_sections |= used_sections[name]  # a section that was used overrules an unused one

    differences = {}
    for name, sections in used_sections.items():
        differing = {key: value for key, value in sections.items() if value != joint_sections[key]}
        if differing:
            differences[name] = Differences(**differing)
    analysis = {key: value for key, value in verdict_settings.items() if key in _ANALYSIS_KEYS}
    skipped = verdict_settings["skipped"]
    joint_experiment = replace(
        records[-1].experiment, pipelines=pipelines, **analysis, **joint_sections
    )
    if joint_experiment.reference not in (*pipelines, *skipped):  # its run was not chosen
        joint_experiment = replace(joint_experiment, reference=None)
    return replace(
        records[-1],
        experiment=joint_experiment,
        conditions=list(parsed_runs[-1].run.condition),
        skipped={name: reason for name, reason in skipped.items() if name not in pipelines},
        descriptions=dict(ChainMap(*(record.descriptions for record in records))),
        differences=differences,
    )


def _sections_used_by(parsed: _ParsedRun) -> dict[str, Any]:
    """Return the seed of a run's experiment, and its tuning and replay if they affected the run."""
    experiment = parsed.record.experiment
    pipeline = experiment.pipelines[parsed.run.pipeline]
    sections: dict[str, Any] = {"seed": experiment.seed}
    if pipeline.is_searched:
        sections["tuning"] = experiment.tuning
    if pipeline.causal and experiment.replay:
        sections["replay"] = experiment.replay
    return sections
