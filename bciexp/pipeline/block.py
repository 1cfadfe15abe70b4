"""The data that passes from step to step: a `Block` of trials, and ways to join several.

A step may turn a trial into several *segments*, such as sliding windows or noisy copies. The
segments of a trial are consecutive rows of the block's array, and always stay together.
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

USES_OTHER_TRIALS = "uses_other_trials"
"""The kind of finding that a step's result for one test trial depends on other test trials."""


@dataclass(frozen=True)
class StepFinding(Finding):
    """What running a step has shown. ``step_key`` is the step's entry in `Pipeline.keys`."""

    step_key: str = ""


@dataclass(frozen=True, eq=False)
class Block:
    """Some trials after some steps.

    Attributes
    ----------
    data : (n_trials * n_segments, ...), with the further axes that ``layout`` describes
    seconds : the time that it took to make the data from raw samples. Work that was shared with
        another pipeline, or read from the cache, counts in full.
    """

    data: Array
    layout: Layout
    rows: Rows
    seconds: float = 0.0
    findings: tuple[StepFinding, ...] = ()

    @property
    def n_segments(self) -> int:
        """The number of rows of ``data`` that each trial has."""
        return len(self.data) // len(self.rows)

    def take(self, rows: Rows) -> "Block":
        """Return some of the trials, with their share of the time."""
        if len(rows) == len(self.rows):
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
    """Turn positions of trials (n_trials,) into those of their segments."""
    if n_segments == 1:
        return trials
    return np.asarray(trials[:, None] * n_segments + np.arange(n_segments)).ravel()


def gather(blocks: Iterable[Block], rows: Rows) -> Block:
    """Join the blocks of several subjects or sessions into one block of ``rows``.

    Each block is copied into place as it comes, so that they are never all in memory at once.
    """
    data = None
    seconds = 0.0
    findings = []
    for block in blocks:
        if len(block.rows) == len(rows):
            return block
        if data is None:
            first = block
            data = np.empty((len(rows) * block.n_segments, *block.data.shape[1:]), block.data.dtype)
        require_alike(first, block)
        if block.data.dtype != data.dtype:
            data = data.astype(np.result_type(data, block.data))
        places = segment_rows(rows.index.searchsorted(block.rows.index), block.n_segments)
        data[places] = block.data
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
    """Join the features of blocks that hold the same trials, as a union does."""
    for number, block in enumerate(blocks, 1):
        if block.data.ndim != 2:
            raise ValueError(
                f"branch {number} of the union ends in {block.layout.kind}, not in features. "
                "Add a step that makes features"
            )
    if len({block.layout.mirror for block in blocks}) > 1:
        raise ValueError(
            "some of the union's branches are mirrored, and others are not. Mirror the same "
            "channels in all, or join whole pipelines with `ensemble`"
        )
    counts = sorted({block.n_segments for block in blocks})
    if len(counts) > 1:
        raise ValueError(
            f"the union's branches make {' and '.join(map(str, counts))} segments of a "
            "trial. Give them the same number, or join whole pipelines with `ensemble`"
        )
    rows = blocks[0].rows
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

    A branch whose channels have lost their recorded names may use any, so then all are returned.
    """
    used = set(chain.from_iterable(used_by_branch))
    if not used <= set(recorded.channels):
        return recorded.channels
    return tuple(name for name in recorded.channels if name in used)


def merged_findings(groups: Iterable[Iterable[StepFinding]]) -> tuple[StepFinding, ...]:
    """Join several groups of findings, in their order and without repeats."""
    return tuple(dict.fromkeys(chain.from_iterable(groups)))
