"""The report's opening, in plain words."""

import math
from collections.abc import Collection

from bciexp.errors import counted, listing
from bciexp.results.comparisons import ALPHA, Comparison


def answer(comparison: Comparison, aligning: Collection[str], shuffled: bool) -> list[str]:
    """A headline, and the sentences that support it. ``aligning`` use unlabelled test trials."""
    if comparison.scores.empty:
        return ["No pipeline finished all its folds, so there is nothing to compare."]
    leader, units = comparison.by_subject.columns[0], comparison.units
    mean, low, high = comparison.estimate(units[leader])
    basis = counted(len(units), "fold" if comparison.one_subject else "subject")
    interval = f" (95% interval {max(low, 0):.1%} to {min(high, 1):.1%})" if len(units) > 1 else ""
    level = (
        f"{leader} labels {mean:.1%} of the test trials right{interval}, over {basis}. "
        f"Chance is {comparison.chance:.1%}"
    )
    if comparison.baseline > comparison.chance:
        level += f", but always naming a subject's commonest class gets {comparison.baseline:.1%}"
    level += "." if comparison.beats_chance(leader) else f". {leader} is not clearly above that."
    if shuffled:
        if above := [name for name in units if comparison.beats_chance(name)]:
            verdict = (
                f"{listing(above)} beat{'s' if len(above) == 1 else ''} chance: look for a leak"
            )
        else:
            verdict = "no pipeline is clearly above chance, as it should be"
        return [f"With shuffled labels, {verdict}.", level]
    note = [f"{leader} uses the test subject's unlabelled trials."] if leader in aligning else []
    if units.shape[1] == 1:
        return [f"{leader} scores {mean:.1%}.", level, *note]
    headline, *details = _lead(comparison, leader)
    return [headline, level, *details, *note]


def _lead(comparison: Comparison, leader: str) -> list[str]:
    own = comparison.pairs[comparison.pairs["first"] == leader]
    next_best, clear = own.iloc[0], own["p_holm"] < ALPHA
    gap, rival = f"{100 * next_best['difference']:.1f} points", next_best["second"]
    if next_best["n"] < 2:
        return [f"{leader} leads {rival} by {gap}, on one fold, which allows no test."]
    if next_best["difference"] < 1e-9:
        headline = f"{leader} and {rival} tie."
    elif clear.iloc[0]:
        headline = f"{leader} leads {rival} by {gap}, and the difference is unlikely to be chance."
    else:
        headline = f"{leader} leads {rival} by {gap}, but the difference may well be chance."
    unit = "folds" if comparison.one_subject else "subjects"
    sentences = [
        f"It is better than {rival} in {next_best['wins']} of {next_best['n']} {unit} and worse in "
        f"{next_best['losses']} (corrected p = {p_text(next_best['p_holm'])})."
    ]
    if not math.isnan(next_best["low"]):
        ends = f"{100 * next_best['low']:+.1f} and {100 * next_best['high']:+.1f}"
        sentences.append(f"The difference lies between {ends} points (95% interval).")
    if len(own) > 1:
        beaten = listing(own["second"][clear], 8) or "none of the other pipelines"
        sentences.append(f"After correction for all comparisons, it clearly beats {beaten}.")
    if comparison.one_subject:
        sentences.append("This is one subject, so it says nothing of other people.")
    return [headline, *sentences]


def p_text(value: float) -> str:
    return "-" if value != value else f"{value:.3f}" if value >= 0.001 else f"{value:.0e}"
