"""The file between a launch and MLflow, and the waiting uploads of earlier releases."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest

from bciexp.atomic import encoded
from bciexp.tracking.run_record import LaunchRecord, RunRecord, View
from bciexp.tracking.spool import SpoolReader, SpoolWriter, UnreadableSpool
from bciexp.tracking.store import Store
from tests.support import client, logged, stored


def written_spool():
    spool = SpoolWriter(Store.at(None).outbox, LaunchRecord("experiment", started=1))
    spool.show(View("bciexp", "accuracy", ["csp.n_filters"], more_metrics=[]))
    spool.add(RunRecord(name="a", key="a", params={"seed": "0"}))
    spool.add(RunRecord(name="a", key="a", series={"loss": {np.int64(3): np.float32(0.5)}}))
    spool.add(RunRecord(name="b", key="b"))
    files = {"scores.csv": "line\nbreak", "again.csv": lambda stream: stream.write(b"line\nbreak")}
    spool.end([RunRecord(name="a", key="a", status="FINISHED", files=files)], "No result.")
    return spool


def test_a_reader_gets_what_the_writer_was_given_and_a_file_is_kept_once():
    spool = written_spool()
    launch = SpoolReader(spool.path).launch
    first, second = launch.runs.values()
    assert launch.has_ended and launch.view == spool.launch.view
    assert (first.status, first.params, first.series) == (
        "FINISHED",
        {"seed": "0"},
        {"loss": {3: 0.5}},
    )
    assert [encoded(content) for content in first.files.values()] == [b"line\nbreak"] * 2
    assert spool.path.read_bytes().count(b"line\nbreak") == 1
    assert second.status == "KILLED" and second.tags == {"mlflow.note.content": "No result."}


def test_a_spool_that_is_cut_at_any_byte_reads_up_to_there_and_can_be_read_on():
    path = written_spool().path
    content = path.read_bytes()
    for length in range(content.index(b"\n") + 1, len(content)):
        path.write_bytes(content[:length])
        reader = SpoolReader(path)
        assert all(run.status == "RUNNING" for run in reader.launch.runs.values())
        assert not reader.launch.has_ended, "its command is alive"
        path.write_bytes(content)
        reader.read_on()
        assert encoded(reader.launch.runs["a"].files["scores.csv"]) == b"line\nbreak"


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (b'"format": 3', b'"format": 4', "a newer bciexp"),
        (b'"scores.csv"', b'"../scores.csv"', "outside its run"),
        (b'"kind": "view"', b"damage", "Expecting"),
        (b'"kind": "begin"', b'"kind": "other"', "launch"),
    ],
)
def test_a_spool_that_cannot_be_read_is_reported_and_kept(cli, old, new, cause):
    path = written_spool().path
    path.write_bytes(path.read_bytes().replace(old, new))
    with pytest.raises(UnreadableSpool, match=cause):
        SpoolReader(path)
    ended = cli("sync")
    assert ended.returncode == 1 and "cannot upload" in ended.stderr and path.exists()


RUN = {"params": {"seed": "0"}, "metrics": {"accuracy": 0.5}, "tags": {}, "dataset": ["set", "abc"]}
RUN |= {"files": {}, "children": [], "launch_tags": {"verdict": "none"}, "launch_files": {}}
RUN_OF_FORMAT = {
    1: RUN | {"failed": False, "series": {"loss": [2.0, 1.0]}},
    2: RUN | {"status": "FINISHED", "series": {"loss": {"0": 2.0, "1": 1.0}}, "grows": True},
}
VIEW = {"name": "bciexp", "metric": "kappa", "settings": [], "metrics": ["itr"], "storage": ""}


@pytest.mark.parametrize("version", [1, 2])
def test_an_upload_that_an_earlier_release_left_waiting_arrives_whole(cli, version):
    child = RUN_OF_FORMAT[version] | {"name": "child", "key": "child"}
    parent = RUN_OF_FORMAT[version] | {"name": "parent", "key": "parent", "children": [child]}
    parent |= {"files": {"scores.csv": "0a"}, "launch_files": {"report.html": "0b"}}
    launch = {"format": version, "experiment": "old", "started": 5, "records": [parent]}
    launch |= {"view": VIEW} if version == 2 else {}
    outbox = Store.at(None).outbox
    outbox.mkdir(parents=True)
    with zipfile.ZipFile(outbox / "5-0.zip", "w") as archive:
        for name, text in {"launch.json": json.dumps(launch), "0a": "a", "0b": "b"}.items():
            archive.writestr(name, text)

    assert "Uploaded 1 run" in cli("sync").stdout and not list(outbox.iterdir())
    assert logged() == [("child", "FINISHED"), ("parent", "FINISHED")]
    assert stored("select count(*) from metrics") == [(6,)]
    files = {path.name: path.read_text() for path in Path("mlruns/artifacts").rglob("*.*")}
    assert files == {"scores.csv": "a", "report.html": "b"}
    view = client().get_experiment_by_name("old").tags["mlflow.sharedViewState.bciexp"]
    assert ("metrics.`itr`" in view) == (version == 2)


def test_sync_counts_the_spool_of_a_launch_that_has_not_ended(cli):
    spool = SpoolWriter(Store.at(None).outbox, LaunchRecord("experiment", started=1))
    spool.add(RunRecord(name="a", key="a"))
    ended = cli("sync")
    assert ended.returncode == 1 and "still wait: 1" in ended.stdout and spool.path.exists()
