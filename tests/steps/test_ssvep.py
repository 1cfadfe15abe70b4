"""The features of flicker, each against an independent reference."""

import numpy as np
from scipy.linalg import eigh
from sklearn.cross_decomposition import CCA

from bciexp import steps
from bciexp.steps import (
    HarmonicSNR,
    SubjectSNR,
)
from tests.support.arrays import trials
from tests.support.step_inputs import GIVEN, band_pass, flicker

FLICKERS = [("13", 13), ("17", 17), ("21", 21)]


def peer_correlation(trial, hertz, sfreq, harmonics=3):
    time = np.arange(trial.shape[1]) / sfreq
    multiples = [k * hertz for k in range(1, harmonics + 1) if k * hertz < sfreq / 2]
    waves = np.array([f(2 * np.pi * hz * time) for hz in multiples for f in (np.sin, np.cos)])
    ours, theirs = CCA(1, max_iter=20_000, tol=1e-14).fit_transform(trial.T, waves.T)
    return np.corrcoef(ours.T, theirs.T)[0, 1]


def test_a_harmonics_ratio_is_the_largest_that_a_filter_gives():
    X = flicker(0, length=200)[0][:2]
    found = HarmonicSNR(harmonics=2, band=(5, 25), **GIVEN).transform(X)
    expected = []
    for spectrum in np.fft.rfft(X):
        for index in (18, 36, 22, 44, 28):  # 28 Hz is above the band
            around = spectrum[:, [*range(index - 8, index), *range(index + 1, index + 9)]]
            noise = (around @ around.conj().T).real / 16
            power = np.outer(spectrum[:, index], spectrum[:, index].conj()).real
            expected.append(np.log(eigh(power, noise)[0][-1]))
    np.testing.assert_allclose(found.ravel(), expected, atol=0.02)


def test_a_subjects_filter_finds_the_source_without_labels():
    X = flicker(0, 0.3, locked=False, each=40, length=200)[0]
    step = SubjectSNR(n_filters=1, harmonics=1, **GIVEN)
    each_trial = HarmonicSNR(harmonics=1, **GIVEN).transform(X)
    theirs, ours = (
        np.mean(own.argmax(axis=1) == np.arange(120) % 3) for own in (each_trial, step.transform(X))
    )
    assert ours > theirs and ours > 0.9
    in_parts = step.update(step.reference(X[:7]), X[7:])
    np.testing.assert_allclose(step.apply(X, in_parts), step.transform(X), atol=1e-9)


def test_cca_and_fbcca_are_scikit_learns_and_survive_lost_rank():
    X = trials(shape=(2, 4, 200))[0]
    context = {"frequencies": FLICKERS, "sfreq": 100}
    expected = [[peer_correlation(trial, hz, 100) for _, hz in FLICKERS] for trial in X]
    np.testing.assert_allclose(steps.CCA(**context).transform(X), expected, atol=1e-6)
    poor = np.hstack([X, X[:, :1], 0 * X[:, :1], -X.sum(axis=1, keepdims=True)])
    np.testing.assert_allclose(steps.CCA(**context).transform(poor * 1e-6), expected, atol=1e-6)
    assert steps.CCA(**context).transform(0 * X).max() < 1e-9

    standard = steps.FBCCA(band=(5, 45), **context)
    assert standard.edges() == [(11, 45), (24, 45), (37, 45)]
    rho = np.array([steps.CCA(**context).transform(band_pass(X, b)) for b in standard.edges()])
    weighted = sum((n**-1.25 + 0.25) * rho[n - 1] ** 2 for n in (1, 2, 3))
    np.testing.assert_allclose(standard.transform(X), weighted)
    flat = np.hstack(list(rho))
    np.testing.assert_allclose(
        standard.set_params(features="extended").transform(X), np.hstack([flat, flat**2])
    )
