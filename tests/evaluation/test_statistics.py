import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.stats import binomtest

from bciexp.evaluation.statistics import association, holm, score_interval, share_interval


def test_holm_leaves_out_the_tests_that_were_not_made():
    np.testing.assert_allclose(holm(np.array([0.04, np.nan, 0.01])), [0.04, np.nan, 0.02])


@given(st.lists(st.integers(0, 20), min_size=1, max_size=8))
def test_no_interval_is_narrower_than_wilsons(hits):
    _, low, high = score_interval(np.array(hits) / 20, 0.0, 20 * len(hits), 0.0)
    wilson = binomtest(sum(hits), 20 * len(hits)).proportion_ci(method="wilson")
    assert 0 <= low <= wilson.low + 1e-9 and wilson.high - 1e-9 <= high <= 1


@given(st.integers(0, 999))
def test_the_association_is_cochran_mantel_and_haenszels(seed):
    rng = np.random.default_rng(seed)
    first, second, strata = rng.integers(0, [[2], [2], [3]], (3, 60))
    tables = [(own.sum(), first[own].sum(), second[own].sum()) for own in strata == [[0], [1], [2]]]
    mean, variance = np.sum([stats.hypergeom.stats(*own) for own in tables], axis=0)
    found = association(first[:, None], second[:, None], strata)
    assert found[:2] == pytest.approx((first @ second - mean, variance), abs=1e-9)


def test_a_share_has_wilsons_interval_unless_subjects_differ():
    wilson = stats.binomtest(28, 40).proportion_ci(method="wilson")
    assert share_interval(np.full(2, 14), np.full(2, 20), 40) == pytest.approx((0.7, *wilson))
    assert share_interval(np.array([20, 8]), np.full(2, 20), 40).low < wilson.low - 0.2
