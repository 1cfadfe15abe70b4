"""Converting a `FittedPipeline` to and from the JSON of a model file.

A model file is a zip archive. Arrays and other objects that JSON cannot hold are stored as further
files in it, which ``parts`` collects.

A pipeline step is described by a `Recipe`, whose ``source`` is one of two things. A subclass of
bciexp's `Step` is stored as its name, settings and fitted state, and is rebuilt on
loading. Any other estimator, such as scikit-learn's, is stored whole.
"""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from bciexp.building.builder import runnable_value
from bciexp.building.estimators import resolve_settings
from bciexp.errors import BciexpError, SettingError
from bciexp.models.estimator_state import (
    Parts,
    code_name,
    decoded,
    encoded,
    find_code,
    needs_code,
)
from bciexp.neural.devices import find_devices
from bciexp.own_names import OwnCode
from bciexp.pipeline.adaptation import Adaptation
from bciexp.pipeline.fitted import FittedPipeline
from bciexp.pipeline.recipe import Recipe
from bciexp.pipeline.tree import Pipeline
from bciexp.settings import check_settings, context_of, is_json, json_safe, settings_of
from bciexp.steps import STEPS


def pipeline_json(fitted: FittedPipeline, parts: Parts, folder: str = "") -> dict[str, Any]:
    """Turn a pipeline into JSON. What JSON cannot hold is added to ``parts``, below ``folder``."""
    pipeline = fitted.pipeline
    return {
        "name": pipeline.name,
        "band": pipeline.band,
        "window": pipeline.window,
        "causal": pipeline.causal,
        "trained": fitted.trained,  # the classes that it was trained on
        "steps": [
            _step_json(fitted, index, parts, f"{folder}step{index}")
            for index in range(len(pipeline.steps))
        ],
        "adaptation": fitted.adaptation and _adaptation_json(fitted.adaptation, parts, folder),
        "join": pipeline.join,  # how the branches are combined, such as "union" or "vote"
        "weights": pipeline.weights,
        "branches": [
            pipeline_json(branch, parts, f"{folder}branch{number}/")
            for number, branch in enumerate(fitted.branches)
        ],
    }


def _adaptation_json(adaptation: Adaptation, parts: Parts, folder: str) -> dict[str, Any]:
    """Encode a model's calibration to one person: each adapting step's reference statistics."""
    references = {
        str(index): encoded(reference, f"{folder}step{index}/reference", parts)
        for index, reference in adaptation.references.items()
    }
    return {"references": references, "session": adaptation.session, "frozen": adaptation.is_frozen}


def _step_json(fitted: FittedPipeline, index: int, parts: Parts, path: str) -> dict[str, Any]:
    recipe = fitted.pipeline.steps[index]
    stored: dict[str, Any] = {
        "name": recipe.name,
        "requests": recipe.requests,  # for scikit-learn's metadata routing
        "uses_batch": index in fitted.batch_steps,  # its output depends on the other trials
    }
    if not recipe.is_step_class:
        # `is_library`: the experiment file named it, as in sklearn.svm.SVC, with these settings.
        stored["library"] = json_safe(recipe.settings) if recipe.is_library else None
        stored["state"] = encoded(fitted.estimators.get(index, recipe.source), path, parts)
        if not recipe.has_own_code:
            try:
                decoded(stored["state"], parts)
            except Exception as error:
                raise BciexpError(
                    f"{recipe.name} cannot be saved, as only pickle could load all that it holds. "
                    "Use another estimator"
                ) from error
        return stored

    # For a user's class, or a setting such as a torch module, only the name is stored.
    is_registered = recipe.name in STEPS and STEPS[recipe.name] is recipe.source
    settings = recipe.settings.items()
    stored["class"] = None if is_registered else code_name(recipe.source)
    stored["settings"] = {key: value for key, value in settings if is_json(value)}
    stored["code"] = {key: code_name(value) for key, value in settings if not is_json(value)}
    # The same settings as an experiment file has them, which can name code inside a mapping.
    objects = {key: recipe.settings[key] for key in stored["code"]}
    stored["written"] = runnable_value(objects, keeps_arrays=True)
    if recipe.scope == "fitted":  # other steps learn nothing from the training set
        step = fitted.estimators[index]
        stored["state"] = encoded(step.fitted_state(), path, parts)
        # The context is the constructor arguments that bciexp supplies, such as the sampling rate.
        # The device and the epoch callback are valid only in this process.
        context_names = context_of(recipe.source) - {"device", "on_epoch"}
        stored["context"] = {name: getattr(step, name) for name in context_names}
    return stored


@dataclass(frozen=True)
class PipelineReader:
    """Rebuilds a pipeline from `pipeline_json`.

    Attributes
    ----------
    user_code : the classes and torch modules that the user has given
    device : the torch device
    """

    parts: Parts
    user_code: OwnCode
    device: str

    def read(self, stored: Mapping[str, Any]) -> FittedPipeline:
        if missing := list(dict.fromkeys(self._missing_names(stored))):
            raise needs_code(missing)
        branches = tuple(map(self.read, stored["branches"]))
        steps = stored["steps"]
        recipes = tuple(map(self._recipe, steps))
        pipeline = Pipeline(
            stored["name"],
            recipes,
            stored["band"] and tuple(stored["band"]),  # None stays None
            tuple(stored["window"]),
            branches=tuple(branch.pipeline for branch in branches),
            join=stored["join"],
            weights=tuple(stored["weights"]),
            causal=stored["causal"],
        )
        estimators = {
            index: self._fitted_estimator(recipe, steps[index])
            for index, recipe in enumerate(recipes)
            if recipe.scope == "fitted"
        }
        return FittedPipeline(
            pipeline,
            estimators=estimators,
            branches=branches,
            adaptation=stored["adaptation"] and self._adaptation(stored["adaptation"]),
            batch_steps=frozenset(index for index, step in enumerate(steps) if step["uses_batch"]),
            trained=tuple(stored["trained"]),
        )

    def _recipe(self, stored: Mapping[str, Any]) -> Recipe:
        name, requests = stored["name"], stored["requests"]
        if "settings" not in stored:  # a plain estimator, not a Step
            # An installed plug-in is trusted without being given.
            if stored["library"] is None and name in STEPS:
                self.user_code.objects.append(STEPS[name])
            estimator = self._decoded(stored["state"])
            is_library = stored["library"] is not None
            settings = stored["library"] or {}
            return Recipe(name, estimator, settings, is_library=is_library, requests=requests)
        cls = find_code(stored["class"], self.user_code) if stored["class"] else STEPS[name]
        code = {key: self._object_setting(stored, key) for key in stored["code"]}
        settings = check_settings(settings_of(cls), stored["settings"] | code)
        return Recipe(name, cls, settings, requests=requests)

    def _object_setting(self, stored: Mapping[str, Any], key: str) -> Any:
        """Return a step's setting that is no plain data, or None if the user has not given it."""
        found = find_code(stored["code"][key], self.user_code)
        is_handed_in = any(found is item for item in self.user_code.objects)
        if key in stored["written"] and not is_handed_in:
            with suppress(SettingError):
                written = {key: stored["written"][key]}
                return resolve_settings(written, self.user_code, libraries=True)[key]
        return found

    def _missing_names(self, stored: Mapping[str, Any]) -> Iterator[str]:
        """Name the user's code that a stored pipeline and its branches need, and do not have."""
        for step in (step for step in stored["steps"] if "settings" in step):  # each is a Step
            if step["class"] and find_code(step["class"], self.user_code) is None:
                yield step["class"]
            for key, name in step["code"].items():
                if self._object_setting(step, key) is None:
                    inside = re.findall(r"own\.\w+", str(step["written"].get(key)))
                    yield from (inside if name.startswith("builtins.") else None) or [name]
        for branch in stored["branches"]:
            yield from self._missing_names(branch)

    def _fitted_estimator(self, recipe: Recipe, stored: Mapping[str, Any]) -> Any:
        if not recipe.is_step_class:
            return recipe.source  # a plain estimator is stored already fitted
        device = {"device": find_devices(self.device)[0]} if recipe.uses_device else {}
        step = recipe.source(**recipe.settings, **stored["context"], **device)
        step.restore_state(self._decoded(stored["state"]))
        return step

    def _adaptation(self, stored: Mapping[str, Any]) -> Adaptation:
        references = {
            int(index): self._decoded(reference)
            for index, reference in stored["references"].items()
        }
        return Adaptation(references, stored["session"], is_frozen=stored["frozen"])

    def _decoded(self, stored: Mapping[str, Any]) -> Any:
        return decoded(stored, self.parts, self.user_code)
