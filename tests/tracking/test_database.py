"""Stores that another version of MLflow made."""

import os
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
import sqlalchemy
from alembic import command
from alembic.script import ScriptDirectory
from mlflow.store.db import utils

from bciexp import BciexpError
from bciexp.tracking.store import Store
from tests.support import logged, run, spec, stored, write
from tests.support.postgres import postgres_server

REVISION = "select version_num from alembic_version"


def make_older_store(url):
    """Run all of MLflow's migrations but the last two, and give the revision that they reach."""
    config = utils._get_alembic_config(url)
    engine = sqlalchemy.create_engine(url, poolclass=sqlalchemy.NullPool)
    revision = list(ScriptDirectory.from_config(config).walk_revisions())[2].revision
    utils.InitialBase.metadata.create_all(engine)
    with engine.begin() as connection:
        config.attributes["connection"] = connection
        command.upgrade(config, revision)
        connection.exec_driver_sql(
            "insert into experiments (experiment_id, name, lifecycle_stage) "
            "values (7, 'theirs', 'active')"
        )
    return revision


def dump(file):
    with closing(sqlite3.connect(file)) as database:
        return list(database.iterdump())


@pytest.mark.slow
def test_an_sqlite_store_is_migrated_as_a_copy_and_that_is_said(cli, monkeypatch):
    def migrate_and_die(*arguments):
        migrate(*arguments)
        os._exit(9)

    Path("mlruns").mkdir()
    revision, migrate = make_older_store(Store.at(None).url), command.upgrade
    before = dump("mlruns/mlflow.db")
    if not (child := os.fork()):
        monkeypatch.setattr(command, "upgrade", migrate_and_die)
        try:
            Store.at(None).connect()
        finally:
            os._exit(0)
    assert os.waitpid(child, 0)[1] and dump("mlruns/mlflow.db") == before

    ended = cli("run", write(spec()), "--jobs", 1)
    [copy] = Path("mlruns").glob("mlflow.before-*.db")
    assert ended.stderr.count("Upgraded") == 1 and copy.name in ended.stderr
    assert dump(copy) == before and stored(REVISION) != [(revision,)]
    assert ("theirs",) in stored("select name from experiments")
    assert logged() == [("csp_lda", "FINISHED")]
    assert "Upgraded" not in cli("report", "study").stderr


def test_a_store_of_a_newer_mlflow_is_left_alone():
    with closing(sqlite3.connect("newer.db")) as store:
        store.executescript(
            "create table experiments (name); create table runs (name); create table "
            "alembic_version (version_num); insert into alembic_version values ('future')"
        )
    before = dump("newer.db")
    with pytest.raises(BciexpError, match="a newer MLflow"):
        Store.at("newer.db").connect()
    assert dump("newer.db") == before


def test_another_programs_database_is_no_store():
    with closing(sqlite3.connect("people.db")) as people:
        people.execute("create table people (name)")
    with pytest.raises(BciexpError, match=r"people\.db is no MLflow store"):
        run(tracking="people.db")


@pytest.mark.slow
def test_a_shared_database_is_never_migrated_unasked(cli):
    with postgres_server() as url:
        revision = make_older_store(url)
        engine = sqlalchemy.create_engine(url, poolclass=sqlalchemy.NullPool)
        ended = cli("run", write(spec()), "--jobs", 1, "--tracking", url)
        assert ended.returncode == 0 and "`mlflow db upgrade`" in ended.stderr
        assert cli("sync", "--tracking", url).returncode == 1
        assert cli("report", "study", "--tracking", url).returncode == 2
        with engine.connect() as connection:
            assert connection.exec_driver_sql(REVISION).scalar() == revision
        utils._upgrade_db(engine)  # what `mlflow db upgrade` does
        assert "Uploaded 1 run" in cli("sync", "--tracking", url).stdout
        Store.at(url).connect()._tracking_client.store.engine.dispose()
