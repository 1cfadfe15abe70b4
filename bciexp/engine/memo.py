"""Caches the intermediate results of pipelines, in memory and on disk.

What is cached is a `Block`: the data of some trials after the first ``n`` steps of a *chain* (a
pipeline without branches). ``chain.keys[n]`` is the hash of those steps, and ``rows`` says which
trials they are. A block carries the time that it took to compute, so reusing it never shortens a
reported time.

Three counts of leading steps, each at least the one before, say how widely a block can be reused:

- ``chain.n_continuous`` steps run on the continuous recording, before it is epoched;
- ``chain.n_split_free`` steps give the same output in every train/test split;
- ``chain.n_label_free`` steps need no labels, but may depend on which trials are passed together.

A launch has two phases. First a worker holds one subject's recordings at a time, and puts the
blocks at the `storage_points` on disk. Then the folds read those, and keep the rest in memory.
"""

import itertools
import tempfile
import threading
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterator, MutableMapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from cachetools import LRUCache, cached

from bciexp.data.recording import Subject
from bciexp.dsp import Array
from bciexp.engine.cache import Cache, Lifetime
from bciexp.engine.covariance_first import (
    covariance_first,
    is_sample_covariance,
    works_on_covariances,
)
from bciexp.errors import StorageError
from bciexp.evaluation.splits import Split
from bciexp.evaluation.training_size import calibrates
from bciexp.hashing import digest
from bciexp.paradigms.chronology import ORDER
from bciexp.paradigms.trials import Trials
from bciexp.pipeline.block import Block, StepFinding, gather, merged_findings, require_alike
from bciexp.pipeline.context import run_context
from bciexp.pipeline.fitted import FittedPipeline
from bciexp.pipeline.memo import Memo, T
from bciexp.pipeline.rows import Rows, Training, TrialSource
from bciexp.pipeline.tree import Pipeline
from bciexp.steps import PickChannels
from bciexp.tuning.tuned import tuned_in

MAX_IN_MEMORY_BYTES = 2**28
"""The size in bytes above which a fold's training or test signals go into a memory map."""

_MEGABYTE = 2**20
_BLOCK_OVERHEAD_BYTES = 2048


def chains_as_run(pipelines: Sequence[Pipeline]) -> list[Pipeline]:
    """List the chains that the engine runs for some pipelines.

    Steps such as channel selection are moved after the covariance, so that chains can share it.
    A step that rejects trials computes its criterion with a chain of its own, which is listed too.
    """
    chains = [covariance_first(chain) for pipeline in pipelines for chain in pipeline.chains()]
    return chains + [measuring for chain in chains for measuring in chain.rejection_chains.values()]


@cached(LRUCache(256), key=lambda chain: chain.key)
def storage_points(chain: Pipeline) -> frozenset[int]:
    """Choose the step counts ``n`` whose blocks are worth storing on disk.

    The input of ``steps[index]`` has n = index, and its output n = index + 1.
    """
    steps = chain.steps[: chain.n_label_free]
    # Store the plain covariance, which all channel selections and re-referencings can share.
    # Without one, store the output of the last step that is the same in every split.
    split_free = range(chain.n_continuous, chain.n_split_free)
    after_covariance = [index + 1 for index in split_free if is_sample_covariance(steps[index])]
    main_point = min(after_covariance, default=chain.n_split_free)
    points = {main_point}
    # Without that covariance, other choices of channels can share only the trials as they are cut.
    if steps and steps[0].source is PickChannels and not chain.n_continuous:
        points.add(0)

    # The output of a user's step is lost when its code changes, so store its input too.
    users_steps = [index for index, step in enumerate(steps) if step.has_own_code]
    if users_steps and chain.n_continuous <= users_steps[0] < main_point:
        points.add(users_steps[0])

    # Also store the output of the last costly step after that. A step is costly if it adapts to the
    # subject, as an alignment does, or if it does not work on the small covariance matrices.
    for index in reversed(range(main_point, len(steps))):
        if steps[index].adapts or not works_on_covariances(steps[index]):
            points.add(index + 1)
            break
    return frozenset(points)


class SharedMemo(Memo):
    """A cache of blocks in each process's memory, backed by a disk cache that they all share.

    Only the experiment's own chains go to disk. The many that a hyperparameter search tries do not.
    """

    def __init__(
        self, trials: Trials, cache: Cache, pipelines: Sequence[Pipeline], splits: Sequence[Split]
    ) -> None:
        super().__init__()
        self._trials = trials
        self._cache = cache
        self._splits = splits
        self._keys_for_disk = {
            chain.keys[n] for chain in chains_as_run(pipelines) for n in storage_points(chain)
        }
        # A search in steps rereads the same blocks for every setting, so it gets more memory.
        searches = (tuned for pipeline in pipelines for tuned in tuned_in(pipeline))
        has_search = any(not tuned.space.has_whole_pipelines for tuned in searches)
        self._at_storage_points = _BlockMemory((256 if has_search else 48) * _MEGABYTE)
        self._other_blocks = _BlockMemory(64 * _MEGABYTE)
        members = [member for pipeline in pipelines for member in pipeline.with_members()]
        has_stack = any(member.join == "stack" for member in members)
        # Stacking and calibration fit the same pipeline on the same trials more than once.
        self._fits_recur = has_stack or any(map(calibrates, splits))
        self._held_subject: _HeldSubject | None = None  # set inside `holding_one_subject`
        self.prepared: dict[Hashable, Any] = {}  # results of `in_fold` that were computed ahead

    def raw_signals(self, source: TrialSource, subject: Subject, causal: bool) -> list[Array]:
        """Load a subject's runs, only once while that subject is held."""
        if self._held_subject is None:
            return source.load(subject, causal=causal)
        # `causal` affects only resampling, so without resampling one copy serves both values.
        causal = causal and self._trials.is_resampled(subject)
        if causal not in self._held_subject.runs:
            self._held_subject.runs[causal] = source.load(subject, causal=causal)
        return self._held_subject.runs[causal]

    def label_free_block(
        self, chain: Pipeline, n: int, subject: Subject, rows: Rows, compute: Callable[[], Block]
    ) -> Block:
        """Return a subject's trials after ``n`` steps: from memory, disk, or else ``compute``."""
        is_storage_point = n in storage_points(chain)
        memory: MutableMapping[Hashable, Block]
        if self._held_subject is not None:
            memory = self._held_subject.blocks_of(chain)
        else:
            memory = self._at_storage_points if is_storage_point else self._other_blocks
        key: Hashable = chain.keys[n], subject
        if n > chain.n_split_free:  # the output depends on exactly which trials are passed
            key = chain.keys[n], rows.key, _role_that_matters(chain, n, rows)
        if (block := memory.get(key)) is not None:
            return block

        if self._goes_to_disk(chain, n, subject, rows):
            disk_key, lifetime = self._disk_address(chain, n, subject, rows)
            block = self._load_or_compute(disk_key, lifetime, rows, compute)
        else:
            block = compute()
        is_read_again = is_storage_point or n in (chain.n_split_free, chain.n_label_free)
        is_small = block.layout.kind != "signals"  # signals would evict everything else
        if is_read_again or is_small or self._held_subject is not None:
            memory[key] = block
        return block

    def gather(self, blocks: Iterator[Block], rows: Rows) -> Block:
        """Join the subjects' blocks. Signals that are too large go through a memory map."""
        first = next(blocks)
        blocks = itertools.chain([first], blocks)
        n_bytes = len(rows) * first.n_segments * first.data[0].nbytes
        is_only_block = len(first.rows) == len(rows)
        if n_bytes <= MAX_IN_MEMORY_BYTES or first.layout.kind != "signals" or is_only_block:
            return gather(blocks, rows)
        try:
            return self._gather_in_file(first, blocks, rows)
        except OSError as error:
            raise StorageError(
                f"cannot keep a fold's trials in {self._cache.folder}: {error.strerror}. Finished "
                "folds are kept: free some space or move BCIEXP_CACHE, and run the same command"
            ) from None

    def in_fold(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Cache, in memory only, a result that depends on a fold's training trials."""
        result: T | None = self.prepared.get(key) or self._other_blocks.get(key)
        if result is None:
            result = self._other_blocks[key] = compute()
        return result

    def fitted(
        self, pipeline: Pipeline, training: Training, compute: Callable[[], FittedPipeline]
    ) -> FittedPipeline:
        """Cache the fitted pipelines of the latest training set."""
        if not self._fits_recur:
            return compute()
        latest = self._latest_fits
        if training.key == latest.training_key and pipeline.key in latest.by_pipeline:
            return latest.by_pipeline[pipeline.key]
        fitted = compute()  # this may fit members on other training sets
        if training.key != latest.training_key:
            latest.training_key = training.key
            latest.by_pipeline = {}
        latest.by_pipeline[pipeline.key] = fitted
        return fitted

    @cached_property
    def _latest_fits(self) -> "_LatestFits":
        return _LatestFits()  # made in the worker, as it cannot be sent there

    def missing_on_disk(self, chain: Pipeline, subject: Subject) -> Iterator[tuple[int, Rows]]:
        """Yield ``(n, rows)`` for each of a subject's blocks that is yet to be stored."""
        for n in sorted(storage_points(chain)):
            if n <= chain.n_split_free:
                subsets = [self._trials.rows[subject]]
            else:
                subsets = list(self._recurring_subsets[subject].values())
            for subset in subsets:
                rows = Rows(self._trials, subset, "training")
                if not self._cache.has(*self._disk_address(chain, n, subject, rows)):
                    yield n, rows

    @contextmanager
    def holding_one_subject(self) -> Iterator[None]:
        """Within this context, keep a subject's raw runs and blocks in memory, with no limit."""
        self._held_subject = _HeldSubject()
        try:
            yield
        finally:
            self._held_subject = None

    def drop_held_blocks(self) -> None:
        """Inside `holding_one_subject`, free the blocks and keep only the raw runs."""
        assert self._held_subject is not None
        self._held_subject = _HeldSubject(self._held_subject.runs)

    def _goes_to_disk(self, chain: Pipeline, n: int, subject: Subject, rows: Rows) -> bool:
        if chain.keys[n] not in self._keys_for_disk:
            return False
        return n <= chain.n_split_free or rows.index.tobytes() in self._recurring_subsets[subject]

    @cached_property
    def _recurring_subsets(self) -> dict[Subject, dict[bytes, Array]]:
        """The subsets of each subject's trials to store blocks for: {indices.tobytes(): indices}.

        A subset qualifies if several folds use it, or if it has all of the subject's trials.
        """
        counts: Counter[bytes] = Counter()
        recurring: dict[Subject, dict[bytes, Array]] = defaultdict(dict)
        for split in self._splits:
            for side in (split.train, split.test):
                for subject, subset in self._trials.by_subject(side):
                    key = subset.tobytes()
                    counts[key] += 1
                    if counts[key] > 1 or len(subset) == len(self._trials.rows[subject]):
                        recurring[subject][key] = subset
        return recurring

    def _disk_address(
        self, chain: Pipeline, n: int, subject: Subject, rows: Rows
    ) -> tuple[str, Lifetime]:
        """Return a block's key on disk, and how long it is kept there."""
        steps = chain.steps[:n]
        uses_device = any(step.uses_device for step in steps)
        device = run_context().device.partition(":")[0] if uses_device else "cpu"
        parts = [chain.keys[n], device, str(subject), self._trials.fingerprints[subject]]
        if n > chain.n_split_free:
            # Counted from the subject's first trial, so that other subjects change nothing.
            offsets = rows.index - self._trials.rows[subject][0]
            parts.append(digest(offsets, rows.fact("session"), rows.fact(ORDER)))
            parts.append(_role_that_matters(chain, n, rows))
        is_lasting = all(step.is_cacheable for step in steps)
        return digest(parts), "lasting" if is_lasting else "launch"

    def _load_or_compute(
        self, key: str, lifetime: Lifetime, rows: Rows, compute: Callable[[], Block]
    ) -> Block:
        """Load a block or compute it. It is stored without its rows, which the caller knows."""
        if stored := self._cache.get(key, Block, lifetime):
            return replace(stored, rows=rows)
        block = compute()
        self._cache.put(key, replace(block, rows=None), lifetime)  # type: ignore[arg-type]
        return block

    def _gather_in_file(self, first: Block, blocks: Iterator[Block], rows: Rows) -> Block:
        """Write the blocks to a file that has no name, and map that into memory."""
        seconds = 0.0
        findings: tuple[StepFinding, ...] = ()
        with tempfile.TemporaryFile(dir=self._cache.folder) as file:
            # Written first and mapped later: on a full disk, writing to a map kills the process.
            for block in blocks:
                require_alike(first, block)
                file.write(np.ascontiguousarray(block.data, first.data.dtype).data)
                seconds += block.seconds
                findings = merged_findings([findings, block.findings])
            file.flush()
            shape = len(rows) * first.n_segments, *first.data.shape[1:]
            data = np.memmap(file, first.data.dtype, mode="c", shape=shape)
        return Block(data, first.layout, rows, seconds, findings)


def _role_that_matters(chain: Pipeline, n: int, rows: Rows) -> str:
    """Return the trials' role (training or test) if a step depends on it, and otherwise ""."""
    for step in chain.steps[:n]:
        asks_for_role = "role" in step.facts
        if asks_for_role or (chain.causal and step.adapts):
            return rows.role
    return ""


class _LatestFits(threading.local):
    """The fits on one training set. Each fold that runs side by side has its own."""

    def __init__(self) -> None:
        self.training_key = ""
        self.by_pipeline: dict[str, FittedPipeline] = {}


@dataclass
class _HeldSubject:
    """What `SharedMemo.holding_one_subject` keeps.

    Attributes
    ----------
    runs : the subject's raw runs, keyed by whether they were resampled causally
    epochs_key : the hash of the filtered, epoched trials that all the ``blocks`` derive from
    """

    runs: dict[bool, list[Array]] = field(default_factory=dict)
    epochs_key: str = ""
    blocks: dict[Hashable, Block] = field(default_factory=dict)

    def blocks_of(self, chain: Pipeline) -> dict[Hashable, Block]:
        """Return the blocks, after dropping them if this chain starts from other trials."""
        if chain.keys[chain.n_continuous] != self.epochs_key:
            self.epochs_key = chain.keys[chain.n_continuous]
            self.blocks = {}
        return self.blocks


class _BlockMemory(LRUCache[Hashable, Any]):
    """An LRU cache of blocks, or of (fitted steps, block) pairs, with a limit in bytes."""

    def __setitem__(self, key: Hashable, value: Any) -> None:
        if self.getsizeof(value) <= self.maxsize:
            super().__setitem__(key, value)

    @staticmethod
    def getsizeof(value: Any) -> int:
        block = value[1] if isinstance(value, tuple) else value
        return int(block.data.nbytes) + _BLOCK_OVERHEAD_BYTES
