"""MNE's own files."""

import shutil
from pathlib import Path

import mne
import pytest

from tests import headsets as h
from tests.headsets import assert_read, warned


@pytest.mark.parametrize("is_zipped", [False, True])
@pytest.mark.parametrize(
    ("name", "naming"),
    [("a-epo.fif", "neuromag"), ("a_raw.fif", "neuromag"), ("sub-1/eeg/sub-1_eeg.fif", "bids")],
)
def test_a_split_fif_file_is_one_run(name, naming, is_zipped):
    made = h.raw(names=h.numbered("E", 64))
    if "epo" in name:
        made = mne.Epochs(made, tmin=0, tmax=1.9, baseline=None, preload=True, verbose="error")
    (path := Path("d", name)).parent.mkdir(parents=True)
    made.save(path, split_size="1.5MB", split_naming=naming, fmt="double", verbose="error")
    assert len(list(path.parent.iterdir())) > 2
    root = shutil.make_archive("d", "zip", "d") if is_zipped else "d"
    assert_read(root, names=h.numbered("E", 64))
    assert not warned(root)
