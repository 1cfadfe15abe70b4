"""BrainVision's three files."""

import zipfile
from pathlib import Path

import pytest

from bciexp import BciexpError
from tests import headsets as h
from tests.headsets import assert_read, read, told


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
