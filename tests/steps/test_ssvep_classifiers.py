"""The classifiers of flicker, each against its formulas."""

import math

import numpy as np
import pytest
import scipy.linalg
from scipy.linalg import eigh
from sklearn.cross_decomposition import CCA

from bciexp import BciexpError, steps
from bciexp.datasets import Recording
from bciexp.steps import (
    ECCA,
    TDCA,
    TRCA,
)
from tests.support import (
    Recordings,
    run,
    spec,
)
from tests.support.arrays import trials
from tests.support.step_inputs import GIVEN, HERTZ, flicker


def waves(hz):
    angles = 2 * np.pi * np.outer([hz, 2 * hz], np.arange(100) / 100)
    return np.vstack([np.sin(angles), np.cos(angles)])


class Sines(Recordings):
    classes = ("21", "rest", "13", "17")


def sines():
    labels = ["17", "21", "13", "rest"] * 5
    time = np.arange(256) / 128
    run = np.concatenate([np.sin(2 * np.pi * float(c.replace("rest", "0")) * time) for c in labels])
    signals = run + 1e-3 * np.random.default_rng(0).normal(size=(2, len(run)))
    return Sines({(1, 1, 1): Recording(signals, 128, ["O1", "O2"], range(0, 5120, 256), labels)})


def test_extended_cca_is_that_of_scikit_learns_correlations():
    (X, y), trial = flicker(0), flicker(1)[0][0]

    def best(first, second):
        model = CCA(1, scale=False, max_iter=5000, tol=1e-14).fit(first.T, second.T)
        return model.x_weights_[:, 0], model.y_weights_[:, 0]

    expected = []
    for name, hz in HERTZ.items():
        template, (mine, theirs) = X[y == name].mean(axis=0), best(trial, waves(hz))
        filters = mine, best(trial, template)[0], best(template, waves(hz))[0]
        pairs = [(mine @ trial, theirs @ waves(hz)), *((w @ trial, w @ template) for w in filters)]
        expected.append(sum(np.sign(r := np.corrcoef(*pair)[0, 1]) * r**2 for pair in pairs))
    found = ECCA(harmonics=2, **GIVEN).fit(X, y).decision_function(trial[None])[0]
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_tdca_is_that_of_its_formulas():
    (X, y), trial = flicker(0, length=102), flicker(1, length=102)[0][0]

    def augmented(own, hz):
        own = np.vstack([own[:, n : n + 100] for n in range(3)])
        own = own - own.mean(axis=1, keepdims=True)
        own = np.hstack([own, own @ np.linalg.pinv(waves(hz)) @ waves(hz)])
        return own - own.mean(axis=1, keepdims=True)

    groups = [np.array([augmented(own, hz) for own in X[y == name]]) for name, hz in HERTZ.items()]
    means = np.mean(groups, axis=1)
    between = np.hstack(means - means.mean(axis=0))
    within = np.hstack(
        [own - mean for group, mean in zip(groups, means, strict=True) for own in group]
    )
    filters = eigh(between @ between.T, 0.1 * within @ within.T + between @ between.T)[1][:, -2:].T
    expected = [
        np.corrcoef((filters @ augmented(trial, hz)).ravel(), (filters @ mean).ravel())[0, 1]
        for hz, mean in zip(HERTZ.values(), means, strict=True)
    ]
    model = TDCA(harmonics=2, n_filters=2, delays=2, **GIVEN).fit(X, y)
    np.testing.assert_allclose(model.decision_function(trial[None])[0], expected, atol=1e-8)


@pytest.mark.parametrize("method", [ECCA, TRCA, TDCA])
def test_templates_decode_locked_flicker_and_warn_of_any_other(method):
    for seed in range(5):
        assert method(**GIVEN).fit(*flicker(seed)).score(*flicker(9)) > 0.8
        with pytest.warns(UserWarning, match="not phase-locked"):
            method(**GIVEN).fit(*flicker(seed, 1, locked=False))


def test_templates_decode_a_narrow_band_with_their_defaults():
    dataset = {"name": "simulated_ssvep", "subjects": [1], "sessions": 1}
    pipelines = ["tdca", "ensemble_trca", "ecca"]
    results = run(spec(dataset=dataset, pipelines=pipelines, evaluation="within_subject"))
    assert (results.summary["accuracy"] > 0.9).all()


def test_a_pure_sine_is_named_by_its_frequency_in_any_order_of_classes():
    paradigm = {"name": "ssvep", "classes": [21, "13 Hz", "17"], "window": [0, 2]}
    experiment = {"dataset": sines(), "paradigm": paradigm, "pipelines": ["cca", "fbcca"]}
    results = run(experiment)
    assert results.predictions["predicted"].equals(results.predictions["label"])
    assert results.summary["itr"].tolist() == pytest.approx([math.log2(3) * 60 / 2.5] * 2)
    assert (run(experiment, overrides=["paradigm.pairs=true"]).summary["accuracy"] == 1).all()
    with pytest.raises(BciexpError, match="can never name rest"):
        run(experiment, overrides=["paradigm.classes=[13, rest]"])
    with pytest.raises(BciexpError, match="Use the paradigm ssvep"):
        run(spec(pipelines=["cca"]))


@pytest.mark.parametrize("ensemble", [False, True])
def test_trca_by_hand(ensemble):
    X, y = trials(n_classes=3, shape=(18, 4, 60))
    X = X + np.sin(np.arange(60) * (y.astype(int)[:, None, None] + 1))
    X -= X.mean(axis=-1, keepdims=True)
    filters = []
    for own in (X[y == label] for label in "012"):
        between = sum(a @ b.T for i, a in enumerate(own) for j, b in enumerate(own) if i != j)
        filters.append(scipy.linalg.eigh(between, np.hstack(own) @ np.hstack(own).T)[1][:, -1])
    expected = np.empty((18, 3))
    for n, c in np.ndindex(18, 3):
        W = np.array(filters if ensemble else filters[c : c + 1])
        expected[n, c] = np.corrcoef((W @ X[n]).ravel(), (W @ X[y == str(c)].mean(0)).ravel())[0, 1]
    found = steps.TRCA(ensemble=ensemble).fit(X, y).decision_function(X)
    np.testing.assert_allclose(found, expected, atol=1e-9)
