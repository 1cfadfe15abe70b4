"""The ``tuning`` section of an experiment."""

from dataclasses import dataclass, replace
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from bciexp.errors import SettingError, listing
from bciexp.evaluation.metrics import METRICS
from bciexp.evaluation.splits import Folds
from bciexp.settings import Count, Positive, check_fields

COSTS = ("n_channels", "latency")
"""The objectives that are minimised."""

_USUAL_TRIALS = 50
_Objectives = Annotated[
    tuple[str, ...],
    BeforeValidator(lambda value: [value] if isinstance(value, str) else value, str | list[str]),
    Field(min_length=1, description="a list such as [accuracy, n_channels]"),
]


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """How to search.

    Parameters
    ----------
    trials : the most settings to try in a study; by default 50, or the whole of a grid
    seconds : the time after which a study starts no new search trial
    inner_folds : the most folds that score a search trial
    sampler : what proposes the settings
    pruner : what ends a hopeless search trial after some of its folds
    objectives : a metric; for `bciexp tune`, it may be followed by n_channels or latency
    per_subject : for `bciexp tune`, one study for each subject
    storage : a folder for the journals, or an Optuna storage URL; by default in the cache
    """

    trials: Count | None = None
    seconds: Positive | None = None
    inner_folds: Folds = 5
    sampler: Literal["tpe", "random", "grid", "nsga2"] = "tpe"
    pruner: Literal["median", "wilcoxon"] | None = None
    objectives: _Objectives = ("accuracy",)
    per_subject: bool = False
    storage: str | None = None

    def __post_init__(self) -> None:
        check_fields(self)
        if self.metric not in METRICS:
            cause = f"must start with one of {listing(METRICS)}, not {self.metric!r}"
            raise SettingError(cause, "objectives")
        costs = self.objectives[1:]
        if len(set(costs) & set(COSTS)) < len(costs):
            cause = f"after the metric may come {' and '.join(COSTS)}, once each"
            raise SettingError(cause, "objectives")
        if costs and self.pruner:
            raise SettingError("cannot prune with several objectives. Remove one of them", "pruner")

    def for_folds(self) -> "Tuning":
        """Without the options that only `bciexp tune` has. A fold needs one winner."""
        return replace(self, objectives=self.objectives[:1], per_subject=False)

    @property
    def metric(self) -> str:
        return self.objectives[0]

    @property
    def most_trials(self) -> int | None:
        if self.trials is None and self.seconds is None and self.sampler != "grid":
            return _USUAL_TRIALS
        return self.trials

    @property
    def method(self) -> tuple[object, ...]:
        """All that decides a study's search trials but its budget."""
        return self.inner_folds, self.sampler, self.pruner, self.objectives
