"""Estimators that a file names: those of the allowed libraries, and those that a user hands in."""

import inspect
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from sklearn.base import clone

from bciexp.dsp import Array
from bciexp.errors import Problems, SettingError, cause_of, under
from bciexp.pipeline.library import data_settings, in_packages, library_class
from bciexp.settings import match_key, shown

Own = Mapping[str, Any]
"""A user's classes, estimators and functions, by the names that files have for them."""

OWN_PREFIX = "own."
AS_ARRAY = "as_array"
"""``{as_array: LIST}`` is a setting that a user's code must get as a NumPy array."""


def own_name(item: Any) -> str:
    return OWN_PREFIX + getattr(item, "__name__", type(item).__name__)


def own_by_name(items: Sequence[Any]) -> Own:
    return {own_name(item): item for item in items}


def is_own_name(name: Any) -> bool:
    return isinstance(name, str) and bool(re.fullmatch(r"own\.[\w<>]+", name))


def own_item(name: str, own: Own) -> Any:
    if name not in own:
        bare = name.removeprefix(OWN_PREFIX)
        raise SettingError(
            f"{name} stands for code of yours, which no file can hold. From Python, hand it in: "
            f"run_experiment(file, own=[{bare}])"
        )
    return own[name]


def library_estimator(name: str, given: Any, own: Own, *, as_setting: bool = False) -> Any:
    """An unfitted estimator of the allowed libraries, with its settings checked."""
    cls = library_class(name, as_setting=as_setting)
    with under(name):
        given = settings_mapping(given, parameters_of(cls))
        if place := _memory_setting(given):
            raise SettingError("would load pickles from that folder. Remove it", *place)
        # Only a step knows its data. One inside another estimator must be given all it needs.
        later = () if as_setting else data_settings(cls)
        estimator = configured(cls, given, own, dict.fromkeys(later))
        if hasattr(estimator, "_parameter_constraints"):
            try:
                estimator._validate_params()
            except (TypeError, ValueError) as error:
                named = [key for key in given if f"'{key}' parameter".lower() in str(error).lower()]
                raise SettingError(" ".join(str(error).split()).rstrip("."), *named[:1]) from None
    return estimator


def configured(item: Any, given: Mapping[str, Any], own: Own, filled: Mapping[str, Any]) -> Any:
    """A new estimator from a class or from an instance, with some of its settings given.

    Parameters
    ----------
    filled : values for the settings that a class requires, where none is given
    """
    is_class, problems = isinstance(item, type), Problems()
    defaults = parameters_of(item if is_class else type(item))
    known = defaults if is_class or not given else item.get_params()
    required = [
        name for name, usual in defaults.items() if is_class and usual is inspect.Parameter.empty
    ]
    values = {name: filled[name] for name in required if name in filled}
    for key, value in given.items():
        with problems.under(key):
            name = match_key(key, known)
            values[name] = None
            value = resolved(value, own)
            is_tuple = isinstance(value, list) and isinstance(defaults.get(name), tuple)
            values[name] = tuple(value) if is_tuple else value
    for name in required:
        if name not in values:
            problems.add(f"needs the setting {name!r}")
    problems.raise_any()
    try:
        estimator = item(**values) if is_class else clone(item)
    except Exception as error:
        cure = "cannot be made" if is_class else "must be an estimator that scikit-learn can clone"
        raise SettingError(f"{cure}: {cause_of(error)}") from None
    return estimator.set_params(**values) if values and not is_class else estimator


def resolved(value: Any, own: Own, *, libraries: bool = True) -> Any:
    """A setting with the estimators and objects in place of their names."""
    if is_own_name(value):
        return own_item(value, own)
    if libraries and isinstance(value, str) and in_packages(value):
        value = {value: None}
    if isinstance(value, Mapping):
        if len(value) == 1 and isinstance(name := next(iter(value)), str):
            if name == AS_ARRAY:
                return _array(value[name])
            if is_own_name(name):
                item = own_item(name, own)
                with under(name):
                    return configured(item, settings_mapping(value[name], {}), own, {})
            if libraries and in_packages(name):
                return library_estimator(name, value[name], own, as_setting=True)
        return {key: _resolved_at(key, item, own, libraries) for key, item in value.items()}
    if isinstance(value, list):
        items = [_resolved_at(index, item, own, libraries) for index, item in enumerate(value)]
        is_named = len(items) > 1 and isinstance(items[0], str) and hasattr(items[1], "fit")
        return tuple(items) if is_named else items
    return value


def settings_mapping(given: Any, known: Mapping[str, Any]) -> Mapping[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        example = next(iter(known), "setting")
        raise SettingError(f"settings need names, as in {{{example}: {shown(given)}}}")
    return given or {}


def parameters_of(cls: type) -> dict[str, Any]:
    """Each named argument's default."""
    return {
        name: parameter.default
        for name, parameter in inspect.signature(cls).parameters.items()
        if parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
    }


def _array(values: Any) -> Array:
    try:
        return np.array(values)
    except ValueError:
        raise SettingError("needs lists of equal length", AS_ARRAY) from None


def _resolved_at(key: str | int, value: Any, own: Own, libraries: bool) -> Any:
    with under(key):
        return resolved(value, own, libraries=libraries)


def _memory_setting(value: Any) -> tuple[str | int, ...]:
    """The place of scikit-learn's ``memory``, which a grid of settings may hold too."""
    items = enumerate(value) if isinstance(value, list) else ()
    for key, item in value.items() if isinstance(value, Mapping) else items:
        if str(key).casefold().rpartition("__")[2] == "memory" and item is not None:
            return (key,)
        if below := _memory_setting(item):
            return (key, *below)
    return ()
