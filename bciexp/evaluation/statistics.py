"""The statistics behind the verdict: means with 95% intervals, paired tests and their corrections.

A *unit* is what a test counts as one case: a subject, or a fold where there is only one subject.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from bciexp.dsp import Array

ALPHA = 0.05
_MOST_EXACT = 16  # differences for which the permutation test tries every flip of signs
_FLIPS = 20_000  # random flips, for more differences than that


class Estimate(NamedTuple):
    """A mean with the ends of its 95% interval, which are NaN if it has none."""

    mean: float
    low: float = np.nan
    high: float = np.nan


class Noise(NamedTuple):
    """A part of the variance of a mean, with the degrees of freedom of its estimate."""

    variance: float
    freedom: float


def mean_interval(values: Array, overlap: float = 0.0, shared: Sequence[Noise] = ()) -> Estimate:
    """Return the mean of ``values`` (n_units,), with Student's interval if there are two or more.

    The folds of one subject share training trials, so their scores vary less than independent
    ones would. For them, pass ``overlap = n_test / n_train`` (Nadeau and Bengio, 2003).

    Noise that all the values have in common, such as that of a network's seed, does not show in
    their spread. Pass it as ``shared``, and it is added.
    """
    count = len(values)
    if count < 2:
        return Estimate(float(values[0]) if count else np.nan)
    return _student_interval(float(np.mean(values)), noise_of(values, overlap, shared))


def _student_interval(mean: float, noise: Noise) -> Estimate:
    margin = float(special.stdtrit(noise.freedom, 0.975) * noise.variance**0.5)
    return Estimate(mean, mean - margin, mean + margin)


def paired_p(differences: Array, overlap: float = 0.0, shared: Sequence[Noise] = ()) -> float:
    """Return the two-sided p-value of a paired t-test on ``differences`` (n_units,).

    ``overlap`` and ``shared`` are as in `mean_interval`. Differences that are all equal would give
    a p-value of 0, so they get that of the sign test.
    """
    count = len(differences)
    if count < 2:
        return np.nan
    size = abs(float(np.mean(differences)))
    variance, freedom = noise_of(differences, overlap, shared)
    if variance < 1e-20:
        return 1.0 if size < 1e-10 or overlap else 2.0 ** (1 - count)
    return float(2 * special.stdtr(freedom, -size / np.sqrt(variance)))


def noise_of(values: Array, overlap: float, shared: Sequence[Noise]) -> Noise:
    """Return the variance of the mean of ``values``, with the arguments of `mean_interval`."""
    between_units = Noise(
        (1 / len(values) + overlap) * float(np.var(values, ddof=1)), len(values) - 1
    )
    if not any(part.variance > 1e-20 for part in shared):
        return between_units
    return _summed([between_units, *shared])


def _summed(parts: Sequence[Noise]) -> Noise:
    """Add independent variances, with Satterthwaite's degrees of freedom."""
    total = sum(part.variance for part in parts)
    return Noise(total, total**2 / sum(part.variance**2 / part.freedom for part in parts))


def weighted_interval(means: Array, shares: Array, noises: Sequence[Noise]) -> Estimate:
    """Return the weighted mean of independent ``means``, such as datasets', with its interval.

    Each mean has its weight in ``shares``, which sum to 1, and its variance in ``noises``.
    """
    mean = float(shares @ means)
    parts = [
        Noise(share**2 * noise.variance, noise.freedom)
        for share, noise in zip(shares, noises, strict=True)
    ]
    if not sum(part.variance for part in parts) > 1e-20:
        return Estimate(mean)
    return _student_interval(mean, _summed(parts))


def stouffer_p(p_values: Array, signs: Array, weights: Array) -> tuple[float, int]:
    """Combine the two-sided p-values of independent tests by Stouffer's weighted method.

    Returns the combined p-value, and the side that it favours: 1, 0 or -1. Tests whose effects have
    opposite ``signs`` cancel. A test whose p-value is NaN is left out.
    """
    was_made = ~np.isnan(p_values)
    if not was_made.any():
        return np.nan, 0
    z_scores = -signs[was_made] * special.ndtri(np.maximum(p_values[was_made], 1e-300) / 2)
    total = weights[was_made] @ z_scores / np.linalg.norm(weights[was_made])
    return float(2 * special.ndtr(-abs(total))), int(np.sign(total))


def holm(p_values: Array) -> Array:
    """Apply Holm's step-down correction for several tests.

    The p-values keep their order. NaN stands for a test that was not made.

    >>> holm(np.array([0.01, 0.04, 0.03]))
    array([0.03, 0.06, 0.06])
    """
    order = np.argsort(p_values)[: np.count_nonzero(~np.isnan(p_values))]
    corrected = np.full(len(p_values), np.nan)
    corrected[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(corrected, 1)


def chance_threshold(n_trials: Array, chance: Array) -> Array:
    """Return the accuracy that guessing exceeds in at most 5% of tries, for each subject."""
    return np.asarray(stats.binom.ppf(0.95, n_trials, chance) / n_trials)


def area_threshold(n_trials: Array, commonest: Array) -> Array:
    """Return the ROC AUC of two classes that guessing exceeds in 5% of tries, for each subject.

    This is the normal form of Mann and Whitney's test. ``commonest`` is the larger class's share.
    """
    n_pairs = np.maximum(n_trials**2 * commonest * (1 - commonest), 1)
    return np.minimum(0.5 + special.ndtri(0.95) * np.sqrt((n_trials + 1) / (12 * n_pairs)), 1)


class Association(NamedTuple):
    """How far two variables go together inside strata, beyond what shuffling there would give.

    Attributes
    ----------
    excess : the sum of the products of their deviations from each stratum's means
    variance : the variance of that sum, over all orders of the trials inside each stratum
    stretch_variance : the same variance, if each stretch of trials in which the second variable
        stays the same counts as one case
    """

    excess: float
    variance: float
    stretch_variance: float


def association(
    first: Array, second: Array, strata: Array, runs: Array | None = None
) -> Association:
    """Measure how far two variables go together inside strata, such as subjects.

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
        starts_stretch = np.diff(y, axis=1, prepend=np.inf).any(axis=2)
        starts_stretch |= np.diff(runs[rows], prepend=-1) != 0
        stretch_sums = np.add.reduceat(products.ravel(), np.flatnonzero(starts_stretch))
        excess += float(products.sum())
        variance += float(np.sum((x.mT @ x) * (y.mT @ y)) / (size - 1))
        stretch_variance += float(stretch_sums @ stretch_sums)
    return Association(excess, variance, stretch_variance)


def one_sided_p(excess: float, variance: float) -> float:
    """Return the p-value of an excess by the normal distribution, or 1 if it has no variance."""
    return float(special.ndtr(-excess / np.sqrt(variance))) if variance > 1e-12 else 1.0


def share_interval(hits: Array, tries: Array, n_trials: float) -> Estimate:
    """Return the pooled share of hits, with Wilson's interval widened as far as subjects differ.

    Parameters
    ----------
    hits, tries : (n_subjects,)
    n_trials : the number of different trials, which is smaller if trials were tried repeatedly
    """
    if not tries.any():
        return Estimate(np.nan)
    share, n_subjects = hits.sum() / tries.sum(), np.count_nonzero(tries)
    variance_between = (
        np.sum((hits - share * tries) ** 2) / tries.sum() ** 2 * n_subjects / max(n_subjects - 1, 1)
    )
    effective_trials = (
        min(n_trials, share * (1 - share) / variance_between)
        if variance_between > 1e-12
        else n_trials
    )
    return _wilson_interval(share, effective_trials)


def score_interval(values: Array, overlap: float, n_trials: int, lowest: float) -> Estimate:
    """Return the `mean_interval` of scores from ``lowest`` to 1, widened to Wilson's.

    The spread of few scores can be small by luck, and is none if all are perfect. Wilson's interval
    is that of ``n_trials`` independent trials, which is the most that they can show.
    """
    mean, low, high = mean_interval(values, overlap)
    if np.isnan(mean):
        return Estimate(mean)
    share = np.clip((mean - lowest) / (1 - lowest), 0, 1)
    ends = lowest + (1 - lowest) * np.array(_wilson_interval(share, n_trials)[1:])
    return Estimate(mean, *np.clip([np.fmin(low, ends[0]), np.fmax(high, ends[1])], lowest, 1))


def _wilson_interval(share: float, size: float) -> Estimate:
    z = special.ndtri(0.975)
    centre = (share + z**2 / (2 * size)) / (1 + z**2 / size)
    margin = z * np.sqrt(share * (1 - share) / size + z**2 / (4 * size**2)) / (1 + z**2 / size)
    return Estimate(float(share), *np.clip([centre - margin, centre + margin], 0, 1).tolist())


def sign_flip_p(differences: Array, *, ranks: bool = False) -> float:
    """Return the two-sided p-value of a paired permutation test, or with ``ranks`` of Wilcoxon's.

    It is exact for up to 16 ``differences`` that are not 0, and else comes from 20,000 flips.
    """
    values = _flippable(differences, ranks=ranks)
    flipped = np.abs(_signs(len(values)) @ values)
    return float(np.mean(flipped >= abs(values.sum()) - 1e-9))


def favoured_side(differences: Array, *, ranks: bool = False) -> int:
    """Return the sign that `sign_flip_p` tests. Ranks may favour the other side than the mean."""
    return int(np.sign(_flippable(differences, ranks=ranks).sum().round(10)))


def _flippable(differences: Array, *, ranks: bool) -> Array:
    """Return the differences that are not 0, or their signed ranks."""
    nonzero = differences.round(12)
    nonzero = nonzero[nonzero != 0]
    return np.asarray(np.sign(nonzero) * stats.rankdata(np.abs(nonzero))) if ranks else nonzero


@lru_cache(8)
def _signs(count: int) -> Array:
    """Return flips of sign (n_flips, count). The first flips nothing, so no p-value is 0."""
    if count <= _MOST_EXACT:
        return 1.0 - 2 * (np.arange(2**count)[:, None] >> np.arange(count) & 1)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_FLIPS, count))
    signs[0] = 1
    return signs
