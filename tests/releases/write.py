"""What a user of a release stores. It runs on that release's code, through its public API alone."""

import json
from pathlib import Path

import numpy as np
import surface
import torch
from own_code import LogPower
from sklearn.ensemble import RandomForestClassifier, VotingClassifier
from sklearn.pipeline import make_pipeline

import bciexp
from bciexp import fit_model, run_experiment, steps, tune_experiment
from bciexp.datasets import get_dataset
from bciexp.neural import Network
from bciexp.neural.modules import LogVariance
from bciexp.paradigms import MotorImagery
from bciexp.steps.presets import PRESETS

IMAGERY = {"name": "simulated_mi", "n_subjects": 3, "n_channels": 8, "trials": 5, "sessions": 1}
SSVEP = {"name": "simulated_ssvep", "n_subjects": 2, "sessions": 1, "trials": 3}
NETWORK = ["align", {"network": {"model": "FastEEGNet", "epochs": 2}}]
TUNED = "tuned_channels_csp_lda"
HAS_TRANSFER = "transfer_ts" in PRESETS


def experiment(name, pipelines, dataset=IMAGERY, **more):
    tuning = {"trials": 3, "storage": "studies"}
    return {"name": name, "dataset": dataset, "evaluation": "loso", "tuning": tuning, **more} | {
        "pipelines": pipelines
    }


def write_store():
    pipelines = dict.fromkeys(["csp_lda", "aligned_csp_lda", TUNED]) | {"network": NETWORK}
    run_experiment(experiment("first", pipelines), out="first", jobs=1)
    curve = {"name": "learning_curve", "folds": 2, "sizes": [0.6, 1]}
    run_experiment(experiment("curve", ["csp_lda"], evaluation=curve), out="curve", jobs=1)
    adapting = ["transfer_ts"] if HAS_TRANSFER else []
    samples = {"name": "subsampling", "repeats": 2}
    run_experiment(
        experiment("within", [TUNED, *adapting], evaluation=samples), out="within", jobs=1
    )
    tune_experiment(experiment("study", [TUNED]), out="study", jobs=1)
    model = fit_model(experiment("fit", ["csp_lda"]), jobs=1)

    Path("later").write_text("a file where the store's folder should be")
    run_experiment(experiment("waiting", ["ts_lr"]), tracking="later/store", out="waiting", jobs=1)
    Path("later").unlink()
    return model.about["run_id"]


def write_models():
    aligned = make_pipeline(
        steps.Covariance(), steps.EuclideanAlignment(), steps.CSP(), steps.LDA()
    )
    whole = make_pipeline(steps.Windows(length=3, sfreq=128.0), aligned)
    module = torch.nn.Sequential(LogVariance(), torch.nn.Linear(8, 2))
    presets = ["csp_lda", "aligned_csp_lda", TUNED, "ts_lr", "fbcsp_lda", "dct_knn", "psd_adaboost"]
    pipelines = {name: name for name in [*presets, "torch_csp_lda", "fbcca", "fbcca_svm"]} | {
        "network": NETWORK,
        "csp_net": ["covariance", {"network": {"model": "CSPNet", "epochs": 1}}],
        "selection": [{"histogram_channels": {"n": 5}}, "align", "covariance", "csp", "svm"],
        "windows": [{"resample": {"to": 80}}, {"windows": {"length": 1}}, "trca"],
        "forest": ["covariance", "csp", RandomForestClassifier(5)],
        "own_step": [LogPower(seconds=1), "lda"],
        "own_module": Network(model=module, epochs=1),
        # The file names our own modules, inside a user's estimator.
        "nested": VotingClassifier([("a", aligned), ("b", whole)], voting="soft"),
    }
    if HAS_TRANSFER:
        causal = {"preset": "transfer_ts", "causal": True}
        pipelines |= {"transfer_ts": "transfer_ts", "causal": causal, "ts_svm": "ts_svm"}
    Path("models").mkdir()
    for name, pipeline in pipelines.items():
        dataset = SSVEP if name.startswith("fbcca") else IMAGERY
        X, y, _ = MotorImagery(band=None).get_data(get_dataset(**dataset), 2)
        model = fit_model(experiment(name, {name: pipeline}, dataset), tracking=False, jobs=1)
        variants = {name: model}
        if name in ("aligned_csp_lda", "network", "selection", "causal"):
            variants[f"calibrated_{name}"] = model.calibrate(X[::2])
        if name in ("transfer_ts", "causal"):
            variants[f"labelled_{name}"] = model.calibrate(X[::2], y[::2])
        for stem, own in variants.items():
            own.save(f"models/{stem}.model")
            found = {"labels": own.predict(X), "scores": own.predict_scores(X)}
            np.savez(f"models/{stem}", X=X, channels=own.channels, **found)


if __name__ == "__main__":
    facts = {"code": bciexp.__file__, "fit_run": write_store()}
    write_models()
    facts |= {"names": surface.public_names(), "flags": surface.flags()}
    Path("facts.json").write_text(json.dumps(facts))
