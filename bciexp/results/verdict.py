"""What an experiment shows, in a few plain sentences."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from bciexp.errors import counted, joined
from bciexp.evaluation.controls.sequence import ORDER_UNKNOWN
from bciexp.evaluation.metrics import WORDS
from bciexp.evaluation.statistics import ALPHA
from bciexp.results.comparisons import Comparison
from bciexp.results.likeness import among_like, unlikeness
from bciexp.results.reliance import (
    CANNOT_TELL,
    LEANS,
    LITTLE,
    MAY_LAST,
    NO_SIGN,
    OUTSIDE,
    SURE,
    UNCLEAR,
)
from bciexp.results.shortcuts import (
    SHORTCUTS,
    Row,
    control_score,
    harmless_cue,
    is_inferred,
    leaning,
    open_shortcuts,
    source_of,
)
from bciexp.results.wording import gap_text, gap_unit, p_text, score_text

NEEDS_SEEDS = "One seed cannot tell a lead from luck in training: set `seeds: 3`."
UNKNOWN_ORDER = (
    "The order of the trials is unknown, so no control can tell if drift gives the classes away."
)
NO_LEAK = "With shuffled labels, no pipeline is clearly above chance, as it should be."


@dataclass(frozen=True, eq=False)
class Verdict:
    """
    Attributes
    ----------
    traits : each pipeline's row of the summary, by its name
    """

    comparison: Comparison
    traits: Mapping[str, Mapping[str, Any]]
    controls: pd.DataFrame
    reliance: pd.DataFrame
    shuffled: bool = False

    def paragraphs(self) -> list[str]:
        """The first is one sentence. What limits the leader's score comes before that score."""
        comparison = self.comparison
        if comparison.scores.empty:
            return ["No pipeline finished all its folds, so there is nothing to compare."]
        if self.shuffled:
            return [self._leak_check(), self._leader_score()]
        if self._leader in comparison.blind:
            return [
                "No pipeline tells the classes apart: each names one class.",
                self._leader_score(),
            ]
        cue = harmless_cue(self.controls, self.reliance)
        parts = [
            [UNKNOWN_ORDER] if self.has_unknown_order else [],
            [self._headline()],
            self._evidence(),
            [self._leader_score(), *self._lead_sentences(), *self._caveats()],
            [*self._other_shortcuts(), *([f"The {cue}."] if cue else [])],
            among_like(comparison, self._ranked, self.traits),
        ]
        return [" ".join(sentences) for sentences in parts if sentences]

    @property
    def has_unknown_order(self) -> bool:
        return any(str(reason).startswith(ORDER_UNKNOWN) for reason in self.controls["skipped"])

    @property
    def _leader(self) -> str:
        return str(self.comparison.units.columns[0])

    @cached_property
    def _ranked(self) -> list[str]:
        return [name for name in self.comparison.units if name not in self.comparison.blind]

    @cached_property
    def _shortcuts(self) -> list[Row]:
        return open_shortcuts(self.controls, self.reliance)

    @cached_property
    def _findings(self) -> dict[tuple[str, str], Row]:
        return {(row["pipeline"], row["control"]): row for row in self.reliance.to_dict("records")}

    def _suspected(self, pipeline: str) -> list[tuple[Row, Row]]:
        """The controls that it leans on or cannot be cleared of, each with its row of reliance."""
        rows = [(own, self._findings.get((pipeline, own["control"]))) for own in self._shortcuts]
        uncleared = LEANS, CANNOT_TELL, MAY_LAST
        found = [(own, row) for own, row in rows if row and row["finding"] in uncleared]
        if found and found[0][0]["control"] == "run":
            return found
        return sorted(found, key=lambda pair: pair[1]["finding"] != LEANS)

    def shortcut(self, pipeline: str) -> str:
        """The first that it is suspected of, as a clause; empty if there is none."""
        if not (suspected := self._suspected(pipeline)):
            return ""
        control, row = suspected[0]
        verbs = {LEANS: leaning(control), CANNOT_TELL: "may only be reading"}
        verb = verbs.get(row["finding"], "may be reading")
        return f"{pipeline} {verb} {SHORTCUTS[control['control']]}"

    def _headline(self) -> str:
        leader, shortcut = self._leader, self.shortcut(self._leader)
        if len(self._ranked) == 1:
            return score_headline(leader, self._score(leader), shortcut)
        unlike = unlikeness([self.traits[name] for name in self._ranked])
        return lead_headline(self.comparison.pair(leader, self._ranked[1]), shortcut, unlike)

    def _evidence(self) -> list[str]:
        if not (suspected := self._suspected(self._leader)):
            return []
        (control, row), leader = suspected[0], self._leader
        proof = " (there is no EOG to prove it)" if is_inferred(control) else ""
        opening = f"From {control['reads']} alone, a control scores {control_score(control)}{proof}"
        if row["finding"] == LEANS and not row["p"] < SURE:
            sentences = [f"{opening}, and the window of {leader} holds nothing later."]
        elif row["finding"] == LEANS:
            sentences = [
                f"{opening}.",
                f"{leader} gets {row['accuracy_where_right']:.1%} where that control is right, "
                f"and {row['accuracy_where_wrong']:.1%} where it is wrong.",
            ]
        elif row["finding"] == MAY_LAST:
            sentences = [f"{opening}, and what it reads may last into the window."]
        else:
            sentences = [
                f"{opening}, and is too rarely wrong to show whether {leader} does without."
            ]
        sentences += self._best_without(control["control"])
        if more := [SHORTCUTS[own["control"]] for own, _ in suspected[1:]]:
            sentences.append(f"{leader} may also draw on {joined(more)}.")
        return sentences

    def _best_without(self, control: str) -> list[str]:
        for name in self._ranked[1:]:
            finding = self._findings.get((name, control), {}).get("finding")
            if finding in (NO_SIGN, OUTSIDE) and self.comparison.beats_chance(name):
                best = f"The best pipeline with no sign of that is {name} ({self._score(name)})"
                if others := [SHORTCUTS[own["control"]] for own, _ in self._suspected(name)]:
                    best += f", though it may draw on {joined(others)}"
                return [f"{best}."]
        return []

    def _leader_score(self) -> str:
        comparison, leader, metric = self.comparison, self._leader, self.comparison.metric
        estimate, count = comparison.estimate(leader), len(comparison.units)
        _, low, high = (score_text(value, metric) for value in estimate)
        unit = "fold" if comparison.one_subject else "subject"
        if metric == "accuracy":
            level = f"{leader} labels {self._score(leader)} of the test trials right"
        else:
            level = f"The {WORDS[metric]} of {leader} is {self._score(leader)}"
        level += f" (95% interval {low} to {high}), over {counted(count, unit)}. "
        level += f"Chance is {score_text(comparison.chance, metric)}"
        if comparison.baseline > comparison.chance:
            level += (
                f", but always naming a subject's commonest class gets {comparison.baseline:.1%}"
            )
        if comparison.beats_chance(leader):
            return f"{level}."
        tries = comparison.units.shape[1]
        is_by_correction = tries > 1 and estimate.low > comparison.baseline
        best = f"As the best of {tries} tries, " if is_by_correction else ""
        return f"{level}. {best}{leader} is not clearly above that."

    def _lead_sentences(self) -> list[str]:
        comparison, leader, rivals = self.comparison, self._leader, self._ranked[1:]
        if not rivals or (pair := comparison.pair(leader, rivals[0]))["n"] < 2:
            return []
        sentences = [tally(pair, "folds" if comparison.one_subject else "subjects")]
        pairs = {name: comparison.pair(leader, name) for name in rivals}
        lacks_seeds = any(own["one_seed"] for own in pairs.values())
        beaten = joined((name for name in rivals if pairs[name]["clear"]), 4)
        if len(rivals) > 1 and (beaten or not lacks_seeds):
            sentences.append(f"It clearly beats {beaten or 'none of the other pipelines'}.")
        if lacks_seeds:
            sentences.append(NEEDS_SEEDS)
        if comparison.test != "t" and 2.0 ** (1 - pair["n"]) * len(comparison.pairs) >= ALPHA:
            sentences.append(f"With so few subjects, `test: {comparison.test}` can find no lead.")
        return sentences

    def _caveats(self) -> list[str]:
        comparison, leader, sentences = self.comparison, self._leader, []
        if comparison.one_subject:
            sentences.append("This is one subject, so it says nothing of other people.")
        if self.traits[leader]["uses_unlabelled_test"]:
            which = "earlier unlabelled" if self.traits[leader]["causal"] else "unlabelled"
            sentences.append(f"{leader} uses the test subject's {which} trials.")
        if blind := [name for name in comparison.units if name in comparison.blind]:
            sentences.append(f"Not ranked, for hardly telling the classes apart: {joined(blind)}.")
        wanted = WORDS[comparison.wanted_metric]
        if comparison.metric != comparison.wanted_metric:
            sentences.append(f"No pipeline has a {wanted} here, so they are ranked by accuracy.")
        elif lacking := sorted(set(comparison.scores["pipeline"]) - set(comparison.units)):
            sentences.append(f"Not ranked, for having no {wanted}: {joined(lacking)}.")
        return sentences

    def _other_shortcuts(self) -> list[str]:
        """Those that the leader is not suspected of."""
        if (ran := self.controls["control"][self.controls["score"].notna()]).empty:
            lack = "was run" if self.controls.empty else "could be scored"
            return [f"No control {lack}, so nothing here says what the pipelines read."]
        leader, suspected = self._leader, [own for own, _ in self._suspected(self._leader)]
        if not (others := [own for own in self._shortcuts if own not in suspected]):
            is_open = suspected or self.has_unknown_order
            return [] if is_open else [f"No control finds a shortcut ({', '.join(ran)})."]
        offered = joined(f"from {source_of(own)} ({control_score(own)})" for own in others)
        opening = f"The labels can {'also ' if suspected else ''}be guessed {offered}"
        rows = [self._findings.get((leader, own["control"])) for own in others]
        if not all(rows):
            return [f"{opening}. Run {leader} again to check it against these controls."]
        names = [row["control"] for row in rows if row and row["finding"] == UNCLEAR]
        if unclear := joined(SHORTCUTS[name] for name in names):
            return [f"{opening}. The trials are too few to tell whether {leader} uses {unclear}."]
        sign = "little" if any(row and row["finding"] == LITTLE for row in rows) else "no"
        return [f"{opening}, but {leader} shows {sign} sign of using that."]

    def _leak_check(self) -> str:
        above = [name for name in self.comparison.units if self.comparison.beats_chance(name)]
        if not above:
            return NO_LEAK
        verb = "beats" if len(above) == 1 else "beat"
        return f"With shuffled labels, {joined(above)} {verb} chance: look for a leak."

    def _score(self, pipeline: str) -> str:
        return score_text(self.comparison.units[pipeline].mean(), self.comparison.metric)


def score_headline(leader: str, score: str, shortcut: str, *, over: str = "") -> str:
    """The first sentence, where only one pipeline is ranked. See `lead_headline`."""
    if shortcut:
        what = "mean" if over else "score"
        return f"{shortcut}, so its {what} of {score} need not come from the task."
    return f"{over}{leader} scores {score}."


def lead_headline(pair: pd.Series, shortcut: str, unlike: str, *, over: str = "") -> str:
    """The first sentence, on the best two pipelines.

    Parameters
    ----------
    pair : their row of the comparisons, with the leader first
    shortcut : the leader's `Verdict.shortcut`
    unlike : the `unlikeness` of the ranked pipelines
    over : for a verdict on several datasets, its opening, such as ``"Over 2 datasets, "``
    """
    leader, rival, metric = pair["first"], pair["second"], pair["metric"]
    gap = gap_text(pair["difference"], metric) + gap_unit(metric)
    gap += "" if metric == "accuracy" else f" in {WORDS[metric]}"
    if shortcut:
        its = "its overall" if over else "its"
        lead = f"lead of {gap} over" if pair["difference"] > 1e-9 else "tie with"
        claim = f"{shortcut}, so {its} {lead} {rival} need not mean better decoding"
    elif pair["difference"] < 1e-9:
        claim = f"{over}{leader} and {rival} tie"
    elif over and math.isnan(pair["p"]) and not pair["one_seed"]:
        claim = f"{over}{leader} leads {rival} by {gap}, on too few folds for a test"
    else:
        claim = f"{over}{leader} leads {rival} by {gap}, {_certainty(pair)}"
    return f"{claim}; {unlike}." if unlike else f"{claim}."


def tally(pair: pd.Series, unit: str) -> str:
    """How the leader, which is the first of the pair, does against the second."""
    facts, metric = f"corrected p = {p_text(pair['p_holm'])}", pair["metric"]
    rival, count, wins, losses = (pair[key] for key in ("second", "n", "wins", "losses"))
    if not (wins or losses):
        return f"It ties with {rival} in all {count} {unit}, so these cannot tell the two apart."
    if pair["high"] - pair["low"] > 1e-9:  # a lead that never varies has no interval
        low, high = (gap_text(pair[end], metric, "+") for end in ("low", "high"))
        facts = f"95% interval of the lead {low} to {high}{gap_unit(metric)}, {facts}"
    counts = [f"better than {rival} in {wins} of {count} {unit}"]
    if ties := count - wins - losses:
        counts.append(f"equal in {ties}")
    if losses:
        counts.append(f"worse in {losses}")
    return f"It is {joined(counts)}" + ("." if pair["one_seed"] else f" ({facts}).")


def _certainty(pair: pd.Series) -> str:
    if pair["n"] < 2:
        return "on one fold, which allows no test"
    if pair["clear"]:
        return "and the difference is unlikely to be chance"
    if pair["one_seed"]:
        return "but one seed cannot tell whether that is luck in training"
    if pair["p_holm"] < ALPHA:
        return "but the evidence is mixed"
    return "but the difference may well be chance"
