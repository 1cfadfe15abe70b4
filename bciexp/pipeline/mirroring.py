"""The labels of mirrored trials: left and right classes are swapped, and other classes are kept.

The step ``mirror`` augments each trial with its *mirror image*: a copy with the left and right
electrodes swapped. In a `Block` of data, each trial has ``n_segments`` consecutive rows, and the
second half of these are the images. ``layout.mirror`` is None if there are no images, and else
holds the pairs of classes that the user has declared as each other's image.

The step never sees labels, so this module swaps the images' labels for fitting, and swaps their
class scores back after predicting. ``trained`` is always the classes of the training trials.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from bciexp.dsp import Array
from bciexp.paradigms.layout import Layout
from bciexp.pipeline.block import Block

_OTHER_SIDE = {"left": "right", "right": "left", "l": "r", "r": "l"}
# The part of a class's name that tells its side, as in left_hand, lh, r_foot and hand_l.
_SIDE = re.compile(r"left|right|^[lr](?=[hf]?$|[ _-])|(?<=[ _-])[lr]$")
_SIDELESS = re.compile(r"(both[ _-]?)?(feet|hands|fists|legs)|tongue|rest|idle|relax")


def mirror_classes(classes: Sequence[str], swap: Sequence[Sequence[str]]) -> dict[str, str] | None:
    """Map each class to its mirror image. Return None if the names do not determine a mapping.

    ``swap`` has the pairs of classes that the user says are each other's image.

    >>> mirror_classes(["Left_hand", "feet", "right_hand"], [])
    {'Left_hand': 'right_hand', 'feet': 'feet', 'right_hand': 'Left_hand'}
    >>> mirror_classes(["feet", "right_hand"], []), mirror_classes(["T1", "T2"], [])
    (None, None)
    >>> mirror_classes(["T1", "T2"], [("t1", "t2")])
    {'T1': 'T2', 'T2': 'T1'}
    """
    spelling = {name.casefold(): name for name in classes}
    swapped = {}
    for first, second in swap:
        swapped[first.casefold()] = second.casefold()
        swapped[second.casefold()] = first.casefold()
    image_of = {
        name: swapped.get(name) or _SIDE.sub(lambda side: _OTHER_SIDE[side[0]], name)
        for name in spelling
    }
    if not all(image_of.get(image) == name for name, image in image_of.items()):  # not mutual
        return None
    has_pair = any(name != image for name, image in image_of.items())
    are_all_known = all(name in swapped or _SIDELESS.fullmatch(name) for name in image_of)
    if not (has_pair or are_all_known):  # names such as T1 and T2 may hide a side
        return None
    return {name: spelling[image_of[name.casefold()]] for name in classes}


def assumed_sideless(classes: Sequence[str], swap: Sequence[Sequence[str]]) -> list[str]:
    """Return the classes that keep their label in a mirror only because their names show no side.

    >>> assumed_sideless(["LH", "RH", "l_foot", "r_foot", "rest", "links"], [])
    ['links']
    """
    swapped = {name.casefold() for name in chain.from_iterable(swap)}
    image_of = mirror_classes(classes, swap) or {}
    unchanged = [name for name, image in image_of.items() if name == image]
    return [
        name
        for name in unchanged
        if name.casefold() not in swapped and not _SIDELESS.fullmatch(name.casefold())
    ]


def with_images_last(before: Block, after: Block) -> Block:
    """Order a step's output so that each trial's mirror images follow all its other segments.

    If the step's input was already mirrored, the output only inherits its ``layout.mirror``.
    """
    if before.layout.mirror is not None:
        return replace(after, layout=replace(after.layout, mirror=before.layout.mirror))
    if after.layout.mirror is None or before.n_segments == 1:
        return after
    # The mirror step has put each image directly after its original segment.
    pairs = after.data.reshape(len(after.rows), before.n_segments, 2, -1)
    return replace(after, data=pairs.swapaxes(1, 2).reshape(after.data.shape))


def without_unlabelled_images(block: Block, trained: Sequence[str]) -> Block:
    """Drop the mirror images if some training class has no mirror class to label them with."""
    swap = block.layout.mirror
    if swap is None or not trained or mirror_classes(trained, swap):
        return block
    data = block.data[~_is_image(len(block.rows), block.n_segments)]
    return replace(block, data=data, layout=replace(block.layout, mirror=None))


def segment_labels(block: Block, labels: Array, trained: Sequence[str]) -> Array:
    """Turn the labels of trials (n_trials,) into those of their segments, swapped for images."""
    repeated = labels if block.n_segments == 1 else labels.repeat(block.n_segments)
    image_of = _class_images(block.layout, trained)
    if not image_of:
        return repeated
    swapped = np.array([image_of[name] for name in repeated.tolist()])
    return np.where(_is_image(len(labels), block.n_segments), swapped, repeated)


def mirrored_back(scores: Array, block: Block, trained: Sequence[str]) -> Array:
    """Swap the classes of the mirror images in scores (n_trials * n_segments, ..., n_classes)."""
    image_of = _class_images(block.layout, trained)
    if not image_of:
        return scores
    classes = block.rows.source.classes
    columns = [classes.index(image_of.get(name, name)) for name in classes]
    is_image = _is_image(len(block.rows), block.n_segments)
    swapped = scores.copy()
    swapped[is_image] = scores[is_image][..., columns]
    return swapped


def _class_images(layout: Layout, trained: Sequence[str]) -> dict[str, str] | None:
    """Map each class to its image, or return None if the data has no mirror images."""
    return None if layout.mirror is None else mirror_classes(trained, layout.mirror)


def _is_image(n_trials: int, n_segments: int) -> Array:
    return np.tile(np.arange(n_segments) >= n_segments / 2, n_trials)
