"""Covariances in bands."""

import numpy as np
from scipy import signal

from bciexp.steps import (
    BandCovariance,
)


def test_band_covariances_are_those_of_a_filtered_loop():
    X = np.random.default_rng(0).normal(size=(2, 3, 400))
    step = BandCovariance(spans=2, estimator="plain", band=(8, 32), sfreq=100, split_at=[14, 31])
    expected = []
    for span in np.split(X, 2, axis=-1):
        for band in ((8, 14), (14, 32)):
            sections = signal.butter(4, band, "band", fs=100, output="sos")
            own = signal.sosfiltfilt(sections, np.tile(span, 9))[..., 800:1000]
            expected.append(own @ own.mT / 200)
    np.testing.assert_allclose(step.transform(X), np.stack(expected, axis=1), atol=1e-6)
