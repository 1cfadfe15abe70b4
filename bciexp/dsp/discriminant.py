"""Linear discriminant analysis, LDA, with and without shrinkage.

The results equal scikit-learn's. Its input checks would take a third of the time of a channel
search, and its shrinkage takes seconds for a thousand features.
"""

import numpy as np

from bciexp.dsp import AnyArray, Array
from bciexp.dsp.arrays import indices, namespace, safe_divide

_SMALLEST_SPREAD = 1e-4  # of standardised features; narrower directions are left out


def linear_discriminant(
    features: AnyArray, codes: AnyArray, n_classes: int
) -> tuple[AnyArray, AnyArray]:
    """Fit LDA, so that ``features @ weights + offsets`` are log posteriors but for a constant.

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
    is_member = codes[..., None, :] == indices(n_classes, codes)[:, None]
    members = xp.astype(is_member, features.dtype)  # (..., n_classes, n_trials)
    class_sizes = xp.sum(members, axis=-1, keepdims=True)
    n_used = xp.sum(class_sizes, axis=-2, keepdims=True)
    priors = (class_sizes / n_used).mT

    # Measured from the first trial that is used, a constant feature is exactly 0.
    is_used = xp.sum(members, axis=-2)[..., None]
    origin = xp.take_along_axis(features, xp.argmax(is_used, axis=-2, keepdims=True), axis=-2)
    shifted = (features - origin) * is_used
    means = members @ shifted / class_sizes

    # The whitener gives the residuals about the class means a covariance of 1.
    residuals = shifted - members.mT @ means
    norms = xp.sqrt(xp.sum(residuals**2, axis=-2, keepdims=True))
    norms = xp.where(norms > 0, norms, n_used**0.5)
    _, spreads, axes = xp.linalg.svd(residuals / norms, full_matrices=False)
    is_kept = xp.astype(spreads > _SMALLEST_SPREAD, features.dtype)
    whitener = (axes / norms).mT * safe_divide(is_kept, spreads)[..., None, :] * n_used**0.5

    grand_mean = priors @ means
    whitened_means = (means - grand_mean) @ whitener
    weights = whitener @ whitened_means.mT
    offsets = xp.log(priors) - (grand_mean + origin) @ weights
    return weights, offsets[..., 0, :] - xp.sum(whitened_means**2, axis=-1) / 2


def shrunk_discriminant(features: Array, codes: Array, n_classes: int) -> tuple[Array, Array]:
    """Fit LDA with each class's covariance shrunk by the rule of Ledoit and Wolf (2004).

    From ``features`` (n_trials, n_features) and ``codes`` (n_trials,) to the weights and offsets
    of `linear_discriminant`.
    """
    n_trials, n_features = features.shape
    priors = np.bincount(codes, minlength=n_classes) / n_trials
    means = np.empty((n_classes, n_features))
    # The pooled covariance is factorᵀ factor + diag(diagonal).
    factor = np.empty((n_trials, n_features))
    diagonal = np.zeros(n_features)
    for code, prior in enumerate(priors):
        of_class = features[codes == code]
        means[code] = of_class.mean(axis=0)
        spread = of_class.std(axis=0)
        spread[spread <= 1e-14 * np.abs(means[code])] = 1  # a constant feature
        standardised = (of_class - means[code]) / spread
        shrinkage = _ledoit_wolf(standardised)
        factor[codes == code] = (of_class - means[code]) * np.sqrt((1 - shrinkage) / n_trials)
        diagonal += prior * shrinkage * np.mean(standardised**2) * spread**2
    weights = _solve(factor, diagonal, means.T)
    return weights, np.log(priors) - np.sum(means.T * weights, axis=0) / 2


def _solve(factor: Array, diagonal: Array, targets: Array) -> Array:
    """Solve ``(factorᵀ factor + diag(diagonal)) x = targets``.

    With fewer trials than features, Woodbury's identity turns it into a system among the trials.
    """
    if not (diagonal > 1e-10 * np.sum(factor**2, axis=0)).all():
        return np.linalg.lstsq(factor.T @ factor + np.diag(diagonal), targets)[0]
    n_trials, n_features = factor.shape
    scale = np.sqrt(diagonal)[:, None]
    factor = factor / scale.T
    targets = targets / scale
    if n_trials < n_features:
        by_trial = np.linalg.solve(factor @ factor.T + np.eye(n_trials), factor @ targets)
        return np.asarray((targets - factor.T @ by_trial) / scale)
    return np.asarray(np.linalg.solve(factor.T @ factor + np.eye(n_features), targets) / scale)


def _ledoit_wolf(deviations: Array) -> float:
    """Choose the shrinkage, from 0 to 1, for centred features (n_trials, n_features)."""
    n_trials, n_features = deviations.shape
    # Both products have the same sum of squares, so the smaller will do.
    gram = deviations @ deviations.T if n_trials < n_features else deviations.T @ deviations
    squared_norm = np.sum(gram**2) / n_trials**2
    squared_lengths = np.sum(deviations**2, axis=1)
    distance_to_identity = squared_norm - squared_lengths.mean() ** 2 / n_features
    noise = min((np.mean(squared_lengths**2) - squared_norm) / n_trials, distance_to_identity)
    return float(noise / distance_to_identity) if noise > 0 and n_features > 1 else 0.0
