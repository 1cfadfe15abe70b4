"""Re-centring, beside pyRiemann's."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyriemann.geometry.geodesic import geodesic_riemann
from pyriemann.geometry.mean import mean_riemann
from pyriemann.geometry.tangentspace import tangent_space

from bciexp import BciexpError
from bciexp.steps import (
    EuclideanAlignment,
    LogMap,
    Recentre,
)
from tests.support.step_inputs import covariances


@given(st.integers(0, 999), st.sampled_from([3, 12]))
def test_recentring_and_the_log_map_are_pyriemanns(seed, size):
    C = covariances(seed, size=size)
    mean = mean_riemann(C, tol=1e-10)
    found = LogMap().transform(Recentre().transform(C))
    np.testing.assert_allclose(found, tangent_space(C, mean), atol=5e-3)
    earlier = {"mean": mean, "count": np.array(3)}
    moved = Recentre().update(earlier, C[:1])["mean"]
    np.testing.assert_allclose(moved, geodesic_riemann(mean, C[0], 0.25), rtol=1e-4, atol=1e-5)


def test_recentring_bears_lost_rank_and_flat_trials():
    average = np.eye(4) - 0.25
    C = average @ covariances(0) @ average
    with_flat = np.concatenate([C, np.zeros((1, 4, 4))])
    whole, found = (LogMap().transform(Recentre().transform(own)) for own in (C, with_flat))
    assert np.abs(whole).max() < 4 and not found[-1].any()
    np.testing.assert_allclose(found[:-1], whole)


def test_features_are_centred_less_while_trials_are_few():
    X, step = np.array([[2.0], [4.0]]), Recentre(prior=1, kind="features")
    assert step.transform(X).tolist() == [[0], [2]]
    assert step.apply(X, step.update(step.reference(X[:1]), X[1:])).tolist() == [[0], [2]]


def test_a_subclass_whose_whitener_would_be_ignored_is_refused():
    with pytest.raises(BciexpError, match=r"Mine\.whitener would never be called"):
        type("Mine", (EuclideanAlignment,), {"whitener": lambda self, X: None})


def test_a_reference_of_the_first_model_format_says_that_it_cannot_grow():
    step = EuclideanAlignment(kind="covariances")
    with pytest.raises(ValueError, match="holds only a whitener"):
        step.update({"whitener": np.eye(4)}, covariances(0))
