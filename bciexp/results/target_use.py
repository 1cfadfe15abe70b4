"""What a pipeline knew of the subject that it was tested on."""

from collections.abc import Iterable
from typing import Literal

import numpy as np

from bciexp.dsp import Array
from bciexp.pipeline.tree import Pipeline

TargetUse = Literal["none", "past", "unlabelled", "labelled"]


def unlabelled_use(pipeline: Pipeline, probed: bool) -> TargetUse:
    """Its use of the other test trials. ``probed`` is whether a probe found any, in any branch."""
    using = [node for node in pipeline.nodes() if probed or any(s.adapts for s in node.steps)]
    if not using:
        return "none"
    return "past" if all(node.causal for node in using) else "unlabelled"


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
