"""Users' binary formats: XDF, MAT, and those that MNE reads."""

import json
import zipfile
from functools import partial
from pathlib import Path

import mne
import numpy as np
import pytest
from scipy.io import savemat

from bciexp import BciexpError
from tests import headsets as h
from tests.headsets import CODES, NAMES, assert_read, cell, read, told, trials_of, warned

DIN = {"labels": ["din1", "din2"]}
FORMATS = {
    "xdf": ("a.xdf", h.xdf, {}),
    "mat": ("a.mat", h.berlin_mat, {}),
    "mat 7.3": ("a.mat", partial(h.berlin_mat, version="7.3"), {}),
    "bci2000": ("a.dat", h.bci2000, {}),
    "neuroscan": ("a.cnt", h.neuroscan, {"atol": 1e-4}),
    "neuroscan, miscounted": ("a.cnt", partial(h.neuroscan, is_counted=False), {"atol": 1e-4}),
    "neuroscan, 32 bits": (
        "a.cnt",
        partial(h.neuroscan, bits=32, is_counted=False),
        {"atol": 1e-4},
    ),
    "ant": ("a.cnt", h.ant, {"atol": 0.01}),
    "egi": ("a.raw", h.egi, {"names": ["E1", "E2", "E3", "E4"], **DIN}),
    "mff": (
        "a.mff",
        h.mff,
        {"sfreq": 250, "names": [*(f"E{n}" for n in range(1, 33)), "Vertex Reference"], **DIN},
    ),
    "gdf in µV": ("a.gdf", lambda path: h.gdf(path, h.annotations()), {}),
}


@pytest.mark.parametrize("form", FORMATS)
def test_a_format_is_read_to_the_sample(form):
    name, write, options = FORMATS[form]
    write(name)
    assert_read(**options)


def test_bci2000_gives_mnes_numbers_with_the_gain():
    h.bci2000("a.dat")
    theirs = mne.io.read_raw_bci2k("a.dat", preload=True, verbose="error").get_data("eeg")
    dataset = h.files()
    np.testing.assert_allclose(dataset.read(dataset.runs(1, ())[0]).signals, (theirs - 6) / 2)


def test_xdf_says_what_it_leaves():
    motion = h.xdf_stream(4, "imu", "Accelerometer", [100, 101], np.ones((2, 3)), 50)
    h.xdf("a.xdf", more=motion)
    for text in ("without the stream imu", "stream unused is empty", "A9 (of the type MISC"):
        assert text in told()


def test_xdf_places_cues_by_their_time_after_a_gap():
    h.xdf("a.xdf", kept=np.r_[:280, 340 : h.SECONDS * 128])
    assert_read()
    assert "at 2.2 s (a gap of 0.4" in told()


def test_xdf_markers_that_are_json():
    sides = ["left", "right"]
    markers = [{"n": n, "info": {"Side": sides[c - 1], "hard": n < 5}} for n, c in enumerate(CODES)]
    h.xdf("a.xdf", list(map(json.dumps, markers)))
    assert_read(labels=sides)
    assert read(event_column="hard")[1].tolist() == ["true"] * 5 + ["false"] * 5


def test_xdf_markers_beside_their_times_and_a_wrong_nominal_rate():
    times = 100 + h.clock(128)
    rows = np.column_stack([times[h.cues()], CODES, times[h.cues()] + 1])
    content = h.xdf_stream(1, "m", "Markers", times[h.cues()], rows)
    content += h.xdf_stream(2, "e", "EEG", times, h.eeg().T.copy(), 256)
    Path("a.xdf").write_bytes(b"XDF:" + content)
    with pytest.raises(BciexpError, match=r"states a rate of 256 Hz.* run at 128 Hz.*sfreq to 128"):
        read(window=(0, 0.2))
    assert "read at 256 Hz, though its times run at 128" in told(window=(0, 0.2), sfreq=256)
    X, y, _ = read(sfreq=128)
    assert (h.trials() == X).all() and y.astype(int).tolist() == CODES


def test_xdf_with_two_amplifiers_needs_one_named():
    h.xdf("a.xdf", more=h.xdf_stream(4, "other", "EEG", [100, 101], np.ones((2, 3)), 128))
    with pytest.raises(BciexpError, match=r"EEG in other, amp. Choose one with `stream`"):
        read()
    assert_read(stream="AMP")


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
    flat = {f"{key}_{part}": own for part in parts for key, own in parts[part].items()}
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
    with pytest.raises(BciexpError, match=r"a\.mat .* no rate.*sfreq"):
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


@pytest.mark.parametrize("name", ["a.edf", "a.bdf"])
def test_a_count_of_records_that_was_never_written(name):
    h.edf(path := Path(name), notes=h.annotations())
    content = path.read_bytes()
    path.write_bytes(unknown := content[:236] + b"-1      " + content[244:])
    assert_read()
    for cut in (unknown[:-100], content[:-100]):
        path.write_bytes(cut)
        with pytest.raises(BciexpError, match=r"cut off or damaged .it ends"):
            read()


def test_annotations_in_latin_1():
    h.edf(path := Path("a.edf"), notes=h.annotations([f"X{code}" for code in CODES]))
    path.write_bytes(path.read_bytes().replace(b"\x14X", b"\x14\xe9"))
    assert_read(labels=["é1", "é2"])


def test_an_event_after_the_last_sample_is_no_damage():
    h.gdf("a.gdf", [*h.annotations(), (h.SECONDS * 128 + 60, 32770)])
    assert_read()
    assert "1 event outside its signal" in told()


def test_brainvision_renamed_zipped_or_incomplete():
    h.brainvision("d/a.vhdr")
    for old in list(Path("d").iterdir()):
        old.rename(old.with_name(f"P1{old.suffix.upper()}"))
    assert_read("d", events={1: "1", 2: "2"}, atol=1e-4)
    with zipfile.ZipFile("a.zip", "w") as archive:
        for path in Path("d").iterdir():
            archive.write(path)
    assert_read("a.zip", events={1: "1", 2: "2"}, atol=1e-4)
    samples = Path("d/P1.EEG")
    samples.write_bytes(samples.read_bytes()[:16000])
    with pytest.raises(BciexpError, match=r"cut off or damaged .its samples end at 7.8"):
        read("d")
    samples.unlink()
    with pytest.raises(BciexpError, match=r"needs a file that is not there .*a\.eeg"):
        read("d")


def test_a_pause_in_brainvision_is_named():
    h.brainvision("a.vhdr", "Mk50=New Segment,,450,1,0,20200101000000000000\n")
    assert "a.vhdr at 3.5 s (a pause)" in told()
    assert read()[2]["trial"].tolist() == [1, *range(3, 11)]


def test_an_eeglab_epoch_has_the_class_of_its_event_at_time_0():
    epochs = [
        (cell(["cross", f"c{code}", "key"][index % 2 :]), cell([-200.0, 0.0, 400.0][index % 2 :]))
        for index, code in enumerate(CODES)
    ]
    content = {"data": h.trials(32).transpose(1, 2, 0), "nbchan": 4, "pnts": 160, "trials": 10}
    content |= {"srate": 128.0, "xmin": -0.25, "xmax": 127 / 128, "event": []}
    content["chanlocs"] = np.array([(name,) for name in NAMES], [("labels", "O")])
    content["epoch"] = np.array(epochs, [("eventtype", "O"), ("eventlatency", "O")])
    savemat("a.set", {"EEG": content}, appendmat=False)
    assert_read(labels=["c1", "c2"])
    joined = {f"{first}c{code}/key": str(code) for first in ("", "cross/") for code in (1, 2)}
    assert_read(events=joined)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.edf", b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        ("a.set", b"<!DOCTYPE html>", "a web page"),
        ("a.edf", b"\xffBIOSEMI" + bytes(999), "is BDF, not EDF. Rename it to .bdf"),
        ("a.gdf", b"hello", "does not begin as GDF"),
        ("a.xdf", b"", "is empty"),
        ("a.ov", b"x", r"a\.ov, in no format that is read.*\.edf.*\.xdf"),
        ("a.csv", b"name,town\nAda,London\n", "no rows of numbers"),
    ],
)
def test_what_is_not_damaged_is_not_called_so(name, content, cause):
    Path(name).write_bytes(content)
    with pytest.raises(BciexpError, match=cause) as error:
        trials_of()
    assert "damaged" not in str(error.value)
