"""Filters along time."""

import numpy as np
from moabb.pipelines import ExtendedSSVEPSignal
from scipy.signal import butter, sosfiltfilt

from bciexp import steps


def test_band_stack_equals_scipys_bands_as_moabb_stacks_them():
    X = np.random.default_rng(0).normal(size=(2, 3, 2000))
    step = steps.BandStack(frequencies=(("rest", 0), ("a", 13), ("b", 17)), sfreq=128)
    bank = [butter(4, [hz - 0.5, hz + 0.5], "band", fs=128, output="sos") for hz in (13, 17)]
    bands = np.stack([sosfiltfilt(sections, X) for sections in bank], axis=-1)
    np.testing.assert_allclose(step.transform(X), ExtendedSSVEPSignal().transform(bands), atol=1e-8)
