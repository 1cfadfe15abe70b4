"""Probes: run-time tests for data leakage in user-defined and third-party steps.

Such a step may use other test trials, or future samples, without declaring it. A probe runs the
step on altered input and compares the outputs. The ``require_*`` probes raise an error, as that
leakage would invalidate a score. The ``probe_*`` ones return warnings (`StepFinding`).

A step's *scope* declares what it may see: one ``trial``, a continuous ``recording``, or the
training set (``fitted``). ``call(batch)`` runs the step on a `Batch` of trials, and ``output`` is
its result on the unaltered batch. ``step_key`` is the hash that identifies the step in a warning.
"""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from bciexp.dsp import Array
from bciexp.errors import SettingError
from bciexp.pipeline.block import USES_OTHER_TRIALS, StepFinding
from bciexp.pipeline.calls import Batch, Call

# Relative tolerances between two outputs. In float32, rounding depends on the size of the batch.
_ROUNDING = 1e-4
_CLEAR_DIFFERENCE = 1e-3
_NEGLIGIBLE = 1e-10  # relative to the largest feature; anything smaller may be rounding noise

_MIN_RUN_S = 30  # in a shorter run, a slow filter's response spans the whole run
_MAX_DISTANT_EFFECT = 0.01  # of distant samples on the output, relative to its SD
# Where `require_forwards` cuts a run. Odd fractions avoid a step's own frame boundaries.
_CUT_FRACTIONS = (0.31, 0.57, 0.83)
_FILTER_ROUNDING = 1e-6  # relative to a channel's peak; above the error of a float32 FFT filter


def uses_other_trials(findings: Iterable[StepFinding]) -> bool:
    """Tell whether a probe has found a step that looks at other test trials."""
    return any(finding.kind == USES_OTHER_TRIALS for finding in findings)


def require_trial_scope(call: Call, batch: Batch, output: Array) -> None:
    """Refuse a step of scope ``trial`` if its output (n_rows, ...) depends on other trials.

    Such a step runs once on training and test trials together, so any dependence is leakage.
    """
    scales = _feature_scales(output)
    for index in {0, batch.n_trials - 1}:  # the first and the last trial
        alone = call(batch.trial(index))
        in_batch = batch.output_of_trial(output, index)  # that trial's rows of the output
        if _agree(alone, in_batch, _ROUNDING, scales):
            continue
        # Small features may differ only by rounding. Accept that if the difference is small at the
        # scale of the largest feature, and does not depend on the other trials' values.
        is_close = _agree(alone, in_batch, _ROUNDING, scales.max(initial=0))
        if not (is_close and _is_same_among_copies(call, batch, index, output)):
            raise ValueError(
                f"{call.recipe.name} says that its scope is 'trial', but what it gives for a trial "
                "depends on the other trials. Give its class the scope 'fitted' or 'subject'"
            )


def probe_batch(call: Call, batch: Batch, step_key: str, n_probes: int) -> list[StepFinding]:
    """Test on ``n_probes`` trials whether a fitted step's output depends on other test trials."""
    if batch.n_trials < 2:
        return []
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        # A step may keep state, so each call on the whole batch gets a new copy.
        together = call.copy()(batch)
        if _is_same_alone(call, batch, together, n_probes):
            return []
        again = call.copy()(batch)
        is_repeatable = _agree(again, together, _CLEAR_DIFFERENCE, _feature_scales(together))
    name = call.recipe.name
    if not is_repeatable:
        cause = f"{name} gives other results at every call, so its use of test trials is unknown"
        return [StepFinding("unseeded_step", f"{cause}. Give it a random_state")]
    cause = f"{name} gives a trial another result alone than among the others"
    return _using_other_trials(cause, step_key)


def probe_run(call: Call, batch: Batch, output: Array, step_key: str) -> list[StepFinding]:
    """Test whether the output of a step of scope ``recording`` depends on distant samples.

    A filter's response decays with distance, but normalising by the whole run does not. The batch
    and the ``output`` are (n_trials or 1, n_channels, n_samples).
    """
    altered = batch.data.copy()
    n_samples = altered.shape[-1]
    gains = np.linspace(2, 4, altered.shape[1])[:, None]  # unequal, to change spatial patterns too
    if len(altered) > 1:  # an epoched run: amplify all trials but the first, and watch the first
        altered[1:] *= gains
        watched: Any = np.s_[0]
    elif n_samples >= _MIN_RUN_S * call.layout.sfreq:
        # A continuous run: amplify the last quarter, and watch the first eighth.
        altered[..., 3 * n_samples // 4 :] *= gains
        watched = np.s_[..., : output.shape[-1] // 8]
    else:
        return []
    before = output[watched]
    after = call(batch._replace(data=altered))[watched]
    effect = np.std(after - before, axis=-1).mean()
    if effect <= _MAX_DISTANT_EFFECT * np.std(before, axis=-1).mean():
        return []
    cause = f"what {call.recipe.name} gives for a trial depends on the whole run"
    return _using_other_trials(cause, step_key)


def require_forwards(call: Call, batch: Batch, output: Array) -> None:
    """Refuse a recording step of a causal pipeline if its output depends on later samples.

    The batch and the ``output`` are (n_trials or 1, n_channels, n_samples).
    """
    n_samples = batch.data.shape[-1]
    rng = np.random.default_rng(0)
    for cut in (int(share * n_samples) for share in _CUT_FRACTIONS):
        # Add noise and an offset, both much larger than the signal, to all samples after the cut.
        altered = batch.data + (1 + 3 * batch.data.std()) * rng.normal(1, 1, batch.data.shape)
        altered[0, :, :cut] = batch.data[0, :, :cut]
        cut_in_output = cut * output.shape[-1] // n_samples  # the step may resample
        past = np.s_[0, :, :cut_in_output]
        change = np.abs(call(batch._replace(data=altered))[past] - output[past])
        if (change > _FILTER_ROUNDING * np.abs(output[0]).max(axis=-1, keepdims=True)).any():
            raise SettingError(
                f"{call.recipe.name} cannot be causal: what it gives for a sample changes with "
                "later samples. Make it run forwards only, give it the scope 'trial', or set "
                "`causal: false`",
                *call.recipe.place,
            )


def _using_other_trials(cause: str, step_key: str) -> list[StepFinding]:
    text = f"{cause}, so it uses the test subject's unlabelled trials"
    return [StepFinding(USES_OTHER_TRIALS, text, step_key=step_key)]


def _is_same_alone(call: Call, batch: Batch, output: Array, n_probes: int) -> bool:
    """Tell whether ``n_probes`` of the trials keep their output without the other trials."""
    single_call = call.copy()  # shared, and used in reverse, to expose state kept between calls
    scales = _feature_scales(output)
    probed_trials = np.unique(np.linspace(0, batch.n_trials - 1, n_probes).astype(int))
    for index in probed_trials[::-1].tolist():
        alone = _output_or_none(single_call, batch.trial(index))
        if alone is not None and _agree(
            alone, batch.output_of_trial(output, index), _ROUNDING, scales
        ):
            continue
        if not _is_same_among_copies(call, batch, index, output):
            return False
    return True


def _is_same_among_copies(call: Call, batch: Batch, index: int, output: Array) -> bool:
    """Tell whether a trial keeps its output when copies of it replace the other trials.

    Running a trial alone also changes its index and the batch's size, which harmlessly alters
    seeded noise and rounding. This test keeps both, and changes only the other trials' values.
    """
    copies = np.concatenate([batch.trial(index).data] * batch.n_trials)
    among_copies = _output_or_none(call.copy(), batch._replace(data=copies))
    if among_copies is None:
        return False
    actual, expected = (
        batch.output_of_trial(among_copies, index),
        batch.output_of_trial(output, index),
    )
    return _agree(actual, expected, _CLEAR_DIFFERENCE, _feature_scales(output))


def _output_or_none(call: Call, batch: Batch) -> Array | None:
    try:
        return call(batch)
    except Exception:  # the step needs several trials that differ
        return None


def _feature_scales(output: Array) -> Array:
    """Return each feature's largest magnitude.

    Tolerances are set per feature, because a later scaler makes small features matter too.
    """
    scales = np.abs(output).max(axis=0, where=np.isfinite(output), initial=0)
    return np.asarray(np.maximum(scales, _NEGLIGIBLE * scales.max(initial=0)))


def _agree(actual: Array, expected: Array, tolerance: float, scales: Array) -> bool:
    if actual.shape != expected.shape:
        return False
    absolute = tolerance / 10 * scales  # dominates for values below a tenth of the scale
    return bool(np.isclose(actual, expected, rtol=tolerance, atol=absolute, equal_nan=True).all())
