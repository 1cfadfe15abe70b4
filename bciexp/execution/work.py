"""What every task of one launch needs."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from bciexp.errors import listing
from bciexp.evaluation.blocks import by_subject
from bciexp.evaluation.details import details
from bciexp.evaluation.folds import FoldRunner
from bciexp.evaluation.history import History
from bciexp.evaluation.inner import inner_splits
from bciexp.evaluation.outcome import Outcome
from bciexp.evaluation.splits import Split, examined, repeated
from bciexp.execution.cache import Cache
from bciexp.execution.engine import Engine
from bciexp.hashing import digest
from bciexp.io.recording import Subject
from bciexp.neural import Network
from bciexp.steps.pipeline import Pipeline
from bciexp.steps.surroundings import surrounded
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
    devices: Sequence[str]

    @property
    def storage(self) -> str | None:
        """Where studies persist."""
        if self.tuning.storage or self.cache is None:
            return self.tuning.storage
        return os.fspath(self.cache.folder / "studies")

    @cached_property
    def folds(self) -> list[Split]:
        """The splits, for as many seeds as any pipeline has."""
        return repeated(self.splits, max(pipeline.seeds for pipeline in self.pipelines))

    @cached_property
    def examined(self) -> Split:
        return self.splits[examined(self.splits)]

    def device_of(self, pipeline: Pipeline, turn: int) -> str:
        """Tasks take the devices in turn."""
        return self.devices[turn % len(self.devices)] if pipeline.uses_device else "cpu"

    def fold_key(self, pipeline: Pipeline, split: Split) -> str | None:
        """A hash of all that a fold's outcome depends on, or None if that cannot be known."""
        if not pipeline.built_in:
            return None
        trials = self.runner.trials
        sides = [*by_subject(trials, split.train), *by_subject(trials, split.test)]
        data = [trials.fingerprints[subject] for subject, _ in sides]
        search = repr(self.tuning) if isinstance(pipeline, TunedPipeline) else None
        how = search, self.runner.seed, split.repeat, self.device_of(pipeline, 0).partition(":")[0]
        return digest(pipeline.key, how, split.id, split.unit, data, trials.classes)

    def prepare(self, task: tuple[Subject, Sequence[int]]) -> None:
        """Store what some pipelines need of a subject."""
        assert isinstance(self.runner, Engine)
        subject, pipelines = task[0], [self.pipelines[index] for index in task[1]]
        turn = list(self.runner.trials.rows).index(subject)
        with surrounded(device=self.devices[turn % len(self.devices)]):
            self.runner.prepare(pipelines, subject)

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
        prediction = self.runner.predict(pipeline, split)
        curves = (
            prediction.fitted[-1].curves() if isinstance(prediction.fitted[-1], Network) else {}
        )
        outcome = Outcome(replace(prediction, fitted=()), search=history, curves=curves)
        if split is not self.examined:
            return outcome
        run = self.runner.trials.load(by_subject(self.runner.trials, split.test)[0][0])[0]
        chain = self.runner.chain(pipeline, prediction)
        return replace(outcome, details=details(chain, prediction.channels, run))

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
