"""The Riemannian mean against pyRiemann: by eigenvectors, and for many channels by products."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyriemann import tangentspace
from pyriemann.geometry.base import logm
from pyriemann.geometry.distance import distance_riemann
from pyriemann.geometry.mean import mean_riemann
from pyriemann.geometry.tangentspace import tangent_space
from scipy import stats

from bciexp import steps
from bciexp.dsp import riemann
from bciexp.dsp.covariance import inverse_sqrt
from bciexp.dsp.riemann import TOLERANCE, riemannian_mean
from bciexp.dsp.riemann_products import fill_logarithms
from bciexp.dsp.tangent import tangent_vectors
from tests.support.arrays import trials

seeds = st.integers(0, 10_000)


SIZE = 24


def people(seed, n_people, n_trials, apart):
    """Each person mixes the sources in their own way, and the channels' gains span 1e4."""
    rng = np.random.default_rng(seed)
    mixes = np.eye(SIZE) + apart * rng.normal(size=(n_people, 1, SIZE, SIZE)) / SIZE**0.5
    signals = np.logspace(-7, -3, SIZE)[:, None] * (
        mixes @ rng.normal(size=(n_people, n_trials, SIZE, 100))
    )
    return (signals @ signals.mT).reshape(-1, SIZE, SIZE)


def assert_is_the_mean(covariances, whitener, vectors):
    mean = np.linalg.inv(whitener @ whitener)
    exact = mean_riemann(covariances, init=mean, tol=1e-7, maxiter=200)
    assert distance_riemann(mean, exact) < 2 * TOLERANCE
    errors = np.linalg.norm(vectors - tangent_space(covariances, mean), axis=1)
    assert errors.max() < 5 * TOLERANCE


@given(seeds, st.floats(0.1, 3))
def test_riemannian_mean_is_within_its_tolerance_of_pyriemann(seed, spread):
    rng = np.random.default_rng(seed)
    bases = stats.ortho_group.rvs(6, 15, random_state=rng)
    C = (bases * rng.lognormal(0, spread, (15, 1, 6))) @ bases.mT
    whitener, _ = riemannian_mean(C)
    expected = mean_riemann(C, tol=1e-7, maxiter=2000)
    assert distance_riemann(np.linalg.inv(whitener @ whitener), expected) < TOLERANCE + 1e-5


def test_tangent_space_equals_pyriemann():
    C = steps.Covariance().transform(trials()[0])
    ours, theirs = steps.TangentSpace(), tangentspace.TangentSpace()
    np.testing.assert_allclose(ours.fit_transform(C[:40]), theirs.fit_transform(C[:40]), atol=1e-4)
    np.testing.assert_allclose(ours.transform(C[40:]), theirs.transform(C[40:]), atol=1e-4)


@pytest.mark.parametrize("spread", [0.3, 1, 2])
def test_the_training_vectors_are_those_at_the_mean_that_is_returned(spread):
    rng = np.random.default_rng(0)
    factors = np.exp(spread * rng.normal(size=(400, 12, 1)) / 2) * rng.normal(size=(400, 12, 30))
    covariances = factors @ factors.mT
    whitener, vectors = riemannian_mean(covariances)
    mean = np.linalg.inv(whitener @ whitener)
    expected = tangent_space(covariances, mean)
    assert np.linalg.norm(vectors - expected, axis=1).max() < TOLERANCE
    assert distance_riemann(mean, mean_riemann(covariances, tol=1e-10, maxiter=500)) < TOLERANCE


@given(seed=st.integers(0, 10_000), spread=st.floats(0.01, 4))
def test_logarithms_equal_pyriemann_however_far_apart_the_eigenvalues_are(seed, spread):
    rng = np.random.default_rng(seed)
    bases = stats.ortho_group.rvs(SIZE, 5, random_state=rng)
    matrices = (bases * rng.lognormal(rng.normal(0, 5), spread, (5, 1, SIZE))) @ bases.mT
    whitener = inverse_sqrt(people(seed, 1, 1, 0.3)[0] * 1e6 + 1e-2 * np.eye(SIZE))
    root, found = np.linalg.inv(whitener), np.empty(matrices.shape, np.float32)
    fill_logarithms(root @ matrices @ root, whitener, 1e-5, found)
    np.testing.assert_allclose(found, logm(matrices), atol=1e-4)


@pytest.mark.parametrize(("n_people", "n_trials"), [(1, 1), (1, 2), (1, 30), (12, 30)])
def test_products_give_the_mean_of_pyriemann(monkeypatch, n_people, n_trials):
    monkeypatch.delattr(riemann, "_by_eigenvectors")
    covariances = people(0, n_people, n_trials, 0.5)
    assert_is_the_mean(covariances, *riemannian_mean(covariances))


def test_an_artefact_costs_only_its_own_trial_an_eigendecomposition(monkeypatch):
    monkeypatch.delattr(riemann, "_by_eigenvectors")
    covariances = people(1, 4, 30, 0.3)
    covariances[7, 3, 3] *= 1e5
    assert_is_the_mean(covariances, *riemannian_mean(covariances))


def test_matrices_that_lie_very_far_apart_get_their_mean_too():
    rng = np.random.default_rng(2)
    bases = stats.ortho_group.rvs(SIZE, 6, random_state=rng)
    covariances = (bases * rng.lognormal(0, 3, (6, 1, SIZE))) @ bases.mT
    whitener, vectors = riemannian_mean(covariances)
    exact = logm(whitener @ covariances @ whitener)
    assert np.linalg.norm(exact.mean(axis=0)) < 2 * TOLERANCE
    np.testing.assert_allclose(vectors, tangent_vectors(covariances, whitener), atol=5 * TOLERANCE)


def test_a_flat_trial_gives_finite_vectors():
    covariances = people(3, 1, 30, 0.3)
    covariances[4] = 0
    assert np.isfinite(riemannian_mean(covariances)[1]).all()


def test_a_gradient_of_exactly_zero_ends_the_iteration():
    covariances = np.resize([2, 0.5], 350)[:, None, None] * np.eye(22)
    np.testing.assert_allclose(riemannian_mean(covariances)[0], np.eye(22), atol=1e-6)


def test_a_mean_that_does_not_converge_warns_and_stays_finite(monkeypatch):
    monkeypatch.setattr(riemann, "_MOST_ITERATIONS", 1)
    with pytest.warns(UserWarning, match="did not converge"):
        whitener, vectors = riemannian_mean(people(0, 3, 5, 0.5)[:, :6, :6])
    assert np.isfinite(whitener).all() and np.isfinite(vectors).all()
