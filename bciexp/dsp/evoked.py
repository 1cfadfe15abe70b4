"""Spatial filters and covariances for evoked responses, such as the P300.

An evoked response has the same waveform after every cue. A class's *wave* is its mean trial, which
estimates that waveform.
"""

import numpy as np

from bciexp.dsp import Array
from bciexp.dsp.arrays import centred, slices
from bciexp.dsp.covariance import occupied_space, sample_covariance

_TRIALS_PER_BATCH = 256  # limits the size of temporary copies


def class_waves(trials: Array, codes: Array, n_classes: int) -> Array:
    """Average the trials of each class, to (n_classes, n_channels, n_samples).

    Parameters
    ----------
    trials : (n_trials, n_channels, n_samples)
    codes : (n_trials,), class indices from 0; every class must occur
    """
    is_member = codes == np.arange(n_classes)[:, None]
    weights = is_member / is_member.sum(axis=1, keepdims=True)  # (n_classes, n_trials)
    return np.tensordot(weights, trials, axes=1)


def xdawn_filters(trials: Array, waves: Array, n_filters: int) -> Array:
    """Find the xDAWN filters (Rivet and others, 2009).

    They maximise the power of each class's wave, relative to the total power of the trials.

    Parameters
    ----------
    trials : (n_trials, n_channels, n_samples)
    waves : (n_classes, n_channels, n_samples), from `class_waves`
    n_filters : the maximum per class. It is lowered, but not below 1, if the total over all
        classes would exceed the rank of the data.

    Returns
    -------
    (n_classes, n_filters, n_channels), each filter with a norm of 1
    """
    # Solve the generalised eigenproblem: whiten by the total covariance (only its nonzero
    # eigenvalues, as it may be singular), and diagonalise each wave's covariance there.
    eigenvalues, eigenvectors = occupied_space(_pooled_covariance(trials))
    whitener = eigenvectors / np.sqrt(eigenvalues)
    _, rotations = np.linalg.eigh(whitener.T @ sample_covariance(waves) @ whitener)
    rank_per_class = len(eigenvalues) // len(waves)
    n_kept = max(min(n_filters, rank_per_class), 1)
    strongest_first = rotations[..., ::-1]  # eigh sorts in ascending order
    filters = (whitener @ strongest_first[..., :n_kept]).mT
    return np.asarray(filters / np.linalg.norm(filters, axis=-1, keepdims=True))


def _pooled_covariance(trials: Array) -> Array:
    """Compute the covariance of all the trials' samples about their common mean."""
    mean = trials.mean(axis=(0, 2))[:, None]
    deviations = (trials[batch] - mean for batch in slices(len(trials), _TRIALS_PER_BATCH))
    scatter = sum((batch @ batch.mT).sum(axis=0) for batch in deviations)
    return np.asarray(scatter / (len(trials) * trials.shape[-1]))


def covariances_with(prototypes: Array, trials: Array) -> Array:
    """Compute each trial's covariance, with prototype waves stacked above it as extra channels.

    The cross terms measure how well the trial matches each wave (Barachant and Congedo, 2014).

    Parameters
    ----------
    prototypes : (n_waves, n_samples), the rows of the class waves, perhaps spatially filtered
    trials : (n_trials, n_channels, n_samples)

    Returns
    -------
    (n_trials, n_waves + n_channels, n_waves + n_channels)
    """
    n_waves = len(prototypes)
    # Centring one factor of a covariance is enough, so the trials need not be copied.
    cross = trials @ centred(prototypes).T / trials.shape[-1]
    wave_block = np.broadcast_to(sample_covariance(prototypes), (len(trials), n_waves, n_waves))
    return np.block([[wave_block, cross.mT], [cross, sample_covariance(trials)]])
