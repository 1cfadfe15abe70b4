"""Spatial filters and covariances for evoked responses, such as the P300.

An evoked response has the same waveform after every cue, so a class's mean trial estimates it.
"""

import numpy as np

from bciexp.dsp import Array
from bciexp.dsp.arrays import centred, slices
from bciexp.dsp.covariance import occupied_space, sample_covariance

_TRIALS_AT_ONCE = 256


def class_waves(trials: Array, codes: Array, n_classes: int) -> Array:
    """Average the trials of each class, to (n_classes, n_channels, n_samples).

    Parameters
    ----------
    trials : (n_trials, n_channels, n_samples)
    codes : (n_trials,), classes numbered from 0 with none left out
    """
    is_member = codes == np.arange(n_classes)[:, None]
    return np.tensordot(is_member / is_member.sum(axis=1, keepdims=True), trials, 1)


def xdawn_filters(trials: Array, waves: Array, n_filters: int) -> Array:
    """Find the filters that give each class's wave the largest share of all the power.

    This is the xDAWN of Rivet and others (2009).

    Parameters
    ----------
    trials : (n_trials, n_channels, n_samples)
    waves : (n_classes, n_channels, n_samples), from `class_waves`
    n_filters : for each class, at most. Together they do not outnumber the rank, if that allows
        each class one.

    Returns
    -------
    (n_classes, n_filters, n_channels), each of length 1
    """
    values, directions = occupied_space(_pooled_covariance(trials))
    whitener = directions / np.sqrt(values)
    _, rotations = np.linalg.eigh(whitener.T @ sample_covariance(waves) @ whitener)
    n_kept = max(min(n_filters, len(values) // len(waves)), 1)
    filters = (whitener @ rotations[..., ::-1][..., :n_kept]).mT
    return np.asarray(filters / np.linalg.norm(filters, axis=-1, keepdims=True))


def _pooled_covariance(trials: Array) -> Array:
    """Compute the covariance of all the trials' samples about their common mean."""
    mean = trials.mean(axis=(0, 2))[:, None]
    deviations = (trials[part] - mean for part in slices(len(trials), _TRIALS_AT_ONCE))
    scatter = sum((part @ part.mT).sum(axis=0) for part in deviations)
    return np.asarray(scatter / (len(trials) * trials.shape[-1]))


def covariances_with(prototypes: Array, trials: Array) -> Array:
    """Compute each trial's covariance with some fixed waves stacked above it as further channels.

    Unlike the trial's own covariance, it holds how well the trial follows each wave (Barachant and
    Congedo, 2014).

    Parameters
    ----------
    prototypes : (n_waves, n_samples)
    trials : (n_trials, n_channels, n_samples)

    Returns
    -------
    (n_trials, n_waves + n_channels, n_waves + n_channels)
    """
    n_waves = len(prototypes)
    cross = trials @ centred(prototypes).T / trials.shape[-1]
    of_waves = np.broadcast_to(sample_covariance(prototypes), (len(trials), n_waves, n_waves))
    return np.block([[of_waves, cross.mT], [cross, sample_covariance(trials)]])
