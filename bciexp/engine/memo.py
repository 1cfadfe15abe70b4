"""What the engine remembers of a walk, and where.

Every block carries the cost of making it, so sharing never shortens a reported time.
"""

from collections.abc import Callable, Hashable, Iterator, MutableMapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

from cachetools import LRUCache
from pydantic import TypeAdapter

from bciexp.data.recording import Subject
from bciexp.dsp import Array
from bciexp.engine.cache import Cache, Entry
from bciexp.engine.gathering import gathered
from bciexp.engine.storage_plan import StoragePlan, storage_points
from bciexp.evaluation.calibration import calibrates
from bciexp.evaluation.splits import Split
from bciexp.hashing import digest
from bciexp.paradigms.layout import Layout
from bciexp.paradigms.trials import Trials
from bciexp.pipeline.block import Block, Findings
from bciexp.pipeline.context import run_context
from bciexp.pipeline.fitted import FittedPipeline
from bciexp.pipeline.memo import Memo, T
from bciexp.pipeline.rows import Rows, Training
from bciexp.pipeline.source import Source
from bciexp.pipeline.tree import Pipeline
from bciexp.tuning.space import tuned_in

_MEGABYTE = 2**20
_LAYOUT = TypeAdapter(Layout)


class SharedMemo(Memo):
    """Each process has its own memory, and they all share the disk."""

    def __init__(
        self,
        trials: Trials,
        cache: Cache,
        plan: StoragePlan,
        pipelines: Sequence[Pipeline],
        splits: Sequence[Split],
    ) -> None:
        self._trials = trials
        self._cache = cache
        self._scratch = cache.scratch()
        self._plan = plan
        # A study goes through the same blocks for every search trial; folds can read the disk.
        self._stored = _Memory((256 if any(map(tuned_in, pipelines)) else 48) * _MEGABYTE)
        self._derived = _Memory(64 * _MEGABYTE)
        has_stack = any(n.join == "stack" for p in pipelines for n in p.with_members())
        self._fits_recur = has_stack or any(map(calibrates, splits))
        self._fitted: dict[tuple[str, str], FittedPipeline] = {}
        self._held: _Held | None = None

    def runs(self, source: Source, subject: Subject, causal: bool) -> list[Array]:
        """Each (..., n_channels, n_samples)."""
        if self._held is None:
            return source.load(subject, causal=causal)
        if (causal := causal and self._trials.is_resampled(subject)) not in self._held.runs:
            self._held.runs[causal] = source.load(subject, causal=causal)
        return self._held.runs[causal]

    def label_free(
        self, chain: Pipeline, n: int, subject: Subject, rows: Rows, compute: Callable[[], Block]
    ) -> Block:
        key = self._key(chain, n, subject, rows)
        is_stored = n in storage_points(chain)
        if self._held is not None:
            memory: MutableMapping[Hashable, Block] = self._held.blocks(chain)
        else:
            memory = self._stored if is_stored else self._derived
        if (block := memory.get(key)) is not None:
            return block
        if self._plan.stores(chain, n, subject, rows):
            block = self._through_disk(chain, n, subject, rows, compute)
        else:
            block = compute()
        # Signals between two steps would soon push out all else.
        is_end = is_stored or n in (chain.n_split_free, chain.n_label_free)
        if is_end or self._held is not None or block.layout.kind != "signals":
            memory[key] = block
        return block

    def gather(self, blocks: Iterator[Block], rows: Rows) -> Block:
        return gathered(blocks, rows, self._cache.folder)

    def in_fold(self, key: Hashable, compute: Callable[[], T]) -> T:
        found: T | None = self._derived.get(key)
        if found is None:
            found = self._derived[key] = compute()
        return found

    def fitted(
        self, pipeline: Pipeline, training: Training, compute: Callable[[], FittedPipeline]
    ) -> FittedPipeline:
        if not self._fits_recur:
            return compute()
        if (key := (pipeline.key, training.key)) not in self._fitted:
            fitted = compute()
            same_fold = {k: own for k, own in self._fitted.items() if k[1] == training.key}
            self._fitted = same_fold | {key: fitted}
        return self._fitted[key]

    def is_on_disk(self, chain: Pipeline, n: int, subject: Subject, rows: Rows) -> bool:
        cache, key = self._address(chain, n, subject, rows)
        return key in cache

    @contextmanager
    def holding(self) -> Iterator[None]:
        """Keep one subject's runs, and its trials in one band and window, whatever their size."""
        self._held = _Held({})
        try:
            yield
        finally:
            self._held = None

    def drop_held_trials(self) -> None:
        """While `holding`, keep only the runs."""
        if self._held is not None:
            self._held = _Held(self._held.runs)

    def _through_disk(
        self, chain: Pipeline, n: int, subject: Subject, rows: Rows, compute: Callable[[], Block]
    ) -> Block:
        cache, key = self._address(chain, n, subject, rows)
        if entry := cache.get(key):
            facts = entry.facts
            layout = _LAYOUT.validate_python(facts["layout"])
            findings = Findings.from_json(facts["findings"])
            return Block(entry.arrays["data"], layout, rows, facts["seconds"], findings)
        block = compute()
        facts = {"layout": asdict(block.layout), "findings": asdict(block.findings)}
        cache.put(key, Entry({"data": block.data}, facts | {"seconds": block.seconds}))
        return block

    def _key(self, chain: Pipeline, n: int, subject: Subject, rows: Rows) -> Hashable:
        if n <= chain.n_split_free:
            return chain.keys[n], subject
        return chain.keys[n], rows.key, _role(chain, n, rows)

    def _address(self, chain: Pipeline, n: int, subject: Subject, rows: Rows) -> tuple[Cache, str]:
        """What comes from code that the cache cannot recognise again is kept for one launch."""
        steps, trials = chain.steps[:n], self._trials
        on_device = any(step.uses_device for step in steps)
        device = run_context().device.partition(":")[0] if on_device else "cpu"
        parts = [chain.keys[n], device, str(subject), trials.fingerprints[subject]]
        if n > chain.n_split_free:
            own = rows.index - trials.rows[subject][0]
            parts += [digest(own, rows.fact("session")), _role(chain, n, rows)]
        is_lasting = all(step.is_cacheable for step in steps)
        return self._cache if is_lasting else self._scratch, digest(parts)


def _role(chain: Pipeline, n: int, rows: Rows) -> str:
    """Trials give the same on either side of a split, unless a step is told which that is."""
    told = ("role" in step.facts or (chain.causal and step.adapts) for step in chain.steps[:n])
    return rows.role if any(told) else ""


class _Held:
    """What `SharedMemo.holding` keeps: a subject's runs, and the blocks of the latest start."""

    def __init__(self, runs: dict[bool, list[Array]]) -> None:
        self.runs = runs  # by whether they were resampled causally
        self._start = ""
        self._blocks: dict[Hashable, Block] = {}

    def blocks(self, chain: Pipeline) -> dict[Hashable, Block]:
        if (start := chain.keys[chain.n_continuous]) != self._start:
            self._start, self._blocks = start, {}
        return self._blocks


class _Memory(LRUCache[Hashable, Any]):
    """Blocks, alone or with their fitted steps, up to a size in bytes. Larger ones are not kept."""

    def __setitem__(self, key: Hashable, value: Any) -> None:
        if self.getsizeof(value) <= self.maxsize:
            super().__setitem__(key, value)

    @staticmethod
    def getsizeof(value: Any) -> int:
        block = value[1] if isinstance(value, tuple) else value
        return int(block.data.nbytes) + 2048
