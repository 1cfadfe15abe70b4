"""Finding the networks that learnt nothing, and saying so in the verdict.

Such a network has *failed*: its score tells of its training, and not of what networks can do. The
tests here are over test trials and not over subjects, as they ask whether these fits learnt, and
not whether they would for other people. A *margin* is a score minus that of guessing.
"""

import math
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Literal

import numpy as np
import pandas as pd
from scipy import special, stats

from bciexp.dsp import Array
from bciexp.errors import joined
from bciexp.evaluation.statistics import ALPHA
from bciexp.paradigms.trials import IDENTITY
from bciexp.results.comparisons import Comparison
from bciexp.results.tables import TableRow, rows_of
from bciexp.results.training_curves import by_fit

Cause = Literal["underfitted", "overfitted", "unknown"]
"""Why a network failed, as far as its training loss shows."""

_MEASURES = ("balanced_accuracy", "roc_auc")  # class proportions alone raise neither
_SHARE_TO_RULE_OUT = 0.5  # of the best pipeline's margin
_LARGEST_STANDARD_ERROR = 0.1  # that of 25 trials of two equal classes
# Shares of the training loss that guessing has. Between the two, the cause is unknown.
_UNDERFITTED_ABOVE = 2 / 3
_OVERFITTED_BELOW = 0.5


def failed_networks(
    comparison: Comparison, traits: Mapping[str, TableRow], curves: pd.DataFrame
) -> dict[str, Cause]:
    """Return the networks that learnt nothing, best first, each with the likely cause.

    A network has failed if all of these hold:

    - It is above chance in neither measure, over all test trials or for any one subject.
    - Another pipeline is above chance, so there was something to learn.
    - The test trials are enough to rule out that it has half of that pipeline's margin.
    """
    pipelines = list(comparison.unit_scores.columns)
    margins_of = cache(partial(_margins, comparison))
    at_chance = [
        name
        for name in pipelines
        if traits[name]["family"] == "neural"
        and not any(margins.show_learning() for margins in margins_of(name).values())
    ]
    if not at_chance:
        return {}
    measure = "roc_auc" if comparison.metric == "roc_auc" else "balanced_accuracy"
    margins = {name: margins_of(name)[measure] for name in pipelines if measure in margins_of(name)}
    decoding = [each.mean for each in margins.values() if each.beat_chance(len(margins))]
    if not decoding:
        return {}
    return {
        name: _cause(comparison, rows_of(curves, name))
        for name in at_chance
        if name in margins and margins[name].rule_out(_SHARE_TO_RULE_OUT * max(decoding))
    }


@dataclass(frozen=True)
class _Margins:
    """One pipeline's margins in one measure, for each subject and class pair.

    Attributes
    ----------
    values, variances : (n_groups,), the margins and their variances under guessing
    n_uses : in how many of the groups a trial is on average; above 1 if class pairs share trials
    """

    values: Array
    variances: Array
    n_uses: float

    @property
    def mean(self) -> float:
        return float(self.values.mean())

    @property
    def _standard_error(self) -> float:
        return math.sqrt(self.n_uses * self.variances.sum()) / len(self.values)

    def rule_out(self, margin: float) -> bool:
        """Say whether the mean's 95% interval ends below a margin, and is narrow enough to trust.

        A mean below chance is bad luck and no further evidence, so it counts as chance.
        """
        high = max(self.mean, 0) + _critical_z(ALPHA / 2) * self._standard_error
        return high < margin and self._standard_error <= _LARGEST_STANDARD_ERROR

    def beat_chance(self, n_tests: int = 1) -> bool:
        """Test whether the mean is above 0 (one-sided), with Bonferroni's correction."""
        return self.mean > _critical_z(ALPHA / n_tests) * self._standard_error

    def show_learning(self) -> bool:
        """Say whether the mean beats chance, or any one group does, corrected for their number."""
        z_scores = self.values / np.sqrt(self.variances)
        return self.beat_chance() or bool(z_scores.max() > _critical_z(ALPHA / len(z_scores)))


def _critical_z(p: float) -> float:
    return float(special.ndtri(1 - p))


def _margins(comparison: Comparison, pipeline: str) -> dict[str, _Margins]:
    """Return a pipeline's margins in each of the `_MEASURES` that its stored rows allow.

    Seeds and repeated splits test the same trials again. They all count towards a margin, but its
    variance is that of the distinct trials.
    """
    predictions = comparison.predictions(pipeline)
    if predictions.empty:
        return {}
    keys = ["subject", *predictions.columns.intersection(["classes"])]
    aucs = rows_of(comparison.scores, pipeline).groupby(keys)["roc_auc"]
    auc_by_group = {key: fold_aucs.mean() for (key, fold_aucs) in aucs}
    estimates: dict[str, list[tuple[float, float]]] = {measure: [] for measure in _MEASURES}
    for key, rows in predictions.groupby(keys):
        class_sizes = rows.drop_duplicates(IDENTITY).groupby("label").size().to_numpy()
        if len(class_sizes) < 2:
            continue
        estimates["balanced_accuracy"].append(_balanced_accuracy_margin(rows, class_sizes))
        if not math.isnan(auc := auc_by_group.get(key, math.nan)):
            estimates["roc_auc"].append((auc - 0.5, _auc_variance(class_sizes)))
    trials = predictions.drop_duplicates([*IDENTITY, *keys[1:]])
    n_uses = len(trials) / len(trials.drop_duplicates(IDENTITY))
    return {
        measure: _Margins(np.array(pairs)[:, 0], np.array(pairs)[:, 1], n_uses)
        for measure, pairs in estimates.items()
        if pairs
    }


def _balanced_accuracy_margin(predictions: pd.DataFrame, class_sizes: Array) -> tuple[float, float]:
    """Return the margin, and its variance under guessing. ``class_sizes`` is (n_classes,)."""
    labels, predicted = predictions["label"], predictions["predicted"]
    recalls = predicted.eq(labels).groupby(labels).mean()
    n_classes = len(class_sizes)
    # A prediction of a class that this subject lacks cannot be right even by luck.
    chance = predicted.isin(recalls.index).mean() / n_classes
    variance = (n_classes - 1) / n_classes**4 * np.sum(1 / class_sizes)
    return float(recalls.mean() - chance), float(variance)


def _auc_variance(class_sizes: Array) -> float:
    """Return the variance under guessing of the mean AUC of each class against the rest.

    ``class_sizes`` is (n_classes,). With two classes, this is the Mann-Whitney test's variance.
    """
    n_trials = class_sizes.sum()
    variances = (n_trials + 1) / (12 * class_sizes * (n_trials - class_sizes))
    return float(variances.mean() / (len(class_sizes) - 1))


def _cause(comparison: Comparison, curves: pd.DataFrame) -> Cause:
    """Compare the lowest training loss of the median fit with the loss of guessing."""
    if "train_loss" not in curves:
        return "unknown"
    is_compared = curves["split_id"].isin(comparison.scores["split_id"])
    fits = by_fit(curves[is_compared].dropna(subset="train_loss"))
    if not fits:
        return "unknown"
    loss = statistics.median(fit["train_loss"].min() for fit in fits)
    # Guessing has the loss log(n_classes) if the classes are weighted, and else the labels'
    # entropy, which is lower. Each cause is tested against the one that is harder for it.
    n_classes = max(round(1 / comparison.guessing), 2)
    other_shares = [(1 - comparison.majority) / (n_classes - 1)] * (n_classes - 1)
    if loss > _UNDERFITTED_ABOVE * math.log(n_classes):
        return "underfitted"
    if loss < _OVERFITTED_BELOW * stats.entropy([comparison.majority, *other_shares]):
        return "overfitted"
    return "unknown"


def failure_sentences(
    failed: Mapping[str, Cause], ranked: Sequence[str], traits: Mapping[str, TableRow]
) -> list[str]:
    """Name the failed networks, what follows for the two families, and what may cure them."""
    is_one = len(failed) == 1
    families = {traits[name]["family"] for name in ranked if name not in failed}
    text = f"{joined(failed)} learnt nothing: {'it is' if is_one else 'they are'} no better than "
    text += "chance on the test trials"
    if "neural" in families:
        text += f", and {'does' if is_one else 'do'} not stand for the networks"
    elif "classical" in families:
        text += ", so nothing here says whether classical or neural pipelines are better"
    sentences = [f"{text}."]
    if underfitted := [name for name in failed if failed[name] == "underfitted"]:
        subject = "Its training loss" if is_one else f"The training loss of {joined(underfitted)}"
        sentences.append(f"{subject} stayed high, so train for longer.")
    if overfitted := [name for name in failed if failed[name] == "overfitted"]:
        sentences.append(
            f"{'It' if is_one else joined(overfitted)} fitted the training trials, but nothing "
            "carried over, so try more trials, augmentation or a smaller model."
        )
    return sentences
