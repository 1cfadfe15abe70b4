"""Trials and reference computations that the tests of several steps use."""

import numpy as np
from hypothesis import strategies as st
from scipy import signal

from bciexp.datasets import get_dataset
from bciexp.paradigms import MotorImagery

CLASSES = ["left_hand", "right_hand", "feet"]


def imagery(n_classes=2, dropped=0):
    dataset = get_dataset("simulated_mi", n_channels=8, sessions=1, effect=0.5)
    X, y, _ = MotorImagery(classes=CLASSES[:n_classes]).get_data(dataset, 1)
    return X[dropped:], y[dropped:]


HERTZ = {"a": 9.0, "b": 11.0, "c": 14.0}


GIVEN = {"frequencies": tuple(HERTZ.items()), "sfreq": 100}


def flicker(seed, size=0.4, *, locked=True, each=10, length=100):
    """One source on four channels, in white noise."""
    rng, y = np.random.default_rng(seed), np.tile(list(HERTZ), each)
    phases = np.zeros(len(y)) if locked else rng.uniform(0, 7, len(y))
    angles = 2 * np.pi * np.outer([HERTZ[name] for name in y], np.arange(length) / 100)
    source = size * np.sin(angles + phases[:, None])
    return rng.normal(size=(len(y), 4, length)) + source[:, None] * [[1], [0.5], [-1], [0]], y


seeds = st.integers(0, 10_000)


def band_pass(X, band, sfreq=100):
    return signal.sosfiltfilt(signal.butter(4, band, "bandpass", fs=sfreq, output="sos"), X)


def covariances(seed, count=12, size=4):
    rng = np.random.default_rng(seed)
    signals = rng.normal(size=(size, size)) @ rng.normal(size=(count, size, 3 * size))
    return signals @ signals.mT + 0.1 * np.eye(size)
