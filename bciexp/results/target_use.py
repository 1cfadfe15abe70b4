"""What a pipeline knew of the subject that it was tested on."""

from collections.abc import Iterable
from typing import Literal

import numpy as np

from bciexp.dsp import Array

TargetUse = Literal["none", "unlabelled", "labelled"]


def target_use(sides: Iterable[tuple[Array, Array]], uses_unlabelled: bool) -> TargetUse:
    """The most that it knew in any fold.

    Parameters
    ----------
    sides : for each fold, the subjects of its training trials (n_train,) and its test trials
    uses_unlabelled : whether a step looks at the test trials together
    """
    if any(np.isin(test, train).any() for train, test in sides):
        return "labelled"
    return "unlabelled" if uses_unlabelled else "none"
