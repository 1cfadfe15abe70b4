"""The fast way to run a fold: the same walk as ``--plain``, with a memo and two shortcuts.

The memo is in `memo`. One shortcut, `covariance_first`, computes a pipeline's covariance as early
as it can. The other, `folds_at_once`, scores all the inner folds of a search trial together.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial

from cachetools import LRUCache

from bciexp.data.recording import Subject
from bciexp.engine.cache import Cache
from bciexp.engine.controls import ControlRunner
from bciexp.engine.covariance_first import covariance_first
from bciexp.engine.folds_at_once import FoldsAtOnce
from bciexp.engine.memo import SharedMemo, chains_as_run
from bciexp.evaluation.folds import AllAtOnce, FoldRunner
from bciexp.evaluation.splits import Split
from bciexp.paradigms.trials import Trials
from bciexp.pipeline.fitted import FittedPipeline
from bciexp.pipeline.tree import Pipeline


class SharingRunner(FoldRunner):
    """A `FoldRunner` that computes nothing twice. Its results differ only by rounding."""

    def __init__(
        self,
        trials: Trials,
        seed: int,
        cache: Cache,
        pipelines: Sequence[Pipeline],
        splits: Sequence[Split],
    ) -> None:
        self._shared = SharedMemo(trials, cache, pipelines, splits)
        self._rewritten: LRUCache[Pipeline, Pipeline] = LRUCache(64)
        super().__init__(trials, seed, self._shared)

    def as_run(self, pipeline: Pipeline) -> Pipeline:
        if pipeline not in self._rewritten:
            self._rewritten[pipeline] = covariance_first(pipeline)
        return self._rewritten[pipeline]

    def all_at_once(self, splits: Sequence[Split]) -> AllAtOnce:
        folds = FoldsAtOnce(self.trials, splits)
        return lambda pipeline: folds.predictions(self.walk(), self.as_run(pipeline))

    def store_trials(
        self, subject: Subject, pipelines: Sequence[Pipeline], controls: ControlRunner | None
    ) -> None:
        """Put into the cache what some pipelines and the controls need of a subject.

        The subject's runs are read once, and its trials are cut once for each band and window.
        """
        chains = sorted(chains_as_run(pipelines), key=lambda chain: chain.keys[chain.n_continuous])
        with self._shared.holding_one_subject():
            for chain in chains:
                with suppress(Exception):  # it fails again in its fold, which reports it
                    for n_steps, rows in self._shared.missing_on_disk(chain, subject):
                        self.walk().transform(FittedPipeline(chain), n_steps, rows)
            if controls:
                self._shared.drop_held_trials()
                controls.store_features(subject, partial(self._shared.runs, self.trials, subject))
