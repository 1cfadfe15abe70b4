"""The real MLflow: what a store holds, and where it is."""

import json
import os
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path
from urllib.parse import quote

import pandas as pd
import pytest

from bciexp import BciexpError
from bciexp.tracking.store import Store
from tests.support import (
    BCIEXP,
    ROOT,
    assert_same_predictions,
    client,
    logged,
    run,
    spec,
    write,
)
from tests.support.estimators import Indices
from tests.support.searches import FILTERS, SVM, searching, subset, tune

AWKWARD = "CSP+LDA <b>"


def runs_in(mlflow, name="experiment"):
    return mlflow.search_runs([mlflow.get_experiment_by_name(name).experiment_id])


def test_a_run_holds_everything_and_is_logged_once():
    subprocess.run(["git", "init", "-q"], check=True)
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.org"]
    subprocess.run(["git", *identity, "commit", "-qm", "x", "--allow-empty"], check=True)
    commit = subprocess.check_output(["git", "rev-parse", "HEAD"], text=True).strip()
    experiment = spec(pipelines={AWKWARD: "csp_lda", "ts_lr": None}, controls=["run"])
    results = run(experiment, tracking=None)
    mlflow = client()
    assert sorted(r.info.run_name for r in runs_in(mlflow)) == [AWKWARD, "ts_lr"]

    found = mlflow.get_run(results.run_ids[AWKWARD])
    assert found.info.status == "FINISHED"
    for metric in ("accuracy", "accuracy_low", "roc_auc", "kappa", "fit_s", "predict_s"):
        assert found.data.metrics[metric] == pytest.approx(results.summary[metric][0])
    expected = {"csp.n_filters": "6", "evaluation": "loso", "band": "[8.0, 32.0]", "seed": "0"}
    assert expected.items() <= found.data.params.items()
    tags = found.data.tags
    assert (tags["simulated"], tags["mlflow.source.git.commit"]) == ("true", commit)
    assert tags["data_fingerprint"] == found.inputs.dataset_inputs[0].dataset.digest
    assert "version.scikit-learn" in tags
    shown = [tags[name] for name in ("dataset", "target_use", "controls", "verdict")]
    assert shown == ["simulated_mi", "none", "none is above chance", results._verdict[0]]
    assert "| run |" in tags["mlflow.note.content"] and "<b>" not in tags["mlflow.note.content"]

    folder = Path(mlflow.download_artifacts(found.info.run_id, "", "."))
    assert pd.read_csv(folder / "subjects.csv")["subject"].tolist() == [1, 2, 3]
    assert len(pd.read_csv(folder / "predictions.csv")) == 120
    first = json.loads((folder / "splits.json").read_text())["splits"][0]
    assert set(pd.read_csv(folder / "trials.csv")["subject"][first["test"]]) == {1}
    assert first["split_id"] == results.scores["split_id"][0]
    assert_same_predictions(results, run(folder / "experiment.yaml", cache=False))

    assert run(experiment, tracking=None).run_ids == results.run_ids
    run(spec(pipelines={"ts_lr": None, "broken": Indices()}), tracking=None)
    assert len(runs_in(mlflow)) == 3
    [failed] = [r for r in runs_in(mlflow) if r.info.status == "FAILED"]
    assert "accuracy" not in failed.data.metrics and failed.data.metrics["n_failed"] == 3

    mlflow.delete_experiment(found.info.experiment_id)
    assert len(run(spec(), tracking=None).run_ids) == len(runs_in(mlflow)) == 1


@pytest.mark.slow
def test_launches_that_open_one_new_store_together_all_succeed():
    file = write(spec(name="together"))
    launches = [
        subprocess.Popen([*BCIEXP, "run", file, "--jobs", "1", "--set", f"seed={seed}"])
        for seed in range(3)
    ]
    assert [launch.wait() for launch in launches] == [0, 0, 0]
    assert logged() == [("csp_lda", "FINISHED")] * 3


@pytest.mark.parametrize("name", ["a%20b", "what? #1"])
def test_a_store_stays_in_its_folder_whatever_its_name_and_opens_after_a_move(cli, name):
    first = run(tracking=f"{name}/mlruns")
    assert sorted(path.name for path in Path().iterdir()) == sorted([name, "cache"])
    assert Store.at(f"sqlite:///{quote(name)}/mlruns/mlflow.db") == Store.at(f"{name}/mlruns")
    Path(name).rename("moved")
    run(spec(pipelines=["ts_lr"]), tracking="moved/mlruns")
    assert not Path(name).exists()
    assert client("moved/mlruns").list_artifacts(first.run_ids["csp_lda"])
    assert cli("report", "experiment", "--tracking", "moved/mlruns", "--out", "out").returncode == 0
    assert pd.read_csv("out/summary.csv")["pipeline"].tolist() == ["csp_lda", "ts_lr"]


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


def test_the_same_study_under_other_params_is_another_run():
    for folds, budget in ((5, 2), (4, 3)):
        evaluation = {"name": "within_subject", "folds": folds}
        experiment = searching(["covariance", FILTERS, "lda"], budget, evaluation=evaluation)
        assert tune(
            experiment | {"tuning": {"trials": budget, "inner_folds": 2}}, tracking=None
        ).run_ids
    assert logged().count(("tune mine", "FINISHED")) == 2


def test_ui_without_a_store_says_so(cli):
    ended = cli("ui")
    assert ended.returncode == 2 and "no MLflow store at mlruns/mlflow.db" in ended.stderr


@pytest.mark.slow
def test_telemetry_is_switched_off(tmp_path):
    code = (
        "from bciexp.tracking.store import Store\n"
        f"Store.at({str(tmp_path)!r}).connect()\n"
        "import os, mlflow.telemetry as t\n"
        "print(os.environ['MLFLOW_DISABLE_TELEMETRY'], t.get_telemetry_client())"
    )
    clean = {k: v for k, v in os.environ.items() if not k.startswith("MLFLOW")}
    # From the repository's root, where the datasets folder looks like a package.
    printed = subprocess.check_output([sys.executable, "-c", code], env=clean, text=True, cwd=ROOT)
    assert printed.split() == ["true", "None"]


def test_ways_to_name_a_store():
    here = Path.cwd()
    assert Store.at("runs").file == here / "runs/mlflow.db"
    assert Store.at("a.db").file == Store.at("sqlite:///a.db").file == here / "a.db"
    assert str(Store.at("postgresql+psycopg://ada:pw@localhost/x")).endswith("://***@localhost/x")
    with pytest.raises(BciexpError, match="cannot track to file:///x"):
        Store.at("file:///x")


@pytest.mark.slow
def test_a_study_is_a_parent_with_a_child_per_trial_and_grows_with_its_budget():
    mlflow = client()
    parents = set()
    for budget in (3, 12, 12):
        found = tune(searching([*subset()[:2], FILTERS, SVM], budget), tracking=None)
        parents |= set(found.run_ids.values())
        assert len(runs_in(mlflow)) == budget + 1
    [parent] = map(mlflow.get_run, parents)
    assert parent.data.metrics["selection_score"] == found.search["selection_score"].max()
    assert "accuracy" not in parent.data.metrics
    tune(searching([*subset()[:2], FILTERS, SVM], 2), tracking=None)
    page = Path(mlflow.download_artifacts(parent.info.run_id, "report.html", ".")).read_text()
    assert "wins among 12" in page, "a smaller budget takes nothing back"
    files = {file.path for file in mlflow.list_artifacts(parent.info.run_id)}
    assert {"best.yaml", "search.csv", "history.svg", "importance.svg", "report.html"} <= files
    children = {run.info.run_name: run.data for run in runs_in(mlflow)}
    for row in found.search.to_dict("records"):
        child = children[f"trial {row['trial']}"]
        assert child.tags["mlflow.parentRunId"] == parent.info.run_id
        assert float(child.params["svm.C"]) == row["param_svm.C"]
        assert child.metrics["accuracy"] == row["selection_score"] and child.metrics["fit_s"] > 0


def test_a_nested_run_holds_its_trials_and_figures():
    steps = [*subset(max=5)[:3], {"search": "choice", "of": ["lda", SVM]}]
    results = run(searching(steps, 12), tracking=None)
    mlflow = client()
    [found] = runs_in(mlflow)
    assert found.data.metrics["optimism"] == pytest.approx(results.scores["optimism"].mean())
    assert found.data.params["steps"] == "channels > covariance > csp > choice"
    folder = Path(mlflow.download_artifacts(found.info.run_id, "", "."))
    assert len(pd.read_csv(folder / "search.csv")) == 36
    assert ">Cz</text>" in (folder / "channels.svg").read_text()
