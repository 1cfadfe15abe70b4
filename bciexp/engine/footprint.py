"""An estimate of the memory that a pipeline will need, from the shapes of its data.

``--dry-run`` shows the estimate, and `check_memory` refuses a pipeline that is too large.

A *chain* is one branch of a pipeline. ``chain.layouts(...)[i]`` describes the input of step ``i``:
its kind (signals, covariances or features), its channels and its number of samples. That list ends
early at a step whose output is unknown, such as a user's estimator. Its last layout then stands in.
"""

import math

from bciexp.engine.covariance_first import covariance_first
from bciexp.engine.memo import MAX_IN_MEMORY_BYTES
from bciexp.errors import SettingError
from bciexp.memory import size_text, total_memory
from bciexp.paradigms.layout import DataKind
from bciexp.paradigms.trials import Trials
from bciexp.pipeline.tree import Pipeline

_PROCESS_BYTES = 250e6  # an idle Python process with the numerical libraries
_TORCH_BYTES = 500e6  # in addition, once torch is imported
_VALUE_BYTES = 8  # float64
_FEATURES_PER_CHANNEL = 32  # a guess, as the number of features is not known before the fit
# How many copies of the data exist at once.
_COPIES_WHILE_CUTTING = 2
_COPIES_IN_FIT = 3
_COPIES_IN_NETWORK_FIT = 1.5


def worker_bytes(pipeline: Pipeline, trials: Trials) -> float:
    """Estimate one worker's peak memory. Branches run one at a time, so the largest counts."""
    # Estimate each chain as the engine runs it: with the covariance computed as early as possible.
    chains = map(covariance_first, pipeline.chains())
    peaks = [max(_cutting_bytes(chain, trials), _fold_bytes(chain, trials)) for chain in chains]
    return max(peaks) + _PROCESS_BYTES + (_TORCH_BYTES if pipeline.uses_device else 0)


def training_bytes(pipeline: Pipeline, trials: Trials, n_trials: int) -> float:
    """Estimate the memory that a fit on so many trials holds while it waits for its training."""
    return n_trials * sum(_input_of_fit(chain, trials)[1] for chain in pipeline.chains())


def check_memory(pipeline: Pipeline, trials: Trials) -> None:
    """Raise a `SettingError` if one worker would need more memory than the machine has."""
    n_bytes = worker_bytes(pipeline, trials)
    if n_bytes > total_memory():
        raise SettingError(
            f"would need about {size_text(n_bytes)} for {len(trials.table):,} trials, and this "
            f"machine has {size_text(total_memory())}. Shorten the window, resample, or use fewer "
            "channels or subjects"
        )


def _cutting_bytes(chain: Pipeline, trials: Trials) -> float:
    """Estimate the memory for filtering the largest subject's runs and cutting the trials."""
    layouts = chain.layouts(trials.layout)
    # Trials are cut after the first `n_continuous` steps, which run on whole recordings.
    layout = layouts[min(chain.n_continuous, len(layouts) - 1)]
    most_trials = max(map(len, trials.rows.values()))  # of any one subject
    trial_bytes = _VALUE_BYTES * most_trials * len(layout.channels) * layout.n_samples
    return _COPIES_WHILE_CUTTING * (trials.largest_bytes() + trial_bytes)


def _fold_bytes(chain: Pipeline, trials: Trials) -> float:
    """Estimate the memory for a fit: a few copies of all trials at the first fitted step."""
    kind, trial_bytes = _input_of_fit(chain, trials)
    n_bytes = len(trials.table) * trial_bytes
    first_fitted = chain.steps[chain.n_label_free :][:1]
    if kind == "signals" and any(step.is_network for step in first_fitted):
        # A network reads batches, so its training set and its test set need not stay in memory.
        # Each moves to a memory-mapped file if it exceeds `MAX_IN_MEMORY_BYTES` bytes.
        return min(_COPIES_IN_NETWORK_FIT * n_bytes, 2 * MAX_IN_MEMORY_BYTES)
    return _COPIES_IN_FIT * n_bytes


def _input_of_fit(chain: Pipeline, trials: Trials) -> tuple[DataKind, int]:
    """Return the kind of data that the first fitted step gets, and its bytes for one trial."""
    layouts = chain.layouts(trials.layout)
    layout = layouts[min(chain.n_label_free, len(layouts) - 1)]
    # Steps such as a sliding window turn each trial into several segments.
    n_segments = math.prod(
        step.build(step_input, seed=0).n_copies(step_input)
        for step, step_input in zip(chain.steps, layouts, strict=False)
        if step.is_step_class  # a plain estimator declares no output
    )
    n_channels = len(layout.channels)
    width_by_kind = {"signals": layout.n_samples, "features": _FEATURES_PER_CHANNEL}
    values_per_channel = width_by_kind.get(layout.kind, n_channels)  # else it is a covariance
    return layout.kind, _VALUE_BYTES * n_segments * n_channels * values_per_channel
