"""A finished search, as JSON values."""

from dataclasses import dataclass, field
from operator import le
from typing import Any


@dataclass(frozen=True)
class SearchTrial:
    """One setting that a study has tried. Only a ``complete`` one has a score.

    Attributes
    ----------
    may_pass : whether it failed for a cause outside its settings, such as a lack of memory
    started, ended : in seconds since 1970
    curves : a network's values, by name, as pairs of a step and a value. Each inner fold has as
        many steps as there may be epochs.
    """

    number: int
    state: str
    settings: dict[str, Any]
    seconds: float
    params: dict[str, Any] = field(default_factory=dict)
    selection_score: float | None = None
    channels: list[str] = field(default_factory=list)
    n_channels: int | None = None
    fit_s: float | None = None
    predict_s: float | None = None
    latency: float | None = None
    error: str = ""
    may_pass: bool = False
    started: float | None = None
    ended: float | None = None
    curves: dict[str, list[list[float]]] = field(default_factory=dict)

    def costs(self, objectives: tuple[str, ...]) -> list[float]:
        """The objectives, all turned so that lower is better."""
        return [-(self.selection_score or 0), *(getattr(self, name) for name in objectives[1:])]


@dataclass(frozen=True)
class History:
    """The search trials of one study, in order.

    ``begun`` tells a resumed study from one of the same name that began anew.
    """

    study: str
    objectives: tuple[str, ...]
    trials: list[SearchTrial]
    importance: dict[str, float]
    begun: str = ""

    @classmethod
    def from_json(cls, values: dict[str, Any]) -> "History":
        trials = [SearchTrial(**trial) for trial in values["trials"]]
        return cls(**{**values, "objectives": tuple(values["objectives"]), "trials": trials})

    @property
    def seconds(self) -> float:
        return sum(trial.seconds for trial in self.trials)

    @property
    def complete(self) -> list[SearchTrial]:
        return [trial for trial in self.trials if trial.state == "complete"]

    @property
    def is_provisional(self) -> bool:
        """Whether the next launch will try some of its trials again."""
        return any(trial.may_pass for trial in self.trials)

    @property
    def failure(self) -> str:
        """Why there is no `best`; empty if there is one."""
        if self.complete:
            return ""
        return f"all {len(self.trials)} search trials failed, the first with {self.trials[0].error}"

    @property
    def best(self) -> SearchTrial:
        """The highest score. Ties go to fewer channels, and then to the earlier trial."""
        return min(self.complete, key=lambda a: (a.costs(self.objectives)[0], a.n_channels))

    @property
    def front(self) -> list[SearchTrial]:
        """The trials that no other beats or equals on every objective, cheapest first."""
        front: list[SearchTrial] = []
        for trial in sorted(self.complete, key=lambda a: a.costs(self.objectives)):
            own = trial.costs(self.objectives)
            if not any(all(map(le, f.costs(self.objectives), own)) for f in front):
                front.append(trial)
        return front[::-1]
