"""Which signals become channels, and what is said of the others."""

import numpy as np
import pytest

from bciexp import BciexpError
from bciexp.data.electrodes import channel_index
from bciexp.datasets import from_arrays
from bciexp.findings import lines
from bciexp.paradigms import MotorImagery
from tests import headsets as h
from tests.headsets import (
    CODES,
    NAMES,
    assert_read,
    columns,
    edf,
    pulses,
    read,
    told,
    trials_of,
    warned,
)

NOISE = h.eeg(count=1)[0]


IMPOSTORS = {
    "steps": 10 * pulses(width=100),
    "a noisy pulse": 900 * pulses(width=20) + NOISE,
    "a counter": np.arange(len(NOISE)) % 256,
    "flags": (NOISE > 0) * 1.0,
}


@pytest.mark.parametrize("kind", IMPOSTORS)
def test_what_does_not_look_like_eeg_is_left_out_whatever_its_name(kind):
    names = ["ch1", "ch2", "ch3", "ch4"]
    edf("a.edf", columns(names) | {"extra input": IMPOSTORS[kind]}, h.annotations())
    assert_read(names=names)
    assert "Left out: extra input (it " in told() and not warned()
    listed = trials_of(channels=[*names, "extra input"])
    assert "extra input (it " in lines(listed.findings, "remark")[-1]
    assert not lines(listed.findings, "warning")
    edf("a.edf", columns(names) | {"ch5": IMPOSTORS[kind]}, h.annotations())
    if kind == "flags":  # an electrode, too, may be coarse
        assert "used, but perhaps no EEG: ch5 (it " in warned()
    else:
        assert "Left out: ch5 (it " in told()


def test_a_failed_electrode_and_blinks_stay():
    blinks = np.convolve(pulses() > 0, 400 * np.hanning(40), "same")
    signals = columns(NAMES) | {
        "Fp1": NOISE / 10 + blinks,
        "O1": np.where(h.clock(128) > 9, 999, NOISE),
    }
    edf("a.edf", signals | {"O2": 0 * NOISE}, h.annotations())
    assert read()[2].attrs["channels"] == [*NAMES, "Fp1", "O1", "O2"]
    assert "no EEG: O1 (it is stuck" in warned() and "flat channels: O2" in told()


def test_channels_are_left_out_by_name_type_unit_and_rate():
    more = dict.fromkeys(["Light", "Left EOG", "EXG1", "LACC1", "Belt"], NOISE) | {
        "Slow": NOISE[:22]
    }
    edf("a.edf", columns(NAMES) | more, h.annotations(), {"Slow": 1}, {"Belt": "mm"})
    assert read()[2].attrs["channels"] == [*NAMES, "LACC1"]
    for text in ("Light (named", "EXG1 (named", "Belt (in mm", "Slow (sampled"):
        assert text in told()
    assert "Left EOG (EOG, for the controls)" in told().splitlines()[1]
    edf("a.edf", columns(names := ["ExG1", "ExG2", "ExG3", "ExG4"]), h.annotations())
    assert_read(names=names)


def test_an_electrode_is_found_beside_its_reference():
    edf("a.edf", columns([f"EEG {name}-Fz" for name in NAMES]), h.annotations())
    assert_read(names=[f"{name}-Fz" for name in NAMES])
    assert_read(channels=NAMES)
    with pytest.raises(BciexpError, match="no channel named 'C3-C4'"):
        read(channels=["C3-C4"])


def test_arrays_with_a_label_among_their_channels_get_a_warning(caplog):
    X = h.trials()
    X[:, 3] = np.array(CODES)[:, None]
    MotorImagery(band=None).get_data(from_arrays(X * 1e-6, CODES, sfreq=128))
    assert "no EEG: Ch4 (it moves in steps" in caplog.text and "likely in V" in caplog.text


def test_bad_channels_are_dropped_or_interpolated_as_mne_does():
    names = ["Fz", "C3", "Cz", "C4", "Pz", "F3", "P4", "Oz"]
    made = h.raw(names=names)
    made.info["bads"] = ["Cz"]
    made.save("a_raw.fif", fmt="double", verbose=0)
    assert "Cz (marked as bad)" in told().splitlines()[1] and not warned()
    assert read()[0].shape[1] == 7 == read(channels=names, bad_channels="drop")[0].shape[1]
    assert read(bad_channels="keep")[0].shape[1] == 8 == read(channels=names)[0].shape[1]
    made.set_montage("colin27_1005").interpolate_bads(origin=(0, 0.013, 0.046), verbose=0)
    theirs = np.stack([1e6 * made.get_data(start=cue, stop=cue + 128) for cue in h.cues()])
    np.testing.assert_allclose(read(bad_channels="interpolate")[0], theirs, atol=1e-6)


def test_the_pins_of_a_bank_have_no_position():
    pins = [f"{bank}{number}" for bank in "ABCD" for number in range(1, 33)]
    h.edf("a.bdf", h.columns(pins), h.annotations())
    arrays = from_arrays(np.ones((2, 128, 130)), [1, 2], sfreq=128, channels=pins)
    for _, _, metadata in (read(), MotorImagery(band=None).get_data(arrays)):
        channels = metadata.attrs["channels"]
        assert len(channels) == 128 and not metadata.attrs["positions"]
        assert channel_index("C3", channels) is None and channel_index("Pin C3", pins) == 66
    assert read(channels=["C3", "B5"])[2].attrs["channels"] == ["Pin C3", "B5"]
    assert "with no 10-05 position" in told() and not warned()
    ten_ten = [*(f"F{number}" for number in range(1, 13)), "Fz", "C3"]
    h.edf("a.bdf", h.columns(ten_ten), h.annotations())
    assert read()[2].attrs["channels"] == ten_ten


def test_names_for_numbered_channels_and_the_files_own_names():
    h.brainflow("a.csv", 15, 4, 200)
    assert_read(".", 200, channel_names=["c3", "CZ", "C4", "Pz"])
    assert read(channel_names=h.NAMES, channels=["C4"])[2].attrs["channels"] == ["C4"]
    with pytest.raises(BciexpError, match=r"has 4 channels .* `channel_names` has 2"):
        read(channel_names=["C3", "C4"])
    h.mind_monitor("a.csv")
    assert read(channels=["RAW_AF7", "TP9"])[2].attrs["channels"] == ["RAW_AF7", "TP9"]


def test_a_listed_channel_that_a_file_lacks_is_refused_or_named():
    h.edf("a.edf", notes=h.annotations())
    with pytest.raises(BciexpError, match="no channel named 'C33'"):
        h.read(channels=[*h.NAMES, "C33"])
    assert "a.edf: it lacks channel C33" in h.warned(
        channels=[*h.NAMES, "C33"], bad_channels="drop"
    )
