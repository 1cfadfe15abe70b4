"""What the axes of an array of signals mean, which a MAT file does not say."""

from collections.abc import Sequence

import numpy as np

from bciexp.data.options import Axis
from bciexp.dsp import Array
from bciexp.errors import DataError


def guessed_axes(
    shape: Sequence[int], n_channels: int, n_labels: Sequence[int], n_classes: int = 0
) -> tuple[list[Axis], bool]:
    """The axes, and whether the lengths of the names and the labels leave no doubt of them.

    >>> guessed_axes((12, 8, 1114, 15), 0, []), guessed_axes((500, 22, 288), 0, [288])
    ((['class', 'channel', 'sample', 'trial'], False), (['sample', 'channel', 'trial'], True))
    """
    free, axes = list(range(len(shape))), dict[int, Axis]()
    is_sure = len(shape) == 2

    def take(index: int, axis: Axis) -> None:
        axes[index] = axis
        free.remove(index)

    if len(shape) == 3 and (labelled := [index for index in free if shape[index] in n_labels]):
        take(labelled[0] if labelled[0] == 0 else labelled[-1], "trial")
        is_sure = len(labelled) == 1
    if named := [index for index in free if shape[index] == n_channels]:
        take(named[0], "channel")
    take(sample := max(free, key=lambda index: shape[index]), "sample")
    if not named:
        # The axis beside the samples, and of two the earlier.
        take(min(free, key=lambda index: abs(index - sample + 0.1)), "channel")
    if len(free) > 1 or (free and shape[free[0]] == n_classes):
        take(next((index for index in free if shape[index] == n_classes), free[0]), "class")
    return [axes.get(index, "trial") for index in range(len(shape))], is_sure


def as_trials(data: Array, axes: Sequence[Axis], name: str) -> tuple[Array, Array | None]:
    """``data`` (...) as (n_channels, n_samples) or as (n_trials, n_channels, n_samples).

    With a class axis, each trial's class (n_trials,) is its position there, from 1. The trials are
    then in the order of a block design: each class once, and then each again.
    """
    counts = [axes.count(own) for own in ("channel", "sample", "class")]
    if len(axes) != data.ndim or counts[:2] != [1, 1] or counts[2] > 1:
        raise DataError(
            f"{name} has the shape {data.shape}, so `axes` needs {data.ndim} names: channel and "
            "sample once, class at most once, and trial for the rest"
        )
    order = ("trial", "class", "channel", "sample")
    data = data.transpose(sorted(range(data.ndim), key=lambda index: order.index(axes[index])))
    if data.ndim == 2:
        return data, None
    trials = data.reshape(-1, *data.shape[-2:])
    return trials, np.arange(len(trials)) % data.shape[-3] + 1 if counts[2] else None
