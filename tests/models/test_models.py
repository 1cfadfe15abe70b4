"""Saved models, and their use on new recordings."""

import json
import os
import pickle
import re
import shutil
import socket
import subprocess
import sys
import zipfile
from dataclasses import replace
from pathlib import Path

import mlflow.pyfunc
import mne
import numpy as np
import pandas as pd
import pytest
import requests
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import resample_poly
from sklearn.ensemble import RandomForestClassifier

from bciexp import BciexpError, load_model
from bciexp.datasets import from_arrays, get_dataset
from bciexp.models.marks import trial_marks
from bciexp.neural import Network
from bciexp.neural.modules import LogVariance
from bciexp.paradigms import MotorImagery
from bciexp.steps.presets import PRESETS
from tests.support import (
    CHANNELS,
    ROOT,
    SMALL,
    ZERO_PHASE,
    client,
    fit,
    free_port,
    recording,
    run,
    spec,
    started,
    wait_for,
    write,
    write_edf,
    write_physionet,
)
from tests.support.estimators import Spy
from tests.support.experiments import FOR_FLICKER, quick
from tests.support.searches import subset

SSVEP = {"name": "simulated_ssvep", "n_subjects": 2, "sessions": 1, "trials": 3}
TINY = SMALL | {"sessions": 1}


def raw_trials(dataset=TINY, subject=3, window=None):
    return MotorImagery(band=None, window=window).get_data(get_dataset(**dataset), subject)


@pytest.mark.slow
def test_every_preset_gives_in_a_new_process_what_it_gave_in_memory():
    pipelines = quick({name: name for name in PRESETS}) | {
        "forest": ["covariance", "csp", RandomForestClassifier(5)],
        "pieces": [{"histogram_channels": {"n": 5}}, "ica", {"windows": {"length": 1}}, "trca"],
    }
    expected = {}
    for name, pipeline in pipelines.items():
        dataset = SSVEP if name in FOR_FLICKER else TINY
        experiment = spec(dataset=dataset, pipelines={name: pipeline}, tuning={"trials": 2})
        model = fit(experiment, path=f"{name}.model")
        X = raw_trials(dataset, 1, model.window)[0]
        np.save(f"{name}.npy", X)
        expected[name] = model.predict_scores(X, adapt=True)
        assert model.about["measured"]["latency_s"] > 0
    code = (
        "import sys, numpy as np, bciexp, torch._dynamo, braindecode.models, skops.io\n"
        "sys.addaudithook(lambda event, _: event == 'pickle.find_class' and sys.exit(9))\n"
        "np.savez('found', **{name: bciexp.load_model(f'{name}.model')"
        ".predict_scores(np.load(f'{name}.npy'), adapt=True) for name in sys.argv[1:]})"
    )
    subprocess.run([sys.executable, "-c", code, *pipelines], check=True)
    with np.load("found.npz") as found:
        for name in pipelines:
            np.testing.assert_allclose(found[name], expected[name], atol=1e-5, err_msg=name)


@pytest.mark.parametrize("pipeline", ["csp_lda", "aligned_csp_lda"])
def test_predict_gives_what_the_held_out_fold_gave(pipeline, cli):
    write_physionet("data", (1, 2, 3))
    write_physionet("new", (3,))
    file = write(spec(dataset={"name": "physionet", "root": "data"}, pipelines=[pipeline, "ts_lr"]))
    held_out = run(file).predictions.query(f"subject == 3 and pipeline == '{pipeline}'")
    arguments = "--pipeline", pipeline, "--model", "m/a.model", "--jobs", 1
    assert cli("fit", file, *arguments, "--set", "dataset.subjects=1-2").returncode == 0
    assert cli("predict", "m/a.model", "new", "--out", "all.csv").returncode == 0
    found, keys = pd.read_csv("all.csv"), ["subject", "run", "trial", "label", "predicted"]
    assert found[keys].values.tolist() == held_out[keys].values.tolist()
    np.testing.assert_allclose(found["score_left_hand"], held_out["score_left_hand"], atol=1e-9)
    ended = cli("predict", "m/a.model", "new/S003/S003R04.edf", "--out", "one.csv")
    assert ended.returncode == 0, ended.stderr
    np.testing.assert_allclose(
        pd.read_csv("one.csv")["score_left_hand"], found["score_left_hand"][:10]
    )


def test_a_recording_is_matched_by_name_and_resampled(cli):
    write_physionet("data")
    steps = [{"channels": {"keep": ["C3", "C4"]}}, "covariance", "csp", "lda"]
    fit(spec(dataset={"name": "physionet", "root": "data"}, pipelines={"two": steps}), path="m")
    signals = np.random.default_rng(0).normal(0, 500, (2, 160 * 30))
    events = [(4, "go"), (9, "stop"), (14, "go")]
    write_edf(Path("same.edf"), signals, events, channels=("C3", "C4"))
    faster = resample_poly(signals, 2, 1, axis=1)[[1, 1, 0]]
    write_edf(Path("données 2.edf"), faster, events, 320, ("EEG c4", "Oz", "c3"))
    tables = []
    for name in ("same.edf", "données 2.edf"):
        assert cli("predict", "m", name, "--out", "p.csv", "--events", "go").returncode == 0
        tables.append(pd.read_csv("p.csv"))
    assert tables[0]["cue_s"].tolist() == tables[1]["cue_s"].tolist() == [4, 14]
    np.testing.assert_allclose(*(table["score_left_hand"] for table in tables), atol=0.01)
    cli("predict", "m", "same.edf", "--out", "p.csv", "--every", 2)
    assert pd.read_csv("p.csv")["cue_s"].tolist() == [start - 0.5 for start in range(0, 28, 2)]
    write_edf(Path("fewer.edf"), signals, events, channels=("C3", "Cz"))
    ended = cli("predict", "m", "fewer.edf", "--out", "none.csv")
    assert ended.returncode == 2 and "fewer.edf lacks the channel 'C4'" in ended.stderr


def test_an_aligning_model_refuses_a_tiny_batch_until_it_is_calibrated():
    model, (X, _, _) = fit(spec(dataset=TINY, paradigm=ZERO_PHASE), "aligned_csp_lda"), raw_trials()
    with pytest.raises(BciexpError, match="means nothing on 1"):
        model.predict(X[:1], adapt=True)
    together = model.predict_scores(X, adapt=True)
    model.calibrate(X).save("calibrated")
    np.testing.assert_allclose(load_model("calibrated").predict_scores(X[:1]), together[:1])
    wide = raw_trials(window=(-1, 5))[0]
    assert np.abs(model.predict_scores(wide, tmin=-1, adapt=True) - together).max() < 0.1
    with pytest.raises(BciexpError, match="Pass its tmin"):
        model.predict(wide)


@pytest.mark.slow
def test_mlflow_loads_lists_registers_and_serves_the_model(monkeypatch):
    experiment = spec(dataset=TINY, pipelines={"mine": subset(max=4)}, tuning={"trials": 3})
    model, (X, _, metadata) = fit(experiment, tracking=None), raw_trials()
    assert len(model.channels) <= 4
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{Path.cwd()}/mlruns/mlflow.db")
    loaded = mlflow.pyfunc.load_model(f"runs:/{model.about['run_id']}/model")
    assert loaded.predict(X).tolist() == model.predict(X).tolist()
    turned = {"trials": X[:, ::-1], "channels": metadata.attrs["channels"][::-1]}
    assert loaded.predict(turned).tolist() == model.predict(X).tolist()
    assert not [path for path in sys.path if Path(path).name == "code"]
    needs = Path(mlflow.pyfunc.get_model_dependencies(f"runs:/{model.about['run_id']}/model"))
    assert "scipy==" in needs.read_text() and not re.search("bciexp|torch", needs.read_text())

    [entry] = client().search_logged_models(["1"])
    assert (entry.status, entry.source_run_id) == ("READY", model.about["run_id"])
    signature = mlflow.models.get_model_info(entry.model_uri).signature
    assert [own.name for own in signature.params] == [
        "channels",
        "sfreq",
        "tmin",
        "session",
        "adapt",
    ]
    assert signature.inputs.inputs[0].shape == (-1, len(model.channels), X.shape[-1])
    mlflow.register_model(entry.model_uri, "decoder")
    # The server finds bciexp only in the model.
    Path("site").mkdir()
    Path("site/sitecustomize.py").write_text(
        f"import sys\nsys.path[:] = [p for p in sys.path if p != {str(ROOT)!r}]"
    )
    paths = {"PYTHONPATH": str(Path("site").absolute())}
    paths["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    port, wide = free_port(), raw_trials(window=(-1, 5))[0][:6, ::-1]
    serve = ["models", "serve", "-m", "models:/decoder/1", "--env-manager", "local"]
    serve += ["--host", "127.0.0.1", "--port", str(port)]

    def ask(**params):
        request = {"inputs": wide.tolist(), "params": params}
        return requests.post(f"http://127.0.0.1:{port}/invocations", json=request).json()

    with started(sys.executable, "-m", "mlflow", *serve, env=os.environ | paths) as server:
        wait_for(lambda: answers(port), server)
        assert "Pass its tmin" in ask()["message"]
        params = {"tmin": -1, "channels": list(turned["channels"])}
        assert ask(**params)["predictions"] == model.predict(wide, **params).tolist()


def answers(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def test_predict_gives_the_accuracy_without_the_trials_that_trained_the_model(cli):
    dataset = {"name": "physionet", "root": str(write_physionet("data")), "subjects": 1}
    fit(spec(dataset=dataset, evaluation="within_subject"), path="a.model")
    shutil.copy("data/S001/S001R04.edf", "copy.edf")
    told = cli("predict", "a.model", "data", "--out", "out.csv").stdout
    table = pd.read_csv("out.csv")
    assert table["in_training"].tolist() == (table["subject"] == 1).tolist()
    hits = (table["label"] == table["predicted"]).groupby(table["subject"]).mean()
    assert f"Accuracy: {hits[2]:.3f}, " in told and f"trained this model: {hits[1]:.3f}" in told
    told = cli("predict", "a.model", "copy.edf", "--events", "T1,T2", "--out", "out.csv").stdout
    assert "Accuracy" not in told and pd.read_csv("out.csv")["in_training"].all()


@pytest.mark.parametrize(("sfreq", "mains"), [(250, 50), (256, 60), (1000, 50)])
def test_mains_hum_makes_no_new_trial_look_like_a_training_trial(sfreq, mains):
    def humming(seed, unit=1):
        own = recording(seed, sfreq=sfreq)
        hum = 100 * np.sin(2 * np.pi * mains * np.arange(own.signals.shape[1]) / sfreq)
        return replace(own, signals=(own.signals + hum) * unit)

    trained, again, new = (
        trial_marks(own, CHANNELS) for own in (humming(1), humming(1, 1e-6), humming(2))
    )
    assert all(trained) and again == trained and not set(new) & set(trained)


@pytest.mark.parametrize("kind", ["estimator", "module"])
def test_a_users_code_must_be_handed_in(kind):
    module, X = torch.nn.Sequential(LogVariance(), torch.nn.Linear(8, 2)), raw_trials()[0]
    steps = (
        [Spy(), "covariance", "csp", "lda"]
        if kind == "estimator"
        else Network(model=module, epochs=1)
    )
    model = fit(spec(dataset=TINY, pipelines={"mine": steps}), path="m")
    with pytest.raises(BciexpError, match=r"m uses .*(Spy|Sequential).*own="):
        load_model("m")
    np.testing.assert_allclose(
        load_model("m", own=[Spy, module]).predict_scores(X), model.predict_scores(X)
    )


def rewritten(source, target, change):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
        manifest = json.loads(old.read("model.json"))
        change(manifest)
        for name in old.namelist():
            new.writestr(name, json.dumps(manifest) if name == "model.json" else old.read(name))


def test_a_damaged_or_newer_model_exits_2(cli):
    X = raw_trials()[0]
    expected = fit(spec(dataset=TINY), path="good").predict_scores(X)
    content = Path("good").read_bytes()
    rewritten("good", "newer", lambda manifest: manifest.update(format=5))
    rewritten("good", "drifted", lambda manifest: manifest.update(band=[2, 9]))
    Path("short").write_bytes(content[:-99])
    Path("pickled").write_bytes(pickle.dumps({}))
    causes = {"newer": "Upgrade bciexp", "drifted": "no longer gives", "short": "is damaged"}
    for name, cause in (causes | {"pickled": "no bciexp model", "absent": "No such file"}).items():
        ended = cli("predict", name, ".", "--out", "p.csv")
        assert ended.returncode == 2 and name in ended.stderr and cause in ended.stderr

    @given(st.integers(0, len(content) - 1), st.integers(1, 255))
    def any_byte(index, flip):
        Path("altered").write_bytes(
            content[:index] + bytes([content[index] ^ flip]) + content[index + 1 :]
        )
        try:
            model = load_model("altered")
        except BciexpError as error:
            assert "altered" in str(error)
        else:
            np.testing.assert_array_equal(model.predict_scores(X), expected)

    any_byte()


@pytest.mark.slow
def test_a_submission_holds_both_tasks(stand_in, cli):
    root = stand_in("mtc_aic3_mi")
    fit(spec(dataset="mtc_aic3_mi"), data=root, path="mi")
    fit(spec(dataset="mtc_aic3_ssvep"), "fbcca", data=root, path="ssvep")
    assert cli("predict", "mi", root, "--submission", "ssvep", "--out", "s.csv").returncode == 0
    table, index = pd.read_csv("s.csv"), pd.read_csv(root / "test.csv")
    assert list(table) == ["id", "label"] and table["id"].equals(index["id"])
    assert set(table["label"][:10]) == {"Left", "Right"}
    assert set(table["label"][10:]) == {"Left", "Right", "Forward", "Backward"}
    cli("predict", "ssvep", root / "SSVEP/test/S36/1/EEGdata.csv", "--out", "one.csv")
    assert pd.read_csv("one.csv")["predicted"].str.title().tolist() == table["label"][10:].tolist()
    assert cli("predict", "mi", root, "--submission", "mi", "--out", "s.csv").returncode == 2


def test_trials_in_another_unit_are_refused_and_epochs_are_converted():
    model, (X, _, metadata) = fit(spec(dataset=TINY)), raw_trials()
    with pytest.raises(BciexpError, match="another unit"):
        model.predict(X * 1e-6)
    info = mne.create_info(metadata.attrs["channels"], metadata.attrs["sfreq"], "eeg")
    epochs = mne.EpochsArray(X * 1e-6, info, tmin=metadata.attrs["tmin"], verbose=0)
    np.testing.assert_allclose(model.predict_scores(epochs), model.predict_scores(X))
    with pytest.raises(BciexpError, match="no keyword named 'ch_names'"):
        model.predict(X, ch_names=info.ch_names)
    aligning = fit(spec(dataset=TINY), "aligned_csp_lda")
    in_volts = aligning.calibrate(X * 1e-6).predict(X * 1e-6)
    assert in_volts.tolist() == aligning.calibrate(X).predict(X).tolist()
    with pytest.raises(BciexpError, match="another unit"):
        aligning.calibrate(X).predict(X * 1e-6)


def test_cut_trials_keep_their_own_labels_and_no_input_is_overwritten(cli):
    X, y, metadata = raw_trials()
    labels = np.where(np.arange(len(y)) == 1, "", y)
    np.savez(
        "new.npz",
        X=X,
        y=labels,
        **{key: metadata.attrs[key] for key in ("sfreq", "channels", "tmin")},
    )
    fit(spec(dataset=TINY), path="m")
    cli("predict", "m", "new.npz", "--out", "p.csv")
    assert pd.read_csv("p.csv")["label"].fillna("").tolist() == labels.tolist()
    ended = cli("predict", "m", "new.npz", "--out", "p.csv", "--events", "left_hand,right_hand,up")
    assert pd.read_csv("p.csv")["label"].tolist() == np.delete(y, 1).tolist()
    assert "has no event up" in ended.stderr
    assert "is an input" in cli("predict", "m", "new.npz", "--out", "./new.npz").stderr


def test_predict_names_the_recordings_beside_a_published_datasets_own(cli):
    fit(spec(dataset={"name": "physionet", "root": write_physionet("data")}), path="m")
    write_physionet("new", (3,), runs=(4, 6, 8, 12))
    assert "warning" not in cli("predict", "m", "new", "--out", "p.csv").stderr
    shutil.copy("new/S003/S003R04.edf", "new/new.edf")
    ended = cli("predict", "m", "new", "--out", "p.csv")
    assert ended.returncode == 0 and "1 file left out" in ended.stderr and "new.edf" in ended.stderr


def test_a_model_takes_trials_as_its_training_stored_them():
    X = np.random.default_rng(0).normal(0, 10, (40, 4, 320))
    dataset = from_arrays(X, ["a", "b"] * 20, sfreq=128, tmin=-0.5)
    fit(spec(dataset=dataset, evaluation="within_subject"), path="m")
    model = load_model("m")
    assert tuple(model.window) == (0.5, 2)
    np.testing.assert_array_equal(model.predict_scores(X), model.predict_scores(X, tmin=-0.5))
    with pytest.raises(BciexpError, match="Pass its tmin"):
        model.predict(X[..., 10:])


def test_fit_warns_of_a_class_that_lies_in_one_run(caplog):
    X, runs = np.random.default_rng(0).normal(0, 10, (40, 4, 256)), np.repeat([1, 2], 20)
    experiment = spec(evaluation="within_subject")
    fit(experiment | {"dataset": from_arrays(X, ["a", "b"] * 20, sfreq=128, runs=runs)})
    assert "drift" not in caplog.text
    fit(experiment | {"dataset": from_arrays(X, runs, sfreq=128, runs=runs)})
    assert "may learn only drift: subject 1 has 1 in one run only" in caplog.text


def test_a_reference_that_no_longer_fits_the_person_is_a_warning(caplog):
    rng, y = np.random.default_rng(0), np.array(["a", "b"] * 30)
    X = rng.normal(0, 10, (60, 4, 256))
    X[y == "b", 0] *= 1.3
    dataset = from_arrays(X, y, sfreq=128)
    model = fit(spec(dataset=dataset, evaluation="within_subject"), "aligned_csp_lda")
    assert (model.predict(X) == y).mean() > 0.8 and "labelled" not in caplog.text
    louder = X * np.array([2, 1, 1, 1])[:, None]
    assert set(model.predict(louder)) == {"b"} and "60 of 60 trials are labelled b" in caplog.text
    assert (model.calibrate(louder[:20]).predict(louder) == y).mean() > 0.8
