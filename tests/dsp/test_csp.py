"""Common spatial patterns, against pyRiemann and SciPy."""

import numpy as np
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from pyriemann import spatialfilters
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

from bciexp import steps
from tests.support.arrays import trials

seeds = st.integers(0, 10_000)


@given(seeds, st.integers(1, 10))
def test_csp_equals_pyriemann(seed, n_filters):
    X, y = trials(seed)
    C = steps.Covariance().transform(X)
    expected = spatialfilters.CSP(n_filters).fit_transform(C, y)
    np.testing.assert_allclose(
        steps.CSP(n_filters=n_filters).fit_transform(C, y), expected, atol=1e-7
    )


def test_csp_sets_each_of_three_classes_against_the_rest():
    X, y = trials(n_classes=3)
    C = steps.Covariance(estimator="plain").transform(X)
    filters = steps.CSP(n_filters=3).fit(C, y).filters_
    for index, label in enumerate("012"):
        own, rest = C[y == label].mean(0), C[y != label].mean(0)
        values, vectors = scipy.linalg.eigh(own, own + rest)
        best = vectors[:, np.abs(values - 0.5).argmax()]
        np.testing.assert_allclose(np.abs(filters[:, index]), np.abs(best), rtol=1e-6)


def test_steps_work_in_scikit_learn():
    pipeline = make_pipeline(steps.Covariance(), steps.CSP(), steps.Scaler(), steps.SVM())
    assert cross_val_score(pipeline, *trials(), scoring="roc_auc").mean() > 0.95
