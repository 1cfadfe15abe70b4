"""A candidate's kind of model, bands and times in words, to show what a search has found."""

from itertools import pairwise

import numpy as np

from bciexp.paradigms.layout import Layout, Span
from bciexp.pipeline.tree import Pipeline
from bciexp.steps import BandCovariance, FilterBank
from bciexp.tuning.history import Point

TRAITS = ("model", "bands", "times")


def traits_of_candidate(pipeline: Pipeline, point: Point, layout: Layout) -> dict[str, str]:
    """Describe the pipeline of a point by each of `TRAITS`. ``layout`` is the recordings'."""
    bands: list[Span | None] = []
    times: list[Span] = []
    for chain in pipeline.chains():
        chain_bands, chain_times = _divisions(chain, layout)
        bands += chain_bands
        times += chain_times
    last_steps = " > ".join(step.name for step in pipeline.steps[-2:]) or "vote"
    model = str(point.get("candidate") or point.get("model") or last_steps)
    if point.get("copies", 1) > 1:
        model += " with delays"
    return {
        "model": model,
        "bands": "unfiltered" if None in bands else _spans_text(list(filter(None, bands)), "Hz"),
        "times": _spans_text(times, "s"),
    }


def _divisions(chain: Pipeline, layout: Layout) -> tuple[list[Span | None], list[Span]]:
    """Return the bands and the spans of time into which a chain divides a trial."""
    for index, recipe in enumerate(chain.steps):
        if recipe.is_a(BandCovariance, FilterBank) and (inputs := chain.layouts(layout)[index:]):
            step = recipe.build(inputs[0], seed=0)
            moments = np.linspace(*chain.window, getattr(step, "spans", 1) + 1).tolist()
            return list(step.edges()), list(pairwise(moments))
    return [chain.band], [chain.window]


def _spans_text(spans: list[Span], unit: str) -> str:
    """List intervals. Of more than two that adjoin, give only their range and their number.

    >>> _spans_text([(8, 14), (14, 32), (8, 14)], "Hz"), _spans_text([(0, 1), (1, 2), (2, 3)], "s")
    ('8-14, 14-32 Hz', '0-3 s in 3 parts')
    """
    spans = sorted(set(spans))
    if len(spans) > 2 and all(one[1] == other[0] for one, other in pairwise(spans)):
        return f"{spans[0][0]:.3g}-{spans[-1][1]:.3g} {unit} in {len(spans)} parts"
    return ", ".join(f"{start:.3g}-{end:.3g}" for start, end in spans) + f" {unit}"
