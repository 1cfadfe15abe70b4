"""The layout after a step. For one that is not built in, it is read from the returned array."""

from dataclasses import replace

import numpy as np

from bciexp.dsp import Array
from bciexp.paradigms.layout import Layout
from bciexp.pipeline.calls import Call
from bciexp.pipeline.library import full_name, in_packages
from bciexp.pipeline.recipe import Recipe
from bciexp.pipeline.step import Step

_RESAMPLER = "moabb.pipelines.features.Resampler_Epoch"
_MOST_TRIMMED = 0.01  # of a run, which a step such as a difference may lose at an edge


def layout_after(call: Call, output: Array) -> Layout:
    """The layout of a step's output (n_rows, ...), which is of trials."""
    layout = _declared(call)
    if call.recipe.is_ours:
        return layout
    if output.ndim == 2:
        return replace(layout, kind="features")
    if output.ndim != 3:
        declared = call.recipe.is_step and output.ndim == 4
        return layout if declared else replace(layout, kind="features")
    if call.recipe.is_step and layout.kind == "features":
        return layout
    layout = _with_channels(call, layout, output)
    # The kind that a Step declares is doubted only if the shape does not suit it.
    is_square = output.shape[1] == output.shape[2]
    is_changed = output.shape[2] != layout.n_samples if layout.kind == "signals" else not is_square
    if not call.recipe.is_step or is_changed:
        layout = replace(layout, kind="covariances" if _is_symmetric(output[0]) else "signals")
    return replace(layout, n_samples=output.shape[2]) if layout.kind == "signals" else layout


def run_layout_after(call: Call, run: Array, output: Array) -> tuple[Layout, list[str]]:
    """The layout of a recording step's output, and notes on what had to be assumed.

    Parameters
    ----------
    run, output : (n_trials or 1, n_channels, n_samples), before and after the step
    """
    layout, name = _declared(call), call.recipe.name
    if call.recipe.is_ours:
        return layout, []
    if output.ndim != 3:
        raise ValueError(f"{name} works on recordings, so it must return channels by samples")
    layout, before, after = _with_channels(call, layout, output), run.shape[-1], output.shape[-1]
    expected = before * layout.sfreq / call.layout.sfreq
    if abs(after - expected) <= 1 + _MOST_TRIMMED * expected:
        return layout, []
    ratio = round(after / before) if after > before else 1 / round(before / max(after, 1))
    if layout.sfreq != call.layout.sfreq or abs(after - before * ratio) > max(ratio, 1):
        raise ValueError(
            f"{name} turned a run of {before} samples into {after}, so its cues cannot be placed. "
            "If it resamples, give the new sfreq in the layout_after of a Step"
        )
    layout = replace(layout, sfreq=layout.sfreq * ratio)
    cause = f"{name} changes the length of a run"
    return layout, [f"{cause}, so it is taken to resample it to {layout.sfreq:g} Hz"]


def rate_notes(call: Call, after: Layout, later: tuple[Recipe, ...]) -> list[str]:
    """A shorter trial may have been cropped or resampled, and only its step can tell which."""
    if call.recipe.is_ours or after.kind != "signals" or call.layout.kind != "signals":
        return []
    declared = _declared(call)
    if after.n_samples == declared.n_samples or declared.sfreq != call.layout.sfreq:
        return []
    return [
        f"{call.recipe.name} turns {call.layout.n_samples} samples into {after.n_samples}, and "
        f"{step.name} still takes them to be at {after.sfreq:g} Hz. If it resamples, give the new "
        "sfreq in the layout_after of a Step"
        for step in later
        if step.is_given("sfreq") or step.is_given("fs")
    ][:1]


def _declared(call: Call) -> Layout:
    if isinstance(call.estimator, Step):
        return call.estimator.layout_after(call.layout)
    if full_name(call.estimator) == _RESAMPLER:
        return replace(call.layout, sfreq=call.estimator.sfreq)
    return call.layout


def _with_channels(call: Call, layout: Layout, output: Array) -> Layout:
    """Fewer channels count as a selection, unless a library's spatial filter made them.

    More channels than before are always mixtures.
    """
    if (count := output.shape[1]) == len(layout.channels):
        return layout
    mixed, name = layout.with_components(count), full_name(call.estimator)
    filters = in_packages(name) and not name.startswith("pyriemann.channelselection.")
    is_mixed = filters or layout.made_of or count > len(layout.channels)
    return mixed if is_mixed else replace(mixed, made_of=())


def _is_symmetric(matrix: Array) -> bool:
    if matrix.shape != matrix.T.shape:
        return False
    return bool(np.abs(matrix - matrix.T).max() <= 1e-5 * np.abs(matrix).max())
