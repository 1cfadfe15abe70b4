"""SHIM"""

import numpy as np

from bciexp.data.archive import File
from bciexp.data.formats.edf import read_published_edf
from bciexp.data.recording import Recording


def read_edf(path: File, cure: str) -> Recording:  # SHIM
    edf = read_published_edf(path, cure)
    signals = np.stack([signal.samples for signal in edf.signals])
    cues, labels = [e.sample for e in edf.events], [e.code for e in edf.events]
    return Recording(signals, edf.sfreq, [s.name for s in edf.signals], cues, labels)
