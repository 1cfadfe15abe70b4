"""EEGLAB's files."""

import numpy as np
from scipy.io import savemat

from tests import headsets as h
from tests.headsets import CODES, NAMES, assert_read, cell


def test_an_eeglab_epoch_has_the_class_of_its_event_at_time_0():
    epochs = [
        (cell(["cross", f"c{code}", "key"][index % 2 :]), cell([-200.0, 0.0, 400.0][index % 2 :]))
        for index, code in enumerate(CODES)
    ]
    content = {"data": h.trials(32).transpose(1, 2, 0), "nbchan": 4, "pnts": 160, "trials": 10}
    content |= {"srate": 128.0, "xmin": -0.25, "xmax": 127 / 128, "event": []}
    content["chanlocs"] = np.array([(name,) for name in NAMES], [("labels", "O")])
    content["epoch"] = np.array(epochs, [("eventtype", "O"), ("eventlatency", "O")])
    savemat("a.set", {"EEG": content}, appendmat=False)
    assert_read(labels=["c1", "c2"])
    joined = {f"{first}c{code}/key": str(code) for first in ("", "cross/") for code in (1, 2)}
    assert_read(events=joined)
