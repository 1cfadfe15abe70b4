"""LDA against scikit-learn, and the ridge where it works in single precision."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

from bciexp import steps
from bciexp.dsp import linear_classifiers


@given(st.integers(0, 99), st.integers(2, 4), st.integers(1, 40), st.sampled_from([None, 0.3]))
def test_lda_is_scikit_learns(seed, n_classes, n_features, shrinkage):
    rng = np.random.default_rng(seed)
    y = np.concatenate([np.arange(2 * n_classes) // 2, rng.integers(n_classes, size=22)])
    X = rng.normal(size=(len(y), n_features)) + 0.5 * y[:, None] + 10
    X, new = np.hstack([X, X[:, :1], 0 * X[:, :1]]), rng.normal(10, 1, (9, n_features + 2))
    peer = LinearDiscriminantAnalysis("lsqr" if shrinkage else "svd", shrinkage).fit(X, y)
    ours = steps.LDA(shrinkage=shrinkage).fit(X, y)
    np.testing.assert_allclose(ours.predict_proba(new), peer.predict_proba(new), atol=1e-6)
    assert ours.predict(new).tolist() == peer.predict(new).tolist()


@pytest.mark.parametrize("unit", [1e-15, 1e-6, 1, 1e6, 1e15])
@pytest.mark.parametrize("n_classes", [2, 3])
def test_single_precision_gives_the_logits_of_double(monkeypatch, n_classes, unit):
    rng, codes, folds = np.random.default_rng(0), np.arange(90) % n_classes, np.arange(90) // 18
    codes[(codes == 2) & (folds > 0)] = 0  # so one inner fold trains without the third class
    means = 1000 + 0.3 * rng.normal(size=(n_classes, 300))  # the offset would swamp float32
    features = unit * (means[codes] + rng.normal(size=(90, 300)))
    types, solve = [], linear_classifiers._discriminants
    monkeypatch.setattr(
        linear_classifiers,
        "_discriminants",
        lambda own, *rest: types.append(own.dtype) or solve(own, *rest),
    )

    def logits():
        found = linear_classifiers.ridge_classifier(features, codes, folds, np.array([0.3, 3, 300]))
        return (features - found.mean) @ found.weights + found.offsets

    in_double = logits()
    monkeypatch.setattr(linear_classifiers, "_LARGE_BYTES", 0)
    np.testing.assert_allclose(logits(), in_double, atol=1e-4)
    assert types[:2] == [np.float64, np.float32 if 1e-9 < unit < 1e9 else np.float64]


@pytest.mark.parametrize("is_weak", [False, True])
def test_solving_the_weak_ridges_roughly_changes_no_choice(monkeypatch, is_weak):
    rng, codes, folds = np.random.default_rng(0), np.arange(600) % 2, np.arange(600) // 120
    features = rng.normal(size=(600, 200)) * np.linspace(1, 0.3, 200)
    # Noise that many features share can be taken out only by a weak ridge.
    features[:, :150] += 3 * is_weak * rng.normal(size=(600, 1))
    features[:, :20] += 0.2 * codes[:, None]
    strengths = np.array([0.3, 1, 3, 10, 30, 100, 300])
    exact = linear_classifiers.ridge_classifier(features, codes, folds, strengths)
    monkeypatch.setattr(linear_classifiers, "_LARGE_BYTES", 0)
    found = linear_classifiers.ridge_classifier(features, codes, folds, strengths)
    assert found.strength == exact.strength and (found.strength < 3) == is_weak
    np.testing.assert_allclose(found.weights, exact.weights, atol=1e-3 * abs(exact.weights).max())
