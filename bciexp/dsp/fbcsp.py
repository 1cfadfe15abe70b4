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
    """Find each band's filters, and select the best features with those from the other end.

    Parameters
    ----------
    covariances : (n_trials, n_bands, n_channels, n_channels)

    Returns
    -------
    filters : (n_bands, n_channels, n)
    selected : (n_bands, n), a mask
    features : (n_trials, n_bands, n)
    """
    xp, turn = namespace(covariances), n_contrasts(n_classes)
    filters = csp_filters(class_means(covariances, codes, n_classes), n_filters * turn, ends=True)
    features, live = log_variance(covariances, filters, relative), xp.any(filters != 0, axis=-2)
    if n_best is None:
        return filters, live, features
    merits = mutual_information(features.reshape(len(features), -1), codes, n_classes)
    # Rounded, so that equal merits tie in every library.
    costs = xp.where(live.reshape(-1), -xp.round(merits * 1e6), math.inf)
    best = xp.argsort(xp.argsort(costs, stable=True)).reshape(live.shape) < n_best
    columns = indices(live.shape[1], filters)
    partners = (columns // turn ^ 1) * turn + columns % turn
    partners = xp.where(partners < len(columns), partners, columns)
    return filters, (best | best[:, partners]) & live, features
