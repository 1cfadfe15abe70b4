"""The kinds of work that the scheduler hands out to the workers.

Each kind of task defines how its result is computed and cached. A task holds only indices into the
`Workload` that is passed to its methods: into ``work.pipelines_and_members``, and into
``work.folds``, which lists the splits, repeated for each seed.
"""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeVar

import numpy as np

from bciexp.data.recording import Subject
from bciexp.engine.controls import Answers
from bciexp.engine.outcome import Outcome, attempt
from bciexp.engine.workload import Workload
from bciexp.errors import FATAL, described, listing
from bciexp.evaluation.controls.base import Control
from bciexp.evaluation.splits import Split
from bciexp.evaluation.training_size import CalibrationSplit
from bciexp.hashing import digest
from bciexp.online.fold_replay import FoldReplayer
from bciexp.online.replay import Replayed
from bciexp.online.rule import Replay
from bciexp.paradigms.trials import GAP, KNOWN_ORDER
from bciexp.pipeline.fitted import FittedPipeline
from bciexp.pipeline.measurements import LATENCIES, occlusion
from bciexp.pipeline.prediction import vote
from bciexp.pipeline.step import Step
from bciexp.pipeline.tree import Pipeline
from bciexp.tuning.choosing import Chosen
from bciexp.tuning.tuned import TunedPipeline, shares_studies, tuned_in

R = TypeVar("R")


class Task(ABC, Generic[R]):
    """A piece of work with one result, of the type ``R``."""

    __slots__ = ()
    pipeline: int | None
    """The index in `Workload.pipelines_and_members` of the pipeline that it fits, if any."""

    @abstractmethod
    def run(self, work: Workload) -> R:
        """Compute the result. This happens in a worker, if the pool has any."""

    @abstractmethod
    def title(self, work: Workload) -> str:
        """Name the task for the terminal."""

    def load(self, work: Workload) -> R | None:
        """Return the result that an earlier launch has saved, if there is one."""
        return None

    def save(self, work: Workload, result: R) -> None:
        """Keep the result for later launches, if this kind of task does that."""

    def parts(self, work: Workload) -> Sequence["Task[R]"]:
        """List the subtasks that make up this task. With any, `combine` replaces `run`."""
        return ()

    def combine(self, work: Workload, results: Sequence[R]) -> R:
        """Build the result from the results of the `parts`."""
        raise NotImplementedError


@dataclass(frozen=True, slots=True)
class FoldTask(Task[Outcome]):
    """Fit a pipeline on a fold's training trials, and predict its test trials."""

    pipeline: int
    fold: int

    def run(self, work: Workload) -> Outcome:
        pipeline = work.pipelines_and_members[self.pipeline]
        device_turn = work.fit_groups[self.fold]  # picks the GPU; folds that share a fit share it
        return work.attempt(pipeline, lambda: _score_fold(work, pipeline, self.fold), device_turn)

    def title(self, work: Workload) -> str:
        pipeline = work.pipelines_and_members[self.pipeline]
        # A voting ensemble may run a member for extra seeds, beyond the member's own folds.
        n_folds = max(len(work.splits) * pipeline.seeds, self.fold + 1)
        subjects = listing(work.tested_subjects(work.folds[self.fold]), 3)
        return f"{pipeline.name}: fold {self.fold + 1} of {n_folds}, subject {subjects}"

    def load(self, work: Workload) -> Outcome | None:
        pipeline = work.pipelines_and_members[self.pipeline]
        split = work.folds[self.fold]
        if work.cache is None or not pipeline.is_cacheable:
            return None
        outcome = work.cache.get(_fold_key(work, pipeline, split), Outcome)
        if outcome is None:
            return None
        # The cached outcome may lack an extra measurement that this experiment asks for.
        wants_occlusion = work.is_occluded(pipeline, split)
        lacks_latency = split is work.detailed_split and outcome.details is None
        lacks_replay = work.replay_of(pipeline) and outcome.replay is None
        lacks_occlusion = wants_occlusion and outcome.occlusion is None
        if lacks_latency or lacks_replay or lacks_occlusion:
            return None
        return outcome if wants_occlusion else replace(outcome, occlusion=None)

    def save(self, work: Workload, result: Outcome) -> None:
        """Cache a successful fold, unless its search has failed trials that will be retried."""
        pipeline = work.pipelines_and_members[self.pipeline]
        is_final = result.prediction and not any(study.is_provisional for study in result.searches)
        if work.cache and pipeline.is_cacheable and is_final:
            work.cache.put(_fold_key(work, pipeline, work.folds[self.fold]), result)

    def parts(self, work: Workload) -> list["FoldTask"]:
        """List the same fold of each member, if the pipeline is a voting ensemble.

        Without a cache, or if its test runs are replayed as a stream, the ensemble is run whole.
        """
        pipeline = work.pipelines_and_members[self.pipeline]
        if pipeline.join != "vote" or work.cache is None or work.replay_of(pipeline):
            return []
        # A member that equals a pipeline of the experiment reuses that pipeline's task.
        keys = [candidate.key for candidate in work.pipelines_and_members]
        return [FoldTask(keys.index(member.key), self.fold) for member in pipeline.branches]

    def combine(self, work: Workload, results: Sequence[Outcome]) -> Outcome:
        return attempt(
            lambda: _vote_outcome(work, work.pipelines_and_members[self.pipeline], results)
        )


@dataclass(frozen=True, slots=True)
class FoldStudyTask(Task[Outcome]):
    """Run the search of a fold ahead of it. Like a `StudyTask`, it saves nothing itself."""

    pipeline: int
    fold: int

    def run(self, work: Workload) -> Outcome:
        pipeline = work.pipelines_and_members[self.pipeline]
        split = work.folds[self.fold]
        return work.attempt(
            pipeline, lambda: _with_studies(Outcome(), work.choose_in_fold(pipeline, split))
        )

    def title(self, work: Workload) -> str:
        return FoldTask(self.pipeline, self.fold).title(work)


@dataclass(frozen=True)
class StudyTask(Task[Outcome]):
    """Run a hyperparameter search for one subject, or for all if None.

    The study keeps its search trials in its own storage, so the task saves nothing.
    """

    pipeline: int
    subject: Subject | None
    splits: Sequence[Split] = field(compare=False)

    def run(self, work: Workload) -> Outcome:
        pipeline = work.pipelines_and_members[self.pipeline]
        data_label = "all subjects" if self.subject is None else f"subject {self.subject}"
        return work.attempt(
            pipeline,
            lambda: _with_studies(Outcome(), work.choose(pipeline, self.splits, data_label)),
        )

    def title(self, work: Workload) -> str:
        name = work.pipelines_and_members[self.pipeline].name
        return name if self.subject is None else f"{name}, subject {self.subject}"


@dataclass(frozen=True)
class FitTask(Task[Outcome]):
    """Train the final model, by calling ``fit``. The experiment then has a single pipeline."""

    fit: Callable[[], Outcome]
    pipeline = 0

    def run(self, work: Workload) -> Outcome:
        return work.attempt(work.pipelines_and_members[0], self.fit)

    def title(self, work: Workload) -> str:
        return work.pipelines_and_members[0].name


@dataclass(frozen=True)
class ControlTask(Task[Answers]):
    """Score a control on splits of the same subjects. Both are indices into the workload's."""

    control: int
    splits: tuple[int, ...]
    pipeline = None

    def run(self, work: Workload) -> Answers:
        return work.control_runner.answers(*self._look_up(work))

    def title(self, work: Workload) -> str:
        control, splits = self._look_up(work)
        return f"{control.name}: subject {listing(work.tested_subjects(splits[0]), 3)}"

    def load(self, work: Workload) -> Answers | None:
        if work.cache is None:
            return None
        return work.cache.get(work.control_runner.key(*self._look_up(work)), np.ndarray)

    def save(self, work: Workload, result: Answers) -> None:
        if work.cache and not isinstance(result, str):  # a string is an error message
            work.cache.put(work.control_runner.key(*self._look_up(work)), result)

    def _look_up(self, work: Workload) -> tuple[Control, list[Split]]:
        return work.controls[self.control], [work.splits[number] for number in self.splits]


def _score_fold(work: Workload, pipeline: Pipeline, fold: int) -> Outcome:
    """Tune on the training trials, and then fit and test what was chosen."""
    split = work.folds[fold]
    chosen = work.choose_in_fold(pipeline, split)
    if chosen.failure:
        return _with_studies(Outcome(), chosen)
    occludes, replay = work.is_occluded(pipeline, split), work.replay_of(pipeline)
    if isinstance(pipeline, TunedPipeline) and work.cache and not (occludes or replay):
        return _with_studies(_reusing_folds(work, chosen.pipeline, fold), chosen)
    return _with_studies(_fit_and_test(work, chosen.pipeline, split, occludes, replay), chosen)


def _reusing_folds(work: Workload, winner: Pipeline, fold: int) -> Outcome:
    """Score a search's winner, with the finished fold of any member that is also scored alone."""
    if winner.join == "vote":
        members = [_reusing_folds(work, member, fold) for member in winner.branches]
        return _vote_outcome(work, winner, members)
    keys = [pipeline.key for pipeline in work.pipelines]
    if winner.key in keys and (outcome := FoldTask(keys.index(winner.key), fold).load(work)):
        return replace(outcome, occlusion=None, replay=None)
    return _fit_and_test(work, winner, work.folds[fold], occludes=False, replay=None)


def _fit_and_test(
    work: Workload, pipeline: Pipeline, split: Split, occludes: bool, replay: Replay | None
) -> Outcome:
    """Fit a pipeline that has no search left, predict, and take any extra measurements."""
    fitted, prediction = work.runner.run(pipeline, split)
    outcome = replace(
        _curves(pipeline, fitted),
        prediction=prediction,
        calibration_only=work.runner.predict_from_calibration_only(pipeline, split),
    )
    if occludes:
        outcome = replace(outcome, occlusion=_try_occlusion(work, fitted, split))
    if replay:  # simulate online decoding of the test runs
        replayer = FoldReplayer(work.runner, replay)
        outcome = replace(outcome, replay=_try_replay(replayer, pipeline, fitted, split))
    if split is work.detailed_split:
        outcome = replace(outcome, details=work.details_of(fitted, split))
    return outcome


def _try_occlusion(work: Workload, fitted: FittedPipeline, split: Split) -> dict[str, Any]:
    try:
        with warnings.catch_warnings(action="ignore"):
            return occlusion(fitted, work.trials, split.test, work.seed)
    except Exception as error:  # the fold's scores are still valid
        warnings.warn(f"its occlusion could not be measured ({described(error)})", stacklevel=1)
        return {}


def _try_replay(
    replayer: FoldReplayer, pipeline: Pipeline, fitted: FittedPipeline, split: Split
) -> Replayed | None:
    try:
        return replayer.run(pipeline, fitted, split)
    except FATAL:
        raise
    except Exception as error:  # the fold's scores are still valid
        warnings.warn(f"its replay failed ({described(error)})", stacklevel=1)
        return None


def _curves(pipeline: Pipeline, fitted: FittedPipeline) -> Outcome:
    """Make an outcome with only the training curves, or those of each member."""
    if pipeline.is_ensemble:
        outcomes = list(map(_curves, pipeline.branches, fitted.branches))
        return Outcome(members=_members_by_name(pipeline, outcomes))
    classifier = fitted.estimators[max(fitted.estimators)]  # the last step
    is_network = isinstance(classifier, Step) and classifier.is_network
    return Outcome(curves=classifier.curves()) if is_network else Outcome()


def _with_studies(outcome: Outcome, chosen: Chosen) -> Outcome:
    """Add the histories of a pipeline's studies to its outcome, and the failure of any."""
    histories, members = chosen.histories, dict(outcome.members)
    search = histories.pop(chosen.pipeline.name, None)
    for name, history in histories.items():
        members[name] = replace(members.get(name, Outcome()), search=history)
    outcome = replace(outcome, search=search, members=members)
    if chosen.failure:
        return replace(outcome, error=chosen.failure, traceback=chosen.failure)
    return outcome


def _members_by_name(ensemble: Pipeline, outcomes: Sequence[Outcome]) -> dict[str, Outcome]:
    """Make `Outcome.members`. Nested ensembles are flattened into their members."""
    members: dict[str, Outcome] = {}
    for member, outcome in zip(ensemble.branches, outcomes, strict=True):
        members |= outcome.members
        if outcome.search or not outcome.members:
            members[member.name] = Outcome(search=outcome.search, curves=outcome.curves)
    return members


def _vote_outcome(work: Workload, ensemble: Pipeline, members: Sequence[Outcome]) -> Outcome:
    """Build a voting ensemble's outcome from its members' outcomes on the same fold."""
    names = [member.name for member in ensemble.branches]
    outcome = Outcome(
        warnings=tuple(dict.fromkeys(text for member in members for text in member.warnings)),
        device=next((member.device for member in members if member.device != "cpu"), "cpu"),
        members=_members_by_name(ensemble, members),
    )
    for name, member in zip(names, members, strict=True):
        if member.error:
            return replace(outcome, error=f"{name}: {member.error}", traceback=member.traceback)

    layout = work.trials.layout
    predictions = [member.prediction for member in members if member.prediction]
    outcome = replace(outcome, prediction=vote(ensemble, predictions, layout))
    calibration_only = [member.calibration_only for member in members if member.calibration_only]
    if len(calibration_only) == len(members):
        outcome = replace(outcome, calibration_only=vote(ensemble, calibration_only, layout))
    all_details = [member.details for member in members if member.details is not None]
    if len(all_details) == len(members):  # members run one after another, so their latencies add up
        measured = [key for key in LATENCIES if all(key in details for details in all_details)]
        sums = {key: sum(details[key] for details in all_details) for key in measured}
        outcome = replace(outcome, details=sums)
    return outcome


def _fold_key(work: Workload, pipeline: Pipeline, split: Split) -> str:
    """Hash all that a fold's outcome depends on. The cache adds the version of the code."""
    trials = work.trials
    subject_rows = [*trials.by_subject(split.train), *trials.by_subject(split.test)]
    subjects = [subject for subject, _ in subject_rows]
    first_rows = [rows[0] for _, rows in subject_rows]
    inputs: dict[str, object] = {
        "pipeline": pipeline.key,
        "member names": [member.name for member in pipeline.with_members()][1:],  # [0] is itself
        "seed": [work.seed, split.repeat],
        "device": work.device_of(pipeline).partition(":")[0],  # "cuda:1" counts as "cuda"
        "split": [split.id, split.unit],
        "data": [trials.fingerprints[subject] for subject in subjects],
        # The order in time is in the fingerprints, but not how far it can be trusted.
        "known order": trials.table[KNOWN_ORDER].iloc[first_rows].tolist(),
        "unordered": [subject in trials.unordered_subjects for subject in subjects],
        "classes": trials.classes,
    }
    if tuned_in(pipeline):
        inputs["tuning"] = repr(work.tuning)
    if shares_studies(pipeline):
        inputs["groups"] = list(map(str, trials.rows))  # see `Workload.searched_rows`
    if isinstance(split, CalibrationSplit):
        inputs["calibration weight"] = split.weight
    # ERP data has a minimum gap between training and test trials. It affects the inner folds too.
    if GAP in trials.table:
        inputs["gap"] = str(trials.table[GAP].iloc[0])
    if replay := work.replay_of(pipeline):
        runs = [run for subject in subjects for run in trials.summaries(subject)]
        inputs["replay"] = [repr(replay), [repr(run.reading.breaks) for run in runs]]
    return digest(inputs)
