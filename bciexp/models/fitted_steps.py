"""A model's steps as objects to look at: as the user wrote them, and apart from the model's own."""

from collections.abc import Mapping
from copy import copy, deepcopy
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from bciexp.dsp.filters import sample_range
from bciexp.engine.covariance_first import covariance_first, is_sample_covariance
from bciexp.errors import BciexpError, listing, unknown
from bciexp.online.decoder import Decoder, new_rows, new_walk
from bciexp.pipeline.block import Block
from bciexp.pipeline.fitted import FittedPipeline, StepAt
from bciexp.pipeline.mirroring import mirrored_back
from bciexp.pipeline.rows import CuedRun

T = TypeVar("T")
_N_NOISE_TRIALS = 8


def as_written(fitted: FittedPipeline) -> FittedPipeline:
    """Return the same fit without the plain covariance that the engine may have put in front."""
    pipeline = fitted.pipeline
    if fitted.branches:
        branches = tuple(map(as_written, fitted.branches))
        pipeline = replace(pipeline, branches=tuple(branch.pipeline for branch in branches))
        return replace(fitted, pipeline=pipeline, branches=branches)
    steps = pipeline.steps
    added = next((i for i, step in enumerate(steps) if is_sample_covariance(step)), len(steps))
    written = replace(pipeline, steps=(*steps[:added], *steps[added + 1 :]))
    if added == len(steps) or covariance_first(written).key != pipeline.key:
        return fitted

    def shifted(by_index: Mapping[int, T]) -> dict[int, T]:
        return {index - (index > added): value for index, value in by_index.items()}

    estimators = shifted(fitted.estimators)
    for index, step in enumerate(written.steps[added:], added):
        if not step.source.commutes_with_covariance:
            break  # at the pipeline's own covariance
        if index in estimators:  # it was fitted on covariances, and now gets signals
            estimators[index] = copy(estimators[index]).set_params(kind="signals")
    adaptation = fitted.adaptation
    return replace(
        fitted,
        pipeline=written,
        estimators=estimators,
        adaptation=adaptation and replace(adaptation, references=shifted(adaptation.references)),
        batch_steps=frozenset(shifted(dict.fromkeys(fitted.batch_steps))),
    )


def step_named(fitted: FittedPipeline, name: str) -> StepAt:
    steps = as_written(fitted).named_steps()
    if name not in steps:
        raise BciexpError(f"{fitted.pipeline.name} has {unknown('step', name, steps)}")
    return steps[name]


def estimators_of(decoder: Decoder) -> dict[str, Any]:
    """Return a copy of each step's estimator by name. Steps that fit nothing are built anew."""
    estimators = {}
    for name, at in as_written(decoder.fitted).named_steps().items():
        pipeline = at.node.pipeline
        if at.position in at.node.estimators:
            estimators[name] = deepcopy(at.node.estimators[at.position])
        elif at.position < pipeline.n_continuous:
            layouts = pipeline.layouts(decoder.layout)  # they end early at a plain estimator
            layout = layouts[min(at.position, len(layouts) - 1)]
            estimators[name] = at.recipe.build(layout, decoder.seed)
        else:
            estimators[name] = at.recipe.build(_noise_before(decoder, at).layout, decoder.seed)
    return estimators


def network_module(decoder: Decoder, name: str | None) -> Any:
    """Return a copy of a network as a `TrainedNetwork`. Without a name, there must be only one."""
    title = decoder.fitted.pipeline.name
    networks = [key for key, at in decoder.fitted.named_steps().items() if at.recipe.is_network]
    if not networks:
        raise BciexpError(f"{title} has no network. Its fitted estimators are in `steps`")
    if name not in networks and (name or len(networks) > 1):
        raise BciexpError(f"say which network of {title} you want: {listing(networks)}")
    from bciexp.models.trained_network import TrainedNetwork

    name = name or networks[0]
    at = step_named(decoder.fitted, name)
    network = at.node.estimators[at.position]
    if at.recipe.adapts:
        references = at.node.adaptation.references if at.node.adaptation else {}
        if at.position not in references:
            raise BciexpError(
                f"the network of {title} adapts to each person. Call calibrate(X) first, or take "
                f"the module as it was trained from steps[{name!r}].module_"
            )
        network = network.with_reference(references[at.position])
    # Find which of the network's outputs stands for each of the model's classes, in each segment.
    block = _noise_before(decoder, at)
    trained = list(network.classes_)
    outputs = [trained.index(each) if each in trained else len(trained) for each in decoder.classes]
    by_row = mirrored_back(np.tile(outputs, (len(block.data), 1)), block, at.node.trained)
    return TrainedNetwork(network, by_row[: block.n_segments])


def _noise_before(decoder: Decoder, at: StepAt) -> Block:
    """Take a few trials of noise up to a step, to learn what its input is like."""
    span = sample_range(decoder.window, decoder.sfreq)
    shape = _N_NOISE_TRIALS, len(decoder.layout.channels), len(span)
    noise = np.random.default_rng(0).normal(0, decoder.amplitude or 1, shape)
    rows = new_rows(decoder, [CuedRun(noise, [-span.start] * len(noise), decoder.sfreq)])
    return new_walk(decoder).transform(at.node, at.position, rows)
