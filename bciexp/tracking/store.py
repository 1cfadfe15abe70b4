"""The store in which MLflow keeps the runs: an SQLite file, a database or a server.

A `Store` is made from what the user gives as ``--tracking``. It opens MLflow's client, and locates
the store's artifacts and its spools, the files in which logged runs wait to be uploaded.
"""

import logging
import os
import re
import sqlite3
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from filelock import FileLock

from bciexp.atomic import recover, replace_file
from bciexp.cache_folder import cache_folder, make_private_cache
from bciexp.errors import BciexpError, without_secrets
from bciexp.hashing import digest
from bciexp.tracking.database import empty_database, is_foreign, is_outdated, relocate, upgrade

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from sqlalchemy import Connection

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
_SERVER_SCHEMES = ("http", "https", "databricks")
_DATABASE_SCHEMES = ("postgresql", "mysql", "mssql")
_LOCK_TIMEOUT_S = 120
_SQLITE_TIMEOUT_S = 20  # the wait for a locked SQLite file, as in MLflow's own connections


@dataclass(frozen=True, repr=False)  # a repr would show the password
class Store:
    """An MLflow tracking store. A store in an SQLite file is called embedded.

    Attributes
    ----------
    uri : the store's address. For an embedded store, it is ``sqlite:///`` and the unquoted path.
    query : the options of an embedded store's URL, such as ``?timeout=30``
    """

    uri: str
    query: str = ""

    @classmethod
    def at(cls, tracking: str | os.PathLike[str] | None) -> Self:
        """Return the store at a URL, in an SQLite file or in a folder. Nothing is made yet."""
        address = os.fspath(tracking or os.environ.get("MLFLOW_TRACKING_URI") or "mlruns")
        scheme = _scheme(address)
        if scheme in _SERVER_SCHEMES + _DATABASE_SCHEMES:
            return cls(address)
        query = ""
        if not scheme:
            file = Path(address).expanduser().absolute()
            if not (file.is_file() or file.suffix in (".db", ".sqlite", ".sqlite3")):
                file /= "mlflow.db"
        elif address.startswith(_SQLITE) and address != _SQLITE:
            from sqlalchemy import make_url

            url = make_url(address)
            file = Path(url.database or "").expanduser().absolute()
            query = address[address.index("?") :] if url.query else ""
        else:
            raise BciexpError(
                f"cannot track to {without_secrets(address)}. Give --tracking a folder, "
                "sqlite:///path/mlflow.db, a database URL or a server's http(s) address"
            )
        if is_foreign(file):
            raise BciexpError(f"{file} is no MLflow store. Give --tracking a folder of its own")
        return cls(_SQLITE + file.as_posix(), query)

    def __str__(self) -> str:
        if self.file is None:
            return without_secrets(self.uri)
        is_inside = self.file.is_relative_to(Path.cwd())
        return str(self.file.relative_to(Path.cwd()) if is_inside else self.file)

    @property
    def file(self) -> Path | None:
        """The SQLite file of an embedded store, and None for any other store."""
        return Path(self.uri.removeprefix(_SQLITE)) if self.uri.startswith(_SQLITE) else None

    @property
    def is_server(self) -> bool:
        return _scheme(self.uri) in _SERVER_SCHEMES

    @property
    def url(self) -> str:
        """The address for MLflow and SQLAlchemy, in which a file's path is quoted."""
        if self.file is None:
            return self.uri
        from sqlalchemy import URL

        return URL.create("sqlite", database=self.file.as_posix()).render_as_string() + self.query

    @property
    def artifacts(self) -> Path:
        """The folder for the runs' files. A server does not use it, and keeps the files itself."""
        return (self.file.parent if self.file else Path("mlruns").absolute()) / "artifacts"

    @property
    def outbox(self) -> Path:
        """The folder in which spools wait for this store. No password goes into its name."""
        # `without_secrets` masks credentials as "***@". The same store gets one folder either way.
        address = without_secrets(self.uri + self.query).replace("***@", "")
        return cache_folder() / "outbox" / digest(address)[:16]

    def connect(self) -> "MlflowClient":
        """Return MLflow's client. An embedded store is first made or upgraded, if need be."""
        mlflow = import_mlflow()
        self.follow_move()
        is_read_only = self.file and self.file.exists() and not os.access(self.file.parent, os.W_OK)
        # Without the lock, commands that open a new store together would race to make its tables.
        with nullcontext() if is_read_only else self.lock("lock"):
            if self.file is not None:
                recover(self.file.parent)
                if not self.file.exists():
                    replace_file(self.file, empty_database())
            if not self.is_server:
                self._require_current_schema()
            client: MlflowClient = mlflow.MlflowClient(self.url)
        return client

    def open_database(self) -> "Connection":
        """Connect to the database without MLflow, which would retry for minutes if it is down."""
        import sqlalchemy

        options = {"timeout": _SQLITE_TIMEOUT_S} if self.file else {}
        pool = sqlalchemy.NullPool
        return sqlalchemy.create_engine(self.url, poolclass=pool, connect_args=options).connect()

    def _require_current_schema(self) -> None:
        """Upgrade an outdated SQLite file. Raise for any other outdated database."""
        with self.open_database() as connection:
            if not is_outdated(connection):
                return
        if self.file is None:
            raise BciexpError(
                "an older MLflow made it, and others may still need that. Back it up, and "
                "run `mlflow db upgrade` on its URL"
            )
        backup = upgrade(self.file)
        _log.info(
            f"Upgraded {self.file} for MLflow {version('mlflow')}. "
            f"Older versions can still open its copy, {backup.name}"
        )

    def follow_move(self) -> None:
        """If an embedded store has moved, correct its artifacts' paths and fetch its spools."""
        if self.file is None or not self.file.is_file():
            return
        with suppress(sqlite3.Error, OSError):  # read-only, or an error that MLflow will report
            for old_folder in relocate(self.file, self.artifacts):
                old_file = old_folder / self.file.name
                if old_file.exists():  # the store was copied, and the spools belong to the original
                    continue
                old_outbox = Store(_SQLITE + old_file.as_posix()).outbox
                for spool in old_outbox.glob("[!.]*"):  # hidden files are unfinished writes
                    self.outbox.mkdir(exist_ok=True)
                    spool.replace(self.outbox / spool.name)

    def lock(self, suffix: str) -> AbstractContextManager[object]:
        """Return a lock between commands, in a file with this suffix.

        For a database or a server, the lock works only among commands that share a cache.
        """
        if self.file is not None:
            self.file.parent.mkdir(parents=True, exist_ok=True)
            return FileLock(f"{self.file}.{suffix}", timeout=_LOCK_TIMEOUT_S)
        try:
            make_private_cache(cache_folder())
            self.outbox.parent.mkdir(parents=True, exist_ok=True)
        except OSError:  # a broken cache must not keep the runs from the store
            return nullcontext()
        return FileLock(f"{self.outbox}.{suffix}", timeout=_LOCK_TIMEOUT_S)


def import_mlflow() -> Any:
    """Import MLflow, with its telemetry and its console messages switched off."""
    for variable, value in ENVIRONMENT.items():
        os.environ.setdefault(variable, value)
    mlflow = import_module("mlflow")
    logging.getLogger("mlflow.store.db.utils").setLevel(logging.CRITICAL)  # it also raises errors
    return mlflow


def _scheme(address: str) -> str:
    """Return a URL's scheme without its driver, or an empty string for a path.

    >>> _scheme("postgresql+psycopg://host/runs"), _scheme("databricks"), _scheme("C://runs")
    ('postgresql', 'databricks', '')
    """
    match = re.match(r"([A-Za-z][\w-]+)(\+\w+)?://|(databricks)$", address)
    return (match[1] or match[3]).lower() if match else ""
