"""Runs one Optuna study until its budget is spent, resuming from what the storage holds.

A *search trial* scores one *point*, a combination of settings. Optuna's sampler queries the study
very often, so it works on a copy in memory, and only finished search trials go to the storage.
Our record of one, a `SearchTrial`, travels inside Optuna's trial: `attach` puts it there, and
`search_trial_of` takes it out.

Several processes may work on one stored study. Each reads all finished search trials back from the
storage, so they all count the same ones towards the budget, in the same order.
"""

import math
import re
import time
import uuid
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import count

import numpy as np
import optuna
from optuna.study import StudyDirection
from optuna.trial import FrozenTrial, TrialState

from bciexp.dsp import Array
from bciexp.errors import FATAL, described
from bciexp.evaluation.folds import FoldRunner
from bciexp.evaluation.splits import Split
from bciexp.hashing import code_version, digest
from bciexp.neural.devices import is_out_of_memory
from bciexp.pipeline.context import clock, run_context
from bciexp.pipeline.side_by_side import side_by_side
from bciexp.progress_events import EpochEnded, ProgressEvent, announce, listening, within
from bciexp.spec.experiment import Tuning
from bciexp.spec.searches import Subset
from bciexp.tuning.channels import ChannelSampler
from bciexp.tuning.history import (
    History,
    Point,
    SearchTrial,
    SearchTrialBegan,
    SearchTrialEnded,
    StudyBegan,
    point_key,
)
from bciexp.tuning.objective import Objective, pruner_named
from bciexp.tuning.proposals import N_RANDOM_FIRST, Proposal, Proposer
from bciexp.tuning.space import TunedPipeline
from bciexp.tuning.storage import StoredStudy, attach, search_trial_of, stored_study

_STATES = {"complete": TrialState.COMPLETE, "pruned": TrialState.PRUNED, "failed": TrialState.FAIL}
_MIN_TRIALS_FOR_IMPORTANCE = 10
_MOST_AT_ONCE = 16  # search trials, which reach the storage only when all of them have ended
_TOP_QUANTILE = 0.25  # the share of the search trials that count as good for the importance


@dataclass(frozen=True)
class Study:
    """A search that sees the EEG trials of ``splits``, and no others. ``title`` starts its name."""

    runner: FoldRunner
    pipeline: TunedPipeline
    splits: Sequence[Split]
    tuning: Tuning
    title: str

    def run(self, storage: str | None) -> History:
        """Search until the budget is spent, going on from the search trials in ``storage``.

        If the stored study has spent its budget on nothing but failures, a new study is started,
        with 2, 3, ... appended to the name.
        """
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        name = self.name
        for suffix in count(2):
            with stored_study(storage, name, self._directions) as stored:
                stored.name_objectives(self.tuning.objectives)
                loop = _SearchLoop(self, stored)
                study_id = stored.study_id
                announce(StudyBegan(name, study_id))
                loop.run()
            importance = _importance(loop.in_memory)
            history = History(name, self.tuning.objectives, loop.counted, importance, study_id)
            has_only_old_failures = not loop.scored_here and history.failure
            if not has_only_old_failures:
                break
            name = f"{self.name} {suffix}"
        return history

    @cached_property
    def name(self) -> str:
        """The title, and a hash of all that the scores depend on, so no stale study is resumed."""
        trials = self.runner.trials
        row_sets = [rows for split in self.splits for rows in (split.train, split.test)]
        key = digest(
            # A user's code cannot be hashed, so its study gets a random name and never resumes.
            self.pipeline.key if self.pipeline.is_cacheable else uuid.uuid4().hex,
            self.tuning.method,
            run_context().device.partition(":")[0],  # "cuda", whichever GPU it is
            [trials.fingerprints[subject] for subject, _ in trials.by_subject(self._rows)],
            trials.table.iloc[self._rows].astype(str).to_numpy().tolist(),
            # The splits, as positions among the study's own EEG trials
            *(np.searchsorted(self._rows, rows) for rows in row_sets),
            self.splits[0].unit,
            trials.classes,
            self.runner.seed,
            code_version(),
        )
        return f"{self.title} {key[:16]}"

    def _new_in_memory(self) -> tuple[optuna.Study, Proposer]:
        """Make an empty Optuna study in memory, and its `Proposer`."""
        pruner = pruner_named(self.tuning.pruner)
        in_memory = optuna.create_study(directions=self._directions, pruner=pruner)
        proposer = Proposer(
            in_memory,
            self.pipeline.space,
            self._channel_samplers,
            sampler=self.tuning.sampler,
            seed=self.runner.seed,
        )
        return in_memory, proposer

    def _run_trials(
        self, in_memory: optuna.Study, proposals: Sequence[Proposal], first_number: int
    ) -> list[FrozenTrial]:
        """Score some points side by side, and finish their Optuna trials in order."""
        calls = [
            partial(self._score, trial, point, number)
            for number, (trial, point) in enumerate(proposals, first_number)
        ]
        finished = []
        for (trial, _), ended in zip(
            proposals, side_by_side(calls, self._trial_bytes), strict=True
        ):
            attach(trial, ended)
            values = None
            if ended.selection_score is not None:
                _, *other_objectives = ended.costs(self.tuning.objectives)
                values = [ended.selection_score, *other_objectives]
            finished.append(in_memory.tell(trial, values, _STATES[ended.state]))
        if checkpoints := run_context().drafts:  # finished search trials need no checkpoints
            checkpoints.clear()
        return finished

    def _score(self, trial: optuna.Trial, point: Point, number: int) -> SearchTrial:
        """Score a point. Most errors only fail this search trial."""
        start = clock()
        curves: dict[str, dict[int, float]] = {}
        running = SearchTrial(
            number, "running", point, seconds=0, params=trial.params, started=time.time()
        )
        announce(SearchTrialBegan(running))
        try:
            with within(search_trial=number), listening(partial(_extend_curves, curves)):
                ended = self._objective.score(running, trial)
        except optuna.TrialPruned:
            ended = replace(running, state="pruned")
        except FATAL:
            raise
        except Exception as error:
            ended = replace(
                running, state="failed", error=described(error), is_transient=_is_transient(error)
            )
        points = {name: sorted(map(list, curve.items())) for name, curve in curves.items()}
        return replace(ended, seconds=clock() - start, ended=time.time(), curves=points)

    def _n_at_once(self, n_done: int) -> int:
        """Count the next search trials that may run side by side, to train their networks as one.

        That must not change the search. So none of them may depend on another's score or time.
        """
        tuning = self.tuning
        if tuning.pruner or tuning.seconds or not tuning.most_trials:
            return 1
        n_blind = tuning.most_trials if tuning.sampler in ("random", "grid") else N_RANDOM_FIRST
        n_fitting = int(run_context().spare_bytes // self._trial_bytes)
        return max(min(min(n_blind, tuning.most_trials) - n_done, n_fitting, _MOST_AT_ONCE), 1)

    @cached_property
    def _trial_bytes(self) -> float:
        """The memory that a search trial holds while all its inner folds wait."""
        return len(self.splits) * self.runner.waiting_bytes(self.pipeline, self.splits)

    @property
    def _directions(self) -> list[StudyDirection]:
        n_costs = len(self.tuning.objectives) - 1
        return [StudyDirection.MAXIMIZE] + [StudyDirection.MINIMIZE] * n_costs

    @cached_property
    def _objective(self) -> Objective:
        return Objective(self.runner, self.pipeline, self.splits, self.tuning)

    @cached_property
    def _channel_samplers(self) -> dict[str, ChannelSampler]:
        """A sampler for each search over channel subsets, given the covariances at that step."""
        space, trials = self.pipeline.space, self.runner.trials
        candidates = space.candidates(trials.layout)
        samplers = {}
        for search in space.subsets:
            assert isinstance(search.dimension, Subset)
            chain = space.chain_before(search)
            covariances = self.runner.training_block(chain, self._rows, self.splits[0].unit)
            samplers[search.name] = ChannelSampler(
                candidates[search.name], search.dimension.encoding, covariances, trials
            )
        return samplers

    @cached_property
    def _rows(self) -> Array:
        """The table rows of all the EEG trials that the study sees: the union of the test sets."""
        return np.unique(np.concatenate([split.test for split in self.splits]))


class _SearchLoop:
    """One process's work on a stored study.

    Attributes
    ----------
    counted : the search trials that count towards the budget, whoever ran them
    scored_here : the keys of the new points that this process has scored
    """

    def __init__(self, study: Study, stored: StoredStudy) -> None:
        self._study = study
        self._stored = stored
        self.in_memory, self._proposer = study._new_in_memory()
        self.counted: list[SearchTrial] = []
        self.scored_here: set[str] = set()
        self._n_read = 0
        self._most_trials = study.tuning.most_trials or math.inf
        # By the key of the point. For a point that was retried, this keeps the last attempt.
        self._stored_at_start = {_point_key_of(trial): trial for trial in stored.finished()}
        states = {trial.state for trial in self._stored_at_start.values()}
        self._had_success = TrialState.COMPLETE in states

    def run(self) -> None:
        while True:
            # Our own search trials come back from the storage too, in the order that all see.
            for trial in self._unread():
                self._n_read += 1
                self._count(trial)
            proposal = None if self._is_budget_spent() else self._claim_next()
            if proposal is None:
                return
            self._score_and_store(self._with_companions(proposal))

    def _unread(self) -> list[FrozenTrial]:
        return self._stored.finished()[self._n_read :]

    def _count(self, trial: FrozenTrial) -> None:
        """Add a stored search trial to `counted`, unless its point is there already.

        A search trial that failed transiently in an earlier run is first scored again.
        """
        point = search_trial_of(trial).settings
        if self._is_budget_spent():
            return
        is_new_point = self._proposer.mark_as_tried(point)
        if not is_new_point:
            return
        key = point_key(point)
        is_from_elsewhere = key not in self.scored_here  # from an earlier run, or another process
        if key in self._stored_at_start:
            trial = self._stored_at_start[key]
            # A study without any success is not retried here: `Study.run` starts a new one.
            if self._had_success and search_trial_of(trial).is_transient:
                trial = self._retry(search_trial_of(trial))
                is_from_elsewhere = False
        self.counted.append(replace(search_trial_of(trial), number=len(self.counted)))
        if key not in self.scored_here:  # our own are in the in-memory study already
            self.in_memory.add_trial(trial)
        announce(SearchTrialEnded(self.counted[-1], is_earlier=is_from_elsewhere))

    def _retry(self, failed: SearchTrial) -> FrozenTrial:
        """Score a point again in a scratch study, so that the sampler sees only the result."""
        scratch, proposer = self._study._new_in_memory()
        trial = proposer.repeat(failed.settings, failed.params)
        [ended] = self._study._run_trials(scratch, [(trial, failed.settings)], len(self.counted))
        self._stored.add(ended)
        return ended

    def _claim_next(self) -> Proposal | None:
        """Claim a new point that no other process works on. Return None if none is left."""
        while proposal := self._proposer.propose(self._stored.claimed()):
            trial, point = proposal
            if self._stored.claim(point_key(point)):
                return proposal
            self.in_memory.tell(trial, state=TrialState.FAIL)  # another process won; discard ours
        # Every untried point is claimed. Ignore the claims, as their processes may have died.
        return self._proposer.propose(claimed_keys=())

    def _with_companions(self, first: Proposal) -> list[Proposal]:
        """Add the points that can be scored beside a first one. A process claims only one."""
        proposals = [first]
        n_at_once = 1 if self._stored.is_shared else self._study._n_at_once(len(self.counted))
        while len(proposals) < n_at_once:
            proposal = self._proposer.propose(point_key(point) for _, point in proposals)
            if proposal is None:
                break
            proposals.append(proposal)
        return proposals

    def _score_and_store(self, proposals: Sequence[Proposal]) -> None:
        # Another process may have finished this point, and dropped its claim, since the last look.
        _, point = proposals[0]
        if point_key(point) in map(_point_key_of, self._unread()):
            for trial, _ in proposals:
                self.in_memory.tell(trial, state=TrialState.FAIL)
            return
        for ended in self._study._run_trials(self.in_memory, proposals, len(self.counted)):
            self.scored_here.add(_point_key_of(ended))
            # Store the result only if other processes have not spent the budget meanwhile.
            new_keys = set(map(_point_key_of, self._unread())) - self._stored_at_start.keys()
            if len(self.counted) + len(new_keys) < self._most_trials:
                self._stored.add(ended)

    def _is_budget_spent(self) -> bool:
        seconds = sum(trial.seconds for trial in self.counted)
        most_seconds = self._study.tuning.seconds or math.inf
        return len(self.counted) >= self._most_trials or seconds >= most_seconds


def _point_key_of(trial: FrozenTrial) -> str:
    return point_key(search_trial_of(trial).settings)


def _is_transient(error: Exception) -> bool:
    """Say whether an error might not recur if the command is run again.

    torch raises RuntimeError both for GPU faults and for wrong shapes, so the message decides.
    """
    is_device = isinstance(error, RuntimeError) and re.search(r"(?i)cuda|mps|memory", str(error))
    return isinstance(error, OSError) or is_out_of_memory(error) or bool(is_device)


def _extend_curves(curves: dict[str, dict[int, float]], event: ProgressEvent) -> None:
    """Add an epoch's values to a search trial's curves, which hold values by step.

    If several networks are trained, their steps repeat, and the first value of each step is kept.
    """
    if isinstance(event, EpochEnded) and not event.context.is_inner_fit:
        for name, value in event.values.items():
            curves.setdefault(name, {}).setdefault(event.step, value)


def _importance(study: optuna.Study) -> dict[str, float]:
    """Return the relative importance of each param for the score, by PED-ANOVA."""
    complete = study.get_trials(deepcopy=False, states=[TrialState.COMPLETE])
    distinct_scores = {trial.values[0] for trial in complete}
    if len(complete) < _MIN_TRIALS_FOR_IMPORTANCE or len(distinct_scores) < 2:
        return {}
    with warnings.catch_warnings(action="ignore"):
        evaluator = optuna.importance.PedAnovaImportanceEvaluator(target_quantile=_TOP_QUANTILE)
        # With a `target`, PED-ANOVA takes low values as good, so the score is negated.
        shares = optuna.importance.get_param_importances(
            study, evaluator=evaluator, target=lambda trial: -trial.values[0]
        )
    # Optuna's order of equal shares differs from one process to the next.
    names = sorted(shares, key=lambda name: (-shares[name], name))
    return {name: float(shares[name]) for name in names}
