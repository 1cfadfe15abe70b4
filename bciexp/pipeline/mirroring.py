"""What mirrored trials mean for labels: left and right change places, and other classes stay.

The mirror step needs no label, so it is computed once. It makes the second half of each trial's
segments mirror images, and the walk swaps their labels and their class scores.
"""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bciexp.dsp import Array
from bciexp.paradigms.layout import Layout
from bciexp.pipeline.block import Block

_SIDES = {"left": "right", "right": "left", "l": "r", "r": "l"}
_SIDE = re.compile(r"left|right|^[lr](?=[hf]?$|[ _-])|(?<=[ _-])[lr]$")
_SIDELESS = re.compile(r"(both[ _-]?)?(feet|hands|fists|legs)|tongue|rest|idle|relax")


def class_twins(classes: Sequence[str], swap: Sequence[Sequence[str]]) -> dict[str, str] | None:
    """Each class's mirror image; None if some class has none, or its name does not tell.

    >>> class_twins(["Left_hand", "feet", "right_hand"], [])
    {'Left_hand': 'right_hand', 'feet': 'feet', 'right_hand': 'Left_hand'}
    >>> class_twins(["feet", "right_hand"], []), class_twins(["T1", "T2"], [])
    (None, None)
    >>> class_twins(["T1", "T2"], [("t1", "t2")])
    {'T1': 'T2', 'T2': 'T1'}
    """
    spelled = {name.casefold(): name for name in classes}
    given = {a.casefold(): b.casefold() for pair in swap for a, b in (pair, pair[::-1])}
    twins = {name: given.get(name) or _other_side(name) for name in spelled}
    if not all(twins.get(twin) == name for name, twin in twins.items()):
        return None
    has_pair = any(name != twin for name, twin in twins.items())
    if not (has_pair or all(name in given or _SIDELESS.fullmatch(name) for name in twins)):
        return None
    return {name: spelled[twins[name.casefold()]] for name in classes}


def assumed_sideless(classes: Sequence[str], swap: Sequence[Sequence[str]]) -> list[str]:
    """The classes that keep their label in a mirror only as their names show no side.

    >>> assumed_sideless(["LH", "RH", "l_foot", "r_foot", "rest", "links"], [])
    ['links']
    """
    given = {name.casefold() for pair in swap for name in pair}
    own = (name for name, twin in (class_twins(classes, swap) or {}).items() if name == twin)
    return [n for n in own if n.casefold() not in given and not _SIDELESS.fullmatch(n.casefold())]


def _other_side(name: str) -> str:
    return _SIDE.sub(lambda side: _SIDES[side[0]], name)


def in_order(before: Block, after: Block) -> Block:
    """A step's output, with each trial's images last, and marked whatever the step declares."""
    if before.layout.mirror is not None:
        return replace(after, layout=replace(after.layout, mirror=before.layout.mirror))
    if after.layout.mirror is None or before.n_segments == 1:
        return after
    pairs = after.data.reshape(len(after.rows), before.n_segments, 2, -1)
    return replace(after, data=pairs.swapaxes(1, 2).reshape(after.data.shape))


def for_classes(block: Block, trained: Sequence[str]) -> Block:
    """Without its mirror images, if they are of no class that is trained."""
    swap = block.layout.mirror
    if swap is None or not trained or class_twins(trained, swap):
        return block
    data = block.data[~_is_image(len(block.rows), block.n_segments)]
    return replace(block, data=data, layout=replace(block.layout, mirror=None))


def segment_labels(block: Block, labels: Array, trained: Sequence[str]) -> Array:
    """From each trial's label (n_trials,), those of its segments (n_trials * n_segments,)."""
    count = block.n_segments
    own = labels if count == 1 else labels.repeat(count)
    if twins := _twins(block.layout, trained):
        images = np.array([twins[name] for name in own.tolist()])
        return np.where(_is_image(len(labels), count), images, own)
    return own


def mirrored_back(values: Array, block: Block, trained: Sequence[str]) -> Array:
    """Values for each class (n_trials * n_segments, ..., n_classes), as of unmirrored trials."""
    if not (twins := _twins(block.layout, trained)):
        return values
    classes, back = block.rows.source.classes, values.copy()
    images = _is_image(len(block.rows), block.n_segments)
    back[images] = values[images][..., [classes.index(twins.get(own, own)) for own in classes]]
    return back


def _twins(layout: Layout, trained: Sequence[str]) -> dict[str, str] | None:
    return None if layout.mirror is None else class_twins(trained, layout.mirror)


def _is_image(n_trials: int, n_segments: int) -> Array:
    return np.tile(np.arange(n_segments) >= n_segments / 2, n_trials)
