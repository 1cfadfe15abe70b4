"""What all readers that use MNE share, and its own files."""

import shutil
from pathlib import Path

import mne
import numpy as np
import pytest

from bciexp.data.contents import ReadOptions
from bciexp.data.conversion import mne_contents
from tests import headsets as h
from tests.headsets import CODES, assert_read, read, warned


@pytest.mark.parametrize("packing", ["upper case", "lower case", "zip"])
def test_nihon_kohdens_companions_are_read_as_mne_does(packing):
    Path("d").mkdir()
    h.nihon_kohden(
        "d/A.EEG", ["Fz", "Cz", "Pz", "C3"], list(zip(range(1, 21, 2), CODES, strict=True))
    )
    theirs = mne.io.read_raw_nihon("d/A.EEG", preload=True, verbose="error")
    for path in list(Path("d").iterdir()) if packing == "lower case" else ():
        path.rename(path.with_name(path.name.lower()))
    X, y, metadata = read(shutil.make_archive("d", "zip", "d") if packing == "zip" else "d")
    assert (
        metadata.attrs["channels"] == ["Fz", "Cz", "Pz", "C3"] and y.astype(int).tolist() == CODES
    )
    np.testing.assert_allclose(X[0], 1e6 * theirs.get_data("eeg", start=128, stop=256))


def test_resampled_epochs_keep_the_time_at_which_they_were_recorded():
    """Their events count samples at the first rate, which is a private part of MNE."""
    raw = h.raw().set_meas_date(h.UNIX)
    epochs = mne.Epochs(raw, tmin=0, tmax=1, baseline=None, preload=True, verbose="error")
    start, _ = mne_contents(epochs.resample(64, verbose="error"), ReadOptions()).when.date
    assert start - h.UNIX == pytest.approx(h.cues()[0] / 128, abs=1e-3)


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
