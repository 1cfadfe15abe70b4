"""Sentences that say which pipelines had the same inputs, and so compare like for like.

A pipeline's *traits* are its band, its window, whether it is causal, and its ``target_use`` (which
of the test subject's trials it used). A pipeline may score higher because of its traits, rather
than because it decodes better.

``traits`` maps each pipeline's name to its traits and its ``family``: classical, neural or mixed.
``ranked`` always has the best pipeline first.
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
_MOST_GROUPS = 3  # at most this many groups of equal traits get a sentence


def varying_traits(pipelines: Sequence[TableRow]) -> list[str]:
    """List the traits in which some of these pipelines differ."""
    return [trait for trait in TRAITS if len({pipeline[trait] for pipeline in pipelines}) > 1]


def unlikeness_clause(ranked: Sequence[TableRow]) -> str:
    """Name the traits that differ between the best two pipelines, and then any others that vary."""
    first, second = ranked[:2]
    best_two_traits = varying_traits([first, second])
    other_traits = [trait for trait in varying_traits(ranked) if trait not in best_two_traits]
    other_names = joined(_TRAIT_NAMES[trait] for trait in other_traits)
    if not best_two_traits:
        return f"the other pipelines differ from them in {other_names}" if other_names else ""
    contrasts = joined(
        f"{_TRAIT_NAMES[trait]} ({trait_text(trait, first[trait])} against "
        f"{trait_text(trait, second[trait])})"
        for trait in best_two_traits
    )
    clause = f"the two differ in {contrasts}"
    return f"{clause}, and the others also in {other_names}" if other_names else clause


def like_for_like_sentences(
    comparison: Comparison, ranked: Sequence[str], traits: Mapping[str, TableRow]
) -> list[str]:
    """Compare pipelines within each group of equal traits, and classical with neural ones."""
    varying = varying_traits([traits[name] for name in ranked])
    family_bests = _best_of_each_family(ranked, traits)
    if not varying:
        if not family_bests or len(ranked) == 2:  # the report already compares the best two
            return []
        return [f"Of the two families, {_lead_clause(comparison, family_bests, traits)}."]

    by_traits = defaultdict(list)
    for name in ranked:
        by_traits[tuple(traits[name][trait] for trait in varying)].append(name)
    groups = [names for names in by_traits.values() if len(names) > 1]
    # Prefer the groups that have both families, but show them in their original order.
    by_preference = sorted(groups, key=lambda names: not _best_of_each_family(names, traits))
    shown_groups = [names for names in groups if names in by_preference[:_MOST_GROUPS]]

    sentences = []
    if not groups:
        sentences.append("No two pipelines were given the same, so no comparison is like for like.")
    for names in shown_groups:
        shared = joined(_trait_phrase(trait, traits[names[0]][trait]) for trait in varying)
        # Compare the two families if possible, and else the best two. If that leaves out the
        # group's best pipeline, name it first.
        rivals = _best_of_each_family(names, traits) or names[:2]
        leader_clause = "" if rivals[0] == names[0] else f"{names[0]} leads, and "
        lead_clause = _lead_clause(comparison, rivals, traits)
        sentences.append(f"Among like pipelines ({shared}), {leader_clause}{lead_clause}.")
    if family_bests and not any(_best_of_each_family(names, traits) for names in shown_groups):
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


def _best_of_each_family(ranked: Sequence[str], traits: Mapping[str, TableRow]) -> list[str]:
    """List the best classical and the best neural pipeline, the better first, if there are both."""
    best = {traits[name]["family"]: name for name in reversed(ranked)}  # better ones overwrite
    if not {"classical", "neural"} <= best.keys():
        return []
    return sorted([best["classical"], best["neural"]], key=ranked.index)


def _lead_clause(
    comparison: Comparison, names: Sequence[str], traits: Mapping[str, TableRow]
) -> str:
    """Say by how much one pipeline leads another, and whether that is significant."""
    pair, metric = comparison.pair(*names), comparison.metric
    are_of_both_families = {traits[name]["family"] for name in names} == {"classical", "neural"}

    def described(name: str) -> str:
        """Name a pipeline with its mean score, and with its family if that differs."""
        family = f"the {traits[name]['family']} " if are_of_both_families else ""
        return f"{family}{name} ({score_text(comparison.units[name].mean(), metric)})"

    first, second = map(described, names)
    if pair["difference"] < TIE:
        return f"{first} ties with {second}"
    if pair["one_seed"]:  # the result depends on the random seed, and only one seed ran
        certainty = "which one seed cannot tell from luck"
    elif pair["clear"]:  # statistically significant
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
    A pipeline with several rows, one per class pair, gets their mean.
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
