"""Pipelines compared over several datasets: paired within each, and then combined."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from bciexp.evaluation.metrics import lowest_of
from bciexp.evaluation.statistics import stouffer_p, weighted_interval
from bciexp.results.comparisons import COLUMNS as PAIR_COLUMNS
from bciexp.results.comparisons import Comparison, corrected_pairs

COLUMNS = [*PAIR_COLUMNS, "n_datasets", "effect"]


@dataclass(frozen=True, eq=False)
class AcrossDatasets:
    """Each dataset counts with the root of its number of subjects, as in MOABB.

    Attributes
    ----------
    parts : each dataset's comparison, by its name
    """

    parts: Mapping[str, Comparison]

    @cached_property
    def metric(self) -> str:
        """Accuracy if no pipeline has the wanted one anywhere."""
        wanted = next(iter(self.parts.values())).wanted_metric
        has_it = any(own.metric == wanted and len(own.scores) for own in self.parts.values())
        return wanted if has_it else "accuracy"

    @cached_property
    def scored(self) -> dict[str, Comparison]:
        """The datasets on which some pipeline has the metric."""
        found = self.parts.items()
        return {name: own for name, own in found if len(own.scores) and own.metric == self.metric}

    @cached_property
    def weights(self) -> pd.Series:
        counts = {name: len(own.by_subject) for name, own in self.scored.items()}
        return np.sqrt(pd.Series(counts, dtype=float))

    @cached_property
    def means(self) -> pd.DataFrame:
        """Pipelines by datasets: the `ranked` first, the best of them at the top."""
        found = {name: own.units.mean() for name, own in self.scored.items()}
        names = dict.fromkeys(
            name for own in self.parts.values() for name in own.all_scores["pipeline"]
        )
        table = pd.DataFrame(found, index=list(names), columns=list(self.parts), dtype=float)
        whole = table[list(self.scored)]
        means = (
            whole.fillna(0) @ self.weights / (whole.notna().astype(float) @ self.weights)
        ).round(12)
        order = means.sort_values(ascending=False, kind="stable").index
        is_ranked = whole.notna().all(axis=1) & ~table.index.isin(self.blind)
        return table.loc[sorted(order, key=lambda name: not is_ranked[name])]

    @cached_property
    def blind(self) -> set[str]:
        """Those that tell the classes apart on none of the datasets that they ran on."""
        seeing = {n for own in self.scored.values() for n in own.units if n not in own.blind}
        return {name for own in self.scored.values() for name in own.blind} - seeing

    @cached_property
    def ranked(self) -> list[str]:
        """Those with a score on every dataset. A mean over only the easy ones would flatter."""
        if not self.scored:
            return []
        is_whole = self.means[list(self.scored)].notna().all(axis=1)
        return [name for name in self.means.index[is_whole] if name not in self.blind]

    @cached_property
    def ranks(self) -> pd.DataFrame:
        """The `ranked` by the `scored` datasets; 1 is best."""
        return self.means.loc[self.ranked, list(self.scored)].round(12).rank(ascending=False)

    @cached_property
    def ranking(self) -> pd.DataFrame:
        """The `means`, and for the `ranked` their weighted ``mean`` and their ``mean_rank``."""
        whole = self.means.loc[self.ranked, list(self.scored)]
        ranks = self.ranks.mean(axis=1)
        table = self.means.assign(mean=whole @ self.weights / self.weights.sum(), mean_rank=ranks)
        return table.rename_axis("pipeline").reset_index()

    @cached_property
    def pairs(self) -> pd.DataFrame:
        """Every pair that has a dataset in common, over all that it has."""
        rows = (self._pair(*names) for names in combinations(self.means.index, 2))
        table = pd.DataFrame([row for row in rows if row], columns=[*COLUMNS, "is_firm"])
        is_firm = table.pop("is_firm").astype(bool)
        return corrected_pairs(table).assign(clear=lambda own: own["clear"] & is_firm)

    def pair(self, first: str, second: str) -> pd.Series:
        """Its row of `pairs`, which has the two in the order of `means`."""
        return self.pairs[(self.pairs["first"] == first) & (self.pairs["second"] == second)].iloc[0]

    def within(self, first: str, second: str) -> pd.DataFrame:
        """The pair's row of each dataset that has both, turned so that ``first`` is the first."""
        rows = {}
        for name, own in self.scored.items():
            if {first, second} <= set(own.units):
                rows[name] = row = dict(own.pair(first, second))
                if row["first"] != first:
                    row |= {"first": first, "second": second, "difference": -row["difference"]}
                    row |= {"low": -row["high"], "high": -row["low"]}
                    row |= {"wins": row["losses"], "losses": row["wins"]}
        return pd.DataFrame(list(rows.values()), list(rows), PAIR_COLUMNS)

    def _pair(self, first: str, second: str) -> dict[str, Any]:
        if (each := self.within(first, second)).empty:
            return {}
        parts, weights = [self.scored[name] for name in each.index], self.weights[each.index]
        gaps, shares = each["difference"].to_numpy(), (weights / weights.sum()).to_numpy()
        mean, low, high = weighted_interval(gaps, shares, [c.noise(first, second) for c in parts])
        most = 1 - lowest_of(self.metric)
        signs = each["favours"].map({first: 1, second: -1, "": 0}).to_numpy()
        p, side = stouffer_p(each["p"].to_numpy(float), signs, shares)
        if has_one_seed := bool(each["one_seed"].any()):
            p = low = high = np.nan
        spreads = np.array([(own.units[first] - own.units[second]).std() for own in parts])
        # One subject's folds are no subjects, so they count in no tally of those.
        by_subject = np.concatenate([c.by_subject[first] - c.by_subject[second] for c in parts])
        return {
            "first": first,
            "second": second,
            "difference": mean,
            "low": np.clip(low, -most, most),
            "high": np.clip(high, -most, most),
            "p": p,
            "wins": int((by_subject > 1e-9).sum()),
            "losses": int((by_subject < -1e-9).sum()),
            "n": len(by_subject),
            "metric": self.metric,
            "test": parts[0].wanted_test,
            "one_seed": has_one_seed,
            "favours": ("", first, second)[side],
            "n_datasets": len(each),
            "effect": shares @ (gaps / spreads) if (spreads > 1e-12).all() else np.nan,
            # Stouffer's method heeds the datasets that vary little, and the mean heeds them all.
            "is_firm": each["p"].notna().all() and not low <= 0 <= high,
        }
