"""XDF files and their marker streams."""

import json
from pathlib import Path

import numpy as np
import pytest

from bciexp import BciexpError
from tests import headsets as h
from tests.headsets import CODES, assert_read, read, told


def test_xdf_says_what_it_leaves():
    motion = h.xdf_stream(
        4, "imu", "Accelerometer", 100 + h.clock(128), h.eeg(count=3).T.copy(), 128
    )
    h.xdf("a.xdf", more=motion)
    for text in ("no markers are in unused, imu", "A9 (of the type MISC"):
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
    with pytest.raises(BciexpError, match=r"states a rate of 256 Hz.* run at 128 Hz.*`sfreq: 128"):
        read(window=(0, 0.2))
    assert "read at 256 Hz, though its times run at 128" in told(window=(0, 0.2), sfreq=256)
    X, y, _ = read(sfreq=128)
    assert (h.trials() == X).all() and y.astype(int).tolist() == CODES


def test_xdf_with_two_amplifiers_needs_one_named():
    h.xdf("a.xdf", more=h.xdf_stream(4, "other", "EEG", [100, 101], np.ones((2, 3)), 128))
    with pytest.raises(BciexpError, match=r"EEG in other, amp. Set .*`stream: amp`"):
        read()
    assert_read(stream="AMP")


def test_a_marker_stream_that_declares_a_rate_keeps_its_repeats():
    times = 100 + h.clock(128)
    content = h.xdf_stream(1, "m", "Markers", times[h.cues()], np.array([CODES], float).T, 100)
    content += h.xdf_stream(2, "e", "EEG", times, h.eeg().T.copy(), 128)
    Path("a.xdf").write_bytes(b"XDF:" + content)
    assert_read(names=["Ch1", "Ch2", "Ch3", "Ch4"])


TIMES = 100 + h.clock(128)
AT_CUES = TIMES[h.cues()]
PULSE = h.xdf_stream(5, "heart", "HeartRate", TIMES[::128], 60.0 + np.arange(22)[:, None] % 3)
MARKERS = {
    "typed as EEG": h.xdf_stream(1, "m", "EEG", TIMES, 1.0 * h.pulses()[:, None], 128),
    "a held level": h.xdf_stream(1, "m", "Markers", TIMES, 1.0 * h.pulses(width=40)[:, None], 128),
    "text at a rate": h.xdf_stream(1, "m", "Markers", AT_CUES, list(map(str, CODES)), 100),
    "beside a pulse": PULSE + h.xdf_stream(1, "m", "Markers", AT_CUES, 1.0 * np.c_[CODES]),
}


@pytest.mark.parametrize("kind", MARKERS)
def test_markers_in_any_kind_of_stream(kind):
    eeg = h.xdf_stream(2, "e", "EEG", TIMES, h.eeg().T.copy(), 128)
    Path("a.xdf").write_bytes(b"XDF:" + MARKERS[kind] + eeg)
    assert_read(names=["Ch1", "Ch2", "Ch3", "Ch4"])
    assert_read(names=["Ch1", "Ch2", "Ch3", "Ch4"], event_column="m")


def test_a_broken_footer_loses_nothing():
    h.xdf("a.xdf")
    Path("a.xdf").write_bytes(Path("a.xdf").read_bytes()[:-7])
    assert_read()
    assert "no whole footer" in told()
