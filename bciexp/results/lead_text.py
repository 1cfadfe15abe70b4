"""Sentences on the rows of a table of pairs: who beats whom, and what would settle the rest."""

import math
from collections import defaultdict
from collections.abc import Mapping

from bciexp.errors import joined
from bciexp.evaluation.statistics import ALPHA, MOST_UNITS
from bciexp.results.number_text import gap_text, gap_unit, p_text
from bciexp.results.pairs import TIE
from bciexp.results.tables import TableRow

# What a test finds of the first of a pair, with the words that lead to the second's name.
_FINDINGS = {
    "worse": "clearly behind",
    "better": "clearly ahead of",
    "equivalent": "equivalent{margin} to",
    "tied": "tied with",
    "open": "not clearly different from",
    "one seed": "untested against",
    "one fold": "untested, on one fold, against",
}
_MOST_NAMED = 4


def finding_of(pair: TableRow) -> str:
    """Say in a word or two what a test finds of the first of a pair."""
    if pair["clear"]:
        return "better" if pair["difference"] > 0 else "worse"
    if pair["equivalent"]:
        return "equivalent"
    if not (pair["wins"] or pair["losses"]):
        return "tied"
    if pair["one_seed"]:
        return "one seed"
    return "one fold" if math.isnan(pair["p"]) else "open"


def standing(pairs: Mapping[str, TableRow], margin: float, *, is_brief: bool) -> list[str]:
    """Say how one pipeline stands against its rivals, of which only the first few are named.

    ``pairs`` has the row of that pipeline minus each rival, by the rival's name. Unless it
    ``is_brief``, it ends with the number of subjects that would settle an open question.
    """
    by_finding = defaultdict(list)
    for pair in pairs.values():
        by_finding[finding_of(pair)].append(pair)
    if not by_finding:
        return []
    metric = next(iter(pairs.values()))["metric"]
    clauses, unit = [], gap_unit(metric)
    for finding in filter(by_finding.__contains__, _FINDINGS):
        rows, names = by_finding[finding], []
        n_named = max(_MOST_NAMED // len(by_finding), 1)
        for pair in rows if len(rows) == n_named + 1 else rows[:n_named]:  # "1 other" saves no word
            gap = f" ({gap_text(pair['difference'], metric, signed=True)}{unit})"
            names.append(pair["second"] + ("" if finding == "tied" else gap))
            unit = unit if finding == "tied" else ""  # it is said once
        if n_more := len(rows) - len(names):
            names.append(f"{n_more} others")
        words = _FINDINGS[finding].format(margin=f" within {_rough_gap(margin, metric)}")
        clauses.append(f"{words} {joined(names)}")
    sentences = [f"{'; '.join(clauses)}."]
    if "one seed" in by_finding:
        sentences.append("Random training needs `seeds: 3`.")
    unsettled = [pair for pair in by_finding.get("open", ()) if not math.isnan(pair["n_needed"])]
    if unsettled and not is_brief:
        subjects = subjects_needed_text(unsettled[0]).capitalize()
        sentences.append(f"{subjects} subjects would settle the gap to {unsettled[0]['second']}.")
    return sentences


def subjects_needed_text(pair: TableRow) -> str:
    """Write a pair's ``n_needed``, rounded up to no more digits than it deserves."""
    n_needed = pair["n_needed"]
    if math.isinf(n_needed):
        return f"over {MOST_UNITS:,}"
    step = 1 if n_needed <= 15 else 5 if n_needed <= 50 else 10 if n_needed <= 200 else 50
    return f"about {step * math.ceil(n_needed / step):,}"


def _rough_gap(gap: float, metric: str) -> str:
    text = f"{float(gap_text(gap, metric)):g}"
    return text + (gap_unit(metric).removesuffix("s") if text == "1" else gap_unit(metric))


def wins_sentences(pair: TableRow, units: str) -> list[str]:
    """Say in how many subjects or folds (the ``units``) the first of a pair beats the second."""
    first, rival, metric = pair["first"], pair["second"], pair["metric"]
    n_units, wins, losses = pair["n"], pair["wins"], pair["losses"]
    if not (wins or losses):
        return [f"{first} ties with {rival} in all {n_units} {units}."]
    counts = [f"better than {rival} in {wins} of {n_units} {units}"]
    if wins + losses < n_units:
        counts.append(f"equal in {n_units - wins - losses}")
    if losses:
        counts.append(f"worse in {losses}")
    if math.isnan(pair["p"]):
        return [f"{first} is {joined(counts)}."]
    statistics = f"corrected p = {p_text(pair['p_holm'])}"
    if pair["high"] - pair["low"] > TIE:  # a lead that never varies has no interval
        low, high = (gap_text(pair[end], metric, signed=True) for end in ("low", "high"))
        statistics = f"95% interval of the lead {low} to {high}{gap_unit(metric)}, {statistics}"
    sentences = [f"{first} is {joined(counts)} ({statistics})."]
    has_lower_mean = pair["favours"] == (rival if pair["difference"] > 0 else first)
    if has_lower_mean and pair["p_holm"] < ALPHA:
        sentences.append(f"That p speaks for {pair['favours']}, against the mean.")
    return sentences
