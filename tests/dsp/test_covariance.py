"""Covariances and maps of the channels, against pyRiemann and SciPy, also where rank is lost."""

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from pyriemann import spatialfilters
from pyriemann.estimation import Covariances
from pyriemann.geometry.distance import distance_riemann
from pyriemann.geometry.mean import mean_riemann

from bciexp import steps
from bciexp.dsp.covariance import pick, stored_by_entry
from tests.support.arrays import trials

seeds = st.integers(0, 10_000)


def test_car_and_picking():
    X, _ = trials()
    np.testing.assert_allclose(steps.CommonAverage().transform(X), X - X.mean(1, keepdims=True))
    step = steps.PickChannels(keep=["c", "A", "b"], drop=["B"], channels=list("ABCDEFGH"))
    np.testing.assert_array_equal(step.transform(X), X[:, [2, 0]])


@given(seeds, st.integers(2, 12), st.integers(3, 200))
def test_covariances_equal_pyriemann(seed, n_channels, n_samples):
    X, _ = trials(seed, shape=(4, n_channels, n_samples))
    plain = Covariances("scm").transform(X)
    expected = {
        "oas": Covariances("oas").transform(X),
        "plain": plain,
        "trace": plain / np.trace(plain, axis1=1, axis2=2)[:, None, None],
    }
    for name, matrices in expected.items():
        np.testing.assert_allclose(
            steps.Covariance(estimator=name).transform(X), matrices, atol=1e-9
        )


def test_alignment_equals_scipy():
    X, _ = trials()
    mean = np.mean([np.cov(trial, bias=True) for trial in X], axis=0)
    expected = scipy.linalg.fractional_matrix_power(mean, -0.5) @ X
    np.testing.assert_allclose(steps.EuclideanAlignment().transform(X), expected, atol=1e-6)
    with pytest.raises(ValueError, match="4 trials or more"):
        steps.EuclideanAlignment().transform(X[:1])


LOSSES = {
    "average reference": lambda X: X - X.mean(axis=1, keepdims=True),
    "in single precision": lambda X: (X - X.mean(1, keepdims=True)).astype("f").astype("d"),
    "flat channel": lambda X: np.concatenate([X[:, :7], 0 * X[:, :1] + 5], axis=1),
    "equal channels": lambda X: np.concatenate([X[:, :7], X[:, :1]], axis=1),
}


@pytest.mark.parametrize("loss", LOSSES)
def test_lost_rank_is_worked_around(loss):
    X, y = trials(shape=(20, 8, 100))
    X = LOSSES[loss](X)
    full, reduced = (steps.Covariance(estimator="plain").transform(x) for x in (X, X[:, :7]))
    found = steps.CSP(n_filters=8).fit_transform(full, y)
    np.testing.assert_allclose(found, spatialfilters.CSP(7).fit_transform(reduced, y), atol=1e-3)
    vectors = steps.TangentSpace().fit_transform(full)
    distances = distance_riemann(reduced, mean_riemann(reduced))
    np.testing.assert_allclose(np.linalg.norm(vectors, axis=1), distances, atol=1e-3)
    aligned = steps.Covariance(estimator="plain").transform(steps.EuclideanAlignment().transform(X))
    np.testing.assert_allclose(np.linalg.eigvalsh(aligned.mean(0)), [0] + [1] * 7, atol=1e-6)


@pytest.mark.filterwarnings("ignore:the Riemannian mean did not converge")
def test_trials_that_alone_lose_rank_stay_finite():
    X, y = trials(shape=(20, 8, 100))
    X[0], X[1, 3] = 0, 0
    for estimator in ("plain", "oas", "trace"):
        C = steps.Covariance(estimator=estimator).transform(X)
        for step in (steps.CSP(), steps.TangentSpace()):
            assert np.isfinite(step.fit_transform(C, y)).all()


@given(seeds, st.integers(1, 40), st.integers(2, 9))
def test_picking_from_covariances_does_not_depend_on_their_order_in_memory(seed, n_trials, size):
    rng = np.random.default_rng(seed)
    matrices = rng.normal(size=(n_trials, size, size))
    kept = rng.permutation(size)[: rng.integers(1, size)].tolist()
    for stored in (matrices, stored_by_entry(matrices), np.asfortranarray(matrices)):
        picked = pick(stored, kept, covariances=True)
        np.testing.assert_array_equal(picked, matrices[:, kept][:, :, kept])
