"""The labels of mirrored trials: left and right classes are swapped, and other classes are kept.

The step ``mirror`` augments each trial with its *mirror image*: a copy with the left and right
electrodes swapped. The step never sees labels, so this module swaps the images' labels for fitting,
and swaps their class scores back after predicting.

In a `Block` of data, each trial has ``n_segments`` consecutive rows. A trial with two windows a and
b has the rows a, b, a', b', where a' is the image of a. ``layout.mirror`` is None if there are no
images. Otherwise it lists the class pairs that the user has declared as opposites, if any.
``trained`` is always the classes of the training trials.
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
    original_spelling = {name.casefold(): name for name in classes}
    declared_image = {}
    for first, second in swap:
        declared_image[first.casefold()] = second.casefold()
        declared_image[second.casefold()] = first.casefold()
    image_of = {
        name: declared_image.get(name) or _SIDE.sub(lambda side: _OTHER_SIDE[side[0]], name)
        for name in original_spelling
    }
    if not all(image_of.get(image) == name for name, image in image_of.items()):  # not mutual
        return None
    has_pair = any(name != image for name, image in image_of.items())
    are_all_known = all(name in declared_image or _SIDELESS.fullmatch(name) for name in image_of)
    if not (has_pair or are_all_known):  # names such as T1 and T2 may hide a side
        return None
    return {name: original_spelling[image_of[name.casefold()]] for name in classes}


def assumed_sideless(classes: Sequence[str], swap: Sequence[Sequence[str]]) -> list[str]:
    """Return the classes that are only assumed to have no side, as their names are unrecognised.

    >>> assumed_sideless(["LH", "RH", "l_foot", "r_foot", "rest", "links"], [])
    ['links']
    """
    swapped = {name.casefold() for name in chain.from_iterable(swap)}
    image_of = mirror_classes(classes, swap) or {}
    unchanged = [name for name, image in image_of.items() if name == image]
    undeclared = [name for name in unchanged if name.casefold() not in swapped]
    return [name for name in undeclared if not _SIDELESS.fullmatch(name.casefold())]


def with_images_last(step_input: Block, step_output: Block) -> Block:
    """Order a step's output so that each trial's mirror images follow all its other segments.

    If the step's input was already mirrored, the output only inherits its ``layout.mirror``.
    """
    if step_input.layout.mirror is not None:
        layout = replace(step_output.layout, mirror=step_input.layout.mirror)
        return replace(step_output, layout=layout)
    if step_output.layout.mirror is None or step_input.n_segments == 1:
        return step_output
    # The mirror step has put each image after its original. Reorder a, a', b, b' to a, b, a', b'.
    pairs = step_output.data.reshape(len(step_output.rows), step_input.n_segments, 2, -1)
    return replace(step_output, data=pairs.swapaxes(1, 2).reshape(step_output.data.shape))


def without_unlabelled_images(block: Block, trained: Sequence[str]) -> Block:
    """Drop the mirror images if some training class has no mirror class to label them with."""
    swap = block.layout.mirror
    if swap is None or not trained or mirror_classes(trained, swap):
        return block
    data = block.data[~_is_image(len(block.rows), block.n_segments)]
    return replace(block, data=data, layout=replace(block.layout, mirror=None))


def segment_labels(block: Block, labels: Array, trained: Sequence[str]) -> Array:
    """Repeat each trial's label (n_trials,) for its rows, and swap the labels of the images."""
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
    classes = block.rows.source.classes  # all of the experiment's, one per column of scores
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
