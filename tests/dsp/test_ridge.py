"""The ridge on many features, where it works in single precision."""

import numpy as np
import pytest

from bciexp.dsp import ridge


@pytest.mark.parametrize("unit", [1e-15, 1e-6, 1, 1e6, 1e15])
@pytest.mark.parametrize("n_classes", [2, 3])
def test_single_precision_gives_the_logits_of_double(monkeypatch, n_classes, unit):
    rng, codes, folds = np.random.default_rng(0), np.arange(90) % n_classes, np.arange(90) // 18
    codes[(codes == 2) & (folds > 0)] = 0  # so one inner fold trains without the third class
    means = 1000 + 0.3 * rng.normal(size=(n_classes, 300))  # the offset would swamp float32
    features = unit * (means[codes] + rng.normal(size=(90, 300)))
    types, solve = [], ridge._discriminants
    monkeypatch.setattr(
        ridge, "_discriminants", lambda own, *rest: types.append(own.dtype) or solve(own, *rest)
    )

    def logits():
        found = ridge.ridge_classifier(features, codes, folds, np.array([0.3, 3, 300]))
        return (features - found.mean) @ found.weights + found.offsets

    in_double = logits()
    monkeypatch.setattr(ridge, "_LARGE_BYTES", 0)
    np.testing.assert_allclose(logits(), in_double, atol=1e-4)
    assert types[:2] == [np.float64, np.float32 if 1e-9 < unit < 1e9 else np.float64]


@pytest.mark.parametrize("is_weak", [False, True])
def test_solving_the_weak_ridges_roughly_changes_no_choice(monkeypatch, is_weak):
    rng, codes, folds = np.random.default_rng(0), np.arange(600) % 2, np.arange(600) // 120
    features = rng.normal(size=(600, 200)) * np.linspace(1, 0.3, 200)
    # Noise that many features share can be taken out only by a weak ridge.
    features[:, :150] += 3 * is_weak * rng.normal(size=(600, 1))
    features[:, :20] += 0.2 * codes[:, None]
    strengths = np.array([0.3, 1, 3, 10, 30, 100, 300])
    exact = ridge.ridge_classifier(features, codes, folds, strengths)
    monkeypatch.setattr(ridge, "_LARGE_BYTES", 0)
    found = ridge.ridge_classifier(features, codes, folds, strengths)
    assert found.strength == exact.strength and (found.strength < 3) == is_weak
    np.testing.assert_allclose(found.weights, exact.weights, atol=1e-3 * abs(exact.weights).max())
