"""Spatial filters and covariances for responses that are locked to the cue."""

import numpy as np

from bciexp.dsp import Array
from bciexp.dsp.arrays import centred
from bciexp.dsp.covariance import sample_covariance
from bciexp.dsp.symmetric import occupied_space


def class_waves(trials: Array, codes: Array, n_classes: int) -> Array:
    """Each class's mean (n_classes, n_channels, n_samples).

    Parameters
    ----------
    trials : (n_trials, n_channels, n_samples)
    codes : (n_trials,), classes numbered from 0 with none left out
    """
    members = codes == np.arange(n_classes)[:, None]
    return np.tensordot(members / members.sum(axis=1, keepdims=True), trials, 1)


def xdawn_filters(trials: Array, waves: Array, n_filters: int) -> Array:
    """Filters that give each class's wave the largest share of all the power (Rivet et al., 2009).

    Parameters
    ----------
    trials : (n_trials, n_channels, n_samples)
    waves : (n_classes, n_channels, n_samples)
    n_filters : for each class, at most. Together they do not outnumber the rank, if that allows
        each class one.

    Returns
    -------
    (n_classes, n_filters, n_channels), each of length 1
    """
    count, level = len(trials) * trials.shape[-1], trials.mean(axis=(0, 2))[:, None]
    parts = (trials[start : start + 256] - level for start in range(0, len(trials), 256))
    values, directions = occupied_space(sum((own @ own.mT).sum(axis=0) for own in parts) / count)
    whitener = directions / np.sqrt(values)
    _, rotations = np.linalg.eigh(whitener.T @ sample_covariance(waves) @ whitener)
    n_kept = max(min(n_filters, len(values) // len(waves)), 1)
    filters = (whitener @ rotations[..., ::-1][..., :n_kept]).mT
    return np.asarray(filters / np.linalg.norm(filters, axis=-1, keepdims=True))


def covariances_with(prototypes: Array, trials: Array) -> Array:
    """The plain covariance of each trial below some fixed waves (Barachant and Congedo, 2014).

    Unlike the trial's own covariance, it holds how well the trial follows each wave.

    Parameters
    ----------
    prototypes : (n_waves, n_samples)
    trials : (n_trials, n_channels, n_samples)

    Returns
    -------
    (n_trials, n_waves + n_channels, n_waves + n_channels)
    """
    across = trials @ centred(prototypes).T / trials.shape[-1]
    fixed = np.broadcast_to(sample_covariance(prototypes), (len(trials), *[len(prototypes)] * 2))
    return np.block([[fixed, across.mT], [across, sample_covariance(trials)]])
