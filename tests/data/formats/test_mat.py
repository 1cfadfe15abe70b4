"""MAT files as labs lay them out."""

from pathlib import Path

import numpy as np
import pytest

from bciexp import BciexpError
from tests import headsets as h
from tests.headsets import CODES, NAMES, assert_read, cell, read, warned

Y, CH = np.array(CODES, float), [f"Ch{n}" for n in (1, 2, 3, 4)]
SIDES = {"labels": ["left hand", "feet"]}


LAYOUTS = {
    "trials first": ({"X": h.trials(), "y": Y, "fs": 128.0}, {"names": CH}),
    "trials last": (
        {
            "s": {
                "data": h.trials().transpose(2, 1, 0),
                "labels": Y,
                "srate": 128.0,
                "channels": cell(NAMES),
            }
        },
        {},
    ),
    "one-hot": (
        {"x": h.trials(), "y": np.eye(2)[np.subtract(CODES, 1)].T, "fs": 128.0},
        {"names": CH},
    ),
    "a code for each sample": (
        {"eeg": h.eeg(), "marker": h.pulses(width=9), "Fs": 128.0},
        {"names": CH},
    ),
    "a trigger row": (
        {"y": np.vstack([h.clock(128), h.eeg(), h.pulses(width=99)]), "SR": 128.0},
        {"names": [*CH[1:], "Ch5"]},
    ),
    "named classes": (
        {
            "data": {
                "X": h.eeg().T,
                "trial": h.cues() + 1.0,
                "y": Y,
                "fs": 128.0,
                "classes": cell(SIDES["labels"]),
            }
        },
        {"names": CH, **SIDES},
    ),
    "fieldtrip": (
        {
            "d": {
                "trial": cell(h.trials(32)),
                "time": cell([np.arange(-32, 128) / 128] * 10),
                "label": cell(NAMES),
                "fsample": 128.0,
                "trialinfo": Y,
            }
        },
        {},
    ),
}


@pytest.mark.parametrize("version", ["5", "7.3"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_mat_arrays_as_labs_lay_them_out(layout, version):
    variables, options = LAYOUTS[layout]
    h.mat("a.mat", version, **variables)
    assert_read(**options)


def test_a_mat_file_of_several_runs():
    run = {"X": h.eeg().T, "trial": h.cues() + 1.0, "y": Y, "fs": 128.0}
    h.mat("a.mat", data=cell([run | {"trial": [], "y": []}, run, run | {"X": 2 * h.eeg().T}]))
    X, _, metadata = read()
    assert metadata["run"].tolist() == [2] * 10 + [3] * 10
    np.testing.assert_array_equal(X, [*h.trials(), *2 * h.trials()])


@pytest.mark.parametrize("is_nested", [True, False])
def test_each_signal_of_a_mat_file_keeps_its_own_cues_labels_and_rate(is_nested):
    later = {"x": np.pad(h.eeg(), ((0, 0), (50, 0))).T, "t": h.cues() + 51.0, "y": 3 - Y}
    parts = {"train": {"x": h.eeg().T, "t": h.cues() + 1.0, "y": Y}, "test": later}
    flat = {f"{key}_{part}": value for part in parts for key, value in parts[part].items()}
    h.mat("a.mat", hdr={"Fs": 1000.0}, fs=128.0, **(parts if is_nested else flat))
    X, y, _ = read()
    assert ([*h.trials(), *h.trials()] == X).all() and y.astype(float).tolist() == [*Y, *3 - Y]
    assert read(variable="test.x" if is_nested else "x_test")[1].astype(float).tolist() == [*3 - Y]


def test_an_array_for_each_class_or_an_axis_for_the_flickers():
    h.mat("a.mat", left=h.trials()[:4], right=h.trials()[4:], fs=128.0)
    h.mat("locations.mat", x=np.arange(4.0))
    X, y, _ = read()
    assert (h.trials() == X).all() and y.tolist() == ["left"] * 4 + ["right"] * 6
    blocks = h.trials().reshape(2, 5, 4, 128).transpose(2, 3, 0, 1)
    h.mat("a.mat", EEG=blocks, info={"srate": 128.0, "freqs": [8, 8.5, 9, 10, 11]})
    assert read()[1].tolist() == ["8hz", "8.5hz", "9hz", "10hz", "11hz"] * 2


def test_a_guess_at_the_axes_is_told_and_can_be_overruled():
    blocks = h.trials().reshape(5, 2, 4, 128)
    h.mat("a.mat", eeg=blocks.transpose(1, 2, 3, 0))
    with pytest.raises(BciexpError, match=r"a\.mat states no sampling rate.*sfreq"):
        read()
    assert "2 (class) by 4 (channel) by 128 (sample) by 5 (trial)" in warned(sfreq=128)
    h.mat("a.mat", eeg=blocks.transpose(2, 3, 0, 1))
    X, y, _ = read(sfreq=128, axes=["channel", "sample", "Trial", "class"])
    assert y.tolist() == ["1", "2"] * 5 and (h.trials() == X).all()
    with pytest.raises(BciexpError, match="`axes` needs 4 names"):
        read(sfreq=128, axes=["channel", "sample"])


def test_a_mat_file_cannot_read_another_file():
    import h5py

    h.berlin_mat("a.mat", "7.3")
    Path("private").write_bytes(bytes(800))
    with h5py.File("a.mat", "a") as content:
        content.create_dataset("more", (100,), "f8", external=[("private", 0, 800)])
    with pytest.raises(BciexpError, match="more is stored in another file"):
        read()


def test_the_runs_of_a_mat_7_3_file_have_one_order_in_every_process():
    classes = ["feet", "idle", "left", "rest", "right"]
    arrays = dict(zip(classes, h.trials().reshape(5, 2, 4, 128), strict=True))
    h.mat("a.mat", "7.3", **arrays, fs=128.0)
    assert read()[1].tolist() == np.repeat(classes, 2).tolist()


def test_continuous_arrays_for_each_class_share_one_trigger():
    h.mat("a.mat", left=h.eeg(), right=2 * h.eeg(), marker=h.pulses(width=5), fs=128.0)
    X, y, _ = read()
    np.testing.assert_array_equal(X, [*h.trials(), *2 * h.trials()])
    assert y.tolist() == ["left"] * 10 + ["right"] * 10


def test_a_misspelled_variable_is_answered_with_the_nearest():
    h.berlin_mat("a.mat")
    with pytest.raises(BciexpError, match=r"no source of events named 'mrk.yy'. Choose from: y"):
        read(event_column="mrk.yy")
    with pytest.raises(BciexpError, match=r"no array named 'cntt'.*'cnt'"):
        read(variable="cntt")
