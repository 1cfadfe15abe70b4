"""The memory that a pipeline will need, estimated from its shapes."""

import math

from bciexp.engine.gathering import MOST_RESIDENT
from bciexp.engine.shortcuts import covariance_first
from bciexp.errors import SettingError
from bciexp.memory import size_text, total_memory
from bciexp.neural import Network
from bciexp.paradigms.trials import Trials
from bciexp.pipeline.tree import Pipeline

_PROCESS, _TORCH = 250e6, 500e6


def worker_bytes(pipeline: Pipeline, trials: Trials) -> float:
    """Roughly the peak of one worker. Branches take turns, so the largest counts."""
    data = max(_data_bytes(covariance_first(chain), trials) for chain in pipeline.chains())
    return data + _PROCESS + (_TORCH if pipeline.uses_device else 0)


def check_memory(pipeline: Pipeline, trials: Trials) -> None:
    if (needed := worker_bytes(pipeline, trials)) > total_memory():
        raise SettingError(
            f"would need about {size_text(needed)} for {len(trials.table):,} trials, and this "
            f"machine has {size_text(total_memory())}. Shorten the window, resample, or use fewer "
            "channels or subjects"
        )


def _data_bytes(chain: Pipeline, trials: Trials) -> float:
    """One subject's runs and trials on the way to the cache, or else a fold at its fitted steps."""
    layouts, count = chain.layouts(trials.layout), len(trials.table)
    first = layouts[min(chain.n_continuous, len(layouts) - 1)]
    n_channels, most_trials = len(first.channels), max(map(len, trials.rows.values()))
    cutting = 2 * trials.largest_bytes() + 2 * 8 * most_trials * n_channels * first.n_samples
    index = min(chain.n_label_free, len(layouts) - 1)
    copies = math.prod(
        step.build(before, 0).n_copies(before)
        for step, before in zip(chain.steps, layouts, strict=False)
        if step.is_step
    )
    layout = layouts[index]
    width = {"signals": layout.n_samples, "features": 32}.get(layout.kind, len(layout.channels))
    fold = 8 * count * copies * len(layout.channels) * width
    if layout.kind == "signals" and any(s.source is Network for s in chain.steps[index:][:1]):
        return max(cutting, min(1.5 * fold, 2 * MOST_RESIDENT))
    return max(cutting, 3 * fold)
