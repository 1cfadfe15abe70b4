"""Means with 95% intervals, and tests."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from bciexp.dsp import Array

ALPHA = 0.05
_MOST_EXACT, _FLIPS = 16, 20_000


class Estimate(NamedTuple):
    mean: float
    low: float = np.nan
    high: float = np.nan


class Noise(NamedTuple):
    """A part of the variance of a mean, with the degrees of freedom of its estimate."""

    variance: float
    freedom: float


def mean_interval(values: Array, overlap: float = 0.0, shared: Sequence[Noise] = ()) -> Estimate:
    """The mean, with Student's interval where there are two values or more.

    The folds of one subject share training trials, so their scores vary less than independent
    ones would. For them, pass ``overlap = n_test / n_train`` (Nadeau and Bengio, 2003).

    ``values`` are (n_units,): one for each subject, or for each fold. Noise that they have
    ``shared``, such as that of training, does not show in their spread, and is added.
    """
    count = len(values)
    if count < 2:
        return Estimate(float(values[0]) if count else np.nan)
    return _student_interval(float(np.mean(values)), noise_of(values, overlap, shared))


def _student_interval(mean: float, noise: Noise) -> Estimate:
    margin = float(special.stdtrit(noise.freedom, 0.975) * noise.variance**0.5)
    return Estimate(mean, mean - margin, mean + margin)


def paired_p(differences: Array, overlap: float = 0.0, shared: Sequence[Noise] = ()) -> float:
    """The two-sided p-value of a paired t-test, with the further arguments of `mean_interval`.

    Equal differences would give 0, so they get the sign test's value.

    ``differences`` are (n_units,): one for each subject, or for each fold.
    """
    count, mean = len(differences), abs(float(np.mean(differences))) if len(differences) else 0
    if count < 2:
        return np.nan
    variance, freedom = noise_of(differences, overlap, shared)
    if variance < 1e-20:
        return 1.0 if mean < 1e-10 or overlap else 2.0 ** (1 - count)
    return float(2 * special.stdtr(freedom, -mean / np.sqrt(variance)))


def noise_of(values: Array, overlap: float, shared: Sequence[Noise]) -> Noise:
    """The sum of all parts, for the mean of ``values`` (n_units,). See `mean_interval`."""
    own = Noise((1 / len(values) + overlap) * float(np.var(values, ddof=1)), len(values) - 1)
    if not any(part.variance > 1e-20 for part in shared):
        return own
    return _summed([own, *shared])


def _summed(parts: Sequence[Noise]) -> Noise:
    """With Satterthwaite's degrees of freedom."""
    total = sum(part.variance for part in parts)
    return Noise(total, total**2 / sum(part.variance**2 / part.freedom for part in parts))


def weighted_interval(means: Array, shares: Array, noises: Sequence[Noise]) -> Estimate:
    """Of independent ``means`` (n_datasets,), whose ``shares`` (n_datasets,) sum to 1."""
    mean = float(shares @ means)
    parts = [Noise(s**2 * own.variance, own.freedom) for s, own in zip(shares, noises, strict=True)]
    if not sum(part.variance for part in parts) > 1e-20:
        return Estimate(mean)
    return _student_interval(mean, _summed(parts))


def stouffer_p(p_values: Array, signs: Array, weights: Array) -> tuple[float, int]:
    """One two-sided p-value from those of independent tests, and the side that it favours.

    Tests whose effects have opposite ``signs`` cancel. All three are (n_tests,). A test whose
    p-value is NaN is left out.
    """
    known = ~np.isnan(p_values)
    if not known.any():
        return np.nan, 0
    scores = -signs[known] * special.ndtri(np.maximum(p_values[known], 1e-300) / 2)
    total = weights[known] @ scores / np.linalg.norm(weights[known])
    return float(2 * special.ndtr(-abs(total))), int(np.sign(total))


def holm(p_values: Array) -> Array:
    """Holm's step-down correction.

    The p-values (n_tests,) keep their order. NaN stands for a test that was not made.

    >>> holm(np.array([0.01, 0.04, 0.03]))
    array([0.03, 0.06, 0.06])
    """
    order = np.argsort(p_values)[: np.count_nonzero(~np.isnan(p_values))]
    corrected = np.full(len(p_values), np.nan)
    corrected[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(corrected, 1)


def chance_threshold(n_trials: Array, chance: Array) -> Array:
    """The accuracy that guessing exceeds in at most 5% of tries, by the binomial distribution.

    Both arguments and the result are (n_subjects,).
    """
    return np.asarray(stats.binom.ppf(0.95, n_trials, chance) / n_trials)


def area_threshold(n_trials: Array, commonest: Array) -> Array:
    """The same for the ROC AUC of two classes, by the normal form of Mann and Whitney's test.

    ``commonest`` is that class's share. Both arguments and the result are (n_subjects,).
    """
    n_pairs = np.maximum(n_trials**2 * commonest * (1 - commonest), 1)
    return np.minimum(0.5 + special.ndtri(0.95) * np.sqrt((n_trials + 1) / (12 * n_pairs)), 1)


class Association(NamedTuple):
    """How far two things go together inside strata, beyond what shuffling there would give.

    Attributes
    ----------
    excess : the sum of the products of their deviations from each stratum's means
    variance : of that sum, over all orders of the trials inside each stratum
    stretch_variance : the same if each stretch in which the second stays the same were one case
    """

    excess: float
    variance: float
    stretch_variance: float


def association(
    first: Array, second: Array, strata: Array, runs: Array | None = None
) -> Association:
    """For single columns of 0 and 1, this is the Cochran-Mantel-Haenszel statistic.

    Parameters
    ----------
    first, second : (n_trials, n_columns), in the order of time inside each stratum
    strata : (n_trials,)
    runs : (n_trials,), numbers at whose changes a stretch ends too
    """
    runs = strata if runs is None else runs
    sums, order = np.zeros(3), np.argsort(strata, kind="stable")
    _, starts, sizes = np.unique(strata[order], return_index=True, return_counts=True)
    for size in np.unique(sizes[sizes > 1]).tolist():  # all strata of one size at once
        rows = order[starts[sizes == size, None] + np.arange(size)]
        a, b = (own[rows] - own[rows].mean(axis=1, keepdims=True) for own in (first, second))
        products, is_new = (a * b).sum(axis=2), np.diff(b, axis=1, prepend=np.inf).any(axis=2)
        is_new |= np.diff(runs[rows], prepend=-1) != 0
        stretches = np.add.reduceat(products.ravel(), np.flatnonzero(is_new))
        sums += products.sum(), np.sum((a.mT @ a) * (b.mT @ b)) / (size - 1), stretches @ stretches
    return Association(*sums.tolist())


def one_sided_p(excess: float, variance: float) -> float:
    """By the normal distribution. Without any variance there is no evidence."""
    return float(special.ndtr(-excess / np.sqrt(variance))) if variance > 1e-12 else 1.0


def share_interval(hits: Array, tries: Array, n_trials: float) -> Estimate:
    """The pooled share, with Wilson's 95% interval, widened as far as subjects differ.

    Parameters
    ----------
    hits, tries : (n_subjects,)
    n_trials : how many different trials the tries were of
    """
    if not tries.any():
        return Estimate(np.nan)
    share, count = hits.sum() / tries.sum(), np.count_nonzero(tries)
    between = np.sum((hits - share * tries) ** 2) / tries.sum() ** 2 * count / max(count - 1, 1)
    size = min(n_trials, share * (1 - share) / between) if between > 1e-12 else n_trials
    return _wilson_interval(share, size)


def score_interval(values: Array, overlap: float, n_trials: int, lowest: float) -> Estimate:
    """The `mean_interval` of scores (n_units,) from ``lowest`` to 1, but at least Wilson's.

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
    """The two-sided p-value of a paired permutation test, or with ``ranks`` of Wilcoxon's.

    It is exact for up to 16 ``differences`` (n_units,) that are not 0, and else from 20,000 flips.
    """
    own = _flippable(differences, ranks=ranks)
    flipped = np.abs(_signs(len(own)) @ own)
    return float(np.mean(flipped >= abs(own.sum()) - 1e-9))


def favoured_side(differences: Array, *, ranks: bool = False) -> int:
    """1, 0 or -1 for ``differences`` (n_units,). Their ``ranks`` may go against their mean."""
    return int(np.sign(_flippable(differences, ranks=ranks).sum().round(10)))


def _flippable(differences: Array, *, ranks: bool) -> Array:
    own = differences.round(12)
    own = own[own != 0]
    return np.asarray(np.sign(own) * stats.rankdata(np.abs(own))) if ranks else own


@lru_cache(8)
def _signs(count: int) -> Array:
    """The first row flips nothing, so no p-value is 0."""
    if count <= _MOST_EXACT:
        return 1.0 - 2 * (np.arange(2**count)[:, None] >> np.arange(count) & 1)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_FLIPS, count))
    signs[0] = 1
    return signs
