"""A fitted pipeline as the JSON values of ``model.json``, and back."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from bciexp.errors import BciexpError
from bciexp.models.state import Parts, decoded, encoded, fitted_state, needs_code, restored
from bciexp.neural.devices import find_devices
from bciexp.pipeline.adaptation import Adaptation
from bciexp.pipeline.fitted import FittedPipeline
from bciexp.pipeline.library import full_name
from bciexp.pipeline.recipe import Recipe
from bciexp.pipeline.tree import Pipeline
from bciexp.serialising import is_json, json_safe
from bciexp.settings import check_settings, context_of, settings_of
from bciexp.steps import STEPS


def tree_values(fitted: FittedPipeline, parts: Parts, folder: str = "") -> dict[str, Any]:
    """Whatever JSON cannot hold goes into ``parts``, below ``folder``."""
    pipeline = fitted.pipeline
    values: dict[str, Any] = {
        "name": pipeline.name,
        "band": pipeline.band,
        "window": pipeline.window,
        "causal": pipeline.causal,
        "trained": fitted.trained,
        "steps": [
            _step_values(fitted, index, parts, f"{folder}step{index}")
            for index in range(len(pipeline.steps))
        ],
    }
    if fitted.session is not None:
        values["session"] = fitted.session
    if fitted.branches:
        numbered = enumerate(fitted.branches)
        branches = [tree_values(branch, parts, f"{folder}branch{n}/") for n, branch in numbered]
        values |= {"join": pipeline.join, "branches": branches}
    return values


def _step_values(fitted: FittedPipeline, index: int, parts: Parts, path: str) -> dict[str, Any]:
    recipe = fitted.pipeline.steps[index]
    values: dict[str, Any] = {"name": recipe.name}
    if recipe.is_step:
        named = recipe.name in STEPS and STEPS[recipe.name] is recipe.source
        settings = recipe.settings.items()
        values["class"] = None if named else full_name(recipe.source)
        values["settings"] = {key: value for key, value in settings if is_json(value)}
        values["code"] = {key: full_name(value) for key, value in settings if not is_json(value)}
    elif recipe.is_library:
        values["library"] = json_safe(recipe.settings)
    if recipe.scope == "fitted" or not recipe.is_step:
        estimator = fitted.estimators.get(index, recipe.source)
        values["state"] = fitted_state(estimator, path, parts)
        if recipe.is_library and recipe.is_cacheable:
            _require_loadable(recipe, values["state"], parts)
        if recipe.is_step:
            context = context_of(recipe.source) - {"device", "on_epoch"}
            values["context"] = {name: getattr(estimator, name) for name in context}
    if recipe.requests:
        values["requests"] = recipe.requests
    if index in fitted.batch_steps:
        values["uses_batch"] = True
    if fitted.adaptation and index in fitted.adaptation.references:
        values["reference"] = encoded(
            fitted.adaptation.references[index], f"{path}/reference", parts
        )
    return values


def _require_loadable(recipe: Recipe, state: Any, parts: Parts) -> None:
    """A library's estimator must load without `own`, which the command line cannot give."""
    try:
        restored(None, state, parts, [])
    except Exception as error:
        cause = f"{recipe.name} cannot be saved, as only pickle could load all that it holds"
        raise BciexpError(f"{cause}. Use another estimator") from error


@dataclass(frozen=True)
class TreeReader:
    """``own`` has a user's classes and modules by their full names."""

    parts: Parts
    own: Mapping[str, Any]
    device: str
    classes: tuple[str, ...]

    def read(self, values: Mapping[str, Any]) -> FittedPipeline:
        if missing := [name for name in dict.fromkeys(_code_in(values)) if name not in self.own]:
            raise needs_code(missing)
        steps, branches = values["steps"], tuple(map(self.read, values.get("branches", ())))
        built = [self._step(step) for step in steps]
        pipeline = Pipeline(
            values["name"],
            tuple(recipe for recipe, _ in built),
            values["band"] and tuple(values["band"]),
            tuple(values["window"]),
            branches=tuple(branch.pipeline for branch in branches),
            join=values.get("join"),
            causal=values.get("causal", False),
        )
        references = {
            index: decoded(step["reference"], self.parts, list(self.own))
            for index, step in enumerate(steps)
            if "reference" in step
        }
        session, adaptation = values.get("session"), None
        if references or session is not None or any(branch.adaptation for branch in branches):
            adaptation = Adaptation(references, session, session is None and not pipeline.causal)
        return FittedPipeline(
            pipeline,
            estimators={
                i: estimator
                for i, (recipe, estimator) in enumerate(built)
                if recipe.scope == "fitted"
            },
            branches=branches,
            adaptation=adaptation,
            batch_steps=frozenset(i for i, step in enumerate(steps) if step.get("uses_batch")),
            trained=tuple(values.get("trained", sorted(self.classes))),
        )

    def _step(self, step: Mapping[str, Any]) -> tuple[Recipe, Any]:
        """Its recipe, and its estimator if it has a fitted one."""
        name, requests, trusted = step["name"], step.get("requests", {}), list(self.own)
        if "settings" not in step:
            estimator = restored(None, step["state"], self.parts, trusted)
            settings, is_library = step.get("library", {}), "library" in step
            recipe = Recipe(name, estimator, settings, is_library=is_library, requests=requests)
            return recipe, estimator
        cls = self.own[step["class"]] if step["class"] else STEPS[name]
        given = step["settings"] | {key: self.own[item] for key, item in step["code"].items()}
        recipe = Recipe(name, cls, check_settings(settings_of(cls), given), requests=requests)
        if recipe.scope != "fitted":
            return recipe, None
        where = {"device": find_devices(self.device)[0]} if recipe.uses_device else {}
        unfitted = cls(**recipe.settings, **step["context"], **where)
        return recipe, restored(unfitted, step["state"], self.parts, trusted)


def _code_in(values: Mapping[str, Any]) -> list[str]:
    """The full names of the user's classes and objects that a stored pipeline needs."""
    steps = values["steps"]
    own = [n for step in steps for n in (step.get("class"), *step.get("code", {}).values()) if n]
    return own + [name for branch in values.get("branches", ()) for name in _code_in(branch)]
