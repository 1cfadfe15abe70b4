"""LDA and the neuro-fuzzy classifier."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize
from sklearn.datasets import make_moons
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

from bciexp import steps
from bciexp.dsp.fuzzy import class_shares, scaled_conjugate_gradient, squared_error


def test_scaled_conjugate_gradient_finds_scipys_minima():
    def rosenbrock(x):
        return optimize.rosen(x), optimize.rosen_der(x)

    point, values = scaled_conjugate_gradient(rosenbrock, np.array([-1.2, 1, 0.5]), 500)
    assert point == pytest.approx(np.ones(3), abs=1e-5) and (np.diff(values) <= 0).all()
    # Only conjugate directions solve a quadratic in as many steps as it has dimensions.
    A, b = np.diag([1.0, 3, 10, 30, 100]), np.ones(5)
    point, _ = scaled_conjugate_gradient(lambda x: (x @ A @ x / 2 - b @ x, A @ x - b), 0 * b, 5)
    assert point == pytest.approx(np.linalg.solve(A, b), abs=1e-3)


def test_anfc_is_a_sugeno_classifier_with_a_true_gradient():
    rng = np.random.default_rng(0)
    rules, owners, X = rng.normal(size=(4, 5)) / 2, np.eye(2)[[0, 0, 1, 1]], rng.normal(size=(9, 2))
    memberships = np.exp(-(((X[:, None] - rules[:, :2]) / np.exp(rules[:, 2:4])) ** 2) / 2)
    scores = memberships.prod(axis=-1) * np.exp(rules[:, 4]) @ owners
    np.testing.assert_allclose(
        class_shares(rules, owners, X), scores / scores.sum(1, keepdims=True)
    )
    targets = np.eye(2)[rng.integers(2, size=9)]
    slopes = optimize.approx_fprime(
        rules.ravel(), lambda flat: squared_error(flat.reshape(4, 5), owners, X, targets)[0]
    )
    np.testing.assert_allclose(
        squared_error(rules, owners, X, targets)[1].ravel(), slopes, atol=1e-6
    )
    X, y = make_moons(400, noise=0.15, random_state=0)
    model = steps.ANFC().fit(X[:200], y[:200])
    assert model.score(X[200:], y[200:]) > 0.95 and model.losses_[-1] < model.losses_[0] / 2


@given(st.integers(0, 999), st.sampled_from([1, 5, 90]), st.integers(2, 3))
def test_shrinkage_lda_is_scikit_learns(seed, n_features, n_classes):
    rng = np.random.default_rng(seed)
    y = np.arange(41) % n_classes
    X = (
        rng.normal(size=(41, n_features)).cumsum(axis=1) * rng.uniform(1, 9, n_features)
        + y[:, None]
    )
    theirs = LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto").fit(X, y)
    found = steps.LDA(shrinkage="auto").fit(X, y).predict_proba(X)
    np.testing.assert_allclose(found, theirs.predict_proba(X), atol=1e-8)
