"""An MLflow store's database: making an SQLite file, upgrading it, and fixing paths after a move.

MLflow makes and upgrades a database in place, so a kill in the middle corrupts the database. Here
MLflow's migrations run on a copy, which then replaces the file's contents atomically.
"""

import sqlite3
import uuid
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import cache
from importlib.metadata import version
from importlib.resources import files
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import urlparse
from urllib.request import url2pathname

from bciexp.atomic import remove_all, temporary_path
from bciexp.errors import BciexpError
from bciexp.tracking.views import SCORES_TAG

if TYPE_CHECKING:
    from sqlalchemy import Connection

_LOCK_TIMEOUT_S = 30
# Where MLflow records the place of a row's files: a table, its column, and the depth of the row's
# own folder below the root of the artifacts.
_PATH_COLUMNS = (
    ("runs", "artifact_uri", 1),
    ("logged_models", "artifact_location", 2),
    ("model_versions", "storage_location", 2),
    ("model_versions", "source", 2),
)


def is_foreign(file: Path) -> bool:
    """Say whether a file holds something other than an MLflow store. False if it is locked."""
    if not file.is_file():
        return False
    try:
        with closing(sqlite3.connect(f"{file.as_uri()}?mode=ro", timeout=0, uri=True)) as database:
            tables = {name for (name,) in database.execute("select name from sqlite_master")}
    except sqlite3.DatabaseError as error:
        return error.sqlite_errorcode == sqlite3.SQLITE_NOTADB
    if not tables:
        return file.stat().st_size == 1  # SQLite takes a file of one byte for an empty database
    return not {"experiments", "runs"} <= tables


@cache
def empty_database() -> bytes:
    """Return the bytes of a new store's file."""
    with closing(sqlite3.connect(":memory:")) as blank, _migrated_copy(blank) as database:
        return database.serialize()


def is_outdated(connection: "Connection") -> bool:
    """Say whether a database has an older schema. Raise if this MLflow does not know the schema."""
    from alembic.migration import MigrationContext

    revision = MigrationContext.configure(connection).get_current_revision()
    if revision is None:  # it has no tables yet
        return False
    if revision not in _known_revisions():
        raise BciexpError("a newer MLflow or another program made it: pip install -U mlflow")
    return revision != _known_revisions()[0]


@cache
def _known_revisions() -> list[str]:
    """List the revisions of the schema that the installed MLflow knows, the newest first."""
    from alembic.script import ScriptDirectory

    scripts = ScriptDirectory(str(files("mlflow.store") / "db_migrations"))
    return [script.revision for script in scripts.walk_revisions()]


def upgrade(file: Path) -> Path:
    """Upgrade an SQLite store for the installed MLflow, and return the path of its backup.

    A kill at any moment leaves the store either unchanged or fully upgraded.
    """
    backup = _unused_backup_path(file)
    with closing(sqlite3.connect(file, timeout=_LOCK_TIMEOUT_S)) as store:
        # The lock lasts until the connection closes, so nobody adds a run that the copy lacks.
        store.executescript("pragma locking_mode = exclusive; begin exclusive; commit")
        with _migrated_copy(store) as migrated:
            temporary = temporary_path(file.parent)
            try:
                temporary.touch(file.stat().st_mode & 0o777)  # the store's permissions
                with closing(sqlite3.connect(temporary)) as backup_database:
                    backup_database.execute("pragma journal_mode = off")
                    store.backup(backup_database)
                temporary.rename(backup)
            finally:
                remove_all([temporary])
            migrated.backup(store)  # overwrites the store in one transaction
    return backup


def _unused_backup_path(file: Path) -> Path:
    stem = f"{file.stem}.before-{version('mlflow')}"
    paths = (file.with_stem(stem if number == 1 else f"{stem}-{number}") for number in count(1))
    return next(path for path in paths if not path.exists())


@contextmanager
def _migrated_copy(database: sqlite3.Connection) -> Iterator[sqlite3.Connection]:
    """Copy a database into memory, and run ``mlflow db upgrade`` on the copy.

    On a disk, each of MLflow's many migrations would wait for an fsync.
    """
    from mlflow.db import commands

    name = f"file:{uuid.uuid4().hex}?mode=memory&cache=shared"
    with closing(sqlite3.connect(name, uri=True)) as copy:
        database.backup(copy)
        commands.main(["upgrade", f"sqlite:///{name}&uri=true"], standalone_mode=False)
        yield copy


def relocate(file: Path, artifacts: Path) -> list[Path]:
    """Point bciexp's experiments at the folder ``artifacts``, and return the store's old folders.

    MLflow records absolute paths, so they are wrong after a move. Files that were not moved along
    with the database keep their old paths.
    """
    new_uri = artifacts.as_uri()
    # Only the experiments that bciexp has made have the tag SCORES_TAG.
    made_by_bciexp = "experiment_id in (select experiment_id from experiment_tags where key = ?)"
    with closing(sqlite3.connect(file, timeout=_LOCK_TIMEOUT_S)) as database, database:
        query = f"select distinct artifact_location from experiments where {made_by_bciexp}"
        old_uris = [
            uri
            for (uri,) in database.execute(query, [SCORES_TAG])
            if uri != new_uri and uri.startswith("file:") and uri.endswith("/artifacts")
        ]
        for old_uri in old_uris:
            _relocate_rows(database, old_uri, new_uri)
            change = "update experiments set artifact_location = ? where artifact_location = ?"
            database.execute(f"{change} and {made_by_bciexp}", [new_uri, old_uri, SCORES_TAG])
    return [_path_of(uri).parent for uri in old_uris]


def _relocate_rows(database: sqlite3.Connection, old_uri: str, new_uri: str) -> None:
    for table, column, depth in _PATH_COLUMNS:
        for row_id, uri in database.execute(f"select rowid, {column} from {table}").fetchall():
            if not str(uri).startswith(f"{old_uri}/"):
                continue
            relative = uri.removeprefix(f"{old_uri}/")
            folder = "/".join(relative.split("/")[:depth])
            was_moved = _path_of(f"{new_uri}/{folder}").exists()
            if was_moved or not _path_of(f"{old_uri}/{folder}").exists():
                change = f"update {table} set {column} = ? where rowid = ?"
                database.execute(change, [f"{new_uri}/{relative}", row_id])


def _path_of(uri: str) -> Path:
    return Path(url2pathname(urlparse(uri).path))
