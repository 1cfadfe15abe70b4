"""The settings of a stream: when it decides, and how its class scores become commands.

A stream classifies a window every ``every`` seconds: all the time (*self-paced*), or only after a
cue (*cued*). The class probabilities of the last ``gather`` seconds are pooled into the *evidence*.
A class gives a command once its evidence has exceeded ``threshold`` for ``dwell`` seconds.

`Replay` is the ``replay`` section of an experiment, in which a setting may be "auto" or a search
over several values. `Rule` has one value for each setting, which `thresholds.py` chooses.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field

from bciexp.errors import SettingError, under
from bciexp.settings import Fraction, NonNegative, Positive, check_fields, match_key, settings_of
from bciexp.spec.searches import Choice, Range, read_dimension

IDLE_NAMES = ("rest", "idle", "relax")
"""A class with one of these names gives no command, unless the user says otherwise."""
TIMING = ("gather", "dwell", "refractory")

_SELF_PACED_TIMING = {"gather": 0.5, "dwell": 0.5, "refractory": 2.0}
# How many values are tried in a searched range that has no step.
_N_THRESHOLD_POINTS = 41
_N_TIMING_POINTS = 5
_MAX_VALUES = 200  # in the search of one setting
_MAX_TIMING_COMBINATIONS = 200
_ROUNDING = 1e-9  # keeps an exact multiple of `every` from being rounded the wrong way

_Seconds = Annotated[float, Field(ge=0, le=600)]
_Interval = Annotated[float, Field(gt=0, le=3600)]
_Search = Annotated[dict[str, Any], Field(description="a search")]


@dataclass(frozen=True, kw_only=True)
class Rule:
    """How a stream makes commands. `Replay` describes the fields, which here have one value each.

    Attributes
    ----------
    gain : if there are two commands, the factor that turns the difference of their evidence into a
        control signal from -1 to 1. Some competitions score that signal.
    """

    every: _Interval
    cued: bool
    idle: str | None
    threshold: Fraction
    gather: _Seconds
    dwell: _Seconds
    refractory: _Seconds
    temperature: Positive = 1.0
    gain: float = 1.0

    def __post_init__(self) -> None:
        check_fields(self)

    @property
    def n_gathered(self) -> int:
        """How many windows make up the evidence: the newest, and ``gather`` seconds before it."""
        return int(self.gather / self.every + _ROUNDING) + 1

    @property
    def n_dwell_windows(self) -> int:
        """How many windows must follow the first one above the threshold, before a command."""
        return math.ceil(self.dwell / self.every - _ROUNDING)


@dataclass(frozen=True, kw_only=True)
class Replay:
    """Also score the causal pipelines on their test runs as a stream.

    Parameters
    ----------
    every : the seconds from one decision to the next
    cued : decide only after each cue; the default for the erp paradigm
    idle : the class that gives no command; auto is the non-target, or one named rest, idle or relax
    threshold : the share of the evidence that a class must exceed; auto takes the value that gives
        the most correct commands on training runs without exceeding false_per_minute
    temperature : the softmax temperature of the class scores; by default 1, unless the threshold is
        auto and many windows have probabilities near 1
    false_per_minute : the most false commands a minute that auto and searches allow
    gather : the seconds over which evidence is pooled; by default 0.5, and 0 if cued
    dwell : the seconds that a class must stay above the threshold; by default 0.5, and 0 if cued
    refractory : the least seconds between two commands; by default 2, and 0 if cued
    task : how many seconds the person performs a task after its cue; by default the dataset's
        value, or else up to the window's end
    grace : how many seconds after the end of a task a command still counts for that task
    """

    every: _Interval = 0.25
    cued: bool | None = None
    idle: str | None = "auto"
    threshold: Fraction | Literal["auto"] | _Search = "auto"
    temperature: Positive | None = None
    false_per_minute: NonNegative = 1.0
    gather: _Seconds | _Search | None = None
    dwell: _Seconds | _Search | None = None
    refractory: _Seconds | _Search | None = None
    task: Positive | None = None
    grace: _Seconds = 1.0

    def __post_init__(self) -> None:
        check_fields(self)
        self.values("threshold")  # called only to raise for an invalid search
        n_combinations = math.prod(len(self.values(name)) or 1 for name in TIMING)
        if n_combinations > _MAX_TIMING_COMBINATIONS:
            raise SettingError(
                f"searches {n_combinations} combinations of gather, dwell and refractory, and the "
                f"most is {_MAX_TIMING_COMBINATIONS}. Give fewer values"
            )

    @property
    def needs_tuning(self) -> bool:
        """Whether some setting of the rule has to be chosen on training runs."""
        return not all(isinstance(getattr(self, name), float) for name in ("threshold", *TIMING))

    def values(self, name: str) -> list[float]:
        """List the values to try for the threshold or one of `TIMING`; empty for "auto" or None."""
        setting = getattr(self, name)
        if not isinstance(setting, Mapping):
            return [setting] if isinstance(setting, float) else []
        n_points = _N_THRESHOLD_POINTS if name == "threshold" else _N_TIMING_POINTS
        with under(name):
            values = _values_to_try(read_dimension(setting), n_points)
            # Each value must be valid for the field of that name in `Rule`.
            return [float(settings_of(Rule)[name].check(value)) for value in values]

    def resolved(
        self, classes: Sequence[str], task_s: float | None, window_end: float, *, is_erp: bool
    ) -> Self:
        """Fill in the defaults that depend on the experiment.

        The task duration defaults to the dataset's ``task_s``, or else to ``window_end``.
        """
        cued = is_erp if self.cued is None else self.cued
        timing: dict[str, Any] = {
            name: 0.0 if cued else _SELF_PACED_TIMING[name]
            for name in TIMING
            if getattr(self, name) is None
        }
        idle = self._idle_class(classes, is_erp=is_erp)
        task = self.task or task_s or max(window_end, self.every)
        return replace(self, cued=cued, idle=idle, task=task, **timing)

    def rule(self) -> Rule:
        """Return the rule to use before any tuning. Call it on the result of `resolved`.

        A searched setting takes its largest value, which is the most cautious. A threshold of
        "auto" becomes 1, which gives no command. With an idle class it becomes 0, because
        predicting that class already withholds commands.
        """
        return Rule(
            every=self.every,
            cued=bool(self.cued),
            idle=self.idle,
            threshold=max(self.values("threshold"), default=1.0 if self.idle is None else 0.0),
            temperature=self.temperature or 1.0,
            **{name: max(self.values(name)) for name in TIMING},
        )

    def _idle_class(self, classes: Sequence[str], *, is_erp: bool) -> str | None:
        if self.idle is None:
            return None
        if self.idle != "auto":
            with under("idle"):
                return match_key(self.idle, dict.fromkeys(classes), "class")
        if is_erp:
            return classes[0]  # the non-target
        return next((name for name in classes if name.casefold() in IDLE_NAMES), None)


def _values_to_try(search: object, n_points: int) -> list[Any]:
    """List all the values of a search, or ``n_points`` along a range that has no step."""
    if isinstance(search, Choice):
        return search.of
    if not isinstance(search, Range):
        raise SettingError("takes the searches float, int, log and choice", "search")
    if search.size == math.inf:  # a continuous range
        spaced = np.geomspace if search.log else np.linspace
        return list(spaced(search.low, search.high, n_points).round(10).tolist())
    if search.size > _MAX_VALUES:
        raise SettingError(f"gives over {_MAX_VALUES} values. Make it larger", "step")
    return list(search.values())
