"""An experiment's results, read back from its MLflow runs, for `bciexp report`.

Each run holds the result tables' rows of one pipeline in one condition (a variant of the task, such
as a pair of classes). The runs may come from several launches (executions of `bciexp run`) if they
have the same design, which is a hash of the data and the splits. The ``current_*`` functions
convert what earlier releases stored.
"""

import io
import json
import logging
import math
import tempfile
from collections import ChainMap, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from bciexp.errors import BciexpError, cause_of, listing, unknown
from bciexp.findings import Finding
from bciexp.migrations.mlflow_runs import (
    current_run_params,
    current_run_tags,
    current_verdict_settings,
)
from bciexp.migrations.result_tables import current_run_tables
from bciexp.report.report import Report
from bciexp.report.table_files import without_formula_escape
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
from bciexp.tracking.run_record import (
    CONDITION_TAG,
    DESIGN_TAG,
    FORMAT_TAG,
    KIND_TAG,
    LAUNCH_DESIGNS_TAG,
    LAUNCHED_TAG,
    MAX_SEARCH_RESULTS,
)
from bciexp.tracking.store import Store

_log = logging.getLogger("bciexp")
# From pandas 3.1 on, floats are read exactly by default, and this argument is deprecated.
_EXACT_FLOATS = {"float_precision": "round_trip"} if pd.__version__.startswith("3.0.") else {}
_TEXT_COLUMNS = (  # read as text even if they look like numbers, such as the subject "07"
    *("dataset", "pipeline", "member", "subject", "session", "run", "split_id", "study"),
    *("label", "predicted", "error", "channel", "reads", "skipped"),
    *("command", "outcome", "task", "candidate", "model", "bands", "times"),
)
_TABLES_WITH_SEEDS = ("scores", "predictions", "curves")
_TABLES_WITHOUT_CONDITIONS = ("importance", "channels", "patterns", *PIPELINE_CHECK_TABLES)


class _StoredRun:
    """The params, tags and accuracy of a pipeline's finished or failed run, without its files."""

    def __init__(self, run: Any) -> None:
        self.id: str = run.info.run_id
        self.name: str = run.info.run_name
        self.start_and_end: tuple[int, int] = run.info.start_time, run.info.end_time
        self.tags = current_run_tags(run.data.tags, run.data.params)
        self.params = current_run_params(run.data.params)
        self.accuracy: float = run.data.metrics.get("accuracy", math.nan)
        self.pipeline = self.params["pipeline"]
        self.condition: dict[str, Any] = json.loads(self.tags[CONDITION_TAG])
        self.design = self.tags[DESIGN_TAG]
        self.launched = int(self.tags[LAUNCHED_TAG])
        self.pipeline_and_condition = self.pipeline, json.dumps(self.condition, sort_keys=True)


@dataclass(frozen=True, kw_only=True)
class _ParsedRun:
    """What has been read from the files of one run.

    Attributes
    ----------
    warnings : the warnings of the launch that first logged the run
    verdict_settings : the ``metric``, ``test``, ``controls`` and ``skipped`` pipelines of the
        latest launch that used the run
    """

    run: _StoredRun
    record: Record
    warnings: list[str]
    tables: dict[str, pd.DataFrame]
    verdict_settings: dict[str, Any]
    traceback: str


def stored_report(store: Store, experiment: str, run_ids: Sequence[str] = ()) -> Report:
    """Read the given runs, or else each pipeline's newest run on the latest launch's splits."""
    if store.file is not None and not store.file.is_file():
        raise BciexpError(f"there is no MLflow store at {store}. Name it with --tracking")
    try:
        client = store.connect()
        runs = _ended_runs(store, client, experiment)
        runs_by_dataset = _named_runs(runs, run_ids) if run_ids else _latest_runs(runs, experiment)
        return Report([_read_dataset(store, client, chosen, runs) for chosen in runs_by_dataset])
    except BciexpError:
        raise
    except Exception as error:  # MLflow passes on the errors of its many back ends
        cause = f"cannot read {experiment} from {store} ({cause_of(error)})"
        raise BciexpError(f"{cause}. Check the store") from None


def _ended_runs(store: Store, client: Any, name: str) -> list[_StoredRun]:
    """List the experiment's finished and failed pipeline runs, the latest launch first."""
    experiment = client.get_experiment_by_name(name)
    if experiment is None:
        names = [other.name for other in client.search_experiments() if other.name != "Default"]
        raise BciexpError(f"{store} has {unknown('experiment', name, names)}")
    query = f"tags.`{KIND_TAG}` = 'pipeline'"
    runs = client.search_runs([experiment.experiment_id], query, max_results=MAX_SEARCH_RESULTS)
    ended = [_StoredRun(run) for run in runs if run.info.status in ("FINISHED", "FAILED")]
    return sorted(ended, key=lambda run: -run.launched)


def _named_runs(runs: Sequence[_StoredRun], run_ids: Sequence[str]) -> list[list[_StoredRun]]:
    """Group the runs of these ids by dataset. Raise if a dataset's runs cannot be compared."""
    run_by_id = {run.id: run for run in runs}
    if absent := [run_id for run_id in run_ids if run_id not in run_by_id]:
        raise BciexpError(f"this experiment has no finished pipeline run {listing(absent)}")
    runs_by_dataset = defaultdict(list)
    for run_id in dict.fromkeys(run_ids):
        run = run_by_id[run_id]
        runs_by_dataset[run.tags["dataset"]].append(run)
    for chosen in runs_by_dataset.values():
        if len({run.design for run in chosen}) > 1:
            splits = listing(f"{run.name} ({run.tags['splits']})" for run in chosen)
            raise BciexpError(
                f"these runs differ in their splits, so they cannot be paired: {splits}. "
                "Run them in one experiment file"
            )
        if len({run.pipeline_and_condition for run in chosen}) < len(chosen):
            raise BciexpError("two of these runs have the same name. Rename a pipeline, and run it")
    return list(runs_by_dataset.values())


def _latest_runs(runs: Sequence[_StoredRun], experiment: str) -> list[list[_StoredRun]]:
    """Choose the runs for each dataset of the latest launch, and name any that are left out."""
    # Runs with shuffled labels are reported only if there are no others.
    runs = [run for run in runs if run.tags["shuffled_labels"] == "false"] or runs
    if not runs:
        raise BciexpError(f"{experiment} has no finished run of `bciexp run` to report on")
    latest_designs = runs[0].tags[LAUNCH_DESIGNS_TAG].split()
    runs_by_dataset = []
    for design in latest_designs:
        # The runs are sorted newest first, so in reverse a newer run overwrites an older run.
        newest = {run.pipeline_and_condition: run for run in reversed(runs) if run.design == design}
        if newest:
            runs_by_dataset.append(sorted(newest.values(), key=lambda run: run.start_and_end))
    if left_out := dict.fromkeys(run.name for run in runs if run.design not in latest_designs):
        _log.info(f"Earlier runs of {listing(left_out)} have other splits, so they are left out")
    return runs_by_dataset


def _read_dataset(
    store: Store, client: Any, runs: Sequence[_StoredRun], all_runs: Sequence[_StoredRun]
) -> DatasetResults:
    """Join the runs of one dataset. ``all_runs`` is searched for runs with shuffled labels."""
    has_seeds = any(run.params["seeds"] != "1" for run in runs)
    parsed_runs: list[_ParsedRun] = []

    def read_runs() -> Iterator[pd.DataFrame]:
        """Fill ``parsed_runs``, and yield the predictions one run at a time, to save memory."""
        for run in runs:
            parsed = _parse_run(run, _download(store, client, run), has_seeds=has_seeds)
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


def _download(store: Store, client: Any, run: _StoredRun) -> dict[str, bytes]:
    """Return a run's files by name."""
    if int(run.tags[FORMAT_TAG]) > FORMAT:
        raise BciexpError(f"{run.pipeline} was logged by a newer bciexp. Upgrade this one")
    with tempfile.TemporaryDirectory() as scratch:
        # MLflow would look in the old place of a store that has moved and is read-only.
        folder = store.artifacts / run.id / "artifacts"
        if store.file is None or not folder.is_dir():
            folder = Path(client.download_artifacts(run.id, "", scratch))
        return {file.name: file.read_bytes() for file in folder.iterdir() if file.is_file()}


def _parse_run(run: _StoredRun, files: Mapping[str, bytes], *, has_seeds: bool) -> _ParsedRun:
    """Read a run's files. Per-fold tables get a ``seed`` column only if ``has_seeds`` is true."""
    about = json.loads(files["about.json"])
    record = Record.from_json(about)
    experiment = record.experiment
    text_conditions = [column for column, value in run.condition.items() if isinstance(value, str)]
    tables = {
        name: _read_table(files[f"{name}.csv"], text_conditions)
        for name in (*TABLES, "predictions", *REPLAY_TABLES, *CHECK_TABLES)
        if f"{name}.csv" in files
    }
    for name in tables.keys() & _TABLES_WITH_SEEDS:
        if not has_seeds:
            tables[name] = tables[name].drop(columns="seed", errors="ignore")
        elif "seed" not in tables[name] and len(tables[name]):
            tables[name]["seed"] = experiment.seed

    def read_design() -> tuple[pd.DataFrame, list[Any]]:
        return _read_table(files["trials.csv"]), json.loads(files["splits.json"])["splits"]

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


def _read_table(csv: bytes, text_conditions: Sequence[str] = ()) -> pd.DataFrame:
    text_columns = [*_TEXT_COLUMNS, *text_conditions]
    table = pd.read_csv(
        io.BytesIO(csv),
        dtype=dict.fromkeys(text_columns, str),
        keep_default_na=False,
        na_values=[""],
        **_EXACT_FLOATS,
    )
    for column in table.columns.intersection(text_columns):
        table[column] = (
            table[column].fillna("").map(without_formula_escape)
        )  # undoes spreadsheet escaping
    return table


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


def _shuffled_accuracy(run: _StoredRun, all_runs: Sequence[_StoredRun]) -> float:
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
    joint_experiment = replace(
        records[-1].experiment,
        pipelines=pipelines,
        metric=verdict_settings["metric"],
        test=verdict_settings["test"],
        controls=verdict_settings["controls"],
        **joint_sections,
    )
    skipped = verdict_settings["skipped"]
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
