"""A new embedded store, made whole or not at all."""

import sqlite3
from contextlib import closing
from importlib import import_module
from pathlib import Path


def create_database(file: Path) -> None:
    """Run MLflow's own migrations in memory, and then move the result into place.

    On the disk, each of them waits for a sync, and a kill leaves a store that never opens again.
    """
    import sqlalchemy
    from mlflow.store.db import utils

    # It sets up the tables' classes, which the migrations use.
    import_module("mlflow.store.tracking.sqlalchemy_store")
    if (migrate := getattr(utils, "_initialize_tables", None)) is None:
        return  # in a version without it, MLflow makes the store on the disk

    draft = file.with_name(f".{file.name}.part")
    draft.unlink(missing_ok=True)
    with closing(sqlite3.connect(":memory:")) as memory:
        pool = sqlalchemy.StaticPool
        migrate(sqlalchemy.create_engine("sqlite://", creator=lambda: memory, poolclass=pool))
        with closing(sqlite3.connect(draft)) as disk:
            memory.backup(disk)
    draft.replace(file)
