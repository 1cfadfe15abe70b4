"""xDAWN and the covariances of evoked responses, beside pyRiemann's."""

import numpy as np
from pyriemann import estimation, spatialfilters

from bciexp import steps
from tests.support.step_inputs import imagery


def test_xdawn_and_erp_covariances_equal_pyriemanns():
    X, y = imagery(dropped=3)
    X = X + np.arange(8)[:, None] + 3 * (y == y[0])[:, None, None] * np.sin(np.arange(X.shape[-1]))
    pairs = [
        (steps.Xdawn(n_filters=2), spatialfilters.Xdawn(2)),
        (steps.XdawnCovariance(n_filters=3), estimation.XdawnCovariances(3, estimator="oas")),
        (steps.ERPCovariance(estimator="plain"), estimation.ERPCovariances()),
    ]
    for ours, theirs in pairs:  # a filter's sign means nothing
        found = [np.abs(own.fit(X[:-5], y[:-5]).transform(X)) for own in (ours, theirs)]
        np.testing.assert_allclose(*found, atol=1e-6)


def test_xdawn_keeps_no_more_filters_than_channels():
    X, y = imagery()
    assert steps.Xdawn(n_filters=9).fit_transform(X[:, :5], y).shape[1] == 4
