"""The points of a walk at which a result may be remembered."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import TypeVar

from bciexp.data.recording import Subject
from bciexp.dsp import Array
from bciexp.pipeline.block import Block, gather
from bciexp.pipeline.fitted import FittedPipeline
from bciexp.pipeline.rows import Rows, Training
from bciexp.pipeline.source import Source
from bciexp.pipeline.tree import Pipeline

T = TypeVar("T", Block, tuple[FittedPipeline, Block])


class Memo:
    """Remembers nothing. A subclass may return what ``compute`` gave for the same arguments."""

    def runs(self, source: Source, subject: Subject, causal: bool) -> list[Array]:
        """A subject's raw runs, each (..., n_channels, n_samples)."""
        return source.load(subject, causal=causal)

    def label_free(
        self, chain: Pipeline, n: int, subject: Subject, rows: Rows, compute: Callable[[], Block]
    ) -> Block:
        """Some of a subject's trials after a chain's first n steps, none of which is fitted."""
        return compute()

    def gather(self, blocks: Iterator[Block], rows: Rows) -> Block:
        """One side of a split, from the blocks of its subjects."""
        return gather(blocks, rows)

    def in_fold(self, key: Hashable, compute: Callable[[], T]) -> T:
        """A result that depends on the training trials."""
        return compute()

    def fitted(
        self, pipeline: Pipeline, training: Training, compute: Callable[[], FittedPipeline]
    ) -> FittedPipeline:
        """A whole pipeline on an outer fold, which a stack or another calibration may need too."""
        return compute()


class GivenBlocks(Memo):
    """For trials that come from no whole run. ``blocks`` has them by the keys of their chains."""

    def __init__(self, blocks: Mapping[str, Block]) -> None:
        self._blocks = blocks

    def label_free(
        self, chain: Pipeline, n: int, subject: Subject, rows: Rows, compute: Callable[[], Block]
    ) -> Block:
        return self._blocks[chain.keys[n]] if chain.keys[n] in self._blocks else compute()


class CutTrials(Memo):
    """For one subject. It cuts the trials once for each band and window, and keeps no more."""

    def __init__(self) -> None:
        self._blocks: dict[Hashable, Block] = {}

    def label_free(
        self, chain: Pipeline, n: int, subject: Subject, rows: Rows, compute: Callable[[], Block]
    ) -> Block:
        if n > chain.n_continuous:
            return compute()
        if chain.keys[n] not in self._blocks:
            self._blocks[chain.keys[n]] = compute()
        return self._blocks[chain.keys[n]]
