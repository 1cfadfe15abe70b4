"""Rewriting a pipeline so that its covariance comes first, which gives the same for less work.

Picks of channels, references and alignment multiply each trial by a matrix, so they give the same
before the plain covariance as after it. The engine stores that covariance once, and then slices,
references and shrinks it for each pipeline. Steps say whether this holds for them, with
``commutes_with_covariance``.
"""

from dataclasses import replace

from bciexp.pipeline.recipe import Recipe
from bciexp.pipeline.tree import Pipeline
from bciexp.steps.covariance import Covariance


def covariance_first(pipeline: Pipeline) -> Pipeline:
    """Insert a plain covariance before the steps that lead up to a covariance and commute with it.

    The pipeline's own covariance step stays, and then only shrinks or scales what it gets.
    """
    if pipeline.branches:
        return replace(pipeline, branches=tuple(map(covariance_first, pipeline.branches)))
    steps = pipeline.steps
    index = next((i for i, step in enumerate(steps) if step.source is Covariance), None)
    if index is None:
        return pipeline
    plain = Recipe("covariance", Covariance, {"estimator": "plain"}, place=steps[index].place)
    while index > pipeline.n_continuous and _commutes(steps[index - 1]):
        index -= 1
    if is_sample_covariance(steps[index]):
        return pipeline
    return replace(pipeline, steps=(*steps[:index], plain, *steps[index:]))


def is_sample_covariance(step: Recipe) -> bool:
    """Tell whether a step is the plain covariance, which neither shrinks nor scales."""
    return step.source is Covariance and step.settings["estimator"] == "plain"


def works_on_covariances(step: Recipe) -> bool:
    """Tell whether a step is one of those that `covariance_first` gives covariances to."""
    return _commutes(step) or step.source is Covariance


def _commutes(step: Recipe) -> bool:
    # A user's subclass inherits the declaration, but may compute anything.
    return step.is_ours and bool(step.source.commutes_with_covariance)
