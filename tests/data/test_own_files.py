"""A user's files from end to end: their folder, their trials, and models of them."""

import shutil
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from bciexp.datasets import get_dataset
from bciexp.datasets.guessing.patterns import guess_pattern
from bciexp.findings import lines
from bciexp.paradigms import MotorImagery
from tests import headsets as h
from tests.headsets import (
    CODES,
    NAMES,
    assert_read,
    columns,
    edf,
    plain,
    pulses,
    read,
    save,
    told,
    warned,
)
from tests.support import fit, run, spec, write

SIDES = ["left", "right"]
WORDS = [SIDES[code - 1] for code in CODES]
NOISE = h.eeg(count=1)[0]


def write_trial_files():
    for index, (trial, side) in enumerate(zip(h.trials(), WORDS, strict=True)):
        save(
            f"d/{side}/take{index}.csv",
            {"t": np.arange(128) / 128, **dict(zip(NAMES, trial, strict=True))},
        )


def test_the_class_in_a_path():
    write_trial_files()
    assert_read("d", labels=SIDES, pattern="{label}/*.csv")
    assert_read("d", pattern="{label}/take{run}.csv", events={"Left": "1", "right": "2"})
    for side in SIDES:
        save(f"e/{side}.csv", plain())
    X, y, _ = read("e", pattern="{label}.csv", cue=[2])
    assert (
        y.tolist() == ["left"] * 5 + ["right"] * 5
        and (X[:5] == h.trials()[np.equal(CODES, 2)]).all()
    )
    assert "its events 1 are not used" in told("e", pattern="{label}.csv", cue=[2])
    assert len(read("e", pattern="{label}.csv", every=2)[1]) == 22


def test_a_model_of_trial_files_labels_a_new_one(cli):
    write_trial_files()
    assert cli("init", "--from", "d").returncode == 0
    fit("experiment.yaml", "ts_lr").save("m.model")
    shutil.copy("d/left/take0.csv", "new.csv")
    for source, count in (("new.csv", 1), ("d", 10)):
        assert cli("predict", "m.model", source, "--out", "labels.csv").returncode == 0
        assert len(pd.read_csv("labels.csv")) == count


@pytest.mark.parametrize(("rule", "count"), [({"cue": [2]}, 5), ({"every": 2}, 11), ({}, 1)])
def test_a_model_cuts_a_new_file_as_those_of_its_training(rule, count, cli):
    for index in range(6):
        save(f"d/{SIDES[index % 2]}{index}.csv", plain(C3=np.roll(NOISE, index)))
    dataset = {"name": "files", "root": "d", "pattern": "{label}{run}.csv", **rule}
    fit(spec(dataset=dataset), "ts_lr").save("m.model")
    save("new/x.csv", plain())
    assert cli("predict", "m.model", "new", "--out", "labels.csv").returncode == 0
    assert len(pd.read_csv("labels.csv")) == count


def test_a_model_warns_of_its_rate_only_for_files_that_give_none(cli):
    save("d/a.csv", plain().drop(columns="time"))
    fit(spec(dataset={"name": "files", "root": "d", "sfreq": 128}), "ts_lr").save("m.model")
    edf("states/a.edf", columns(NAMES) | {"Status": pulses(128)})
    save("titled/a.csv", plain().drop(columns="time"), "# Sampling rate: 128\n")
    save("timed/a.csv", plain())
    for name in "ab":
        save(f"bare/{name}.csv", plain().drop(columns="time"))

    def n_warnings(*arguments):
        done = cli("predict", "m.model", *arguments, "--out", "labels.csv")
        assert done.returncode == 0, done.stderr
        return " ".join(done.stderr.split()).count("give no rate are taken to be at 128 Hz")

    assert [n_warnings(name) for name in ("states", "titled", "timed", "bare")] == [0, 0, 0, 1]
    assert n_warnings("bare", "--set", "sfreq=128") == 0


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize("stated", [{}, {"sfreq": 128}])
def test_a_reading_says_whether_the_rate_is_only_the_settings(suffix, stated):
    arrays = {"X": np.random.default_rng(0).normal(0, 10, (6, 3, 256)), "y": [1, 2] * 3, **stated}
    if suffix == "mat":
        savemat("a.mat", arrays)
    else:
        np.savez("a.npz", **arrays)
    files = get_dataset("files", root=".", sfreq=128)
    assert files.read(files.runs(1, ())[0]).reading.is_rate_assumed == (not stated)


def test_files_that_are_left_out_are_named():
    for name in ("P1.edf", "P2.edf", "Try.edf"):
        edf(name, notes=h.annotations())
    edf("P3.edf", notes=h.annotations(["x"] * 10))
    for name in ("P1.ov", "README.txt", "photo.png"):
        Path(name).write_text("x")
    dataset = h.files(pattern="P{subject}.edf", events={1: "a", 2: "b"})
    assert not lines(dataset.findings([1]), "warning")
    assert lines(dataset.findings([1]), "remark") == [
        "2 files left out: P1.ov (in no format that is read); Try.edf (not matched by `pattern`)"
    ]
    assert "P3.edf: left out, for none of its events is a class" in told(
        pattern="P*.edf", events={1: "a", 2: "b"}
    )


def test_a_mat_or_xdf_file_beside_the_recordings_changes_nothing():
    save("a.csv", plain())
    h.xdf("a.xdf")
    h.mat("results.mat", accuracy=1.0)
    assert h.files().subjects() == [1]
    assert_read(pattern="*")
    assert "a.xdf (a copy, or of another format); results.mat (no recording)" in warned()


@pytest.mark.parametrize(
    ("paths", "pattern"),
    [
        ("rec_2021-05-06-09.15.00 rec_2021-05-06-10.20.30", "rec_*"),
        ("record-[2012.07.06-19.02.16] record-[2012.07.07-19.06.14]", "record-[*]"),
        ("1609459200 1609459900", "*"),
        ("ann_20210304_101112 bob_20210304_111112", "{subject}_*"),
        ("subject1/session1/10.15 subject1/session1/11.30", "subject{subject}/session{session}/*"),
        ("subject1/data_1 subject2/data_1 subject2/recording_2.csv", "subject{subject}/*_*"),
        ("P1/a P2/x/b", "P{subject}/**/*"),
        ("B0101T B0102T B0204E", "B{subject}0{session}?"),
        ("RAW_2024-03-01_10-00-00_0 RAW_2024-03-01_10-00-00_1", "RAW_*_{run}"),
        ("run1 run2", "run{run}"),
        ("eeg1 eeg2 eeg3", "eeg{run}"),
        ("01/1 01/2 02/1", "{session}/{run}"),
        ("calibration online", "{run}"),
        ("Train/rec1 Train/rec2 Test/rec1", "{session}/rec{run}"),
        ("pre/a post/x/b", "{session}/**/*"),
        ("cond_jumpy_1 cond_calm_1", "cond_{session}_1"),
        ("ann/1 ann/2 bob/1", "{subject}/{run}"),
        ("mi2_ann_raw mi2_bob_raw mi2_eve_raw try1_x", "mi2_{subject}_raw"),
    ],
)
def test_a_guessed_pattern_takes_only_a_name_or_an_announced_id_for_a_subject(paths, pattern):
    assert guess_pattern([f"{path}.csv" for path in paths.split()]) == f"{pattern}.csv"


def test_a_trial_that_runs_off_is_dropped_for_all_pipelines(cli):
    edf("d/a.edf", notes=[*h.annotations(), (h.SECONDS * 128 - 70, 1)])
    dataset = {"name": "files", "root": "d"}
    pipelines = {
        "short": {"preset": "ts_lr", "window": [0, 0.5]},
        "long": {"preset": "ts_lr", "window": [0, 1]},
    }
    experiment = spec(
        dataset=dataset, pipelines=pipelines, evaluation={"name": "within_subject", "folds": 2}
    )
    results = run(experiment)
    assert (
        results.predictions.groupby("pipeline")["trial"].agg(sorted).tolist()
        == [[*range(1, 11)]] * 2
    )
    assert "1 trial of 11 dropped" in (line := results.about["reading"][3])
    assert "a.edf (cue at 21.45 s" in line
    alone = run(experiment | {"pipelines": {"short": pipelines["short"]}})
    assert len(alone.predictions) == 11 and not alone.about["n_reused"]
    refused = cli("run", write(experiment), "--dry-run", "--set", "pipelines.long.window=[0, 6]")
    assert refused.returncode == 2 and "for 3 of 11 trials, too many to drop" in refused.stderr


def test_trials_as_mnes_epochs():
    edf("a.edf", notes=h.annotations(WORDS))
    epochs = MotorImagery(band=None, window=(-0.25, 1)).get_epochs(h.files())
    np.testing.assert_allclose(epochs["left"].get_data(), 1e-6 * h.trials(32)[np.equal(CODES, 1)])
    assert epochs.tmin == -0.25 and epochs.metadata["label"].tolist() == WORDS
    assert epochs.get_montage().get_positions()["ch_pos"]["C3"][0] < -0.05


def test_a_model_does_not_name_the_files_that_were_excluded():
    for name in ("one", "secret"):
        edf(f"d/{name}.edf", notes=h.annotations())
    dataset = {"name": "files", "root": "d", "exclude": ["secret.edf"]}
    fit(spec(dataset=dataset, evaluation="within_subject"), "ts_lr").save("m.model")
    with zipfile.ZipFile("m.model") as model:
        assert not any(b"secret" in model.read(name) for name in model.namelist())
