"""The caching hooks of a `Walk`, the object that fits and applies a pipeline.

Wherever a result could be reused, the walk calls a method of its `Memo`, usually with a function
that computes the result. This base class caches almost nothing. The engine's subclass shares
results between pipelines, folds and runs of the program.

A *chain* is a pipeline without branches, and ``chain.keys[n]`` is the hash of its first n steps. A
`Block` holds the data of the trials that `Rows` selects.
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
    """Computes every result anew, except for the blocks that it is given or told to keep.

    Its keys do not identify the trials, so use one memo for one set of trials only.

    Parameters
    ----------
    blocks : precomputed data, such as the windows of a stream, by ``chain.keys[n]``
    keeps_cut_trials : whether to cache the trials once they are filtered and epoched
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
        is_just_epoched = n <= chain.n_continuous
        if self._keeps_cut_trials and is_just_epoched:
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
        """Return a whole pipeline, fitted on a fold's training trials."""
        return compute()
