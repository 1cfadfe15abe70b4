"""Fixed choices of channels, and references."""

import numpy as np

from bciexp import steps
from bciexp.data.electrodes import positions


def test_the_laplacian_by_hand():
    names = ["Cz", "C1", "C2", "FCz", "CPz", "Oz"]
    X = np.random.default_rng(0).normal(size=(2, 6, 5))
    weights = 1 / np.linalg.norm(positions(names[1:5]) - positions(["Cz"]), axis=1)
    found = steps.Laplacian(channels=names).transform(X)
    np.testing.assert_allclose(found[:, 0], X[:, 0] - weights / weights.sum() @ X[:, 1:5])
    np.testing.assert_allclose(steps.Laplacian(channels=names).transform(X * 0 + 3), 0, atol=1e-12)
