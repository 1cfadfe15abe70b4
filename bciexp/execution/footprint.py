"""The memory that a pipeline will need, estimated from its shapes."""

from bciexp.errors import SettingError
from bciexp.execution.plan import plan
from bciexp.memory import size_text, total_memory
from bciexp.neural import Network
from bciexp.paradigms.trials import Trials
from bciexp.steps.pipeline import Pipeline

MOST_RESIDENT = 2**28
"""Bytes. A larger side of a split is read from a memory map, if it is signals."""

_PROCESS, _TORCH = 250e6, 500e6


def worker_bytes(pipeline: Pipeline, trials: Trials) -> float:
    """Roughly the peak of one worker."""
    data = max(_data_bytes(variant, trials) for variant in pipeline.variants())
    return data + _PROCESS + _TORCH * pipeline.uses_device


def check_memory(pipeline: Pipeline, trials: Trials) -> None:
    if (needed := worker_bytes(pipeline, trials)) > total_memory():
        raise SettingError(
            f"would need about {size_text(needed)} for {len(trials.table):,} trials, and this "
            f"machine has {size_text(total_memory())}. Shorten the window, resample, or use fewer "
            "channels or subjects"
        )


def _data_bytes(pipeline: Pipeline, trials: Trials) -> float:
    """One subject's runs and trials on the way to the cache, or else a fold at its fitted steps."""
    layouts, count = pipeline.layouts(trials.layout), len(trials.table)
    first = layouts[min(pipeline.n_continuous, len(layouts) - 1)]
    n_channels, most_trials = len(first.channels), max(map(len, trials.rows.values()))
    cutting = 2 * trials.largest_bytes() + 2 * 8 * most_trials * n_channels * first.n_samples
    index = min(len(pipeline.steps) - 1 - len(plan(pipeline).per_fold), len(layouts) - 1)
    if any(step.mixes_channels for step in pipeline.steps[index:]):  # it will get covariances
        index = next((i for i, own in enumerate(layouts) if own.kind == "covariances"), index)
    layout, copies = layouts[index], 1
    for recipe, before in zip(pipeline.steps[:-1], layouts, strict=False):
        if recipe.is_step:
            copies *= recipe.build(before, 0).n_copies(before)
    width = {"signals": layout.n_samples, "features": 32}.get(layout.kind, len(layout.channels))
    fold = 8 * count * copies * len(layout.channels) * width
    if layout.kind == "signals" and pipeline.steps[index].source is Network:
        return max(cutting, min(1.5 * fold, 2 * MOST_RESIDENT))
    return max(cutting, 3 * fold)
