"""Pipelines that were given different things, and the comparisons that are still fair."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from bciexp.errors import joined
from bciexp.results.comparisons import Comparison
from bciexp.results.traits import TRAITS, trait_text
from bciexp.results.wording import gap_text, gap_unit, score_text

Traits = Mapping[str, Any]

_NAMES = {"band": "band", "window": "window", "causal": "causality", "target_use": "target use"}
_KNOWLEDGE = {
    "none": "none of the test subject's trials",
    "past": "the test subject's earlier unlabelled trials",
    "unlabelled": "the test subject's unlabelled trials",
    "labelled": "the test subject's labelled trials",
}
_MOST_GROUPS = 3


def unlikeness(ranked: Sequence[Traits]) -> str:
    """How the best two differ, and in what else the others do. Empty if all are alike."""
    (first, second), keys = ranked[:2], varying_traits(ranked[:2])
    both = joined(
        f"{_NAMES[key]} ({trait_text(key, first[key])} against {trait_text(key, second[key])})"
        for key in keys
    )
    more = joined(_NAMES[key] for key in varying_traits(ranked) if key not in keys)
    if both:
        return f"the two differ in {both}" + (f", and the others also in {more}" if more else "")
    return f"the other pipelines differ from them in {more}" if more else ""


def among_like(
    comparison: Comparison, ranked: Sequence[str], traits: Mapping[str, Traits]
) -> list[str]:
    """The leader of each group of like pipelines, and classical against neural."""
    varying, groups = varying_traits([traits[name] for name in ranked]), defaultdict(list)
    for name in ranked:
        groups[tuple(traits[name][key] for key in varying)].append(name)
    overall = _best_of_each_family(ranked, traits)
    if not varying:
        adds_to_headline = overall and len(ranked) > 2
        return (
            [f"Of the two families, {_lead_clause(comparison, overall, traits)}."]
            if adds_to_headline
            else []
        )
    like = [names for names in groups.values() if len(names) > 1]
    # Where room is short, the groups that hold both families have the most to say.
    shown = sorted(like, key=lambda names: not _best_of_each_family(names, traits))[:_MOST_GROUPS]
    sentences = (
        [] if like else ["No two pipelines were given the same, so no comparison is like for like."]
    )
    for names in (names for names in like if names in shown):
        setting = joined(_trait_phrase(key, traits[names[0]][key]) for key in varying)
        rivals = _best_of_each_family(names, traits) or names[:2]
        ahead = "" if rivals[0] == names[0] else f"{names[0]} leads, and "
        contest = _lead_clause(comparison, rivals, traits)
        sentences.append(f"Among like pipelines ({setting}), {ahead}{contest}.")
    if overall and not any(_best_of_each_family(names, traits) for names in shown):
        unlike = joined(_NAMES[key] for key in varying_traits([traits[name] for name in overall]))
        contest = _lead_clause(comparison, overall, traits)
        sentences.append(f"Classical against neural, though unlike in {unlike}: {contest}.")
    return sentences


def varying_traits(pipelines: Sequence[Traits]) -> list[str]:
    return [key for key in TRAITS if len({own[key] for own in pipelines}) > 1]


def _trait_phrase(key: str, value: Any) -> str:
    text = _KNOWLEDGE[value] if key == "target_use" else trait_text(key, value)
    return f"a searched {key}" if text == "searched" else text


def _best_of_each_family(ranked: Sequence[str], traits: Mapping[str, Traits]) -> list[str]:
    """The best classical and the best neural pipeline, the better first; or else nothing."""
    best = {traits[name]["family"]: name for name in reversed(ranked)}
    if not {"classical", "neural"} <= best.keys():
        return []
    return sorted([best["classical"], best["neural"]], key=ranked.index)


def _lead_clause(comparison: Comparison, names: Sequence[str], traits: Mapping[str, Traits]) -> str:
    pair, metric = comparison.pair(*names), comparison.metric
    has_both = {traits[name]["family"] for name in names} == {"classical", "neural"}
    first, second = (
        f"{f'the {family} ' if has_both else ''}{name} "
        f"({score_text(comparison.units[name].mean(), metric)})"
        for name in names
        for family in [traits[name]["family"]]
    )
    if pair["difference"] < 1e-9:
        return f"{first} ties with {second}"
    certainty = "which is unlikely to be chance" if pair["clear"] else "which may be chance"
    if pair["one_seed"]:
        certainty = "which one seed cannot tell from luck"
    gap = gap_text(pair["difference"], metric) + gap_unit(metric)
    return f"{first} leads {second} by {gap}, {certainty}"
