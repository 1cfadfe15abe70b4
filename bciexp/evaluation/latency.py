"""The time from one trial's raw samples to its label."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np

from bciexp.dsp import Array
from bciexp.paradigms.trials import Trials, trial_layout
from bciexp.steps.base import Step
from bciexp.steps.pipeline import Pipeline
from bciexp.steps.recipe import layout_after
from bciexp.steps.spatial import FEWEST_SUBJECT_TRIALS


def latency(pipeline: Pipeline, fitted: Sequence[Any], trials: Trials, run: Array) -> float:
    """The median of some passes over one window of a raw ``run``, with nothing cached.

    ``fitted`` are the pipeline's fitted steps. A subject step gets its smallest batch.
    """
    first = trial_layout(replace(trials.layout, band=pipeline.band), pipeline.window)
    times = []
    for _ in range(15):
        start, layout, models = perf_counter(), first, iter(fitted)
        X = trials.filter(
            [run.reshape(-1, *run.shape[-2:])[0, :, : first.n_samples]], pipeline.band
        )[0][None]
        for recipe in pipeline.steps[:-1]:
            step = copy(next(models)) if recipe.scope == "fitted" else recipe.build(layout, 0)
            if isinstance(step, Step) and hasattr(step, "kind"):
                step.set_params(kind=layout.kind)  # the engine may have fitted it on covariances
            batch = FEWEST_SUBJECT_TRIALS if recipe.scope == "subject" else 1
            X = np.asarray(step.transform(X.repeat(batch, axis=0)))[::batch]
            layout = layout_after(step, layout, X)
            if recipe.scope == "recording":
                layout = replace(trial_layout(layout, pipeline.window), n_samples=X.shape[-1])
        next(models).predict(X)
        times.append(perf_counter() - start)
    return float(np.median(times))
