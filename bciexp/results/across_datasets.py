"""Statistics that compare pipelines over several datasets.

Each dataset's `Comparison` tests pairs of pipelines, and this module combines those tests. As in
MOABB, a dataset is weighted by the square root of its number of subjects. The *leader* is the
pipeline with the best weighted mean.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bciexp.dsp import Array
from bciexp.evaluation.statistics import stouffer_p, weighted_noise
from bciexp.results.comparisons import TIE_DECIMALS, Comparison
from bciexp.results.pairs import TIE, PairTest, pair_table, planned_pairs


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
    def _settings(self) -> Comparison:
        """Any dataset's comparison, for the experiment's test, reference and margin."""
        return next(iter(self.comparisons.values()))

    @property
    def reference(self) -> str | None:
        return self._settings.reference

    @property
    def margin(self) -> float:
        return self._settings.margin

    @property
    def is_planned(self) -> bool:
        """Whether there is a reference, and it has a score on some dataset."""
        return any(comparison.is_planned for comparison in self.scored.values())

    @property
    def focus(self) -> str:
        """The pipeline that the verdict and the figures are about: the reference, or the leader."""
        return str(self.reference) if self.is_planned else self.ranked[0]

    @cached_property
    def pairs(self) -> pd.DataFrame:
        """A row for each of the `planned_pairs`, over the datasets that both have a score on."""
        names = planned_pairs(list(self.means.index), self.focus if self.is_planned else None)
        by_pair = [by_dataset for pair in names if (by_dataset := self.pair_tests(*pair))]
        table = pair_table(list(map(self._combined, by_pair)), self.margin)
        return table.assign(
            n_datasets=list(map(len, by_pair)), effect=list(map(self._effect, by_pair))
        )

    def pair_tests(self, first: str, second: str) -> dict[str, PairTest]:
        """Return a pair's test on each dataset that has both."""
        return {
            dataset: comparison.pair_test(first, second)
            for dataset, comparison in self.scored.items()
            if {first, second} <= set(comparison.unit_scores)
        }

    def _weight_shares(self, datasets: Iterable[str]) -> Array:
        weights = self._weights[list(datasets)]
        return np.asarray(weights / weights.sum())

    def _combined(self, by_dataset: Mapping[str, PairTest]) -> PairTest:
        tests, shares = list(by_dataset.values()), self._weight_shares(by_dataset)
        first, second = tests[0].first, tests[0].second
        signs = np.array([{first: 1, second: -1, "": 0}[test.favours] for test in tests])
        p_values = np.array([test.p for test in tests])
        p, overall_sign = stouffer_p(p_values, signs, shares)
        # Wins count subjects, even on a single-subject dataset, whose own test counts folds.
        by_subject = pd.concat(self.scored[dataset].by_subject for dataset in by_dataset)
        gaps = by_subject[first] - by_subject[second]
        combined = replace(
            tests[0],
            difference=float(shares @ [test.difference for test in tests]),
            noise=weighted_noise(shares, [test.noise for test in tests]),
            p=p,
            wins=int((gaps > TIE).sum()),
            losses=int((gaps < -TIE).sum()),
            n=len(gaps),
            test=self._settings.wanted_test,
            favours={1: first, 0: "", -1: second}[overall_sign],
            needs_subjects=all(test.needs_subjects for test in tests),
            largest_gap=max(abs(test.difference) for test in tests),
        )
        if any(test.one_seed for test in tests):
            return combined.untested()
        # Low-variance datasets dominate Stouffer's method. So a clear lead must also be tested on
        # every dataset, and have an interval that excludes 0.
        low, high = combined.interval
        return replace(combined, is_firm=not (np.isnan(p_values).any() or low <= 0 <= high))

    def _effect(self, by_dataset: Mapping[str, PairTest]) -> float:
        """Return Cohen's d of the paired differences, averaged over the datasets."""
        gaps = [self.scored[name].differences(t.first, t.second) for name, t in by_dataset.items()]
        if not all(each.std() > 1e-12 for each in gaps):
            return np.nan
        return float(self._weight_shares(by_dataset) @ [each.mean() / each.std() for each in gaps])
