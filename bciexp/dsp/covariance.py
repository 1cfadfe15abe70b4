"""Spatial covariances, and what can be done to them without going back to the samples."""

from bciexp.dsp import AnyArray
from bciexp.dsp.arrays import centred, indices, namespace, safe_divide


def sample_covariance(trials: AnyArray) -> AnyArray:
    """Covariance about each trial's own mean, divided by the number of samples.

    Parameters
    ----------
    trials : (..., n_channels, n_samples)

    Returns
    -------
    (..., n_channels, n_channels)
    """
    deviations = centred(trials)
    return deviations @ deviations.mT / trials.shape[-1]


def trace(matrices: AnyArray) -> AnyArray:
    """Of shape ``(..., 1, 1)``."""
    return namespace(matrices).einsum("...ii->...", matrices)[..., None, None]


def trace_normalise(covariances: AnyArray) -> AnyArray:
    """Scale each matrix to a trace of 1. An all-zero matrix stays so.

    Covariances (..., n, n) keep their shape.
    """
    return safe_divide(covariances, trace(covariances))


def oracle_shrink(covariances: AnyArray, n_samples: int) -> AnyArray:
    """Oracle approximating shrinkage towards a multiple of the identity.

    Chen, Wiesel, Eldar and Hero (2010), without the ``2 / p`` terms, as in scikit-learn.

    Parameters
    ----------
    covariances : (..., n_channels, n_channels), from `sample_covariance`
    """
    xp, size = namespace(covariances), covariances.shape[-1]
    power = xp.einsum("...ii->...", covariances) / size
    mean_square = xp.einsum("...ij,...ij->...", covariances, covariances) / size**2
    spread, needed = (n_samples + 1) * (mean_square - power**2 / size), mean_square + power**2
    shrinkage = xp.where(spread > needed, safe_divide(needed, spread), 1)
    shrunk, diagonal = covariances * (1 - shrinkage)[..., None, None], indices(size, covariances)
    shrunk[..., diagonal, diagonal] += (shrinkage * power)[..., None]
    return shrunk


def estimated(plain: AnyArray, estimator: str, n_samples: int) -> AnyArray:
    """From plain covariances, those of the estimator ``oas``, ``trace`` or ``plain``.

    Both are (..., n, n).
    """
    if estimator == "oas":
        return oracle_shrink(plain, n_samples)
    return trace_normalise(plain) if estimator == "trace" else plain
