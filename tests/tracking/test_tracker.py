"""Launches whose spool cannot be written."""

import errno
from contextlib import suppress
from pathlib import Path

import pytest

from bciexp.tracking.run_record import RunRecord
from bciexp.tracking.store import Store
from bciexp.tracking.sync import sync_store
from bciexp.tracking.tracker import Tracker
from tests.support import logged, stored

BEGUN = RunRecord(name="a", key="a", params={"seed": "0"})
FINISHED = RunRecord(name="a", key="a", status="FINISHED", files={"scores.csv": "0.5"})


def fail_writes(patch, folder, error):
    """Make every change to a file in the folder raise the error."""

    def failing(method):
        def call(path, *arguments, **keywords):
            if path.parent == folder and arguments != ("rb",):
                raise error
            return method(path, *arguments, **keywords)

        return call

    patch.setattr(Path, "open", failing(Path.open))
    patch.setattr(Path, "unlink", failing(Path.unlink))


@pytest.mark.parametrize(
    ("error", "status"),
    [(OSError(errno.ENOSPC, "No space left"), "FINISHED"), (KeyboardInterrupt(), "KILLED")],
)
def test_runs_wait_for_a_store_that_is_down_although_one_write_has_failed(error, status):
    store = Store.at(None)
    store.file.mkdir(parents=True)
    with suppress(KeyboardInterrupt), Tracker(store, "experiment") as tracker:
        tracker.add(BEGUN)
        with pytest.MonkeyPatch.context() as patch:
            fail_writes(patch, store.outbox, error)
            tracker.add(RunRecord(name="a", key="a", series={"loss": {0: 1.0}}))
        tracker.finish([FINISHED])
    assert not tracker.has_lost_runs and len(list(store.outbox.iterdir())) == 1
    store.file.rmdir()
    assert sync_store(store) == 1 and logged() == [("a", status)]
    assert stored("select key from params") == [("seed",)]
    if status == "FINISHED":
        assert stored("select key from metrics") == [("loss",)]
        assert [file.read_text() for file in store.artifacts.rglob("*.csv")] == ["0.5"]


def test_a_launch_ends_and_is_logged_when_the_cache_turns_read_only(caplog):
    store = Store.at(None)
    with pytest.MonkeyPatch.context() as patch, Tracker(store, "experiment") as tracker:
        tracker.add(BEGUN)
        fail_writes(patch, store.outbox, OSError(errno.EROFS, "Read-only file system"))
        assert list(tracker.finish([FINISHED])) == ["a"]
    assert logged() == [("a", "FINISHED")] and not caplog.text
