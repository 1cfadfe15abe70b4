"""The one writer of a launch's MLflow runs."""

import logging
import re
import tempfile
import threading
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

from bciexp.errors import without_secrets
from bciexp.progress import progress_bar
from bciexp.tracking.store import Store

if TYPE_CHECKING:
    from mlflow import MlflowClient

_log = logging.getLogger("bciexp")
_KEY_TAG = "bciexp.key"
_PARENT_TAG = "mlflow.parentRunId"
_LONGEST_PARAM = 6000


@dataclass(frozen=True, kw_only=True)
class Record:
    """Everything that one run holds.

    Attributes
    ----------
    key : a hash of all that the run depends on. A store gets one finished run per key.
    series : metrics with a value per step; NaN is left out
    files : artifacts, by name
    dataset : its name and its fingerprint
    children : runs nested in it. If a later record of the same key has more, they are added.
    """

    name: str
    key: str | None
    params: Mapping[str, str]
    metrics: Mapping[str, float]
    tags: Mapping[str, str] = field(default_factory=dict)
    series: Mapping[str, Sequence[float]] = field(default_factory=dict)
    files: Mapping[str, str | bytes] = field(default_factory=dict)
    dataset: tuple[str, str] | None = None
    failed: bool = False
    children: Sequence["Record"] = ()


class Tracker:
    """Opens the store beside the computation, and logs records. It never raises.

    A store that fails is reported once. As finished folds are cached, the same command run again
    logs what is missing without computing it.
    """

    def __init__(self, store: Store, experiment: str) -> None:
        self.store = store
        self._started = _now()
        self._client: MlflowClient | None = None
        self._experiment_id = ""
        self._opening = threading.Thread(target=self._open, args=(experiment,), daemon=True)
        self._opening.start()

    def wait(self) -> None:
        """Return once the store is open, or has failed to."""
        self._opening.join()

    def log(self, records: Sequence[Record]) -> dict[str, str]:
        """The id of each record's run, by name, as far as the store took them."""
        self.wait()
        run_ids = {}
        try:
            for record in records if self._client else ():
                run_ids[record.name] = self._log(record)
        except Exception as error:
            self._report(error)
        return run_ids

    def _open(self, experiment: str) -> None:
        try:
            self._client, self._experiment_id = self.store.open_experiment(experiment)
        except Exception as error:
            self._report(error)

    def _report(self, error: Exception) -> None:
        cause = without_secrets(str(error).strip().partition("\n")[0])[:200]
        _log.warning(
            f"MLflow at {self.store} failed ({cause}). The work goes on and --out is written. "
            "Once the store is back, run the same command to log the runs"
        )

    def _log(self, record: Record) -> str:
        assert self._client is not None
        if (run_id := self._logged_before(record)) is None:
            run_id, missing = self._write(record), list(record.children)
        elif missing := self._missing_children(record, run_id):
            for key, value in record.tags.items():
                self._client.set_tag(run_id, _legal(key), value)
            _fill(self._client, run_id, record)
        with progress_bar("Logging trials", len(missing)) as advance:
            for child in missing:
                self._write(replace(child, tags={**child.tags, _PARENT_TAG: run_id}))
                advance()
        return run_id

    def _missing_children(self, record: Record, run_id: str) -> list[Record]:
        assert self._client is not None
        if not record.children:
            return []
        query = f"tags.`{_PARENT_TAG}` = '{run_id}' and attributes.status != 'KILLED'"
        runs = self._client.search_runs([self._experiment_id], query, max_results=50_000)
        logged = {run.data.tags.get(_KEY_TAG) for run in runs}
        return [child for child in record.children if child.key not in logged]

    def _logged_before(self, record: Record) -> str | None:
        assert self._client is not None
        if record.key is None:
            return None
        query = f"tags.`{_KEY_TAG}` = '{record.key}' and attributes.status = 'FINISHED'"
        runs = self._client.search_runs([self._experiment_id], query, max_results=1)
        return runs[0].info.run_id if runs else None

    def _write(self, record: Record) -> str:
        client = self._client
        assert client is not None
        tags = {
            **{_legal(key): value for key, value in record.tags.items()},
            **({_KEY_TAG: record.key} if record.key else {}),
        }
        run_id = client.create_run(
            self._experiment_id, self._started, tags, record.name
        ).info.run_id
        status = "KILLED"
        try:
            _fill(client, run_id, record)
            status = "FAILED" if record.failed else "FINISHED"
        finally:
            client.set_terminated(run_id, status)
        return str(run_id)


def _fill(client: "MlflowClient", run_id: str, record: Record) -> None:
    from mlflow.entities import Dataset, DatasetInput, Metric, Param

    series = {name: [value] for name, value in record.metrics.items()} | dict(record.series)
    now = _now()
    client.log_batch(
        run_id,
        metrics=[
            Metric(_legal(name), float(value), now, step)
            for name, values in series.items()
            for step, value in enumerate(values)
            if value == value
        ],
        params=[Param(_legal(k), v[:_LONGEST_PARAM]) for k, v in record.params.items()],
    )
    if record.dataset:
        client.log_inputs(run_id, [DatasetInput(Dataset(*record.dataset, "code", '{"tags": {}}'))])
    if record.files:
        with tempfile.TemporaryDirectory() as folder:
            for name, content in record.files.items():
                data = content.encode() if isinstance(content, str) else content
                Path(folder, name).write_bytes(data)
            client.log_artifacts(run_id, folder)


def _legal(key: str) -> str:
    """MLflow allows few characters in the names of params and metrics."""
    return re.sub(r"[^\w .-]", "_", key)[:250]


def _now() -> int:
    return int(time.time() * 1000)
