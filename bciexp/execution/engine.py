"""The fast way to run a fold: nothing is computed twice."""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict
from typing import Any

from cachetools import LRUCache
from pydantic import TypeAdapter

from bciexp.dsp import Array
from bciexp.evaluation.blocks import Block, apply_step, by_subject, cut_trials
from bciexp.evaluation.folds import FoldRunner
from bciexp.evaluation.splits import Split
from bciexp.execution.cache import Cache, Entry
from bciexp.execution.gathering import gathered
from bciexp.execution.plan import Plan, chained, plan
from bciexp.hashing import digest
from bciexp.io.recording import Subject
from bciexp.paradigms.layout import Layout
from bciexp.paradigms.trials import Trials
from bciexp.steps.pipeline import Pipeline
from bciexp.steps.recipe import Recipe
from bciexp.steps.surroundings import surroundings
from bciexp.tuning.space import TunedPipeline

_MEGABYTE = 2**20
_LAYOUT = TypeAdapter(Layout)


class Engine(FoldRunner):
    """Runs folds with shared prefixes. Each process has its own, and they share the disk cache.

    Every block carries the cost of making it, so sharing never shortens a reported time.
    """

    def __init__(
        self, trials: Trials, seed: int, cache: Cache, pipelines: Sequence[Pipeline]
    ) -> None:
        super().__init__(trials, seed)
        self.cache = cache
        self._plans: LRUCache[str, Plan] = LRUCache(64)
        variants = [variant for pipeline in pipelines for variant in pipeline.variants()]
        # Other bands and windows come from searches, and would fill the disk.
        self._kept = {parts.stored_key for parts in map(plan, variants) if parts.storable}
        # A study goes through the same blocks for every trial; folds can read them from the disk.
        self._stored = _Memory(
            (256 if any(isinstance(p, TunedPipeline) for p in pipelines) else 48) * _MEGABYTE
        )
        self._derived = _Memory(64 * _MEGABYTE)

    def prepare(self, pipelines: Sequence[Pipeline], subject: Subject) -> None:
        """Store what these pipelines need of a subject, reading and filtering its runs once."""
        variants = (variant for pipeline in pipelines for variant in pipeline.variants())
        plans = {p.stored_key: p for p in map(plan, variants) if p.storable}.values()
        missing = [p for p in plans if self._key(p, subject) not in self.cache]
        runs = self.trials.load(subject) if missing else []
        made: dict[str, Block] = {}
        for parts in sorted(missing, key=lambda parts: parts.source.key):
            # Whatever fails here fails again in its fold, which reports it.
            with suppress(Exception):
                key = parts.source.key
                if key not in made:
                    made = {key: cut_trials(self.trials, subject, runs, parts.source, self.seed)}
                for recipe in parts.stored:
                    before, key = made[key], chained(key, [recipe])
                    if key not in made:
                        made[key] = self._through([recipe], before)
                self._save(self._key(parts, subject), made[key])

    def before_classifier(self, pipeline: Pipeline, split: Split) -> tuple[Block, Block]:
        if pipeline.key not in self._plans:
            self._plans[pipeline.key] = plan(pipeline)
        parts = self._plans[pipeline.key]
        keys = [chained(parts.stored_key, parts.per_trial + parts.per_side)]
        for recipe in parts.per_fold:
            keys.append(chained(keys[-1], [recipe]))
        done = max(
            (n for n, key in enumerate(keys) if (key, split.key) in self._derived), default=0
        )
        sides: tuple[Block, Block]
        if done:
            sides = self._derived[keys[done], split.key]
        else:
            sides = self._side(parts, split.train), self._side(parts, split.test)
        for recipe, key in zip(parts.per_fold[done:], keys[done + 1 :], strict=True):
            sides = self._derived[key, split.key] = self.advance(recipe, *sides, split)
        return sides

    def _side(self, parts: Plan, rows: Array) -> Block:
        """One side of a split after its label-free steps."""
        return gathered(self._by_subject(parts, rows), rows, self.cache.folder)

    def _by_subject(self, parts: Plan, rows: Array) -> Iterator[Block]:
        trial_key = chained(parts.stored_key, parts.per_trial)
        side_key = chained(trial_key, parts.per_side)
        for subject, own in by_subject(self.trials, rows):
            block = self._derived.get((trial_key, subject))
            if block is None:
                block = self._through(parts.per_trial, self._load(parts, subject))
                if parts.per_trial:
                    self._derived[trial_key, subject] = block
            if not parts.per_side:
                yield block.take(own)
                continue
            seen = (side_key, own.tobytes())
            if (side := self._derived.get(seen)) is None:
                side = self._derived[seen] = self._through(parts.per_side, block.take(own))
            yield side

    def _load(self, parts: Plan, subject: Subject) -> Block:
        """All of a subject's trials after the stored steps: from memory, the disk or the files."""
        key = self._key(parts, subject)
        if (block := self._stored.get(key)) is not None:
            return block
        if parts.storable and (entry := self.cache.get(key)):
            layout = _LAYOUT.validate_python(entry.facts["layout"])
            rows = self.trials.rows[subject]
            block = Block(entry.arrays["data"], layout, rows, entry.facts["seconds"])
        else:
            runs = self.trials.load(subject)
            block = cut_trials(self.trials, subject, runs, parts.source, self.seed)
            block = self._through(parts.stored, block)
            if parts.stored_key in self._kept:
                self._save(key, block)
        self._stored[key] = block
        return block

    def _through(self, steps: Sequence[Recipe], block: Block) -> Block:
        for recipe in steps:
            block = apply_step(recipe, block, self.trials, self.seed)
        return block

    def _key(self, parts: Plan, subject: Subject) -> str:
        on_device = any(step.uses_device for step in parts.stored)
        kind = surroundings().device.partition(":")[0] if on_device else "cpu"
        return digest(parts.stored_key, kind, str(subject), self.trials.fingerprints[subject])

    def _save(self, key: str, block: Block) -> None:
        facts = {"layout": asdict(block.layout), "seconds": block.seconds}
        self.cache.put(key, Entry({"data": block.data}, facts))


class _Memory(LRUCache[Hashable, Any]):
    """Blocks or pairs of them, up to a size in bytes. One that is too large is not kept."""

    def __setitem__(self, key: Hashable, value: Any) -> None:
        if self.getsizeof(value) <= self.maxsize:
            super().__setitem__(key, value)

    @staticmethod
    def getsizeof(value: Any) -> int:
        blocks = value if isinstance(value, tuple) else (value,)
        return sum(block.data.nbytes + 2048 for block in blocks)
