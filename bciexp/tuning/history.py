"""What a *study* (one hyperparameter search) has tried, as plain data that needs no Optuna.

A *search trial* is one *point* (a combination of settings), scored on the inner folds. A plain
"trial" would mean an EEG epoch. The events at the end report a study's progress while it runs.
"""

import json
from dataclasses import dataclass, field
from typing import Any

from bciexp.progress_events import ProgressEvent

Point = dict[str, Any]
"""A value for each search, by its name: a number, the label of an option, or a list of channels."""


def point_key(point: Point) -> str:
    """Return a text that is equal for equal points, whether a number is written as 8 or as 8.0."""
    return json.dumps(json.loads(json.dumps(point), parse_int=float), sort_keys=True)


@dataclass(frozen=True)
class SearchTrial:
    """One point that a study has tried.

    Attributes
    ----------
    state : ``running``, ``pruned``, ``failed`` or ``complete``. Only a complete one has a score.
    settings : the point
    params : the point as Optuna drew it, in which a subset of channels is a few numbers
    selection_score : the metric over the inner folds
    is_transient : whether it failed for a cause outside its settings, such as a lack of memory
    started, ended : in seconds since 1970
    curves : a network's training curves by name, as [step, value] pairs. The steps count the epochs
        through all the inner folds.
    """

    number: int
    state: str
    settings: Point
    seconds: float
    params: dict[str, Any] = field(default_factory=dict)
    selection_score: float | None = None
    channels: list[str] = field(default_factory=list)
    n_channels: int | None = None
    fit_s: float | None = None
    predict_s: float | None = None
    latency: float | None = None
    error: str = ""
    is_transient: bool = False
    started: float | None = None
    ended: float | None = None
    curves: dict[str, list[list[float]]] = field(default_factory=dict)

    def costs(self, objectives: tuple[str, ...]) -> list[float]:
        """Return its value for each objective, with the score negated so that lower is better."""
        return [-(self.selection_score or 0), *(getattr(self, name) for name in objectives[1:])]


@dataclass(frozen=True)
class History:
    """The search trials of one study, in order.

    Attributes
    ----------
    study : its name
    importance : the relative importance of each of Optuna's params for the score
    begun : a random id, which tells a resumed study from a new study of the same name
    """

    study: str
    objectives: tuple[str, ...]
    trials: list[SearchTrial]
    importance: dict[str, float]
    begun: str = ""

    @property
    def seconds(self) -> float:
        return sum(trial.seconds for trial in self.trials)

    @property
    def complete(self) -> list[SearchTrial]:
        return [trial for trial in self.trials if trial.state == "complete"]

    @property
    def is_provisional(self) -> bool:
        """Whether some search trials failed transiently, and will be retried when it resumes."""
        return any(trial.is_transient for trial in self.trials)

    @property
    def failure(self) -> str:
        """The reason why the study has no `best` search trial, or an empty text if it has one."""
        if self.complete:
            return ""
        return f"all {len(self.trials)} search trials failed, the first with {self.trials[0].error}"

    @property
    def best(self) -> SearchTrial:
        """The search trial with the highest score. Ties go to fewer channels, then to the first."""
        return min(self.complete, key=lambda t: (t.costs(self.objectives)[0], t.n_channels))

    @property
    def front(self) -> list[SearchTrial]:
        """The Pareto front: the search trials that no other beats or equals on every objective.

        They are in the order of rising score, and so of rising cost.
        """
        front: list[SearchTrial] = []
        for trial in sorted(self.complete, key=lambda trial: trial.costs(self.objectives)):
            costs = trial.costs(self.objectives)
            is_dominated = any(
                all(a <= b for a, b in zip(better.costs(self.objectives), costs, strict=True))
                for better in front
            )
            if not is_dominated:
                front.append(trial)
        return front[::-1]


@dataclass(frozen=True)
class StudyBegan(ProgressEvent):
    """A study has been started or resumed. ``name`` and ``begun`` are those of its `History`."""

    name: str
    begun: str  # the study's random id


@dataclass(frozen=True)
class SearchTrialBegan(ProgressEvent):
    """A search trial has its settings, and is about to be scored."""

    trial: SearchTrial


@dataclass(frozen=True)
class SearchTrialEnded(ProgressEvent):
    """A search trial has ended. ``is_earlier`` means that it was read from the storage."""

    trial: SearchTrial
    is_earlier: bool
