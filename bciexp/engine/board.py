"""The progress of the running tasks, for the terminal and for live logging to MLflow.

The scheduler gives the `Board` every event and every result. The board updates that task's
`TaskState`, and then calls each `Watcher`. In this module, a *trial* is always one try of a
hyperparameter search (a *study*), and never an EEG trial. A task's ``pipeline`` and ``fold`` are
indices into the `Workload`'s lists ``pipelines_and_members`` and ``folds``.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from statistics import fmean
from typing import Any, Literal

from bciexp.engine.outcome import Outcome
from bciexp.engine.tasks import FoldTask, Task
from bciexp.engine.workload import Workload, is_slow
from bciexp.errors import counted
from bciexp.evaluation.metrics import METRIC_WORDS
from bciexp.progress import Progress
from bciexp.progress_events import EpochEnded, EventContext, ProgressEvent
from bciexp.tuning.history import SearchTrial, SearchTrialBegan, SearchTrialEnded, StudyBegan
from bciexp.tuning.tuned import tuning_of

_MOST_LINES = 8  # running tasks shown in the terminal


@dataclass(frozen=True)
class TaskBegan(ProgressEvent):
    """A worker has begun the task that the event's context names."""


@dataclass(frozen=True)
class TaskComputed(ProgressEvent):
    """A worker has finished a task. Its result arrives with those of its whole batch."""


@dataclass(frozen=True)
class TaskEnded(ProgressEvent):
    """A task has its result, which may come from an earlier launch. This is its last event."""

    result: Any


@dataclass
class TaskState:
    """How far one task has got.

    Attributes
    ----------
    most_trials, most_seconds : the budget of its latest study
    study : its latest study, to which the counts below refer
    is_searching : whether the study still runs, as opposed to the fit that follows it
    n_trials, seconds : the search trials that have ended, and the time that they took
    n_earlier_trials, earlier_seconds : the part of those that an interrupted launch had done
    best_score : the highest inner cross-validation score so far
    running_trials : the search trials that are under way, by number
    epoch : the latest epoch of a training that is under way
    trained_shares : how far each of the networks that are under way has got, by its events' context
    """

    task: Task[Any]
    most_trials: int | None = None
    most_seconds: float | None = None
    study: StudyBegan | None = None
    is_searching: bool = False
    running_trials: dict[int | None, SearchTrial] = field(default_factory=dict)
    n_trials: int = 0
    seconds: float = 0.0
    n_earlier_trials: int = 0
    earlier_seconds: float = 0.0
    best_score: float = -math.inf
    epoch: EpochEnded | None = None
    trained_shares: dict[EventContext, float] = field(default_factory=dict)

    def update(self, event: ProgressEvent) -> None:
        match event:
            case StudyBegan():
                self.study = event
                self.most_trials = event.most_trials
                self.is_searching = True
                self.n_trials = self.n_earlier_trials = 0
                self.seconds = self.earlier_seconds = 0.0
                self.best_score = -math.inf
            case SearchTrialBegan(trial):
                self.running_trials[trial.number] = trial
            case SearchTrialEnded(trial, is_earlier):
                self.running_trials.pop(trial.number, None)
                self.epoch = None
                self.trained_shares = {}
                self.n_trials += 1
                self.seconds += trial.seconds
                if is_earlier:
                    self.n_earlier_trials = self.n_trials
                    self.earlier_seconds = self.seconds
                if trial.state == "complete" and trial.selection_score is not None:
                    self.best_score = max(self.best_score, trial.selection_score)
            case EpochEnded():
                self.epoch = event
                self.trained_shares[event.context] = event.epoch / event.n_epochs
                # Only a search has inner folds, so an epoch without one belongs to the final fit.
                self.is_searching = event.context.inner_fold is not None

    def share_done(self) -> float:
        """Estimate the fraction done, not counting the work of earlier launches."""
        if self.study is None:
            return self._share_trained()
        # The study ends when either budget is spent, so the larger fraction counts.
        shares = [0.0 if self.is_searching else 1.0]
        if self.most_trials:
            n_done = self.n_trials - self.n_earlier_trials + self._share_trained()
            n_to_do = max(self.most_trials - self.n_earlier_trials, 1)
            shares.append(n_done / n_to_do)
        if self.most_seconds:
            seconds_to_spend = max(self.most_seconds - self.earlier_seconds, 1e-9)  # never 0
            shares.append((self.seconds - self.earlier_seconds) / seconds_to_spend)
        return min(max(shares), 1)

    def phrases(self) -> list[str]:
        """Describe the state for the terminal, as in "search trial 3 of 50", "epoch 7 of 100"."""
        phrases = []
        if self.is_searching:
            number = min(self.n_trials + 1, self.most_trials or math.inf)
            budget = f" of {self.most_trials}" if self.most_trials else ""
            phrases.append(f"search trial {number}{budget}")
        if epoch := self.epoch:
            inner_fold = epoch.context.inner_fold
            if inner_fold:
                phrases.append(f"inner fold {inner_fold.number + 1} of {inner_fold.total}")
            vote = epoch.context.vote  # which of several networks, whose outputs are averaged
            if vote.total > 1:
                phrases.append(f"vote {vote.number + 1} of {vote.total}")
            phrases.append(f"epoch {epoch.epoch} of {epoch.n_epochs}")
        if self.is_searching and self.best_score > -math.inf:
            phrases.append(f"best selection score {self.best_score:.3f}")
        return phrases

    def _share_trained(self) -> float:
        """Return the fraction of epochs done, over all voting networks and inner folds."""
        share_by_trial: dict[int | None, float] = defaultdict(float)
        for context, share in self.trained_shares.copy().items():  # another thread may add to it
            n_inner_folds = context.inner_fold.total if context.inner_fold else 1
            share_by_trial[context.search_trial] += share / (n_inner_folds * context.vote.total)
        return sum(min(share, 1) for share in share_by_trial.values())


Watcher = Callable[[TaskState, ProgressEvent], None]
"""A callback for each event, called after the task's state is updated. It must be quick."""


class Board:
    """The progress of some batches of tasks. A batch is what one worker is given at a time.

    The terminal shows its ``progress``: a bar, and a line for each running task. Another thread
    draws that while the state changes.

    Parameters
    ----------
    footer : a function that returns extra lines to show below the tasks; by default none
    counts : the unit that the bar counts in
    """

    def __init__(
        self,
        work: Workload,
        title: str,
        batches: Sequence[Sequence[Task[Any]]],
        *,
        watchers: Sequence[Watcher | None] = (),
        footer: Callable[[], list[str]] = list,
        counts: Literal["tasks", "search trials", "nothing"] = "tasks",
    ) -> None:
        self.batches = batches
        self._bar_unit = counts
        self._work = work
        self._watchers = [watcher for watcher in watchers if watcher]
        self._footer = footer
        self._tunings = [tuning_of(member, work.tuning) for member in work.pipelines_and_members]
        self._begun: dict[Task[Any], TaskState] = {}
        self._computed: set[Task[Any]] = set()
        self._unfinished = {task for batch in batches for task in batch}
        # The remaining time is estimated from networks and searches, as other tasks are quick.
        slow_pipelines = {
            number
            for number, pipeline in enumerate(work.pipelines_and_members)
            if is_slow(pipeline)
        }
        slow_tasks = {task for task in self._unfinished if task.pipeline in slow_pipelines}
        self._slow_tasks = slow_tasks or set(self._unfinished)  # all, if none is slow
        self._n_slow_ended = 0
        self.progress = Progress(title, self._total(), self._lines, self._share_done)

    def on_event(self, batch: int, event: ProgressEvent) -> None:
        """Handle a worker's event. Events that arrive after their task's result are ignored."""
        task = self.batches[batch][event.context.task]
        # A task may begin twice, as Dask repeats the tasks of a worker that dies.
        if isinstance(event, TaskBegan) and task in self._unfinished and task not in self._begun:
            self._begun[task] = self._new_state(task)
        if state := self._begun.get(task):
            if isinstance(event, TaskComputed):
                self._computed.add(task)
            self._publish(state, event)

    def on_result(self, task: Task[Any], result: Any) -> None:
        """Handle a task's result. Cached tasks and ensemble votes never run, so have no batch."""
        state = self._begun.pop(task, None) or self._new_state(task)
        if task in self._unfinished:
            self._unfinished.remove(task)
            if task in self._slow_tasks:
                self._n_slow_ended += 1
            if self._bar_unit == "tasks":
                self.progress.done += 1
        self._publish(state, TaskEnded(result))

    def _total(self) -> int | None:
        if self._bar_unit == "search trials":
            return sum(self._new_state(task).most_trials or 0 for task in self._unfinished)
        return len(self._unfinished) if self._bar_unit == "tasks" else None

    def _new_state(self, task: Task[Any]) -> TaskState:
        if task.pipeline is None:
            return TaskState(task)
        tuning = self._tunings[task.pipeline]
        return TaskState(task, tuning.most_trials, tuning.seconds)

    def _publish(self, state: TaskState, event: ProgressEvent) -> None:
        n_trials_before = state.n_trials
        state.update(event)
        if self._bar_unit == "search trials":
            self.progress.done += state.n_trials - n_trials_before
        for watcher in self._watchers:
            watcher(state, event)
        self.progress.log_if_due()

    def _share_done(self) -> float:
        begun = [state for state in list(self._begun.values()) if state.task in self._slow_tasks]
        shares = [1 if state.task in self._computed else state.share_done() for state in begun]
        return (self._n_slow_ended + sum(shares)) / max(len(self._slow_tasks), 1)

    def _lines(self) -> list[str]:
        running = [
            state for state in list(self._begun.values()) if state.task not in self._computed
        ]
        lines = [
            ", ".join([state.task.title(self._work), *state.phrases()])
            for state in running[:_MOST_LINES]
        ]
        if len(running) > _MOST_LINES:
            lines.append(f"and {len(running) - _MOST_LINES} more")
        return lines + self._footer()


class Leader:
    """A watcher of folds, which names the pipeline with the best score so far."""

    def __init__(self, work: Workload) -> None:
        self._work = work
        self._ranking_folds = set(work.compared_indices)
        self._outcomes: dict[int, dict[int, Outcome]] = defaultdict(dict)  # by pipeline and fold
        self._scores: dict[tuple[int, int], float] = {}

    def __call__(self, state: TaskState, event: ProgressEvent) -> None:
        task = state.task
        if isinstance(event, TaskEnded) and isinstance(task, FoldTask) and event.result.prediction:
            # The members of ensembles are numbered after the experiment's own pipelines.
            is_member = task.pipeline >= len(self._work.pipelines)
            if task.fold in self._ranking_folds and not is_member:
                self._outcomes[task.pipeline][task.fold] = event.result

    def lines(self) -> list[str]:
        """Name the best pipeline. Folds vary in difficulty, so use only those that all finished."""
        # Copy, because another thread may add outcomes while this one draws.
        folds_of = {pipeline: set(folds) for pipeline, folds in self._outcomes.copy().items()}
        common = set.intersection(*folds_of.values()) if folds_of else set()
        if not common:
            return []
        means = {
            pipeline: fmean(self._score(pipeline, fold) for fold in common) for pipeline in folds_of
        }
        best = max(means, key=lambda pipeline: means[pipeline])
        if math.isnan(means[best]):
            return []
        metric = METRIC_WORDS[self._work.metric]
        score = f"{metric} {means[best]:.3f} on {counted(len(common), 'fold')}"
        suffix = " of simulated data" if self._work.trials.dataset.simulated else ""
        return [f"Best so far: {self._work.pipelines_and_members[best].name}, {score}{suffix}"]

    def _score(self, pipeline: int, fold: int) -> float:
        if (pipeline, fold) not in self._scores:
            split = self._work.folds[fold]
            outcome = self._outcomes[pipeline][fold]
            self._scores[pipeline, fold] = fmean(
                self._work.metrics_of(split, outcome, subject)[self._work.metric]
                for subject in self._work.tested_subjects(split)
            )
        return self._scores[pipeline, fold]
