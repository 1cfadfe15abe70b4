"""The points at which the walk through a pipeline can reuse a result.

At each of them the walk calls a method of its `Memo`, and gives it a function that computes the
result. The class here remembers next to nothing. The engine's subclass shares results between
pipelines, folds and launches.
"""

from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import TypeVar

from bciexp.data.recording import Subject
from bciexp.dsp import Array
from bciexp.pipeline.block import Block, gather
from bciexp.pipeline.fitted import FittedPipeline
from bciexp.pipeline.rows import Rows, Training, TrialSource
from bciexp.pipeline.tree import Pipeline

T = TypeVar("T", Block, tuple[FittedPipeline, Block])


class Memo:
    """Computes every result anew, but for the blocks of one source of trials.

    Parameters
    ----------
    blocks : trials that are at hand already, such as the windows of a stream. The key of each is
        that of the chain of steps which it has been through.
    keeps_cut_trials : whether to keep one subject's trials once they are filtered and cut, for each
        band and window
    """

    def __init__(
        self, blocks: Mapping[str, Block] | None = None, *, keeps_cut_trials: bool = False
    ) -> None:
        self._by_chain = dict(blocks or {})
        self._keeps_cut_trials = keeps_cut_trials

    def runs(self, source: TrialSource, subject: Subject, causal: bool) -> list[Array]:
        """Load a subject's raw runs, each (..., n_channels, n_samples)."""
        return source.load(subject, causal=causal)

    def label_free(
        self, chain: Pipeline, n: int, subject: Subject, rows: Rows, compute: Callable[[], Block]
    ) -> Block:
        """Return some of a subject's trials after a chain's first n steps, which need no labels."""
        if chain.keys[n] in self._by_chain:
            return self._by_chain[chain.keys[n]]
        block = compute()
        if self._keeps_cut_trials and n <= chain.n_continuous:
            self._by_chain[chain.keys[n]] = block
        return block

    def gather(self, blocks: Iterator[Block], rows: Rows) -> Block:
        """Join the blocks of several subjects into a fold's training or test trials."""
        return gather(blocks, rows)

    def in_fold(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Return a result that depends on a fold's training trials."""
        return compute()

    def fitted(
        self, pipeline: Pipeline, training: Training, compute: Callable[[], FittedPipeline]
    ) -> FittedPipeline:
        """Return a whole pipeline fitted on a fold, which a stack or a calibration may need too."""
        return compute()
