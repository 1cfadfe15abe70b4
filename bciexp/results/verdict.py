"""The conclusions of an experiment: a *verdict* of about three lines, and its *details*.

Both are about the *focus*, which is the experiment's reference or else the *leader*, the pipeline
with the best score. The lines give its score, how it stands against the rest, and any shortcut.
A doubt about the score goes before them.
"""

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import pandas as pd

from bciexp.errors import counted, joined
from bciexp.evaluation.conditions import CALIBRATION_TRIALS
from bciexp.evaluation.metrics import METRIC_WORDS
from bciexp.evaluation.statistics import ALPHA
from bciexp.results.across_datasets import AcrossDatasets
from bciexp.results.comparisons import Comparison
from bciexp.results.failed_networks import Cause, failed_networks, failure_sentences
from bciexp.results.lead_text import finding_of, standing, wins_sentences
from bciexp.results.number_text import is_percentage, score_text
from bciexp.results.pairs import pairs_of
from bciexp.results.scores import ALONE_COLUMNS, harmed_text
from bciexp.results.shortcuts import Shortcuts
from bciexp.results.tables import TableRow, empty_table, rows_of
from bciexp.results.traits import best_of_each_family, like_for_like_sentences, unlikeness_sentences

UNKNOWN_ORDER = (
    "The order of the trials is unknown, so no control can tell if drift gives the classes away."
)
NO_LEAK = "With shuffled labels, no pipeline is clearly above chance, as it should be."
_MOST_WORDS = 66  # which leaves 4 of 70 to say that the data is simulated
_FEW_SUBJECTS = 8  # of more, the count of those above chance speaks for itself
_FAMILY_FINDINGS = {
    "better": ", a clear lead",
    "equivalent": ", equivalent",
    "open": ", no clear lead",
}


@dataclass(frozen=True, eq=False, kw_only=True)
class Verdict:
    """Writes the conclusions on one dataset.

    Attributes
    ----------
    traits : each pipeline's band, window and so on, by name, in the order of the experiment
    curves : the networks' training losses, which say why one learnt nothing
    shuffled : whether the labels were shuffled, so that every pipeline should be at chance
    """

    comparison: Comparison
    traits: Mapping[str, TableRow]
    shortcuts: Shortcuts
    curves: pd.DataFrame = field(default_factory=empty_table)
    shuffled: bool = False

    def lines(self) -> list[str]:
        """Return the verdict."""
        comparison = self.comparison
        if comparison.scores.empty:
            return ["No pipeline finished all its folds, so there is nothing to compare."]
        if self.shuffled:
            return [self._leak_check()]
        if not comparison.ranked:
            return ["Nothing works: no pipeline tells the classes apart, as each names one class."]
        if not self.may_work:
            best = comparison.leader
            opening = f"Nothing works reliably: the best, {best}, scores {self._score(best)}"
            return [f"{opening}, as guessing could."]
        doubt = shortcut_sentences(
            map(self.shortcuts.suspicion, dict.fromkeys([comparison.focus, comparison.leader]))
        )
        order = [UNKNOWN_ORDER] if self.shortcuts.has_unknown_order else []
        return within_word_limit(
            [order, doubt, self._score_sentences()],
            partial(rival_sentences, comparison, self._means, self.traits, self.failed_networks),
            [] if doubt else self._other_shortcuts(),
        )

    def details(self) -> list[str]:
        """Return the paragraphs that give the verdict's evidence and its limits."""
        comparison = self.comparison
        if comparison.scores.empty:
            return []
        if self.shuffled or not comparison.ranked:
            return [self._interval_sentence()]
        others = [name for name in self.decoding if name != comparison.focus]
        return paragraphs_of(
            self.shortcuts.evidence(comparison.focus, others),
            self.failure_sentences(),
            [self._interval_sentence(), *self._lead_sentences(), *self._caveats()],
            self.shortcuts.offered(),
            like_for_like_sentences(comparison, self.traits, self.failed_networks),
        )

    @cached_property
    def decoding(self) -> list[str]:
        """The pipelines that are above chance, at least for these subjects, the best first."""
        return list(filter(self.comparison.decodes, self.comparison.ranked))

    @property
    def may_work(self) -> bool:
        """Whether there is any sign that a pipeline is above chance."""
        return any(map(self.comparison.may_decode, self.comparison.ranked))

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
        return failure_sentences(self.failed_networks, self.comparison.ranked, self.traits)

    @property
    def _means(self) -> pd.Series:
        return self.comparison.unit_scores.mean()[self.comparison.ranked]

    def _score(self, pipeline: str) -> str:
        comparison = self.comparison
        text = named_score(comparison.unit_scores[pipeline].mean(), comparison.metric)
        if comparison.is_imbalanced and comparison.metric == "accuracy":
            return f"{text} (the commonest class {comparison.baseline:.0%})"
        return f"{text} ({chance_text(comparison.chance, comparison.metric)})"

    def _score_sentences(self) -> list[str]:
        comparison, focus = self.comparison, self.comparison.focus
        role = "Best" if focus == comparison.leader else "Reference"
        if comparison.may_decode(focus):
            subjects = subjects_sentence([comparison], focus)
            sentences = [f"{role}: {focus}, {self._score(focus)}.", subjects]
        else:
            sentences = [f"{role}: {focus}, {self._score(focus)}, which guessing could give."]
        return [*sentences, *leader_sentences(comparison, self._means)]

    def _other_shortcuts(self) -> list[str]:
        summary = self.shortcuts.summary(self.comparison.focus)
        return [f"Shortcuts: {summary}."] if summary else []

    def _interval_sentence(self) -> str:
        comparison = self.comparison
        focus, metric = comparison.focus, comparison.metric
        mean, low, high = (score_text(value, metric) for value in comparison.estimate(focus))
        units = counted(
            len(comparison.unit_scores), "fold" if comparison.one_subject else "subject"
        )
        text = f"The {METRIC_WORDS[metric]} of {focus} is {mean} (95% interval {low} to {high}), "
        text += f"over {units}."
        if comparison.baseline > comparison.chance:
            text += f" Always naming a subject's commonest class gets {comparison.baseline:.1%}."
        return text

    def _lead_sentences(self) -> list[str]:
        comparison = self.comparison
        pairs = rival_pairs(comparison, comparison.ranked, self.traits)
        if not pairs or len(comparison.unit_scores) < 2:  # a test needs two subjects or folds
            return []
        pair = next(iter(pairs.values()))
        sentences = wins_sentences(pair, "folds" if comparison.one_subject else "subjects")
        sentences += unlikeness_sentences(pair, self.traits)
        # Even if all n subjects agree, a two-sided sign-flip test gives p = 2 / 2**n. Holm's
        # correction multiplies the smallest p by the number of pairs.
        lowest_possible_p = 2.0 ** (1 - pair["n"]) * len(comparison.pairs)
        if comparison.test != "t" and lowest_possible_p >= ALPHA:
            sentences.append(f"With so few subjects, `test: {comparison.test}` can find no lead.")
        return sentences

    def _caveats(self) -> list[str]:
        comparison = self.comparison
        sentences = adaptation_caveat([self.traits[comparison.focus]], comparison.focus)
        if blind := [name for name in comparison.unit_scores.columns if name in comparison.blind]:
            sentences.append(f"Not ranked, for hardly telling the classes apart: {joined(blind)}.")
        wanted = METRIC_WORDS[comparison.wanted_metric]
        if comparison.metric != comparison.wanted_metric:
            sentences.append(f"No pipeline has a {wanted} here, so they are ranked by accuracy.")
        elif unscored := sorted(set(comparison.scores["pipeline"]) - set(comparison.unit_scores)):
            sentences.append(f"Not ranked, for having no {wanted}: {joined(unscored)}.")
        return sentences

    def _leak_check(self) -> str:
        if not self.decoding:
            return NO_LEAK
        verb = "beats" if len(self.decoding) == 1 else "beat"
        return f"With shuffled labels, {joined(self.decoding)} {verb} chance: look for a leak."


# The sentences that a verdict on one dataset shares with one on several.


def paragraphs_of(*paragraphs: Sequence[str]) -> list[str]:
    """Join each paragraph's sentences, and leave out the paragraphs that have none."""
    return [" ".join(sentences) for sentences in paragraphs if sentences]


def within_word_limit(
    first: Sequence[Sequence[str]], rivals: Callable[[bool], list[str]], last: Sequence[str]
) -> list[str]:
    """Join a verdict's lines, with the brief form of that on the ``rivals`` if they run long."""
    lines = paragraphs_of(*first, rivals(False), last)
    is_long = len(" ".join(lines).split()) > _MOST_WORDS
    return paragraphs_of(*first, rivals(True), last) if is_long else lines


def named_score(score: float, metric: str) -> str:
    """Write a score, with its metric unless that is accuracy."""
    return score_text(score, metric) + ("" if metric == "accuracy" else f" {METRIC_WORDS[metric]}")


def chance_text(chance: float, metric: str) -> str:
    return f"chance {chance:.0%}" if is_percentage(metric) else f"chance {chance:.2g}"


def shortcut_sentences(suspicions: Iterable[str]) -> list[str]:
    """Write the line on the pipelines' `Shortcuts.suspicion`, if they have any."""
    clauses = [clause for clause in suspicions if clause]
    scores = "its score" if len(clauses) == 1 else "their scores"
    sentence = f"Shortcut: {joined(clauses)}, so {scores} need not come from the task."
    return [sentence] if clauses else []


def subjects_sentence(comparisons: Sequence[Comparison], pipeline: str) -> str:
    """Say how many of the datasets' subjects are above chance, and whether others would be."""
    is_above_chance = pd.concat(each.subjects_above_chance(pipeline) for each in comparisons)
    n_above, n_subjects = int(is_above_chance.sum()), len(is_above_chance)
    if not any(each.decodes(pipeline) for each in comparisons):
        subjects = counted(n_subjects, "subject")
        return f"That may yet be luck: it is above chance for {n_above} of {subjects}."
    if n_subjects == 1:
        return "This is one subject, so it says nothing of other people."
    if not n_above:
        return "The mean is above chance, though no one subject is."
    who = f"{n_above} of {n_subjects} subjects {'is' if n_above == 1 else 'are'}"
    if n_above == n_subjects:
        who = "Both subjects are" if n_subjects == 2 else f"All {n_subjects} subjects are"
    text = f"{who} above chance"
    if any(each.is_imbalanced and each.metric == "accuracy" for each in comparisons):
        text += " in balanced accuracy"
    holds_for_others = any(each.beats_chance(pipeline) for each in comparisons)
    is_in_doubt = n_subjects <= _FEW_SUBJECTS and not holds_for_others
    return f"{text}; so few promise nothing for others." if is_in_doubt else f"{text}."


def leader_sentences(comparison: Comparison | AcrossDatasets, means: pd.Series) -> list[str]:
    """Name the leader if it is not the focus, or say that the reference has no score."""
    if comparison.reference and not comparison.is_planned:
        return [f"The reference {comparison.reference} has no score."]
    if comparison.focus == means.index[0]:
        return []
    return [f"Best: {means.index[0]}, {score_text(means.iloc[0], comparison.metric)}."]


def rival_pairs(
    comparison: Comparison | AcrossDatasets, ranked: Sequence[str], in_order: Iterable[str]
) -> dict[str, TableRow]:
    """Return the focus's pairs with the ``ranked`` pipelines: the baseline's, then best first.

    The *baseline* is the first pipeline of the experiment, which ``in_order`` lists.
    """
    baseline = [name for name in in_order if name in ranked][:1]
    return pairs_of(comparison.pairs, comparison.focus, [*baseline, *ranked])


def rival_sentences(
    comparison: Comparison | AcrossDatasets,
    means: pd.Series,
    traits: Mapping[str, TableRow],
    failed: Collection[str],
    is_brief: bool,
) -> list[str]:
    """Set the focus against the rest, and classical against neural pipelines.

    ``means`` has the ranked pipelines' scores, best first. The ``failed`` networks learnt nothing,
    so that to beat them is no merit.
    """
    contenders = [name for name in means.index if name not in failed]
    pairs = rival_pairs(comparison, contenders, traits)
    sentences = standing(pairs, comparison.margin, is_brief=is_brief)
    if sentences:
        who = "" if comparison.focus == means.index[0] else f"{comparison.focus} is "
        sentences[0] = f"Against the rest: {who}{sentences[0]}"
    if bests := best_of_each_family(contenders, traits):
        pair = pairs_of(comparison.pairs, bests[0], bests[1:]).get(bests[1])
        finding = _FAMILY_FINDINGS.get(finding_of(pair), "") if pair else ""
        classical, neural = (
            f"{name} {score_text(means[name], comparison.metric)}"
            for name in sorted(bests, key=lambda name: traits[name]["family"])
        )
        sentences.append(f"Classical against neural: {classical}, {neural}{finding}.")
    if failed:
        sentences.append(f"{joined(failed, most=3)} learnt nothing.")
    return sentences


def adaptation_caveat(traits: Sequence[TableRow], pipeline: str) -> list[str]:
    """Warn if a pipeline uses unlabelled test trials. ``traits`` has a row for each dataset."""
    adapting = [row for row in traits if row["uses_unlabelled_test"]]
    if not adapting:
        return []
    trial_kind = "earlier unlabelled" if all(row["causal"] for row in adapting) else "unlabelled"
    return [f"{pipeline} uses the test subject's {trial_kind} trials."]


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
