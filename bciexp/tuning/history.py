"""A finished search, as plain values."""

from dataclasses import dataclass, field
from operator import le
from typing import Any


@dataclass(frozen=True)
class SearchTrial:
    """One setting that a study has tried. Only a ``complete`` one has a score."""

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

    def costs(self, objectives: tuple[str, ...]) -> list[float]:
        """The objectives, all turned so that lower is better."""
        return [-(self.selection_score or 0), *(getattr(self, name) for name in objectives[1:])]


@dataclass(frozen=True)
class History:
    """The search trials of one study, in order."""

    study: str
    objectives: tuple[str, ...]
    trials: list[SearchTrial]
    importance: dict[str, float]

    @classmethod
    def from_json(cls, values: dict[str, Any]) -> "History":
        trials = [SearchTrial(**trial) for trial in values["trials"]]
        return cls(values["study"], tuple(values["objectives"]), trials, values["importance"])

    @property
    def seconds(self) -> float:
        return sum(trial.seconds for trial in self.trials)

    @property
    def complete(self) -> list[SearchTrial]:
        return [trial for trial in self.trials if trial.state == "complete"]

    @property
    def failure(self) -> str:
        """Why there is no `best`; empty if there is one."""
        if self.complete:
            return ""
        return f"all {len(self.trials)} trials failed, the first with {self.trials[0].error}"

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
