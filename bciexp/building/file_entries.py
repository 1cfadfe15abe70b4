"""Writes a pipeline as an entry of an experiment file, such as the winner in ``best.yaml``.

`Pipeline.spec` only describes a step from Python. Here each gets a name that can build it again:
a library's estimator gets its dotted name, and a user's code its ``own.NAME``.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bciexp.building.estimators import AS_ARRAY, own_name, parameters_of
from bciexp.paradigms.paradigm import Paradigm
from bciexp.pipeline.library import is_helper_class, public_name
from bciexp.pipeline.recipe import Recipe
from bciexp.pipeline.routing import has_own_requests
from bciexp.pipeline.tree import Pipeline
from bciexp.serialising import is_json, json_safe
from bciexp.spec.pipelines import PARADIGM_KEYS, StepSpec
from bciexp.steps import STEPS


def runnable_entry(pipeline: Pipeline, paradigm: Paradigm) -> dict[str, Any]:
    """Return the entry that builds the pipeline again, as JSON values.

    What it shares with the paradigm is left out, so that it follows a change to the paradigm.
    """
    shared = json_safe({key: getattr(paradigm, key) for key in PARADIGM_KEYS})
    return _without_inherited(pipeline.to_spec(_runnable_step).to_json(), shared)


def _without_inherited(entry: Mapping[str, Any], inherited: Mapping[str, Any]) -> dict[str, Any]:
    """Remove from an entry, its members and its branches the values that they inherit anyway."""
    if "ensemble" in entry:
        # An ensemble's own values only sum up its members', and would override the paradigm's.
        kept = {key: value for key, value in entry.items() if key not in inherited}
        members = entry["ensemble"].items()
        return kept | {"ensemble": {name: _without_inherited(m, inherited) for name, m in members}}
    kept = {key: value for key, value in entry.items() if value != inherited.get(key, ...)}
    handed_down = {key: entry.get(key, value) for key, value in inherited.items()}
    steps = []
    for step in entry["steps"]:
        branches = [_without_inherited(branch, handed_down) for branch in step.get("union", ())]
        steps.append({"union": branches} if branches else step)
    return kept | {"steps": steps}


def _runnable_step(step: Recipe) -> StepSpec:
    if step.is_library or step.is_ours:
        return StepSpec(step.name, _runnable_value(step.settings, keeps_arrays=False))
    if step.is_step:
        name = STEPS.registered_name(step.source) or own_name(step.source)
        return StepSpec(name, _runnable_value(step.settings, keeps_arrays=True))
    return _runnable_estimator(step.source)


def _runnable_estimator(estimator: Any) -> StepSpec:
    defaults = parameters_of(type(estimator))
    settings = {name: getattr(estimator, name, default) for name, default in defaults.items()}
    dotted_name = public_name(type(estimator))
    # Requests for metadata belong to the instance, which no dotted name can bring back.
    if dotted_name is None or has_own_requests(estimator):
        return StepSpec(own_name(estimator), _runnable_value(settings, keeps_arrays=True))
    changed = {key: value for key, value in settings.items() if repr(value) != repr(defaults[key])}
    return StepSpec(dotted_name, _runnable_value(changed, keeps_arrays=False))


def _runnable_value(value: Any, *, keeps_arrays: bool) -> Any:
    """Write a setting. Libraries take a list for an array, but a user's code may need the array."""
    if isinstance(value, Mapping):
        return {k: _runnable_value(item, keeps_arrays=keeps_arrays) for k, item in value.items()}
    if isinstance(value, list | tuple):
        return [_runnable_value(item, keeps_arrays=keeps_arrays) for item in value]
    if isinstance(value, np.ndarray) and keeps_arrays:
        return {AS_ARRAY: value.tolist()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if is_json(value):
        return value
    has_settings = hasattr(value, "get_params") or is_helper_class(type(value))
    if isinstance(value, type) or not has_settings:
        return own_name(value)
    estimator = _runnable_estimator(value)
    return {estimator.name: estimator.settings}
