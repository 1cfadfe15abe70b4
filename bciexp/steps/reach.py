"""Which stretch of time can influence what a chain of steps gives."""

from collections.abc import Iterator
from itertools import takewhile
from typing import NamedTuple

from bciexp.dsp.filters import design, filter_reach, notch_design, resampling_reach
from bciexp.paradigms.layout import Layout
from bciexp.paradigms.trials import Span
from bciexp.pipeline.tree import Pipeline
from bciexp.steps.band_stack import BandStack
from bciexp.steps.spatial import CommonAverage, Laplacian, PickChannels
from bciexp.steps.temporal import BandPass, Crop, Notch, Resample

_SAMPLE_BY_SAMPLE = (Crop, PickChannels, CommonAverage, Laplacian)


class Reach(NamedTuple):
    """How far a filter looks back, and unless it is causal, ahead."""

    seconds: float
    name: str


def reaches(chain: Pipeline, recorded: Layout) -> Iterator[Reach]:
    """One for each of its filters of the continuous recording."""
    causal, sfreq = chain.causal, recorded.sfreq
    if chain.band is not None:
        low, high = chain.band
        seconds = filter_reach(design(sfreq, low, high, 4), sfreq, causal=causal)
        yield Reach(seconds, f"the {low:g}-{high:g} Hz band")
    for step in chain.steps[: chain.n_continuous]:
        own = step.settings
        if step.source is BandPass:
            sections = design(sfreq, own["low"], own["high"], own["order"])
            yield Reach(filter_reach(sections, sfreq, causal=causal), "bandpass")
        elif step.source is Notch:
            sections = notch_design(sfreq, min(own["frequencies"]), own["quality"])
            yield Reach(filter_reach(sections, sfreq, causal=causal), "notch")
        elif step.source is BandStack:
            designs = (design(sfreq, *band, 4) for band in step.build(recorded, 0).edges())
            yield Reach(max(filter_reach(one, sfreq, causal=causal) for one in designs), step.name)
        elif step.source is Resample:
            yield Reach(resampling_reach(sfreq, own["to"], causal=causal), "resample")
            sfreq = own["to"]
        elif not step.is_ours:
            return  # it may have changed the rate


def read_window(chain: Pipeline) -> Span:
    """Its window, or what a crop keeps of it before any step has mixed samples."""
    first = takewhile(lambda s: s.source in _SAMPLE_BY_SAMPLE, chain.steps[chain.n_continuous :])
    crops = [step.settings["window"] for step in first if step.source is Crop]
    start, end = crops[-1] if crops else chain.window
    return start, end


def felt_span(chain: Pipeline, recorded: Layout) -> Span:
    """Its `read_window`, and as far around that as its filters reach."""
    (start, end), far = read_window(chain), max((s for s, _ in reaches(chain, recorded)), default=0)
    return start - far, end if chain.causal else end + far
