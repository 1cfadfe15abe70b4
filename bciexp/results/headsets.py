"""What electrodes are worth: the scores of one pipeline on searched sets of several sizes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from bciexp.errors import counted
from bciexp.results.analysis import DatasetResults
from bciexp.results.number_text import gap_text, gap_unit, score_text
from bciexp.results.tables import rows_of
from bciexp.spec.pipelines import PipelineSpec

_GOOD_WITHIN = 0.02  # of the best score


class HeadsetScore(NamedTuple):
    """One pipeline's held-out score, with its 95% interval, and the electrodes that it had.

    Attributes
    ----------
    electrodes : the ``size`` electrodes that the most folds chose; none if it searched for no set
    stability : the mean share of the folds that chose each of them
    """

    pipeline: str
    size: int
    score: float
    low: float
    high: float
    electrodes: Sequence[str]
    stability: float


@dataclass(frozen=True)
class Headsets:
    """Pipelines that differ only in ``n_channels``, by rising size."""

    name: str
    metric: str
    scores: Sequence[HeadsetScore]
    beats_chance: bool = True  # whether any of them clearly does

    @property
    def best(self) -> HeadsetScore:
        return max(self.scores, key=lambda each: each.score)

    @property
    def smallest_good(self) -> HeadsetScore:
        return next(
            each for each in self.scores if each.score >= self.best.score - _GOOD_WITHIN - 1e-9
        )

    def sentence(self) -> str:
        good, best, metric = self.smallest_good, self.best, self.metric
        names = f" ({' '.join(good.electrodes)})" if good.electrodes else ""
        size, score = counted(good.size, "electrode"), score_text(good.score, metric)
        if len(self.scores) == 1:
            return f"{self.name} scores {score} on {size}{names}."
        if not self.beats_chance:
            return f"No headset for {self.name} is clearly above chance."
        text = f"The smallest good headset for {self.name} has {size}{names}, and scores {score}"
        if good is best:
            return f"{text}, the best of the sizes tried."
        gap = gap_text(best.score - good.score, metric) + gap_unit(metric)
        return f"{text}: {gap} below the best, with {best.size}."


def headsets_of(dataset: DatasetResults) -> list[Headsets]:
    """Find each series of sizes. The same pipeline without ``n_channels`` is its last."""
    specs = dataset.record.experiment.pipelines
    if not any(spec.n_channels for spec in specs.values()):
        return []
    metric = dataset.comparison.metric
    summary = dataset.compared_summary
    finished = summary[summary.groupby("pipeline")["n_failed"].transform("sum") == 0]
    means = finished.groupby("pipeline", sort=False).mean(numeric_only=True)
    series: dict[str, list[HeadsetScore]] = {}
    for name, row in means.iterrows():
        size = specs[name].n_channels
        shares = rows_of(dataset.tables.channels, name)
        electrodes, stability = [], 1.0
        if size and len(shares):
            usual = shares.nlargest(size, "share").sort_index()
            electrodes, stability = usual["channel"].tolist(), usual["share"].mean()
        score, low, high = row[[metric, f"{metric}_low", f"{metric}_high"]]
        size = size or round(row["n_channels"])
        found = HeadsetScore(name, size, score, low, high, electrodes, stability)
        series.setdefault(_without_size(specs[name]), []).append(found)

    all_headsets = []
    for scores in series.values():
        if searched := [each for each in scores if specs[each.pipeline].n_channels]:
            name = searched[0].pipeline.removesuffix(f"_{searched[0].size}ch")
            scores.sort(key=lambda each: each.size)
            is_good = any(dataset.comparison.decodes(each.pipeline) for each in scores)
            all_headsets.append(Headsets(name, metric, scores, is_good))
    return all_headsets


def _without_size(spec: PipelineSpec) -> str:
    return repr(replace(spec, n_channels=None, trials=None).to_json())
