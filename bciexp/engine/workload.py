"""What all the tasks of one dataset need: the trials, splits, pipelines, cache and devices.

Each worker receives the workload once. A task is then only a few indices, of a pipeline and a fold,
and the workload's caches serve the worker's later tasks.

A *fold* is a split with one seed: 5 splits and 2 seeds make 10 folds, seed by seed.
"""

import os
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from cachetools import LRUCache

from bciexp.data.recording import Subject
from bciexp.dsp import Array
from bciexp.engine.cache import Cache, CachedDrafts
from bciexp.engine.controls import ControlRunner
from bciexp.engine.outcome import Outcome, attempt
from bciexp.engine.pool import worker_number
from bciexp.engine.runner import SharingRunner
from bciexp.errors import listing
from bciexp.evaluation.conditions import compared_splits
from bciexp.evaluation.controls.base import Control
from bciexp.evaluation.folds import FoldRunner
from bciexp.evaluation.inner import TooFewForInnerFolds, inner_splits
from bciexp.evaluation.metrics import metrics
from bciexp.evaluation.splits import Split, detailed_fold, repeated
from bciexp.evaluation.training_size import CalibrationSplit
from bciexp.hashing import digest
from bciexp.memory import total_memory
from bciexp.neural.devices import MOST_WORKERS_PER_GPU, start_device
from bciexp.online.rule import Replay
from bciexp.paradigms.trials import Trials
from bciexp.pipeline.context import in_context, run_context
from bciexp.pipeline.fitted import FittedPipeline
from bciexp.pipeline.library import needs_occlusion
from bciexp.pipeline.measurements import details
from bciexp.pipeline.sources import pattern_details
from bciexp.pipeline.tree import Pipeline
from bciexp.spec.experiment import Tuning
from bciexp.tuning.choosing import Chosen, RunStudy, choose
from bciexp.tuning.history import Studied
from bciexp.tuning.tuned import TunedPipeline, shares_studies, tuned_in, tuning_of

_OCCLUDED_FOLDS = 4
_MOST_UNGROUPED_SUBJECTS = 10
_N_GROUPS = 5
_SPARE_BYTES_PER_CORE = 2**27
_SPARE_SHARE_FOR_GPUS = 0.25


@dataclass(kw_only=True, eq=False, repr=False)
class Workload:
    """The work on one dataset, with the means to carry it out.

    Attributes
    ----------
    metric : the one that ranks the pipelines
    replay : how to decode the test runs as a stream; None for no replay
    cache : None stands for ``--plain``, where every fold is computed from the files
    devices : torch's names for the devices that pipelines with torch steps may use
    controls : the classifiers of non-brain signals to score
    occludes : whether a few folds measure occlusion (see `is_occluded`)
    resumes : whether the cache is persistent, so that training checkpoints are worth saving
    has_time_budget : whether ``--minutes`` decides the number of search trials
    launch_id : tells this launch's studies of code that cannot be cached from those of others
    """

    trials: Trials
    splits: Sequence[Split]
    pipelines: Sequence[Pipeline]
    seed: int
    tuning: Tuning
    metric: str
    replay: Replay | None
    cache: Cache | None
    devices: Sequence[str] = ("cpu",)
    controls: Sequence[Control] = ()
    occludes: bool = False
    resumes: bool = False
    has_time_budget: bool = False
    launch_id: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __post_init__(self) -> None:
        self.runner = (
            FoldRunner(self.trials, self.seed)
            if self.cache is None
            else SharingRunner(self.trials, self.seed, self.cache, self.pipelines, self.splits)
        )
        self.control_runner = ControlRunner(self.trials, self.controls, self.cache)
        self._offline = run_context().offline
        self._fold_searches: LRUCache[tuple[str, ...], Studied | None] = LRUCache(32)

    @cached_property
    def pipelines_and_members(self) -> list[Pipeline]:
        """The pipelines, then the members of any ensembles, without repeats. Tasks index this."""
        members = [member for pipeline in self.pipelines for member in pipeline.with_members()]
        return list(dict.fromkeys([*self.pipelines, *members]))

    @cached_property
    def folds(self) -> list[Split]:
        """The splits, repeated for as many seeds as any pipeline has. Tasks index into this."""
        return repeated(self.splits, max(pipeline.seeds for pipeline in self.pipelines))

    @cached_property
    def compared_indices(self) -> list[int]:
        """The indices of the splits on which pipelines and controls are compared.

        A learning curve, for example, is compared only at its largest training size.
        """
        return compared_splits(self.splits)

    @property
    def compared_splits(self) -> list[Split]:
        return [self.splits[number] for number in self.compared_indices]

    @cached_property
    def fit_groups(self) -> list[int]:
        """For each fold, the number of the first fold that starts from the same fit.

        That is usually the fold itself. Calibration folds are the exception: all the folds with the
        same test trials and seed start from one fit on the other subjects.
        """
        first_fold_by_fit: dict[str | int, int] = {}
        groups = []
        for number, split in enumerate(self.folds):
            is_calibration = isinstance(split, CalibrationSplit)
            key = digest(split.test, split.repeat) if is_calibration else number
            groups.append(first_fold_by_fit.setdefault(key, number))
        return groups

    @cached_property
    def detailed_split(self) -> Split:
        """The one fold that measures the latency and the scalp patterns."""
        return self.splits[detailed_fold(self.splits)]

    def is_occluded(self, pipeline: Pipeline, split: Split) -> bool:
        """Say whether this fold masks channels and times in turn, to see which of them matter."""
        if not self.occludes or split not in self._occluded_splits:
            return False
        # Where the kind of pipeline differs between folds, a mean over them would describe none.
        varies = any(t.most_members > 1 or t.space.has_whole_pipelines for t in tuned_in(pipeline))
        if varies or any(variant.is_ensemble for variant in pipeline.variants()):
            return False
        return any(needs_occlusion(step.source) for step in pipeline.all_steps)

    def replay_of(self, pipeline: Pipeline) -> Replay | None:
        """Return the settings for replaying a pipeline's test runs as a stream, or None.

        Only causal pipelines are replayed, and not those that are only an ensemble's members.
        """
        return self.replay if pipeline.causal and pipeline in self.pipelines else None

    def tested_subjects(self, split: Split) -> list[Subject]:
        return [subject for subject, _ in self.trials.by_subject(split.test)]

    def metrics_of(self, split: Split, outcome: Outcome, subject: Subject) -> dict[str, float]:
        """Compute all the metrics of one test subject, in a fold that succeeded."""
        prediction = outcome.prediction
        assert prediction is not None
        of_subject = np.isin(split.test, self.trials.rows[subject])
        true_codes = self.trials.codes[split.test[of_subject]]
        return metrics(true_codes, prediction.predicted[of_subject], prediction.scores[of_subject])

    def details_of(self, fitted: FittedPipeline, split: Split) -> dict[str, Any]:
        """Measure a fold's latency on its test subject's first run, and find any patterns."""
        latencies = details(fitted, self.trials, self.tested_subjects(split)[0], self.seed)
        trained = self.runner.kept_rows(fitted.pipeline, split.source_train)
        return latencies | pattern_details(self.runner.walk(), fitted, trained)

    def device_of(self, pipeline: Pipeline, turn: int = 0) -> str:
        """Return "cpu", or for a pipeline with torch steps the device that `_device` chooses."""
        return self._device(turn) if pipeline.uses_device else "cpu"

    @property
    def has_gpu(self) -> bool:
        return list(self.devices) != ["cpu"]

    @property
    def spare_bytes(self) -> float:
        """The host's memory that a worker's fits may hold while they wait to train together."""
        if not self.has_gpu:
            return _SPARE_BYTES_PER_CORE
        n_workers = MOST_WORKERS_PER_GPU * len(self.devices)
        if len(self.devices) == 1:  # all the folds of a network then go to one worker
            n_workers = min(sum(pipeline.has_network for pipeline in self.pipelines), n_workers)
        return _SPARE_SHARE_FOR_GPUS * total_memory() / max(n_workers, 1)

    def attempt(self, pipeline: Pipeline, fit: Callable[[], Outcome], turn: int = 0) -> Outcome:
        """Call a function that fits a pipeline, on its device, and capture errors and warnings.

        A network that an interrupted command left half trained resumes from its checkpoint.
        """

        def load_and_fit() -> Outcome:
            pipeline.load_libraries()
            start_device(device)
            return fit()

        device = self.device_of(pipeline, turn)
        checkpoints = CachedDrafts(self.cache) if self.cache and self.resumes else None
        with in_context(device=device, offline=self._offline, drafts=checkpoints):
            outcome = attempt(load_and_fit)
        if checkpoints:
            checkpoints.clear()
        return replace(outcome, device=device)

    def prepare(self, pipeline: Pipeline, folds: Sequence[int]) -> None:
        """Do ahead what a pipeline with torch steps does more quickly for many folds together."""
        device = self.device_of(pipeline, self.fit_groups[folds[0]])
        with suppress(RuntimeError):  # a device that does not start fails each fold, which says so
            start_device(device)
        with in_context(device=device, offline=self._offline):
            self.runner.prepare(pipeline, [self.folds[fold] for fold in folds])

    def store_trials(self, subject: Subject, pipelines: Sequence[int]) -> None:
        """Preprocess and cache a subject's trials for these pipelines and for the controls."""
        assert isinstance(self.runner, SharingRunner)
        selected = [self.pipelines_and_members[number] for number in pipelines]
        device = self._device(turn=0) if any(map(filters_on_device, selected)) else "cpu"
        start_device(device)
        with in_context(device=device, offline=self._offline):
            self.runner.store_trials(subject, selected, self.control_runner)

    def choose(self, pipeline: Pipeline, splits: Sequence[Split], data_label: str) -> Chosen:
        """Run or resume a pipeline's studies on some splits. ``data_label`` is for their titles."""
        return choose(pipeline, lambda _: partial(self._study, splits, data_label))

    def choose_in_fold(self, pipeline: Pipeline, split: Split) -> Chosen:
        """Run a pipeline's studies on a fold's training trials."""

        def study_for(outermost: TunedPipeline) -> RunStudy:
            rows, data_label = self.searched_rows(outermost, split)
            return partial(self._study_in_fold, rows, split.unit, data_label)

        return choose(pipeline, study_for)

    def searched_rows(self, tuned: TunedPipeline, split: Split) -> tuple[Array, str]:
        """Return the training trials that a fold's search sees, and a label for them.

        Under LOSO, a study for each of many subjects would cost their square. So for ``auto`` they
        are dealt into a few groups, and a fold's study leaves out its test subject's whole group.
        """
        tested = self.tested_subjects(split)
        # `source_train` is the training set without any calibration trials of the test subject.
        rows = split.source_train
        subjects = list(self.trials.rows)
        trained = [subject for subject, _ in self.trials.by_subject(rows)]
        leaves_one_out = len(tested) == 1 and trained == [s for s in subjects if s not in tested]
        has_many = len(subjects) > _MOST_UNGROUPED_SUBJECTS
        if not (shares_studies(tuned) and leaves_one_out and has_many):
            return rows, f"subject {listing(tested, most=3)} fold {split.fold}"
        group = subjects[subjects.index(tested[0]) % _N_GROUPS :: _N_GROUPS]
        left_out = np.concatenate([self.trials.rows[subject] for subject in group])
        return np.setdiff1d(rows, left_out), f"without subjects {listing(group, most=3)}"

    def inner_splits(self, rows: Array, unit: tuple[str, ...]) -> list[Split]:
        """Split some training trials. If they are too few, which only auto allows, return none."""
        try:
            return inner_splits(self.trials.table, rows, unit, self.tuning.inner_folds, self.seed)
        except TooFewForInnerFolds:
            return []

    def _study_in_fold(
        self, rows: Array, unit: tuple[str, ...], data_label: str, tuned: TunedPipeline
    ) -> Studied | None:
        """Run a study on some training trials. Folds that search on the same ones share it."""
        key = tuned.key, digest(rows, unit)
        if self.cache is None or key not in self._fold_searches:
            self._fold_searches[key] = self._study(self.inner_splits(rows, unit), data_label, tuned)
        return self._fold_searches[key]

    def _study(
        self, splits: Sequence[Split], data_label: str, tuned: TunedPipeline
    ) -> Studied | None:
        from bciexp.tuning.study import Study

        if not splits:
            return None
        tuning = tuning_of(tuned, self.tuning)
        title = f"{tuned.name} {data_label}"
        study = Study(self.runner, tuned, splits, tuning, title, self.launch_id)
        storage = tuning.storage
        if self.cache and not storage:
            storage = os.fspath(self.cache.folder / "studies")
        # A study's name depends on the device. So a CPU-only pipeline says "cpu" even inside an
        # ensemble on a GPU, and shares its study with the same pipeline run alone.
        with in_context(device=run_context().device if tuned.uses_device else "cpu"):
            return study.run(storage)

    def _device(self, turn: int) -> str:
        """Deal out `devices` in rotation: by the worker's number, or outside one by ``turn``."""
        number = worker_number()
        return self.devices[(turn if number is None else number) % len(self.devices)]

    @cached_property
    def _occluded_splits(self) -> list[Split]:
        splits = self.compared_splits
        evenly_spaced = np.linspace(0, len(splits), _OCCLUDED_FOLDS, endpoint=False).astype(int)
        return [splits[index] for index in evenly_spaced]


def filters_on_device(pipeline: Pipeline) -> bool:
    """Tell whether any of the steps that are computed once for each subject uses the device."""
    chains = pipeline.chains()
    return any(step.uses_device for chain in chains for step in chain.steps[: chain.n_label_free])


def is_slow(pipeline: Pipeline) -> bool:
    """Tell whether a pipeline has a search or torch steps."""
    return pipeline.uses_device or bool(tuned_in(pipeline))
