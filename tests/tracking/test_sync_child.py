"""The child process that uploads while a launch runs."""

import shutil
import socket
import subprocess
import sys
from contextlib import suppress
from importlib import import_module
from pathlib import Path

import pandas as pd
import psutil
import pytest

from bciexp.tracking.run_record import LaunchRecord, RunRecord
from bciexp.tracking.store import Store
from bciexp.tracking.sync import sync_store
from bciexp.tracking.sync_child import _as_if_absent, _pause_s
from bciexp.tracking.tracker import Tracker
from tests.support import ROOT, client, logged, stored, wait_for

BEGUN = RunRecord(name="a", key="a", params={"seed": "0"})
FINISHED = RunRecord(name="a", key="a", status="FINISHED", metrics={"accuracy": 0.5})
LAUNCH_THAT_HANGS = """
import sys
from bciexp.tracking.run_record import RunRecord
from bciexp.tracking.store import Store
from bciexp.tracking.tracker import Tracker

with Tracker(Store.at(sys.argv[1]), "experiment") as tracker:
    tracker.add(RunRecord(name="hanging", key="hanging"))
    input()
"""


def log_one_run():
    with Tracker(Store.at(None), "experiment") as tracker:
        return tracker.finish([FINISHED])


def test_a_store_that_is_replaced_between_two_launches_gets_the_second():
    first = log_one_run()
    shutil.rmtree("mlruns")
    assert log_one_run().keys() == first.keys() and logged() == [("a", "FINISHED")]


def test_a_launch_whose_cache_is_removed_is_logged_all_the_same(caplog):
    with Tracker(Store.at(None), "experiment") as tracker:
        tracker.add(BEGUN)
        wait_for(lambda: logged() == [("a", "RUNNING")])
        shutil.rmtree("cache")
        tracker.add(RunRecord(name="a", key="a", series={"loss": {0: 1.0, 1: 0.5}}))
        run_ids = tracker.finish([FINISHED])
    assert stored("select run_uuid, status from runs") == [(run_ids["a"], "FINISHED")]
    assert sorted(stored("select key from metrics")) == [("accuracy",), ("loss",), ("loss",)]
    assert not tracker.has_lost_runs and not caplog.text


@pytest.mark.slow
def test_a_run_whose_writer_was_killed_too_is_closed_by_the_next_launch():
    arguments = [sys.executable, "-c", LAUNCH_THAT_HANGS, Path("mlruns").absolute()]
    with psutil.Popen(arguments, cwd=ROOT, stdin=subprocess.PIPE) as launch:
        wait_for(lambda: logged() == [("hanging", "RUNNING")], launch)
        log_one_run()
        assert ("hanging", "RUNNING") in logged(), "a launch that still runs is left alone"
        for process in [*launch.children(), launch]:
            process.kill()
    [spool] = Path("cache").rglob("*.spool")
    here = spool.read_bytes()
    elsewhere = here.replace(b'"process": "', b'"process": "elsewhere')
    [(run_id,)] = stored("select run_uuid from runs where name = 'hanging'")
    client().set_tag(run_id, "bciexp.writer", "elsewhere 1 1")
    for content, status in ((elsewhere, "RUNNING"), (here, "KILLED")):
        spool.write_bytes(content)
        log_one_run()
        assert ("hanging", status) in logged()
    assert not spool.exists()


def test_a_launch_that_is_killed_while_the_store_is_down_is_uploaded_from_any_machine(monkeypatch):
    Path("mlruns/mlflow.db").mkdir(parents=True)
    arguments = [sys.executable, "-c", LAUNCH_THAT_HANGS, Path("mlruns").absolute()]
    with psutil.Popen(arguments, cwd=ROOT, stdin=subprocess.PIPE) as launch:
        wait_for(lambda: any(b"hanging" in p.read_bytes() for p in Path().rglob("*.spool")), launch)
        [spool], [child] = Path().rglob("*.spool"), launch.children()
        with spool.open("ab") as stream:
            stream.write(b'{"kind": "run", "cut short' + b" " * 500)
        launch.kill()
    wait_for(lambda: b'"kind": "end"' in spool.read_bytes())
    with suppress(psutil.NoSuchProcess):
        child.kill()
    Path("mlruns/mlflow.db").rmdir()
    monkeypatch.setattr(socket, "gethostname", lambda: "another machine")
    assert sync_store(Store.at(None)) == 1 and logged() == [("hanging", "KILLED")]


def test_packages_are_absent_only_in_the_block_and_only_if_not_loaded(monkeypatch):
    Path("optional_package.py").write_text("")
    monkeypatch.syspath_prepend(Path.cwd())
    with _as_if_absent(["optional_package", "pandas"]):
        assert import_module("pandas") is pd
        with pytest.raises(ImportError):
            import_module("optional_package")
    assert import_module("optional_package") is sys.modules.pop("optional_package")
    assert sys.modules["pandas"] is pd


@pytest.mark.slow
def test_mlflow_writes_runs_without_the_packages_that_are_hidden_from_it():
    code = (
        "import sys\n"
        "from bciexp.tracking import run_record, store, sync, sync_child\n"
        "sync_child._warm_up()\n"
        "launch = run_record.LaunchRecord('experiment', started=1)\n"
        "launch.end([run_record.RunRecord(name='a', key='a', status='FINISHED')], '')\n"
        "sync.Sync(store.Store.at(None)).upload(launch)\n"
        "print(sys.modules.keys() & sync_child._UNUSED_PACKAGES)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
    assert logged() == [("a", "FINISHED")]


def test_a_costly_upload_is_followed_by_a_long_pause_but_not_in_a_search():
    launch = LaunchRecord("experiment", started=1)
    launch.add(BEGUN)
    assert _pause_s(launch, upload_s=3, processor_s=0.5) == 4
    launch.add(RunRecord(name="tune", key="study", grows=True))
    assert _pause_s(launch, upload_s=3, processor_s=0.5) == 0
    assert _pause_s(launch, upload_s=0.25, processor_s=0.2) == 0.75
