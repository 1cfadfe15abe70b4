"""Metrics of one subject's test trials.

They equal scikit-learn's. Its input checks cost more than a whole CSP fold, so these skip them.
"""

import numpy as np
from scipy.special import xlogy

from bciexp.dsp import Array

METRICS = ("accuracy", "balanced_accuracy", "roc_auc", "f1_macro", "kappa")
CALIBRATION = ("brier", "calibration_error")
"""Of class probabilities. Lower is better, so they rank nothing."""
_BINS = 10
WORDS = {
    "accuracy": "accuracy",
    "balanced_accuracy": "balanced accuracy",
    "roc_auc": "ROC AUC",
    "f1_macro": "macro F1",
    "kappa": "kappa",
}


def chance_of(metric: str, accuracy: float) -> float:
    """A metric's value for guessing, from the ``accuracy`` of that."""
    return {"roc_auc": 0.5, "kappa": 0.0}.get(metric, accuracy)


def lowest_of(metric: str) -> float:
    """The highest is 1 for all."""
    return -1.0 if metric == "kappa" else 0.0


def metrics(truth: Array, predicted: Array, scores: Array) -> dict[str, float]:
    """All of `METRICS`. One that these trials leave undefined is NaN.

    Parameters
    ----------
    truth, predicted : (n_trials,), column numbers of ``scores``
    scores : (n_trials, n_classes)
    """
    size = scores.shape[1]
    confusion = np.bincount(truth * size + predicted, minlength=size**2).reshape(size, size)
    hits, actual, claimed = np.diag(confusion), confusion.sum(axis=1), confusion.sum(axis=0)
    present, involved = actual > 0, actual + claimed > 0
    accuracy, by_luck = hits.sum() / len(truth), actual @ claimed / len(truth) ** 2
    return {
        "accuracy": float(accuracy),
        "balanced_accuracy": float(np.mean(hits[present] / actual[present])),
        "roc_auc": roc_auc(truth, scores),
        "f1_macro": float(np.mean(2 * hits[involved] / (actual + claimed)[involved])),
        "kappa": float((accuracy - by_luck) / (1 - by_luck)) if by_luck < 1 else np.nan,
    }


def metric(name: str, truth: Array, predicted: Array, scores: Array) -> float:
    """One of `metrics`, from the same arrays (n_trials, ...), and quicker for the usual ones."""
    if name == "accuracy":
        return np.count_nonzero(truth == predicted) / len(truth)
    return roc_auc(truth, scores) if name == "roc_auc" else metrics(truth, predicted, scores)[name]


def roc_auc(truth: Array, scores: Array) -> float:
    """The area under the ROC curve of each class against the rest, averaged over the classes.

    ``truth`` (n_trials,) holds column numbers of ``scores`` (n_trials, n_classes).
    """
    present = np.unique(truth)
    if len(present) < 2 or np.isnan(scores[:, present]).any():
        return np.nan
    return float(np.mean([_area(scores[truth == c, c], scores[truth != c, c]) for c in present]))


def _area(positives: Array, negatives: Array) -> float:
    ordered = np.sort(negatives)
    below = np.searchsorted(ordered, positives, "left") + np.searchsorted(
        ordered, positives, "right"
    )
    return float(below.sum() / (2 * len(positives) * len(negatives)))


def relative_absolute_error(truth: Array, scores: Array, priors: Array) -> float:
    """The absolute error of class probabilities over that of the training priors.

    It is NaN for scores that are not probabilities.

    ``truth`` (n_trials,) holds column numbers of ``scores`` (n_trials, n_classes), and ``priors``
    are (n_classes,).
    """
    shares, targets = np.nan_to_num(scores), np.eye(len(priors))[truth]
    if shares.min() < 0 or np.abs(shares.sum(axis=1) - 1).max() > 1e-5:
        return np.nan
    return float(np.abs(shares - targets).sum() / np.abs(priors - targets).sum())


def brier_score(truth: Array, probabilities: Array, n_classes: int) -> float:
    """The squared error summed over the classes; for two classes, that of one of them.

    ``truth`` (n_trials,) holds column numbers of ``probabilities`` (n_trials, n_columns), which
    are NaN for any but the ``n_classes`` that were trained.
    """
    errors = np.nan_to_num(probabilities) - np.eye(probabilities.shape[1])[truth]
    return float(np.sum(errors**2) / len(truth) / (2 if n_classes == 2 else 1))


def calibration_error(truth: Array, probabilities: Array) -> float:
    """How far the likeliest class's probability lies from how often it is right, in ten bins.

    This is the expected calibration error. The shapes are those of `brier_score`: (n_trials,) and
    (n_trials, n_columns).
    """
    shares = np.nan_to_num(probabilities)
    confidence, is_right = shares.max(axis=1), shares.argmax(axis=1) == truth
    bins = np.clip(np.ceil(confidence * _BINS).astype(int) - 1, 0, _BINS - 1)
    return float(np.abs(np.bincount(bins, confidence - is_right)).sum() / len(truth))


def bits_per_choice(accuracy: Array, n_classes: float) -> Array:
    """Wolpaw's information in one choice among equally likely classes. It is 0 up to chance.

    Accuracies (n_subjects,) keep their shape.

    >>> bits_per_choice(np.array([1, 0.25, 0.1, 0.7]), 4).round(3)
    array([2.   , 0.   , 0.   , 0.643])
    """
    right = np.maximum(accuracy, 1 / n_classes)
    nats = xlogy(right, right) + xlogy(1 - right, (1 - right) / (n_classes - 1))
    return np.asarray(np.maximum(np.log2(n_classes) + nats / np.log(2), 0))
