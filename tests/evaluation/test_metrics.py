"""Metrics and their intervals, against scikit-learn and SciPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn import metrics as reference

from bciexp.evaluation.metrics import metrics
from bciexp.evaluation.statistics import mean_interval

seeds = st.integers(0, 10_000)


@given(seeds, st.integers(2, 4), st.integers(4, 40))
def test_metrics_equal_scikit_learn(seed, n_classes, n_trials):
    rng = np.random.default_rng(seed)
    truth = np.concatenate([np.arange(n_classes), rng.integers(n_classes, size=n_trials)])
    scores = rng.integers(1, 4, (len(truth), n_classes)).astype(float)  # with ties
    scores /= scores.sum(axis=1, keepdims=True)
    predicted = scores.argmax(axis=1)
    ranked = scores[:, 1] if n_classes == 2 else scores
    assert metrics(truth, predicted, scores) == pytest.approx(
        {
            "accuracy": reference.accuracy_score(truth, predicted),
            "balanced_accuracy": reference.balanced_accuracy_score(truth, predicted),
            "roc_auc": reference.roc_auc_score(truth, ranked, multi_class="ovr"),
            "f1_macro": reference.f1_score(truth, predicted, average="macro"),
            "kappa": reference.cohen_kappa_score(truth, predicted),
        }
    )


def test_undefined_metrics_are_nan():
    found = metrics(np.zeros(3, int), np.zeros(3, int), np.ones((3, 2)))
    assert found["accuracy"] == 1 and np.isnan([found["roc_auc"], found["kappa"]]).all()


def test_intervals():
    values = np.array([0.5, 0.7, 0.6, 0.9])
    assert mean_interval(values)[1:] == pytest.approx(
        tuple(stats.ttest_1samp(values, 0).confidence_interval())
    )
    # By hand: 3.1824 * sqrt((1/4 + 1/3) * 0.029167) = 0.4151
    assert mean_interval(values, overlap=1 / 3).high == pytest.approx(0.675 + 0.4151, abs=1e-4)
