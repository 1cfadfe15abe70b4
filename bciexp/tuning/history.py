"""What a *study* (one hyperparameter search) has tried, as plain data that needs no Optuna.

A *search trial* is one *point* (a combination of settings), scored on the inner folds. A plain
"trial" would mean an EEG epoch. The events at the end report a study's progress while it runs.
"""

import json
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from bciexp.dsp import Array
from bciexp.progress_events import ProgressEvent

Point = dict[str, Any]
"""The value of each tuned setting, by name: a number, an option's label, or a list of channels."""


def point_key(point: Point) -> str:
    """Return a text that is equal for equal points, whether a number is written as 8 or as 8.0."""
    with_floats = json.loads(json.dumps(point), parse_int=float)
    return json.dumps(with_floats, sort_keys=True)


@dataclass(frozen=True)
class SearchTrial:
    """One point that a study has tried.

    Attributes
    ----------
    state : ``running``, ``pruned``, ``failed`` or ``complete``. Only a complete one can win.
    settings : the point
    params : the raw values that Optuna sampled. They differ from ``settings`` where a subset of
        channels is encoded as numbers.
    seconds : the time to propose, score and store it
    label : its name for a reader
    traits : its pipeline's ``model``, ``bands`` and ``times``, in words
    selection_score : the metric over the inner folds, or over those before it was pruned
    smooth_score : what the search maximises. That of a pruned one is an estimate.
    latency : the median seconds to predict one EEG trial, if that is an objective
    is_transient : whether it failed for a cause outside its settings, such as a lack of memory
    started, ended : in seconds since 1970
    curves : a network's training curves by name, as [step, value] pairs. A step is an epoch,
        and the count goes on from one inner fold to the next.
    """

    number: int
    state: str
    settings: Point
    seconds: float
    params: dict[str, Any] = field(default_factory=dict)
    label: str = ""
    traits: dict[str, str] = field(default_factory=dict)
    selection_score: float | None = None
    smooth_score: float | None = None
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
        """Return a value to minimise for each objective.

        The first objective is the metric, so it is negated. The others name fields of this class.
        """
        return [-(self.selection_score or 0), *(getattr(self, name) for name in objectives[1:])]


@dataclass(frozen=True)
class Winner:
    """What a study has chosen: one search trial, or a blend of several.

    Attributes
    ----------
    shares : each member's part in it, by the search trial's number and with the best first
    factors : the weights of the members' decision values, in the same order
    selection_score : its metric over the inner folds
    corrected_score : an estimate of that score without the luck of having been selected
    seconds : the time that choosing it took
    """

    shares: dict[int, float]
    factors: tuple[float, ...]
    selection_score: float
    corrected_score: float
    seconds: float


@dataclass(frozen=True)
class History:
    """The search trials of one study, in order.

    Attributes
    ----------
    study : its name
    winner : None if no search trial is complete
    importance : the relative importance of each searched setting for the score
    study_id : a random id that the study got when it was created. It tells a resumed
        study from a new study of the same name.
    """

    study: str
    objectives: tuple[str, ...]
    trials: list[SearchTrial]
    winner: Winner | None
    importance: dict[str, float]
    study_id: str = ""

    @property
    def seconds(self) -> float:
        return sum(part.seconds for part in (*self.trials, self.winner) if part)

    @property
    def complete(self) -> list[SearchTrial]:
        return [trial for trial in self.trials if trial.state == "complete"]

    @property
    def is_provisional(self) -> bool:
        """Whether any search trial failed transiently, so that resuming the study retries it."""
        return any(trial.is_transient for trial in self.trials)

    @property
    def failure(self) -> str:
        """The reason why the study has no `best` search trial, or an empty text if it has one."""
        if self.complete:
            return ""
        return f"all {len(self.trials)} search trials failed, the first with {self.trials[0].error}"

    @property
    def best(self) -> SearchTrial:
        """The search trial that has won, or the best member of the blend that has."""
        assert self.winner
        return self.trials[next(iter(self.winner.shares))]

    @property
    def front(self) -> list[SearchTrial]:
        """The Pareto front, by rising score. Of exact ties, only one search trial is kept."""
        front: list[SearchTrial] = []
        # In this order, a search trial can be dominated only by one that comes before it.
        for trial in sorted(self.complete, key=lambda trial: trial.costs(self.objectives)):
            costs = trial.costs(self.objectives)
            is_dominated = any(
                all(a <= b for a, b in zip(better.costs(self.objectives), costs, strict=True))
                for better in front
            )
            if not is_dominated:
                front.append(trial)
        return front[::-1]


class Studied(NamedTuple):
    """A study's history and, for each inner fold, the decision values of the others' winner."""

    history: History
    held_out: Array | None = None


@dataclass(frozen=True)
class StudyBegan(ProgressEvent):
    """A study has been started or resumed. Its name and id are as in its `History`."""

    name: str
    study_id: str
    most_trials: int | None


@dataclass(frozen=True)
class SearchTrialBegan(ProgressEvent):
    """A search trial has its settings, and is about to be scored."""

    trial: SearchTrial


@dataclass(frozen=True)
class SearchTrialEnded(ProgressEvent):
    """A search trial has ended. ``is_earlier``: an earlier run or another process scored it."""

    trial: SearchTrial
    is_earlier: bool


def shown_settings(trial: SearchTrial) -> Point:
    """Return a search trial's settings, with the size of each subset of channels."""
    subsets = {name: value for name, value in trial.settings.items() if isinstance(value, list)}
    return trial.settings | {f"{name}.size": len(subset) for name, subset in subsets.items()}
