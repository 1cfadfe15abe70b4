"""Writing records to MLflow, so that writing them again after any break adds nothing twice."""

import math
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby, islice
from pathlib import Path
from typing import Any

from bciexp.atomic import Files, replace_file
from bciexp.tracking.bulk import database_of, insert_runs
from bciexp.tracking.contents import (
    EDITION_TAG,
    WRITER_TAG,
    Point,
    is_gone,
    params_of,
    points_of,
    tags_of,
    this_writer,
)
from bciexp.tracking.model_entry import enter_model
from bciexp.tracking.record import KEY_TAG, LAUNCHED_TAG, PARENT_TAG, Launch, Record, legal
from bciexp.tracking.view import view_tags

_OPEN = ("RUNNING", "KILLED")
_AT_ONCE = 500


@dataclass
class _Known:
    """What a run holds, as far as it has been read or written.

    Attributes
    ----------
    series : by metric and step
    children : each one's status, by its key
    """

    series: dict[str, dict[int, float]] = field(default_factory=dict)
    children: dict[str, str] | None = None


class Writer:
    """Writes one launch's records. It may be given each many times, as it grows."""

    def __init__(self, client: Any, experiment: Any, launch: Launch) -> None:
        self._client = client
        self._experiment = experiment
        self._launch = launch
        self._ids: dict[str, str] = {}
        self._known: dict[str, _Known] = {}

    def prepare_experiment(self) -> None:
        """Show the launch in the experiment's views, and close runs whose writer has died."""
        for name, value in view_tags(self._launch, self._experiment.tags).items():
            self._client.set_experiment_tag(self._experiment.experiment_id, name, value)
        for run in self._search("attributes.status = 'RUNNING'"):
            if is_gone(run.data.tags.get(WRITER_TAG, "")):
                self._client.set_terminated(run.info.run_id, "KILLED")

    def write(self, record: Record) -> str:
        """Returns the id of its run."""
        run = self._run_for(record)
        launched = max(int(run.data.tags.get(LAUNCHED_TAG, 0)), self._launch.started)
        tags = {**record.launch_tags, LAUNCHED_TAG: str(launched)}
        children = self._changed_children(run, record)
        is_whole = run.info.status == "FINISHED" or run.info.status == record.status == "FAILED"
        if is_whole and not children:
            if record.has_ended:
                self._log(run, tags)
                self._upload(run, record.launch_files)
        elif record.has_ended or launched == self._launch.started:
            self._fill(run, record, tags, children)
        else:  # a later launch has taken it over
            self._write_children(run, [child for child in children if child.has_ended])
        return str(run.info.run_id)

    def _run_for(self, record: Record, parent: Any = None) -> Any:
        """The run that a record goes on with, or a new one."""
        tags = _identity(record, parent)
        runs = [self._client.get_run(self._ids[record.key])] if record.key in self._ids else []
        if not runs or runs[0].info.lifecycle_stage != "active" or record.has_ended:
            runs = self._search(" and ".join(f"tags.`{k}` = '{v}'" for k, v in tags.items()))
        params = params_of(record).items()
        # MLflow refuses to change a param.
        runs = [own for own in runs if all(own.data.params.get(k, v) == v for k, v in params)]
        runs.sort(key=lambda own: own.info.status not in _OPEN)
        if (run := next((own for own in runs if self._can_take(own, record)), None)) is None:
            for own in runs:
                if own.info.status != "FINISHED":  # it failed or was cut short, and is replaced
                    self._client.delete_run(own.info.run_id)
            run = self._created(record, parent)
        self._ids[record.key] = run.info.run_id
        return run

    def _created(self, record: Record, parent: Any) -> Any:
        tags = tags_of({**record.tags, **_identity(record, parent), WRITER_TAG: this_writer()})
        started = record.started or self._launch.started
        return self._client.create_run(self._experiment.experiment_id, started, tags, record.name)

    def _can_take(self, run: Any, record: Record) -> bool:
        """Whether the record can be written to this run, in place of a new one."""
        status = run.info.status
        if run.data.tags.get(WRITER_TAG) != this_writer():
            self._known.pop(run.info.run_id, None)
        if record.grows:
            return True
        if not record.has_ended:
            return bool(status != "FAILED")
        if status in _OPEN:  # a metric cannot be taken back
            held = (
                (self._stored_values(run, name).get(step), v) for name, step, v in points_of(record)
            )
            return all(old is None or math.isclose(old, new) for old, new in held)
        return bool(
            status == record.status and run.data.tags.get(EDITION_TAG, "") == record.edition
        )

    def _fill(
        self, run: Any, record: Record, tags: Mapping[str, str], children: Sequence[Record] = ()
    ) -> None:
        from mlflow.entities import Dataset, DatasetInput

        client, run_id = self._client, run.info.run_id
        if run.info.status != "RUNNING" and (record.status == "RUNNING" or children):
            client.update_run(run_id, "RUNNING")
        tags = {**record.tags, **tags, WRITER_TAG: this_writer()}
        tags |= {EDITION_TAG: record.edition} if record.edition else {}
        self._log(run, tags, params_of(record), list(self._new_points(run, record)))
        if record.dataset and not (run.inputs and run.inputs.dataset_inputs):
            client.log_inputs(
                run_id, [DatasetInput(Dataset(*record.dataset, "code", '{"tags": {}}'))]
            )
        if run.info.run_name != record.name and PARENT_TAG in run.data.tags:
            client.update_run(run_id, name=record.name)
        self._write_children(run, children)
        self._upload(run, {**record.files, **record.launch_files})
        if record.has_ended:
            enter_model(client, run, record)
            for name in run.data.tags.keys() - set(map(legal, tags)):
                if name.startswith("best."):  # a setting that only an earlier winner had
                    client.delete_tag(run_id, name)
        if record.status != "RUNNING":
            client.set_terminated(run_id, record.status, record.ended)

    def _new_points(self, run: Any, record: Record) -> Iterator[Point]:
        for name, step, value in points_of(record):
            if (old := self._stored_values(run, name).get(step)) is None or not math.isclose(
                old, value
            ):
                yield name, step, value

    def _stored_values(self, run: Any, name: str) -> dict[int, float]:
        series = self._known.setdefault(run.info.run_id, _Known()).series
        if name not in series:
            is_there = name in run.data.metrics
            points = self._client.get_metric_history(run.info.run_id, name) if is_there else []
            series[name] = {p.step: p.value for p in sorted(points, key=lambda p: p.timestamp)}
        return series[name]

    def _log(
        self,
        run: Any,
        tags: Mapping[str, str],
        params: Mapping[str, str] | None = None,
        points: Sequence[Point] = (),
    ) -> None:
        from mlflow.entities import Metric, Param, RunTag

        now, run_id = int(time.time() * 1000), run.info.run_id
        news = {
            "metrics": [Metric(name, value, now, step) for name, step, value in points],
            "params": [Param(k, v) for k, v in (params or {}).items() if k not in run.data.params],
            "tags": [RunTag(k, v) for k, v in tags_of(tags).items() if run.data.tags.get(k) != v],
        }
        if any(news.values()):
            self._client.log_batch(run_id, **news, synchronous=True)
        for name, step, value in points:
            self._stored_values(run, name)[step] = value

    def _changed_children(self, run: Any, record: Record) -> list[Record]:
        if not record.children:
            return []
        known = self._known.setdefault(run.info.run_id, _Known())
        if known.children is None:
            known.children = self._children(run)
        elif new := [own for own in record.children if own.key not in known.children]:
            # Another launch of a shared study may have logged them.
            since = min(own.started or 0 for own in new)
            known.children |= self._children(run, f" and attributes.start_time >= {since}")
        return [
            child
            for child in record.children
            if (status := known.children.get(child.key)) != "FINISHED"
            and (status != child.status or status == "RUNNING")
        ]

    def _children(self, run: Any, condition: str = "") -> dict[str, str]:
        found = self._search(f"tags.`{PARENT_TAG}` = '{run.info.run_id}'{condition}")
        return {own.data.tags.get(KEY_TAG): own.info.status for own in found}

    def _write_children(self, run: Any, children: Sequence[Record]) -> None:
        """In their order, so that whoever watches sees no trial before an earlier one."""
        if not children:
            return
        known = self._known[run.info.run_id].children
        assert known is not None
        database = database_of(self._client)

        def is_new_and_whole(child: Record) -> bool:
            return child.has_ended and child.started is not None and child.key not in known

        for are_new, group in groupby(children, is_new_and_whole):
            if are_new and database:
                while batch := list(islice(group, _AT_ONCE)):
                    insert_runs(database, self._experiment, batch, {PARENT_TAG: run.info.run_id})
                    known |= {child.key: child.status for child in batch}
                continue
            for child in group:
                own = self._created(child, run) if are_new else self._run_for(child, run)
                if own.info.status != "FINISHED":
                    self._fill(own, child, {})
                known[child.key] = child.status

    def _search(self, query: str) -> list[Any]:
        """The newest first."""
        runs, token = [], None
        while True:
            ids = [self._experiment.experiment_id]
            runs += (page := self._client.search_runs(ids, query, page_token=token))
            if not (token := page.token):
                return runs

    def _upload(self, run: Any, files: Files) -> None:
        if not files:
            return
        with tempfile.TemporaryDirectory() as folder:
            for name, content in files.items():
                replace_file(Path(folder, name), content)
            self._client.log_artifacts(run.info.run_id, folder)


def _identity(record: Record, parent: Any) -> dict[str, str]:
    return {KEY_TAG: record.key} | ({PARENT_TAG: parent.info.run_id} if parent else {})
