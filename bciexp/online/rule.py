"""When a stream is decided on, and how its class scores become commands."""

import math
from dataclasses import dataclass
from typing import Annotated

from pydantic import Field

from bciexp.settings import Fraction, Positive, check_fields

Seconds = Annotated[float, Field(ge=0, le=600)]
Every = Annotated[float, Field(gt=0, le=3600)]


@dataclass(frozen=True, kw_only=True)
class Rule:
    """The settings of `Replay` that make commands, each as one value. They are described there.

    Attributes
    ----------
    gain : of two commands, what scales the difference of their evidence to a control signal
    """

    every: Every
    cued: bool
    idle: str | None
    threshold: Fraction
    gather: Seconds
    dwell: Seconds
    refractory: Seconds
    temperature: Positive = 1.0
    gain: float = 1.0

    def __post_init__(self) -> None:
        check_fields(self)

    @property
    def n_gathered(self) -> int:
        """The windows whose ends lie within ``gather`` of the latest."""
        return int(self.gather / self.every + 1e-9) + 1

    @property
    def n_dwell_windows(self) -> int:
        """The windows that must follow the first one above the threshold."""
        return math.ceil(self.dwell / self.every - 1e-9)
