"""xDAWN and the covariances of evoked responses, beside pyRiemann's."""

import numpy as np
from pyriemann import estimation, spatialfilters
from scipy.special import softmax
from sklearn.covariance import ledoit_wolf_shrinkage
from sklearn.metrics import roc_auc_score

from bciexp import steps
from tests.support.step_inputs import imagery


def test_xdawn_and_erp_covariances_equal_pyriemanns():
    X, y = imagery(dropped=3)
    X = X + np.arange(8)[:, None] + 3 * (y == y[0])[:, None, None] * np.sin(np.arange(X.shape[-1]))
    pairs = [
        (steps.Xdawn(n_filters=2), spatialfilters.Xdawn(2)),
        (steps.XdawnCovariance(n_filters=3), estimation.XdawnCovariances(3, estimator="oas")),
        (steps.ERPCovariance(estimator="plain"), estimation.ERPCovariances()),
    ]
    for ours, theirs in pairs:  # a filter's sign means nothing
        found = [np.abs(own.fit(X[:-5], y[:-5]).transform(X)) for own in (ours, theirs)]
        np.testing.assert_allclose(*found, atol=1e-6)


def test_xdawn_keeps_no_more_filters_than_channels():
    X, y = imagery()
    assert steps.Xdawn(n_filters=9).fit_transform(X[:, :5], y).shape[1] == 4


def waves(seed, n_trials, n_channels=3, n_times=8):
    """Noise that is smooth in time and mixed over the channels. Every fourth trial has a bump."""
    rng = np.random.default_rng(seed)
    mixing = np.random.default_rng(0).normal(size=(n_channels, n_channels)) + np.eye(n_channels)
    white = rng.normal(size=(n_trials, n_channels, n_times + 2))
    X = mixing @ (white[..., 2:] + white[..., 1:-1] + white[..., :-2])
    y = np.arange(n_trials) % 4 == 0
    X[y, :, n_times // 2] += 2
    return X, y.astype(str)


def test_toeplitz_lda_equals_a_covariance_that_is_averaged_block_by_block():
    X, y = waves(1, 60)
    means = np.array([X[y == name].mean(axis=0) for name in ("False", "True")])
    noise = X - means[(y == "True").astype(int)]
    scale = noise.std(axis=(0, 2))[:, None]
    flat = (noise / scale).mT.reshape(60, -1)
    sample = (flat.T @ flat / 60).reshape(8, 3, 8, 3)
    blocks = np.zeros_like(sample)
    for a, b in np.ndindex(8, 8):
        alike = [sample[t + a - b, :, t] for t in range(8) if 0 <= t + a - b < 8]
        blocks[a, :, b] = np.mean(alike, axis=0) * (1 - abs(a - b) / 8)
    shrinkage = ledoit_wolf_shrinkage(flat, assume_centered=True)
    inverse = np.linalg.inv((1 - shrinkage) * blocks.reshape(24, 24) + shrinkage * np.eye(24))
    gaps = ((X[:, None] - means) / scale).mT.reshape(60, 2, -1)
    expected = softmax(-np.einsum("nki,ij,nkj->nk", gaps, inverse, gaps) / 2, axis=1)
    found = steps.ToeplitzLDA(span=1, sfreq=1).fit(X, y).predict_proba(X)
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_toeplitz_lda_beats_shrinkage_lda_on_few_trials():
    (X, y), (new, truth) = waves(1, 60, 6, 20), waves(2, 2000, 6, 20)
    ours = steps.ToeplitzLDA(span=1, sfreq=1).fit(X, y).predict_proba(new)
    plain = (
        steps.LDA(shrinkage="auto").fit(X.reshape(60, -1), y).predict_proba(new.reshape(2000, -1))
    )
    assert roc_auc_score(truth, ours[:, 1]) > roc_auc_score(truth, plain[:, 1]) + 0.01
