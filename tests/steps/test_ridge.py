"""The ridge classifier, beside scikit-learn's."""

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression, RidgeClassifier

from bciexp.dsp.linear_classifiers import weight_change
from bciexp.steps import (
    Ridge,
)


@pytest.mark.parametrize("shape", [(60, 5), (30, 200)])
def test_ridge_has_scikit_learns_weights(shape):
    rng = np.random.default_rng(0)
    y = np.repeat(["a", "b", "c"], [shape[0] // 2, shape[0] // 3, shape[0] // 6])
    X = rng.normal(3, 1, shape) * rng.uniform(0.1, 5, shape[1]) + (y == "a")[:, None]
    ours = Ridge(strength=0.5).fit(X, y)
    theirs = RidgeClassifier(alpha=0.5 * ours.size_, class_weight="balanced").fit(X, y).coef_.T
    directions = [own / np.linalg.norm(own) for own in (ours.weights_, theirs)]
    np.testing.assert_allclose(*directions, atol=1e-5)
    means = [X[y == name].mean(axis=0) for name in "abc"]
    assert ours.size_ == pytest.approx(
        np.mean([((X[y == n] - np.mean(means, axis=0)) ** 2).sum(axis=1).mean() for n in "abc"])
    )


def test_ridge_picks_its_strength_and_its_confidence_on_whole_groups():
    rng, y = np.random.default_rng(0), np.tile([0, 1], 200)
    loud = rng.normal(size=(400, 1))
    hidden = np.hstack([10 * loud, 10 * loud + y[:, None] + rng.normal(0, 0.3, (400, 1))])
    assert Ridge().fit(hidden, y).strength_ == 0.3
    # Each group has one class and a place of its own, which says nothing of a new group.
    groups = np.arange(400) // 10
    X, labels = rng.normal(size=(40, 60))[groups] + rng.normal(0, 0.1, (400, 60)), groups % 2
    mixed, whole = (Ridge().fit(X, labels, own).predict_proba(X).max() for own in (None, groups))
    assert mixed > 0.98 and whole < 0.8


@pytest.mark.parametrize("n_features", [3, 40])
def test_a_strong_pull_is_a_penalised_logistic_regression(n_features):
    X, y = np.random.default_rng(0).normal(size=(20, n_features)), np.arange(20) % 2
    change = weight_change(X, np.eye(2)[y] - 0.5, np.ones(20), penalty=300)
    expected = LogisticRegression(C=4 / 300, fit_intercept=False, tol=1e-10).fit(X, y).coef_[0]
    np.testing.assert_allclose(change[:, 1] - change[:, 0], expected, atol=5e-4)
