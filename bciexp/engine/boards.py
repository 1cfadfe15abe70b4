"""What the terminal says of folds and studies while they run."""

import math
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from statistics import fmean

from bciexp.engine.outcome import Outcome
from bciexp.engine.watching import Cell, Watcher
from bciexp.engine.workload import Workload
from bciexp.errors import counted, listing
from bciexp.evaluation.metrics import WORDS
from bciexp.events import Event
from bciexp.pipeline.tree import Pipeline
from bciexp.progress import Progress
from bciexp.tuning.space import tuned_in, tuning_of

_MOST_LINES = 8


@dataclass
class _Activity:
    """How far a fold or a study has got."""

    title: str
    most_trials: int | None = None
    most_seconds: float | None = None
    is_searching: bool = False
    n_trials: int = 0
    n_earlier: int = 0
    seconds: float = 0.0
    earlier_s: float = 0.0
    best: float = -math.inf
    epoch: tuple[int, int] | None = None
    inner: tuple[int, int] = (0, 1)
    vote: tuple[int, int] = (0, 1)
    has_searched: bool = False

    def hear(self, event: Event) -> None:
        if event["kind"] == "study":
            self.is_searching = self.has_searched = True
            self.n_trials = self.n_earlier = 0
            self.seconds = self.earlier_s = 0.0
            self.best = -math.inf
        elif event["kind"] == "trial":
            found, self.epoch = event["found"], None
            self.n_trials += 1
            self.seconds += found["seconds"]
            if event["is_earlier"]:
                self.n_earlier, self.earlier_s = self.n_trials, self.seconds
            if found["state"] == "complete":
                self.best = max(self.best, found["selection_score"])
        elif event["kind"] == "epoch":
            self.is_searching = "trying" in event
            self.epoch = event["epoch"], event["epochs"]
            self.vote = event.get("vote", (0, 1))
            self.inner = event.get("inner", 0), event.get("n_inner", 1)

    @property
    def share(self) -> float:
        """Of what was left of it when this launch began."""
        training = 0.0
        if self.epoch:
            training = self.inner[0] + (self.vote[0] + self.epoch[0] / self.epoch[1]) / self.vote[1]
        if not self.has_searched:
            return training
        shares = [0.0 if self.is_searching else 1.0]
        if self.most_trials:
            done = self.n_trials - self.n_earlier + training / self.inner[1]
            shares.append(done / max(self.most_trials - self.n_earlier, 1))
        if self.most_seconds:
            left = max(self.most_seconds - self.earlier_s, 1e-9)
            shares.append((self.seconds - self.earlier_s) / left)
        return min(max(shares), 1)

    def __str__(self) -> str:
        parts = []
        if self.is_searching:
            number = min(self.n_trials + 1, self.most_trials or math.inf)
            budget = f" of {self.most_trials}" if self.most_trials else ""
            parts.append(f"search trial {number}{budget}")
            parts += [f"inner fold {self.inner[0] + 1} of {self.inner[1]}"] if self.epoch else []
        if self.epoch and self.vote[1] > 1:
            parts.append(f"vote {self.vote[0] + 1} of {self.vote[1]}")
        parts += ["epoch {} of {}".format(*self.epoch)] if self.epoch else []
        if self.is_searching and self.best > -math.inf:
            parts.append(f"best selection score {self.best:.3f}")
        return ", ".join([self.title, *parts])


def _activity(title: str, work: Workload, pipeline: Pipeline) -> _Activity:
    tuning = tuning_of(pipeline, work.tuning)
    return _Activity(title, tuning.most_trials, tuning.seconds)


class FoldBoard(Watcher):
    """The folds that run now, and the pipeline that leads."""

    def __init__(self, work: Workload, to_score: Collection[Cell], metric: str) -> None:
        self.progress = Progress("Scoring folds", len(to_score), self._lines, self._share)
        self._work, self._metric, self._left = work, metric, set(to_score)
        self._active: dict[Cell, _Activity] = {}
        self._scores: dict[int, dict[int, Outcome]] = defaultdict(dict)
        self._measured: dict[Cell, float] = {}
        self._compared = set(work.compared)
        # Beside networks and searches, the other pipelines take no time to speak of.
        slow = {n for n, own in enumerate(work.numbered) if own.uses_device or tuned_in(own)}
        self._timed = {cell for cell in to_score if cell[0] in slow} or set(to_score)
        self._n_timed = 0

    def heard(self, event: Event) -> None:
        p, s = cell = event["cell"][0], event["cell"][1]
        if event["kind"] == "fold" and cell in self._left:
            work = self._work
            tested = listing(
                (who for who, _ in work.runner.trials.by_subject(work.folds[s].test)), 3
            )
            count = len(work.splits) * work.numbered[p].seeds
            title = (
                f"{work.numbered[p].name}: fold {s + 1} of {max(count, s + 1)}, subject {tested}"
            )
            self._active[cell] = _activity(title, work, work.numbered[p])
            # A task's folds end together, and run one after another.
            self._active.pop(tuple(event["after"]), None)
        elif cell in self._active:
            self._active[cell].hear(event)
        self.progress.tick()

    def ended(self, cell: Cell, outcome: Outcome) -> None:
        self._active.pop(cell, None)
        if outcome.prediction and cell[0] < len(self._work.pipelines) and cell[1] in self._compared:
            self._scores[cell[0]][cell[1]] = outcome
        if cell in self._left:
            self._left.remove(cell)
            self._n_timed += cell in self._timed
            self.progress()

    def _share(self) -> float:
        begun = (own.share for cell, own in self._active.copy().items() if cell in self._timed)
        return (self._n_timed + sum(begun)) / max(len(self._timed), 1)

    def _lines(self) -> list[str]:
        return [*map(str, list(self._active.values())[:_MOST_LINES]), *self._best()]

    def _best(self) -> list[str]:
        """On the folds that all have finished, as some folds are easier than others."""
        ended = {p: own.copy() for p, own in self._scores.copy().items() if own}
        if not ended or not (common := set.intersection(*map(set, ended.values()))):
            return []
        for p, s in ((p, s) for p in ended for s in common if (p, s) not in self._measured):
            work, split = self._work, self._work.folds[s]
            tested = (subject for subject, _ in work.runner.trials.by_subject(split.test))
            found = (work.metrics_of(split, ended[p][s], subject) for subject in tested)
            self._measured[p, s] = fmean(own[self._metric] for own in found)
        means = {p: fmean(self._measured[p, s] for s in common) for p in ended}
        if math.isnan(means[best := max(means, key=means.__getitem__)]):
            return []
        score = f"{WORDS[self._metric]} {means[best]:.3f} on {counted(len(common), 'fold')}"
        mark = " of simulated data" if self._work.runner.trials.dataset.simulated else ""
        return [f"Best so far: {self._work.numbered[best].name}, {score}{mark}"]


class StudyBoard(Watcher):
    """The studies that run now, each with its best score."""

    def __init__(self, work: Workload, studies: Sequence[tuple[str, Pipeline]]) -> None:
        total = sum(tuning_of(own, work.tuning).most_trials or 0 for _, own in studies)
        self.progress = Progress("Search trials", total, self._lines, self._share)
        self._studies = [_activity(title, work, pipeline) for title, pipeline in studies]
        self._ended: set[int] = set()

    def heard(self, event: Event) -> None:
        self._studies[event.get("task", 0)].hear(event)
        if event["kind"] == "trial":
            self.progress.done = sum(study.n_trials for study in self._studies)
        self.progress.tick()

    def study_ended(self, task: int) -> None:
        self._ended.add(task)

    def _share(self) -> float:
        return fmean(1 if n in self._ended else own.share for n, own in enumerate(self._studies))

    def _lines(self) -> list[str]:
        running = (own for n, own in enumerate(self._studies) if n not in self._ended)
        return [str(own) for own in running if own.has_searched or own.epoch][:_MOST_LINES]


class FitBoard(Watcher):
    """The one fit of a model, after any search."""

    def __init__(self, work: Workload) -> None:
        own = _activity(work.pipelines[0].name, work, work.pipelines[0])
        self.progress = Progress("Fitting", None, lambda: [str(own)], lambda: own.share)
        self._activity = own

    def heard(self, event: Event) -> None:
        self._activity.hear(event)
        self.progress.tick()
