"""Ridge classifiers for many strengths and inner folds at the price of a few matrix products.

Lanczos' method builds one small basis for each fold and class, which serves every strength. Strong
ridges are well conditioned, so a few dozen vectors suffice however many features there are.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import log_softmax

from bciexp.dsp import Array
from bciexp.dsp.arrays import safe_divide, slices

_TOLERANCE, _MOST_STEPS = 1e-5, 200
_LARGE_BYTES = 2**25  # of features, above which they are held in single precision
_TRIALS_AT_ONCE = 64
_ROUGH_STRENGTHS = 2
_GAINS = np.log([0.02, 30.0])  # the least and the most spread of the logits


class Ridge(NamedTuple):
    """Logits are ``(X - mean) @ weights + offsets``.

    Attributes
    ----------
    strength : the penalty, as a multiple of ``size``
    size : the mean squared length of a centred feature vector
    """

    mean: Array
    weights: Array
    offsets: Array
    strength: float
    size: float


def ridge_classifier(features: Array, codes: Array, folds: Array, strengths: Array) -> Ridge:
    """The strength with the least held-out log-loss, and logits that are scaled by that loss too.

    Classes weigh the same, however many trials they have.

    Parameters
    ----------
    features : (n_trials, n_features)
    codes, folds : (n_trials,), classes and inner folds from 0
    strengths : (n_strengths,), rising
    """
    targets = np.eye(codes.max() + 1)[codes]
    shares = balancing_weights(targets)
    mean = shares @ features / len(shares)
    centred, size = _centred(features, mean, shares)
    # The last set of trials is all of them.
    sets = targets * (folds != np.arange(folds.max() + 2)[:, None])[..., None]
    # The weakest ridges take most of the steps and seldom win. With many trials they are first
    # solved roughly, which is enough to see them lose.
    is_large = features.nbytes > _LARGE_BYTES and len(strengths) > _ROUGH_STRENGTHS
    for n_rough in (_ROUGH_STRENGTHS, 0) if is_large else (0,):
        weights, offsets = _discriminants(centred, sets, strengths * size, n_rough)
        held_out = _held_out_logits(centred, folds, weights, offsets)
        losses, gains = zip(*(_best_gain(own, targets, shares) for own in held_out), strict=True)
        best = len(losses) - 1 - int(np.argmin(np.round(losses, 9)[::-1]))  # of equals, the last
        if best >= n_rough:
            break
    gain = gains[best] or 1 / ((centred @ weights[best, -1]).std() or 1)
    return Ridge(mean, gain * weights[best, -1], gain * offsets[best, -1], strengths[best], size)


def weight_change(features: Array, errors: Array, shares: Array, penalty: float) -> Array:
    """The change of weights (n_features, n_classes) that best removes a classifier's errors.

    It is one Newton step of a logistic regression with a penalty on the change, so the result
    stays near the weights that it starts from.

    Parameters
    ----------
    features : (n_trials, n_features)
    errors : (n_trials, n_classes), one-hot labels less the probabilities
    shares : (n_trials,), how much each trial counts
    """
    roots = np.sqrt(shares)[:, None]
    X, Y = roots * features, roots * errors * errors.shape[1]  # over the curvature at chance
    if X.shape[1] <= len(X):
        return np.linalg.solve(X.T @ X + penalty * np.eye(X.shape[1]), X.T @ Y)
    return np.asarray(X.T @ np.linalg.solve(X @ X.T + penalty * np.eye(len(X)), Y))


def balancing_weights(targets: Array) -> Array:
    """From one-hot labels (..., n_trials, n_classes), weights that make the classes count alike.

    They are (..., n_trials), and sum to the number of labels.
    """
    counts = targets.sum(axis=-2, keepdims=True)
    each = safe_divide(counts.sum(axis=-1), (counts > 0).sum(axis=-1))
    return np.asarray(safe_divide(targets, counts).sum(axis=-1) * each)


def _centred(features: Array, mean: Array, shares: Array) -> tuple[Array, float]:
    """The features less their mean, and their mean squared length.

    Products of a large array are limited by the memory's speed, so it is returned in single
    precision, unless its unit is too extreme for that. The rounding stays below `_TOLERANCE`.
    """
    is_large = features.nbytes > _LARGE_BYTES
    centred, lengths = np.empty(features.shape, np.float32 if is_large else float), []
    for part in slices(len(features), _TRIALS_AT_ONCE):
        centred[part] = own = features[part] - mean
        lengths.append(np.einsum("nf,nf->n", own, own))
    size = float(shares @ np.concatenate(lengths) / len(shares)) or 1.0
    return (centred if not is_large or 1e-20 < size < 1e20 else features - mean), size


def _held_out_logits(features: Array, folds: Array, weights: Array, offsets: Array) -> Array:
    """(n_penalties, n_trials, n_classes), each trial's from the set that left it out."""
    n_penalties, n_sets, _, n_classes = weights.shape
    held_out = np.empty((n_penalties, len(features), n_classes))
    for fold in range(n_sets - 1):
        own = folds == fold
        columns = np.hstack(list(weights[:, fold])).astype(features.dtype)
        logits = (features[own] @ columns).reshape(-1, n_penalties, n_classes)
        held_out[:, own] = logits.swapaxes(0, 1) + offsets[:, fold, None]
    return held_out


def _discriminants(
    features: Array, sets: Array, penalties: Array, n_rough: int
) -> tuple[Array, Array]:
    """Weights (n_penalties, n_sets, n_features, n_classes) and offsets.

    ``sets`` are one-hot labels (n_sets, n_trials, n_classes), all zero for a trial left out. The
    offsets put each border half-way between the classes' means.
    """
    shares, counts = balancing_weights(sets), sets.sum(axis=1)[..., None]
    totals = np.maximum(shares.sum(axis=1), 1)[:, None, None]
    members = np.concatenate([shares[:, None], sets.mT], axis=1)
    sums = np.tensordot(members.astype(features.dtype), features, 1).astype(float)
    centres = sums[:, :1] / totals
    gaps = (safe_divide(sums[:, 1:], counts) - centres) * (counts > 0)
    # The gaps sum to zero, so the last class needs no solution of its own.
    n_sets, n_solved = len(sets), sets.shape[-1] - 1
    each, total = shares.repeat(n_solved, axis=0), totals[:, 0].repeat(n_solved, axis=0)

    def scatter(directions: Array) -> Array:
        values = directions.astype(features.dtype) @ features.T
        values = each * (values - (each * values).sum(axis=1, keepdims=True) / total)
        return np.asarray(values.astype(features.dtype) @ features, float)

    solved = _shifted_solutions(
        scatter, (gaps * totals)[:, :-1].reshape(len(each), -1), penalties, n_rough
    )
    solved = solved.reshape(len(penalties), n_sets, n_solved, -1)
    weights = np.concatenate([solved, -solved.sum(axis=2, keepdims=True)], axis=2)
    return weights.mT, -(weights * (centres + gaps / 2)).sum(axis=-1)


def _shifted_solutions(
    product: Callable[[Array], Array], right_sides: Array, shifts: Array, n_rough: int
) -> Array:
    """Solve ``(A + shift) x = b`` for each shift and each row ``b``, by Lanczos' method.

    Each row has its own ``A``, and ``product`` multiplies one vector for each row by those.
    It does not wait for the first ``n_rough`` of the rising shifts to converge.
    From ``right_sides`` (n_systems, n) to (n_shifts, n_systems, n).
    """
    norms = np.linalg.norm(right_sides, axis=1)
    n_systems, size = right_sides.shape
    basis = np.zeros((n_systems, min(size, _MOST_STEPS), size))
    projected = np.zeros((n_systems, basis.shape[1], basis.shape[1]))
    vector, length = safe_divide(right_sides, norms[:, None]), np.zeros(n_systems)
    residual, pivot = np.ones(n_systems), np.ones(n_systems)
    for step in range(basis.shape[1]):
        basis[:, step], known = vector, basis[:, : step + 1]
        image = product(vector)
        overlaps = (known @ image[..., None])[..., 0]
        projected[:, step, : step + 1] = projected[:, : step + 1, step] = overlaps
        image -= (overlaps[:, None] @ known)[:, 0]
        image -= ((known @ image[..., None]).mT @ known)[:, 0]  # what rounding has left
        pivot = overlaps[:, step] + shifts[n_rough] - length**2 / pivot
        length = np.linalg.norm(image, axis=1)
        residual *= length / pivot
        if residual.max() < _TOLERANCE:
            break
        length *= residual >= _TOLERANCE  # a system that is solved gets no further vectors
        vector = safe_divide(image, length[:, None]) * (length > 0)[:, None]
    values, vectors = np.linalg.eigh(projected[:, : step + 1, : step + 1])
    gains = vectors[:, 0] * norms[:, None] / (values + shifts[:, None, None])
    return np.asarray((gains[:, :, None] @ vectors.mT @ known)[:, :, 0])


def _best_gain(scores: Array, targets: Array, shares: Array) -> tuple[float, float]:
    """The least log-loss that a multiple of the scores gives, and that multiple.

    The multiple is 0 if the scores are the same for all classes.
    """
    if not (spread := (scores - scores.mean(axis=1, keepdims=True)).std()):
        return float(np.log(targets.shape[1])), 0.0
    # Platt's soft targets, so that a few trials without an error do not make it certain.
    counts = targets.sum(axis=0)
    smoothing = targets @ (1 / (counts + len(counts)))
    soft = shares[:, None] * (targets * (1 - len(counts) * smoothing[:, None]) + smoothing[:, None])

    scores, soft = np.ascontiguousarray(scores.T), np.ascontiguousarray(soft.T)  # sums go quicker

    def loss(log_gain: float) -> float:
        logs = log_softmax(scores * (np.exp(log_gain) / spread), axis=0)
        return float(-np.vdot(soft, logs) / len(targets))

    found = minimize_scalar(loss, bounds=_GAINS, method="bounded", options={"xatol": 1e-3})
    return found.fun, float(np.exp(found.x) / spread)
