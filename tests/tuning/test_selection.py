"""The smooth score and the winner, on made-up decision values."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit
from sklearn.metrics import get_scorer, roc_auc_score

from bciexp.tuning.selection import Judge, Unit, select

N_FOLDS, SIZE = 5, 60
seeds = st.integers(0, 10_000)


def judge_of(rng, metric="accuracy", n_classes=2):
    codes = np.concatenate([rng.permutation(SIZE) % n_classes for _ in range(N_FOLDS)])
    units = [Unit(n, n, slice(n * SIZE, (n + 1) * SIZE)) for n in range(N_FOLDS)]
    return Judge(metric, np.arange(n_classes), codes, np.arange(N_FOLDS).repeat(SIZE), units)


def candidates(rng, judge, *signals):
    """Each has noise of its own, and so much of the truth."""
    truth = np.eye(len(judge.classes))[judge.codes].T
    values = np.array([size * truth + rng.normal(size=truth.shape) for size in signals])
    return values - values.mean(axis=1, keepdims=True)


@given(seeds, st.floats(1e-3, 1e3))
def test_the_smooth_score_is_a_logistic_of_the_margin_whatever_its_scale(seed, scale):
    rng = np.random.default_rng(seed)
    judge = judge_of(rng)
    [values] = candidates(rng, judge, 1)
    margins = (values[1] - values[0]) * (2 * judge.codes - 1)
    expected = expit(1.5 * margins / np.sqrt(np.mean(margins**2))).mean()
    assert judge.smooth_score(scale * values) == pytest.approx(expected)


def test_an_offset_costs_accuracy_and_no_area():
    rng = np.random.default_rng(0)
    for metric, is_harmed in (("accuracy", True), ("roc_auc", False)):
        judge = judge_of(rng, metric)
        [values] = candidates(rng, judge, 2)
        loss = judge.smooth_score(values) - judge.smooth_score(values + np.array([[3], [-3]]))
        assert loss > 0.05 if is_harmed else loss == pytest.approx(0)


@pytest.mark.parametrize("metric", ["accuracy", "balanced_accuracy", "f1_macro", "roc_auc"])
def test_the_metric_is_scikit_learns_mean_over_subjects(metric):
    rng = np.random.default_rng(1)
    judge = judge_of(rng, metric)
    [values] = candidates(rng, judge, 1)
    scorer = get_scorer(metric)
    expected = [
        roc_auc_score(judge.codes[part], values[1, part])
        if metric == "roc_auc"
        else scorer._score_func(judge.codes[part], values[:, part].argmax(axis=0), **scorer._kwargs)
        for *_, part in judge.units
    ]
    assert judge.metric_of(values) == pytest.approx(np.mean(expected))


@given(seeds, st.integers(1, 5), st.integers(2, 4))
def test_a_winner_has_at_most_so_many_members_and_its_factors_give_its_score(seed, keep, n_classes):
    rng = np.random.default_rng(seed)
    judge = judge_of(rng, n_classes=n_classes)
    values = candidates(rng, judge, *rng.random(8)) * rng.lognormal(size=(8, 1, 1))
    found = select(judge, values, keep, has_default=True)
    assert 1 <= np.count_nonzero(found.shares) <= keep and found.shares.sum() == pytest.approx(1)
    predicted = np.tensordot(found.factors, values, 1).argmax(axis=0)
    assert found.score == pytest.approx(np.mean(predicted == judge.codes))
    assert found.corrected_score <= found.score


def test_a_blend_takes_the_good_candidates_and_beats_each():
    rng = np.random.default_rng(2)
    judge = judge_of(rng)
    values = candidates(rng, judge, 1, -0.3, 1, -0.3, 1)
    found = select(judge, values, 5, has_default=True)
    assert found.shares.tolist() == pytest.approx([1 / 3, 0, 1 / 3, 0, 1 / 3])
    assert found.score > max(map(judge.metric_of, values)) + 0.05


def test_the_default_stays_if_its_rivals_are_each_lucky_in_one_fold():
    rng = np.random.default_rng(3)
    judge = judge_of(rng)
    default, perfect, noise = candidates(rng, judge, 1, 3, 0)
    rivals = [
        np.where(judge.folds == fold, perfect, default + noise / 2) for fold in range(N_FOLDS)
    ]
    values = np.array([default, *rivals])
    assert select(judge, values, 1, has_default=False).shares[0] == 0
    assert select(judge, values, 1, has_default=True).shares[0] == 1
    assert select(judge, np.array([default, perfect]), 1, has_default=True).shares[1] == 1


def test_a_candidate_without_any_spread_harms_nothing():
    rng = np.random.default_rng(4)
    judge = judge_of(rng)
    [good] = candidates(rng, judge, 2)
    found = select(judge, np.array([0 * good, good]), 3, has_default=True)
    assert found.shares.tolist() == [0, 1] and np.isfinite(found.factors).all()
