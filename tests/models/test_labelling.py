"""`bciexp predict`: a saved model on new recordings."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.signal import resample_poly

from tests.support import (
    fit,
    run,
    spec,
    write,
    write_edf,
    write_physionet,
)
from tests.support.models import TINY, raw_trials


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


def test_a_table_beside_a_published_datasets_mat_files_is_no_recording(stand_in, cli):
    root = shutil.copytree(stand_in("bcic3_4a"), Path("data"))
    fit(spec(dataset="bcic3_4a"), data=root, path="m")
    pd.DataFrame(np.random.default_rng(0).normal(size=(500, 3))).to_csv(root / "ratings.csv")
    ended = cli("predict", "m", root, "--out", "p.csv")
    assert ended.returncode == 0 and "left out" not in ended.stderr
