"""Uploads that fail: how they are explained, and what becomes of their spools."""

import socket
import sqlite3
from contextlib import closing

import pytest

from bciexp.tracking.run_record import LaunchRecord, RunRecord
from bciexp.tracking.spool import SpoolWriter
from bciexp.tracking.store import Store
from bciexp.tracking.sync import Sync, sync_store
from tests.support import logged, run, spec


def explain_failed_upload(sync):
    launch = LaunchRecord("mine", started=1)
    launch.end([RunRecord(name="a", key="a", status="FINISHED")], "")
    with pytest.raises(Exception) as raised:
        sync.upload(launch)
    return sync.explain(raised.value, launch)


def test_a_server_that_is_down_has_failed(monkeypatch):
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        store = Store.at(f"http://127.0.0.1:{closed.getsockname()[1]}")
        assert f"MLflow at {store} failed" in explain_failed_upload(Sync(store))


@pytest.mark.parametrize(
    ("action", "verb"),
    [("select raise(abort, 'timed out')", "refuses"), ("select * from missing_table", "failed")],
)
def test_the_type_of_an_error_and_not_its_text_tells_a_refusal_from_an_outage(action, verb):
    store = Store.at(None)
    store.connect()
    with closing(sqlite3.connect(store.file)) as database:
        database.execute(f"create trigger fault before insert on runs begin {action}; end")
    assert f"MLflow at {store} {verb}" in explain_failed_upload(Sync(store))


def test_a_launch_that_the_store_refuses_is_named_and_kept_and_blocks_no_other(cli, caplog):
    run(tracking=None)
    with closing(sqlite3.connect("mlruns/mlflow.db")) as store:
        store.execute(
            "create trigger refuse before insert on runs when new.experiment_id = 2 "
            "begin select raise(abort, 'not allowed'); end"
        )
        assert not run(spec(name="barred"), tracking=None).run_ids
        caplog.clear()
        assert run(spec(pipelines=["ts_lr"]), tracking=None).run_ids
        assert "refuses the runs of a launch of barred" in caplog.text
        assert cli("sync").returncode == 1 and len(logged()) == 2
        store.execute("drop trigger refuse")
    assert "Uploaded 1 run" in cli("sync").stdout and len(logged()) == 3


def test_results_that_arrive_while_their_command_is_taken_for_dead_are_kept(monkeypatch):
    store = Store.at(None)
    spool = SpoolWriter(store.outbox, LaunchRecord("experiment", started=1))
    spool.add(RunRecord(name="a", key="a"))
    upload = Sync.upload

    def upload_while_the_command_ends(sync, launch):
        spool.end([RunRecord(name="a", key="a", status="FINISHED")], "")
        return upload(sync, launch)

    with monkeypatch.context() as patch:
        patch.setattr("bciexp.tracking.spool.is_gone", lambda _: True)
        patch.setattr(Sync, "upload", upload_while_the_command_ends)
        sync_store(store)
    assert logged() == [("a", "KILLED")]
    assert sync_store(store) == 1 and logged() == [("a", "FINISHED")] and not spool.path.exists()
