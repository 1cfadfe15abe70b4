"""The ``replay`` section of an experiment."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field

from bciexp.errors import SettingError, under
from bciexp.online.rule import Every, Rule, Seconds
from bciexp.settings import Fraction, NonNegative, Positive, check_fields, match_key, settings_of
from bciexp.spec.searches import Choice, Range, read_dimension

IDLE_NAMES = ("rest", "idle", "relax")
TIMING = ("gather", "dwell", "refractory")
_SELF_PACED = {"gather": 0.5, "dwell": 0.5, "refractory": 2.0}
_POINTS_BY_NAME = {"threshold": 41}  # of a range without a step
_USUAL_POINTS, _MOST_TIMINGS, _MOST_VALUES = 5, 200, 200

_Search = Annotated[dict[str, Any], Field(description="a search")]


@dataclass(frozen=True, kw_only=True)
class Replay:
    """Also score the causal pipelines on their test runs as a stream.

    Parameters
    ----------
    every : the seconds from one decision to the next
    cued : decide only after each cue; by default under erp
    idle : the class that gives no command; auto is the non-target, or one named rest, idle or relax
    threshold : the share of the evidence that a class must exceed; auto is the one with the most
        hits within false_per_minute, on training runs
    temperature : what divides the scores' logarithms; by default 1, unless the threshold is auto
        and the classifier is all but certain of many windows
    false_per_minute : the false commands that auto and searches allow
    gather : over how many seconds of decisions evidence is gathered; by default 0.5, and 0 if cued
    dwell : the seconds that a class must stay above the threshold; by default 0.5, and 0 if cued
    refractory : the seconds after a command without another; by default 2, and 0 if cued
    task : how many seconds a task lasts; by default the dataset's, or else up to the window's end
    grace : how many seconds after its task a command still counts for it
    """

    every: Every = 0.25
    cued: bool | None = None
    idle: str | None = "auto"
    threshold: Fraction | Literal["auto"] | _Search = "auto"
    temperature: Positive | None = None
    false_per_minute: NonNegative = 1.0
    gather: Seconds | _Search | None = None
    dwell: Seconds | _Search | None = None
    refractory: Seconds | _Search | None = None
    task: Positive | None = None
    grace: Seconds = 1.0

    def __post_init__(self) -> None:
        check_fields(self)
        self.values("threshold")
        if (size := math.prod(len(self.values(name)) or 1 for name in TIMING)) > _MOST_TIMINGS:
            raise SettingError(
                f"searches {size} combinations of gather, dwell and refractory, and the most is "
                f"{_MOST_TIMINGS}. Give fewer values"
            )

    @property
    def learns(self) -> bool:
        """Whether its rule is chosen on training runs."""
        return not all(isinstance(getattr(self, name), float) for name in ("threshold", *TIMING))

    def values(self, name: str) -> list[float]:
        """The values to try for the threshold or one of `TIMING`. Empty for ``auto`` or None."""
        if not isinstance(given := getattr(self, name), Mapping):
            return [given] if isinstance(given, float) else []
        with under(name):
            found = _values_to_try(read_dimension(given), _POINTS_BY_NAME.get(name, _USUAL_POINTS))
            return [float(settings_of(Rule)[name].check(value)) for value in found]

    def resolved(
        self, classes: Sequence[str], task_s: float | None, window_end: float, *, is_erp: bool
    ) -> Self:
        """With the defaults that depend on the experiment.

        A task lasts ``task_s`` where that is known, and else until ``window_end`` after its cue.
        """
        cued, idle = is_erp if self.cued is None else self.cued, self.idle
        if idle == "auto":
            named = (name for name in classes if name.casefold() in IDLE_NAMES)
            idle = classes[0] if is_erp else next(named, None)
        elif idle is not None:
            with under("idle"):
                idle = match_key(idle, dict.fromkeys(classes), "class")
        unset = [name for name in TIMING if getattr(self, name) is None]
        timing: dict[str, Any] = {name: 0.0 if cued else _SELF_PACED[name] for name in unset}
        task = self.task or task_s or max(window_end, self.every)
        return replace(self, cued=cued, idle=idle, task=task, **timing)

    def rule(self) -> Rule:
        """The rule before any choice, with the largest of any searched values. Resolve it first.

        Until a threshold is chosen, only an idle class can tell when to give no command.
        """
        return Rule(
            every=self.every,
            cued=bool(self.cued),
            idle=self.idle,
            threshold=max(self.values("threshold"), default=float(self.idle is None)),
            temperature=self.temperature or 1.0,
            **{name: max(self.values(name)) for name in TIMING},
        )


def _values_to_try(dimension: object, n_points: int) -> list[Any]:
    if isinstance(dimension, Choice):
        return dimension.of
    if not isinstance(dimension, Range):
        raise SettingError("takes the searches float, int, log and choice", "search")
    if dimension.size == math.inf:
        spaced = np.geomspace if dimension.log else np.linspace
        return list(spaced(dimension.low, dimension.high, n_points).round(10).tolist())
    if dimension.size > _MOST_VALUES:
        raise SettingError(f"gives over {_MOST_VALUES} values. Make it larger", "step")
    return list(dimension.values())
