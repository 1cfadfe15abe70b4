"""Reports that are made from the runs in a store."""

import json
import sqlite3
from contextlib import closing
from pathlib import Path

import pandas as pd
import pytest

from tests.support import client, run, spec

pytestmark = pytest.mark.usefixtures("without_figures")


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
        store.execute("delete from params where key = 'seeds'")
    for file in list(Path("mlruns").rglob("verdict.json")):
        file.unlink()
    assert cli("report", "experiment", "--out", "old").returncode == 0
    assert len(pd.read_csv("old/summary.csv")) == 3
    for name in ("summary.csv", "scores.csv", "predictions.csv"):
        assert Path("old", name).read_text() == Path("new", name).read_text()
