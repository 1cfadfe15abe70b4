"""Linear discriminant analysis.

It equals scikit-learn's, whose input checks took a third of the time of a channel search, and whose
shrinkage takes seconds for a thousand features.
"""

import numpy as np

from bciexp.dsp import AnyArray, Array
from bciexp.dsp.arrays import indices, namespace, safe_divide

_SMALLEST_SPREAD = 1e-4  # of standardised features; narrower directions are left out


def linear_discriminant(
    features: AnyArray, codes: AnyArray, n_classes: int
) -> tuple[AnyArray, AnyArray]:
    """The affine map from features to log posteriors, up to a constant per trial.

    Parameters
    ----------
    features : (..., n_trials, n_features). Leading axes are batches, such as folds.
    codes : (..., n_trials), classes numbered from 0 with none left out; -1 for a trial to ignore

    Returns
    -------
    weights : (..., n_features, n_classes)
    offsets : (..., n_classes)
    """
    xp = namespace(features)
    members = xp.astype(codes[..., None, :] == indices(n_classes, codes)[:, None], features.dtype)
    counts, used = xp.sum(members, axis=-1, keepdims=True), xp.sum(members, axis=-2)[..., None]
    total = xp.sum(counts, axis=-2, keepdims=True)
    first = xp.take_along_axis(features, xp.argmax(used, axis=-2, keepdims=True), axis=-2)
    shifted = (features - first) * used  # a constant becomes 0
    means, priors = members @ shifted / counts, (counts / total).mT
    residuals = shifted - members.mT @ means
    norms = xp.sqrt(xp.sum(residuals**2, axis=-2, keepdims=True))
    norms = xp.where(norms > 0, norms, total**0.5)
    _, spreads, axes = xp.linalg.svd(residuals / norms, full_matrices=False)
    kept = xp.astype(spreads > _SMALLEST_SPREAD, features.dtype)
    whitener = (axes / norms).mT * safe_divide(kept, spreads)[..., None, :] * total**0.5
    centre = priors @ means
    centres = (means - centre) @ whitener
    weights = whitener @ centres.mT
    offsets = xp.log(priors) - (centre + first) @ weights
    return weights, offsets[..., 0, :] - xp.sum(centres**2, axis=-1) / 2


def shrunk_discriminant(features: Array, codes: Array, n_classes: int) -> tuple[Array, Array]:
    """As `linear_discriminant`, with each class's covariance shrunk by Ledoit and Wolf (2004).

    That covariance is a diagonal plus a matrix of the trials' rank, so with fewer trials than
    features it is inverted among the trials.

    Parameters
    ----------
    features : (n_trials, n_features)
    codes : (n_trials,)
    """
    count, size = features.shape
    priors = np.bincount(codes, minlength=n_classes) / count
    means, factor, diagonal = np.empty((n_classes, size)), np.empty((count, size)), np.zeros(size)
    for code, prior in enumerate(priors):
        own = features[codes == code]
        means[code], spread = own.mean(axis=0), own.std(axis=0)
        spread[spread <= 1e-14 * np.abs(means[code])] = 1
        standard = (own - means[code]) / spread
        shrinkage = _ledoit_wolf(standard)
        factor[codes == code] = (own - means[code]) * np.sqrt((1 - shrinkage) / count)
        diagonal += prior * shrinkage * np.mean(standard**2) * spread**2
    if not (diagonal > 1e-10 * np.sum(factor**2, axis=0)).all():
        weights = np.linalg.lstsq(factor.T @ factor + np.diag(diagonal), means.T)[0]
    else:
        scale = np.sqrt(diagonal)[:, None]
        factor, targets = factor / scale.T, means.T / scale
        if count < size:
            inner = np.linalg.solve(factor @ factor.T + np.eye(count), factor @ targets)
            weights = (targets - factor.T @ inner) / scale
        else:
            weights = np.linalg.solve(factor.T @ factor + np.eye(size), targets) / scale
    return weights, np.log(priors) - np.sum(means.T * weights, axis=0) / 2


def _ledoit_wolf(deviations: Array) -> float:
    count, size = deviations.shape
    gram = deviations @ deviations.T if count < size else deviations.T @ deviations
    squares, lengths = np.sum(gram**2) / count**2, np.sum(deviations**2, axis=1)
    distance = squares - lengths.mean() ** 2 / size
    noise = min((np.mean(lengths**2) - squares) / count, distance)
    return float(noise / distance) if noise > 0 and size > 1 else 0.0
