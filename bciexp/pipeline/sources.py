"""The spatial filters of a fitted pipeline, and the scalp patterns of what they extract.

A *filter* weighs the channels to extract a *source*. The source's *pattern* is how strongly it
shows in each channel. Only the pattern says where it lies (Haufe and others, 2014).
"""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypedDict

import numpy as np

from bciexp.dsp import Array
from bciexp.errors import FATAL, described
from bciexp.pipeline.fitted import FittedPipeline, StepAt
from bciexp.pipeline.rows import Rows
from bciexp.pipeline.step import AdaptingStep, Sources, Step
from bciexp.pipeline.walk import Walk

# These limit the work to a part of one fit. Up to twice as many may be used.
_ENOUGH_TRIALS = 500
_ENOUGH_SUBJECTS = 4  # to undo an alignment
_MOST_IN_TABLE = 6


class ScalpSources(TypedDict):
    """One step's sources as JSON. ``filters`` and ``patterns`` are channels by ``names``."""

    channels: list[str]
    names: list[str]
    filters: list[list[float]]
    patterns: list[list[float]]


def find_sources(walk: Walk, fitted: FittedPipeline, trained: Rows) -> dict[str, ScalpSources]:
    """Return the sources of each step that has any, by its name, from its training trials."""
    rows = _some_subjects(replace(trained, role="training"), len(trained) // _ENOUGH_TRIALS)
    by_step = {}
    for name, at in fitted.with_adaptation(lambda node: None).named_steps().items():
        if not (at.recipe.is_step_class and at.recipe.source.sources is not Step.sources):
            continue
        try:
            if sources := _StepOnTrials(walk, at, rows).scalp_sources():
                by_step[name] = sources
        except FATAL:
            raise
        except Exception as error:  # the fit is still valid
            warnings.warn(f"{name} has no patterns ({described(error)})", stacklevel=1)
    return by_step


def pattern_details(walk: Walk, fitted: FittedPipeline, trained: Rows) -> dict[str, object]:
    """Return a fold's first patterns by channel, and their names, for the table of patterns.

    A union's branches share the places, if they have the same channels. An ensemble has none.
    """
    by_step = {} if fitted.pipeline.is_ensemble else find_sources(walk, fitted, trained)
    if not by_step:
        return {}
    channels = next(iter(by_step.values()))["channels"]
    alike = {step: each for step, each in by_step.items() if each["channels"] == channels}
    n_each = max(_MOST_IN_TABLE // len(alike), 1)
    patterns = np.hstack([np.array(each["patterns"])[:, :n_each] for each in alike.values()])
    names = [
        f"{step}, {name}" if len(by_step) > 1 else name
        for step, each in alike.items()
        for name in each["names"][:n_each]
    ]
    return {"patterns": dict(zip(channels, patterns.tolist(), strict=True)), "sources": names}


def _some_subjects(rows: Rows, every: int) -> Rows:
    """Keep evenly spaced subjects. They stay whole, so that each is aligned as in training."""
    subjects = rows.each_subject()[:: max(every, 1)]
    return rows.only(np.sort(np.concatenate([each.index for each in subjects])))


@dataclass(frozen=True)
class _StepOnTrials:
    """A fitted step on some training trials. It is that step's `TrainingView`."""

    walk: Walk
    at: StepAt
    rows: Rows

    def inputs(self) -> Array:
        return self._after(self.at.position)

    def outputs(self) -> Array:
        return self._after(self.at.position + 1)

    def class_scores(self) -> Mapping[str, Array]:
        member = self.at.member
        columns = [self.rows.source.classes.index(name) for name in member.trained]
        values = self.walk.predict(member, self.rows).decision_values()[:, columns]
        return dict(zip(member.trained, values.T - values.mean(axis=1), strict=True))

    def scalp_sources(self) -> ScalpSources | None:
        """Return the step's sources, or None if it works on components or on features."""
        node, position = self.at.node, self.at.position
        layout = self.walk.transform(node, position, self.rows.each_subject()[0]).layout
        recorded = self.rows.source.layout
        if layout.kind == "features" or not set(layout.channels) <= set(recorded.channels):
            return None
        step = node.estimators.get(position) or self.at.recipe.build(layout, self.walk.seed)
        sources = step.sources(self)
        band_names: list[str] = []
        layouts = node.pipeline.layouts(recorded)  # they end early at a plain estimator
        for index, recipe in reversed(list(enumerate(node.pipeline.steps[:position]))):
            if recipe.is_a(AdaptingStep):
                patterns = self._before_whitening(index, sources, layout.channels)
                sources = sources._replace(patterns=patterns)
            elif recipe.is_step_class and index < len(layouts):
                band_names = band_names or recipe.build(layouts[index], 0).band_names()
        return ScalpSources(
            channels=list(layout.channels),
            names=_names(sources, band_names),
            filters=sources.filters.tolist(),
            patterns=sources.patterns.tolist(),
        )

    def _after(self, n_steps: int) -> Array:
        block = self.walk.transform(self.at.node, n_steps, self.rows)
        segments = block.data.reshape(len(block.rows), -1, *block.data.shape[1:])
        has_images = block.layout.mirror is not None  # they are the second half of the segments
        return segments[:, : block.n_segments // 2] if has_images else segments

    def _before_whitening(self, index: int, sources: Sources, channels: Sequence[str]) -> Array:
        """Take patterns back through an alignment, as averaged over a few subjects."""
        every = len(self.rows.each_subject()) // _ENOUGH_SUBJECTS
        matrices = []
        for rows in _some_subjects(self.rows, every).each_subject():
            block = self.walk.transform(self.at.node, index, rows)
            step = self.at.node.pipeline.steps[index].build(block.layout, self.walk.seed)
            if (matrix := step.unwhitener(block.data)) is None:
                return sources.patterns
            # Subjects count equally, whatever their amplitude.
            matrices.append(matrix / np.linalg.norm(matrix, axis=(-2, -1), keepdims=True))
        kept = [block.layout.channels.index(name) for name in channels]
        mean = np.mean(matrices, axis=0)[..., kept, :][..., kept]
        if mean.ndim == 2:
            return np.asarray(mean @ sources.patterns)
        return np.asarray(np.einsum("sij,js->is", mean[sources.bands], sources.patterns))


def _names(sources: Sources, band_names: Sequence[str]) -> list[str]:
    """Name each source, as in "filter 1, 8-14 Hz, weaker in left_hand"."""
    names = []
    for index in range(sources.filters.shape[1]):
        band = band_names[sources.bands[index]] if band_names and sources.bands is not None else ""
        effect = sources.effects[index] if sources.effects else ""
        names.append(", ".join(filter(None, [f"filter {index + 1}", band, effect])))
    return names
