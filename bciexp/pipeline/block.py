"""Trials on their way through a pipeline."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bciexp.dsp import Array
from bciexp.paradigms.layout import Layout
from bciexp.pipeline.rows import Rows


@dataclass(frozen=True)
class Findings:
    """What running the steps has shown.

    Attributes
    ----------
    batch_steps : the keys of steps that look at other trials without declaring it
    notes : what a reader of the scores should know
    """

    batch_steps: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @classmethod
    def from_json(cls, values: Mapping[str, Sequence[str]]) -> Self:
        return cls(tuple(values["batch_steps"]), tuple(values["notes"]))

    def __or__(self, other: "Findings") -> "Findings":
        if self is other or not (other.batch_steps or other.notes):
            return self
        return Findings(
            tuple(dict.fromkeys(self.batch_steps + other.batch_steps)),
            tuple(dict.fromkeys(self.notes + other.notes)),
        )


NOTHING_FOUND = Findings()


@dataclass(frozen=True, eq=False)
class Block:
    """Some trials after some steps.

    Attributes
    ----------
    data : (n_trials * n_segments, ...), as ``layout`` says
    seconds : what it took to make them from raw samples, whoever did the work and whenever
    """

    data: Array
    layout: Layout
    rows: Rows
    seconds: float = 0.0
    findings: Findings = NOTHING_FOUND

    @property
    def n_segments(self) -> int:
        """The consecutive rows of ``data`` that each trial has, such as windows or noisy copies."""
        return len(self.data) // len(self.rows)

    def take(self, rows: Rows) -> "Block":
        """Some of its trials, with their share of the cost."""
        if len(rows) == len(self.rows):
            return self if rows.role == self.rows.role else replace(self, rows=rows)
        data = self.data[
            segment_rows(np.searchsorted(self.rows.index, rows.index), self.n_segments)
        ]
        seconds = self.seconds * len(rows) / len(self.rows)
        return Block(data, self.layout, rows, seconds, self.findings)

    def with_findings(self, findings: Findings) -> Self:
        return replace(self, findings=self.findings | findings)

    def by_trial(self, values: Array) -> Array:
        """From values (n_trials * n_segments, ...), each trial's mean (n_trials, ...)."""
        if self.n_segments == 1:
            return values
        return np.asarray(values.reshape(len(self.rows), -1, *values.shape[1:]).mean(axis=1))


def segment_rows(trials: Array, n_segments: int) -> Array:
    """From positions of trials (n_trials,), those of their segments (n_trials * n_segments,)."""
    if n_segments == 1:
        return trials
    return np.asarray(trials[:, None] * n_segments + np.arange(n_segments)).ravel()


def gather(blocks: Iterable[Block], rows: Rows) -> Block:
    """One block of ``rows`` from those of its subjects or sessions, which are let go one by one."""
    data, seconds, findings = None, 0.0, NOTHING_FOUND
    for block in blocks:
        if len(block.rows) == len(rows):
            return block
        if data is None:
            shape = len(rows) * block.n_segments, *block.data.shape[1:]
            data, first = np.empty(shape, block.data.dtype), block
        require_alike(first, block)
        if block.data.dtype != data.dtype:
            data = data.astype(np.result_type(data, block.data))
        places = segment_rows(rows.index.searchsorted(block.rows.index), block.n_segments)
        is_together = places[-1] - places[0] == len(places) - 1  # then a slice is quicker
        data[slice(places[0], places[-1] + 1) if is_together else places] = block.data
        seconds, findings = seconds + block.seconds, findings | block.findings
    assert data is not None
    return Block(data, first.layout, rows, seconds, findings)


def require_alike(first: Block, other: Block) -> None:
    """NumPy would broadcast some shapes that differ."""
    shapes = [(own.n_segments, *own.data.shape[1:]) for own in (first, other)]
    if shapes[0] != shapes[1]:
        raise ValueError(
            f"a step gives a trial the shape {shapes[0]} for one subject or session, and "
            f"{shapes[1]} for another. It must be the same for all"
        )


def side_by_side(blocks: Sequence[Block]) -> Block:
    """The features of all the blocks, which hold the same trials."""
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
    if len(counts := {block.n_segments for block in blocks}) > 1:
        raise ValueError(
            f"the union's branches make {' and '.join(map(str, sorted(counts)))} segments of a "
            "trial. Give them the same number, or join whole pipelines with `ensemble`"
        )
    rows = blocks[0].rows
    channels = all_channels(rows.source.layout, [block.layout.electrodes for block in blocks])
    return Block(
        np.hstack([block.data for block in blocks]),
        replace(blocks[0].layout, kind="features", channels=channels, made_of=()),
        rows,
        sum(block.seconds for block in blocks),
        all_findings(block.findings for block in blocks),
    )


def all_channels(recorded: Layout, used: Iterable[Sequence[str]]) -> tuple[str, ...]:
    """The channels that any branch uses. If one's have lost their names, it may use them all."""
    names = {name for own in used for name in own}
    if not names <= set(recorded.channels):
        return recorded.channels
    return tuple(name for name in recorded.channels if name in names)


def all_findings(parts: Iterable[Findings]) -> Findings:
    findings = NOTHING_FOUND
    for part in parts:
        findings |= part
    return findings
