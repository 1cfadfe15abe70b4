"""Writing records to MLflow, so that writing them again after any break adds nothing twice."""

import re
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bciexp.atomic import Files, replace_file
from bciexp.progress import progress_bar
from bciexp.tracking.record import LAUNCHED_TAG, Launch, Record

if TYPE_CHECKING:
    from mlflow import MlflowClient

_KEY_TAG, _PARENT_TAG = "bciexp.key", "mlflow.parentRunId"
_LONGEST_PARAM = 6000
_ENDED = ("FINISHED", "FAILED")


class Writer:
    """Writes one launch's records, all of which have a key."""

    def __init__(self, client: "MlflowClient", experiment_id: str, launch: Launch) -> None:
        self._client = client
        self._experiment_id = experiment_id
        self._launch = launch

    def write(self) -> Iterator[tuple[str, str]]:
        """Yield each record's name and the id of its run."""
        with progress_bar(
            "Logging", sum(1 + len(r.children) for r in self._launch.records)
        ) as advance:
            for record in self._launch.records:
                earlier = self._search(f"tags.`{_KEY_TAG}` = '{record.key}'").get(record.key)
                children = {}
                if earlier is not None and record.children:
                    children = self._search(f"tags.`{_PARENT_TAG}` = '{earlier.info.run_id}'")
                grown = any(child.key not in children for child in record.children)
                tags = {**record.launch_tags, LAUNCHED_TAG: str(self._launch.started)}
                run_id = self._write(replace(record, launch_tags=tags), earlier, renew=grown)
                advance()
                for child in record.children:
                    nested = replace(child, tags={**child.tags, _PARENT_TAG: run_id})
                    self._write(nested, children.get(child.key), renew=False)
                    advance()
                yield record.name, run_id

    def _search(self, query: str) -> dict[str | None, Any]:
        runs: Sequence[Any] = self._client.search_runs(
            [self._experiment_id], query, max_results=50_000
        )
        return {run.data.tags.get(_KEY_TAG): run for run in runs}

    def _write(self, record: Record, earlier: Any, *, renew: bool) -> str:
        """Make a run, or finish one that a break left open, or renew what may have changed."""
        from mlflow.entities import RunTag

        client, status = self._client, "FAILED" if record.failed else "FINISHED"
        tags = {_legal(key): value for key, value in {**record.tags, **record.launch_tags}.items()}
        if earlier is not None and earlier.info.status in _ENDED and earlier.info.status != status:
            client.delete_run(earlier.info.run_id)  # a failure that has been repaired
            earlier = None
        whole = earlier is not None and earlier.info.status in _ENDED and not renew
        if earlier is None:
            tags[_KEY_TAG] = str(record.key)
            earlier = client.create_run(
                self._experiment_id, self._launch.started, tags, record.name
            )
        elif record.launch_tags or not whole:
            client.log_batch(earlier.info.run_id, tags=[RunTag(*item) for item in tags.items()])
        run_id = str(earlier.info.run_id)
        if whole:
            self._upload(run_id, record.launch_files)
            return run_id
        try:
            # MLflow drops a metric that it already has with the same time.
            self._fill(run_id, record, self._launch.started if renew else earlier.info.start_time)
        except (KeyboardInterrupt, SystemExit):
            client.set_terminated(run_id, "KILLED")
            raise
        client.set_terminated(run_id, status)
        return run_id

    def _fill(self, run_id: str, record: Record, stamp: int) -> None:
        from mlflow.entities import Dataset, DatasetInput, Metric, Param

        series = {name: [value] for name, value in record.metrics.items()} | dict(record.series)
        self._client.log_batch(
            run_id,
            metrics=[
                Metric(_legal(name), float(value), stamp, step)
                for name, values in series.items()
                for step, value in enumerate(values)
                if value == value
            ],
            params=[Param(_legal(k), v[:_LONGEST_PARAM]) for k, v in record.params.items()],
        )
        if record.dataset:
            source = Dataset(*record.dataset, "code", '{"tags": {}}')
            self._client.log_inputs(run_id, [DatasetInput(source)])
        self._upload(run_id, {**record.files, **record.launch_files})

    def _upload(self, run_id: str, files: Files) -> None:
        if not files:
            return
        with tempfile.TemporaryDirectory() as folder:
            for name, content in files.items():
                replace_file(Path(folder, name), content)
            self._client.log_artifacts(run_id, folder)


def _legal(key: str) -> str:
    """MLflow allows few characters in the names of params and metrics."""
    return re.sub(r"[^\w .-]", "_", key)[:250]
