"""The PhysioNet dataset, on real files and on EDF files that are written byte by byte."""

import pickle
from dataclasses import replace
from pathlib import Path

import mne
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from bciexp import BciexpError
from bciexp.data.archive import File
from bciexp.datasets import Run, get_dataset
from bciexp.paradigms import MotorImagery
from tests.support import write_edf, write_physionet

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
    in_run = (metadata["subject"] == 2) & (metadata["run"] == 8)
    np.testing.assert_allclose(X[in_run], epochs.get_data(units="uV", verbose=False), atol=1e-3)
    assert y[in_run].tolist() == [["left_hand", "right_hand"][code] for code in events[:, 2]]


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
        decoded = dataset.read(Run(1, 1, 4, File(path)))
    except BciexpError as error:
        assert "S001R04.edf" in str(error) and "datasets fetch" in str(error)
    else:
        assert not cut and decoded.signals.shape == (3, 8000)


def test_one_error_names_all_subjects_whose_files_are_missing():
    dataset = get_dataset("physionet", root=write_physionet("data", [1]))
    with pytest.raises(BciexpError) as refusal:
        RAW.get_data(dataset, "1-4")
    assert str(pickle.loads(pickle.dumps(refusal.value))).endswith(
        "which subject 2 needs for left_hand, right_hand. Files of subjects 3-4 are missing too. "
        "Download it: bciexp datasets fetch physionet --subjects 2-4 --data data"
    )


def test_check_names_the_classes_whose_runs_are_missing(cli):
    (write_physionet("data", [1, 2]) / "SIMULATED.txt").touch()  # so no checksums are compared
    checked = cli("datasets", "check", "physionet", "--data", "data")
    assert checked.returncode == 0
    assert "subjects 1-2: runs for hands, feet are missing" in checked.stdout
