"""The metrics of one subject's test trials.

They equal scikit-learn's metrics, but skip its input checks, which take longer than fitting CSP.
Throughout, ``scores`` and ``probabilities`` are (n_trials, n_classes). ``truth`` and ``predicted``
are (n_trials,) and hold class indices, which are column numbers of ``scores``.
"""

import numpy as np
from scipy.special import xlogy

from bciexp.dsp import Array

METRICS = ("accuracy", "balanced_accuracy", "roc_auc", "f1_macro", "kappa")
PROBABILITY_METRICS = ("brier", "calibration_error")
"""These judge class probabilities. Lower is better, and pipelines are not ranked by them."""
METRIC_WORDS = {
    "accuracy": "accuracy",
    "balanced_accuracy": "balanced accuracy",
    "roc_auc": "ROC AUC",
    "f1_macro": "macro F1",
    "kappa": "kappa",
}
"""What each metric is called in a sentence."""
_CONFIDENCE_BINS = 10


def chance_of(metric: str, accuracy: float) -> float:
    """Return a metric's chance level, given the chance level of the ``accuracy``."""
    return {"roc_auc": 0.5, "kappa": 0.0}.get(metric, accuracy)


def lowest_of(metric: str) -> float:
    """Return a metric's lowest possible value. The highest is always 1."""
    return -1.0 if metric == "kappa" else 0.0


def metrics(truth: Array, predicted: Array, scores: Array) -> dict[str, float]:
    """Compute all of `METRICS`. A metric that these trials leave undefined is NaN."""
    n_classes = scores.shape[1]
    confusion_cells = truth * n_classes + predicted
    confusion = np.bincount(confusion_cells, minlength=n_classes**2).reshape(n_classes, n_classes)
    hits = np.diag(confusion)
    n_true = confusion.sum(axis=1)
    n_predicted = confusion.sum(axis=0)
    is_in_truth = n_true > 0
    is_in_either = n_true + n_predicted > 0
    accuracy = hits.sum() / len(truth)
    by_chance = n_true @ n_predicted / len(truth) ** 2  # the agreement that Cohen's kappa discounts
    return {
        "accuracy": float(accuracy),
        "balanced_accuracy": float(np.mean(hits[is_in_truth] / n_true[is_in_truth])),
        "roc_auc": roc_auc(truth, scores),
        "f1_macro": float(np.mean(2 * hits[is_in_either] / (n_true + n_predicted)[is_in_either])),
        "kappa": float((accuracy - by_chance) / (1 - by_chance)) if by_chance < 1 else np.nan,
    }


def metric(name: str, truth: Array, predicted: Array, scores: Array) -> float:
    """Compute one of `METRICS`. For accuracy and ROC AUC, this is quicker than `metrics`."""
    if name == "accuracy":
        return np.count_nonzero(truth == predicted) / len(truth)
    return roc_auc(truth, scores) if name == "roc_auc" else metrics(truth, predicted, scores)[name]


def roc_auc(truth: Array, scores: Array) -> float:
    """Return the area under the ROC curve of each class against the rest, averaged."""
    present = np.unique(truth)
    if len(present) < 2 or np.isnan(scores[:, present]).any():
        return np.nan
    areas = [_binary_auc(scores[truth == c, c], scores[truth != c, c]) for c in present]
    return float(np.mean(areas))


def _binary_auc(positives: Array, negatives: Array) -> float:
    """Return the share of pairs in which the positive scores higher. A tie counts half."""
    ordered = np.sort(negatives)
    below = np.searchsorted(ordered, positives, "left")
    below_or_tied = np.searchsorted(ordered, positives, "right")
    # The mean of the two counts is the number below, plus half the number tied.
    return float((below + below_or_tied).sum() / (2 * len(positives) * len(negatives)))


def relative_absolute_error(truth: Array, scores: Array, priors: Array) -> float:
    """Return the absolute error of class probabilities, divided by the error of ``priors``.

    ``priors`` are the class frequencies in training. Scores that are not probabilities give NaN.
    """
    probabilities, targets = np.nan_to_num(scores), np.eye(len(priors))[truth]
    if probabilities.min() < 0 or np.abs(probabilities.sum(axis=1) - 1).max() > 1e-5:
        return np.nan
    return float(np.abs(probabilities - targets).sum() / np.abs(priors - targets).sum())


def brier_score(truth: Array, probabilities: Array, n_classes: int) -> float:
    """Return the mean squared error summed over classes, halved for two as in scikit-learn.

    ``n_classes`` counts the classes seen in training. The columns of other classes are NaN.
    """
    errors = np.nan_to_num(probabilities) - np.eye(probabilities.shape[1])[truth]
    return float(np.sum(errors**2) / len(truth) / (2 if n_classes == 2 else 1))


def calibration_error(truth: Array, probabilities: Array) -> float:
    """Return the expected calibration error, in ten bins of confidence.

    That is the mean gap between the predicted class's probability and the accuracy in its bin.
    """
    without_nan = np.nan_to_num(probabilities)
    confidence, is_right = without_nan.max(axis=1), without_nan.argmax(axis=1) == truth
    # The bins are (0, 0.1], (0.1, 0.2], and so on.
    bins = np.clip(np.ceil(confidence * _CONFIDENCE_BINS).astype(int) - 1, 0, _CONFIDENCE_BINS - 1)
    # A bin's summed (confidence - is_right) is its gap times its number of trials.
    return float(np.abs(np.bincount(bins, weights=confidence - is_right)).sum() / len(truth))


def bits_per_choice(accuracy: Array, n_classes: float) -> Array:
    """Return Wolpaw's bits per choice among equally likely classes, which is 0 up to chance.

    >>> bits_per_choice(np.array([1, 0.25, 0.1, 0.7]), 4).round(3)
    array([2.   , 0.   , 0.   , 0.643])
    """
    p_correct = np.maximum(accuracy, 1 / n_classes)
    # bits = log2(N) + p log2(p) + (1 - p) log2((1 - p) / (N - 1)). xlogy takes 0 log 0 as 0.
    nats = xlogy(p_correct, p_correct) + xlogy(1 - p_correct, (1 - p_correct) / (n_classes - 1))
    return np.asarray(np.maximum(np.log2(n_classes) + nats / np.log(2), 0))
