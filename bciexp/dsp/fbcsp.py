"""Filter-bank CSP (Ang, Chin, Wang, Guan and Zhang, 2012)."""

import math

from bciexp.dsp import AnyArray
from bciexp.dsp.arrays import indices, namespace
from bciexp.dsp.csp import class_means, csp_filters, log_variance, n_contrasts
from bciexp.dsp.information import mutual_information


def fit_fbcsp(
    covariances: AnyArray,
    codes: AnyArray,
    n_classes: int,
    n_filters: int,
    n_best: int | None,
    relative: bool,
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Find each band's filters, and select the best features, each with its pair.

    A filter's pair has the same place, counted from the other end of the eigenvalues.

    Parameters
    ----------
    covariances : (n_trials, n_bands, n_channels, n_channels)

    Returns
    -------
    filters : (n_bands, n_channels, n)
    selected : (n_bands, n), a mask
    features : (n_trials, n_bands, n)
    """
    xp, n_per_place = namespace(covariances), n_contrasts(n_classes)
    means = class_means(covariances, codes, n_classes)
    filters = csp_filters(means, n_filters * n_per_place, ends=True)
    features = log_variance(covariances, filters, relative)
    is_nonzero = xp.any(filters != 0, axis=-2)
    if n_best is None:
        return filters, is_nonzero, features
    merits = mutual_information(features.reshape(len(features), -1), codes, n_classes)
    # Rounded, so that equal merits tie in every library.
    costs = xp.where(is_nonzero.reshape(-1), -xp.round(merits * 1e6), math.inf)
    best = xp.argsort(xp.argsort(costs, stable=True)).reshape(is_nonzero.shape) < n_best
    columns = indices(is_nonzero.shape[1], filters)
    # The places are paired 0 with 1, 2 with 3 and so on, within each contrast.
    partners = (columns // n_per_place ^ 1) * n_per_place + columns % n_per_place
    partners = xp.where(partners < len(columns), partners, columns)
    return filters, (best | best[:, partners]) & is_nonzero, features
