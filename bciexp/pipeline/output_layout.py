"""The `Layout` of a step's output: its kind of data, its channels and its sampling rate.

A built-in step declares that layout, and is believed. Any other step may change the data without
saying so. Its layout is therefore read from the array that it has returned.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bciexp.dsp import Array
from bciexp.paradigms.layout import Layout
from bciexp.pipeline.block import StepFinding
from bciexp.pipeline.calls import Call
from bciexp.pipeline.library import full_name, in_packages
from bciexp.pipeline.recipe import Recipe
from bciexp.pipeline.step import Step

_MOABB_RESAMPLER = "moabb.pipelines.features.Resampler_Epoch"
_MOST_TRIMMED = 0.01  # the share of a run that a step, such as a difference, may lose at an edge


def layout_after(call: Call, output: Array) -> Layout:
    """Return the layout of the output (n_rows, ...) of a step that works on trials."""
    layout = _declared_layout(call)
    declares = call.recipe.is_step  # a plain estimator declares nothing
    if call.recipe.is_ours or (declares and output.ndim == 4):
        return layout
    if output.ndim != 3:
        return replace(layout, kind="features")
    if declares and layout.kind == "features":
        return layout
    layout = _with_channels_of(output, call, layout)
    if layout.kind == "signals":
        suits_kind = output.shape[2] == layout.n_samples
    else:
        suits_kind = output.shape[1] == output.shape[2]
    if not (declares and suits_kind):
        layout = replace(layout, kind="covariances" if _is_symmetric(output[0]) else "signals")
    return replace(layout, n_samples=output.shape[2]) if layout.kind == "signals" else layout


def run_layout_after(call: Call, run: Array, output: Array) -> tuple[Layout, list[StepFinding]]:
    """Return the layout after a recording step, and a finding if its rate had to be guessed.

    Parameters
    ----------
    run, output : (n_trials or 1, n_channels, n_samples), before and after the step
    """
    layout = _declared_layout(call)
    if call.recipe.is_ours:
        return layout, []
    name = call.recipe.name
    if output.ndim != 3:
        raise ValueError(f"{name} works on recordings, so it must return channels by samples")
    layout = _with_channels_of(output, call, layout)
    n_before, n_after = run.shape[-1], output.shape[-1]
    n_expected = n_before * layout.sfreq / call.layout.sfreq
    if abs(n_after - n_expected) <= 1 + _MOST_TRIMMED * n_expected:
        return layout, []
    if n_after > n_before:
        ratio: float = round(n_after / n_before)
    else:
        ratio = 1 / round(n_before / max(n_after, 1))
    is_whole_factor = abs(n_after - n_before * ratio) <= max(ratio, 1)
    if layout.sfreq != call.layout.sfreq or not is_whole_factor:
        raise ValueError(
            f"{name} turned a run of {n_before} samples into {n_after}, so its cues cannot be "
            "placed. If it resamples, give the new sfreq in the layout_after of a Step"
        )
    sfreq = layout.sfreq * ratio
    text = f"{name} changes the length of a run, so it is taken to resample it to {sfreq:g} Hz"
    return replace(layout, sfreq=sfreq), [StepFinding("assumed_rate", text)]


def rate_findings(call: Call, after: Layout, later_steps: Sequence[Recipe]) -> list[StepFinding]:
    """Warn if a step changes the trials' length unannounced, and a later step needs their rate.

    A shorter trial may have been cropped or resampled, and only the step can tell which.
    """
    if call.recipe.is_ours or after.kind != "signals" or call.layout.kind != "signals":
        return []
    declared = _declared_layout(call)
    if after.n_samples == declared.n_samples or declared.sfreq != call.layout.sfreq:
        return []
    for step in later_steps:
        if step.is_given("sfreq") or step.is_given("fs"):
            text = (
                f"{call.recipe.name} turns {call.layout.n_samples} samples into {after.n_samples}, "
                f"and {step.name} still takes them to be at {after.sfreq:g} Hz. If it resamples, "
                "give the new sfreq in the layout_after of a Step"
            )
            return [StepFinding("assumed_rate", text)]
    return []


def _declared_layout(call: Call) -> Layout:
    if isinstance(call.estimator, Step):
        return call.estimator.layout_after(call.layout)
    if full_name(call.estimator) == _MOABB_RESAMPLER:
        return replace(call.layout, sfreq=call.estimator.sfreq)
    return call.layout


def _with_channels_of(output: Array, call: Call, layout: Layout) -> Layout:
    """Give the layout as many channels as the output has.

    Mixtures still need all the electrodes, and a selection does not. More channels than before
    are mixtures. Fewer count as a selection, unless a library's spatial filter has made them.
    """
    n_channels = output.shape[1]
    if n_channels == len(layout.channels):
        return layout
    name = full_name(call.estimator)
    is_spatial_filter = in_packages(name) and not name.startswith("pyriemann.channelselection.")
    mixtures = layout.with_components(n_channels)
    if is_spatial_filter or layout.made_of or n_channels > len(layout.channels):
        return mixtures
    return replace(mixtures, made_of=())


def _is_symmetric(matrix: Array) -> bool:
    if matrix.shape != matrix.T.shape:
        return False
    return bool(np.abs(matrix - matrix.T).max() <= 1e-5 * np.abs(matrix).max())
