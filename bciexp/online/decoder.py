"""`Decoder`: a fitted pipeline with the channels, rate and classes needed to decode new signals.

Cross-validation uses one to replay test runs as a stream, and a saved `Model` is a subclass. The
functions below check that new signals have suitable channels and a suitable sampling rate.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from bciexp.data.electrodes import channel_index, channel_indices
from bciexp.data.recording import Subject, is_rate
from bciexp.errors import DataError, listing
from bciexp.paradigms.layout import Layout
from bciexp.pipeline.fitted import FittedPipeline
from bciexp.pipeline.memo import Memo
from bciexp.pipeline.rows import CuedRun, OneSubject, Rows
from bciexp.pipeline.walk import Walk

UNNAMED = "new"
"""The name of the subject and of the dataset, for signals that come without such names."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Decoder:
    """A fitted pipeline, ready for signals from outside its experiment.

    Attributes
    ----------
    layout : the channels and sampling rate of the continuous runs that it was fitted on
    seed : the random seed for the steps that need no fitting
    amplitude : the typical amplitude of its filtered trials, in microvolts. Signals of a very
        different amplitude are refused. None disables that check.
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
        """The start and end of a trial, in seconds from the cue, over all the branches."""
        return self.fitted.pipeline.span

    @property
    def causal(self) -> bool:
        """Whether a trial's prediction uses no samples after the end of its window."""
        return self.fitted.pipeline.causal

    @property
    def channels(self) -> tuple[str, ...]:
        """The channels that its input must have."""
        return self.layout.channels


def new_rows(
    decoder: Decoder, runs: Sequence[CuedRun], subject: Subject = UNNAMED, dataset: str = UNNAMED
) -> Rows:
    """Present one person's runs as test trials, in the form that a pipeline takes (`Rows`).

    The runs must already have the decoder's channels and sampling rate.
    """
    return Rows.all_of(OneSubject(runs, decoder.layout, decoder.classes, subject, dataset), "test")


def new_walk(decoder: Decoder) -> Walk:
    """Return a `Walk` for one set of `new_rows`. It cuts them once for each band and window."""
    return Walk(decoder.seed, Memo(keeps_cut_trials=True))


def matched_channels(name: object, needed: Sequence[str], offered: Sequence[str]) -> list[int]:
    """Return the index of each needed channel in ``offered``. ``name`` names the input."""
    if lacking := [channel for channel in needed if channel_index(channel, offered) is None]:
        raise DataError(
            f"{name} lacks the channel {listing(map(repr, lacking))}, which the model needs. "
            f"It has {listing(offered)}. Fit a model on the channels that you have"
        )
    lower_case = [channel.casefold() for channel in offered]
    indices = channel_indices(needed, offered)
    if repeated := [offered[i] for i in indices if lower_case.count(lower_case[i]) > 1]:
        raise DataError(f"{name} has several channels named {listing(repeated)}. Rename them")
    return indices


def require_rate(name: object, sfreq: float, decoder: Decoder) -> None:
    """Refuse the input ``name`` if its sampling rate is too low for the decoder's bands."""
    if not is_rate(sfreq):
        raise DataError(f"{name} has a rate of {sfreq:g} Hz. It needs a regular one above 0")
    chains = decoder.fitted.pipeline.chains()  # its branches, each with its own band
    highest_hz = max((chain.band[1] for chain in chains if chain.band), default=0)
    if highest_hz >= sfreq / 2:
        cause = f"{name} is at {sfreq:g} Hz, too slow for the model's band up to {highest_hz:g} Hz"
        raise DataError(f"{cause}. Record at {decoder.sfreq:g} Hz")
