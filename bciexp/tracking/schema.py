"""Stores that another version of MLflow made. Left to itself, MLflow migrates them in place."""

import sqlite3
from collections.abc import Callable
from contextlib import closing
from functools import cache
from importlib import import_module
from importlib.metadata import version
from itertools import count
from pathlib import Path
from typing import Any

from bciexp.atomic import draft_in, remove_all
from bciexp.errors import BciexpError


def is_outdated(connection: Any) -> bool:
    """Say whether an older MLflow made the database. Raise if no version up to this one did."""
    from alembic.migration import MigrationContext

    revision = MigrationContext.configure(connection).get_current_revision()
    if revision is not None and revision not in _revisions():
        raise BciexpError("a newer MLflow or another program made it: pip install -U mlflow")
    return revision not in (None, _revisions()[0])


def migrate(database: sqlite3.Connection) -> None:
    """Run MLflow's migrations on an open SQLite database, which may be empty."""
    import sqlalchemy
    from mlflow.store.db import utils

    # It sets up the tables' classes, which the migrations use.
    import_module("mlflow.store.tracking.sqlalchemy_store")
    pool = sqlalchemy.StaticPool
    engine = sqlalchemy.create_engine("sqlite://", creator=lambda: database, poolclass=pool)
    utils._initialize_tables(engine)


def upgrade(file: Path, say: Callable[[str], None]) -> None:
    """Migrate a copy of an SQLite store, keep the old one, and swap the copy in by one transaction.

    A kill at any moment leaves the store all old or all new.
    """
    mlflow, draft = version("mlflow"), draft_in(file.parent)
    numbers = ("" if number == 1 else f"-{number}" for number in count(1))
    names = (file.with_stem(f"{file.stem}.before-{mlflow}{number}") for number in numbers)
    kept = next(name for name in names if not name.exists())
    # SQLite removes a database without a name by itself, even after a kill.
    with closing(sqlite3.connect(file, timeout=30)) as store, closing(sqlite3.connect("")) as copy:
        # The lock lasts until the connection closes, so nobody adds a run that the copy lacks.
        store.executescript("pragma locking_mode = exclusive; begin exclusive; commit")
        store.backup(copy)
        migrate(copy)
        try:
            draft.touch(file.stat().st_mode & 0o777)
            with closing(sqlite3.connect(draft)) as old:
                old.execute("pragma journal_mode = off")
                store.backup(old)
            draft.rename(kept)
        finally:
            remove_all([draft])
        copy.backup(store)
    say(f"Upgraded {file} for MLflow {mlflow}. Older versions can still open its copy, {kept.name}")


@cache
def _revisions() -> list[str]:
    """List the schemas that the installed MLflow knows, the newest first."""
    from alembic.script import ScriptDirectory
    from mlflow.store.db import utils

    scripts = ScriptDirectory.from_config(utils._get_alembic_config(""))
    return [script.revision for script in scripts.walk_revisions()]
