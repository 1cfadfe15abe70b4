"""The verdict over several datasets, and its details. `bciexp.results.verdict` has the terms."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import pandas as pd

from bciexp.errors import counted, joined
from bciexp.results.across_datasets import AcrossDatasets
from bciexp.results.lead_text import wins_sentences
from bciexp.results.number_text import score_text
from bciexp.results.pairs import TIE
from bciexp.results.shortcuts import NONE_FOUND
from bciexp.results.tables import TableRow
from bciexp.results.traits import unlikeness_sentences
from bciexp.results.verdict import (
    NO_LEAK,
    UNKNOWN_ORDER,
    Verdict,
    adaptation_caveat,
    chance_text,
    leader_sentences,
    named_score,
    paragraphs_of,
    rival_pairs,
    rival_sentences,
    shortcut_sentences,
    subjects_sentence,
    within_word_limit,
)


@dataclass(frozen=True, eq=False)
class OverallVerdict:
    """Writes the conclusions over all datasets, from each one's `Verdict` by dataset name."""

    across: AcrossDatasets
    verdicts: Mapping[str, Verdict]

    def lines(self) -> list[str]:
        """Return the verdict."""
        across, verdicts = self.across, self.verdicts
        decoded = [name for name in across.scored if verdicts[name].decoding]
        if self._is_shuffled:
            leak = f"With shuffled labels, chance is beaten on {joined(decoded)}: look for a leak."
            return [leak if decoded else NO_LEAK]
        if not across.ranked:
            return ["No pipeline decodes every dataset, so none leads over all of them."]
        if not any(verdicts[name].may_work for name in across.scored):
            return ["Nothing works reliably: guessing could give the best score on each dataset."]
        unordered = [name for name in verdicts if verdicts[name].shortcuts.has_unknown_order]
        suspicions = []
        for pipeline in dict.fromkeys([across.focus, across.ranked[0]]):
            clauses = {name: verdicts[name].shortcuts.suspicion(pipeline) for name in across.scored}
            suspicions += [f"on {name}, {clause}" for name, clause in clauses.items() if clause][:1]
        # Only a network that learnt nothing anywhere is left out.
        failed = [
            name
            for name in across.ranked
            if all(name in verdicts[dataset].failed_networks for dataset in across.scored)
        ]
        order = [f"On {joined(unordered)}: {UNKNOWN_ORDER}"] if unordered else []
        scores = [*self._score_sentences(), *leader_sentences(across, self._means)]
        return within_word_limit(
            [order, shortcut_sentences(suspicions), scores],
            partial(rival_sentences, across, self._means, self._traits, failed),
            [] if suspicions else self._other_shortcuts(),
        )

    def details(self) -> list[str]:
        """Return the evidence for the verdict and its limits, and each dataset's own first line."""
        first_lines = [f"On {name}: {each.lines()[0]}" for name, each in self.verdicts.items()]
        paragraphs = self._failure_paragraphs()
        if self.across.ranked and not self._is_shuffled:
            paragraphs += paragraphs_of(self._lead_sentences(), self._caveats())
        return [*paragraphs, *first_lines]

    @property
    def _is_shuffled(self) -> bool:
        return any(verdict.shuffled for verdict in self.verdicts.values())

    @property
    def _means(self) -> pd.Series:
        return self.across.ranking.set_index("pipeline")["mean"][self.across.ranked]

    @property
    def _traits(self) -> Mapping[str, TableRow]:
        """The traits on the first dataset, which has every ranked pipeline."""
        return self.verdicts[next(iter(self.across.scored))].traits

    @property
    def _focus_datasets(self) -> list[str]:
        """The datasets on which the focus has a score, which for a reference need not be all."""
        scores = self.across.means.loc[self.across.focus, list(self.across.scored)]
        return list(scores.dropna().index)

    def _score_sentences(self) -> list[str]:
        across, focus, datasets = self.across, self.across.focus, self._focus_datasets
        comparisons = [across.scored[name] for name in datasets]
        role = "Best" if focus == across.ranked[0] else "Reference"
        scores = [
            f"{score_text(across.means[name][focus], across.metric)} on {name}" for name in datasets
        ]
        text = joined(scores, most=3)
        if focus in across.ranked:
            chances = {chance_text(each.chance, across.metric) for each in comparisons}
            chance = f"; {chances.pop()}" if len(chances) == 1 else ""
            text = f"{named_score(self._means[focus], across.metric)} ({text}{chance})"
        sentences = [f"{role} over {counted(len(datasets), 'dataset')}: {focus}, {text}."]
        at_chance = [name for name in datasets if not across.scored[name].may_decode(focus)]
        if at_chance != datasets:
            sentences.append(subjects_sentence(comparisons, focus))
        if at_chance:
            sentences.append(f"On {joined(at_chance, most=3)}, guessing could give its score.")
        return sentences

    def _other_shortcuts(self) -> list[str]:
        datasets_by_text = defaultdict(list)
        for name in self._focus_datasets:
            datasets_by_text[self.verdicts[name].shortcuts.summary(self.across.focus)].append(name)
        if len(datasets_by_text) == 1:
            clauses = [text for text in datasets_by_text if text]
        else:
            clauses = [
                f"on {joined(datasets, most=3)}, {text}"
                for text, datasets in datasets_by_text.items()
                if text not in ("", NONE_FOUND)
            ]
        return [f"Shortcuts: {'; '.join(clauses)}."] if clauses else []

    def _failure_paragraphs(self) -> list[str]:
        """Say which networks learnt nothing, once for all the datasets with the same finding."""
        datasets_by_text = defaultdict(list)
        for dataset, verdict in self.verdicts.items():
            if sentences := verdict.failure_sentences():
                datasets_by_text[" ".join(sentences)].append(dataset)
        return [f"On {joined(datasets)}, {text}" for text, datasets in datasets_by_text.items()]

    def _lead_sentences(self) -> list[str]:
        across = self.across
        pairs = rival_pairs(across, across.ranked, self._traits)
        if not pairs:
            return []
        rival, pair = next(iter(pairs.items()))
        tests = across.pair_tests(across.focus, rival)
        sentences = wins_sentences(pair, "subjects")
        untested = [name for name, test in tests.items() if math.isnan(test.p)]
        if untested and not math.isnan(pair["p"]):
            sentences.append(f"The p leaves out {joined(untested)}, where no test can be made.")
        if lost_on := [name for name, test in tests.items() if test.difference < -TIE]:
            sentences.append(f"On {joined(lost_on)}, {rival} is the better of the two.")
        unlike = {name: unlikeness_sentences(pair, self.verdicts[name].traits) for name in tests}
        sentences += [f"On {name}, {text}" for name in unlike for text in unlike[name]][:1]
        ranks = across.ranking.set_index("pipeline")["mean_rank"].dropna()
        if ranks.iloc[0] > ranks.min() + TIE:
            sentences.append(
                f"The mean rank of {ranks.index[0]} is {ranks.iloc[0]:.1f}, and that of "
                f"{ranks.idxmin()} is {ranks.min():.1f}."
            )
        return [*sentences, "The tests are of these datasets' subjects, and say nothing of others."]

    def _caveats(self) -> list[str]:
        across, focus = self.across, self.across.focus
        focus_traits = [self.verdicts[name].traits[focus] for name in self._focus_datasets]
        sentences = adaptation_caveat(focus_traits, focus)
        unranked = [name for name in across.means.index if name not in across.ranked]
        if partial := [name for name in unranked if name not in across.blind]:
            sentences.append(f"Not ranked, for having no score on some dataset: {joined(partial)}.")
        if blind := [name for name in unranked if name in across.blind]:
            sentences.append(f"Not ranked, for hardly telling the classes apart: {joined(blind)}.")
        if unscored := [dataset for dataset in across.comparisons if dataset not in across.scored]:
            sentences.append(f"No pipeline has a score on {joined(unscored)}, which is left out.")
        return sentences
