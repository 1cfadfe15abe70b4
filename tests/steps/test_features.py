"""Features of each channel, by hand and beside SciPy's."""

import math
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from moabb.pipelines import LogVariance
from scipy import signal, stats

from bciexp import steps
from tests.support.arrays import trials
from tests.support.step_inputs import imagery, seeds


def test_log_variance_equals_moabbs_and_survives_a_flat_channel():
    X, _ = imagery()
    plain = steps.Covariance(estimator="plain").transform(X)
    for found in (
        steps.LogVariance().transform(X),
        steps.LogVariance(kind="covariances").transform(plain),
    ):
        np.testing.assert_allclose(found, LogVariance().transform(X), atol=1e-9)
    X[:, 0] = X[0] = 0
    assert np.isfinite(steps.LogVariance().transform(X)).all()


@given(seeds, st.sampled_from([0.5, 0.33, 1]))
def test_welch_is_scipys(seed, segment):
    X = trials(seed, shape=(3, 3, 170))[0]
    hertz, density = signal.welch(X, 100, nperseg=round(100 * segment))
    for band, kept in (((8, 30), (hertz >= 8) & (hertz <= 30)), (None, hertz >= 0)):
        found = steps.Welch(segment=segment, band=band, sfreq=100).transform(X)
        np.testing.assert_allclose(found, density[..., kept].reshape(3, -1), atol=1e-12)


def test_dct_energies_by_hand():
    X, n = trials(shape=(2, 2, 16))[0], np.arange(16)
    basis = np.cos(np.pi * np.outer(n, n + 0.5) / 16) * np.where(n, 2 / 16, 1 / 16)[:, None] ** 0.5
    energies = (X @ basis.T) ** 2
    expected = np.stack([energies.max(-1), (X**2).mean(-1)], -1).reshape(2, 4)
    np.testing.assert_allclose(steps.DCTEnergy().transform(X), expected)


@given(seeds, st.integers(2, 5), st.integers(1, 3))
def test_entropy_features_by_hand(seed, order, delay):
    x = np.random.default_rng(seed).integers(-9, 9, 80).astype(float)
    starts = range(80 - (order - 1) * delay)
    orders = Counter(tuple(np.argsort(x[s::delay][:order], kind="stable")) for s in starts)
    entropy = stats.entropy(list(orders.values()), base=math.factorial(order))
    rms = np.sqrt(np.mean(x**2))
    found = steps.EntropyFeatures(order=order, delay=delay).transform(x[None, None])
    assert found[0] == pytest.approx([entropy, rms / np.abs(x).mean(), np.abs(x).max() / rms])


def test_the_slow_wave_is_each_spans_mean_less_the_first_where_unfiltered():
    X = np.array([[[1.0, 3, 4, 6, 0, 2]]])
    assert steps.SlowWave(span=1, sfreq=2).transform(X).tolist() == [[3, -1]]
    assert steps.SlowWave(span=1, sfreq=2, band=(0.1, 0.9)).transform(X).tolist() == [[2, 5, 1]]
