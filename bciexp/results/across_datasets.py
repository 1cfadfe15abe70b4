"""Statistics that compare pipelines over several datasets, and their conclusions in words.

Each dataset's `Comparison` tests pairs of pipelines, and this module combines those tests. As in
MOABB, a dataset is weighted by the square root of its number of subjects. The *leader* is the
pipeline with the best weighted mean.
"""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from bciexp.errors import counted, joined
from bciexp.evaluation.metrics import METRIC_WORDS, lowest_of
from bciexp.evaluation.statistics import ALPHA, stouffer_p, weighted_interval
from bciexp.results.comparisons import (
    PAIR_COLUMNS,
    TIE,
    TIE_DECIMALS,
    Comparison,
    with_holm_correction,
)
from bciexp.results.number_text import score_text
from bciexp.results.reliance import harmless_cue
from bciexp.results.traits import unlikeness_clause, varying_traits
from bciexp.results.verdict import (
    NEEDS_SEEDS,
    NO_LEAK,
    UNKNOWN_ORDER,
    Verdict,
    adaptation_caveat,
    lead_headline,
    score_headline,
    wins_sentence,
)


@dataclass(frozen=True, eq=False)
class AcrossDatasets:
    """The ranking and the paired tests, from each dataset's `Comparison` by dataset name."""

    comparisons: Mapping[str, Comparison]

    @cached_property
    def metric(self) -> str:
        """The experiment's metric, or accuracy if no pipeline has it on any dataset."""
        for comparison in self.comparisons.values():
            if len(comparison.scores) and comparison.metric == comparison.wanted_metric:
                return comparison.metric
        return "accuracy"

    @cached_property
    def scored(self) -> dict[str, Comparison]:
        """The comparisons of the datasets on which some pipeline has the metric."""
        return {
            dataset: comparison
            for dataset, comparison in self.comparisons.items()
            if len(comparison.scores) and comparison.metric == self.metric
        }

    @cached_property
    def _weights(self) -> pd.Series:
        n_subjects = {name: len(comparison.by_subject) for name, comparison in self.scored.items()}
        return np.sqrt(pd.Series(n_subjects, dtype=float))

    @cached_property
    def means(self) -> pd.DataFrame:
        """Mean scores, pipelines by datasets. The `ranked` pipelines come first, best on top."""
        all_scores = [comparison.all_scores for comparison in self.comparisons.values()]
        pipelines = pd.concat(scores["pipeline"] for scores in all_scores).unique()
        by_dataset = {
            name: comparison.unit_scores.mean() for name, comparison in self.scored.items()
        }
        table = pd.DataFrame(
            by_dataset, index=list(pipelines), columns=list(self.comparisons), dtype=float
        )
        scores = table[list(self.scored)]
        # Each pipeline's weighted mean over the datasets on which it has a score.
        total_weights = scores.notna().astype(float) @ self._weights
        overall_means = (scores.fillna(0) @ self._weights / total_weights).round(TIE_DECIMALS)
        best_first = overall_means.sort_values(ascending=False, kind="stable").index
        is_ranked = scores.notna().all(axis=1) & ~table.index.isin(self.blind)
        return table.loc[sorted(best_first, key=lambda name: not is_ranked[name])]  # ranked first

    @cached_property
    def blind(self) -> set[str]:
        """The pipelines that fail to tell the classes apart on every dataset that they ran on."""
        blind_somewhere: set[str] = set()
        decoding_somewhere: set[str] = set()
        for comparison in self.scored.values():
            blind_somewhere |= comparison.blind
            decoding_somewhere |= set(comparison.unit_scores) - comparison.blind
        return blind_somewhere - decoding_somewhere

    @cached_property
    def ranked(self) -> list[str]:
        """The pipelines that have a score on every dataset and are not `blind`, best first."""
        if not self.scored:
            return []
        has_every_score = self.means[list(self.scored)].notna().all(axis=1)
        return [name for name in self.means.index[has_every_score] if name not in self.blind]

    @cached_property
    def ranks(self) -> pd.DataFrame:
        """The rank of each `ranked` pipeline on each `scored` dataset, where 1 is best."""
        scores = self.means.loc[self.ranked, list(self.scored)]
        return scores.round(TIE_DECIMALS).rank(ascending=False)

    @cached_property
    def ranking(self) -> pd.DataFrame:
        """The `means`, plus a weighted ``mean`` and a ``mean_rank`` for `ranked` pipelines."""
        scores = self.means.loc[self.ranked, list(self.scored)]
        table = self.means.assign(
            mean=scores @ self._weights / self._weights.sum(), mean_rank=self.ranks.mean(axis=1)
        )
        return table.rename_axis("pipeline").reset_index()

    @cached_property
    def pairs(self) -> pd.DataFrame:
        """A row for every pair of pipelines, over all the datasets that both have a score on."""
        rows = [self._pair_row(*names) for names in combinations(self.means.index, 2)]
        columns = [*PAIR_COLUMNS, "n_datasets", "effect", "is_firm"]
        table = pd.DataFrame([row for row in rows if row], columns=columns)
        # Low-variance datasets dominate Stouffer's method. So a significant (`clear`) lead must
        # also be *firm*: tested on every dataset, and with an interval that excludes 0.
        is_firm = table.pop("is_firm").astype(bool)
        table = with_holm_correction(table)
        return table.assign(clear=table["clear"] & is_firm)

    def pair(self, first: str, second: str) -> pd.Series:
        """Return two pipelines' row of `pairs`. They must be in the order of `means`."""
        return self.pairs[(self.pairs["first"] == first) & (self.pairs["second"] == second)].iloc[0]

    def pair_by_dataset(self, first: str, second: str) -> pd.DataFrame:
        """Return the pair's test on each dataset that has both, as ``first`` minus ``second``."""
        rows = {}
        for dataset, comparison in self.scored.items():
            if {first, second} <= set(comparison.unit_scores):
                row = dict(comparison.pair(first, second))
                rows[dataset] = row if row["first"] == first else _swapped(row)
        return pd.DataFrame(list(rows.values()), index=list(rows), columns=PAIR_COLUMNS)

    def _pair_row(self, first: str, second: str) -> dict[str, Any] | None:
        by_dataset = self.pair_by_dataset(first, second)
        if by_dataset.empty:
            return None
        comparisons = [self.scored[dataset] for dataset in by_dataset.index]
        weights = self._weights[by_dataset.index]
        weight_shares = (weights / weights.sum()).to_numpy()
        differences = by_dataset["difference"].to_numpy()
        variances = [comparison.noise(first, second) for comparison in comparisons]
        mean, low, high = weighted_interval(differences, weight_shares, variances)
        signs = by_dataset["favours"].map({first: 1, second: -1, "": 0}).to_numpy()
        p, overall_sign = stouffer_p(by_dataset["p"].to_numpy(float), signs, weight_shares)
        has_one_seed = bool(by_dataset["one_seed"].any())
        if has_one_seed:  # a randomly trained pipeline with a single seed cannot be tested
            p = low = high = np.nan
        metric_range = 1 - lowest_of(self.metric)  # no difference can be larger
        # The effect size is Cohen's d of the paired differences, averaged over the datasets.
        sds = np.array([comparison.differences(first, second).std() for comparison in comparisons])
        effect = weight_shares @ (differences / sds) if (sds > 1e-12).all() else np.nan
        # Wins count subjects, even on a single-subject dataset, whose own test counts folds.
        by_subject = pd.concat(comparison.by_subject for comparison in comparisons)
        subject_differences = by_subject[first] - by_subject[second]
        return {
            "first": first,
            "second": second,
            "difference": mean,
            "low": np.clip(low, -metric_range, metric_range),
            "high": np.clip(high, -metric_range, metric_range),
            "p": p,
            "wins": int((subject_differences > TIE).sum()),
            "losses": int((subject_differences < -TIE).sum()),
            "n": len(subject_differences),
            "metric": self.metric,
            "test": comparisons[0].wanted_test,
            "one_seed": has_one_seed,
            "favours": {1: first, 0: "", -1: second}[overall_sign],
            "n_datasets": len(by_dataset),
            "effect": effect,
            "is_firm": by_dataset["p"].notna().all() and not low <= 0 <= high,
        }


def _swapped(pair: dict[str, Any]) -> dict[str, Any]:
    """Return a pair's row as it would be with the two pipelines in the other order."""
    return pair | {
        "first": pair["second"],
        "second": pair["first"],
        "difference": -pair["difference"],
        "low": -pair["high"],
        "high": -pair["low"],
        "wins": pair["losses"],
        "losses": pair["wins"],
    }


@dataclass(frozen=True, eq=False)
class OverallVerdict:
    """Writes the conclusions over all datasets, from each one's `Verdict` by dataset name."""

    across: AcrossDatasets
    verdicts: Mapping[str, Verdict]

    def paragraphs(self) -> list[str]:
        """Return a one-sentence headline, its evidence, and then each dataset's own headline."""
        verdicts = self.verdicts.items()
        headlines = [f"On {dataset}: {verdict.paragraphs()[0]}" for dataset, verdict in verdicts]
        if any(verdict.shuffled for verdict in self.verdicts.values()):
            return [self._leak_check(), *headlines]
        if not self.across.ranked:
            headline = "No pipeline decodes every dataset, so none leads over all of them."
            return [headline, *self._failure_paragraphs(), *headlines]
        unordered = [dataset for dataset, verdict in verdicts if verdict.has_unknown_order]
        paragraphs = [
            [f"On {joined(unordered)}: {UNKNOWN_ORDER}"] if unordered else [],
            [self._headline()],
            *([paragraph] for paragraph in self._failure_paragraphs()),
            [self._leader_score(), *self._lead_sentences()],
            self._caveats(),
        ]
        return [*(" ".join(sentences) for sentences in paragraphs if sentences), *headlines]

    def _headline(self) -> str:
        across, leader = self.across, self.across.ranked[0]
        prefix = f"Over {counted(len(across.scored), 'dataset')}, "
        clauses = {name: self.verdicts[name].shortcut_clause(leader) for name in across.scored}
        shortcut = next((f"On {name}, {clause}" for name, clause in clauses.items() if clause), "")
        if len(across.ranked) == 1:
            score = score_text(across.ranking["mean"][0], across.metric)
            return score_headline(leader, score, shortcut, over=prefix)
        rival = across.ranked[1]
        failed_on = [name for name in across.scored if rival in self.verdicts[name].failed_networks]
        failure = f"{rival} learnt nothing on {joined(failed_on)}" if failed_on else ""
        pair = across.pair(leader, rival)
        return lead_headline(pair, shortcut, self._unlikeness_clause(), failure, over=prefix)

    def _failure_paragraphs(self) -> list[str]:
        """Say which networks learnt nothing, once for all the datasets with the same finding."""
        datasets_by_text = defaultdict(list)
        for dataset, verdict in self.verdicts.items():
            if sentences := verdict.failure_sentences():
                datasets_by_text[" ".join(sentences)].append(dataset)
        return [f"On {joined(datasets)}, {text}" for text, datasets in datasets_by_text.items()]

    def _unlikeness_clause(self) -> str:
        """Say how the pipelines differ in their traits (band, window, causality, test data used).

        Traits can vary between datasets, so this uses the dataset where the best two differ most.
        """
        clauses, n_differences = {}, {}
        for dataset in self.across.scored:
            traits = [self.verdicts[dataset].traits[name] for name in self.across.ranked]
            clauses[dataset] = unlikeness_clause(traits)
            n_differences[dataset] = len(varying_traits(traits[:2]))
        most_unlike = max(clauses, key=lambda dataset: (n_differences[dataset], clauses[dataset]))
        if len(set(clauses.values())) == 1:
            return clauses[most_unlike]
        return f"on {most_unlike}, {clauses[most_unlike]}"

    def _leader_score(self) -> str:
        across, leader = self.across, self.across.ranked[0]
        scores = joined(
            f"{score_text(across.means.loc[leader, dataset], across.metric)} on {dataset}"
            for dataset in across.scored
        )
        text = f"The {METRIC_WORDS[across.metric]} of {leader} is {scores}."
        near_chance = [
            name for name in across.scored if not across.scored[name].beats_chance(leader)
        ]
        if near_chance:
            text += f" On {joined(near_chance)} that is not clearly above chance."
        if len(across.ranked) == 1:
            return text
        ranks = across.ranking.set_index("pipeline")["mean_rank"].dropna()
        text += f" Its mean rank among {len(ranks)} pipelines is {ranks[leader]:.1f}"
        if ranks[leader] <= ranks.min() + TIE:
            return f"{text}."
        return f"{text}, and that of {ranks.idxmin()} is {ranks.min():.1f}."

    def _lead_sentences(self) -> list[str]:
        across, leader = self.across, self.across.ranked[0]
        rivals = across.ranked[1:]
        if not rivals:
            return []
        pairs = {rival: across.pair(leader, rival) for rival in rivals}
        runner_up = rivals[0]
        top_pair = pairs[runner_up]
        # Say nothing of an untested pair, unless more seeds would allow the test.
        if math.isnan(top_pair["p"]) and not top_pair["one_seed"]:
            return []
        by_dataset = across.pair_by_dataset(leader, runner_up)
        untested = list(by_dataset.index[by_dataset["p"].isna()])
        lost_on = list(by_dataset.index[by_dataset["difference"] < -TIE])
        sentences = [wins_sentence(top_pair, "subjects")]
        if top_pair["favours"] == runner_up and top_pair["p_holm"] < ALPHA:
            sentences.append(f"That p speaks for {runner_up}, against the mean.")
        if untested and not top_pair["one_seed"]:
            sentences.append(f"The p leaves out {joined(untested)}, where no test can be made.")
        if lost_on:
            sentences.append(f"On {joined(lost_on)}, {runner_up} is the better of the two.")
        if len(rivals) > 1:
            beaten = joined((rival for rival in rivals if pairs[rival]["clear"]), most=6)
            sentences.append(f"It clearly beats {beaten or 'none of the other pipelines'}.")
        if any(pair["one_seed"] for pair in pairs.values()):
            sentences.append(NEEDS_SEEDS)
        return [*sentences, "The tests are of these datasets' subjects, and say nothing of others."]

    def _caveats(self) -> list[str]:
        across, leader = self.across, self.across.ranked[0]
        leader_traits = [self.verdicts[dataset].traits[leader] for dataset in across.scored]
        sentences = adaptation_caveat(leader_traits, leader)
        unranked = [name for name in across.means.index if name not in across.ranked]
        if partial := [name for name in unranked if name not in across.blind]:
            sentences.append(f"Not ranked, for having no score on some dataset: {joined(partial)}.")
        if blind := [name for name in unranked if name in across.blind]:
            sentences.append(f"Not ranked, for hardly telling the classes apart: {joined(blind)}.")
        if unscored := [dataset for dataset in across.comparisons if dataset not in across.scored]:
            sentences.append(f"No pipeline has a score on {joined(unscored)}, which is left out.")
        for dataset, verdict in self.verdicts.items():
            if clause := harmless_cue(verdict.controls, verdict.reliance):
                sentences.append(f"On {dataset}, the {clause}.")
        return sentences

    def _leak_check(self) -> str:
        leaking = [
            dataset
            for dataset, comparison in self.across.scored.items()
            if any(map(comparison.beats_chance, comparison.unit_scores))
        ]
        if not leaking:
            return NO_LEAK
        return f"With shuffled labels, chance is beaten on {joined(leaking)}: look for a leak."
