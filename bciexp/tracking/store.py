"""Where runs go, and the connection to it."""

import logging
import os
import re
import sqlite3
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self
from urllib.parse import quote, unquote

from filelock import FileLock

from bciexp.atomic import abandoned_drafts, remove_all, replace_file
from bciexp.errors import BciexpError, without_secrets
from bciexp.folders import cache_folder, make_private_cache
from bciexp.hashing import digest
from bciexp.tracking.database import empty_database, is_foreign, relocate
from bciexp.tracking.schema import is_outdated, upgrade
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

_log = logging.getLogger("bciexp")
_SQLITE = "sqlite:///"
_SERVERS = ("http", "https", "databricks")
_DATABASES = ("postgresql", "mysql", "mssql")


@dataclass(frozen=True, repr=False)
class Store:
    """An MLflow tracking store. An embedded one's ``uri`` has its plain path, and no ``query``."""

    uri: str
    query: str = ""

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
        text, query = _path_and_query(text.removeprefix(_SQLITE)) if scheme else (text, "")
        path = Path(text).expanduser().absolute()
        is_file = scheme or path.is_file() or path.suffix in (".db", ".sqlite", ".sqlite3")
        if is_foreign(file := path if is_file else path / "mlflow.db"):
            raise BciexpError(f"{file} is no MLflow store. Give --tracking a folder of its own")
        return cls(_SQLITE + file.as_posix(), query)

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

    @property
    def url(self) -> str:
        """For MLflow. SQLAlchemy would take a ``%`` or a ``?`` in a path for the URL's own."""
        if self.file is None:
            return self.uri
        return (
            _SQLITE
            + re.sub("[%?]", lambda found: quote(found[0]), self.file.as_posix())
            + self.query
        )

    @property
    def outbox(self) -> Path:
        """Where its runs wait. No password is kept, so a later command must give it again."""
        name = digest(without_secrets(self.uri + self.query).replace("***@", ""))[:16]
        return cache_folder() / "outbox" / name

    def connect(self, say: Callable[[str], None] = _log.info) -> "MlflowClient":
        """Give a client. An embedded store is made if need be, or upgraded, which is said."""
        mlflow = quiet_mlflow()
        self.follow_move()
        is_read_only = self.file and self.file.exists() and not os.access(self.file.parent, os.W_OK)
        # Launches that open a new store together would race to make its tables.
        with nullcontext() if is_read_only else self._locked("lock"):
            if self.file is not None:
                remove_all(abandoned_drafts(self.file.parent))
                if not self.file.exists():
                    replace_file(self.file, empty_database())
            if self.probe():
                if self.file is None:
                    raise BciexpError(
                        "an older MLflow made it, and others may still need that. Back it up, and "
                        "run `mlflow db upgrade` on its URL"
                    )
                upgrade(self.file, say)
            client: MlflowClient = mlflow.MlflowClient(self.url)
        return client

    def probe(self) -> bool:
        """Say whether a database is outdated. Raise if it is down, as MLflow would try for long."""
        import sqlalchemy

        if self.is_server:
            return False
        engine = sqlalchemy.create_engine(self.url, poolclass=sqlalchemy.NullPool)
        with engine.connect() as connection:
            return is_outdated(connection)

    def follow_move(self) -> None:
        """If an embedded store has moved, bring its artifacts' paths and its outbox along."""
        if self.file is None or not self.file.is_file():
            return
        with suppress(sqlite3.Error, OSError):  # it is read-only, or MLflow will say what is wrong
            for folder in relocate(self.file, self.artifacts):
                if not (old := folder / self.file.name).exists():
                    for path in Store(_SQLITE + old.as_posix()).outbox.glob("*.zip"):
                        self.outbox.mkdir(exist_ok=True)
                        path.replace(self.outbox / path.name)

    def writing(self) -> AbstractContextManager[object]:
        """Keeps launches from logging the same run at once: for a server, those of one cache."""
        return self._locked("writing")

    def _locked(self, suffix: str) -> AbstractContextManager[object]:
        beside = self.file or self.outbox
        try:
            if self.file is None:
                make_private_cache(cache_folder())
            beside.parent.mkdir(parents=True, exist_ok=True)
        except OSError:
            if self.file is None:
                return nullcontext()
            raise
        return FileLock(f"{beside}.{suffix}", timeout=120)


def open_experiment(store: Store, client: Any, name: str) -> Any:
    """The experiment, which is made or restored if need be."""
    from mlflow import MlflowException

    if (found := client.get_experiment_by_name(name)) is None:
        location = None if store.is_server else store.artifacts.as_uri()
        try:
            return client.get_experiment(
                client.create_experiment(name, location, experiment_tags())
            )
        except MlflowException:
            if (found := client.get_experiment_by_name(name)) is None:
                raise
    if found.lifecycle_stage == "deleted":
        runs = client.search_runs([found.experiment_id], run_view_type=3, max_results=50_000)
        client.restore_experiment(found.experiment_id)
        for run in runs:  # restoring brings them back, but the user had deleted them
            client.delete_run(run.info.run_id)
    return found


def quiet_mlflow() -> Any:
    """Import MLflow, with no telemetry and no chatter."""
    for variable, value in ENVIRONMENT.items():
        os.environ.setdefault(variable, value)
    mlflow = import_module("mlflow")
    logging.getLogger("mlflow.store.db.utils").setLevel(logging.CRITICAL)  # it raises them too
    return mlflow


def _path_and_query(text: str) -> tuple[str, str]:
    """Of an SQLite URL. Its ``%20`` is a space, unless a folder is there that is spelled so."""
    found = re.fullmatch(r"(?s)(.*?)(\?\w+=[^/]*)?", text)
    assert found is not None
    path, query = found[1], found[2] or ""
    odd = [own for own in Path(path).parents if "%" in own.name]
    return (path if Path(path).exists() or (odd and odd[-1].exists()) else unquote(path)), query


def _scheme(text: str) -> str:
    match = re.match(r"([A-Za-z][\w-]+)(\+\w+)?://|(databricks)$", text)
    return (match[1] or match[3]).lower() if match else ""
