"""The fast way to run folds: the same walk, with a memo around it."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial

from cachetools import LRUCache

from bciexp.data.recording import Subject
from bciexp.engine.batches import FoldBatch
from bciexp.engine.cache import Cache
from bciexp.engine.controls import ControlRunner
from bciexp.engine.memo import SharedMemo
from bciexp.engine.shortcuts import covariance_first
from bciexp.engine.storage_plan import StoragePlan, storage_points
from bciexp.evaluation.folds import AllAtOnce, FoldRunner
from bciexp.evaluation.splits import Split
from bciexp.paradigms.trials import Trials
from bciexp.pipeline.fitted import FittedPipeline
from bciexp.pipeline.rows import Rows
from bciexp.pipeline.tree import Pipeline


class Engine(FoldRunner):
    """Computes nothing twice. It gives what `FoldRunner` gives, but for rounding."""

    def __init__(
        self,
        trials: Trials,
        seed: int,
        cache: Cache,
        pipelines: Sequence[Pipeline],
        splits: Sequence[Split],
    ) -> None:
        self._plan = StoragePlan(trials, _chains(pipelines), splits)
        self._shared = SharedMemo(trials, cache, self._plan, pipelines, splits)
        self._rewritten: LRUCache[Pipeline, Pipeline] = LRUCache(64)
        super().__init__(trials, seed, self._shared)

    def as_run(self, pipeline: Pipeline) -> Pipeline:
        if pipeline not in self._rewritten:
            self._rewritten[pipeline] = covariance_first(pipeline)
        return self._rewritten[pipeline]

    def all_at_once(self, splits: Sequence[Split]) -> AllAtOnce:
        batch = FoldBatch(self.trials, splits)
        return lambda pipeline: batch.predictions(self.walk(), self.as_run(pipeline))

    def prepare(
        self, pipelines: Sequence[Pipeline], subject: Subject, controls: ControlRunner | None
    ) -> None:
        """Store what these and the controls need of a subject, reading its runs once."""
        chains = sorted(_chains(pipelines), key=lambda chain: chain.keys[chain.n_continuous])
        with self._shared.holding():
            for chain in chains:
                with suppress(Exception):  # it fails again in its fold, which reports it
                    self._store(chain, subject)
            if controls:
                self._shared.drop_held_trials()
                controls.prepare(subject, partial(self._shared.runs, self.trials, subject))

    def _store(self, chain: Pipeline, subject: Subject) -> None:
        for n in sorted(storage_points(chain)):
            for index in self._plan.parts(chain, n, subject):
                rows = Rows(self.trials, index, "training")
                if not self._shared.is_on_disk(chain, n, subject, rows):
                    self.walk().transform(FittedPipeline(chain), n, rows)


def _chains(pipelines: Sequence[Pipeline]) -> list[Pipeline]:
    chains = [covariance_first(chain) for pipeline in pipelines for chain in pipeline.chains()]
    return [*chains, *(own for chain in chains for own in chain.measuring.values())]
