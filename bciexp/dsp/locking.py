"""Responses whose phase is locked to the cue, so that a class's mean trial is a template."""

from collections.abc import Iterable

import numpy as np

from bciexp.dsp import Array
from bciexp.dsp.arrays import centred, safe_divide
from bciexp.dsp.csp import contrast
from bciexp.dsp.harmonics import harmonic_spectra
from bciexp.dsp.symmetric import inverse_sqrt

_NEIGHBOURS_HZ = 2.0


def response_powers(trials: Array, hertz: Array, sfreq: float) -> tuple[float, float]:
    """The power of the response to flicker that keeps its phase, and that of all of it.

    The first is the mean product of two trials of one frequency, which is 0 on average if their
    phases are random, however few they are. The second is what those trials have there beyond
    the others. Both are of two harmonics, in units of the noise, and 0 without trials to compare.

    Parameters
    ----------
    trials : (n_trials, n_channels, n_samples)
    hertz : (n_trials,), each one's flicker, or 0
    """
    locked = total = 0.0
    for hz in np.unique(hertz[hertz > 0]):
        count, own = int(np.sum(hertz == hz)), hertz == hz
        harmonics = [n * hz for n in (1, 2) if n * hz < sfreq / 2]
        if not (1 < count < len(trials) and harmonics):
            continue
        noise = harmonic_spectra(trials[own], sfreq, harmonics, _NEIGHBOURS_HZ)[1].mean(axis=0)
        whitened = inverse_sqrt(noise) @ harmonic_spectra(trials, sfreq, harmonics, 0)[0]
        powers = (whitened**2).sum(axis=(1, 2, 3))
        products = np.sum(whitened[own].sum(axis=0) ** 2) - powers[own].sum()
        locked += products / (count * (count - 1))
        total += powers[own].mean() - powers[~own].mean()
    return float(locked), float(total)


def canonical_filter(signals: Array, others: Array) -> Array:
    """The mix of the first's channels that correlates best with any mix of the second's.

    From centred (..., n_channels, n_samples) and (..., n_others, n_samples) to (..., n_channels).
    """
    first, second = (inverse_sqrt(own @ own.mT) for own in (signals, others))
    overlap = first @ (signals @ others.mT) @ second
    return np.asarray((first @ np.linalg.eigh(overlap @ overlap.mT)[1][..., -1:])[..., 0])


def correlation(first: Array, second: Array) -> Array:
    """Of centred signals (..., n_samples), whose shapes broadcast."""
    norms = np.linalg.norm(first, axis=-1) * np.linalg.norm(second, axis=-1)
    return np.asarray(safe_divide((first * second).sum(axis=-1), norms))


def extended_cca(trials: Array, template: Array, basis: Array) -> Array:
    """The signed sum of four squared correlations with one class (Chen and others, 2015).

    From trials (n_trials, n_channels, n_samples), the class's mean trial and its `references`
    (n_samples, n_waves) to (n_trials,).
    """
    trials, template = centred(trials), centred(template)
    to_waves = canonical_filter(trials, basis.T)[:, None]
    mixed = (to_waves @ trials)[:, 0]
    found = [correlation(mixed, mixed @ basis @ basis.T)]
    for own in (
        to_waves,
        canonical_filter(trials, template)[:, None],
        canonical_filter(template, basis.T)[None],
    ):
        found.append(correlation(own @ trials, own @ template)[:, 0])
    return np.asarray((np.array(found) * np.abs(found)).sum(axis=0))


def delayed(trials: Array, n_delays: int) -> Array:
    """Trials (n_trials, n_channels, n_samples) with copies that run 1, 2, ... samples ahead.

    The copies are further channels, and all are ``n_delays`` samples shorter. Zeros in place of
    the samples after the window would be all that tells the copies of a narrow band apart, and
    filters would fit those.
    """
    if (length := trials.shape[-1] - n_delays) < 2:
        raise ValueError(f"{n_delays} delays leave nothing of the window. Use fewer")
    return centred(np.concatenate([trials[..., n : n + length] for n in range(n_delays + 1)], 1))


def with_projection(signals: Array, basis: Array) -> Array:
    """Signals (..., n_samples), followed in time by their part in a class's sines and cosines."""
    return centred(np.concatenate([signals, signals @ basis @ basis.T], axis=-1))


def discriminant_filters(groups: Iterable[Array], count: int) -> tuple[Array, Array]:
    """Filters that set the classes' means apart against the scatter about them (Liu et al., 2021).

    From each class's trials (n_trials, n_channels, n_samples) to the filters (count, n_channels)
    and the filtered means (n_classes, count, n_samples).
    """
    means, sizes, within = [], [], np.zeros(1)
    for own in groups:
        means.append(own.mean(axis=0))
        sizes.append(len(own))
        within = within + np.tensordot(own - means[-1], own - means[-1], ((0, 2), (0, 2)))
    gaps = np.array(means) - np.average(means, axis=0, weights=sizes)
    between = np.tensordot(sizes, gaps @ gaps.mT, 1)
    filters = contrast(between, within)[1].T[::-1][:count]
    return filters, filters @ np.array(means)
