"""BCI2000's files."""

import mne
import numpy as np

from tests import headsets as h


def test_bci2000_gives_mnes_numbers_with_the_gain():
    h.bci2000("a.dat")
    theirs = mne.io.read_raw_bci2k("a.dat", preload=True, verbose="error").get_data("eeg")
    dataset = h.files()
    np.testing.assert_allclose(dataset.read(dataset.runs(1, ())[0]).signals, (theirs - 6) / 2)
