"""What the codes of events mean."""

import unicodedata

import numpy as np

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
)

SIDES = ["left", "right"]
WORDS = [SIDES[code - 1] for code in CODES]


def test_a_cue_stored_twice_is_one_trial():
    edf("a.edf", columns(NAMES) | {"Trigger": np.roll(pulses(), 2)}, h.annotations())
    assert_read()
    assert "(a second copy of a cue)" in told().splitlines()[2]
    edf("a.edf", columns(NAMES) | {"Trigger": np.roll(pulses(), 2)}, h.annotations(WORDS))
    assert_read(labels=SIDES)
    assert_read(labels=SIDES, events={1: "left", 2: "right", "left": "left", "right": "right"})


def test_the_graz_codes():
    others = [*h.annotations([768] * 10, -99), (500, 1023), (900, 32766), (20, 276)]
    names = ["EEG:C3", "EEG:Cz", "EEG.C4", "EOG:ch01"]
    h.gdf("a.gdf", [*h.annotations(np.add(CODES, 768)), *others], names)
    _, y, metadata = read(bad_trials="keep")
    assert (
        y.tolist() == [str(768 + code) for code in CODES]
        and metadata.attrs["channels"] == NAMES[:3]
    )
    assert "768 × 10 (the start of a trial)" in told().splitlines()[2]
    assert "1 trial left out, marked as rejected: a.gdf (cue at 3.02 s)" in told()
    assert "at 7.0 s (a pause)" in told() and len(read()[1]) == 8
    assert set(read(events={768: "start", 769: "left"})[1]) == {"start", "left"}
    assert read(channels=["EEG:C3"])[0].shape[1] == 1


def test_one_marker_in_any_case_and_unicode_form():
    forms = [
        unicodedata.normalize(form, word)
        for form in ("NFC", "NFD")
        for word in ("Öffnen", "öffnen")
    ]
    edf(
        "a.edf",
        notes=h.annotations([forms[n % 4] if c == 1 else "zu" for n, c in enumerate(CODES)]),
    )
    assert_read(labels=["öffnen", "zu"])
    assert_read(events={forms[2]: "1", "ZU": "2"})
