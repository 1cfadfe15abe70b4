"""Writing the run records of a launch (one execution of a command) to MLflow.

A record's key identifies its run, so a later launch with the same settings continues the same run.
Each write first reads what the run holds, and adds only the rest. So a record can be written again
as it grows, or after an interruption, and nothing is logged twice.

A record ``has_result`` once it is FINISHED or FAILED. Its *children* are nested runs, such as the
search trials of a study.
"""

import math
import tempfile
import time
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from itertools import groupby, islice
from pathlib import Path
from typing import Any

from bciexp.atomic import FileContents, replace_file
from bciexp.tracking.launch_names import NAME_TAG_PREFIX, launch_names, listing_tags, places_tag
from bciexp.tracking.run_record import (
    KEY_TAG,
    LAUNCHED_TAG,
    MAX_SEARCH_RESULTS,
    METRIC_TAG,
    MODEL_FOLDER,
    PARENT_TAG,
    LaunchRecord,
    RunRecord,
    Series,
    legal_name,
)
from bciexp.tracking.spool import is_gone, this_process
from bciexp.tracking.store import Store
from bciexp.tracking.views import changed_view_tags, new_experiment_tags

_EDITION_TAG = "bciexp.edition"  # tells apart finished runs with one key but different results
_WRITER_TAG = "bciexp.writer"  # the process that wrote to a run last
_MODEL_TAGS = ("pipeline", "dataset", "simulated", "target_use")  # shown in the Models tab
_OPEN_STATUSES = ("RUNNING", "KILLED")  # a run with such a status can be continued
_LONGEST_VALUE = 6000  # characters of a param or a tag
_RUNS_PER_INSERT = 500

_Point = tuple[str, int, float]
"""A metric, a step and a value."""


class Uploader:
    """Writes the records of one launch. A ``run`` is MLflow's object, a ``record`` is bciexp's."""

    def __init__(self, store: Store, client: Any, launch: LaunchRecord) -> None:
        self.launch = launch
        self._store = store
        self._client = client
        self._process = this_process()
        self._experiment: Any = None
        self._launch_name = ""
        self._run_ids: dict[str, str] = {}  # by the records' keys
        # These two caches save slow reads of metric histories and of child runs.
        self._series: dict[str, Series] = defaultdict(dict)  # [run id][metric][step]
        self._child_statuses: dict[str, dict[str, str]] = {}  # [run id][the child's key]

    def upload(self, locked: Callable[[], AbstractContextManager[None]]) -> dict[str, str]:
        """Write the runs that have changed, each in a ``locked()`` block, and return the ids."""
        launch = self.launch
        is_first_upload = self._experiment is None
        with locked():
            self._experiment = _open_experiment(self._store, self._client, launch.experiment)
            tags = self._experiment.tags
            new_tags = changed_view_tags(launch, tags)
            self._launch_name = launch_names(tags, [launch.started])[launch.started]
            if (name_tag := f"{NAME_TAG_PREFIX}{launch.started}") not in tags:
                new_tags[name_tag] = self._launch_name
            for name, value in new_tags.items():
                self._client.set_experiment_tag(self._experiment.experiment_id, name, value)
        for key, record in launch.runs.items():
            if is_first_upload or key in launch.changed:
                with locked():
                    self._write(record)
                launch.changed.discard(key)
        if is_first_upload:
            with locked():
                self._close_abandoned_runs()
        records = launch.runs.items()
        return {record.name: self._run_ids[key] for key, record in records if record.has_result}

    def _close_abandoned_runs(self) -> None:
        """Mark the experiment's RUNNING runs as KILLED if the process that wrote them is gone."""
        for run in self._search("attributes.status = 'RUNNING'"):
            if is_gone(run.data.tags.get(_WRITER_TAG, "")):
                self._client.set_terminated(run.info.run_id, "KILLED")

    def _write(self, record: RunRecord) -> None:
        """Bring the record's run, and the runs nested in it, up to date."""
        run = self._find_or_create_run(record)
        latest_launch = max(int(run.data.tags.get(LAUNCHED_TAG, 0)), self.launch.started)
        launch_tags = {**record.launch_tags, LAUNCHED_TAG: str(latest_launch)}
        launch_tags |= self._listing_tags(run.data.tags, record)
        if record.has_result:
            keys = list(self.launch.runs)
            place = keys.index(record.key), len(keys)
            launch_tags |= places_tag(run.data.tags, self.launch.started, *place)
        children = self._changed_children(run, record)
        both_failed = run.info.status == record.status == "FAILED"
        is_reused = (run.info.status == "FINISHED" or both_failed) and not children
        if is_reused:
            if record.has_result:  # only what describes the whole launch is replaced
                # A launch with another metric has another series of the subjects' scores.
                points = [point for point in _points(record) if point[0] not in run.data.metrics]
                self._log_batch(run, launch_tags, points=points)
                self._log_files(run, record.launch_files)
        elif self._is_stale(record, run):
            self._write_children(run, [child for child in children if child.has_result])
        else:
            self._add_missing(run, record, launch_tags, children)

    def _listing_tags(self, stored_tags: Mapping[str, str], record: RunRecord) -> dict[str, str]:
        """Make the tags that list a run under this launch. A study stands above its trials."""
        metric = record.tags.get(METRIC_TAG, "")
        score = math.inf if record.grows else record.metrics.get(metric, math.nan)
        if record.tags.get("state") == "pruned":  # its score is of a few inner folds only
            score = math.nan
        tags = listing_tags(stored_tags, self.launch.started, self._launch_name, score)
        return tags | {METRIC_TAG: metric} if tags and metric else tags

    def _is_stale(self, record: RunRecord, run: Any) -> bool:
        """Say whether a record has no result and is older than what the run holds."""
        if record.has_result:
            return False
        run_launched = int(run.data.tags.get(LAUNCHED_TAG, 0))
        if run_launched == self.launch.started:  # an incomplete spool file may outlive its launch
            return bool(run.info.status == "FAILED")
        return run_launched > self.launch.started

    def _find_or_create_run(self, record: RunRecord, parent: Any = None) -> Any:
        """Return the run that a record continues, or else a new run."""
        candidates = self._runs_with_key(record, parent)
        run = next((run for run in candidates if self._can_continue(run, record)), None)
        if run is None:
            for candidate in candidates:
                if candidate.info.status != "FINISHED":  # the new run replaces it
                    self._client.delete_run(candidate.info.run_id)
            run = self._create_run(record, parent)
        self._run_ids[record.key] = run.info.run_id
        return run

    def _runs_with_key(self, record: RunRecord, parent: Any) -> list[Any]:
        """List the runs that have the record's key and fit its params, the open ones first."""
        runs = []
        if record.key in self._run_ids and not record.has_result:  # try its known run first
            runs = [self._client.get_run(self._run_ids[record.key])]
        if not runs or runs[0].info.lifecycle_stage != "active":  # none so far, or deleted
            tags = _identifying_tags(record, parent).items()
            runs = self._search(" and ".join(f"tags.`{name}` = '{value}'" for name, value in tags))
        params = _fit_to_limits(record.params)
        # MLflow refuses to change a param, so a run must not have a different value for any.
        runs = [run for run in runs if params.items() <= (params | run.data.params).items()]
        return sorted(runs, key=lambda run: run.info.status not in _OPEN_STATUSES)

    def _can_continue(self, run: Any, record: RunRecord) -> bool:
        """Say whether the record can be written to this run, in place of a new run."""
        status: str = run.info.status
        if run.data.tags.get(_WRITER_TAG) != self._process:  # the caches may be out of date
            self._series.pop(run.info.run_id, None)
            self._child_statuses.pop(run.info.run_id, None)
        if record.grows:  # a study's run is extended even after it has ended
            return True
        if not record.has_result:
            return status != "FAILED" or self._is_stale(record, run)
        if status in _OPEN_STATUSES:  # a logged value cannot be taken back, so none may differ
            points = self._new_points(run, record)
            overwrites = (step in self._stored_series(run, metric) for metric, step, _ in points)
            return not any(overwrites)
        return status == record.status and run.data.tags.get(_EDITION_TAG, "") == record.edition

    def _create_run(self, record: RunRecord, parent: Any) -> Any:
        tags = {**record.tags, **_identifying_tags(record, parent), _WRITER_TAG: self._process}
        tags |= self._listing_tags({}, record)
        started = record.started or self.launch.started
        experiment_id = self._experiment.experiment_id
        return self._client.create_run(experiment_id, started, _fit_to_limits(tags), record.name)

    def _add_missing(
        self,
        run: Any,
        record: RunRecord,
        launch_tags: Mapping[str, str],
        children: Sequence[RunRecord] = (),
    ) -> None:
        """Add what the run lacks. Its status comes last, so a finished run is always whole."""
        from mlflow.entities import Dataset, DatasetInput

        run_id = run.info.run_id
        if run.info.status != "RUNNING" and (record.status == "RUNNING" or children):
            self._client.update_run(run_id, "RUNNING")
        tags = {**record.tags, **launch_tags, _WRITER_TAG: self._process}
        if record.edition:
            tags[_EDITION_TAG] = record.edition
        points = self._new_points(run, record)
        metric = record.tags.get(METRIC_TAG)
        is_first = not run.data.metrics and not record.has_result
        if is_first and metric and points and points[0][0] != metric:
            # MLflow's Compare page opens on the metric that was logged first, so hold its place.
            points.insert(0, (metric, -1, math.nan))
        self._log_batch(run, tags, record.params, points)
        if record.dataset and not (run.inputs and run.inputs.dataset_inputs):
            dataset = Dataset(*record.dataset, source_type="code", source='{"tags": {}}')
            self._client.log_inputs(run_id, [DatasetInput(dataset)])
        # If launches share a study, a search trial gets its final number only when it ends.
        if run.info.run_name != record.name and PARENT_TAG in run.data.tags:
            self._client.update_run(run_id, name=record.name)
        self._write_children(run, children)
        self._log_files(run, {**record.files, **record.launch_files})
        if record.has_result:
            if f"{MODEL_FOLDER}/MLmodel" in record.files:
                _log_model(self._client, run, record)
            for name in run.data.tags.keys() - _fit_to_limits(tags).keys():
                if name.startswith("best."):  # a setting of an earlier best search trial
                    self._client.delete_tag(run_id, name)
        if record.status != "RUNNING":
            self._client.set_terminated(run_id, record.status, record.ended)

    def _new_points(self, run: Any, record: RunRecord) -> list[_Point]:
        """List the record's values that the run lacks, or for which it has another value."""
        new_points = []
        for metric, step, value in _points(record):
            stored_value = self._stored_series(run, metric).get(step)
            if stored_value is None or not _is_same(stored_value, value):
                new_points.append((metric, step, value))
        return new_points

    def _stored_series(self, run: Any, metric: str) -> dict[int, float]:
        """Return the run's latest value of a metric at each step."""
        series = self._series[run.info.run_id]
        if metric not in series:
            history = []
            if metric in run.data.metrics:
                history = self._client.get_metric_history(run.info.run_id, metric)
            history = sorted(history, key=lambda point: point.timestamp)
            series[metric] = {point.step: point.value for point in history}
        return series[metric]

    def _log_batch(
        self,
        run: Any,
        tags: Mapping[str, str],
        params: Mapping[str, str] | None = None,
        points: Sequence[_Point] = (),
    ) -> None:
        """Log the points, and the tags and params that the run lacks, in one call."""
        from mlflow.entities import Metric, Param, RunTag

        now = int(time.time() * 1000)
        metrics = [Metric(metric, value, now, step) for metric, step, value in points]
        new_params = [
            Param(name, value)
            for name, value in _fit_to_limits(params or {}).items()
            if name not in run.data.params
        ]
        new_tags = [
            RunTag(name, value)
            for name, value in _fit_to_limits(tags).items()
            if run.data.tags.get(name) != value
        ]
        if metrics or new_params or new_tags:
            self._client.log_batch(run.info.run_id, metrics, new_params, new_tags, synchronous=True)
        for metric, step, value in points:
            self._stored_series(run, metric)[step] = value

    def _log_files(self, run: Any, files: FileContents) -> None:
        if files:
            with _as_folder(files) as folder:
                self._client.log_artifacts(run.info.run_id, folder)

    def _changed_children(self, run: Any, record: RunRecord) -> list[RunRecord]:
        """List the record's children that are running, or missing or outdated in the store.

        Those that earlier launches finished are moved to this launch, to be ranked with its own.
        """
        if not record.children:
            return []
        statuses = self._child_statuses.setdefault(run.info.run_id, {})
        if unknown_keys := record.children.keys() - statuses.keys():
            # Another launch may have logged these children. The first search fetches all children,
            # and later searches only the recent ones.
            earliest_start = min(record.children[key].started or 0 for key in unknown_keys)
            since = earliest_start if statuses else 0
            is_child = f"tags.`{PARENT_TAG}` = '{run.info.run_id}'"
            for child_run in self._search(f"{is_child} and attributes.start_time >= {since}"):
                tags = child_run.data.tags
                statuses[tags.get(KEY_TAG)] = child_run.info.status
                stored = RunRecord(name="", key="", tags=tags, metrics=child_run.data.metrics)
                self._log_batch(child_run, self._listing_tags(tags, stored))
        changed = []
        for key, child in record.children.items():
            stored_status = statuses.get(key)  # None if the store lacks the child
            if stored_status == "RUNNING" or stored_status not in ("FINISHED", child.status):
                changed.append(child)
        return changed

    def _write_children(self, run: Any, children: Sequence[RunRecord]) -> None:
        """Write children in their order, so that no search trial appears before an earlier one."""
        if not children:
            return
        statuses = self._child_statuses[run.info.run_id]

        def is_new_result(child: RunRecord) -> bool:
            return child.has_result and child.started is not None and child.key not in statuses

        children = [
            replace(child, tags=child.tags | self._listing_tags({}, child)) for child in children
        ]
        # Consecutive new, complete children are inserted in bulk if the database is accessible.
        for are_new, group in groupby(children, is_new_result):
            if are_new and not self._store.is_server:
                while batch := list(islice(group, _RUNS_PER_INSERT)):
                    _insert_children(self._store, self._experiment, run, batch)
                    statuses.update((child.key, child.status) for child in batch)
                continue
            for child in group:
                get_run = self._create_run if are_new else self._find_or_create_run
                child_run = get_run(child, run)
                if child_run.info.status != "FINISHED":
                    self._add_missing(child_run, child, launch_tags={})
                statuses[child.key] = child.status

    def _search(self, query: str) -> list[Any]:
        """List the experiment's runs that match a query, the newest first."""
        experiment_ids = [self._experiment.experiment_id]
        page = self._client.search_runs(experiment_ids, query)
        runs = list(page)
        while page.token:
            page = self._client.search_runs(experiment_ids, query, page_token=page.token)
            runs += page
        return runs


def _identifying_tags(record: RunRecord, parent: Any) -> dict[str, str]:
    return {KEY_TAG: record.key} | ({PARENT_TAG: parent.info.run_id} if parent else {})


def _fit_to_limits(values: Mapping[str, str]) -> dict[str, str]:
    """Fit params or tags to MLflow's rules for their names and their lengths."""
    return {legal_name(name): value[:_LONGEST_VALUE] for name, value in values.items()}


def _points(record: RunRecord) -> list[_Point]:
    """List the record's values, the metric that ranks it first. A single value is at step 0."""
    single = {name: {0: value} for name, value in record.metrics.items() if not math.isnan(value)}
    series = single | record.series
    return [
        (legal_name(name), step, float(value))
        for name in sorted(series, key=lambda name: name != record.tags.get(METRIC_TAG))
        for step, value in sorted(series[name].items())
    ]


def _is_same(first: float, second: float) -> bool:
    return math.isclose(first, second) or (math.isnan(first) and math.isnan(second))


@contextmanager
def _as_folder(files: FileContents) -> Iterator[str]:
    """Put the files into a temporary folder, because MLflow uploads only from the disk."""
    with tempfile.TemporaryDirectory() as folder:
        for name, content in files.items():
            replace_file(Path(folder, name), content)
        yield folder


def _open_experiment(store: Store, client: Any, name: str) -> Any:
    """Return the experiment of this name. It is made, or restored, if need be."""
    from mlflow import MlflowException
    from mlflow.entities import ViewType

    experiment = client.get_experiment_by_name(name)
    if experiment is None:
        artifacts = None if store.is_server else store.artifacts.as_uri()
        try:
            experiment_id = client.create_experiment(name, artifacts, new_experiment_tags())
            return client.get_experiment(experiment_id)
        except MlflowException:  # a launch on another machine may have just made it
            experiment = client.get_experiment_by_name(name)
            if experiment is None:
                raise
    if experiment.lifecycle_stage == "deleted":
        experiment_id = experiment.experiment_id
        runs = client.search_runs(
            [experiment_id], run_view_type=ViewType.ALL, max_results=MAX_SEARCH_RESULTS
        )
        client.restore_experiment(experiment_id)
        for run in runs:  # restoring also undeletes the runs, which the user had deleted
            client.delete_run(run.info.run_id)
    return experiment


def _log_model(client: Any, run: Any, record: RunRecord) -> None:
    """Enter a run's model in MLflow's Models tab. An interrupted entry is completed."""
    from mlflow.entities import LoggedModelOutput
    from mlflow.models import Model

    run_id, experiment_id = run.info.run_id, run.info.experiment_id
    if entries := client.search_logged_models([experiment_id], f"source_run_id = '{run_id}'"):
        model_id = entries[0].model_id
    else:
        tags = {name: record.tags[name] for name in _MODEL_TAGS if name in record.tags}
        params = _fit_to_limits(record.params)
        entry = client.create_logged_model(experiment_id, MODEL_FOLDER, run_id, tags, params)
        model_id = entry.model_id
    with _as_folder(record.files) as scratch:
        folder = Path(scratch, MODEL_FOLDER)
        description = Model.load(folder)
        description.run_id = run_id
        description.model_id = model_id
        description.save(folder / "MLmodel")
        client.log_model_artifacts(model_id, str(folder))
    if not (run.outputs and run.outputs.model_outputs):
        client.log_outputs(run_id, [LoggedModelOutput(model_id, step=0)])
    client.finalize_logged_model(model_id, "READY")


def _insert_children(
    store: Store, experiment: Any, parent: Any, children: Sequence[RunRecord]
) -> None:
    """Insert finished runs without files straight into a database's tables, all or none.

    MLflow's client takes three transactions for each run, which is about as much processor time
    as a quick search trial takes. The tables are not public, so a test compares the two ways.
    """
    from mlflow.store.tracking.dbmodels import models

    runs, tags, params, metrics, latest_metrics = [], [], [], [], []
    for child in children:
        run_id = uuid.uuid4().hex
        runs.append(
            {
                "run_uuid": run_id,
                "experiment_id": int(experiment.experiment_id),
                "name": child.name,
                "status": child.status,
                "start_time": child.started,
                "end_time": child.ended,
                "artifact_uri": f"{experiment.artifact_location.rstrip('/')}/{run_id}/artifacts",
                "lifecycle_stage": "active",
                "user_id": "unknown",
                "source_type": "UNKNOWN",
                **dict.fromkeys(("source_name", "entry_point_name", "source_version"), ""),
            }
        )
        child_tags = child.tags | _identifying_tags(child, parent) | {"mlflow.runName": child.name}
        tags += _key_value_rows(run_id, child_tags)
        params += _key_value_rows(run_id, child.params)
        common = {"run_uuid": run_id, "timestamp": child.ended}
        points = [
            common | {"key": metric, "step": step, "value": value}
            for metric, step, value in _points(child)
            if not math.isnan(value)
        ]
        metrics += points
        # The points are sorted by step, so the dict keeps each metric's last point.
        latest_metrics += list({point["key"]: point for point in points}.values())
    rows_by_table: dict[Any, list[Any]] = {
        models.SqlRun: runs,
        models.SqlTag: tags,
        models.SqlParam: params,
        models.SqlMetric: metrics,
        models.SqlLatestMetric: latest_metrics,
    }
    with store.open_database() as connection, connection.begin():
        for table, rows in rows_by_table.items():
            if rows:
                connection.execute(table.__table__.insert(), rows)


def _key_value_rows(run_id: str, values: Mapping[str, str]) -> list[dict[str, str]]:
    texts = _fit_to_limits(values)
    return [{"run_uuid": run_id, "key": key, "value": text} for key, text in texts.items()]
