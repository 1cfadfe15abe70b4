"""The caching hooks that are called while a pipeline is fitted or applied.

Wherever a result could be reused, the caller passes a ``compute`` function to a method of `Memo`.
In this base class, most methods simply call it. The engine's subclass caches the results, and so
needs the arguments that are unused here.

A *chain* is a pipeline without branches, and ``chain.keys[n]`` is the hash of its first n steps.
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
    """A minimal cache: it holds only precomputed blocks and, on request, the epoched trials.

    Its keys identify only the steps and not the trials, so use one memo per set of trials.

    Parameters
    ----------
    blocks : maps ``chain.keys[n]`` to the precomputed output of those n steps
    keeps_cut_trials : whether to cache the trials once they are filtered and epoched
    """

    def __init__(
        self, blocks: Mapping[str, Block] | None = None, *, keeps_cut_trials: bool = False
    ) -> None:
        self._blocks = dict(blocks or {})
        self._keeps_cut_trials = keeps_cut_trials

    def raw_signals(self, source: TrialSource, subject: Subject, causal: bool) -> list[Array]:
        """Load a subject's raw runs, each (..., n_channels, n_samples)."""
        return source.load(subject, causal=causal)

    def label_free_block(
        self, chain: Pipeline, n: int, subject: Subject, rows: Rows, compute: Callable[[], Block]
    ) -> Block:
        """Return the output of a chain's first n steps, which use no labels, for one subject."""
        if chain.keys[n] in self._blocks:
            return self._blocks[chain.keys[n]]
        block = compute()
        # The first `n_continuous` steps run on the continuous recording, and then epochs are cut.
        if self._keeps_cut_trials and n <= chain.n_continuous:
            self._blocks[chain.keys[n]] = block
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
