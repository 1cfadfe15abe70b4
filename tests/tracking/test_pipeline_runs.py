"""What the runs of `bciexp run` hold, in the real MLflow."""

import json
import subprocess
from pathlib import Path

import pandas as pd
import pytest

from tests.support import (
    assert_same_predictions,
    client,
    run,
    spec,
)
from tests.support.estimators import Indices
from tests.support.searches import SVM, searching, subset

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
    assert shown == [
        "simulated_mi",
        "none",
        "none is above chance",
        results.verdict.splitlines()[0],
    ]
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
