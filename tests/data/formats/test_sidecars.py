"""Files of events, and the sidecars of BIDS."""

import shutil
from pathlib import Path

import mne
import numpy as np
import pytest

from bciexp import BciexpError
from tests import headsets as h
from tests.headsets import (
    CODES,
    NAMES,
    assert_read,
    columns,
    edf,
    plain,
    read,
    save,
    told,
    warned,
)

SIDES = ["left", "right"]
WORDS = [SIDES[code - 1] for code in CODES]


@pytest.mark.parametrize(
    "times",
    [
        {"onset": h.cues() / 128},
        {"onset_ms": h.cues() / 0.128},
        {"time (msec)": h.cues() / 0.128},
        {"sample": h.cues()},
        {"latency": h.cues() + 1},
        {"timestamp": h.UNIX + h.cues() / 128},
    ],
    ids=lambda times: next(iter(times)),
)
def test_a_separate_events_file(times):
    save("P1/eeg.csv", plain(time=h.clock(128, h.UNIX)).drop(columns="marker"))
    save("logs/1.CSV", times | {"Side": WORDS}, sep=";")
    settings = {"pattern": "P{subject}/*.csv", "events_file": "logs/{subject}.csv"}
    assert_read(labels=SIDES, **settings)
    assert not warned(**settings)


def test_events_files_of_mne_and_those_that_do_not_fit():
    made = mne.io.RawArray(h.eeg() * 1e-6, mne.create_info(NAMES, 128, "eeg"), 500, verbose=0)
    made.save("a_raw.fif", verbose=0)
    mne.write_events("a_raw-eve.fif", np.column_stack([h.cues() + 500, [0] * 10, CODES]))
    assert_read(atol=1e-4)
    made.set_annotations(mne.Annotations([0], 0, "start")).save(
        "a_raw.fif", overwrite=True, verbose=0
    )
    assert_read(events={1: "1", 2: "2"}, atol=1e-4)
    with pytest.raises(BciexpError, match=r"no events file \{stem}.log"):
        read(events_file="{stem}.log")
    save("a_raw.log", {"onset": h.cues(), "label": CODES})
    with pytest.raises(BciexpError, match=r"most of its events outside.*`sample`"):
        read(events_file="{stem}.log")


@pytest.mark.parametrize(("mark", "separator"), [(",", ","), (",", ";"), (",", "\t"), (".", ";")])
def test_samples_with_thousands_separators_are_refused(mark, separator):
    h.edf("a.edf")
    samples = [f"{cue:,}".replace(",", mark) for cue in h.cues()]
    save("a_events.csv", {"sample": samples, "label": CODES}, sep=separator)
    with pytest.raises(BciexpError, match=r"a_events.csv, line 6: sample is .*thousands"):
        read()


def test_a_file_of_events_labels_cut_trials_in_their_order():
    np.savez("a.npz", X=h.trials(), sfreq=128, channels=NAMES)
    save("a_events.csv", {"onset": range(10), "label": CODES})
    assert_read()
    save("a_events.csv", {"onset": range(9), "label": CODES[:9]})
    with pytest.raises(BciexpError, match=r"label \(9,\), which are no labels for 10 trials"):
        read()


def test_an_event_without_a_time_is_told():
    h.edf("a.edf")
    save("a_events.tsv", {"onset": [*h.cues() / 128, "n/a"], "value": [*CODES, 1]}, sep="\t")
    assert_read()
    assert "1 event with no time" in h.told()


def test_dates_need_timestamps_or_a_latency():
    h.edf("a.edf")
    events = {"timestamp": h.UNIX + h.cues() / 128, "label": CODES}
    save("a_events.csv", events)
    with pytest.raises(BciexpError, match="has dates, but the recording has no timestamps"):
        read()
    save("a_events.csv", events | {"latency": h.cues() / 128})
    assert_read()


def test_onsets_after_a_gap_follow_the_timestamps():
    save("a.csv", plain().drop(columns="marker").drop(index=range(280, 340)))
    save("a_events.csv", {"onset": h.cues() / 128, "label": CODES})
    assert_read()


NOISE = h.eeg(count=1)[0]


def test_bids_sidecars_are_inherited_and_the_nearest_counts():
    for subject in ("01", "02"):
        edf(
            f"b/sub-{subject}/eeg/sub-{subject}_task-mi_eeg.edf",
            columns(NAMES) | {"EEG X1": NOISE, "A9-REF": NOISE},
        )
    kinds = {"name": [*NAMES, "EEG X1", "A9-REF"], "type": ["n/a"] * 4 + ["ECG", "MISC"]}
    save("b/task-mi_channels.tsv", kinds, sep="\t")
    events = {"onset": h.cues() / 128, "duration": 0, "trial_type": "n/a", "value": CODES}
    save("b/task-mi_events.tsv", events, sep="\t")
    save("b/task-rest_events.tsv", events | {"value": 7}, sep="\t")
    save("b/sub-02/sub-02_task-mi_events.tsv", events | {"trial_type": WORDS}, sep="\t")
    assert_read("b/sub-01")
    assert_read("b/sub-02", labels=SIDES)
    assert "X1 (of the type ECG in channels.tsv)" in told("b/sub-01")
    Path("b/sub-02/eeg/sub-02_task-mi_events.tsv").write_text("onset\tduration\ttrial_type\n")
    with pytest.raises(BciexpError, match="have no events"):
        read("b/sub-02")
    shutil.make_archive("b", "zip", "b")
    assert_read("b.zip", pattern="sub-01/**/*.edf")
