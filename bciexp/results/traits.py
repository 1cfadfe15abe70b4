"""A pipeline's traits: the properties that must be equal for a comparison to be fair.

They are its frequency band, its time window, whether it is causal, and which of the test subject's
trials it uses (``target_use``). The summary table has a column for each.

A pipeline is a *chain* of steps, or an *ensemble* of member pipelines. A step may be a *union* of
parallel chains. Bands and windows are therefore collected recursively.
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
SEARCHED = "searched"  # shown for a value that is left to a hyperparameter search
UNFILTERED = "unfiltered"

_Trait = Literal["band", "window"]
_Interval = tuple[float, float]
_UNLIMITED: dict[_Trait, _Interval] = {"band": (0, math.inf), "window": (-math.inf, math.inf)}


def traits_of(record: Record, pipeline_name: str) -> dict[str, Any]:
    """Return a pipeline's ``band``, ``window``, ``causal`` and ``family``, as the summary has them.

    The band and the window are what remains after the pipeline's filters and crops. With several
    branches or members, they are the smallest intervals that cover all of them.
    """
    pipeline = record.experiment.pipelines[pipeline_name]
    user_steps = record.descriptions  # what the record says of steps that are not built in
    return {
        "band": _interval_text(pipeline, "band", user_steps),
        "window": _interval_text(pipeline, "window", user_steps),
        "causal": pipeline.causal,
        "family": _family(pipeline, user_steps),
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
    # `source` is the step's class, or else a plain scikit-learn estimator.
    if not step.is_step:
        return varies_with_seed(step.source)
    # The seed is either filled in by bciexp ("given"), or set by the user.
    has_seed = step.is_given("random_state") or "random_state" in step.settings
    return has_seed and bool(step.source.varies_with_seed)


def _family(pipeline: PipelineSpec, user_steps: Descriptions) -> str:
    """Say whether a pipeline is ``neural`` or ``classical``. An ensemble may be ``mixed``."""
    if isinstance(pipeline, EnsembleSpec):
        families = {_family(member, user_steps) for member in pipeline.members.values()}
        return families.pop() if len(families) == 1 else "mixed"
    # The last step may be a search among several classifiers, which `all_steps` lists.
    classifiers = ChainSpec(steps=pipeline.steps[-1:]).all_steps()
    is_neural = any(describe(step, user_steps).is_network for step in classifiers)
    return "neural" if is_neural else "classical"


def _interval_text(pipeline: PipelineSpec, trait: _Trait, user_steps: Descriptions) -> str:
    """Write the band or the window that spans those of all the pipeline's chains."""
    intervals = list(
        _chain_intervals(pipeline, trait, user_steps, _UNLIMITED[trait], inherited=None)
    )
    if None in intervals:
        return SEARCHED
    start = min(interval[0] for interval in intervals if interval)
    end = max(interval[1] for interval in intervals if interval)
    is_unfiltered = trait == "band" and (start, end) == _UNLIMITED["band"]
    return UNFILTERED if is_unfiltered else f"[{start:g}, {end:g}]"


def _chain_intervals(
    pipeline: PipelineSpec, trait: _Trait, user_steps: Descriptions, kept: _Interval, inherited: Any
) -> Iterator[_Interval | None]:
    """Yield the band or the window of each chain, or None for one where it is searched.

    ``kept`` is the interval that earlier steps let through. For a union's branch, ``inherited`` is
    the band or window setting of the enclosing chain.
    """
    if isinstance(pipeline, EnsembleSpec):
        for member in pipeline.members.values():
            yield from _chain_intervals(member, trait, user_steps, kept, inherited=None)
        return
    chain_interval = getattr(pipeline, trait)
    if chain_interval is INHERITED:
        chain_interval = inherited
    for step in pipeline.steps:
        if isinstance(step, UnionSpec):  # later steps get features, so they narrow nothing
            for branch in step.branches:
                yield from _chain_intervals(
                    branch, trait, user_steps, kept, inherited=chain_interval
                )
            return
        if isinstance(step, StepSpec):
            description = describe(step, user_steps)
            step_interval = getattr(description, trait)
            is_unspecified = step_interval is None and chain_interval is None
            # A step uses its default band if none is set, and no high-pass filter came before.
            if trait == "band" and is_unspecified and kept[0] == 0:  # kept[0] is the low edge
                step_interval = description.default_band
            if step_interval == SEARCHED:
                yield None
                return
            kept = _narrowed(kept, step_interval)
    yield None if holds_search(chain_interval) else _narrowed(kept, chain_interval)


def _narrowed(interval: _Interval, limits: Any) -> _Interval:
    """Return the part of an interval within a pair of limits. None is no limit."""
    start, end = interval
    low, high = limits or (None, None)
    return (start if low is None else max(start, low), end if high is None else min(end, high))
