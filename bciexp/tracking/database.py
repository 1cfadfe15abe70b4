"""The SQLite file of an embedded store: made whole or not at all, and mended after a move."""

import sqlite3
from contextlib import closing
from functools import cache
from pathlib import Path
from urllib.parse import urlparse
from urllib.request import url2pathname

from bciexp.tracking.schema import migrate
from bciexp.tracking.view import SCORES_TAG

# A table, its column that says where a row's files are, and how deep the row's own folder lies.
_PLACES = (
    ("runs", "artifact_uri", 1),
    ("logged_models", "artifact_location", 2),
    ("model_versions", "storage_location", 2),
    ("model_versions", "source", 2),
)


@cache
def empty_database() -> bytes:
    """Make a new store's bytes by MLflow's own migrations, run in memory.

    On the disk, each of them waits for a sync, and a kill leaves a store that never opens again.
    """
    with closing(sqlite3.connect(":memory:")) as memory:
        migrate(memory)
        return memory.serialize()


def is_foreign(file: Path) -> bool:
    """Say whether a file holds something other than an MLflow store. A locked one does not."""
    if not file.is_file():
        return False
    try:
        with closing(sqlite3.connect(f"{file.as_uri()}?mode=ro", timeout=0, uri=True)) as database:
            tables = {name for (name,) in database.execute("select name from sqlite_master")}
    except sqlite3.DatabaseError as error:
        return error.sqlite_errorcode == sqlite3.SQLITE_NOTADB
    # SQLite takes a file of one byte for an empty database.
    return not {"experiments", "runs"} <= tables if tables else file.stat().st_size == 1


def relocate(file: Path, artifacts: Path) -> list[Path]:
    """Point our experiments at the ``artifacts`` beside the file. Returns where they were before.

    MLflow records absolute paths. Files that were not moved with the database stay where they are.
    """
    new = artifacts.as_uri()
    ours = "select experiment_id from experiment_tags where key = ?"
    with closing(sqlite3.connect(file, timeout=30)) as database, database:
        query = (
            f"select distinct artifact_location from experiments where experiment_id in ({ours})"
        )
        found = [own for (own,) in database.execute(query, [SCORES_TAG])]
        moved = [own for own in found if own != new and _is_artifact_folder(own)]
        for old in moved:
            for table, column, depth in _PLACES:
                _repoint(database, table, column, depth, old, new)
            change = "update experiments set artifact_location = ? where artifact_location = ?"
            database.execute(f"{change} and experiment_id in ({ours})", [new, old, SCORES_TAG])
    return [_path(own).parent for own in moved]


def _repoint(
    database: sqlite3.Connection, table: str, column: str, depth: int, old: str, new: str
) -> None:
    for row, uri in database.execute(f"select rowid, {column} from {table}").fetchall():
        if str(uri).startswith(f"{old}/"):
            rest = uri.removeprefix(f"{old}/")
            own = "/".join(rest.split("/")[:depth])
            if _path(f"{new}/{own}").exists() or not _path(f"{old}/{own}").exists():
                change = f"update {table} set {column} = ? where rowid = ?"
                database.execute(change, [f"{new}/{rest}", row])


def _is_artifact_folder(uri: str) -> bool:
    return uri.startswith("file:") and uri.endswith("/artifacts")


def _path(uri: str) -> Path:
    return Path(url2pathname(urlparse(uri).path))
