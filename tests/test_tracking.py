"""The real MLflow: an embedded store, a server and the UI."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import requests
from mlflow import MlflowClient

from bciexp import BciexpError
from bciexp.tracking.store import Store
from tests.support import (
    BCIEXP,
    ROOT,
    assert_same_predictions,
    free_port,
    run,
    spec,
    started,
    write,
)
from tests.test_engine import Indices
from tests.test_tuning import FILTERS, SVM, searching, subset, tune

AWKWARD = "CSP+LDA <b>"


def runs_in(client, name="experiment"):
    return client.search_runs([client.get_experiment_by_name(name).experiment_id])


def test_a_run_holds_everything_and_is_logged_once():
    subprocess.run(["git", "init", "-q"], check=True)
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.org"]
    subprocess.run(["git", *identity, "commit", "-qm", "x", "--allow-empty"], check=True)
    commit = subprocess.check_output(["git", "rev-parse", "HEAD"], text=True).strip()
    experiment = spec(pipelines={AWKWARD: "csp_lda", "ts_lr": None})
    results = run(experiment, tracking=None)
    client = MlflowClient(f"sqlite:///{Path.cwd()}/mlruns/mlflow.db")
    assert sorted(r.info.run_name for r in runs_in(client)) == [AWKWARD, "ts_lr"]

    logged = client.get_run(results.run_ids[AWKWARD])
    assert logged.info.status == "FINISHED"
    for metric in ("accuracy", "accuracy_low", "roc_auc", "kappa", "fit_s", "predict_s"):
        assert logged.data.metrics[metric] == pytest.approx(results.summary[metric][0])
    expected = {"csp.n_filters": "6", "evaluation": "loso", "band": "[8.0, 32.0]", "seed": "0"}
    assert expected.items() <= logged.data.params.items()
    tags = logged.data.tags
    assert (tags["simulated"], tags["mlflow.source.git.commit"]) == ("true", commit)
    assert tags["data_fingerprint"] == logged.inputs.dataset_inputs[0].dataset.digest
    assert "version.scikit-learn" in tags

    folder = Path(client.download_artifacts(logged.info.run_id, "", "."))
    assert pd.read_csv(folder / "subjects.csv")["subject"].tolist() == [1, 2, 3]
    assert len(pd.read_csv(folder / "predictions.csv")) == 120
    first = json.loads((folder / "splits.json").read_text())["splits"][0]
    assert set(pd.read_csv(folder / "trials.csv")["subject"][first["test"]]) == {1}
    assert first["split_id"] == results.scores["split_id"][0]
    assert_same_predictions(results, run(folder / "experiment.yaml", cache=False))

    assert run(experiment, tracking=None).run_ids == results.run_ids
    run(spec(pipelines={"ts_lr": None, "broken": Indices()}), tracking=None)
    assert len(runs_in(client)) == 3
    [failed] = [r for r in runs_in(client) if r.info.status == "FAILED"]
    assert "accuracy" not in failed.data.metrics and failed.data.metrics["n_failed"] == 3

    client.delete_experiment(logged.info.experiment_id)
    assert len(run(spec(), tracking=None).run_ids) == len(runs_in(client)) == 1


def test_launches_that_open_one_new_store_together_all_succeed_and_the_ui_serves_it():
    file = write(spec(name="together"))
    launches = [
        subprocess.Popen([*BCIEXP, "run", file, "--jobs", "1", "--set", f"seed={seed}"])
        for seed in range(3)
    ]
    assert [launch.wait() for launch in launches] == [0, 0, 0]
    port = free_port()
    with started(*BCIEXP, "ui", "--port", str(port), stdout=subprocess.PIPE) as ui:
        address = next(line for line in ui.stdout if "http://" in line).strip()
        assert address.startswith(f"http://127.0.0.1:{port}/#/experiments/1/runs")
        base = f"http://127.0.0.1:{port}"
        found = requests.post(f"{base}/api/2.0/mlflow/runs/search", json={"experiment_ids": ["1"]})
        runs = found.json()["runs"]
        assert [r["info"]["status"] for r in runs] == ["FINISHED"] * 3
        query = {"run_uuid": runs[0]["info"]["run_id"], "path": "scores.csv"}
        assert requests.get(f"{base}/get-artifact", query).text.startswith("dataset,pipeline")
    with pytest.raises(requests.ConnectionError):
        requests.get(base)


def test_ui_without_a_store_says_so(cli):
    ended = cli("ui")
    assert ended.returncode == 2 and "no MLflow store at mlruns/mlflow.db" in ended.stderr


def test_telemetry_is_switched_off(tmp_path):
    code = (
        "from bciexp.tracking.store import Store\n"
        f"Store.at({str(tmp_path)!r}).open_experiment('x')\n"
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


def test_a_study_is_a_parent_with_a_child_per_trial_and_grows_with_its_budget():
    client = MlflowClient(f"sqlite:///{Path.cwd()}/mlruns/mlflow.db")
    parents = set()
    for budget in (3, 12, 12):
        found = tune(searching([*subset()[:2], FILTERS, SVM], budget), tracking=None)
        parents |= set(found.run_ids.values())
        assert len(runs_in(client)) == budget + 1
    [parent] = map(client.get_run, parents)
    assert parent.data.metrics["selection_score"] == found.search["selection_score"].max()
    assert "accuracy" not in parent.data.metrics
    files = {file.path for file in client.list_artifacts(parent.info.run_id)}
    assert {"best.yaml", "search.csv", "history.svg", "importance.svg"} <= files
    children = {run.info.run_name: run.data for run in runs_in(client)}
    for row in found.search.to_dict("records"):
        child = children[f"trial {row['trial']}"]
        assert child.tags["mlflow.parentRunId"] == parent.info.run_id
        assert float(child.params["svm.C"]) == row["param_svm.C"]
        assert child.metrics["accuracy"] == row["selection_score"] and child.metrics["fit_s"] > 0


def test_a_nested_run_holds_its_trials_and_figures():
    steps = [*subset(max=5)[:3], {"search": "choice", "of": ["lda", SVM]}]
    results = run(searching(steps, 12), tracking=None)
    client = MlflowClient(f"sqlite:///{Path.cwd()}/mlruns/mlflow.db")
    [logged] = runs_in(client)
    assert logged.data.metrics["optimism"] == pytest.approx(results.scores["optimism"].mean())
    assert logged.data.params["steps"] == "channels > covariance > csp > choice"
    folder = Path(client.download_artifacts(logged.info.run_id, "", "."))
    assert len(pd.read_csv(folder / "search.csv")) == 36
    assert ">Cz</text>" in (folder / "channels.svg").read_text()
