"""One step of a pipeline, from a name with settings or from a Python object."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from bciexp.config.estimators import (
    Own,
    configured,
    is_own_name,
    library_estimator,
    own_item,
    parameters_of,
    resolved,
    settings_mapping,
)
from bciexp.config.python_steps import (
    PythonStep,
    is_estimator,
    require_named_settings,
    with_searches_outside,
)
from bciexp.errors import Place, SettingError, under
from bciexp.pipeline.library import in_packages
from bciexp.pipeline.recipe import Recipe
from bciexp.pipeline.routing import requests_of
from bciexp.pipeline.step import Step
from bciexp.settings import check_settings, match_key, settings_of, shown
from bciexp.steps import STEPS


def parse_step(step: Any, own: Own, place: Place = ()) -> Recipe:
    step = with_searches_outside(step)
    if isinstance(step, type):
        raise SettingError(f"is a class. Pass an instance: {step.__name__}()")
    if is_estimator(step):
        return _from_python(step, {}, own, place)
    if isinstance(step, str):
        step = {step: None}
    if not isinstance(step, Mapping) or len(step) != 1:
        raise SettingError(
            f"must be a step's name, or `name: {{setting: value}}`, not {shown(step)}. "
            "Indent settings below their step"
        )
    [(spelled, given)] = step.items()
    if isinstance(spelled, PythonStep) or is_own_name(spelled):
        item = spelled.item if isinstance(spelled, PythonStep) else own_item(spelled, own)
        with under(str(spelled)):
            return _from_python(item, settings_mapping(given, {}), own, place)
    if is_dotted(spelled):
        return _from_library(spelled, given, own, place)
    name = STEPS.canonical(spelled)
    with under(spelled):
        return _from_class(name, STEPS[name], given, own, place)


def is_dotted(name: Any) -> bool:
    """Whether it names an estimator by its module. A registered step may have a dot too."""
    if not isinstance(name, str) or "." not in name:
        return False
    return in_packages(name) or name.strip().casefold() not in STEPS


def _from_library(spelled: str, given: Any, own: Own, place: Place) -> Recipe:
    estimator = library_estimator(spelled, given, own)
    known = parameters_of(type(estimator))
    settings = {match_key(key, known): value for key, value in (given or {}).items()}
    name = f"{spelled.rpartition('.')[0].lower()}.{type(estimator).__name__}"
    # What a user hands in is code that the cache cannot recognise, so it shows in the settings.
    settings = resolved(settings, own, libraries=False)
    requests = requests_of(estimator)
    return Recipe(name, estimator, settings, is_library=True, requests=requests, place=place)


def _from_python(item: Any, given: Mapping[str, Any], own: Own, place: Place) -> Recipe:
    named = PythonStep(item)
    if item is not named.cls:
        require_named_settings(item)
    if not issubclass(named.cls, Step):
        estimator = configured(item, given, own, {})
        return Recipe(str(named), estimator, requests=requests_of(estimator), place=place)
    if item is named.cls:
        return _from_class(str(named), item, given, own, place)
    known = settings_of(named.cls)
    changed = {str(key).casefold() for key in given}
    kept = {name: getattr(item, name) for name in known if name.casefold() not in changed}
    return _from_class(str(named), named.cls, {**kept, **given}, own, place, item)


def _from_class(
    name: str, cls: type[Step], given: Any, own: Own, place: Place, instance: Any = None
) -> Recipe:
    known = settings_of(cls)
    written = resolved(dict(settings_mapping(given, known)), own, libraries=False)
    settings = check_settings(known, written)
    recipe = Recipe(name, cls, settings, place=place, files_mark=cls.files_hash(settings))
    if recipe.is_ours:
        return recipe
    requests = requests_of(cls(**recipe.settings) if instance is None else instance)
    return replace(recipe, requests=requests)
