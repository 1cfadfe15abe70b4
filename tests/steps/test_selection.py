"""The three channel selectors."""

import numpy as np
import pytest
from pyriemann.spatialfilters import CSP
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

from bciexp.datasets.simulated.sources import CAPS
from bciexp.dsp.ranking import histogram_distances
from bciexp.steps import AnatomicalSelection, BackwardSelection, HistogramSelection
from tests.support import SMALL, assert_same_predictions, run, spec


def planted(gain, n_channels=8):
    X, y = np.random.default_rng(0).normal(size=(60, n_channels, 100)), np.tile([0, 1], 30)
    X[y == 0, 2] *= gain
    X[y == 1, 5] *= gain
    return X, y


def test_anatomical_selection_is_over_the_motor_strip():
    names = [*CAPS[64].split(), "EOG"]
    picked = AnatomicalSelection(channels=names).transform(np.arange(65)[None, :, None])
    kept = {names[index] for index in picked.ravel()}
    strip = {name for name in names if name.rstrip("123456z") in ("FC", "C", "CP")}
    assert len(kept) == 25 and len(strip) == 21 and strip < kept


def test_backward_selection_drops_what_scikit_learn_would():
    X, y = planted(1.1)
    peer = make_pipeline(CSP(6), LinearDiscriminantAnalysis())
    scores = []
    for dropped in range(8):
        C = np.array([np.cov(trial) for trial in np.delete(X, dropped, axis=1)])
        scores.append(cross_val_score(peer, C / np.einsum("nii->n", C)[:, None, None], y).mean())
    [dropped] = set(range(8)) - set(BackwardSelection(n=7).fit(X, y).kept_)
    assert scores[dropped] == pytest.approx(max(scores)) and min(scores) < max(scores)
    assert BackwardSelection(n=2).fit(*planted(1.2)).kept_ == [2, 5]


def test_histogram_selection_skips_a_redundant_channel():
    X, y = planted(1.5)
    X[y == 0, 2] *= 2
    X[:, 0] = X[:, 2] + 0.1 * X[:, 0]
    assert HistogramSelection(n=2).fit(X, y).kept_ in ([0, 5], [2, 5])
    assert HistogramSelection(n=2, max_correlation=1).fit(X, y).kept_ == [0, 2]


def test_histogram_distances_by_hand():
    features = np.array([[0, 0, 0], [0, 1, 0], [1, 0, 0], [1, 1, 1]], float)
    found = histogram_distances(features, np.array(list("aabb")), 2)
    assert found == pytest.approx([1, 0, (1 - 0.5**0.5) ** 0.5], abs=1e-7)


def test_selectors_run_on_covariances_as_on_signals():
    steps = [{"anatomical_channels": {"n": 7}}, {"backward_channels": {"n": 6}}]
    steps += [{"histogram_channels": {"n": 4}}, "car", "covariance", "csp", "lda"]
    experiment = spec(dataset=SMALL | {"sessions": 1}, pipelines={"all": steps})
    results = run(experiment)
    assert_same_predictions(results, run(experiment, plain=True), 1e-7)
    assert (results.scores["n_channels"] == 4).all() and results.channels["n_chosen"].sum() == 12
