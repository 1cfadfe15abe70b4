"""The sidecars of BIDS."""

import shutil
from pathlib import Path

import pytest

from bciexp import BciexpError
from tests import headsets as h
from tests.headsets import (
    CODES,
    NAMES,
    assert_read,
    columns,
    edf,
    read,
    save,
    told,
)

NOISE = h.eeg(count=1)[0]
SIDES = ["left", "right"]
WORDS = [SIDES[code - 1] for code in CODES]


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
