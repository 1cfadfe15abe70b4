"""BrainVision's, EEGLAB's and BCI2000's files."""

import sys
import zipfile
from pathlib import Path

import mne
import numpy as np
import pytest
from scipy.io import savemat

from bciexp import BciexpError
from bciexp.draft.drafting import draft
from tests import headsets as h
from tests.headsets import CODES, NAMES, assert_read, cell, read, told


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


def save_eeglab_epochs():
    epochs = [
        (cell(["cross", f"c{code}", "key"][index % 2 :]), cell([-200.0, 0.0, 400.0][index % 2 :]))
        for index, code in enumerate(CODES)
    ]
    content = {"data": h.trials(32).transpose(1, 2, 0), "nbchan": 4, "pnts": 160, "trials": 10}
    content |= {"srate": 128.0, "xmin": -0.25, "xmax": 127 / 128, "event": []}
    content["chanlocs"] = np.array([(name,) for name in NAMES], [("labels", "O")])
    content["epoch"] = np.array(epochs, [("eventtype", "O"), ("eventlatency", "O")])
    savemat("a.set", {"EEG": content}, appendmat=False)


def test_an_eeglab_epoch_has_the_class_of_its_event_at_time_0():
    save_eeglab_epochs()
    assert_read(labels=["c1", "c2"])
    joined = {f"{first}c{code}/key": str(code) for first in ("", "cross/") for code in (1, 2)}
    assert_read(events=joined)


def test_eeglab_epochs_are_not_held_twice(monkeypatch):
    """The error of the attempt to read them as continuous would keep its copy of the file alive."""
    save_eeglab_epochs()
    read_epochs, pending_errors = mne.read_epochs_eeglab, []

    def watched(*args, **kwargs):
        pending_errors.append(sys.exception())
        return read_epochs(*args, **kwargs)

    monkeypatch.setattr(mne, "read_epochs_eeglab", watched)
    read()
    assert set(pending_errors) == {None}


def test_bci2000_gives_mnes_numbers_with_the_gain():
    h.bci2000("a.dat")
    theirs = mne.io.read_raw_bci2k("a.dat", preload=True, verbose="error").get_data("eeg")
    dataset = h.files()
    np.testing.assert_allclose(dataset.read(dataset.runs(1, ())[0]).signals, (theirs - 6) / 2)


def test_the_flashes_of_bci2000s_speller_are_targets_and_nontargets():
    flashes = h.pulses(width=12, codes=range(1, 11))
    h.bci2000("a.dat", states=1 + 2**9 * flashes + 2**15 * np.isin(flashes, (3, 8)))
    X, y, _ = h.read()
    assert (h.trials() == X).all() and np.flatnonzero(y == "target").tolist() == [2, 7]
    assert set(y) == {"target", "nontarget"}
    assert "name: erp" in draft(Path(), {}, answer=None).text
