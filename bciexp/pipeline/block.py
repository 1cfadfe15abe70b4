"""The data that passes from step to step: a `Block` of trials, and ways to join several.

A step may turn a trial into several *segments*, such as sliding windows or noisy copies. The
segments of a trial are consecutive in the block's array, and always stay together.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Self

import numpy as np

from bciexp.dsp import Array
from bciexp.findings import Finding
from bciexp.paradigms.layout import Layout
from bciexp.pipeline.rows import Rows

HAS_DRAWN = "has_drawn"  # the kind of finding that only marks a fit as random, and is no warning
USES_OTHER_TRIALS = "uses_other_trials"
"""The kind of `StepFinding` for a step whose output for a test trial uses other test trials."""


@dataclass(frozen=True)
class StepFinding(Finding):
    """A warning about a step. ``step_key`` is the hash that identifies the step."""

    step_key: str = ""


@dataclass(frozen=True, eq=False)
class Block:
    """The data of some trials, part of the way through a pipeline.

    Attributes
    ----------
    data : (n_trials * n_segments, ...)
    layout : describes the other axes of ``data``: the kind of data, its channels and its rate
    rows : which trials these are, as rows of the experiment's trial table (not of ``data``)
    seconds : the time taken to compute ``data`` from raw samples, including the original time of
        any result that came from the cache
    """

    data: Array
    layout: Layout
    rows: Rows
    seconds: float = 0.0
    findings: tuple[StepFinding, ...] = ()

    @property
    def n_segments(self) -> int:
        """The number of entries along the first axis of ``data`` that each trial has."""
        return len(self.data) // len(self.rows)

    def take(self, rows: Rows) -> "Block":
        """Select a subset of the trials. ``seconds`` is scaled in proportion."""
        if len(rows) == len(self.rows):  # the same trials, though perhaps in another role
            return self if rows.role == self.rows.role else replace(self, rows=rows)
        positions = np.searchsorted(self.rows.index, rows.index)
        data = self.data[segment_rows(positions, self.n_segments)]
        seconds = self.seconds * len(rows) / len(self.rows)
        return Block(data, self.layout, rows, seconds, self.findings)

    def with_findings(self, findings: Iterable[StepFinding]) -> Self:
        return replace(self, findings=merged_findings([self.findings, findings]))

    def by_trial(self, values: Array) -> Array:
        """Average values (n_trials * n_segments, ...) over each trial's segments."""
        if self.n_segments == 1:
            return values
        return np.asarray(values.reshape(len(self.rows), -1, *values.shape[1:]).mean(axis=1))


def segment_rows(trials: Array, n_segments: int) -> Array:
    """Convert trial indices (n_trials,) to the indices of their segments in a block's data."""
    if n_segments == 1:
        return trials
    return np.asarray(trials[:, None] * n_segments + np.arange(n_segments)).ravel()


def gather(blocks: Iterable[Block], rows: Rows) -> Block:
    """Join the blocks of several subjects or sessions into one block of ``rows``.

    The blocks are copied one at a time, so a generator need not hold them all in memory.
    """
    data = None
    seconds = 0.0
    findings = []
    for block in blocks:
        if len(block.rows) == len(rows):  # one block has all the trials, so no copy is needed
            return block
        if data is None:  # the first block decides the shape
            first = block
            data = np.empty((len(rows) * block.n_segments, *block.data.shape[1:]), block.data.dtype)
        require_alike(first, block)
        if block.data.dtype != data.dtype:
            data = data.astype(np.result_type(data, block.data))
        data[segment_rows(rows.index.searchsorted(block.rows.index), block.n_segments)] = block.data
        seconds += block.seconds
        findings.append(block.findings)
    assert data is not None
    return Block(data, first.layout, rows, seconds, merged_findings(findings))


def require_alike(first: Block, other: Block) -> None:
    """Refuse blocks whose trials differ in shape. NumPy would silently broadcast some of them."""
    shapes = [(block.n_segments, *block.data.shape[1:]) for block in (first, other)]
    if shapes[0] != shapes[1]:
        raise ValueError(
            f"a step gives a trial the shape {shapes[0]} for one subject or session, and "
            f"{shapes[1]} for another. It must be the same for all"
        )


def side_by_side(blocks: Sequence[Block]) -> Block:
    """Concatenate the features of the same trials from the branches of a feature union."""
    for number, block in enumerate(blocks, 1):
        if block.data.ndim != 2:
            raise ValueError(
                f"branch {number} of the union ends in {block.layout.kind}, not in features. "
                "Add a step that makes features"
            )
    # `mirror` is set if the segments include left-right flipped copies, whose labels are swapped.
    if len({block.layout.mirror for block in blocks}) > 1:
        raise ValueError(
            "some of the union's branches are mirrored, and others are not. Mirror the same "
            "channels in all, or join whole pipelines with `ensemble`"
        )
    segment_counts = sorted({block.n_segments for block in blocks})
    if len(segment_counts) > 1:
        raise ValueError(
            f"the union's branches make {' and '.join(map(str, segment_counts))} segments of a "
            "trial. Give them the same number, or join whole pipelines with `ensemble`"
        )
    rows = blocks[0].rows
    # `electrodes` are the recorded channels that a block's data came from. They become the joined
    # block's `channels`, so it needs no separate record of its origin (`made_of`).
    channels = all_channels(rows.source.layout, [block.layout.electrodes for block in blocks])
    return Block(
        data=np.hstack([block.data for block in blocks]),
        layout=replace(blocks[0].layout, kind="features", channels=channels, made_of=()),
        rows=rows,
        seconds=sum(block.seconds for block in blocks),
        findings=merged_findings(block.findings for block in blocks),
    )


def all_channels(recorded: Layout, used_by_branch: Iterable[Sequence[str]]) -> tuple[str, ...]:
    """Return the recorded channels that any branch uses.

    If a branch has renamed its channels, its electrodes are unknown, so all channels are returned.
    """
    used = set(chain.from_iterable(used_by_branch))
    if not used <= set(recorded.channels):
        return recorded.channels
    return tuple(name for name in recorded.channels if name in used)


def merged_findings(groups: Iterable[Iterable[StepFinding]]) -> tuple[StepFinding, ...]:
    """Join several groups of findings, in their order and without repeats."""
    return tuple(dict.fromkeys(chain.from_iterable(groups)))
