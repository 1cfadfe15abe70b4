"""A pipeline's traits: the properties that must be equal for a comparison to be fair.

They are the band and the window that it reads, whether it is causal, and which of the test
subject's trials it uses (``target_use``). The summary table has a column for each.

A *chain* is a linear sequence of steps. It may hold a *union* of parallel branches, and an
*ensemble* has several members. A *searched* value is left to a hyperparameter search.
``stored`` holds the saved descriptions of a user's own steps.
"""

import math
from collections.abc import Iterator
from typing import Any, Literal

from bciexp.pipeline.library import varies_with_seed
from bciexp.pipeline.recipe import Recipe
from bciexp.pipeline.tree import Pipeline
from bciexp.results.described_steps import Descriptions, describe
from bciexp.spec.pipelines import (
    INHERITED,
    ChainSpec,
    EnsembleSpec,
    PipelineSpec,
    StepSpec,
    UnionSpec,
)
from bciexp.spec.record import Record
from bciexp.spec.searches import holds_search

TRAITS = ("band", "window", "causal", "target_use")
SEARCHED = "searched"
UNFILTERED = "unfiltered"

_Trait = Literal["band", "window"]
_Interval = tuple[float, float]
_UNLIMITED: dict[_Trait, _Interval] = {"band": (0, math.inf), "window": (-math.inf, math.inf)}


def traits_of(record: Record, pipeline_name: str) -> dict[str, Any]:
    """Return a pipeline's ``band``, ``window``, ``causal`` and ``family``, as the summary has them.

    Filters and crops narrow the band and the window, which span all branches and members.
    """
    pipeline = record.experiment.pipelines[pipeline_name]
    stored = record.descriptions
    return {
        "band": _extent_text(pipeline, "band", stored),
        "window": _extent_text(pipeline, "window", stored),
        "causal": pipeline.causal,
        "family": _family(pipeline, stored),
    }


def trait_text(trait: str, value: Any) -> str:
    """Put a value of one of the `TRAITS` into words.

    >>> trait_text("band", "[8, 32]"), trait_text("band", "[1, inf]"), trait_text("causal", False)
    ('8-32 Hz', 'above 1 Hz', 'not causal')
    """
    if trait == "causal":
        return "causal" if value else "not causal"
    if trait == "target_use" or value in (SEARCHED, UNFILTERED):
        return str(value)
    start, end = value.strip("[]").split(", ")
    if trait == "window":
        return f"{start} to {end} s"
    if start == "0":
        return f"below {end} Hz"
    return f"above {start} Hz" if end == "inf" else f"{start}-{end} Hz"


def depends_on_seed(pipeline: Pipeline) -> bool:
    """Tell whether the pipeline's training depends on the random seed."""
    return any(map(_is_random, pipeline.all_steps))


def _is_random(step: Recipe) -> bool:
    if not step.is_step:  # a plain scikit-learn estimator
        return varies_with_seed(step.source)
    has_seed = step.is_given("random_state") or "random_state" in step.settings
    return has_seed and bool(step.source.varies_with_seed)


def _family(pipeline: PipelineSpec, stored: Descriptions) -> str:
    """Say whether a pipeline is ``neural`` or ``classical``. An ensemble may be ``mixed``."""
    if isinstance(pipeline, EnsembleSpec):
        families = {_family(member, stored) for member in pipeline.members.values()}
        return families.pop() if len(families) == 1 else "mixed"
    classifiers = ChainSpec(steps=pipeline.steps[-1:]).all_steps()  # several, if it is searched
    is_neural = any(describe(step, stored).is_network for step in classifiers)
    return "neural" if is_neural else "classical"


def _extent_text(pipeline: PipelineSpec, trait: _Trait, stored: Descriptions) -> str:
    """Write the band or the window that spans those of all the pipeline's chains."""
    intervals = list(_chain_intervals(pipeline, trait, stored, _UNLIMITED[trait], inherited=None))
    if None in intervals:
        return SEARCHED
    start = min(interval[0] for interval in intervals if interval)
    end = max(interval[1] for interval in intervals if interval)
    is_unfiltered = trait == "band" and (start, end) == _UNLIMITED["band"]
    return UNFILTERED if is_unfiltered else f"[{start:g}, {end:g}]"


def _chain_intervals(
    pipeline: PipelineSpec, trait: _Trait, stored: Descriptions, kept: _Interval, inherited: Any
) -> Iterator[_Interval | None]:
    """Yield the band or the window of each chain, or None for one where it is searched.

    ``kept`` is the interval that earlier steps let through. For a union's branch, ``inherited`` is
    the band or window setting of the enclosing chain.
    """
    if isinstance(pipeline, EnsembleSpec):
        for member in pipeline.members.values():
            yield from _chain_intervals(member, trait, stored, kept, inherited=None)
        return
    setting = getattr(pipeline, trait)
    if setting is INHERITED:
        setting = inherited
    for step in pipeline.steps:
        if isinstance(step, UnionSpec):  # later steps get features, so they narrow nothing
            for branch in step.branches:
                yield from _chain_intervals(branch, trait, stored, kept, inherited=setting)
            return
        if isinstance(step, StepSpec):
            description = describe(step, stored)
            extent = getattr(description, trait)
            is_unspecified = extent is None and setting is None
            # A step uses its default band if none is set, and no high-pass filter came before.
            if trait == "band" and is_unspecified and kept[0] == 0:
                extent = description.default_band
            if extent == SEARCHED:
                yield None
                return
            kept = _narrowed(kept, extent)
    yield None if holds_search(setting) else _narrowed(kept, setting)


def _narrowed(interval: _Interval, limits: Any) -> _Interval:
    """Return the part of an interval within a pair of limits. None is no limit."""
    start, end = interval
    low, high = limits or (None, None)
    return (start if low is None else max(start, low), end if high is None else min(end, high))
