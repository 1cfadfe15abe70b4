"""What every task of one launch needs, and the scoring of one fold."""

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from cachetools import LRUCache

from bciexp.data.recording import Subject
from bciexp.engine.cache import Cache
from bciexp.engine.controls import ControlRunner
from bciexp.engine.details import OCCLUDED_FOLDS, details, fold_occlusion, gets_occlusion
from bciexp.engine.drafts import keeping_drafts
from bciexp.engine.engine import Engine
from bciexp.engine.outcome import Outcome
from bciexp.engine.pool import worker_number
from bciexp.errors import FATAL, described, listing
from bciexp.evaluation.calibration import CalibrationSplit
from bciexp.evaluation.conditions import compared_splits
from bciexp.evaluation.folds import FoldRunner
from bciexp.evaluation.inner import inner_splits
from bciexp.evaluation.metrics import metrics
from bciexp.evaluation.splits import Split, detailed_fold, repeated
from bciexp.events import within
from bciexp.hashing import digest
from bciexp.neural import Network
from bciexp.online.folds import FoldReplayer
from bciexp.online.options import Replay
from bciexp.online.replayed import Replayed
from bciexp.paradigms.trials import GAP
from bciexp.pipeline.context import in_context
from bciexp.pipeline.fitted import FittedPipeline
from bciexp.pipeline.tree import Pipeline
from bciexp.tuning.history import History
from bciexp.tuning.options import Tuning
from bciexp.tuning.space import TunedPipeline, tuned_in, tuning_of, with_winners


@dataclass(frozen=True)
class Workload:
    """Pipelines, and the means to score them. Without a cache, folds take the plain path.

    ``controls`` is None where they are switched off, and occlusion with them. ``resumes`` is
    whether a later launch will find the cache.
    """

    runner: FoldRunner
    pipelines: Sequence[Pipeline]
    splits: Sequence[Split]
    tuning: Tuning
    cache: Cache | None
    devices: Sequence[str]
    controls: ControlRunner | None = None
    resumes: bool = False
    offline: bool = False
    replay: Replay | None = None
    _studies: LRUCache[tuple[str, str], History] = field(default_factory=lambda: LRUCache(32))

    @property
    def storage(self) -> str | None:
        """Where studies persist."""
        if self.tuning.storage or self.cache is None:
            return self.tuning.storage
        return os.fspath(self.cache.folder / "studies")

    @cached_property
    def numbered(self) -> list[Pipeline]:
        """The pipelines and then their members. Tasks name them by their position here."""
        members = (member for pipeline in self.pipelines for member in pipeline.with_members())
        return list(dict.fromkeys([*self.pipelines, *members]))

    @cached_property
    def folds(self) -> list[Split]:
        """The splits, for as many seeds as any pipeline has."""
        return repeated(self.splits, max(pipeline.seeds for pipeline in self.pipelines))

    @cached_property
    def detailed(self) -> Split:
        return self.splits[detailed_fold(self.splits)]

    @cached_property
    def compared(self) -> list[int]:
        return compared_splits(self.splits)

    def is_occluded(self, pipeline: Pipeline, split: Split) -> bool:
        """Whether this fold is one of the few that show which electrodes and moments it uses."""
        return self.controls is not None and split in self._occluded and gets_occlusion(pipeline)

    def is_replayed(self, pipeline: Pipeline) -> bool:
        return self.replay is not None and pipeline.causal and pipeline in self.pipelines

    @cached_property
    def _occluded(self) -> list[Split]:
        places = np.linspace(0, len(self.compared), OCCLUDED_FOLDS, endpoint=False).astype(int)
        return [self.splits[self.compared[place]] for place in places]

    def device_of(self, pipeline: Pipeline, turn: int) -> str:
        return self._device(turn) if pipeline.uses_device else "cpu"

    def _device(self, turn: int) -> str:
        """Each worker keeps to one device. Without workers, tasks take the devices in turn."""
        number = worker_number()
        return self.devices[(turn if number is None else number) % len(self.devices)]

    @contextmanager
    def running_on(self, device: str) -> Iterator[None]:
        """The context of a task that fits."""
        with (
            in_context(device=device, offline=self.offline),
            keeping_drafts(self.cache if self.resumes else None),
        ):
            yield

    def metrics_of(self, split: Split, outcome: Outcome, subject: Subject) -> dict[str, float]:
        """Those of one test subject, in a fold that succeeded."""
        trials, found = self.runner.trials, outcome.prediction
        assert found is not None
        own = np.isin(split.test, trials.rows[subject])
        return metrics(trials.codes[split.test[own]], found.predicted[own], found.scores[own])

    def fold_key(self, pipeline: Pipeline, split: Split) -> str | None:
        """A hash of all that a fold's outcome depends on, or None if that cannot be known."""
        if not pipeline.is_cacheable:
            return None
        trials = self.runner.trials
        sides = [*trials.by_subject(split.train), *trials.by_subject(split.test)]
        data = [trials.fingerprints[subject] for subject, _ in sides]
        search = repr(self.tuning) if tuned_in(pipeline) else None
        how = search, self.runner.seed, split.repeat, self.device_of(pipeline, 0).partition(":")[0]
        if GAP in trials.table:  # which inner folds keep too
            data.append(str(trials.table[GAP].iloc[0]))
        if self.is_replayed(pipeline):
            runs = (run for subject, _ in sides for run in trials.summaries(subject))
            data.append(digest(repr(self.replay), [repr(run.reading.breaks) for run in runs]))
        names = [member.name for member in pipeline.with_members()][1:]
        weight = split.weight if isinstance(split, CalibrationSplit) else None
        return digest(pipeline.key, names, how, split.id, split.unit, weight, data, trials.classes)

    def prepare(self, task: tuple[Subject, Sequence[int]]) -> None:
        """Store what some pipelines need of a subject."""
        assert isinstance(self.runner, Engine)
        subject, pipelines = task[0], [self.numbered[index] for index in task[1]]
        turn = list(self.runner.trials.rows).index(subject)
        with in_context(device=self._device(turn), offline=self.offline):
            self.runner.prepare(pipelines, subject, self.controls)

    def score_fold(self, pipeline: Pipeline, split: Split) -> Outcome:
        """Fit and predict, after the studies inside the training fold if there are searches."""
        pipeline.load_libraries()
        histories = {}
        for tuned in tuned_in(pipeline):
            with within() if tuned is pipeline else within(member=tuned.name):
                histories[tuned] = self._search_fold(tuned, split)
        if failure := first_failure(pipeline, histories):
            searched = _by_member(pipeline, None, histories)
            return replace(searched, error=failure, traceback=failure)
        fitted, prediction = self.runner.run(chosen := with_winners(pipeline, histories), split)
        outcome = _by_member(pipeline, fitted, histories)
        outcome = replace(outcome, prediction=prediction, alone=self.runner.alone(chosen, split))
        if self.is_occluded(pipeline, split):
            outcome = replace(outcome, occlusion=fold_occlusion(self.runner, fitted, split))
        if self.is_replayed(pipeline):
            outcome = replace(outcome, replay=self._replayed(chosen, fitted, split))
        if split is not self.detailed:
            return outcome
        trials = self.runner.trials
        run = trials.first_run(trials.by_subject(split.test)[0][0])
        return replace(outcome, details=details(self.runner, fitted, prediction.channels, run))

    def search(self, pipeline: TunedPipeline, splits: Sequence[Split], part: str) -> History:
        """Run or resume a study. ``part`` names the data that it sees."""
        from bciexp.tuning.study import Study

        tuning = tuning_of(pipeline, self.tuning)
        study = Study(self.runner, pipeline, splits, tuning, f"{pipeline.name} {part}")
        # A member's study is the one that it has alone, whatever device the other members need.
        with in_context() if pipeline.uses_device else in_context(device="cpu"):
            return study.run(self.storage)

    def _replayed(self, chosen: Pipeline, fitted: FittedPipeline, split: Split) -> Replayed | None:
        assert self.replay is not None
        try:
            return FoldReplayer(self.runner, self.replay).run(chosen, fitted, split)
        except FATAL:
            raise
        except Exception as error:  # the trials' scores stand
            warnings.warn(f"its replay failed ({described(error)})", stacklevel=1)
            return None

    def _search_fold(self, pipeline: TunedPipeline, split: Split) -> History:
        trials, key = self.runner.trials, (pipeline.key, replace(split, train=split.general).key)
        if self.cache is None or key not in self._studies:
            how = self.tuning.inner_folds, self.runner.seed
            inner = inner_splits(trials.table, split.general, split.unit, *how)
            tested = listing((subject for subject, _ in trials.by_subject(split.test)), 3)
            self._studies[key] = self.search(pipeline, inner, f"subject {tested} fold {split.fold}")
        return self._studies[key]


def first_failure(pipeline: Pipeline, histories: Mapping[TunedPipeline, History]) -> str:
    """Why a study has no winner; empty if all have one."""
    for tuned, history in histories.items():
        if history.failure:
            return history.failure if tuned is pipeline else f"{tuned.name}: {history.failure}"
    return ""


def _by_member(
    pipeline: Pipeline, fitted: FittedPipeline | None, histories: Mapping[TunedPipeline, History]
) -> Outcome:
    """An outcome with nothing but the search and the curves, or those of each member."""
    if pipeline.is_ensemble:
        parts = fitted.branches if fitted else [None] * len(pipeline.branches)
        outcomes = [
            _by_member(member, own, histories)
            for member, own in zip(pipeline.branches, parts, strict=True)
        ]
        return Outcome(members=named_members(pipeline, outcomes))
    last = fitted.estimators[max(fitted.estimators)] if fitted else None
    search = histories[pipeline] if isinstance(pipeline, TunedPipeline) else None
    return Outcome(search=search, curves=last.curves() if isinstance(last, Network) else {})


def named_members(ensemble: Pipeline, outcomes: Sequence[Outcome]) -> dict[str, Outcome]:
    """For `Outcome.members`. The members of an ensemble within it count as its own."""
    members: dict[str, Outcome] = {}
    for member, own in zip(ensemble.branches, outcomes, strict=True):
        members |= own.members or {member.name: Outcome(search=own.search, curves=own.curves)}
    return members
