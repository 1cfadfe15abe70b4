"""A fitted pipeline at work on raw samples, with no cache and no trial table."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from time import perf_counter
from typing import Any, Self

import numpy as np

from bciexp.dsp import Array
from bciexp.dsp.filters import sample_range
from bciexp.dsp.spatial import mix
from bciexp.evaluation.blocks import Block, continuous, guarded, transformed
from bciexp.evaluation.prediction import judge
from bciexp.paradigms.layout import Layout
from bciexp.paradigms.trials import trial_layout
from bciexp.steps.pipeline import Pipeline
from bciexp.steps.selection import Selection
from bciexp.steps.spatial import EuclideanAlignment

_MOST_SECONDS = 3.0  # of timing one pipeline


@dataclass(frozen=True, eq=False)
class Chain:
    """Everything that labels one subject's trials.

    Attributes
    ----------
    layout : of the continuous runs
    fitted : the estimators of the pipeline's fitted steps, in order
    references : for an alignment step, by its position, the whitener to use in place of the batch's
    """

    pipeline: Pipeline
    layout: Layout
    classes: tuple[str, ...]
    fitted: Sequence[Any]
    references: Mapping[int, Array] = field(default_factory=dict)

    def cut(self, signals: Array, cues: Sequence[int]) -> Block:
        """Filter a run, or a batch of trials with one cue each, and cut the window at each cue."""
        [signals], layout = continuous([signals], self.layout, self.pipeline, 0)
        span, ratio = (
            sample_range(self.pipeline.window, layout.sfreq),
            layout.sfreq / self.layout.sfreq,
        )
        starts = np.round(np.multiply(cues, ratio)).astype(int) + span.start
        starts = np.clip(starts, 0, signals.shape[-1] - len(span))  # resampling may round too far
        sources = signals if signals.ndim == 3 else [signals] * len(starts)
        trials = [own[:, at : at + len(span)] for own, at in zip(sources, starts, strict=True)]
        layout = trial_layout(layout, self.pipeline.window)
        return Block(np.stack(trials), layout, np.arange(len(trials)))

    def predict(self, block: Block) -> tuple[Array, Array]:
        """The positions in ``classes``, and the class scores, of cut trials."""
        block, classes = self._features(block, dict(self.references)), np.array(self.classes)
        return judge(self.pipeline.steps[-1], self.fitted[-1], block, classes, self.classes)[:2]

    def calibrated(self, block: Block) -> Self:
        """With the references that these trials give."""
        references: dict[int, Array] = {}
        self._features(block, references)
        return replace(self, references=references)

    def latencies(self, run: Array, count: int = 100) -> Array:
        """The seconds from raw samples to a label, for single windows along a run.

        An alignment is calibrated beforehand, as it would be in use.
        """
        run = run.reshape(-1, *run.shape[-2:])[0]
        span = sample_range(self.pipeline.window, self.layout.sfreq)
        starts = np.linspace(0, run.shape[-1] - len(span), count + 1).astype(int)
        ready = self
        if self.pipeline.uses_test_trials:
            ready = self.calibrated(
                self.cut(run, (starts[:: max(count // 15, 1)] - span.start).tolist())
            )
        times: list[float] = []
        for at in starts:
            begun = perf_counter()
            block = ready._features(
                ready.cut(run[:, at : at + len(span)], [-span.start]), {**ready.references}
            )
            self.fitted[-1].predict(guarded(self.pipeline.steps[-1], block.data))
            times.append(perf_counter() - begun)
            if len(times) > 10 and sum(times) > _MOST_SECONDS:
                break
        return np.array(times[1:])  # the first call pays for imports and set-up

    def _features(self, block: Block, references: dict[int, Array]) -> Block:
        """All steps but the last. Alignments that ``references`` lacks are added to it."""
        fitted = iter(self.fitted)
        for index in range(self.pipeline.n_continuous, len(self.pipeline.steps) - 1):
            recipe = self.pipeline.steps[index]
            step = next(fitted) if recipe.scope == "fitted" else recipe.build(block.layout, 0)
            if isinstance(step, Selection):  # the engine may have fitted it on covariances
                step = copy(step)
                step.kind = block.layout.kind
            if isinstance(step, EuclideanAlignment):
                if index not in references:
                    references[index] = step.whitener(block.data)
                aligned = mix(block.data, references[index], covariances=step.kind == "covariances")
                block = replace(block, data=aligned)
            else:
                block = transformed(recipe, step, block)
        return block
