# SHIM
# ruff: noqa
# mypy: ignore-errors
"""What a pipeline knew of the subject that it was tested on."""

from collections.abc import Iterable, Iterator
from typing import Literal

import numpy as np

from bciexp.dsp import Array
from bciexp.evaluation.splits import Split
from bciexp.paradigms.trials import Trials
from bciexp.pipeline.tree import Pipeline

TargetUse = Literal["none", "past", "unlabelled", "labelled"]


def unlabelled_use(pipeline: Pipeline, probed: bool) -> TargetUse:
    """Its use of the other test trials. ``probed`` is whether a probe found any, in any branch."""
    using = [node for node in pipeline.nodes() if probed or any(s.adapts for s in node.steps)]
    if not using:
        return "none"
    return "past" if all(node.causal for node in using) else "unlabelled"


def subject_sides(trials: Trials, splits: Iterable[Split]) -> Iterator[tuple[Array, Array]]:
    """For each split, the subjects of its training trials (n_train,) and of its test trials."""
    subjects = trials.facts["subject"]
    return ((subjects[split.train], subjects[split.test]) for split in splits)


def target_use(sides: Iterable[tuple[Array, Array]], unlabelled: TargetUse) -> TargetUse:
    """The most that it knew in any fold.

    Parameters
    ----------
    sides : for each fold, the subjects of its training trials (n_train,) and its test trials
    unlabelled : its `unlabelled_use`
    """
    if any(np.isin(test, train).any() for train, test in sides):
        return "labelled"
    return unlabelled
