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


def mirror_classes(classes: Sequence[str], swap: Sequence[Sequence[str]]) -> dict[str, str] | None:
    """Each class's mirror image; None if some class has none, or its name does not tell.

    >>> mirror_classes(["Left_hand", "feet", "right_hand"], [])
    {'Left_hand': 'right_hand', 'feet': 'feet', 'right_hand': 'Left_hand'}
    >>> mirror_classes(["feet", "right_hand"], []), mirror_classes(["T1", "T2"], [])
    (None, None)
    >>> mirror_classes(["T1", "T2"], [("t1", "t2")])
    {'T1': 'T2', 'T2': 'T1'}
    """
    spelled = {name.casefold(): name for name in classes}
    given = {a.casefold(): b.casefold() for pair in swap for a, b in (pair, pair[::-1])}
    image_of = {name: given.get(name) or _other_side(name) for name in spelled}
    if not all(image_of.get(image) == name for name, image in image_of.items()):
        return None
    has_pair = any(name != image for name, image in image_of.items())
    if not (has_pair or all(name in given or _SIDELESS.fullmatch(name) for name in image_of)):
        return None
    return {name: spelled[image_of[name.casefold()]] for name in classes}


def assumed_sideless(classes: Sequence[str], swap: Sequence[Sequence[str]]) -> list[str]:
    """The classes that keep their label in a mirror only because their names show no side.

    >>> assumed_sideless(["LH", "RH", "l_foot", "r_foot", "rest", "links"], [])
    ['links']
    """
    given = {name.casefold() for pair in swap for name in pair}
    own = (name for name, image in (mirror_classes(classes, swap) or {}).items() if name == image)
    return [n for n in own if n.casefold() not in given and not _SIDELESS.fullmatch(n.casefold())]


def _other_side(name: str) -> str:
    return _SIDE.sub(lambda side: _SIDES[side[0]], name)


def with_images_last(before: Block, after: Block) -> Block:
    """A step's output, with each trial's mirror images after all of its other segments.

    Trials that were mirrored before the step stay marked so, whatever layout the step declares.
    """
    if before.layout.mirror is not None:
        return replace(after, layout=replace(after.layout, mirror=before.layout.mirror))
    if after.layout.mirror is None or before.n_segments == 1:
        return after
    pairs = after.data.reshape(len(after.rows), before.n_segments, 2, -1)
    return replace(after, data=pairs.swapaxes(1, 2).reshape(after.data.shape))


def without_unlabelled_images(block: Block, trained: Sequence[str]) -> Block:
    """Drop the mirror images if they can have no label, as some trained class has no image."""
    swap = block.layout.mirror
    if swap is None or not trained or mirror_classes(trained, swap):
        return block
    data = block.data[~_is_image(len(block.rows), block.n_segments)]
    return replace(block, data=data, layout=replace(block.layout, mirror=None))


def segment_labels(block: Block, labels: Array, trained: Sequence[str]) -> Array:
    """From each trial's label (n_trials,), those of its segments (n_trials * n_segments,)."""
    count = block.n_segments
    own = labels if count == 1 else labels.repeat(count)
    if image_of := _mirror_classes_of(block.layout, trained):
        images = np.array([image_of[name] for name in own.tolist()])
        return np.where(_is_image(len(labels), count), images, own)
    return own


def mirrored_back(values: Array, block: Block, trained: Sequence[str]) -> Array:
    """Values for each class (n_trials * n_segments, ..., n_classes), as of unmirrored trials."""
    if not (image_of := _mirror_classes_of(block.layout, trained)):
        return values
    classes, back = block.rows.source.classes, values.copy()
    images = _is_image(len(block.rows), block.n_segments)
    back[images] = values[images][..., [classes.index(image_of.get(own, own)) for own in classes]]
    return back


def _mirror_classes_of(layout: Layout, trained: Sequence[str]) -> dict[str, str] | None:
    return None if layout.mirror is None else mirror_classes(trained, layout.mirror)


def _is_image(n_trials: int, n_segments: int) -> Array:
    return np.tile(np.arange(n_segments) >= n_segments / 2, n_trials)
