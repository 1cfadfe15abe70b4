"""The conclusions on one dataset, in a few plain sentences.

The *headline* is about the *leader*: the pipeline with the best score. The verdict also warns of
*shortcuts*. These are confounds, such as eye movement, from which a *control* classifier predicts
the labels above chance. A pipeline that relies on a shortcut is said to *lean* on it.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import pandas as pd

from bciexp.errors import counted, joined
from bciexp.evaluation.conditions import CALIBRATION_TRIALS
from bciexp.evaluation.controls.sequence import ORDER_UNKNOWN
from bciexp.evaluation.metrics import METRIC_WORDS
from bciexp.evaluation.statistics import ALPHA
from bciexp.results.comparisons import TIE, Comparison
from bciexp.results.failed_networks import Cause, failed_networks, failure_sentences
from bciexp.results.number_text import gap_text, gap_unit, p_text, score_text
from bciexp.results.reliance import (
    LEANS,
    LEANS_P,
    LITTLE_SIGN,
    MAY_LAST,
    NO_SIGN,
    OUTSIDE_WINDOW,
    SHORTCUT_NAMES,
    TOO_FEW_TRIALS,
    TOO_RARELY_WRONG,
    control_score_text,
    harmless_cue,
    lacks_eog,
    leans_on,
    open_shortcuts,
)
from bciexp.results.scores import ALONE_COLUMNS, harmed_text
from bciexp.results.tables import TableRow, empty_table, rows_of
from bciexp.results.traits import like_for_like_sentences, unlikeness_clause

NEEDS_SEEDS = "One seed cannot tell a lead from luck in training: set `seeds: 3`."
UNKNOWN_ORDER = (
    "The order of the trials is unknown, so no control can tell if drift gives the classes away."
)
NO_LEAK = "With shuffled labels, no pipeline is clearly above chance, as it should be."


@dataclass(frozen=True, eq=False, kw_only=True)
class Verdict:
    """Writes the paragraphs on one dataset's comparison and controls.

    Attributes
    ----------
    comparison : its ``unit_scores`` has a score for each subject (or fold) and pipeline, with the
        pipelines as columns, best first. Those in ``blind`` hardly tell the classes apart.
    traits : each pipeline's band, window and so on: its row of the summary table, by name
    controls : a row for each control, with its score and a description of what it ``reads``
    reliance : a row for each pipeline and shortcut, with the ``finding`` on whether it leans
    curves : the networks' training losses, which say why one learnt nothing
    shuffled : whether the labels were shuffled, so that every pipeline should be at chance
    """

    comparison: Comparison
    traits: Mapping[str, TableRow]
    controls: pd.DataFrame
    reliance: pd.DataFrame
    curves: pd.DataFrame = field(default_factory=empty_table)
    shuffled: bool = False

    def paragraphs(self) -> list[str]:
        """Return the paragraphs: the headline, any shortcut of the leader, then the scores."""
        comparison = self.comparison
        if comparison.scores.empty:
            return ["No pipeline finished all its folds, so there is nothing to compare."]
        if self.shuffled:
            return [self._leak_check(), self._leader_score()]
        if comparison.leader in comparison.blind:
            headline = "No pipeline tells the classes apart: each names one class."
            return [headline, self._leader_score()]
        cue_clause = harmless_cue(self.controls, self.reliance)
        paragraphs = [
            [UNKNOWN_ORDER] if self.has_unknown_order else [],
            [self._headline()],
            self._evidence_of_shortcut(),
            self.failure_sentences(),
            [self._leader_score(), *self._lead_sentences(), *self._caveats()],
            [*self._other_shortcuts(), *([f"The {cue_clause}."] if cue_clause else [])],
            like_for_like_sentences(comparison, self._ranked, self.traits, self.failed_networks),
        ]
        return [" ".join(sentences) for sentences in paragraphs if sentences]

    @property
    def has_unknown_order(self) -> bool:
        """Whether a control was skipped because the data does not say when each trial was."""
        return bool(self.controls["skipped"].eq(ORDER_UNKNOWN).any())

    @cached_property
    def failed_networks(self) -> dict[str, Cause]:
        """The networks that learnt nothing, where the labels left something to learn."""
        if self.shuffled or self.comparison.scores.empty:
            return {}
        return failed_networks(self.comparison, self.traits, self.curves)

    def failure_sentences(self) -> list[str]:
        """Say which networks learnt nothing, if any did, and what to do about it."""
        if not self.failed_networks:
            return []
        return failure_sentences(self.failed_networks, self._ranked, self.traits)

    @cached_property
    def _ranked(self) -> list[str]:
        """The pipelines that tell the classes apart, the best first."""
        return [
            name
            for name in self.comparison.unit_scores.columns
            if name not in self.comparison.blind
        ]

    def _score(self, pipeline: str) -> str:
        return score_text(self.comparison.unit_scores[pipeline].mean(), self.comparison.metric)

    # The scores

    def _headline(self) -> str:
        leader = self.comparison.leader
        shortcut = self.shortcut_clause(leader)
        if len(self._ranked) == 1:
            return score_headline(leader, self._score(leader), shortcut)
        unlikeness = unlikeness_clause([self.traits[name] for name in self._ranked])
        rival = self._ranked[1]
        failure = f"{rival} learnt nothing" if rival in self.failed_networks else ""
        return lead_headline(self.comparison.pair(leader, rival), shortcut, unlikeness, failure)

    def _leader_score(self) -> str:
        comparison = self.comparison
        leader, metric = comparison.leader, comparison.metric
        estimate = comparison.estimate(leader)
        if metric == "accuracy":
            text = f"{leader} labels {self._score(leader)} of the test trials right"
        else:
            text = f"The {METRIC_WORDS[metric]} of {leader} is {self._score(leader)}"
        low, high = score_text(estimate.low, metric), score_text(estimate.high, metric)
        units_text = counted(
            len(comparison.unit_scores), "fold" if comparison.one_subject else "subject"
        )
        text += f" (95% interval {low} to {high}), over {units_text}. "
        text += f"Chance is {score_text(comparison.chance, metric)}"
        baseline = comparison.baseline
        if baseline > comparison.chance:
            text += f", but always naming a subject's commonest class gets {baseline:.1%}"
        if comparison.beats_chance(leader):
            return f"{text}."
        n_pipelines = len(comparison.unit_scores.columns)
        # The interval alone clears chance, but the test is corrected for trying several pipelines.
        fails_only_by_correction = n_pipelines > 1 and estimate.low > baseline
        reason = f"As the best of {n_pipelines} tries, " if fails_only_by_correction else ""
        return f"{text}. {reason}{leader} is not clearly above that."

    def _lead_sentences(self) -> list[str]:
        comparison = self.comparison
        rivals = self._ranked[1:]
        pairs = {rival: comparison.pair(comparison.leader, rival) for rival in rivals}
        if not rivals or pairs[rivals[0]]["n"] < 2:  # a test needs two subjects or folds
            return []
        top_pair = pairs[rivals[0]]
        sentences = [wins_sentence(top_pair, "folds" if comparison.one_subject else "subjects")]
        lacks_seeds = any(pair["one_seed"] for pair in pairs.values())
        beaten = joined((rival for rival in rivals if pairs[rival]["clear"]), most=4)
        if len(rivals) > 1 and (beaten or not lacks_seeds):
            sentences.append(f"It clearly beats {beaten or 'none of the other pipelines'}.")
        if lacks_seeds:
            sentences.append(NEEDS_SEEDS)
        # Even if all n subjects agree, a two-sided sign-flip test gives p = 2 / 2**n. Holm's
        # correction multiplies the smallest p by the number of pairs.
        lowest_possible_p = 2.0 ** (1 - top_pair["n"]) * len(comparison.pairs)
        if comparison.test != "t" and lowest_possible_p >= ALPHA:
            sentences.append(f"With so few subjects, `test: {comparison.test}` can find no lead.")
        return sentences

    def _caveats(self) -> list[str]:
        comparison = self.comparison
        sentences = []
        if comparison.one_subject:
            sentences.append("This is one subject, so it says nothing of other people.")
        sentences += adaptation_caveat([self.traits[comparison.leader]], comparison.leader)
        if blind := [name for name in comparison.unit_scores.columns if name in comparison.blind]:
            sentences.append(f"Not ranked, for hardly telling the classes apart: {joined(blind)}.")
        wanted = METRIC_WORDS[comparison.wanted_metric]
        if comparison.metric != comparison.wanted_metric:
            sentences.append(f"No pipeline has a {wanted} here, so they are ranked by accuracy.")
        elif unscored := sorted(set(comparison.scores["pipeline"]) - set(comparison.unit_scores)):
            sentences.append(f"Not ranked, for having no {wanted}: {joined(unscored)}.")
        return sentences

    def _leak_check(self) -> str:
        above_chance = list(
            filter(self.comparison.beats_chance, self.comparison.unit_scores.columns)
        )
        if not above_chance:
            return NO_LEAK
        verb = "beats" if len(above_chance) == 1 else "beat"
        return f"With shuffled labels, {joined(above_chance)} {verb} chance: look for a leak."

    # The shortcuts

    @cached_property
    def _shortcuts(self) -> dict[str, TableRow]:
        """The rows of ``controls`` that are shortcuts, by name."""
        return {row["control"]: row for row in open_shortcuts(self.controls, self.reliance)}

    def _reliance_by_control(self, pipeline: str) -> dict[str, TableRow]:
        return {row["control"]: row for row in rows_of(self.reliance, pipeline).to_dict("records")}

    def _suspicions(self, pipeline: str) -> list[TableRow]:
        """List the rows of ``reliance`` that do not clear a pipeline, the most serious first."""
        by_control = self._reliance_by_control(pipeline)
        rows = [by_control[name] for name in self._shortcuts if name in by_control]
        rows = [row for row in rows if row["finding"] in (LEANS, TOO_RARELY_WRONG, MAY_LAST)]
        # Labels that are confounded with the run would explain every other shortcut, so "run", the
        # first of `_shortcuts`, stays first. Otherwise the proven ones come first.
        if rows and rows[0]["control"] == "run":
            return rows
        return sorted(rows, key=lambda row: row["finding"] != LEANS)

    def shortcut_clause(self, pipeline: str) -> str:
        """Name the most serious shortcut that a pipeline is suspected of, or else return ''."""
        suspicions = self._suspicions(pipeline)
        if not suspicions:
            return ""
        worst = suspicions[0]
        verbs = {
            LEANS: leans_on(self._shortcuts[worst["control"]]),
            TOO_RARELY_WRONG: "may only be reading",
            MAY_LAST: "may be reading",
        }
        return f"{pipeline} {verbs[worst['finding']]} {SHORTCUT_NAMES[worst['control']]}"

    def _evidence_of_shortcut(self) -> list[str]:
        """Say why the leader is suspected of the shortcut that the headline names."""
        leader = self.comparison.leader
        suspicions = self._suspicions(leader)
        if not suspicions:
            return []
        worst, *further = suspicions
        control = self._shortcuts[worst["control"]]
        text = f"From {control['reads']} alone, a control scores {control_score_text(control)}"
        if lacks_eog(control):
            text += " (there is no EOG to prove it)"
        if worst["finding"] == LEANS and worst["p"] < LEANS_P:
            text += (
                f". {leader} gets {worst['accuracy_where_right']:.1%} where that control is right, "
                f"and {worst['accuracy_where_wrong']:.1%} where it is wrong."
            )
        elif worst["finding"] == LEANS:  # judged from its window, and not from its errors
            text += f", and the window of {leader} holds nothing later."
        elif worst["finding"] == MAY_LAST:
            text += ", and what it reads may last into the window."
        else:  # TOO_RARELY_WRONG
            text += f", and is too rarely wrong to show whether {leader} does without."
        sentences = [text, *self._best_without_shortcut(worst["control"])]
        if further:
            sentences.append(f"{leader} may also draw on {_shortcut_names(further)}.")
        return sentences

    def _best_without_shortcut(self, control: str) -> list[str]:
        """Name the best other pipeline that beats chance without this shortcut, if any does."""
        for name in self._ranked[1:]:
            row = self._reliance_by_control(name).get(control)
            is_cleared = row and row["finding"] in (NO_SIGN, OUTSIDE_WINDOW)
            if is_cleared and self.comparison.beats_chance(name):
                text = f"The best pipeline with no sign of that is {name} ({self._score(name)})"
                others = _shortcut_names(self._suspicions(name))
                return [f"{text}, though it may draw on {others}." if others else f"{text}."]
        return []

    def _other_shortcuts(self) -> list[str]:
        """Say which shortcuts the data offers that the leader does not seem to take."""
        scored_controls = self.controls["control"][self.controls["score"].notna()]
        if scored_controls.empty:
            verb_phrase = "was run" if self.controls.empty else "could be scored"
            return [f"No control {verb_phrase}, so nothing here says what the pipelines read."]
        leader = self.comparison.leader
        suspected = [row["control"] for row in self._suspicions(leader)]
        unsuspected = [name for name in self._shortcuts if name not in suspected]
        if not unsuspected:
            if suspected or self.has_unknown_order:
                return []
            return [f"No control finds a shortcut ({', '.join(scored_controls)})."]

        sources = joined(_guessed_from_phrase(self._shortcuts[name]) for name in unsuspected)
        opening = f"The labels can {'also ' if suspected else ''}be guessed {sources}"
        by_control = self._reliance_by_control(leader)
        if not all(name in by_control for name in unsuspected):
            return [f"{opening}. Run {leader} again to check it against these controls."]
        rows = [by_control[name] for name in unsuspected]
        if unclear := _shortcut_names([row for row in rows if row["finding"] == TOO_FEW_TRIALS]):
            return [f"{opening}. The trials are too few to tell whether {leader} uses {unclear}."]
        amount = "little" if any(row["finding"] == LITTLE_SIGN for row in rows) else "no"
        return [f"{opening}, but {leader} shows {amount} sign of using that."]


def _shortcut_names(rows: Sequence[TableRow]) -> str:
    return joined(SHORTCUT_NAMES[row["control"]] for row in rows)


def _guessed_from_phrase(control: TableRow) -> str:
    name = SHORTCUT_NAMES[control["control"]]
    source = "the slow wave near the eyes" if lacks_eog(control) else name
    return f"from {source} ({control_score_text(control)})"


def adaptation_caveat(traits: Sequence[TableRow], pipeline: str) -> list[str]:
    """Warn if a pipeline uses unlabelled test trials. ``traits`` has a row for each dataset."""
    adapting = [row for row in traits if row["uses_unlabelled_test"]]
    if not adapting:
        return []
    trial_kind = "earlier unlabelled" if all(row["causal"] for row in adapting) else "unlabelled"
    return [f"{pipeline} uses the test subject's {trial_kind} trials."]


def score_headline(leader: str, score: str, shortcut: str, *, over: str = "") -> str:
    """Write the headline for a lone pipeline. `lead_headline` explains the arguments."""
    if shortcut:
        noun = "mean" if over else "score"
        return f"{shortcut}, so its {noun} of {score} need not come from the task."
    return f"{over}{leader} scores {score}."


def lead_headline(
    pair: pd.Series, shortcut: str, unlikeness: str, failure: str, *, over: str = ""
) -> str:
    """Write the headline on the best two pipelines.

    Parameters
    ----------
    pair : their row of `Comparison.pairs`, with the leader first
    shortcut : the leader's `Verdict.shortcut_clause`
    unlikeness : a clause on how the pipelines differ in band, window and so on, or ''
    failure : a clause that says that the second of the two learnt nothing, or ''
    over : for a verdict on several datasets, its opening, such as ``"Over 2 datasets, "``
    """
    leader, rival, metric = pair["first"], pair["second"], pair["metric"]
    gap = gap_text(pair["difference"], metric) + gap_unit(metric)
    if metric != "accuracy":
        gap += f" in {METRIC_WORDS[metric]}"
    if shortcut:
        its = "its overall" if over else "its"
        lead = f"lead of {gap} over" if pair["difference"] > TIE else "tie with"
        claim = f"{shortcut}, so {its} {lead} {rival} need not mean better decoding"
    elif pair["difference"] < TIE:
        claim = f"{over}{leader} and {rival} tie"
    elif failure:
        claim = f"{over}{leader} leads {rival} by {gap}, but {failure}"
    elif over and math.isnan(pair["p"]) and not pair["one_seed"]:
        claim = f"{over}{leader} leads {rival} by {gap}, on too few folds for a test"
    else:
        claim = f"{over}{leader} leads {rival} by {gap}, {_certainty_clause(pair)}"
    return f"{claim}; {unlikeness}." if unlikeness else f"{claim}."


def _certainty_clause(pair: pd.Series) -> str:
    if pair["n"] < 2:
        return "on one fold, which allows no test"
    if pair["clear"]:
        return "and the difference is unlikely to be chance"
    if pair["one_seed"]:
        return "but one seed cannot tell whether that is luck in training"
    if pair["p_holm"] < ALPHA:  # significant, but the test favours the pipeline with the lower mean
        return "but the evidence is mixed"
    return "but the difference may well be chance"


def wins_sentence(pair: pd.Series, units: str) -> str:
    """Say in how many subjects or folds (the ``units``) the first of a pair beats the second."""
    rival, metric = pair["second"], pair["metric"]
    n_units, wins, losses = pair["n"], pair["wins"], pair["losses"]
    if not (wins or losses):
        return f"It ties with {rival} in all {n_units} {units}, so these cannot tell the two apart."
    counts = [f"better than {rival} in {wins} of {n_units} {units}"]
    if wins + losses < n_units:
        counts.append(f"equal in {n_units - wins - losses}")
    if losses:
        counts.append(f"worse in {losses}")
    if pair["one_seed"]:
        return f"It is {joined(counts)}."
    statistics = f"corrected p = {p_text(pair['p_holm'])}"
    if pair["high"] - pair["low"] > TIE:  # a lead that never varies has no interval
        low, high = (gap_text(pair[end], metric, signed=True) for end in ("low", "high"))
        statistics = f"95% interval of the lead {low} to {high}{gap_unit(metric)}, {statistics}"
    return f"It is {joined(counts)} ({statistics})."


def calibration_paragraph(summary: pd.DataFrame, leader: str, metric: str) -> str:
    """Say how the leader scores with the largest number of calibration trials, and with none."""
    has_calibration, has_class_pairs = "n_harmed" in summary, "classes" in summary
    if has_class_pairs or not has_calibration:
        return ""
    rows = rows_of(summary, leader).set_index(CALIBRATION_TRIALS)
    n_trials = rows.index.max()
    calibrated = rows.loc[n_trials]
    uncalibrated_score = rows[metric].get(0, math.nan) if n_trials else math.nan
    has_calibration_only_model = not math.isnan(calibrated["n_harmed"])
    if math.isnan(uncalibrated_score) and not has_calibration_only_model:
        return ""
    text = f"With {counted(n_trials, 'calibration trial')}, {leader} scores "
    text += score_text(calibrated[metric], metric)
    if not math.isnan(uncalibrated_score):
        text += f", and with none {score_text(uncalibrated_score, metric)}"
    if not has_calibration_only_model:
        return f"{text}."
    calibration_only_score = score_text(calibrated[ALONE_COLUMNS[metric]], metric)
    return (
        f"{text}. A model of those trials alone scores {calibration_only_score}. "
        f"Transfer harms {harmed_text(calibrated)} subjects, who do better with that model."
    )
