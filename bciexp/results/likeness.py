"""Which pipelines were given the same things, and so can be compared like for like.

A pipeline's *traits* are its band, its window, whether it is causal, and what it knew of the test
subject. A lead over a pipeline with other traits may come from those, and not from better decoding.
This file makes the verdict's sentences about that.
"""

import json
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from bciexp.errors import joined
from bciexp.results.comparisons import TIE, Comparison
from bciexp.results.number_text import gap_text, gap_unit, score_text
from bciexp.results.tables import TableRow
from bciexp.results.traits import SEARCHED, TRAITS, trait_text
from bciexp.spec.pipelines import ChainSpec, EnsembleSpec, PipelineSpec, UnionSpec

_TRAIT_NAMES = {
    "band": "band",
    "window": "window",
    "causal": "causality",
    "target_use": "target use",
}
_TARGET_USE_PHRASES = {
    "none": "none of the test subject's trials",
    "past": "the test subject's earlier unlabelled trials",
    "unlabelled": "the test subject's unlabelled trials",
    "labelled": "the test subject's labelled trials",
}
_MOST_GROUPS = 3


def varying_traits(pipelines: Sequence[TableRow]) -> list[str]:
    """List the traits in which some of these pipelines differ."""
    return [trait for trait in TRAITS if len({pipeline[trait] for pipeline in pipelines}) > 1]


def unlikeness_clause(ranked: Sequence[TableRow]) -> str:
    """Say how the best two pipelines differ, and in what else the rest do. If none does, ''."""
    first, second = ranked[:2]
    of_best_two = varying_traits([first, second])
    of_the_rest = [trait for trait in varying_traits(ranked) if trait not in of_best_two]
    further = joined(_TRAIT_NAMES[trait] for trait in of_the_rest)
    if not of_best_two:
        return f"the other pipelines differ from them in {further}" if further else ""
    contrasts = joined(
        f"{_TRAIT_NAMES[trait]} ({trait_text(trait, first[trait])} against "
        f"{trait_text(trait, second[trait])})"
        for trait in of_best_two
    )
    clause = f"the two differ in {contrasts}"
    return f"{clause}, and the others also in {further}" if further else clause


def like_for_like_sentences(
    comparison: Comparison, ranked: Sequence[str], traits: Mapping[str, TableRow]
) -> list[str]:
    """Say who leads in each group of like pipelines, and set classical against neural."""
    varying = varying_traits([traits[name] for name in ranked])
    family_leaders = _family_leaders(ranked, traits)
    if not varying:
        if not family_leaders or len(ranked) == 2:  # the headline has compared those two
            return []
        return [f"Of the two families, {_lead_clause(comparison, family_leaders, traits)}."]

    by_traits = defaultdict(list)
    for name in ranked:
        by_traits[tuple(traits[name][trait] for trait in varying)].append(name)
    groups = [names for names in by_traits.values() if len(names) > 1]
    # Where room is short, the groups that hold both families have the most to say.
    preferred = sorted(groups, key=lambda names: not _family_leaders(names, traits))[:_MOST_GROUPS]
    shown_groups = [names for names in groups if names in preferred]

    sentences = []
    if not groups:
        sentences.append("No two pipelines were given the same, so no comparison is like for like.")
    for names in shown_groups:
        shared = joined(_trait_phrase(trait, traits[names[0]][trait]) for trait in varying)
        rivals = _family_leaders(names, traits) or names[:2]
        ahead = "" if rivals[0] == names[0] else f"{names[0]} leads, and "
        contest = _lead_clause(comparison, rivals, traits)
        sentences.append(f"Among like pipelines ({shared}), {ahead}{contest}.")
    if family_leaders and not any(_family_leaders(names, traits) for names in shown_groups):
        unlike = varying_traits([traits[name] for name in family_leaders])
        unlike_names = joined(_TRAIT_NAMES[trait] for trait in unlike)
        contest = _lead_clause(comparison, family_leaders, traits)
        sentences.append(f"Classical against neural, though unlike in {unlike_names}: {contest}.")
    return sentences


def _trait_phrase(trait: str, value: Any) -> str:
    if trait == "target_use":
        return _TARGET_USE_PHRASES[value]
    return f"a searched {trait}" if value == SEARCHED else trait_text(trait, value)


def _family_leaders(ranked: Sequence[str], traits: Mapping[str, TableRow]) -> list[str]:
    """List the best classical and the best neural pipeline, the better first, if there are both."""
    best = {traits[name]["family"]: name for name in reversed(ranked)}
    if not {"classical", "neural"} <= best.keys():
        return []
    return sorted([best["classical"], best["neural"]], key=ranked.index)


def _lead_clause(
    comparison: Comparison, names: Sequence[str], traits: Mapping[str, TableRow]
) -> str:
    """Say by how much the first of two pipelines leads the second, and how surely."""
    pair, metric = comparison.pair(*names), comparison.metric
    are_of_both_families = {traits[name]["family"] for name in names} == {"classical", "neural"}

    def described(name: str) -> str:
        family = f"the {traits[name]['family']} " if are_of_both_families else ""
        return f"{family}{name} ({score_text(comparison.units[name].mean(), metric)})"

    first, second = map(described, names)
    if pair["difference"] < TIE:
        return f"{first} ties with {second}"
    if pair["one_seed"]:
        certainty = "which one seed cannot tell from luck"
    elif pair["clear"]:
        certainty = "which is unlikely to be chance"
    else:
        certainty = "which may be chance"
    gap = gap_text(pair["difference"], metric) + gap_unit(metric)
    return f"{first} leads {second} by {gap}, {certainty}"


def by_window_length(
    summary: pd.DataFrame,
    pipelines: Mapping[str, PipelineSpec],
    traits: Mapping[str, TableRow],
) -> dict[str, pd.DataFrame]:
    """Find each series of pipelines that differ in nothing but the end of their window.

    Returns
    -------
    For each series' name, its rows of the summary, indexed by the window's length in seconds.
    Class pairs are averaged.
    """
    names_by_length: dict[tuple[str, float], dict[float, str]] = defaultdict(dict)
    for name in summary["pipeline"].unique():
        if traits[name]["window"] != SEARCHED:
            start, end = json.loads(traits[name]["window"])
            shared = repr(_without_windows(pipelines[name]).to_json()), start
            names_by_length[shared][round(end - start, 6)] = name
    means = summary.groupby("pipeline").mean(numeric_only=True)
    series = {}
    for names in names_by_length.values():
        if len(names) > 1:
            lengths = sorted(names)
            title = re.sub(r"_[\d.]+s$", "", names[lengths[-1]])  # `lengths:` adds this suffix
            series[title] = means.loc[[names[length] for length in lengths]].set_axis(lengths)
    return series


def _without_windows(node: Any) -> Any:
    """Blank out the windows in a pipeline's spec, and the names of members, which may have one."""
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
