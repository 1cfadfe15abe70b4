"""Detecting the response to a flickering light, the SSVEP, by three families of methods.

- Canonical correlation (CCA) compares a trial with sines and cosines at each flicker frequency.
- Harmonic ratios compare the power at a flicker's harmonics with that of the frequencies around.
  The ratio undoes the slope of the EEG's spectrum, which would favour the lowest frequency.
- Template methods (TRCA, extended CCA, TDCA) compare a trial with a class's mean trial. They need
  a response whose phase is locked to the cue.
"""

from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np

from bciexp.dsp import AnyArray, Array
from bciexp.dsp.arrays import (
    centred,
    identity,
    indices,
    namespace,
    rank_tolerance,
    safe_divide,
)
from bciexp.dsp.covariance import inverse_sqrt, shrink_to_identity, trace, whitening
from bciexp.dsp.csp import contrast

_MIN_NEIGHBOURS = 2  # noise frequencies on each side of a harmonic, however short the window
_NOISE_WIDTH_HZ = 2.0  # on each side of a harmonic, in `response_powers`


def flicker_bases(
    frequencies: Sequence[float], harmonics: int, n_samples: int, sfreq: float
) -> Array:
    """Make an orthonormal basis of the sines and cosines at each frequency and its harmonics.

    The result is (n_frequencies, n_samples, 2 * harmonics). Harmonics at or above the Nyquist
    frequency would alias, so their columns are zero.
    """
    hertz = np.outer(frequencies, np.arange(1, harmonics + 1))[..., None]
    angles = 2 * np.pi * hertz * np.arange(n_samples) / sfreq
    is_valid = hertz < sfreq / 2
    waves = centred(np.hstack([np.sin(angles) * is_valid, np.cos(angles) * is_valid]))
    # Orthonormalise the waves by whitening. A gain is eigenvalue^-1/2, or 0 for an eigenvalue of 0.
    eigenvectors, gains = whitening(waves @ waves.mT)
    return np.asarray(waves.mT @ (eigenvectors * gains[:, None]))


def canonical_correlations(trials: AnyArray, bases: AnyArray) -> AnyArray:
    """Find the largest correlation of any mix of channels with each of the `flicker_bases`.

    This is the CCA of Lin, Zhang, Wu and Gao (2006). From ``trials`` (..., n_channels, n_samples)
    to (..., n_frequencies).
    """
    # For signals X and an orthonormal basis B, the squared canonical correlations are the
    # eigenvalues of MᵀM, where M = L⁻¹ X B (`overlaps`) and L is the Cholesky factor of X Xᵀ.
    xp = namespace(trials)
    signals = centred(trials)
    scatter = signals @ signals.mT
    tiny = xp.finfo(trials.dtype).tiny ** 0.25  # so that its square is still far from underflow
    # A small ridge handles rank-deficient trials, and keeps torch's gradients finite.
    ridge = (rank_tolerance(scatter) * trace(scatter) + tiny**2) * identity(scatter)
    # All bases side by side need one solve. `overlaps` has an axis of frequencies again.
    products = signals @ xp.moveaxis(bases, 0, 1).reshape(bases.shape[1], -1)
    whitened = xp.linalg.solve(xp.linalg.cholesky(scatter + ridge), products)
    overlaps = xp.moveaxis(whitened.reshape(*whitened.shape[:-1], len(bases), -1), -2, -3)
    largest_squared = xp.linalg.eigvalsh(overlaps.mT @ overlaps)[..., -1]
    return xp.sqrt(xp.clip(largest_squared, tiny, 1))


def combine_bands(correlations: AnyArray, extended: bool) -> AnyArray:
    """Turn a filter bank's correlations (n_trials, n_bands, n_frequencies) into features.

    The squared correlations are summed over the bands, with the weight ``n^-1.25 + 0.25`` for band
    n (Chen and others, 2015). With ``extended``, all correlations and their squares are returned.
    """
    xp = namespace(correlations)
    if extended:
        flat = correlations.reshape(len(correlations), -1)
        return xp.concat([flat, flat**2], axis=1)
    numbers = 1 + xp.astype(indices(correlations.shape[1], correlations), correlations.dtype)
    return (numbers**-1.25 + 0.25) @ correlations**2


def harmonic_spectra(
    trials: Array, sfreq: float, hertz: Sequence[float], width: float
) -> tuple[Array, Array]:
    """Measure the spectrum of trials (n_trials, n_channels, n_samples) at and around ``hertz``.

    Returns
    -------
    signal : (n_trials, n_frequencies, n_channels, 2), the amplitudes of the cosine and the sine
    noise : (n_trials, n_frequencies, n_channels, n_channels), the mean of ``signal signalᵀ`` over
        the neighbouring frequencies within ``width`` Hz. Neighbours are whole Fourier bins away, so
        that the signal does not leak into them.
    """
    n_trials, n_channels, n_samples = trials.shape
    waves, is_noise = _waves(n_samples, sfreq, tuple(hertz), width)
    amplitudes = centred(trials) @ waves
    amplitudes = amplitudes.reshape(n_trials, n_channels, len(hertz), -1).swapaxes(1, 2)
    # The mean is over neighbours, and each has two waves (cosine and sine), hence the factor 2.
    # The weights are square roots because the product below applies them twice.
    weights = np.sqrt(2 * is_noise / is_noise.sum(axis=1, keepdims=True))
    neighbours = amplitudes * weights[:, None]
    return amplitudes[..., :2], neighbours @ neighbours.mT


def best_ratios(signal: Array, noise: Array, shrinkage: float) -> Array:
    """Find the highest ratio of signal to noise that any spatial filter gives.

    From the two arrays of `harmonic_spectra` to (n_trials, n_frequencies).
    """
    whitened = inverse_sqrt(shrink_to_identity(noise, shrinkage)) @ signal
    return np.asarray(np.linalg.eigvalsh(whitened.mT @ whitened)[..., -1])


@lru_cache(16)
def _waves(
    length: int, sfreq: float, hertz: tuple[float, ...], width: float
) -> tuple[Array, Array]:
    """Make a cosine and a sine for each frequency, and then for each of its neighbours.

    Returns the waves (length, n_frequencies * n_waves), and a mask (n_frequencies, n_waves) of the
    waves that measure noise: the neighbours between 0 Hz and the Nyquist frequency.
    """
    spacing = sfreq / length
    n_neighbours = max(int(width / spacing + 1e-9), _MIN_NEIGHBOURS)  # 1e-9 absorbs rounding
    steps = np.arange(1, n_neighbours + 1)
    frequencies = np.add.outer(hertz, spacing * np.concatenate([[0], steps, -steps]))
    is_noise = (frequencies > spacing / 2) & (frequencies < (sfreq - spacing) / 2)
    is_noise[:, 0] = False  # column 0 is the frequency itself
    angles = 2 * np.pi / sfreq * np.multiply.outer(np.arange(length), frequencies)
    waves = np.stack([np.cos(angles), np.sin(angles)], axis=-1).reshape(length, -1)
    return waves, is_noise.repeat(2, axis=1)


def response_powers(trials: Array, hertz: Array, sfreq: float) -> tuple[float, float]:
    """Return the phase-locked power and the total power of the response to flicker.

    Take the trials that show one flicker frequency. Their locked power is the mean product of the
    Fourier coefficients of two different trials, which is 0 on average if the phases are random.
    Their total power is their mean power at that frequency, minus the other trials'. Both powers
    cover two harmonics, are relative to the noise, and are summed over the frequencies. A frequency
    is skipped unless it has at least two trials, and other trials exist.

    ``trials`` are (n_trials, n_channels, n_samples), and ``hertz`` (n_trials,) their flicker, or 0.
    """
    locked = total = 0.0
    for frequency in np.unique(hertz[hertz > 0]):
        has_frequency = hertz == frequency
        count = int(has_frequency.sum())
        harmonics = [n * frequency for n in (1, 2) if n * frequency < sfreq / 2]
        if not (1 < count < len(trials) and harmonics):
            continue
        # The noise comes from this frequency's trials, and the signal from all trials.
        _, noise = harmonic_spectra(trials[has_frequency], sfreq, harmonics, _NOISE_WIDTH_HZ)
        signal, _ = harmonic_spectra(trials, sfreq, harmonics, width=0)
        whitened = inverse_sqrt(noise.mean(axis=0)) @ signal
        powers = (whitened**2).sum(axis=(1, 2, 3))
        # The square of a sum, minus the squares, is the sum of the products of all pairs.
        products = np.sum(whitened[has_frequency].sum(axis=0) ** 2) - powers[has_frequency].sum()
        locked += products / (count * (count - 1))
        total += powers[has_frequency].mean() - powers[~has_frequency].mean()
    return float(locked), float(total)


def task_related_filter(trials: Array) -> Array:
    """Find the spatial filter whose output is most reproducible over the trials.

    This is the TRCA of Nakanishi and others (2018). The filtered trials have a mean power of 1.
    From (n_trials, n_channels, n_samples) to (n_channels,).
    """
    signals = centred(trials)
    average = signals.mean(axis=0)
    locked = average @ average.T
    total = (signals @ signals.mT).mean(axis=0)
    # Solve locked w = λ total w. The last filter has the largest λ, and a summed power of 1.
    _, filters = contrast(locked, total - locked)
    return np.asarray(filters[:, -1] * trials.shape[-1] ** 0.5)


def correlation(first: Array, second: Array) -> Array:
    """Correlate centred signals (..., n_samples), whose shapes broadcast."""
    norms = np.linalg.norm(first, axis=-1) * np.linalg.norm(second, axis=-1)
    return np.asarray(safe_divide((first * second).sum(axis=-1), norms))


def extended_cca(trials: Array, template: Array, basis: Array) -> Array:
    """Score trials (n_trials, n_channels, n_samples) for one class, giving (n_trials,).

    The score is the signed sum of four squared correlations (Chen and others, 2015). One is with
    ``basis``, the class's part of `flicker_bases`. Three are with ``template``, the class's mean
    trial, each through a different CCA filter.
    """
    trials = centred(trials)
    template = centred(template)
    # `a_to_b` is the spatial filter of a that correlates best with b.
    trial_to_waves = _canonical_filter(trials, basis.T)[:, None]
    trial_to_template = _canonical_filter(trials, template)[:, None]
    template_to_waves = _canonical_filter(template, basis.T)[None]
    filtered = (trial_to_waves @ trials)[:, 0]
    correlations = [correlation(filtered, filtered @ basis @ basis.T)]
    for spatial_filter in (trial_to_waves, trial_to_template, template_to_waves):
        correlations.append(correlation(spatial_filter @ trials, spatial_filter @ template)[:, 0])
    return np.asarray((np.array(correlations) * np.abs(correlations)).sum(axis=0))


def _canonical_filter(signals: Array, others: Array) -> Array:
    """Find the mix of the signals' channels that correlates best with any mix of the others.

    From centred (..., n_channels, n_samples) and (..., n_others, n_samples) to (..., n_channels).
    """
    whitener = inverse_sqrt(signals @ signals.mT)
    overlap = whitener @ (signals @ others.mT) @ inverse_sqrt(others @ others.mT)
    _, directions = np.linalg.eigh(overlap @ overlap.mT)
    return np.asarray((whitener @ directions[..., -1:])[..., 0])


def with_delayed_copies(trials: Array, n_delays: int) -> Array:
    """Stack trials (n_trials, n_channels, n_samples) with copies shifted by 1, 2, ... samples.

    The copies become extra channels, and the result is ``n_delays`` samples shorter. They are not
    zero-padded: narrow-band copies would differ mainly in the padding, which filters would overfit.
    """
    length = trials.shape[-1] - n_delays
    if length < 2:
        raise ValueError(f"{n_delays} delays leave nothing of the window. Use fewer")
    copies = [trials[..., delay : delay + length] for delay in range(n_delays + 1)]
    return centred(np.concatenate(copies, axis=1))


def with_projection(signals: Array, basis: Array) -> Array:
    """Append to signals (..., n_samples) their projection onto ``basis``, as TDCA does."""
    return centred(np.concatenate([signals, signals @ basis @ basis.T], axis=-1))


def discriminant_filters(trials_by_class: Iterable[Array], count: int) -> tuple[Array, Array]:
    """Find filters that maximise the between-class scatter relative to the within-class scatter.

    This is the TDCA of Liu and others (2021). From each class's trials (n_trials, n_channels,
    n_samples) to the filters (count, n_channels), and the filtered means (n_classes, count,
    n_samples).
    """
    means = []
    class_sizes = []
    within = np.zeros(1)  # broadcasts to (n_channels, n_channels)
    for trials in trials_by_class:
        means.append(trials.mean(axis=0))
        class_sizes.append(len(trials))
        within = within + np.tensordot(trials - means[-1], trials - means[-1], ((0, 2), (0, 2)))
    deviations = np.array(means) - np.average(means, axis=0, weights=class_sizes)
    between = np.tensordot(class_sizes, deviations @ deviations.mT, 1)
    _, all_filters = contrast(between, within)  # generalised eigenvectors, in columns, best last
    filters = all_filters.T[::-1][:count]
    return filters, filters @ np.array(means)
