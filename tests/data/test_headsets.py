"""Each headset's files are recognised and read."""

from functools import partial

import numpy as np
import pytest

from bciexp import BciexpError
from bciexp.findings import lines
from tests import headsets as h
from tests.headsets import assert_read, read, save, trials_of

EXG = h.numbered("EXG Channel", 8)


DEVICES = {
    "OpenBCI GUI": ("a.txt", h.openbci, 250, EXG, {}),
    "OpenBCI GUI, old": (
        "a.txt",
        partial(h.openbci, old=True),
        250,
        EXG,
        {"event_column": "Accel Channel 2"},
    ),
    "BrainFlow": ("a.csv", h.brainflow, 250, EXG, {}),
    "BrainFlow, Daisy": (
        "a.csv",
        partial(h.brainflow, width=32, count=16, sfreq=125),
        125,
        h.numbered("EXG Channel", 16),
        {},
    ),
    "BrainFlow, Ganglion": (
        "a.csv",
        partial(h.brainflow, width=15, count=4, sfreq=200),
        200,
        EXG[:4],
        {},
    ),
    "Unicorn": ("a.csv", h.unicorn, 250, h.numbered("EEG", 8, 1), {}),
    "Unicorn, without a header": (
        "a.csv",
        partial(h.unicorn, header=False),
        250,
        h.numbered("EEG", 8, 1),
        {},
    ),
    "Unicorn, with time steps": (
        "a.csv",
        partial(h.unicorn, header=False, DT=4.0),
        250,
        h.numbered("EEG", 8, 1),
        {},
    ),
    "BrainBit": ("a.csv", h.brainbit, 250, ["T3", "T4", "O1", "O2"], {}),
    "Muse": ("a.csv", h.muse, 256, h.MUSE, {}),
    "Muse, by Mind Monitor": (
        "a.csv",
        h.mind_monitor,
        256,
        h.MUSE,
        {"labels": ["/marker/1", "/marker/2"]},
    ),
    "Emotiv, TestBench": ("a.CSV", h.testbench, 128, h.EPOC, {}),
    "Emotiv, EDF": ("a.edf", lambda path: h.edf(path, h.emotiv_signals()), 128, h.EPOC, {}),
    "Emotiv": ("a.md.csv", h.emotivpro, 128, h.EPOC, {}),
    "DSI": ("a.csv", h.dsi, 300, h.NAMES, {}),
    "OpenViBE": ("a.csv", h.openvibe, 128, h.NAMES, {"labels": ["769", "770"]}),
    "OpenViBE, old": ("a.csv", h.old_openvibe, 128, h.NAMES, {}),
    "Neuroelectrics": ("a.easy", h.easy, 500, h.numbered("Ch", 8, 1), {}),
}


@pytest.mark.parametrize("device", DEVICES)
def test_a_device_is_recognised_and_read_to_the_sample(device):
    name, write, sfreq, channels, options = DEVICES[device]
    write(name)
    assert_read(".", sfreq, channels, **options)
    trials = trials_of(**{key: value for key, value in options.items() if key != "labels"})
    account = lines(trials.findings, "remark")
    assert f"of {device.partition(',')[0]}" in account[0]
    doubts = {"Muse": ["Right AUX (a spare input"], "DSI": ["X1 (not named like an electrode"]}
    assert not lines(trials.findings, "warning")
    assert all(text in account[1] for text in doubts.get(device, []))


def test_mind_monitors_default_interval_is_explained():
    table = {"TimeStamp": h.dates(h.UNIX + np.arange(60.0))} | {f"RAW_{n}": 800.5 for n in h.MUSE}
    save("a.csv", table)
    with pytest.raises(BciexpError, match=r"1 rows a second.*interval Constant"):
        read()
