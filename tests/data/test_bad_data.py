"""Channels and trials that are known to be bad stay out, unless they are asked for."""

from pathlib import Path

import mne
import numpy as np
import pytest

from bciexp import BciexpError
from bciexp.datasets import from_mne
from bciexp.findings import lines
from bciexp.paradigms import MotorImagery
from tests import headsets as h
from tests.headsets import CODES, NAMES, read, told, warned

RAW = MotorImagery(band=None, window=(0, 1))
LEAK = h.eeg()[1] / 10 + 900 * h.pulses(width=20)


def test_an_electrode_that_the_trigger_leaks_into():
    h.edf("a.edf", h.columns(NAMES) | {"Cz": LEAK}, h.annotations())
    assert read()[2].attrs["channels"] == ["C3", "C4", "Pz"]
    assert "Left out: Cz (it jumps at the events" in told() and not warned()
    for asked in ({"bad_channels": "keep"}, {"channels": NAMES}):
        assert read(**asked)[2].attrs["channels"] == NAMES
        assert "used as asked: Cz (it jumps" in told(**asked)
    dataset = h.files().as_input(model_channels=("C3", "Cz"))
    recording = dataset.read(dataset.runs(1, ())[0])
    assert (
        recording.channels == NAMES
        and "the model needs Cz" in lines(recording.findings, "warning")[0]
    )


@pytest.mark.parametrize("is_cut", [False, True])
def test_mnes_objects_lose_their_bad_channels(is_cut):
    made = h.raw()
    made[1], made.info["bads"] = 1e-6 * LEAK, ["Pz"]
    if is_cut:
        made = mne.Epochs(made, tmin=-0.5, tmax=1, baseline=None, preload=True, verbose="error")
    assert RAW.get_data(from_mne(made))[2].attrs["channels"] == ["C3", "C4"]
    assert RAW.get_data(from_mne(made, bad_channels="keep"))[2].attrs["channels"] == NAMES


def test_losing_many_channels_to_a_few_runs_is_the_users_decision():
    for number, bads in enumerate([[], [], ["C3", "Cz"]]):
        made = h.raw()
        made.info["bads"] = bads
        made.save(f"{number}_raw.fif", verbose=0)
    assert "only 2 channels are in every run" in warned() and "2_raw.fif" in warned()


def test_trials_in_a_bad_span_are_those_that_mne_rejects():
    made = h.raw()
    made.annotations.append([2.5, 8.2, 12.5], [3, 0.5, 0.6], ["BAD_blink", "bad", "Bad move"])
    made.save("a_raw.fif", verbose=0)
    theirs = mne.Epochs(made, tmin=0, tmax=127 / 128, baseline=None, preload=True, verbose="error")
    assert len(theirs) == 7
    for X, _, _ in (read(), RAW.get_data(from_mne(made))):
        np.testing.assert_allclose(X, 1e6 * theirs.get_data(), atol=1e-4)
    assert "3 trials left out, in a span that is marked as bad" in told() and not warned()
    assert len(read(bad_trials="keep")[1]) == 10 and "3 trials kept" in told(bad_trials="keep")
    assert len(RAW.get_data(from_mne(made, bad_trials="keep"))[1]) == 10
    assert len(read(events={1: "1", 2: "2", "BAD_blink": "blink"})[1]) == 10


def test_bad_spans_beside_and_in_a_file_of_events():
    made = h.raw()
    made.annotations.append(1.5, 0.1, "BAD_jaw")
    made.save("a_raw.fif", verbose=0)
    onsets, labels = [*h.cues() / 128, 4.5], [*CODES, "BAD_eyes"]
    h.save("log.tsv", {"onset": onsets, "duration": [*["n/a"] * 10, 3], "label": labels}, sep="\t")
    assert read(events_file="log.tsv")[2]["trial"].tolist() == [2, *range(5, 11)]


def test_trials_that_a_mat_file_marks():
    marks = np.isin(range(10), [0, 4]).astype(float)
    h.mat("a.mat", X=h.trials(), y=np.array(CODES, float), artifacts=marks, fs=128.0)
    np.testing.assert_array_equal(read()[0], h.trials()[marks == 0])


def test_losing_most_trials_names_the_way_to_keep_them():
    made = h.raw()
    made.annotations.append(0, 15, "BAD_cable")
    made.save("a_raw.fif", verbose=0)
    assert "most trials of subject 1 are left out" in warned()
    made.annotations.append(15, 7, "BAD_cable")
    made.save("a_raw.fif", overwrite=True, verbose=0)
    with pytest.raises(BciexpError, match=r"no trial of 1, 2.*`bad_trials: keep`"):
        read()


@pytest.mark.parametrize("form", ["csv", "xdf"])
def test_cues_inside_a_gap_are_no_trials(form):
    kept = np.r_[:600, 1100 : h.SECONDS * 128]
    if form == "xdf":
        h.xdf("a.xdf", kept=kept)
    else:
        h.save("a.csv", h.plain(time=h.clock(128, h.UNIX)).drop(columns="marker").iloc[kept])
        h.save("a_events.csv", {"timestamp": h.UNIX + h.cues() / 128, "label": CODES})
    for choice in ("drop", "keep"):
        np.testing.assert_allclose(read(bad_trials=choice)[0], np.delete(h.trials(), [2, 3], 0))
    assert "2 events in a gap without EEG" in told()


@pytest.mark.parametrize("markers_jump_too", [False, True])
def test_cues_after_the_clock_goes_back_are_no_trials(markers_jump_too):
    true = 100 + h.clock(128)
    stamps = true - 6 * (true >= 110.5)
    moments = (stamps if markers_jump_too else true)[h.cues()]
    content = h.xdf_stream(1, "m", "Markers", moments, list(map(str, CODES)))
    content += h.xdf_stream(2, "e", "EEG", stamps, h.eeg().T.copy(), 128)
    Path("a.xdf").write_bytes(b"XDF:" + content)
    np.testing.assert_array_equal(read()[0], h.trials()[:5])
    assert "goes back at 10.5 s, so 5 events after that may be misplaced" in warned()


def test_a_rate_that_uneven_timestamps_contradict_is_refused():
    table = {"Sample Index": np.arange(2816) % 256} | h.columns(h.numbered("EXG Channel", 4))
    table |= {"Timestamp": h.bursts(128), "Marker Channel": h.pulses()}
    h.save("a.txt", table, "%OpenBCI Raw EXG Data\n%Sample Rate = 250 Hz\n")
    with pytest.raises(BciexpError, match="states a rate of 250 Hz, but its timestamps run at 128"):
        read()
    np.testing.assert_array_equal(read(sfreq=128)[0], h.trials())
