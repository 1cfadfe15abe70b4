"""What a user tells the readers, because a file may not say it."""

from dataclasses import dataclass
from typing import Literal

from bciexp.data.units import Unit
from bciexp.errors import DataError

Axis = Literal["trial", "class", "channel", "sample"]
BadChannels = Literal["keep", "drop", "interpolate"]
BadTrials = Literal["keep", "drop"]


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """The settings of the ``files`` dataset that concern one file, and what else the readers need.

    Attributes
    ----------
    bad_channels : None drops them, but for those that `channels` lists
    codes : those that `events` names
    needed : channels that are kept wherever they are found, because a model was fitted on them
    needs_events : False where the classes come from elsewhere
    """

    sfreq: float | None = None
    unit: Unit | None = None
    channels: list[str] | None = None
    channel_names: list[str] | None = None
    bad_channels: BadChannels | None = None
    bad_trials: BadTrials = "drop"
    every: float | None = None
    event_column: str | None = None
    stream: str | None = None
    variable: str | None = None
    axes: list[Axis] | None = None
    codes: tuple[str, ...] = ()
    needed: tuple[str, ...] = ()
    needs_events: bool = True


def no_rate(cause: str) -> DataError:
    return DataError(f"{cause}. Set the dataset's sfreq, as with `bciexp init --set sfreq=250`")


Options = ReadOptions  # SHIM
