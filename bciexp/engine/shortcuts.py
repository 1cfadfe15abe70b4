"""Rewriting a pipeline into one that gives the same result for less work."""

from dataclasses import replace

from bciexp.pipeline.recipe import Recipe
from bciexp.pipeline.tree import Pipeline
from bciexp.steps.cleaning import RejectMotion
from bciexp.steps.covariance import Covariance
from bciexp.steps.selection import AnatomicalSelection, BackwardSelection, HistogramSelection
from bciexp.steps.spatial import CommonAverage, EuclideanAlignment, Laplacian, PickChannels

COMMUTING = (
    AnatomicalSelection,
    BackwardSelection,
    CommonAverage,
    EuclideanAlignment,
    HistogramSelection,
    Laplacian,
    PickChannels,
    RejectMotion,
)
"""Each multiplies a trial by a matrix that it finds from plain covariances, so it gives the same
before the plain covariance as after it. A test shows that for each of these exact classes. A
subclass may do anything, and is never one of them.
"""


def covariance_first(pipeline: Pipeline) -> Pipeline:
    """With a plain covariance where the steps that lead up to one stop needing the samples.

    Every channel subset, reference and estimator is then made from one stored array.
    """
    if pipeline.branches:
        return replace(pipeline, branches=tuple(map(covariance_first, pipeline.branches)))
    steps = pipeline.steps
    index = next((i for i, step in enumerate(steps) if step.source is Covariance), None)
    if index is None:
        return pipeline
    place = steps[index].place
    while index > pipeline.n_continuous and commutes(steps[index - 1]):
        index -= 1
    if is_sample_covariance(steps[index]):
        return pipeline
    added = Recipe("covariance", Covariance, {"estimator": "plain"}, place=place)
    return replace(pipeline, steps=(*steps[:index], added, *steps[index:]))


def commutes(step: Recipe) -> bool:
    return step.is_step and step.source in COMMUTING


def works_on_covariances(step: Recipe) -> bool:
    return commutes(step) or step.source is Covariance


def is_sample_covariance(step: Recipe) -> bool:
    return step.source is Covariance and step.settings["estimator"] == "plain"
