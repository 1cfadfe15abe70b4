"""Writing records to MLflow."""

from dataclasses import replace

import pytest

from bciexp.tracking.launch_names import places_of
from bciexp.tracking.run_record import LaunchRecord, RunRecord
from bciexp.tracking.spool import this_process
from bciexp.tracking.store import Store
from bciexp.tracking.sync import Sync
from tests.support import client, logged, stored


def upload(record, started=1):
    launch = LaunchRecord("experiment", started)
    launch.add(record)
    return Sync(Store.at(None)).upload(launch)


def study_of(trials):
    children = {trial.key: trial for trial in trials}
    return RunRecord(name="tune", key="study", grows=True, children=children)


def test_search_trials_reach_the_store_in_their_order_when_the_writer_has_fallen_behind():
    trials = [
        RunRecord(name=f"trial {n}", key=str(n), status="FINISHED", started=n + 1, ended=n + 2)
        for n in range(5)
    ]
    for number in (2, 4):
        trials[number] = replace(trials[number], status="RUNNING", ended=None)
    upload(study_of(trials))
    assert stored("select name, status from runs order by rowid") == [
        ("tune", "RUNNING"),
        *((trial.name, trial.status) for trial in trials),
    ]


def test_a_run_that_is_inserted_into_the_tables_equals_one_from_the_client():
    inserted = RunRecord(
        name="trial",
        key="inserted",
        status="FINISHED",
        started=1,
        ended=2,
        params={"svm.C+": "1"},
        metrics={"accuracy": 0.5, "kappa": float("nan")},
        series={"loss": {0: 2.0, 1: 1.0}},
        tags={"state": "complete"},
    )
    # A run without its own start goes through the client, and gets the launch's.
    upload(study_of([inserted, replace(inserted, key="logged", started=None)]))
    mlflow, contents = client(), []
    for (run_id,) in stored("select run_uuid from runs where name = 'trial'"):
        run = mlflow.get_run(run_id).to_dictionary()
        for tag in ("bciexp.key", "bciexp.writer"):
            run["data"]["tags"].pop(tag, None)
        info = {name: str(value).replace(run_id, "") for name, value in run["info"].items()}
        history = [(point.step, point.value) for point in mlflow.get_metric_history(run_id, "loss")]
        contents.append((info, run["data"], sorted(history)))
    assert len(contents) == 2 and contents[0] == contents[1]


def test_an_open_run_with_another_value_is_replaced_and_one_that_agrees_is_continued():
    begun = RunRecord(name="a", key="a", series={"loss": {0: 2.0}})
    upload(begun)
    upload(replace(begun, series={"loss": {0: 2.0, 1: 1.0}}), started=2)
    assert stored("select step from metrics order by step") == [(0,), (1,)]
    upload(replace(begun, status="FINISHED", series={"loss": {0: 3.0}}), started=3)
    assert logged() == [("a", "FINISHED"), ("a", "RUNNING")]
    assert stored("select status from runs where lifecycle_stage = 'active'") == [("FINISHED",)]


@pytest.mark.parametrize("started", [1, 2])
def test_a_stale_record_leaves_a_failed_run_alone(started):
    upload(RunRecord(name="a", key="a", status="FAILED"), started=2)
    upload(RunRecord(name="a", key="a", status="KILLED"), started=started)
    assert stored("select status, lifecycle_stage from runs") == [("FAILED", "active")]


def test_an_open_run_without_a_spool_is_closed_only_if_its_writer_is_known_to_be_gone():
    upload(RunRecord(name="alive", key="alive"))
    machine = this_process().split()[0]
    for name, writer in {"dead": f"{machine} 4000000 1", "remote": "other 4000000 1"}.items():
        client().create_run("1", tags={"bciexp.writer": writer}, run_name=name)
    client().create_run("1", run_name="foreign")
    upload(RunRecord(name="next", key="next", status="FINISHED"), started=2)
    closed = [run for run in logged() if run[1] != "RUNNING"]
    assert closed == [("dead", "KILLED"), ("next", "FINISHED")]


def test_launches_of_one_minute_get_their_own_names_and_a_late_upload_is_not_listed_first():
    finished = RunRecord(name="a", key="a", status="FINISHED")
    [run_id] = upload(finished, started=2).values()
    upload(finished, started=1)
    names = client().get_experiment("1").tags
    assert names["bciexp.launch.1"] == names["bciexp.launch.2"] + ".2"
    tags = client().get_run(run_id).data.tags
    assert tags["launch"] == names["bciexp.launch.2"] and list(places_of(tags)) == [1, 2]


def test_a_pruned_search_trial_is_listed_after_the_complete_ones():
    scores = {"complete": -0.2, "pruned": 0.9}
    trials = [
        RunRecord(
            name=state,
            key=state,
            status="FINISHED",
            metrics={"kappa": score},
            tags={"metric": "kappa", "state": state},
        )
        for state, score in scores.items()
    ]
    upload(study_of(trials))
    listed = client().search_runs(["1"], order_by=["tags.`bciexp.order` DESC"])
    assert [run.info.run_name for run in listed] == ["tune", "complete", "pruned"]
