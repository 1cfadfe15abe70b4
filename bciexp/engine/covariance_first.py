"""Rewriting a pipeline so that its covariance step comes first, which saves work.

Channel selection, re-referencing and alignment multiply each trial X by a matrix A. For the plain
(unshrunk) covariance, cov(A X) = A cov(X) Aᵀ, so such a step can work on the covariances instead.
The engine then computes cov(X) once for all pipelines. A step declares this property with
``commutes_with_covariance``. A step is given as a `Recipe`, whose ``source`` is its class.
"""

from dataclasses import replace

from bciexp.pipeline.recipe import Recipe
from bciexp.pipeline.tree import Pipeline
from bciexp.steps.covariance import Covariance


def covariance_first(pipeline: Pipeline) -> Pipeline:
    """Insert a plain covariance step before the commuting steps that precede the covariance.

    The pipeline's own covariance step stays, and then only shrinks or scales what it gets.
    """
    if pipeline.branches:
        return replace(pipeline, branches=tuple(map(covariance_first, pipeline.branches)))
    steps = pipeline.steps
    index = next((i for i, step in enumerate(steps) if step.source is Covariance), None)
    if index is None:
        return pipeline
    plain = Recipe("covariance", Covariance, {"estimator": "plain"}, place=steps[index].place)
    # Move back over the commuting steps, but not into the first `n_continuous` steps, which run
    # before the recording is cut into trials.
    while index > pipeline.n_continuous and _commutes(steps[index - 1]):
        index -= 1
    if is_sample_covariance(steps[index]):  # it is already as early as it can be
        return pipeline
    return replace(pipeline, steps=(*steps[:index], plain, *steps[index:]))


def is_sample_covariance(step: Recipe) -> bool:
    """Tell whether a step is the plain covariance, which neither shrinks nor scales."""
    return step.source is Covariance and step.settings["estimator"] == "plain"


def works_on_covariances(step: Recipe) -> bool:
    """Tell whether a step can take covariances as its input after `covariance_first`."""
    return _commutes(step) or step.source is Covariance


def _commutes(step: Recipe) -> bool:
    # Only built-in steps are trusted: a user's subclass inherits the flag, but may do anything.
    return step.is_built_in and bool(step.source.commutes_with_covariance)
