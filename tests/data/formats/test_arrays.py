"""Arrays in NPY, NPZ, MAT and HDF5 files, which one reader gives the same meaning."""

from pathlib import Path

import numpy as np
import pytest

from bciexp import BciexpError
from tests import headsets as h
from tests.headsets import CODES, NAMES, assert_read, read, told

CH = ["Ch1", "Ch2", "Ch3", "Ch4"]
SAVERS = {
    "a.npz": np.savez,
    "a.mat": lambda path, **arrays: h.mat(path, **arrays),
    "a.h5": h.hdf5,
}
LAYOUTS = {
    "cut": {"X": h.trials(), "y": CODES},
    "cut, channels last": {"signal": h.trials().swapaxes(1, 2), "label": CODES},
    "a code for each sample": {"eeg": h.eeg().T, "markers": h.pulses(width=5)},
    "MNE's events": {"data": h.eeg(), "events": np.column_stack([h.cues(), [0] * 10, CODES])},
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("name", SAVERS)
def test_each_kind_of_file_gives_the_same_trials(name, layout):
    SAVERS[name](name, **LAYOUTS[layout], fs=128.0)
    assert_read(names=NAMES if name == "a.h5" else CH)


def test_positions_count_from_1_in_matlab_and_from_0_in_python():
    np.savez("a.npz", eeg=h.eeg(), event_samples=h.cues(), event_types=CODES, fs=128)
    h.mat("b.mat", eeg=h.eeg(), pos=h.cues() + 1.0, y=CODES, fs=128.0)
    assert_read("a.npz", names=CH)
    assert_read("b.mat", names=CH)


@pytest.mark.parametrize("group", ["s{}", "subject_{}/session_{}"])
def test_the_groups_of_one_file_are_subjects(group):
    groups = {group.format(who, day) for who in (1, 2) for day in (1, 2)}
    h.hdf5("a.h5", **{f"{one}/{key}": a for one in groups for key, a in LAYOUTS["cut"].items()})
    assert read()[2]["subject"].tolist() == np.repeat([1, 2], 5 * len(groups)).tolist()


def test_a_dataset_for_each_trial_with_its_label_as_an_attribute():
    import h5py

    with h5py.File("a.h5", "w") as root:
        root.attrs["fs"] = 128
        for number, trial in enumerate(h.trials()):
            root.create_dataset(f"trials/{number}", data=trial).attrs["label"] = CODES[number]
    assert_read(names=CH)


@pytest.mark.parametrize(
    ("signals", "labels"),
    [
        ("X_{}.npy", "y_{}.npy"),
        ("{}Data.npy", "{}Labels.txt"),
        ("{}/data/data_1.npy", "{}/label/label_1.npy"),
        ("{}_eeg.npy", "labels/{}.csv"),
    ],
)
def test_labels_in_a_second_file(signals, labels):
    for part, codes in {"train": CODES, "test": CODES[::-1]}.items():
        for name in (signals, labels):
            Path(name.format(part)).parent.mkdir(parents=True, exist_ok=True)
        np.save(signals.format(part), h.trials() + (part == "train"))
        (np.save if labels.endswith("npy") else np.savetxt)(labels.format(part), codes)
    X, y, _ = read(sfreq=128)
    assert ([*h.trials(), *h.trials() + 1] == X).all()
    assert y.astype(int).tolist() == [*CODES[::-1], *CODES]


def test_a_brainflow_array_needs_no_setting():
    h.brainflow("a.txt")
    np.save("a.npy", np.loadtxt("a.txt").T)
    assert_read("a.npy", 250, h.numbered("EXG Channel", 8))


@pytest.mark.parametrize("layout", ["cut", "MNE's events"])
def test_only_the_trials_with_missing_values_are_left_out(layout):
    (name, signals), labels = LAYOUTS[layout].items()
    signals = signals.copy()
    signals[(2, 1, 9) if layout == "cut" else (1, h.cues()[2] + 9)] = np.nan
    np.savez("a.npz", **dict([(name, signals), labels]), fs=128)
    np.testing.assert_array_equal(read()[0], np.delete(h.trials(), 2, axis=0))
    assert "1 trial left out" in told()


def test_a_picture_is_not_taken_for_eeg():
    picture = np.random.default_rng(0).integers(256, size=(300, 400, 3), dtype="u1")
    h.mat("a.mat", image=picture, session={"signals": h.eeg(), "marker": h.pulses(), "fs": 128.0})
    assert_read(names=CH)


def test_a_pickled_array_is_never_loaded():
    class Trap:
        def __reduce__(self):
            return Path.touch, (Path("was_run"),)

    np.save("a.npy", np.array([Trap()], object))
    with pytest.raises(BciexpError, match="never unpickled"):
        read(sfreq=128)
    assert not Path("was_run").exists()


def test_ids_and_missing_labels_are_no_classes():
    np.save("X.npy", h.trials())
    h.save("labels.csv", {"id": range(10), "label": ["NaN", "n/a", *CODES[2:]]})
    assert read(sfreq=128)[1].astype(int).tolist() == CODES[2:]


def test_a_list_as_long_as_the_samples_does_not_make_them_trials():
    smooth = h.trials().cumsum(axis=-1)
    np.savez("a.npz", X=smooth, y=np.resize(CODES, 128), fs=128)
    assert h.files().guess.settings["axes"].index("sample") == 2
