"""Reports that are made from the runs in a store."""

import json
import sqlite3
from contextlib import closing
from pathlib import Path

import pandas as pd
import pytest

from bciexp import BciexpError
from bciexp.report.public import Results
from bciexp.tracking.run_selection import ExperimentRuns
from bciexp.tracking.store import Store
from bciexp.tracking.stored_results import launch_report, stored_report
from tests.support import SMALL, client, run, spec

pytestmark = pytest.mark.usefixtures("without_figures")


def stored_launches(store, experiment):
    return ExperimentRuns(store, store.connect(), experiment).launches


def test_runs_of_launches_with_other_seeds_are_joined_and_the_difference_is_recorded(cli):
    first = run(spec(seed=1), tracking=None).run_ids["csp_lda"]
    second = run(spec(seed=2, pipelines=["mdm"], metric="kappa"), tracking=None).run_ids["mdm"]
    assert cli("report", "experiment", "--out", "both").returncode == 0
    about = json.loads(Path("both/about.json").read_text())
    assert list(about["experiment"]["pipelines"]) == ["csp_lda", "mdm"]
    assert (about["experiment"]["seed"], about["experiment"]["metric"]) == (2, "kappa")
    assert about["differences"] == {"csp_lda": {"seed": 1}}

    assert cli("report", "experiment", "--run", first, "--out", "first").returncode == 0
    assert pd.read_csv("first/summary.csv")["pipeline"].tolist() == ["csp_lda"]
    assert "no finished pipeline run abc" in cli("report", "experiment", "--run", "abc").stderr
    assert "Did you mean 'experiment'" in cli("report", "experiments").stderr
    client().set_tag(second, "bciexp.format", "2")
    assert "mdm was logged by a newer bciexp" in cli("report", "experiment").stderr


def test_a_run_without_the_later_tags_and_files_gives_the_same_tables(cli):
    paradigm = {"classes": ["left_hand", "right_hand", "feet"], "pairs": True}
    run(spec(paradigm=paradigm), tracking=None)
    assert cli("report", "experiment", "--out", "new").returncode == 0
    with closing(sqlite3.connect("mlruns/mlflow.db")) as store, store:
        store.execute("delete from tags where key in ('bciexp.condition', 'bciexp.designs')")
        store.execute("delete from tags where key in ('bciexp.launches', 'dataset')")
        store.execute("delete from experiment_tags where key like 'bciexp.launch.%'")
        store.execute("delete from params where key = 'seeds'")
    for file in list(Path("mlruns").rglob("verdict.json")):
        file.unlink()
    assert cli("report", "experiment", "--out", "old").returncode == 0
    assert len(pd.read_csv("old/summary.csv")) == 3
    [launch] = stored_launches(Store.at(None), "experiment")
    assert cli("report", launch, "--out", "one").returncode == 0
    assert Path("one/scores.csv").read_text() == Path("new/scores.csv").read_text()
    for name in ("summary.csv", "scores.csv", "predictions.csv"):
        assert Path("old", name).read_text() == Path("new", name).read_text()


@pytest.mark.slow
def test_each_launch_is_read_back_alone_with_the_runs_it_reused_and_its_own_analysis(cli):
    def launched(**changes):
        return run(spec(name="a@b", **changes), tracking=None)

    first = launched(pipelines=["csp_lda", "mdm"], reference="mdm", controls=["run"])
    other = launched(dataset=SMALL | {"subjects": "1-2"})
    last = launched(pipelines=["ts_lr", "csp_lda"], reference="ts_lr", margin=0.05, metric="kappa")
    assert last.run_ids["csp_lda"] == first.run_ids["csp_lda"]
    store = Store.at(None)
    launches = stored_launches(store, "a@b")
    assert len({launch.name for launch in launches}) == 3
    shown = client().get_run(last.run_ids["csp_lda"]).data.tags["launch"]
    assert str(launches[0]) == f"a@b@{shown}"
    for age, expected in enumerate([last, other, first]):
        launch, report = launch_report(store, f"a@b@{-age}")
        results = Results(report)
        assert launch == launches[age] and results.verdict == expected.verdict
        assert results.predictions.to_csv() == expected.predictions.to_csv()
        assert results.about["experiment"] == expected.about["experiment"]
        assert len(results.controls) == len(expected.controls)
    ages = {"a@b": 0, str(launches[1]).lower(): 1, first.run_ids["mdm"]: 2}
    for name, age in (ages | {first.run_ids["csp_lda"]: 0}).items():
        assert launch_report(store, name)[0] == launches[age]

    merged = stored_report(store, "a@b").datasets[0].record.experiment
    assert list(merged.pipelines) == ["csp_lda", "mdm", "ts_lr"]
    assert (merged.reference, merged.margin) == ("ts_lr", 0.05)
    alone = stored_report(store, "a@b", [last.run_ids["csp_lda"]])
    assert alone.datasets[0].record.experiment.reference is None

    with pytest.raises(BciexpError, match=f"{launches[2]} \\(or @-2\\): csp_lda, mdm"):
        launch_report(store, "a@b@-3")
    with pytest.raises(BciexpError, match="has no run 0000"):
        launch_report(store, "0" * 32)
    client().delete_run(first.run_ids["mdm"])
    assert "lacks 1 run of 2" in cli("report", "a@b@-2", "--out", "out").stderr
    assert pd.read_csv("out/summary.csv")["pipeline"].tolist() == ["csp_lda"]
