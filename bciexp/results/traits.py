"""A pipeline's traits, and the sentences that say which pipelines compare like for like.

The *traits* are its frequency band, its time window, whether it is causal, and which of the test
subject's trials it uses (``target_use``). A pipeline may score higher because of them, rather than
because it decodes better. The summary table has a column for each.

``traits`` has them by pipeline, with its ``family`` (classical, neural or mixed), as in::

    {"csp_lda": {"band": "[8, 32]", "window": "[0.5, 4]", "causal": True,
                 "target_use": "none", "family": "classical"}}

``ranked`` has the pipelines' names, best first.
"""

import json
import math
import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import pandas as pd

from bciexp.errors import joined
from bciexp.pipeline.library import varies_with_seed
from bciexp.pipeline.recipe import Recipe
from bciexp.pipeline.tree import Pipeline
from bciexp.results.comparisons import Comparison
from bciexp.results.described_steps import Descriptions, describe
from bciexp.results.lead_text import finding_of
from bciexp.results.number_text import gap_text, gap_unit, score_text
from bciexp.results.pairs import TIE, pairs_of
from bciexp.results.tables import TableRow
from bciexp.spec.pipelines import (
    INHERITED,
    AutoSpec,
    ChainSpec,
    EnsembleSpec,
    PipelineSpec,
    StepSpec,
    UnionSpec,
)
from bciexp.spec.record import Record
from bciexp.spec.searches import holds_search

# Each trait's column, with its name in a sentence.
_TRAIT_NAMES = {
    "band": "band",
    "window": "window",
    "causal": "causality",
    "target_use": "target use",
}
SEARCHED = "searched"  # shown for a value that is left to a hyperparameter search
UNFILTERED = "unfiltered"

_TARGET_USE_PHRASES = {
    "none": "none of the test subject's trials",
    "past": "the test subject's earlier unlabelled trials",
    "unlabelled": "the test subject's unlabelled trials",
    "labelled": "the test subject's labelled trials",
}
_CERTAINTIES = {
    "better": "which is unlikely to be chance",
    "equivalent": "which is within the margin",
    "open": "which may be chance",
    "one seed": "which one seed cannot tell from luck",
}
_MOST_GROUPS = 3  # at most this many groups of equal traits get a sentence

_Trait = Literal["band", "window"]  # the two that are intervals
_Interval = tuple[float, float]
_UNLIMITED: dict[_Trait, _Interval] = {"band": (0, math.inf), "window": (-math.inf, math.inf)}


def traits_of(record: Record, pipeline_name: str) -> dict[str, Any]:
    """Return a pipeline's ``band``, ``window``, ``causal`` and ``family``, as the summary has them.

    The band and the window are what remains after the pipeline's filters and crops. With several
    branches or members, they are the smallest intervals that cover all of them.
    """
    pipeline = record.experiment.pipelines[pipeline_name]
    return {
        "band": _interval_text(pipeline, "band", record.descriptions),
        "window": _interval_text(pipeline, "window", record.descriptions),
        "causal": pipeline.causal,
        "family": _family(pipeline, record.descriptions),
    }


def trait_text(trait: str, value: Any) -> str:
    """Put a trait's value into words.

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
    return any(map(_is_random, pipeline.all_steps))


def _is_random(step: Recipe) -> bool:
    # `source` is the step's class, or else a plain scikit-learn estimator.
    if not step.is_step_class:
        return varies_with_seed(step.source)
    # The seed is either filled in by bciexp ("given"), or set by the user.
    has_seed = step.gets_from_bciexp("random_state") or "random_state" in step.settings
    return has_seed and bool(step.source.varies_with_seed)


def _family(pipeline: PipelineSpec, stored: Descriptions) -> str:
    """Say whether a pipeline is ``neural`` or ``classical``. An ensemble may be ``mixed``."""
    if isinstance(pipeline, EnsembleSpec):
        families = {_family(member, stored) for member in pipeline.members.values()}
        return families.pop() if len(families) == 1 else "mixed"
    if isinstance(pipeline, AutoSpec) and pipeline.networks:
        return "mixed"
    # The last step may be a search among several classifiers, which `all_steps` lists.
    classifiers = ChainSpec(steps=pipeline.steps[-1:]).all_steps()
    is_neural = any(describe(step, stored).is_network for step in classifiers)
    return "neural" if is_neural else "classical"


def _interval_text(pipeline: PipelineSpec, trait: _Trait, stored: Descriptions) -> str:
    """Write the band or the window that spans those of all the pipeline's chains."""
    intervals = list(_chain_intervals(pipeline, trait, stored, _UNLIMITED[trait]))
    if None in intervals:
        return SEARCHED
    start = min(interval[0] for interval in intervals if interval)
    end = max(interval[1] for interval in intervals if interval)
    is_unfiltered = trait == "band" and (start, end) == _UNLIMITED["band"]
    return UNFILTERED if is_unfiltered else f"[{start:g}, {end:g}]"


def _chain_intervals(
    node: PipelineSpec, trait: _Trait, stored: Descriptions, kept: _Interval, inherited: Any = None
) -> Iterator[_Interval | None]:
    """Yield the band or the window of each chain, or None for one where it is searched.

    ``kept`` is the interval that earlier steps let through. For a union's branch, ``inherited`` is
    the band or window setting of the enclosing chain.
    """
    if isinstance(node, EnsembleSpec):
        for member in node.members.values():
            yield from _chain_intervals(member, trait, stored, kept)
        return
    chain_limits = getattr(node, trait)
    if chain_limits is INHERITED:
        chain_limits = inherited
    for step in node.steps:
        if isinstance(step, UnionSpec):  # later steps get features, so they narrow nothing
            for branch in step.branches:
                yield from _chain_intervals(branch, trait, stored, kept, chain_limits)
            return
        if isinstance(step, StepSpec):
            description = describe(step, stored)
            step_limits = getattr(description, trait)
            is_unset = step_limits is None and chain_limits is None
            # A step uses its default band if none is set, and no high-pass filter came before.
            if trait == "band" and is_unset and kept[0] == 0:  # kept[0] is the low edge
                step_limits = description.default_band
            if step_limits == SEARCHED:
                yield None
                return
            kept = _narrowed(kept, step_limits)
    yield None if holds_search(chain_limits) else _narrowed(kept, chain_limits)


def _narrowed(interval: _Interval, limits: Any) -> _Interval:
    """Return the part of an interval within a pair of limits. None is no limit."""
    start, end = interval
    low, high = limits or (None, None)
    return (start if low is None else max(start, low), end if high is None else min(end, high))


def varying_traits(rows: Sequence[TableRow]) -> list[str]:
    return [trait for trait in _TRAIT_NAMES if len({row[trait] for row in rows}) > 1]


def unlikeness_sentences(pair: TableRow, traits: Mapping[str, TableRow]) -> list[str]:
    """Name the traits in which the two pipelines of a pair differ, if any."""
    first, second = traits[pair["first"]], traits[pair["second"]]
    contrasts = joined(
        f"{_TRAIT_NAMES[trait]} ({trait_text(trait, first[trait])} against "
        f"{trait_text(trait, second[trait])})"
        for trait in varying_traits([first, second])
    )
    return [f"{pair['first']} and {pair['second']} differ in {contrasts}."] if contrasts else []


def like_for_like_sentences(
    comparison: Comparison, traits: Mapping[str, TableRow], failed_networks: Collection[str]
) -> list[str]:
    """Compare pipelines within each group of equal traits, and classical with neural ones.

    The ``failed_networks`` learnt nothing, and take no part.
    """
    ranked = comparison.ranked
    varying = varying_traits([traits[name] for name in ranked])
    contenders = [name for name in ranked if name not in failed_networks]
    family_bests = best_of_each_family(contenders, traits)
    if not varying:
        return []

    def has_both_families(names: Sequence[str]) -> bool:
        return bool(best_of_each_family(names, traits))

    by_traits = defaultdict(list)
    for name in ranked:
        by_traits[tuple(traits[name][trait] for trait in varying)].append(name)
    like_contenders = ([name for name in like if name in contenders] for like in by_traits.values())
    groups = [names for names in like_contenders if len(names) > 1]
    # Prefer the groups that have both families, but show them in their original order.
    by_preference = sorted(groups, key=lambda names: not has_both_families(names))
    shown_groups = [names for names in groups if names in by_preference[:_MOST_GROUPS]]

    sentences = []
    if len(by_traits) == len(ranked):
        sentences.append("No two pipelines were given the same, so no comparison is like for like.")
    for names in shown_groups:
        shared = joined(_trait_phrase(trait, traits[names[0]][trait]) for trait in varying)
        # Compare the two families if possible, and else the best two. If that leaves out the
        # group's best pipeline, name it first.
        rivals = best_of_each_family(names, traits) or names[:2]
        leader_clause = "" if rivals[0] == names[0] else f"{names[0]} leads, and "
        lead_clause = _lead_clause(comparison, rivals, traits)
        sentences.append(f"Among like pipelines ({shared}), {leader_clause}{lead_clause}.")
    if family_bests and not any(map(has_both_families, shown_groups)):
        differing = varying_traits([traits[name] for name in family_bests])
        differing_names = joined(_TRAIT_NAMES[trait] for trait in differing)
        lead_clause = _lead_clause(comparison, family_bests, traits)
        sentences.append(
            f"Classical against neural, though unlike in {differing_names}: {lead_clause}."
        )
    return sentences


def _trait_phrase(trait: str, value: Any) -> str:
    if trait == "target_use":
        return _TARGET_USE_PHRASES[value]
    return f"a searched {trait}" if value == SEARCHED else trait_text(trait, value)


def best_of_each_family(ranked: Sequence[str], traits: Mapping[str, TableRow]) -> list[str]:
    """List the best classical and the best neural pipeline, the better first, if there are both."""
    best = {traits[name]["family"]: name for name in reversed(ranked)}  # better ones overwrite
    if not {"classical", "neural"} <= best.keys():
        return []
    return sorted([best["classical"], best["neural"]], key=ranked.index)


def _lead_clause(
    comparison: Comparison, names: Sequence[str], traits: Mapping[str, TableRow]
) -> str:
    """Say by how much one pipeline leads another, and whether that is significant."""
    metric = comparison.metric
    are_of_both_families = {traits[name]["family"] for name in names} == {"classical", "neural"}

    def described(name: str) -> str:
        """Name a pipeline with its mean score, and with its family if that differs."""
        family = f"the {traits[name]['family']} " if are_of_both_families else ""
        return f"{family}{name} ({score_text(comparison.unit_scores[name].mean(), metric)})"

    first, second = map(described, names)
    difference = comparison.differences(*names).mean()
    if difference < TIE:
        return f"{first} ties with {second}"
    pair = pairs_of(comparison.pairs, names[0], names[1:]).get(names[1])
    certainty = _CERTAINTIES.get(finding_of(pair) if pair else "", "which is not tested")
    gap = gap_text(difference, metric) + gap_unit(metric)
    return f"{first} leads {second} by {gap}, {certainty}"


def by_window_length(
    summary: pd.DataFrame, pipelines: Mapping[str, PipelineSpec], traits: Mapping[str, TableRow]
) -> dict[str, pd.DataFrame]:
    """Find each series of pipelines that differ in nothing but the end of their window.

    Return, by each series' name, its rows of the summary, indexed by the window's length in
    seconds. A pipeline with several rows, one per class pair, gets their mean.
    """
    # (the spec without windows, the window's start) -> window length -> the pipeline's name
    names_by_length: dict[tuple[str, float], dict[float, str]] = defaultdict(dict)
    for name in summary["pipeline"].unique():
        if traits[name]["window"] != SEARCHED:  # a tuned window has no single length
            start, end = json.loads(traits[name]["window"])
            series_key = repr(_without_windows(pipelines[name]).to_json()), start
            length_s = round(end - start, 6)  # removes floating-point error
            names_by_length[series_key][length_s] = name
    means = summary.groupby("pipeline").mean(numeric_only=True)
    series = {}
    for names in names_by_length.values():
        if len(names) > 1:
            lengths = sorted(names)
            # Strip the suffix, such as "_2.5s", that the setting `lengths:` adds to a name.
            title = re.sub(r"_[\d.]+s$", "", names[lengths[-1]])
            series[title] = means.loc[[names[length] for length in lengths]].set_axis(lengths)
    return series


def _without_windows(node: Any) -> Any:
    """Remove a pipeline spec's windows, and its members' names, which may contain a length."""
    match node:
        case EnsembleSpec():
            members = enumerate(map(_without_windows, node.members.values()))
            numbered = {str(number): member for number, member in members}
            return replace(node, window=None, members=numbered)
        case ChainSpec():
            return replace(node, window=None, steps=tuple(map(_without_windows, node.steps)))
        case UnionSpec():
            return UnionSpec(tuple(map(_without_windows, node.branches)))
    return node
