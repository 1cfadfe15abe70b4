"""A fitted pipeline together with what it must know of its experiment to decode new signals.

A `Decoder` is all that a `Stream` needs. A fold makes one to replay its test runs, and a saved
`Model` is one. This file also checks that new signals have the channels and the rate that it needs.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from bciexp.data.electrodes import channel_index, channel_indices
from bciexp.data.recording import Subject, is_rate
from bciexp.errors import DataError, listing
from bciexp.paradigms.layout import Layout
from bciexp.pipeline.fitted import FittedPipeline
from bciexp.pipeline.rows import CuedRun, OneSubject, Rows

UNNAMED = "new"
"""The name of the subject and of the dataset, for signals that come without any."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Decoder:
    """A fitted pipeline, ready for signals from outside its experiment.

    Attributes
    ----------
    layout : the layout of the continuous runs that it was fitted on
    seed : the random state of its label-free steps
    amplitude : the usual size of its filtered trials, in microvolts. Signals of a very different
        size are refused. With None, their size is not checked.
    """

    fitted: FittedPipeline
    layout: Layout
    classes: tuple[str, ...]
    """The labels that it can give, in the order of the columns of its class scores."""
    seed: int
    amplitude: float | None = None

    @property
    def sfreq(self) -> float:
        """The rate in Hz of the recordings that trained it. Input at another rate is resampled."""
        return self.layout.sfreq

    @property
    def window(self) -> tuple[float, float]:
        """The start and end of a trial, in seconds from the cue. It spans all the branches."""
        return self.fitted.pipeline.span

    @property
    def causal(self) -> bool:
        """Whether a trial's label depends on nothing after its window."""
        return self.fitted.pipeline.causal

    @property
    def channels(self) -> tuple[str, ...]:
        """The channels that its input must have."""
        return self.layout.channels


def new_rows(
    decoder: Decoder, runs: Sequence[CuedRun], subject: Subject = UNNAMED, dataset: str = UNNAMED
) -> Rows:
    """Make test trials of one person's runs, which are on the decoder's channels and rate."""
    source = OneSubject(runs, decoder.layout, decoder.classes, subject, dataset)
    return Rows.all_of(source, "test")


def matched_channels(name: object, needed: Sequence[str], offered: Sequence[str]) -> list[int]:
    """Return the position of each needed channel among those that the input ``name`` offers."""
    if lacking := [channel for channel in needed if channel_index(channel, offered) is None]:
        raise DataError(
            f"{name} lacks the channel {listing(map(repr, lacking))}, which the model needs. "
            f"It has {listing(offered)}. Fit a model on the channels that you have"
        )
    folded = [channel.casefold() for channel in offered]
    positions = channel_indices(needed, offered)
    if repeated := [offered[row] for row in positions if folded.count(folded[row]) > 1]:
        raise DataError(f"{name} has several channels named {listing(repeated)}. Rename them")
    return positions


def require_rate(name: object, sfreq: float, decoder: Decoder) -> None:
    """Refuse the input ``name`` if its sampling rate is too low for the decoder's bands."""
    if not is_rate(sfreq):
        raise DataError(f"{name} has a rate of {sfreq:g} Hz. It needs a regular one above 0")
    chains = decoder.fitted.pipeline.chains()
    highest = max((chain.band[1] for chain in chains if chain.band), default=0)
    if highest >= sfreq / 2:
        cause = f"{name} is at {sfreq:g} Hz, too slow for the model's band up to {highest:g} Hz"
        raise DataError(f"{cause}. Record at {decoder.sfreq:g} Hz")
