"""Statistics for comparing pipelines: means with 95% intervals, paired tests and their corrections.

A *unit* is one observation in a test: a subject, or a fold if there is only one subject.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from bciexp.dsp import Array

ALPHA = 0.05
MOST_UNITS = 1000
_POWER = 0.8
_MAX_EXACT_DIFFERENCES = 16  # up to here, the permutation test tries every flip of signs
_N_RANDOM_FLIPS = 20_000
# Values below these thresholds are treated as 0.
_ZERO_VARIANCE = 1e-20  # for the variance of a mean score
_ZERO_MEAN = 1e-10
_TINY_VARIANCE = 1e-12  # for variances that are computed from counts of trials


class Estimate(NamedTuple):
    """A mean with the ends of its 95% interval, which are NaN if it has none."""

    mean: float
    low: float = np.nan
    high: float = np.nan


class Noise(NamedTuple):
    """A component of the variance of a mean, with the degrees of freedom of its estimate."""

    variance: float
    freedom: float


def mean_interval(values: Array, overlap: float = 0.0, shared: Sequence[Noise] = ()) -> Estimate:
    """Return the mean of ``values`` (n_units,), with Student's interval if there are two or more.

    The folds of one subject share training trials, so their scores vary less than independent
    ones would. For them, pass ``overlap = n_test / n_train`` (Nadeau and Bengio, 2003). The same
    holds for subjects who train each other's models, with ``overlap = 1 / (n_units - 1)``.

    Variance that affects all values alike, such as from a network's seed, does not show in their
    spread. Pass it as ``shared``, to add it to the variance of the mean.
    """
    count = len(values)
    if count < 2:
        return Estimate(float(values[0]) if count else np.nan)
    return student_interval(float(np.mean(values)), noise_of(values, overlap, shared))


def student_interval(mean: float, noise: Noise) -> Estimate:
    """Return a mean with the 95% interval that its variance gives."""
    t_quantile = special.stdtrit(noise.freedom, 1 - ALPHA / 2)
    margin = float(t_quantile * noise.variance**0.5)
    return Estimate(mean, mean - margin, mean + margin)


def paired_p(differences: Array, overlap: float = 0.0, shared: Sequence[Noise] = ()) -> float:
    """Return the two-sided p-value of a paired t-test on ``differences`` (n_units,).

    ``overlap`` and ``shared`` are as in `mean_interval`. If all differences are equal, the t-test
    would give p = 0, so the sign test is used instead. The sign test needs independent units, so
    p = 1 is returned for equal differences between overlapping folds.
    """
    count = len(differences)
    if count < 2:
        return np.nan
    abs_mean = abs(float(np.mean(differences)))
    variance, freedom = noise_of(differences, overlap, shared)
    if variance < _ZERO_VARIANCE:
        sign_test_p = 2.0 ** (1 - count)  # two-sided: 2 * (1/2)^count
        return 1.0 if abs_mean < _ZERO_MEAN or overlap else sign_test_p
    return float(2 * special.stdtr(freedom, -abs_mean / np.sqrt(variance)))


def equivalence_p(difference: float, noise: Noise, margin: float) -> float:
    """Test whether a mean difference is within ``margin`` of 0, by two one-sided t-tests.

    Differences that do not vary give NaN, as nothing then says how far others might stray.
    """
    if not noise.variance > _ZERO_VARIANCE:
        return np.nan
    return float(special.stdtr(noise.freedom, (abs(difference) - margin) / noise.variance**0.5))


def units_needed(gap: float, unit_variance: float, alpha: float) -> float:
    """Return how many units give a two-sided t-test at level ``alpha`` an 80% chance to find a gap.

    ``unit_variance`` is the variance of the mean difference, times the number of units. The result
    is infinite if it is over `MOST_UNITS`.
    """
    counts = np.arange(2, MOST_UNITS + 1)
    quantiles = special.stdtrit(counts - 1, 1 - alpha / 2) + special.stdtrit(counts - 1, _POWER)
    enough = counts[quantiles * np.sqrt(unit_variance / counts) <= gap]
    return float(enough[0]) if len(enough) else np.inf


def noise_of(values: Array, overlap: float, shared: Sequence[Noise]) -> Noise:
    """Return the variance of the mean: ``(1/n + overlap) var(values)``, plus the ``shared``."""
    count = len(values)
    between_units = Noise((1 / count + overlap) * float(np.var(values, ddof=1)), count - 1)
    if not any(part.variance > _ZERO_VARIANCE for part in shared):
        return between_units
    return _summed([between_units, *shared])


def _summed(parts: Sequence[Noise]) -> Noise:
    """Add independent variances, with Satterthwaite's degrees of freedom."""
    total = sum(part.variance for part in parts)
    return Noise(total, total**2 / sum(part.variance**2 / part.freedom for part in parts))


def weighted_noise(weights: Array, noises: Sequence[Noise]) -> Noise:
    """Return the variance of a weighted mean of independent means, such as datasets'.

    Each mean has its weight in ``weights``, which sum to 1, and its variance in ``noises``.
    """
    parts = [
        Noise(weight**2 * noise.variance, noise.freedom)
        for weight, noise in zip(weights, noises, strict=True)
    ]
    has_spread = sum(part.variance for part in parts) > _ZERO_VARIANCE  # neither 0 nor NaN
    return _summed(parts) if has_spread else Noise(np.nan, np.nan)


def stouffer_p(p_values: Array, signs: Array, weights: Array) -> tuple[float, int]:
    """Combine the two-sided p-values of independent tests by Stouffer's weighted method.

    Returns the combined p-value, and the side that it favours: 1, 0 or -1. Tests whose effects have
    opposite ``signs`` cancel. A test whose p-value is NaN is left out.
    """
    is_valid = ~np.isnan(p_values)
    if not is_valid.any():
        return np.nan, 0
    nonzero_p = np.maximum(p_values[is_valid], 1e-300)
    z_scores = -signs[is_valid] * special.ndtri(nonzero_p / 2)  # ndtri: inverse normal CDF
    combined_z = weights[is_valid] @ z_scores / np.linalg.norm(weights[is_valid])
    return float(2 * special.ndtr(-abs(combined_z))), int(np.sign(combined_z))


def holm(p_values: Array) -> Array:
    """Apply Holm's step-down correction for several tests.

    The p-values keep their order. NaN stands for a test that was not made.

    >>> holm(np.array([0.01, 0.04, 0.03]))
    array([0.03, 0.06, 0.06])
    """
    n_tests = np.count_nonzero(~np.isnan(p_values))
    order = np.argsort(p_values)[:n_tests]  # NaN sorts last
    corrected = np.full(len(p_values), np.nan)
    # Multiply the sorted p-values by n, n - 1, ..., 1, and keep them non-decreasing.
    corrected[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(corrected, 1)


def chance_threshold(n_trials: Array, chance: Array, alpha: float = ALPHA) -> Array:
    """Return the accuracy that guessing exceeds with the probability ``alpha`` (binomial)."""
    return np.asarray(stats.binom.ppf(1 - alpha, n_trials, chance) / n_trials)


def area_threshold(n_trials: Array, commonest: Array, alpha: float = ALPHA) -> Array:
    """Return the two-class ROC AUC that guessing exceeds with the probability ``alpha``.

    ``commonest`` is the larger class's share of the trials. With class sizes n1 and n2, the null
    variance of the AUC is ``(n1 + n2 + 1) / (12 n1 n2)``, as in the Mann-Whitney test.
    """
    n_pairs = np.maximum(n_trials**2 * commonest * (1 - commonest), 1)  # n1 * n2
    null_std = np.sqrt((n_trials + 1) / (12 * n_pairs))
    return np.minimum(0.5 + special.ndtri(1 - alpha) * null_std, 1)


class Association(NamedTuple):
    """The covariation of two variables within strata, with its variance under the null.

    Attributes
    ----------
    excess : the sum of ``(x - mean x) (y - mean y)`` over the trials, with each stratum's means
    variance : the variance of that sum, if the trials are permuted within each stratum
    stretch_variance : a cluster-robust variance of that sum. A cluster, or *stretch*, is a series
        of consecutive trials in which the second variable is constant.
    """

    excess: float
    variance: float
    stretch_variance: float


def association(
    first: Array, second: Array, strata: Array, runs: Array | None = None
) -> Association:
    """Measure the association of two variables within strata, such as subjects.

    For single columns of 0 and 1, this is the Cochran-Mantel-Haenszel statistic.

    Parameters
    ----------
    first, second : (n_trials, n_columns), in the order of time inside each stratum
    strata : (n_trials,), each trial's stratum
    runs : (n_trials,), each trial's run. A stretch ends where the run changes.
    """
    runs = strata if runs is None else runs
    order = np.argsort(strata, kind="stable")
    _, starts, sizes = np.unique(strata[order], return_index=True, return_counts=True)
    excess = variance = stretch_variance = 0.0
    for size in np.unique(sizes[sizes > 1]).tolist():  # all strata of one size at once
        rows = order[starts[sizes == size, None] + np.arange(size)]  # (n_strata, size)
        x = first[rows] - first[rows].mean(axis=1, keepdims=True)
        y = second[rows] - second[rows].mean(axis=1, keepdims=True)
        products = (x * y).sum(axis=2)
        # A stretch starts at a stratum's first trial, and wherever y or the run changes.
        starts_stretch = np.diff(y, axis=1, prepend=np.inf).any(axis=2)
        starts_stretch |= np.diff(runs[rows], prepend=-1) != 0
        stretch_sums = np.add.reduceat(products.ravel(), np.flatnonzero(starts_stretch))
        excess += float(products.sum())
        # The permutation variance. For single columns, it is sum(x²) sum(y²) / (size - 1).
        variance += float(np.sum((x.mT @ x) * (y.mT @ y)) / (size - 1))
        stretch_variance += float(stretch_sums @ stretch_sums)
    return Association(excess, variance, stretch_variance)


def one_sided_p(excess: float, variance: float) -> float:
    """Return the one-sided z-test p-value of `Association.excess`; 1 if its variance is 0."""
    return float(special.ndtr(-excess / np.sqrt(variance))) if variance > _TINY_VARIANCE else 1.0


def share_interval(hits: Array, tries: Array, n_trials: float) -> Estimate:
    """Return the pooled hit rate with a Wilson interval, which widens if subjects differ.

    Parameters
    ----------
    hits, tries : (n_subjects,), the numbers of successes and of attempts
    n_trials : the number of distinct trials; less than the attempts if trials were tested again
    """
    if not tries.any():
        return Estimate(np.nan)
    share, n_subjects = hits.sum() / tries.sum(), np.count_nonzero(tries)
    # Estimate the rate's variance with subjects as clusters. Solving variance = p (1 - p) / n for n
    # then gives the effective number of independent trials.
    squared_residuals = np.sum((hits - share * tries) ** 2)
    variance_between = squared_residuals / tries.sum() ** 2 * n_subjects / max(n_subjects - 1, 1)
    if variance_between > _TINY_VARIANCE:
        n_trials = min(n_trials, share * (1 - share) / variance_between)
    return _wilson_interval(share, n_trials)


def score_interval(values: Array, overlap: float, n_trials: int, lowest: float) -> Estimate:
    """Return the `mean_interval` of a score that ranges from ``lowest`` to 1.

    The spread of few scores can be small by luck, and is 0 if all are perfect. So the interval is
    made to cover Wilson's interval for ``n_trials`` independent trials.
    """
    mean, low, high = mean_interval(values, overlap)
    if np.isnan(mean):
        return Estimate(mean)
    # Wilson's interval is for proportions, so rescale the score to [0, 1], and the ends back.
    share = np.clip((mean - lowest) / (1 - lowest), 0, 1)
    wilson = _wilson_interval(share, n_trials)
    wilson_low, wilson_high = lowest + (1 - lowest) * np.array([wilson.low, wilson.high])
    widened = [np.fmin(low, wilson_low), np.fmax(high, wilson_high)]
    return Estimate(mean, *np.clip(widened, lowest, 1))


def _wilson_interval(share: float, n: float) -> Estimate:
    z = special.ndtri(1 - ALPHA / 2)
    centre = (share + z**2 / (2 * n)) / (1 + z**2 / n)
    margin = z * np.sqrt(share * (1 - share) / n + z**2 / (4 * n**2)) / (1 + z**2 / n)
    return Estimate(float(share), *np.clip([centre - margin, centre + margin], 0, 1).tolist())


def sign_flip_p(differences: Array, *, ranks: bool = False) -> float:
    """Return the two-sided p-value of a sign-flip test, or of Wilcoxon's test with ``ranks``.

    It is exact for up to 16 ``differences`` that are not 0, and else comes from 20,000 flips.
    """
    values = _flippable(differences, ranks=ranks)
    flipped = np.abs(_signs(len(values)) @ values)
    return float(np.mean(flipped >= abs(values.sum()) - 1e-9))  # ties count despite rounding


def favoured_side(differences: Array, *, ranks: bool = False) -> int:
    """Return the sign of the `sign_flip_p` statistic. With ranks, the mean may disagree."""
    return int(np.sign(_flippable(differences, ranks=ranks).sum().round(10)))


def _flippable(differences: Array, *, ranks: bool) -> Array:
    """Return the differences that are not 0, or their signed ranks."""
    nonzero = differences.round(12)  # so that rounding errors do not break ties
    nonzero = nonzero[nonzero != 0]
    return np.asarray(np.sign(nonzero) * stats.rankdata(np.abs(nonzero))) if ranks else nonzero


@lru_cache(8)
def _signs(count: int) -> Array:
    """Return flips of sign (n_flips, count). The first flips nothing, so no p-value is 0."""
    if count <= _MAX_EXACT_DIFFERENCES:
        # Row i has the binary digits of i, which become the signs: 0 gives +1, and 1 gives -1.
        bits = (np.arange(2**count)[:, None] >> np.arange(count)) & 1
        return 1.0 - 2 * bits
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_N_RANDOM_FLIPS, count))
    signs[0] = 1
    return signs
