"""Linear discriminant analysis.

It equals scikit-learn's default, whose input checks took a third of the time of a channel search.
"""

import numpy as np

from bciexp.dsp import Array

_SMALLEST_SPREAD = 1e-4  # of standardised features; narrower directions are left out


def linear_discriminant(features: Array, codes: Array) -> tuple[Array, Array]:
    """The affine map from features to log posteriors, up to a constant per trial.

    Parameters
    ----------
    features : (n_trials, n_features)
    codes : (n_trials,), classes numbered from 0 with none left out

    Returns
    -------
    weights : (n_features, n_classes)
    offsets : (n_classes,)
    """
    counts = np.bincount(codes)
    means = (codes == np.arange(len(counts))[:, None]) @ features / counts[:, None]
    residuals, priors = features - means[codes], counts / len(codes)
    scale = residuals.std(axis=0)
    scale[scale == 0] = 1
    _, spreads, axes = np.linalg.svd(residuals / (scale * len(codes) ** 0.5), full_matrices=False)
    kept = spreads > _SMALLEST_SPREAD
    whitener = (axes[kept] / scale).T / spreads[kept]
    centres = (means - priors @ means) @ whitener
    weights = whitener @ centres.T
    return weights, np.log(priors) - (centres**2).sum(axis=1) / 2 - priors @ means @ weights
