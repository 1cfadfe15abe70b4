"""Common spatial patterns, by hand and beside pyRiemann's."""

import numpy as np
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from pyriemann import spatialfilters
from sklearn.feature_selection import mutual_info_classif

from bciexp import steps
from bciexp.dsp.csp import joint_diagonaliser
from bciexp.dsp.ranking import mutual_information
from tests.support.arrays import trials
from tests.support.step_inputs import band_pass, imagery, seeds


def normalised_means(X, y):
    C = np.array([np.cov(trial) / np.trace(np.cov(trial)) for trial in X])
    return C, C[y == "0"].mean(axis=0), C[y == "1"].mean(axis=0)


def relative_features(C, filters):
    variances = np.array([np.diag(filters.T @ c @ filters) for c in C])
    return np.log(variances / variances.sum(axis=1, keepdims=True))


@given(st.integers(0, 999), st.integers(1, 9), st.integers(3, 5))
def test_matrices_with_a_common_mixing_are_diagonalised(seed, size, count):
    rng = np.random.default_rng(seed)
    mixing = np.eye(size) + rng.normal(0, 0.2, (size, size))
    matrices = mixing * rng.lognormal(0, 1, (count, 1, size)) @ mixing.T
    unmixing = joint_diagonaliser(matrices)
    found = unmixing @ matrices @ unmixing.T
    sizes = np.sqrt(np.einsum("kii->ki", found))
    assert np.abs(found / sizes[:, None] / sizes[..., None] - np.eye(size)).max() < 1e-3


def test_joint_csp_equals_pyriemanns():
    X, y = imagery(3)
    C = steps.Covariance().transform(X)
    ours = steps.CSP(n_filters=3, multiclass="joint").fit_transform(C, y)
    np.testing.assert_allclose(ours, spatialfilters.CSP(3).fit_transform(C, y), atol=0.03)
    assert np.abs(ours - steps.CSP(n_filters=3).fit_transform(C, y)).max() > 0.1


@given(seeds)
def test_csp_from_both_ends_with_relative_variance(seed):
    X, y = trials(seed)
    C, first, second = normalised_means(X, y)
    filters = scipy.linalg.eigh(first, first + second)[1][:, [-1, 0, -2, 1, -3, 2]]
    ours = steps.CSP(pick="ends", relative=True)
    found = ours.fit_transform(steps.Covariance(estimator="trace").transform(X), y)
    np.testing.assert_allclose(found, relative_features(C, filters), atol=1e-6)


@given(seeds, st.sampled_from([0, 0.001, 0.1]))
def test_trcsp_is_the_leading_eigenvectors(seed, alpha):
    C, first, second = normalised_means(*(data := trials(seed)))
    sides = []
    for own, other in ((first, second), (second, first)):
        values, vectors = np.linalg.eig(np.linalg.inv(other + alpha * np.eye(8)) @ own)
        sides.append(vectors[:, np.argsort(-values.real)[:3]].real)
    filters = np.stack(sides, axis=-1).reshape(8, 6)
    filters /= np.sqrt(np.diag(filters.T @ (first + second) @ filters))
    found = steps.TRCSP(alpha=alpha).fit_transform(C, data[1])
    np.testing.assert_allclose(found, relative_features(C, filters), atol=1e-5)


@given(seeds, st.integers(2, 4))
def test_mutual_information_is_scikit_learns(seed, n_classes):
    rng = np.random.default_rng(seed)
    codes = np.concatenate([np.arange(8 * n_classes) // 8, rng.integers(n_classes, size=20)])
    X = rng.normal(size=(len(codes), 5)) + codes[:, None] * np.arange(5)
    expected = mutual_info_classif(X, codes, random_state=0)
    found = np.maximum(mutual_information(X, codes, n_classes), 0)
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_fbcsp_by_hand():
    X, y = trials(1)
    bank = steps.FilterBank(band=(8, 30), sfreq=100)
    assert bank.edges() == [(8, 12), (12, 16), (16, 20), (20, 24), (24, 28), (28, 30)]
    features = []
    for band in bank.edges():
        C, first, second = normalised_means(band_pass(X, band), y)
        filters = scipy.linalg.eigh(first, first + second)[1][:, [-1, 0, -2, 1]]
        features.append(relative_features(C, filters))
    features = np.hstack(features)
    best = np.argsort(-mutual_info_classif(features, y, random_state=0).round(6), kind="stable")[:4]
    kept = sorted({*best, *(best ^ 1)})
    ours = steps.FBCSP().fit(bank.transform(X), y)
    np.testing.assert_allclose(ours.transform(bank.transform(X)), features[:, kept], atol=1e-6)
