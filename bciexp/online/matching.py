"""Whether a stream or a recording has the channels and the rate that a pipeline needs."""

from collections.abc import Sequence

from bciexp.data.electrodes import channel_index, channel_indices
from bciexp.data.recording import is_rate
from bciexp.errors import DataError, listing
from bciexp.paradigms.layout import Layout
from bciexp.pipeline.tree import Pipeline


def matched_channels(name: object, needed: Sequence[str], given: Sequence[str]) -> list[int]:
    """Where each of the ``needed`` channels stands among those ``given``."""
    if lacking := [channel for channel in needed if channel_index(channel, given) is None]:
        raise DataError(
            f"{name} lacks the channel {listing(map(repr, lacking))}, which the model needs. "
            f"It has {listing(given)}. Fit a model on the channels that you have"
        )
    names = [channel.casefold() for channel in given]
    places = channel_indices(needed, given)
    if twice := [given[place] for place in places if names.count(names[place]) > 1]:
        raise DataError(f"{name} has several channels named {listing(twice)}. Rename them")
    return places


def require_rate(name: object, sfreq: float, pipeline: Pipeline, layout: Layout) -> None:
    if not is_rate(sfreq):
        raise DataError(f"{name} has a rate of {sfreq:g} Hz. It needs a regular one above 0")
    highest = max((chain.band[1] for chain in pipeline.chains() if chain.band), default=0)
    if highest >= sfreq / 2:
        cause = f"{name} is at {sfreq:g} Hz, too slow for the model's band up to {highest:g} Hz"
        raise DataError(f"{cause}. Record at {layout.sfreq:g} Hz")
