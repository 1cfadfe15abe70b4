"""People who differ in their gains, for transfer and calibration."""

import numpy as np

from bciexp.datasets import Recording
from tests.support import CHANNELS, Recordings, spec

SIDES = ("left_hand", "right_hand")
PARADIGM = {"band": [8, 32], "window": [0, 1]}
NET = {"model": "LogPowerNet", "epochs": 2, "learning_rate": 0.02}


def people(classes=SIDES, channels=CHANNELS, n_subjects=3, each=8, gain=1.6, sessions=1):
    """Class n is louder on channel n. Each person and session has gains of their own."""
    recordings = {}
    for subject, session in np.ndindex(n_subjects, sessions):
        rng = np.random.default_rng([subject, session])
        codes = rng.permutation(np.arange(len(classes)).repeat(each))
        signals = rng.normal(size=(len(channels), 200 * len(codes) + 200))
        cues = list(range(100, 200 * len(codes), 200))
        for cue, code in zip(cues, codes, strict=True):
            signals[code, cue : cue + 100] *= gain
        signals *= rng.uniform(0.5, 2, (len(channels), 1))
        labels = [classes[code] for code in codes]
        recordings[subject + 1, session + 1, 1] = Recording(signals, 100, channels, cues, labels)
    dataset = Recordings(recordings)
    dataset.classes = tuple(classes)
    return dataset


def changed(dataset, subject, change):
    own = {k: change(r) if k[0] == subject else r for k, r in dataset.recordings.items()}
    other = Recordings(own)
    other.classes = dataset.classes
    return other


def on(dataset, pipelines, **changes):
    return spec(dataset=dataset, paradigm=PARADIGM, pipelines=pipelines) | changes
