"""An estimate of the memory that a pipeline will need, from the shapes of its data.

``--dry-run`` shows it, and a launch refuses a pipeline that would not fit into the machine.
"""

import math

from bciexp.engine.covariance_first import covariance_first
from bciexp.engine.memo import MOST_RESIDENT
from bciexp.errors import SettingError
from bciexp.memory import size_text, total_memory
from bciexp.paradigms.trials import Trials
from bciexp.pipeline.tree import Pipeline

_PROCESS_BYTES = 250e6  # of Python with the numerical libraries
_TORCH_BYTES = 500e6
_VALUE_BYTES = 8
_FEATURES_PER_CHANNEL = 32  # a guess, as a layout does not count its features


def worker_bytes(pipeline: Pipeline, trials: Trials) -> float:
    """Estimate one worker's peak memory. Branches take turns, so the largest counts."""
    chains = map(covariance_first, pipeline.chains())
    data = max(max(_cutting_bytes(chain, trials), _fold_bytes(chain, trials)) for chain in chains)
    return data + _PROCESS_BYTES + (_TORCH_BYTES if pipeline.uses_device else 0)


def check_memory(pipeline: Pipeline, trials: Trials) -> None:
    """Raise a `SettingError` if one worker would need more memory than the machine has."""
    needed = worker_bytes(pipeline, trials)
    if needed > total_memory():
        raise SettingError(
            f"would need about {size_text(needed)} for {len(trials.table):,} trials, and this "
            f"machine has {size_text(total_memory())}. Shorten the window, resample, or use fewer "
            "channels or subjects"
        )


def _cutting_bytes(chain: Pipeline, trials: Trials) -> float:
    """Estimate the memory for filtering and cutting: two copies of a subject's runs and trials."""
    layouts = chain.layouts(trials.layout)
    layout = layouts[min(chain.n_continuous, len(layouts) - 1)]
    most_trials = max(map(len, trials.rows.values()))
    trial_bytes = _VALUE_BYTES * most_trials * len(layout.channels) * layout.n_samples
    return 2 * (trials.largest_bytes() + trial_bytes)


def _fold_bytes(chain: Pipeline, trials: Trials) -> float:
    """Estimate the memory for a fit: a few copies of all trials at the first fitted step."""
    layouts = chain.layouts(trials.layout)
    index = min(chain.n_label_free, len(layouts) - 1)
    layout = layouts[index]
    n_segments = math.prod(
        step.build(before, 0).n_copies(before)
        for step, before in zip(chain.steps, layouts, strict=False)
        if step.is_step
    )
    n_channels = len(layout.channels)
    widths = {"signals": layout.n_samples, "features": _FEATURES_PER_CHANNEL}
    values_per_channel = widths.get(layout.kind, n_channels)
    n_bytes = _VALUE_BYTES * len(trials.table) * n_segments * n_channels * values_per_channel
    next_steps = chain.steps[index : index + 1]
    feeds_network = any(step.is_step and step.source.is_network for step in next_steps)
    if layout.kind == "signals" and feeds_network:  # which reads them a batch at a time
        return min(1.5 * n_bytes, 2 * MOST_RESIDENT)
    return 3 * n_bytes
