"""Linear discriminant analysis.

It equals scikit-learn's default, whose input checks took a third of the time of a channel search.
"""

from bciexp.dsp import AnyArray
from bciexp.dsp.arrays import indices, namespace, safe_divide

_SMALLEST_SPREAD = 1e-4  # of standardised features; narrower directions are left out


def linear_discriminant(
    features: AnyArray, codes: AnyArray, n_classes: int
) -> tuple[AnyArray, AnyArray]:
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
    xp = namespace(features)
    members = xp.astype(codes == indices(n_classes, codes)[:, None], features.dtype)
    counts, shifted = xp.sum(members, axis=1), features - features[0]  # a constant becomes 0
    means, priors = members @ shifted / counts[:, None], counts / len(codes)
    residuals = shifted - means[codes]
    norms = xp.sqrt(xp.sum(residuals**2, axis=0))
    norms = xp.where(norms > 0, norms, len(codes) ** 0.5)
    _, spreads, axes = xp.linalg.svd(residuals / norms, full_matrices=False)
    kept = xp.astype(spreads > _SMALLEST_SPREAD, features.dtype)
    whitener = (axes / norms).mT * safe_divide(kept * len(codes) ** 0.5, spreads)
    centre = priors @ means
    centres = (means - centre) @ whitener
    weights = whitener @ centres.mT
    return weights, xp.log(priors) - xp.sum(centres**2, axis=1) / 2 - (
        centre + features[0]
    ) @ weights
