"""Probes: finding out what foreign code looks at, by calling it on altered input.

A user's or a library's step may look at other test trials, or at later samples, without saying so.
The walk runs these probes on such steps. What would make a score wrong is refused, and the rest
becomes a finding. Built-in steps are not probed, as tests cover them.
"""

import warnings
from collections.abc import Iterable
from typing import Any, Literal

import numpy as np

from bciexp.dsp import Array
from bciexp.errors import SettingError
from bciexp.pipeline.block import USES_OTHER_TRIALS, StepFinding
from bciexp.pipeline.calls import Batch, Call

# Relative differences between two outputs. In float32, rounding depends on the size of the batch.
_ROUNDING = 1e-4
_CLEAR_DIFFERENCE = 1e-3
_NEGLIGIBLE = 1e-10  # as a share of the largest feature; a smaller feature may be only rounding

_SHORTEST_RUN_S = 30  # in a shorter run, a slow filter reaches from end to end
_FAR_SHARE = 0.01  # the most that distant samples may change an output, as a share of its spread
_CUTS = (0.31, 0.57, 0.83)  # shares of a run, unlikely to fall on the edge of a block or frame
_FILTER_ROUNDING = 1e-6  # of a channel's largest value; a float32 convolution by FFT rounds by less


def uses_other_trials(findings: Iterable[StepFinding]) -> bool:
    """Tell whether a probe has found a step that looks at other test trials."""
    return any(finding.kind == USES_OTHER_TRIALS for finding in findings)


def require_trial_scope(call: Call, batch: Batch, output: Array) -> None:
    """Refuse a step of scope ``trial`` if its output (n_rows, ...) depends on other trials.

    Such a step's results are shared by both sides of every split, so a warning would not do.
    """
    sizes = _feature_sizes(output)
    for index in {0, batch.n_trials - 1}:
        alone = call(batch.trial(index))
        in_batch = batch.part_of(output, index)
        if _agree(alone, in_batch, _ROUNDING, sizes):
            continue
        is_close = _agree(alone, in_batch, _ROUNDING, sizes.max(initial=0))
        if not (is_close and _is_same_among_copies(call, batch, index, output)):
            raise ValueError(
                f"{call.recipe.name} says that its scope is 'trial', but what it gives for a trial "
                "depends on the other trials. Give its class the scope 'fitted' or 'subject'"
            )


def probe_batch(call: Call, batch: Batch, step_key: str, n_probes: int) -> list[StepFinding]:
    """Test whether a fitted step's result for a test trial depends on the other test trials."""
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        depends_on = _dependence(call, batch, n_probes) if batch.n_trials > 1 else None
    name = call.recipe.name
    if depends_on == "batch":
        text = (
            f"{name} gives a trial another result alone than among the others, so it uses the "
            "test subject's unlabelled trials"
        )
        return [StepFinding(USES_OTHER_TRIALS, text, step_key=step_key)]
    if depends_on == "chance":
        cause = f"{name} gives other results at every call, so its use of test trials is unknown"
        return [StepFinding("unseeded_step", f"{cause}. Give it a random_state")]
    return []


def probe_run(call: Call, batch: Batch, output: Array, step_key: str) -> list[StepFinding]:
    """Test whether a recording step's output depends on samples that are far away.

    A filter forgets, and a step that normalises by the whole run does not. The batch and the
    ``output`` are (n_trials or 1, n_channels, n_samples).
    """
    altered = batch.data.copy()
    n_samples = altered.shape[-1]
    gains = np.linspace(2, 4, altered.shape[1])[:, None]
    if len(altered) > 1:  # trials that were stored cut: amplify all but the first
        altered[1:] *= gains
        watched: Any = np.s_[0]
    elif n_samples >= _SHORTEST_RUN_S * call.layout.sfreq:  # amplify the end, and watch the start
        altered[..., 3 * n_samples // 4 :] *= gains
        watched = np.s_[..., : output.shape[-1] // 8]
    else:
        return []
    before = output[watched]
    after = call(batch._replace(data=altered))[watched]
    if np.std(after - before, axis=-1).mean() <= _FAR_SHARE * np.std(before, axis=-1).mean():
        return []
    cause = f"what {call.recipe.name} gives for a trial depends on the whole run"
    text = f"{cause}, so it uses the test subject's unlabelled trials"
    return [StepFinding(USES_OTHER_TRIALS, text, step_key=step_key)]


def require_forwards(call: Call, batch: Batch, output: Array) -> None:
    """Refuse a recording step of a causal pipeline if its output depends on later samples.

    The batch and the ``output`` are (n_trials or 1, n_channels, n_samples).
    """
    n_samples = batch.data.shape[-1]
    rng = np.random.default_rng(0)
    for cut in (int(share * n_samples) for share in _CUTS):
        altered = batch.data + (1 + 3 * batch.data.std()) * rng.normal(1, 1, batch.data.shape)
        altered[0, :, :cut] = batch.data[0, :, :cut]
        past = np.s_[0, :, : cut * output.shape[-1] // n_samples]
        change = np.abs(call(batch._replace(data=altered))[past] - output[past])
        if (change > _FILTER_ROUNDING * np.abs(output[0]).max(axis=-1, keepdims=True)).any():
            raise SettingError(
                f"{call.recipe.name} cannot be causal: what it gives for a sample changes with "
                "later samples. Make it run forwards only, give it the scope 'trial', or set "
                "`causal: false`",
                *call.recipe.place,
            )


def _dependence(call: Call, batch: Batch, n_probes: int) -> Literal["batch", "chance"] | None:
    """Find what a trial's output depends on beside the trial, by trying some trials alone."""
    # A step may learn as it goes, so each call on a whole batch is made on a new copy.
    together = call.copy()(batch)
    single_call = call.copy()
    sizes = _feature_sizes(together)
    probed_trials = np.unique(np.linspace(0, batch.n_trials - 1, n_probes).astype(int))
    for index in probed_trials[::-1].tolist():
        alone = _output_or_none(single_call, batch.trial(index))
        if alone is not None and _agree(alone, batch.part_of(together, index), _ROUNDING, sizes):
            continue
        if not _is_same_among_copies(call, batch, index, together):
            is_repeatable = _agree(call.copy()(batch), together, _CLEAR_DIFFERENCE, sizes)
            return "batch" if is_repeatable else "chance"
    return None


def _is_same_among_copies(call: Call, batch: Batch, index: int, output: Array) -> bool:
    """Tell whether a trial keeps its output when copies of it replace the other trials.

    Seeded noise depends on a trial's place in the batch, and rounding on the batch's size. Both
    are harmless, and both stay the same among the copies.
    """
    trial = batch.trial(index).data
    copies = np.concatenate([trial] * batch.n_trials)
    among_copies = _output_or_none(call.copy(), batch._replace(data=copies))
    if among_copies is None:
        return False
    return _agree(
        batch.part_of(among_copies, index),
        batch.part_of(output, index),
        _CLEAR_DIFFERENCE,
        _feature_sizes(output),
    )


def _output_or_none(call: Call, batch: Batch) -> Array | None:
    try:
        return call(batch)
    except Exception:  # the step needs several trials that differ
        return None


def _feature_sizes(output: Array) -> Array:
    """Return each feature's largest magnitude.

    Each feature is judged by its own size, as a later scaler makes a small one count like any.
    """
    sizes = np.abs(output).max(axis=0, where=np.isfinite(output), initial=0)
    return np.asarray(np.maximum(sizes, _NEGLIGIBLE * sizes.max(initial=0)))


def _agree(actual: Array, expected: Array, tolerance: float, sizes: Array) -> bool:
    if actual.shape != expected.shape:
        return False
    absolute = tolerance / 10 * sizes
    return bool(np.isclose(actual, expected, rtol=tolerance, atol=absolute, equal_nan=True).all())
