"""Runs one Optuna study until its budget is spent, resuming from what the storage holds.

A *search trial* scores one *point*, a combination of settings. Optuna's sampler queries the study
very often, so it works on a copy in memory, and only finished search trials go to the storage.
Our record of one, a `SearchTrial`, travels inside Optuna's trial: `to_stored` puts it there, and
`search_trial_of` takes it out.

Several processes may work on one stored study. Each reads all finished search trials back from the
storage, so they all count the same ones towards the budget, in the same order.
"""

import math
import re
import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import count

import numpy as np
import optuna
from optuna.study import StudyDirection
from optuna.trial import FixedTrial, FrozenTrial, TrialState

from bciexp.code_files import located
from bciexp.dsp import Array
from bciexp.errors import FATAL
from bciexp.evaluation.folds import FoldRunner
from bciexp.evaluation.splits import Split
from bciexp.hashing import code_version, digest
from bciexp.neural.devices import is_out_of_memory
from bciexp.pipeline.context import clock, run_context
from bciexp.pipeline.side_by_side import side_by_side
from bciexp.progress_events import EpochEnded, OneOf, ProgressEvent, announce, listening, within
from bciexp.spec.experiment import Tuning
from bciexp.spec.searches import Subset
from bciexp.tuning.channels import ChannelSampler
from bciexp.tuning.history import (
    History,
    Point,
    SearchTrial,
    SearchTrialBegan,
    SearchTrialEnded,
    Studied,
    StudyBegan,
    Winner,
    point_key,
)
from bciexp.tuning.objective import Objective, Scored
from bciexp.tuning.proposals import Proposal, Proposer
from bciexp.tuning.pruning import PrunerName, pruner_named
from bciexp.tuning.selection import Judge, select
from bciexp.tuning.storage import (
    StoredStudy,
    as_sampled,
    sampled_state,
    search_trial_of,
    stored_study,
    to_stored,
    values_of,
)
from bciexp.tuning.tuned import TunedPipeline

_MIN_TRIALS_FOR_IMPORTANCE = 10
_MOST_AT_ONCE = 16  # search trials, which reach the storage only when all of them have ended


@dataclass(frozen=True)
class Study:
    """A search that sees the EEG trials of ``splits``, and no others.

    Attributes
    ----------
    title : starts its name
    launch_id : stands in its name for a user's code, which cannot be hashed. Such a study
        therefore never resumes in a later launch.
    """

    runner: FoldRunner
    pipeline: TunedPipeline
    splits: Sequence[Split]
    tuning: Tuning
    title: str
    launch_id: str

    def run(self, storage: str | None) -> Studied:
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
                announce(StudyBegan(name, study_id, self.tuning.most_trials))
                loop.run()
            trials = list(loop.counted)
            if loop.scored_here or any(trial.state == "complete" for trial in trials):
                break
            name = f"{self.name} {suffix}"
        winner, held_out = self._winner(trials, loop.counted_as_stored)
        importance = _importance(loop.counted_as_stored, self._directions)
        history = History(name, self.tuning.objectives, trials, winner, importance, study_id)
        return Studied(history, held_out)

    def _winner(
        self, trials: Sequence[SearchTrial], stored: Sequence[FrozenTrial]
    ) -> tuple[Winner | None, Array | None]:
        start = clock()
        complete = [trial for trial in trials if trial.state == "complete"]
        if not complete:
            return None, None
        judge = self._objective.judge
        values = np.stack(
            [values_of(stored[trial.number], len(judge.classes)) for trial in complete]
        )
        has_costs = len(self.tuning.objectives) > 1
        keep = 1 if has_costs else self.pipeline.most_members
        found = select(
            judge,
            values,
            keep,
            has_default=complete[0].number == 0,
            unseen=lambda index, fold: self._unseen_values(complete[index], fold),
        )
        members = sorted(
            np.flatnonzero(found.shares).tolist(), key=lambda i: -(complete[i].smooth_score or 0)
        )
        if has_costs:  # the winner must lie on the Pareto front, which is drawn in the metric
            costs = [trial.costs(self.tuning.objectives) for trial in complete]
            members = [costs.index(min(costs))]
        is_blend = len(members) > 1
        score = found.score if is_blend else float(complete[members[0]].selection_score or 0)
        winner = Winner(
            shares={
                complete[i].number: float(found.shares[i]) if is_blend else 1.0 for i in members
            },
            factors=tuple(float(f"{factor:.4g}") for factor in found.factors[members]),
            selection_score=score,
            corrected_score=min(found.corrected_score, score),
            seconds=clock() - start,
        )
        return winner, found.held_out

    def _unseen_values(self, trial: SearchTrial, fold: int) -> Array | None:
        """Predict an inner fold with the channels that a trial would have without its labels.

        Return None if those are the channels that it has.
        """
        splits = [split for split in self.splits if split.fold == fold]
        tested = np.concatenate([split.test for split in splits])
        point = dict(trial.settings)
        for name, sampler in self._channel_samplers.items():
            is_ranked = trial.number > 0 and f"{name}.size" in trial.params and sampler.reads_labels
            if is_ranked:
                point[name] = sampler.without(tested).suggest(FixedTrial(trial.params), name)
        if point == trial.settings:
            return None
        judge = self._objective.judge
        try:
            pipeline = self.pipeline.space.pipeline(point)
            with within(is_inner_fit=True, inner_fold=OneOf(fold, len(self.splits))):
                return judge.values_of(self._objective.predict(pipeline, splits))
        except FATAL:
            raise
        except Exception:  # those channels would have told nothing
            return np.zeros((len(judge.classes), len(tested)))

    @cached_property
    def name(self) -> str:
        """The title, and a hash of all that the scores depend on, so no stale study is resumed."""
        trials = self.runner.trials
        row_sets = [rows for split in self.splits for rows in (split.train, split.test)]
        key = digest(
            self.pipeline.space.key,
            "" if self.pipeline.is_cacheable else self.launch_id,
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
        pruner = pruner_named(self._objective.pruner)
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
        self,
        in_memory: optuna.Study,
        proposals: Sequence[Proposal],
        first_number: int,
        overhead_s: float = 0.0,
    ) -> list[FrozenTrial]:
        """Score some points side by side, and return their Optuna trials as they are stored.

        ``overhead_s`` is the time since the last ones were scored, which they share.
        """
        calls = [
            partial(self._score, trial, point, number)
            for number, (trial, point) in enumerate(proposals, first_number)
        ]
        finished = []
        scored = side_by_side(calls, self._trial_bytes)
        for (trial, _), (ended, values) in zip(proposals, scored, strict=True):
            ended = replace(ended, seconds=ended.seconds + overhead_s / len(proposals))
            told = in_memory.tell(trial, self._objective_values(ended), sampled_state(ended))
            finished.append(to_stored(told, ended, values, list(self._channel_samplers)))
        if checkpoints := run_context().drafts:  # finished search trials need no checkpoints
            checkpoints.clear()
        return finished

    def _objective_values(self, trial: SearchTrial) -> list[float] | None:
        if trial.smooth_score is None:
            return None
        minus_score, *costs = trial.costs(self.tuning.objectives)
        return [-minus_score, *costs] if costs else [trial.smooth_score]

    def _score(self, trial: optuna.Trial, point: Point, number: int) -> Scored:
        """Score a point. Most errors only fail this search trial."""
        start = clock()
        curves: dict[str, dict[int, float]] = {}
        running = SearchTrial(
            number,
            "running",
            point,
            seconds=0,
            params=trial.params,
            label=self.pipeline.space.label(point),
            started=time.time(),
        )
        announce(SearchTrialBegan(running))
        values = None
        try:
            with within(search_trial=number), listening(partial(_extend_curves, curves)):
                ended, values = self._objective.score(running, trial)
        except optuna.TrialPruned:
            ended = replace(running, state="pruned")
        except FATAL:
            raise
        except Exception as error:
            ended = replace(
                running, state="failed", error=located(error), is_transient=_is_transient(error)
            )
        points = {name: sorted(map(list, curve.items())) for name, curve in curves.items()}
        ended = replace(ended, seconds=clock() - start, ended=time.time(), curves=points)
        return Scored(ended, values)

    def _n_at_once(self, n_done: int, n_blind: int) -> int:
        """Count the next search trials that may run side by side, to train their networks as one.

        That must not change the search. So none of them may depend on another's score or time.
        """
        tuning = self.tuning
        if self._objective.pruner or tuning.seconds or not tuning.most_trials:
            return 1
        if tuning.sampler in ("random", "grid"):
            n_blind = tuning.most_trials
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
        tuning = self.tuning
        judge = Judge.of(self.runner.trials, self.splits, tuning.metric)
        pruner: PrunerName = tuning.pruner
        if not pruner and self.pipeline.space.has_whole_pipelines and len(tuning.objectives) == 1:
            pruner = "hopeless"
        return Objective(self.runner, self.pipeline, self.splits, tuning, judge, pruner)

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
    counted_as_stored : the same as Optuna's trials, which hold their predictions
    scored_here : the keys of the new points that this process has scored
    """

    def __init__(self, study: Study, stored: StoredStudy) -> None:
        self._study = study
        self._stored = stored
        self.in_memory, self._proposer = study._new_in_memory()
        self.counted: list[SearchTrial] = []
        self.counted_as_stored: list[FrozenTrial] = []
        self.scored_here: set[str] = set()
        self._last_scored = clock()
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
        self.counted_as_stored.append(trial)
        self._proposer.learn(self.counted[-1])
        if key not in self.scored_here:  # our own are in the in-memory study already
            self.in_memory.add_trial(as_sampled(trial))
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
        n_at_once = self._study._n_at_once(len(self.counted), self._proposer.n_blind)
        while len(proposals) < n_at_once and not self._stored.is_shared:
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
        overhead_s = clock() - self._last_scored  # of the sampler and the storage
        finished = self._study._run_trials(self.in_memory, proposals, len(self.counted), overhead_s)
        self._last_scored = clock()
        for ended in finished:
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


def _importance(
    stored: Sequence[FrozenTrial], directions: Sequence[StudyDirection]
) -> dict[str, float]:
    """Return each setting's importance for the score, by PED-ANOVA as optuna-dashboard has it."""
    complete = [trial for trial in stored if trial.state == TrialState.COMPLETE]
    names = {name for trial in complete for name in trial.params}
    # The size of a subset alone would get all the importance, although its channels matter too.
    has_settings = any(not name.endswith("channels.size") for name in names)
    distinct_scores = {trial.values[0] for trial in complete}
    if len(complete) < _MIN_TRIALS_FOR_IMPORTANCE or len(distinct_scores) < 2 or not has_settings:
        return {}
    study = optuna.create_study(directions=directions)
    study.add_trials(
        optuna.trial.create_trial(params=t.params, distributions=t.distributions, values=t.values)
        for t in complete
    )
    with warnings.catch_warnings(action="ignore"):
        # With a `target`, PED-ANOVA takes low values as good, so the score is negated.
        shares = optuna.importance.get_param_importances(
            study,
            evaluator=optuna.importance.PedAnovaImportanceEvaluator(),
            target=lambda trial: -trial.values[0],
        )
    # Optuna's order of equal shares differs from one process to the next.
    return {name: float(shares[name]) for name in sorted(shares, key=lambda n: (-shares[n], n))}
