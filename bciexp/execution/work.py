"""What every task of one launch needs."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from bciexp.datasets.base import Subject
from bciexp.errors import listing
from bciexp.evaluation.blocks import by_subject
from bciexp.evaluation.folds import FoldRunner
from bciexp.evaluation.history import History
from bciexp.evaluation.inner import inner_splits
from bciexp.evaluation.outcome import Outcome
from bciexp.evaluation.splits import Split
from bciexp.execution.cache import Cache
from bciexp.execution.engine import Engine
from bciexp.hashing import digest
from bciexp.steps.pipeline import Pipeline
from bciexp.tuning.options import Tuning
from bciexp.tuning.space import TunedPipeline


@dataclass(frozen=True)
class Work:
    """Pipelines, and the means to score them. Without a cache, folds take the plain path."""

    runner: FoldRunner
    pipelines: Sequence[Pipeline]
    splits: Sequence[Split]
    tuning: Tuning
    cache: Cache | None

    @property
    def storage(self) -> str | None:
        """Where studies persist."""
        if self.tuning.storage or self.cache is None:
            return self.tuning.storage
        return os.fspath(self.cache.folder / "studies")

    def fold_key(self, pipeline: Pipeline, split: Split) -> str | None:
        """A hash of all that a fold's outcome depends on, or None if that cannot be known."""
        if not pipeline.built_in:
            return None
        trials = self.runner.trials
        sides = [*by_subject(trials, split.train), *by_subject(trials, split.test)]
        data = [trials.fingerprints[subject] for subject, _ in sides]
        search = repr(self.tuning) if isinstance(pipeline, TunedPipeline) else None
        return digest(
            pipeline.key, search, split.id, split.unit, data, trials.classes, self.runner.seed
        )

    def prepare(self, task: tuple[Subject, Sequence[int]]) -> None:
        """Store what some pipelines need of a subject."""
        assert isinstance(self.runner, Engine)
        self.runner.prepare([self.pipelines[index] for index in task[1]], task[0])

    def run_fold(self, pipeline: Pipeline, split: Split) -> Outcome:
        """Fit and predict, after a search inside the training fold if the pipeline has one."""
        pipeline.load_libraries()
        history = None
        if isinstance(pipeline, TunedPipeline):
            table, seed = self.runner.trials.table, self.runner.seed
            inner = inner_splits(table, split.train, split.unit, self.tuning.inner_folds, seed)
            tested = listing((s for s, _ in by_subject(self.runner.trials, split.test)), 3)
            history = self.search(pipeline, inner, f"subject {tested} fold {split.fold}")
            if history.failure:
                return Outcome(error=history.failure, traceback=history.failure, search=history)
            pipeline = pipeline.space.pipeline(history.best.settings)
        return Outcome(replace(self.runner.predict(pipeline, split), fitted=()), search=history)

    def search(
        self,
        pipeline: TunedPipeline,
        splits: Sequence[Split],
        part: str,
        on_trial: Callable[[], None] = lambda: None,
    ) -> History:
        """Run or resume a study. ``part`` names the data that it sees."""
        from bciexp.tuning.study import Study

        study = Study(self.runner, pipeline, splits, self.tuning, f"{pipeline.name} {part}")
        return study.run(self.storage, on_trial)
