"""A short recording with an impulse after each cue, in several forms."""

import edfio
import mne
import numpy as np
import pandas as pd

NAMES, CUES, CODES = ["C3", "Cz", "C4"], [200, 500, 800, 1100], ["1", "2", "2", "1"]


def signals():
    """At 100 Hz, with an impulse of 100 µV on Cz, 30 samples after each cue."""
    data = np.zeros((3, 1500))
    data[1, np.add(CUES, 30)] = 100
    return data


def raw(first_samp=0):
    made = mne.io.RawArray(
        signals() * 1e-6, mne.create_info(NAMES, 100, "eeg"), first_samp, verbose=0
    )
    return made.set_annotations(mne.Annotations(np.divide(CUES, 100), 0, CODES))


def triggers():
    line = np.zeros(1500, int)
    line[CUES] = CODES
    return line


def table():
    columns = {"Time (s)": np.arange(1500) / 100, **dict(zip(NAMES, signals() + 0.0, strict=True))}
    return pd.DataFrame(columns | {"hint": triggers(), "Marker": triggers()})


def write_bdf(path):
    def channel(values, label, unit):
        limits = (-8388608, 8388607)
        return edfio.BdfSignal(
            values, 100, label=label, physical_dimension=unit, physical_range=limits
        )

    rows = [channel(row, name, "uV") for row, name in zip(signals(), NAMES, strict=True)]
    edfio.Bdf(
        [
            *rows,
            channel(signals()[1], "EOG1", "uV"),
            channel(triggers() + 2.0**20, "Status", "Boolean"),
        ]
    ).write(path)
