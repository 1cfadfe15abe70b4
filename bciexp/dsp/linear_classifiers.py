"""Two linear classifiers: linear discriminant analysis (LDA), and a cross-validated ridge.

LDA gives the same results as scikit-learn's. It is reimplemented for speed: scikit-learn's input
checks take a third of a channel search, and its shrinkage takes seconds for a thousand features.

The ridge solves ``(scatter + penalty) weights = class mean - overall mean`` for each inner fold,
class and penalty. Lanczos' method builds one small basis per fold and class, which all penalties
share. Strong penalties make the systems well conditioned, so a few dozen basis vectors suffice for
any number of features. A *strength* is a penalty divided by the features' mean squared norm.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import log_softmax

from bciexp.dsp import AnyArray, Array
from bciexp.dsp.arrays import indices, namespace, safe_divide, slices

_MIN_SINGULAR_VALUE = 1e-4  # LDA drops directions of the standardised features below this
_CONSTANT_BELOW = 1e-14  # a feature is constant if its std is below this fraction of its mean

# For the ridge:
_TOLERANCE = 1e-5  # of a linear system's relative residual
_MAX_LANCZOS_STEPS = 200
_LARGE_BYTES = 2**25  # larger feature matrices are held in single precision
_N_ROUGH_STRENGTHS = 2  # on large data, this many of the weakest penalties are first solved roughly
_LOG_STD_BOUNDS = np.log([0.02, 30.0])  # of the logits' standard deviation after scaling


def linear_discriminant(
    features: AnyArray, codes: AnyArray, n_classes: int
) -> tuple[AnyArray, AnyArray]:
    """Fit LDA, so that ``features @ weights + offsets`` are log posteriors up to a constant.

    Parameters
    ----------
    features : (..., n_trials, n_features). Leading axes are batches, such as folds.
    codes : (..., n_trials), class indices from 0, or -1 to ignore a trial; every class must occur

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

    # Subtracting the first used trial makes a constant feature exactly 0, without rounding error.
    is_used = xp.sum(members, axis=-2)[..., None]
    origin = xp.take_along_axis(features, xp.argmax(is_used, axis=-2, keepdims=True), axis=-2)
    shifted = (features - origin) * is_used
    means = members @ shifted / class_sizes

    # Whiten the within-class residuals: scale the columns to unit norm, take the SVD U S Vᵀ, and
    # use whitener = sqrt(n_used) diag(1 / norms) V / S. Constant features get a std of 1.
    residuals = shifted - members.mT @ means
    norms = xp.sqrt(xp.sum(residuals**2, axis=-2, keepdims=True))
    norms = xp.where(norms > 0, norms, n_used**0.5)
    _, singular_values, axes = xp.linalg.svd(residuals / norms, full_matrices=False)
    is_kept = xp.astype(singular_values > _MIN_SINGULAR_VALUE, features.dtype)
    whitener = (axes / norms).mT * safe_divide(is_kept, singular_values)[..., None, :] * n_used**0.5

    # With whitened x and class mean m, the log posterior is x·m - |m|² / 2 + log(prior).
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
    # A class's covariance C is shrunk to (1 - shrinkage) C + shrinkage diag(C). Summed with the
    # priors, the first terms make factorᵀ factor, and the second terms diag(diagonal).
    factor = np.empty((n_trials, n_features))
    diagonal = np.zeros(n_features)
    for code, prior in enumerate(priors):
        class_features = features[codes == code]
        means[code] = class_features.mean(axis=0)
        spread = class_features.std(axis=0)
        spread[spread <= _CONSTANT_BELOW * np.abs(means[code])] = 1
        standardised = (class_features - means[code]) / spread
        shrinkage = _ledoit_wolf(standardised)
        factor[codes == code] = (class_features - means[code]) * np.sqrt((1 - shrinkage) / n_trials)
        diagonal += prior * shrinkage * np.mean(standardised**2) * spread**2
    weights = _solve_low_rank(factor, diagonal, means.T)
    return weights, np.log(priors) - np.sum(means.T * weights, axis=0) / 2


def toeplitz_discriminant(waves: Array, codes: Array, n_classes: int) -> tuple[Array, Array]:
    """Fit LDA with the block-Toeplitz covariance of Sosulski and Tangermann (2022).

    The noise is taken as stationary, so the covariance of two moments depends only on their
    distance. It is averaged over all such pairs, and tapered linearly to 0 with the distance.
    From ``waves`` (n_trials, n_times, n_channels) and ``codes`` (n_trials,) to weights
    (n_times * n_channels, n_classes) and offsets (n_classes,). The classes count alike.
    """
    n_trials, n_times, n_channels = waves.shape
    means = np.stack([waves[codes == code].mean(axis=0) for code in range(n_classes)])
    noise = waves - means[codes]
    spread = np.sqrt(np.mean(noise**2, axis=(0, 1)))  # of each channel
    spread[spread == 0] = 1
    noise /= spread
    by_lag = np.empty((2 * n_times - 1, n_channels, n_channels))  # negative lags count from the end
    for lag in range(n_times):
        later, earlier = noise[:, lag:], noise[:, : n_times - lag]
        by_lag[lag] = later.reshape(-1, n_channels).T @ earlier.reshape(-1, n_channels)
        by_lag[-lag] = by_lag[lag].T
    # Dividing every lag by n_times, and not by its number of pairs, is the taper.
    times = np.arange(n_times)
    blocks = by_lag[times[:, None] - times] / (n_trials * n_times)
    covariance = blocks.swapaxes(1, 2).reshape(n_times * n_channels, -1)
    shrinkage = max(_ledoit_wolf(noise.reshape(n_trials, -1)), _MIN_SINGULAR_VALUE)
    covariance = (1 - shrinkage) * covariance + shrinkage * np.eye(len(covariance))

    scale = np.tile(spread, n_times)[:, None]
    columns = means.reshape(n_classes, -1).T
    weights = np.linalg.solve(covariance, columns / scale) / scale
    return weights, -np.sum(columns * weights, axis=0) / 2


def _solve_low_rank(factor: Array, diagonal: Array, targets: Array) -> Array:
    """Solve ``(factorᵀ factor + diag(diagonal)) x = targets``.

    With fewer trials than features, Woodbury's identity turns it into a system among the trials.
    """
    # With almost no shrinkage, the diagonal is too small to divide by.
    if not (diagonal > 1e-10 * np.sum(factor**2, axis=0)).all():
        return np.linalg.lstsq(factor.T @ factor + np.diag(diagonal), targets)[0]
    # Dividing by sqrt(diagonal) leaves (FᵀF + I) x = t, and (FᵀF + I)⁻¹ = I - Fᵀ (F Fᵀ + I)⁻¹ F.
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
    # The shrinkage is the covariance's sampling variance (`noise`) over its squared distance from a
    # scaled identity. X Xᵀ and Xᵀ X have the same sum of squares, so the smaller will do.
    gram = deviations @ deviations.T if n_trials < n_features else deviations.T @ deviations
    squared_norm = np.sum(gram**2) / n_trials**2
    squared_lengths = np.sum(deviations**2, axis=1)
    distance_to_identity = squared_norm - squared_lengths.mean() ** 2 / n_features
    noise = min((np.mean(squared_lengths**2) - squared_norm) / n_trials, distance_to_identity)
    return float(noise / distance_to_identity) if noise > 0 and n_features > 1 else 0.0


class RidgeFit(NamedTuple):
    """A fitted ridge classifier. Its logits are ``(X - mean) @ weights + offsets``."""

    mean: Array
    weights: Array
    offsets: Array
    strength: float  # the selected penalty, as a multiple of `size`
    size: float  # the mean squared norm of a centred feature vector


def ridge_classifier(features: Array, codes: Array, folds: Array, strengths: Array) -> RidgeFit:
    """Fit a ridge classifier, with the strength that minimises the log-loss on held-out folds.

    The logits are also multiplied by the *gain* that minimises that loss. Classes are weighted
    equally, however many trials they have.

    Parameters
    ----------
    features : (n_trials, n_features)
    codes, folds : (n_trials,), each trial's class index and inner fold index
    strengths : (n_strengths,), the strengths to try, ascending
    """
    targets = np.eye(codes.max() + 1)[codes]
    trial_weights = balancing_weights(targets)
    mean = trial_weights @ features / len(trial_weights)
    centred, mean_squared_norm = _centre(features, mean, trial_weights)
    # One training set per held-out fold, and a last one with all trials for the final fit.
    is_trained_on = folds != np.arange(folds.max() + 2)[:, None]  # (n_folds + 1, n_trials)
    training_sets = targets * is_trained_on[..., None]

    # The weakest penalties converge slowest and are seldom best. On large data they are first
    # solved roughly, and solved again exactly only if one of them is best.
    is_large = features.nbytes > _LARGE_BYTES and len(strengths) > _N_ROUGH_STRENGTHS
    penalties = strengths * mean_squared_norm
    for n_rough in (_N_ROUGH_STRENGTHS, 0) if is_large else (0,):
        weights, offsets = _discriminants(centred, training_sets, penalties, n_rough)
        held_out = _held_out_logits(centred, folds, weights, offsets)
        by_strength = [best_gain(logits, targets, trial_weights) for logits in held_out]
        losses, gains = zip(*by_strength, strict=True)
        n_from_end = int(np.argmin(np.round(losses, 9)[::-1]))  # ties go to the strongest penalty
        best = len(losses) - 1 - n_from_end
        if best >= n_rough:  # it was solved exactly
            break
    final_weights = weights[best, -1]  # of the training set with all trials
    # The gain is 0 if the held-out logits were all equal. Then give the training logits a std of 1.
    gain = gains[best] or 1 / ((centred @ final_weights).std() or 1)
    return RidgeFit(
        mean, gain * final_weights, gain * offsets[best, -1], strengths[best], mean_squared_norm
    )


def weight_change(features: Array, errors: Array, trial_weights: Array, penalty: float) -> Array:
    """Find the change of weights (n_features, n_classes) that best removes a classifier's errors.

    It is one Newton step of a logistic regression with a penalty on the change, so the result
    stays near the weights that it starts from.

    Parameters
    ----------
    features : (n_trials, n_features)
    errors : (n_trials, n_classes), one-hot labels minus the predicted probabilities
    trial_weights : (n_trials,)
    """
    sqrt_weights = np.sqrt(trial_weights)[:, None]
    X = sqrt_weights * features
    Y = sqrt_weights * errors * errors.shape[1]  # the curvature at chance is 1 / n_classes
    if X.shape[1] <= len(X):  # ridge regression, in its primal or else its dual form
        return np.linalg.solve(X.T @ X + penalty * np.eye(X.shape[1]), X.T @ Y)
    return np.asarray(X.T @ np.linalg.solve(X @ X.T + penalty * np.eye(len(X)), Y))


def balancing_weights(targets: Array) -> Array:
    """Weigh trials so that the classes count alike, and the weights sum to the number of labels.

    From one-hot labels (..., n_trials, n_classes) to (..., n_trials).
    """
    class_sizes = targets.sum(axis=-2, keepdims=True)
    mean_size = safe_divide(class_sizes.sum(axis=-1), (class_sizes > 0).sum(axis=-1))
    return np.asarray(safe_divide(targets, class_sizes).sum(axis=-1) * mean_size)


def _centre(features: Array, mean: Array, trial_weights: Array) -> tuple[Array, float]:
    """Return the centred features, and their mean squared norm.

    Products of a large array are limited by memory bandwidth, so it is returned in float32, unless
    its scale risks overflow or underflow there. The rounding error stays below `_TOLERANCE`.
    """
    is_large = features.nbytes > _LARGE_BYTES
    centred = np.empty(features.shape, np.float32 if is_large else float)
    squared_lengths = np.empty(len(features))
    for batch in slices(len(features), 64):  # which avoids a whole copy in double precision
        deviations = features[batch] - mean
        centred[batch] = deviations
        squared_lengths[batch] = np.einsum("nf,nf->n", deviations, deviations)
    mean_squared_norm = float(trial_weights @ squared_lengths / len(features)) or 1.0
    if is_large and not 1e-20 < mean_squared_norm < 1e20:
        return features - mean, mean_squared_norm
    return centred, mean_squared_norm


def _held_out_logits(features: Array, folds: Array, weights: Array, offsets: Array) -> Array:
    """Compute logits (n_penalties, n_trials, n_classes) by the fit that held each trial out."""
    n_penalties, n_sets, _, n_classes = weights.shape
    held_out = np.empty((n_penalties, len(features), n_classes))
    for fold in range(n_sets - 1):
        is_left_out = folds == fold
        columns = np.hstack(list(weights[:, fold])).astype(features.dtype)
        logits = (features[is_left_out] @ columns).reshape(-1, n_penalties, n_classes)
        held_out[:, is_left_out] = logits.swapaxes(0, 1) + offsets[:, fold, None]
    return held_out


def _discriminants(
    features: Array, training_sets: Array, penalties: Array, n_rough: int
) -> tuple[Array, Array]:
    """Fit a classifier for each penalty and each training set.

    ``training_sets`` are one-hot labels (n_sets, n_trials, n_classes), all zero for a trial that
    is left out.

    Returns
    -------
    weights : (n_penalties, n_sets, n_features, n_classes)
    offsets : (n_penalties, n_sets, n_classes), which put class boundaries midway between the means
    """
    n_sets, _, n_classes = training_sets.shape
    trial_weights = balancing_weights(training_sets)
    total_weights = np.maximum(trial_weights.sum(axis=1), 1)[:, None, None]
    class_sizes = training_sets.sum(axis=1)[..., None]
    # One pass over the features gives each set's weighted sum, and then its sum for each class.
    summing_weights = np.concatenate([trial_weights[:, None], training_sets.mT], axis=1)
    sums = np.tensordot(summing_weights.astype(features.dtype), features, 1).astype(float)
    set_means = sums[:, :1] / total_weights
    mean_differences = (safe_divide(sums[:, 1:], class_sizes) - set_means) * (class_sizes > 0)

    # There is a linear system for each training set and each class but the last. The differences
    # sum to zero over the classes, so the last class's weights are minus the others' sum.
    n_solved = n_classes - 1
    system_weights = trial_weights.repeat(n_solved, axis=0)  # (n_systems, n_trials)
    system_totals = total_weights[:, 0].repeat(n_solved, axis=0)

    def times_scatter(directions: Array) -> Array:
        """Multiply each system's direction by its scatter matrix, without forming that."""
        projections = directions.astype(features.dtype) @ features.T
        mean = (system_weights * projections).sum(axis=1, keepdims=True) / system_totals
        weighted = system_weights * (projections - mean)
        return np.asarray(weighted.astype(features.dtype) @ features, float)

    right_sides = (mean_differences * total_weights)[:, :-1].reshape(n_sets * n_solved, -1)
    solved = _penalised_solutions(times_scatter, right_sides, penalties, n_rough)
    solved = solved.reshape(len(penalties), n_sets, n_solved, -1)
    weights = np.concatenate([solved, -solved.sum(axis=2, keepdims=True)], axis=2)
    return weights.mT, -(weights * (set_means + mean_differences / 2)).sum(axis=-1)


def _penalised_solutions(
    times_matrix: Callable[[Array], Array], right_sides: Array, penalties: Array, n_rough: int
) -> Array:
    """Solve ``(A + penalty I) x = b`` for each penalty and each row ``b``, by Lanczos' method.

    Each row has its own matrix ``A``. ``times_matrix`` maps vectors (n_systems, n) to ``A v``.
    The ``penalties`` are ascending, and the first ``n_rough`` of them need not converge.
    From ``right_sides`` (n_systems, n) to (n_penalties, n_systems, n).
    """
    n_systems, n_features = right_sides.shape
    max_steps = min(n_features, _MAX_LANCZOS_STEPS)
    norms = np.linalg.norm(right_sides, axis=1)
    basis = np.zeros((n_systems, max_steps, n_features))
    projected = np.zeros((n_systems, max_steps, max_steps))  # each A, in its basis
    vector = safe_divide(right_sides, norms[:, None])
    off_diagonal = np.zeros(n_systems)
    pivot = np.ones(n_systems)
    residual = np.ones(n_systems)
    for step in range(max_steps):
        basis[:, step] = vector
        current_basis = basis[:, : step + 1]
        remainder = times_matrix(vector)
        overlaps = (current_basis @ remainder[..., None])[..., 0]
        projected[:, step, : step + 1] = projected[:, : step + 1, step] = overlaps
        remainder -= (overlaps[:, None] @ current_basis)[:, 0]
        # A second orthogonalisation removes the rounding error of the first.
        remainder -= ((current_basis @ remainder[..., None]).mT @ current_basis)[:, 0]
        # `projected` is tridiagonal, so Gaussian elimination has the pivots d = a - b² / d_before,
        # for the penalised diagonal a and the off-diagonal b. The residual is the product of b / d.
        # It is tracked for the weakest penalty that must converge, as that is the slowest.
        pivot = overlaps[:, step] + penalties[n_rough] - off_diagonal**2 / pivot
        off_diagonal = np.linalg.norm(remainder, axis=1)
        residual *= off_diagonal / pivot
        if residual.max() < _TOLERANCE:
            break
        off_diagonal *= residual >= _TOLERANCE  # a system that is solved gets no further vectors
        vector = safe_divide(remainder, off_diagonal[:, None]) * (off_diagonal > 0)[:, None]
    # With projected = V diag(λ) Vᵀ, x = |b| basisᵀ V diag(1 / (λ + penalty)) Vᵀ e₁.
    eigenvalues, eigenvectors = np.linalg.eigh(projected[:, : step + 1, : step + 1])
    coordinates = eigenvectors[:, 0] * norms[:, None] / (eigenvalues + penalties[:, None, None])
    return np.asarray((coordinates[:, :, None] @ eigenvectors.mT @ current_basis)[:, :, 0])


def best_gain(logits: Array, targets: Array, trial_weights: Array) -> tuple[float, float]:
    """Scale the logits to minimise the log-loss, and return that loss and the factor.

    ``logits`` and the one-hot ``targets`` are (n_trials, n_classes), and the weights (n_trials,)
    average 1. The factor is 0 if the logits are the same for all classes.
    """
    n_trials, n_classes = targets.shape
    spread = (logits - logits.mean(axis=1, keepdims=True)).std()
    if not spread:
        return float(np.log(n_classes)), 0.0
    # Platt's soft targets keep the factor finite when a small set is classified without error.
    smoothing = (targets @ (1 / (targets.sum(axis=0) + n_classes)))[:, None]
    soft_targets = trial_weights[:, None] * (targets * (1 - n_classes * smoothing) + smoothing)
    # Sums over the classes are faster with the classes on the first axis.
    logits = np.ascontiguousarray(logits.T)
    soft_targets = np.ascontiguousarray(soft_targets.T)

    def loss(log_spread: float) -> float:
        log_probabilities = log_softmax(logits * (np.exp(log_spread) / spread), axis=0)
        return float(-np.vdot(soft_targets, log_probabilities) / n_trials)

    best = minimize_scalar(loss, bounds=_LOG_STD_BOUNDS, method="bounded", options={"xatol": 1e-3})
    return best.fun, float(np.exp(best.x) / spread)
