"""The span of time that can influence the output of a *chain*, a pipeline without branches.

That span is longer than the chain's window: a filter spreads earlier samples into the window, and a
non-causal filter spreads later samples too. The length of this spread is the filter's *reach*. The
checks for confounds use it to tell whether a pipeline can have seen the cue or the task.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from bciexp.dsp.filters import butterworth_sections, filter_reach
from bciexp.paradigms.layout import Layout, Span
from bciexp.pipeline.step import BAND_ORDER
from bciexp.pipeline.tree import Pipeline


class Reach(NamedTuple):
    """How far a named filter looks back and, unless it is causal, ahead."""

    seconds: float
    name: str


def reaches(chain: Pipeline, recording_layout: Layout) -> Iterator[Reach]:
    """Yield the reach of the chain's band-pass, and of each step that runs before epoching."""
    layout = replace(recording_layout, band=chain.band, causal=chain.causal)
    if chain.band is not None:
        low, high = chain.band
        sections = butterworth_sections(layout.sfreq, low, high, BAND_ORDER)
        seconds = filter_reach(sections, layout.sfreq, causal=chain.causal)
        yield Reach(seconds, f"the {low:g}-{high:g} Hz band")
    for recipe in chain.steps[: chain.n_continuous]:
        # Only a `Step` declares its reach, and a third-party estimator does not.
        step = recipe.build(layout, seed=0) if recipe.is_step_class else None
        if step is None or (seconds := step.reach_seconds()) is None:
            return  # an unknown step may change the sampling rate, so later reaches are unknown too
        if seconds:
            yield Reach(seconds, recipe.name)
        layout = step.layout_after(layout)


def read_window(chain: Pipeline) -> Span:
    """Return the chain's window, narrowed by any cropping steps that come first after epoching.

    Only built-in spatial filters may precede them, as other steps may mix samples across time.
    """
    start, end = chain.window
    for recipe in chain.steps[chain.n_continuous :]:
        if not (recipe.is_step_class and recipe.scope == "trial"):  # it is fitted, or unknown
            break
        if cropped := recipe.source.window_kept(recipe.settings):
            start, end = cropped
        elif not (
            recipe.is_built_in and recipe.source.mixes_channels
        ):  # not a built-in spatial filter
            break
    return start, end


def filtered_span(chain: Pipeline, recording_layout: Layout) -> Span:
    """Return the chain's `read_window`, widened by the longest reach of its filters."""
    start, end = read_window(chain)
    furthest = max((reach.seconds for reach in reaches(chain, recording_layout)), default=0)
    return start - furthest, (end if chain.causal else end + furthest)
