"""From a pipeline back to its entry in a file."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from bciexp.config.entries import INHERITED, branches_of
from bciexp.config.estimators import AS_ARRAY, own_name, parameters_of
from bciexp.config.python_steps import unpacked
from bciexp.config.steps import parse_step
from bciexp.errors import SettingError
from bciexp.paradigms.paradigm import Paradigm
from bciexp.pipeline.library import is_helper_class, public_name
from bciexp.pipeline.recipe import Recipe
from bciexp.pipeline.routing import has_own_requests
from bciexp.pipeline.tree import Pipeline
from bciexp.serialising import is_json, json_safe
from bciexp.steps import STEPS
from bciexp.tuning.space import TunedPipeline, as_written, searches_in


def described_entry(pipeline: Pipeline) -> dict[str, Any]:
    """For the record. Outside its searches, every default of our steps is spelled out."""
    return dict(json_safe(_entry(pipeline, _described_step)))


def runnable_entry(pipeline: Pipeline, paradigm: Paradigm) -> dict[str, Any]:
    """To run again. Estimators get their dotted names, and a user's code ``own.`` names.

    What it shares with the paradigm is left out, so that it follows a change to the paradigm.
    """
    shared = {key: getattr(paradigm, key) for key in INHERITED}
    return _without(json_safe(shared), json_safe(_entry(pipeline, _runnable_step)))


def _without(inherited: Mapping[str, Any], entry: Mapping[str, Any]) -> dict[str, Any]:
    """An entry, a member or a branch, less the values that it would inherit anyway."""
    if "ensemble" in entry:  # its own values are only a summary of its members'
        members = {name: _without(inherited, own) for name, own in entry["ensemble"].items()}
        return {k: v for k, v in entry.items() if k not in inherited} | {"ensemble": members}
    handed_down = {key: entry.get(key, value) for key, value in inherited.items()}
    steps = [
        step
        if (branches := branches_of(step)) is None
        else {"union": [_without(handed_down, branch) for branch in branches]}
        for step in entry["steps"]
    ]
    own = {k: v for k, v in entry.items() if k not in inherited or v != inherited[k]}
    return own | {"steps": steps}


def _entry(
    pipeline: Pipeline, unparse: Callable[[Recipe], Any], *, is_branch: bool = False
) -> dict[str, Any]:
    spans = {"band": pipeline.band, "window": pipeline.window}
    whole: dict[str, Any] = {} if is_branch else {"causal": pipeline.causal}
    whole |= {"seeds": pipeline.seeds} if pipeline.seeds > 1 else {}
    if isinstance(pipeline, TunedPipeline):
        tree = _tuned_entry(pipeline.space.tree)
        whole |= {"grid": True} if pipeline.is_grid else {}
        return {key: tree[key] for key in spans} | whole | {"steps": tree["steps"]}
    if pipeline.is_ensemble:
        members = {}
        for member in pipeline.branches:
            name = member.name.removeprefix(f"{pipeline.name}.")
            members[member.name if name in members else name] = own = _entry(member, unparse)
            own.pop("seeds", None)
        folds = {"folds": pipeline.folds} if pipeline.folds else {}
        return {**spans, **whole, "by": pipeline.join, **folds, "ensemble": members}
    branches = [_entry(branch, unparse, is_branch=True) for branch in pipeline.branches]
    union = [{"union": branches}] if branches else []
    return {**spans, **whole, "steps": [*union, *map(unparse, pipeline.steps)]}


def _tuned_entry(tree: Mapping[str, Any]) -> dict[str, Any]:
    steps = []
    for step in tree["steps"]:
        if (branches := branches_of(step)) is not None:
            steps.append({"union": list(map(_tuned_entry, branches))})
        elif any(searches_in(step)):
            steps.append(as_written(step))
        else:
            try:
                steps += [_described_step(parse_step(part, {})) for part in unpacked(step)]
            except SettingError:  # it names code that a user has handed in
                steps.append(step)
    return {**as_written(dict(tree)), "steps": steps}


def _described_step(step: Recipe) -> dict[str, Any]:
    if step.is_step or step.is_library:
        return {step.name: dict(step.settings)}
    params = step.source.get_params()
    return {step.name: {k: v for k, v in params.items() if not hasattr(v, "get_params")}}


def _runnable_step(step: Recipe) -> Any:
    if not (step.is_step or step.is_library):
        return _runnable(step.source)
    is_named = step.is_library or step.is_ours
    name = step.name if is_named else STEPS.registered_name(step.source) or own_name(step.source)
    return {name: _runnable(step.settings, for_own=not is_named)}


def _runnable(value: Any, *, for_own: bool = False) -> Any:
    """Libraries take a list for an array, which a user's own code may not."""
    if isinstance(value, Mapping):
        return {key: _runnable(item, for_own=for_own) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_runnable(item, for_own=for_own) for item in value]
    if isinstance(value, np.ndarray) and for_own:
        return {AS_ARRAY: value.tolist()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if is_json(value):
        return value
    if isinstance(value, type) or not (
        hasattr(value, "get_params") or is_helper_class(type(value))
    ):
        return own_name(value)
    defaults = parameters_of(type(value))
    settings = {name: getattr(value, name, default) for name, default in defaults.items()}
    # Requests for metadata belong to the instance, which no name can bring back.
    if has_own_requests(value) or (name := public_name(type(value))) is None:
        return {own_name(value): _runnable(settings, for_own=True)}
    return {name: _runnable({k: v for k, v in settings.items() if repr(v) != repr(defaults[k])})}
