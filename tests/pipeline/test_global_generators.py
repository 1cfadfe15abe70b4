"""A user's estimator that draws from a global generator repeats, and counts as random."""

import random

import numpy as np
import pytest
import torch
from sklearn.base import BaseEstimator, TransformerMixin

from tests.support import class_scores, fit, noise_dataset, run, spec

DRAWS = {
    "numpy": lambda: np.random.rand(3),  # noqa: NPY002
    "random": lambda: [random.random() for _ in range(3)],
    "torch": lambda: torch.rand(3).numpy(),
    "none": lambda: [0.2, 0.5, 0.9],
}


class Mixed(TransformerMixin, BaseEstimator):
    def __init__(self, source="none"):
        self.source = source

    def fit(self, X, y=None):
        self.weights_ = np.array(DRAWS[self.source]())
        return self

    def transform(self, X):
        return np.log(X[:, :3].var(axis=-1) @ self.weights_)[:, None]


@pytest.mark.parametrize("source", DRAWS)
def test_its_scores_repeat_and_change_with_the_seed(source):
    steps, is_random = [Mixed(source), "lda"], source != "none"
    pipelines = {"once": steps, "twice": {"steps": steps, "seeds": 2}, "mdm": None}
    experiment = spec(dataset=noise_dataset(), pipelines=pipelines)
    state = random.getstate()
    first, second = (run(experiment, cache=False) for _ in range(2))
    assert (class_scores(first) == class_scores(second)).all() and not first.notes
    assert random.getstate() == state
    by_seed = first.predictions.query("pipeline == 'twice'").groupby("seed")["score_a"].sum()
    assert (by_seed.nunique() == 2) == is_random
    assert first.summary["depends_on_seed"].tolist() == [is_random, is_random, False]
    assert first.comparisons["one_seed"].sum() == 2 * is_random


def test_drawing_is_no_warning_of_a_fit(caplog):
    fit(spec(dataset=noise_dataset(), pipelines={"once": [Mixed("numpy"), "lda"]}))
    assert [record.message for record in caplog.records if record.levelname == "WARNING"] == []
