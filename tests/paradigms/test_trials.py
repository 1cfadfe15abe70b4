"""Datasets and paradigms."""

from dataclasses import replace
from pathlib import Path

import mne
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy import signal

from bciexp import BciexpError
from bciexp.data.archive import File
from bciexp.datasets import Run, get_dataset
from bciexp.paradigms import MotorImagery
from tests.support import CHANNELS, Recordings, recording, run, spec, write_edf, write_physionet

RAW = MotorImagery(band=None, window=(0, 1))


def test_physionet_equals_mne(physionet):
    paradigm = MotorImagery(
        classes=["left_hand", "Right Hand"], band=(8, 32), window=(0, 3), causal=False
    )
    X, y, metadata = paradigm.get_data(get_dataset("physionet", root=physionet), subjects=[1, 2])
    assert X.shape == (90, 64, 480)
    assert metadata.attrs["channels"][:4] == ["FC5", "FC3", "FC1", "FCz"]
    raw = mne.io.read_raw_edf(physionet / "S002/S002R08.edf", preload=True, verbose=False)
    raw.filter(8, 32, method="iir", verbose=False)
    events, _ = mne.events_from_annotations(raw, {"T1": 0, "T2": 1}, verbose=False)
    epochs = mne.Epochs(raw, events, tmin=0, tmax=479 / 160, baseline=None, verbose=False)
    own = (metadata["subject"] == 2) & (metadata["run"] == 8)
    np.testing.assert_allclose(X[own], epochs.get_data(units="uV", verbose=False), atol=1e-3)
    assert y[own].tolist() == [["left_hand", "right_hand"][code] for code in events[:, 2]]


def test_physionet_has_all_imagined_classes(physionet):
    dataset = get_dataset("physionet", root=physionet)
    _, y, metadata = replace(RAW, classes=dataset.classes).get_data(dataset, subjects=1)
    runs = {label: set(metadata["run"][y == label]) for label in dataset.classes}
    assert runs["left_hand"] == runs["right_hand"] == {4, 8, 12}
    assert runs["hands"] == runs["feet"] == {6, 10, 14}
    assert (y == "rest").sum() == 90


def test_executed_runs_come_only_on_request():
    root = write_physionet("data", [1], runs=range(3, 15))
    for executed, expected in [(False, [6, 10, 14]), (True, [5, 9, 13])]:
        dataset = get_dataset("physionet", root=root, executed=executed)
        _, y, metadata = replace(RAW, classes=["hands", "feet"]).get_data(dataset)
        assert metadata["run"].unique().tolist() == expected
        assert y[:2].tolist() == ["hands", "feet"]


@pytest.mark.parametrize(("unit", "microvolts"), [("uV", 7), ("mV", 7000)])
@pytest.mark.parametrize("start", [0, -0.5, 0.25])
def test_an_impulse_lands_on_its_sample(start, unit, microvolts):
    signals = np.zeros((3, 1600))
    signals[2, [round(2.1 * 160) + 57, round(6.3 * 160) + 57]] = 7
    for number in (4, 8, 12):
        path = Path(f"deep/down/s001r{number:02}.EDF")
        write_edf(path, signals, [(2.1, "T1"), (6.3, "T2")], unit=unit)
    X, _, _ = replace(RAW, window=(start, 1)).get_data(get_dataset("physionet", root="deep"))
    expected = np.zeros((6, 3, round((1 - start) * 160)))
    expected[:, 2, 57 - round(start * 160)] = microvolts
    np.testing.assert_allclose(X, expected, atol=1e-9)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=150)
@given(st.integers(0, 1400), st.binary(min_size=1, max_size=3), st.booleans())
def test_a_damaged_edf_gives_an_error_that_names_it(position, garbage, cut):
    path = write_physionet("data", [1], runs=[4]) / "S001/S001R04.edf"
    content = path.read_bytes()
    damaged = content[:position] + garbage + content[position + len(garbage) :]
    path.write_bytes(content[: position * 37] if cut else damaged)
    dataset = get_dataset("physionet", root="data")
    try:
        found = dataset.read(Run(1, 1, 4, File(path)))
    except BciexpError as error:
        assert "S001R04.edf" in str(error) and "datasets fetch" in str(error)
    else:
        assert not cut and found.signals.shape == (3, 8000)


def test_mixed_rates_are_resampled_and_that_is_said(caplog):
    caplog.set_level("INFO", "bciexp")
    write_physionet("data", [1, 2])
    write_physionet("data", [88], sfreq=128)
    X, _, metadata = RAW.get_data(get_dataset("physionet", root="data"))
    assert X.shape == (90, 3, 160) and metadata.attrs["sfreq"] == 160
    assert "subject 88: resampled from 128 Hz to 160 Hz" in caplog.text


def test_channels_are_matched_by_name(caplog):
    caplog.set_level("INFO", "bciexp")
    first = recording(0)
    other = replace(
        first, signals=first.signals[:0:-1], channels=[c.upper() for c in CHANNELS[:0:-1]]
    )
    X, _, metadata = RAW.get_data(Recordings({(1, 1, 1): first, (2, 1, 1): other}))
    np.testing.assert_array_equal(X[:20], X[20:])
    assert metadata.attrs["channels"] == CHANNELS[1:]
    assert "C3 missing from subject 2" in caplog.text


def test_a_missing_value_is_located():
    broken = recording(0)
    broken.signals[2, 150] = np.nan
    with pytest.raises(BciexpError, match=r"subject 1.*channel Cz at 1\.500 s"):
        RAW.get_data(Recordings({(1, 1, 1): broken}))


@pytest.mark.parametrize("wanted", ["1-3, 7", [7, "1-3"], ["S001", 2, "3", "s7", 2], "1–3,7"])
def test_ways_to_name_subjects(wanted):
    assert get_dataset("physionet").select_subjects(wanted) == [1, 2, 3, 7]


def test_simulated_imagery_is_seeded_and_looks_like_eeg():
    def data(**settings):
        paradigm = MotorImagery(band=None, window=(0, 4))
        return paradigm.get_data(get_dataset("simulated_mi", **settings), [1])

    X, y, metadata = data(effect=0.6)
    np.testing.assert_array_equal(X, data(effect=0.6, n_subjects=20)[0])
    assert not np.allclose(X, data(effect=0.6, seed=1)[0])
    assert metadata.attrs["simulated"] and 5 < X.std() < 50
    frequencies, power = signal.welch(X, 128, nperseg=128)
    slope = np.polyfit(np.log([2, 3, 4, 5, 40]), np.log(power.mean((0, 1))[[2, 3, 4, 5, 40]]), 1)[0]
    assert -1.3 < slope < -0.7
    mu = power[..., (frequencies >= 9) & (frequencies <= 13)].sum(-1)
    c3, c4 = (metadata.attrs["channels"].index(name) for name in ("C3", "C4"))
    laterality = np.log(mu[:, c3] / mu[:, c4])
    assert laterality[y == "left_hand"].mean() > laterality[y == "right_hand"].mean()


def test_simulated_imagery_without_an_effect_scores_chance():
    dataset = {"name": "simulated_mi", "effect": 0, "n_channels": 8}
    summary = run(spec(dataset=dataset, evaluation="within_subject")).summary
    assert abs(summary["accuracy"][0] - 0.5) < 0.06
