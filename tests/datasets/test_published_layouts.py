"""The one writer of the published layouts, held to the publishers' descriptions and to real files.

The readers are tested on this writer's files. So here they are opened by SciPy, pandas and MNE
alone, and every expected value is written out.
"""

import io
from pathlib import Path

import mne
import numpy as np
from scipy.io import loadmat

from bciexp.datasets.simulated import published_layouts as layouts


def as_matlab_has_it(variables):
    return loadmat(io.BytesIO(layouts.mat_file(variables)))


def texts(cells):
    return [text.item() for text in cells.ravel()]


def test_berlin_has_tenths_of_a_microvolt_by_time_and_positions_from_1():
    signals = np.zeros((59, 50))
    signals[26, 10] = -12.3
    stored = as_matlab_has_it(
        layouts.berlin_variables(
            signals,
            100,
            layouts.IV1_CHANNELS,
            cues=[10, 30],
            codes=np.array([-1, 1]),
            classes=["left", "foot"],
        )
    )
    cnt, mrk, nfo = stored["cnt"], stored["mrk"][0, 0], stored["nfo"][0, 0]
    assert cnt.dtype == np.int16 and cnt.shape == (50, 59) and cnt[10, 26] == -123
    assert mrk["pos"].tolist() == [[11, 31]] and mrk["y"].tolist() == [[-1, 1]]
    assert set(nfo.dtype.names) == {"fs", "classes", "clab", "xpos", "ypos"}
    assert nfo["fs"].item() == 100 and texts(nfo["classes"]) == ["left", "foot"]
    names = texts(nfo["clab"])
    assert nfo["clab"].shape == (1, 59)
    assert [names[index] for index in (0, 16, 26, 28, 58)] == ["AF3", "CFC7", "C3", "Cz", "O2"]


def test_iva_hides_test_labels_as_nan_and_a_continuous_part_has_no_markers():
    signals, names = np.zeros((118, 50)), layouts.III4_CHANNELS
    fields = {"cues": [0, 9], "codes": np.array([2, np.nan]), "marker_classes": ["right", "foot"]}
    stored = as_matlab_has_it(layouts.berlin_variables(signals, 100, names, **fields))
    mrk, nfo = stored["mrk"][0, 0], stored["nfo"][0, 0]
    assert mrk["pos"].dtype == np.int32 and texts(mrk["className"]) == ["right", "foot"]
    np.testing.assert_array_equal(mrk["y"], [[2, np.nan]])
    assert "classes" not in nfo.dtype.names
    assert [texts(nfo["clab"])[index] for index in (0, 51, 53, 117)] == ["Fp1", "C3", "Cz", "I2"]
    assert "mrk" not in layouts.berlin_variables(signals, 100, names)


def test_tuebingen_has_trials_by_channels_by_samples_and_labels_in_exponent_form():
    trials = np.arange(24.0).reshape(2, 3, 4)
    stored = as_matlab_has_it(layouts.tuebingen_variables(trials, np.array([-1, 1])))
    assert stored["X"][1, 2, 3] == 23 and stored["Y"].tolist() == [[-1], [1]]
    assert list(layouts.tuebingen_variables(trials, None)) == ["X"]
    assert layouts.label_lines(np.array([1, -1])) == b"   1.0000000e+00\n  -1.0000000e+00\n"


def test_bnci_marks_the_cross_three_seconds_before_the_cue():
    signals = np.zeros((30, 7000))
    signals[10, 6000] = 4.5
    days = [layouts.bnci_day(signals, [23 * 256], np.array([4]), day) for day in (1, 2)]
    data = as_matlab_has_it(layouts.bnci_variables(days))["data"]
    day = data[0, 1][0, 0]
    assert data.shape == (1, 2) and day["X"].shape == (7000, 30) and day["X"][6000, 10] == 4.5
    assert [day[name].item() for name in ("trial", "y", "fs", "session")] == [5121, 4, 256, 2]
    assert texts(day["classes"]) == ["WORD", "SUB", "NAV", "HAND", "FEET"]
    assert layouts.BNCI_CHANNELS[9:14] == ["T3", "C3", "Cz", "C4", "T4"]


def test_mtc_has_kaggles_columns_and_paths():
    eeg, motion = np.full((8, 2), 300_000.5), np.zeros((6, 2))
    table = layouts.mtc_session_csv(np.array([0, 0.004]), eeg, motion, np.array([True, False]))
    header, first, second = table.decode().splitlines()
    assert header == (
        "Time,FZ,C3,CZ,C4,PZ,PO7,OZ,PO8,AccX,AccY,AccZ,Gyro1,Gyro2,Gyro3,Battery,Counter,Validation"
    )
    assert first.endswith(",100.0,1.0,1.0") and second.endswith(",100.0,2.0,0.0")
    train = layouts.MtcSession("SSVEP", "train", "S1", 2)
    test = layouts.MtcSession("MI", "test", "S36", 1)
    assert train.path == "SSVEP/train/S1/2/EEGdata.csv"
    assert layouts.mtc_indexes({train: ["Forward"], test: ["Left"]}) == {
        "train.csv": b"id,subject_id,task,trial_session,trial,label\n1,S1,SSVEP,2,1,Forward\n",
        "validation.csv": b"id,subject_id,task,trial_session,trial,label\n",
        "test.csv": b"id,subject_id,task,trial_session,trial\n2,S36,MI,1,1\n",
        "sample_submission.csv": b"id,label\n2,\n",
    }


def test_a_real_physionet_run_is_written_as_it_was_published(physionet):
    real = mne.io.read_raw_edf(physionet / "S001/S001R04.edf", verbose="error")
    names = [name.rstrip(".").upper() for name in real.ch_names]
    annotations = list(zip(real.annotations.onset, real.annotations.description, strict=True))
    Path("a.edf").write_bytes(layouts.physionet_edf(1e6 * real.get_data(), names, annotations))
    written = mne.io.read_raw_edf("a.edf", verbose="error")
    assert written.ch_names == real.ch_names and written.info["sfreq"] == real.info["sfreq"]
    assert list(written.annotations.description) == list(real.annotations.description)
    np.testing.assert_allclose(written.get_data(), real.get_data(), atol=1e-7)


def test_a_real_kalunga_run_is_written_as_it_was_published(kalunga):
    real = mne.io.read_raw_fif(kalunga / "subject01_run1_raw.fif", verbose="error")
    cues, _, codes = mne.find_events(real, verbose="error").T
    microvolts = 1e3 * real.get_data("eeg")
    content = layouts.kalunga_fif(microvolts, layouts.KALUNGA_CHANNELS, cues, codes)
    Path("a_raw.fif").write_bytes(content)
    written = mne.io.read_raw_fif("a_raw.fif", verbose="error")
    assert written.ch_names[:8] == real.ch_names[:8] and written.info["sfreq"] == real.info["sfreq"]
    assert written.get_channel_types() == real.get_channel_types()
    np.testing.assert_allclose(written.get_data(), real.get_data(), rtol=1e-6)
