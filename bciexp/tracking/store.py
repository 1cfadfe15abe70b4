"""Where runs go, and the connection to it."""

import logging
import os
import re
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from filelock import FileLock

from bciexp.errors import BciexpError, without_secrets
from bciexp.tracking.database import create_database
from bciexp.tracking.view import experiment_tags

if TYPE_CHECKING:
    from mlflow import MlflowClient

ENVIRONMENT = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_DISABLE_AGENT_HINT": "1",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    # By default, every call to a dead server is retried for minutes.
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "2",
    "MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR": "1",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "30",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
}
"""Defaults for MLflow, which must be set before it is imported. A user's own values win."""

_SQLITE = "sqlite:///"
_SERVERS = ("http", "https", "databricks")
_DATABASES = ("postgresql", "mysql", "mssql")


@dataclass(frozen=True, repr=False)
class Store:
    """An MLflow tracking store."""

    uri: str

    @classmethod
    def at(cls, tracking: str | os.PathLike[str] | None) -> Self:
        """From a URI, an SQLite file or a folder for one; by default MLflow's variable."""
        text = os.fspath(tracking or os.environ.get("MLFLOW_TRACKING_URI") or "mlruns")
        scheme = _scheme(text)
        if scheme in _SERVERS + _DATABASES:
            return cls(text)
        if scheme and not (text.startswith(_SQLITE) and text != _SQLITE):
            raise BciexpError(
                f"cannot track to {without_secrets(text)}. Give --tracking a folder, "
                "sqlite:///path/mlflow.db, a database URL or a server's http(s) address"
            )
        path = Path(text.removeprefix(_SQLITE)).expanduser().absolute()
        is_file = scheme or path.is_file() or path.suffix in (".db", ".sqlite", ".sqlite3")
        return cls(_SQLITE + (path if is_file else path / "mlflow.db").as_posix())

    def __str__(self) -> str:
        if self.file is None:
            return without_secrets(self.uri)
        inside = self.file.is_relative_to(Path.cwd())
        return str(self.file.relative_to(Path.cwd()) if inside else self.file)

    @property
    def file(self) -> Path | None:
        """The SQLite file of an embedded store."""
        return Path(self.uri.removeprefix(_SQLITE)) if self.uri.startswith(_SQLITE) else None

    @property
    def is_server(self) -> bool:
        return _scheme(self.uri) in _SERVERS

    @property
    def artifacts(self) -> Path:
        """Where artifacts go when no server takes care of them."""
        return (self.file.parent if self.file else Path("mlruns").absolute()) / "artifacts"

    def client(self) -> "MlflowClient":
        client: MlflowClient = quiet_mlflow().MlflowClient(self.uri)
        return client

    def open_experiment(self, name: str) -> tuple["MlflowClient", str]:
        """A client, and the id of the experiment, which is made or restored if need be."""
        quiet_mlflow()
        # Launches that open a new store together would race to make its tables.
        with self._locked("lock"):
            if self.file is not None and not self.file.exists():
                create_database(self.file)
            return self._experiment(self.client(), name)

    def writing(self) -> AbstractContextManager[object]:
        """Keeps launches on one embedded store from logging the same run side by side."""
        return self._locked("writing")

    def _locked(self, suffix: str) -> AbstractContextManager[object]:
        if self.file is None:
            return nullcontext()
        self.file.parent.mkdir(parents=True, exist_ok=True)
        return FileLock(f"{self.file}.{suffix}", timeout=120)

    def _experiment(self, client: "MlflowClient", name: str) -> tuple["MlflowClient", str]:
        from mlflow import MlflowException

        if (found := client.get_experiment_by_name(name)) is None:
            location = None if self.is_server else self.artifacts.as_uri()
            try:
                return client, client.create_experiment(name, location, experiment_tags())
            except MlflowException:
                if (found := client.get_experiment_by_name(name)) is None:
                    raise
        if found.lifecycle_stage == "deleted":
            runs = client.search_runs([found.experiment_id], run_view_type=3, max_results=50_000)
            client.restore_experiment(found.experiment_id)
            for run in runs:  # restoring brings them back, but the user had deleted them
                client.delete_run(run.info.run_id)
        return client, found.experiment_id


def quiet_mlflow() -> Any:
    """Import MLflow, with no telemetry and no chatter."""
    for variable, value in ENVIRONMENT.items():
        os.environ.setdefault(variable, value)
    mlflow = import_module("mlflow")
    logging.getLogger("mlflow.store.db.utils").setLevel(logging.CRITICAL)  # it raises them too
    return mlflow


def _scheme(text: str) -> str:
    match = re.match(r"([A-Za-z][\w-]+)(\+\w+)?://|(databricks)$", text)
    return (match[1] or match[3]).lower() if match else ""
