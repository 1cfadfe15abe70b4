"""Trials with a known source, as arrays and as an experiment."""

import numpy as np
from scipy.signal import butter, sosfiltfilt

from bciexp.datasets import from_arrays

CAP = ["FC3", "FC4", "C3", "Cz", "C4", "CP3", "CP4", "Pz"]
SFREQ = 100
CLASSES = ("right_hand", "left_hand")  # not in the sorted order, which classifiers use
MIXING = np.random.default_rng(0).normal(size=(len(CAP), len(CAP))) + np.eye(len(CAP))
"""The pattern of each source, as a column."""


def planted_trials(n_subjects=3, n_trials=40, classes=CLASSES, weakened=0.5):
    """Return X, y and subjects. Source n has a rhythm near 10 Hz, which class n weakens."""
    rng = np.random.default_rng(1)
    per_subject = np.resize(classes, n_trials)
    y = np.concatenate([rng.permutation(per_subject) for _ in range(n_subjects)])
    sources, rhythms = rng.normal(size=(2, len(y), len(CAP), 2 * SFREQ))
    rhythms = 5 * sosfiltfilt(butter(4, (9, 12), "band", fs=SFREQ, output="sos"), rhythms)
    for number, name in enumerate(classes):
        rhythms[y == name, number] *= weakened
    return 5 * MIXING @ (sources + rhythms), y, np.repeat(np.arange(n_subjects) + 1, n_trials)


def on_arrays(X, y, subjects, classes=CLASSES, **changes):
    dataset = from_arrays(X, y, sfreq=SFREQ, channels=CAP, subjects=subjects, simulated=True)
    paradigm = {"classes": list(classes), "window": [0.5, 2]}
    usual = {"dataset": dataset, "paradigm": paradigm, "evaluation": "loso", "controls": False}
    return usual | changes
