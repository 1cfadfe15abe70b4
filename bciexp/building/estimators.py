"""Estimators that a step or a setting names, and estimators that are passed in from Python.

For safety, an experiment file can name only two kinds of code: a class of the allowed libraries, by
its dotted name, and what the user has given with ``--code`` or ``own=[...]``, as ``own.NAME``.

``with under(key)`` adds a key to the place in the file that a `SettingError` points to.
"""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.pipeline import Pipeline as SklearnPipeline

from bciexp.code_files import line_of
from bciexp.errors import Place, Problems, SettingError, cause_of, under
from bciexp.neural.architectures import is_module
from bciexp.own_names import is_own_name, look_up_user_code
from bciexp.pipeline.library import data_settings, in_packages, library_class
from bciexp.settings import is_json, match_key, parameters_of, shown
from bciexp.steps import STEPS

UserCode = Mapping[str, Any]
"""A user's classes, estimators and functions, by their ``own.NAME``."""

AS_ARRAY = "as_array"
"""``{as_array: LIST}`` is a setting that a user's code must get as a NumPy array."""


@dataclass(frozen=True, eq=False)
class PythonStep:
    """An estimator or its class, used from Python in place of a step's name.

    ``{PythonStep(svc): {"C": 2}}`` has the form of ``{"svm": {"C": 2}}``, so the code that
    overrides or tunes settings handles both alike.
    """

    item: Any

    @property
    def cls(self) -> type:
        return self.item if isinstance(self.item, type) else type(self.item)

    def __str__(self) -> str:
        return STEPS.built_in_name(self.cls) or self.cls.__name__


def names_user_code(value: Any) -> bool:
    """Say whether an ``own.NAME`` occurs in a value, as a key or as a value at any depth."""
    if isinstance(value, Mapping):
        return names_user_code([*value, *value.values()])
    return any(map(names_user_code, value)) if isinstance(value, list) else is_own_name(value)


def is_estimator(item: Any) -> bool:
    """Say whether a Python object, or a class, can be fitted. A torch module can."""
    return hasattr(item, "fit") or is_module(item)


def unpack_pipeline(step: Any) -> list[Any]:
    """Flatten a scikit-learn pipeline into its steps. Return any other step as ``[step]``."""
    if type(step) is not SklearnPipeline:
        return [step]
    parts = [part for _, part in step.steps if part not in (None, "passthrough")]
    return [inner for part in parts for inner in unpack_pipeline(part)]


def library_estimator(
    name: str, settings: Any, user_code: UserCode, *, as_setting: bool = False
) -> Any:
    """Make an unfitted estimator of the allowed libraries, and check its settings.

    ``as_setting`` means that it is an argument of another estimator, and not a pipeline step. It
    may then also be a splitter or a kernel.
    """
    cls = library_class(name, as_setting=as_setting)
    with under(name):
        settings = require_mapping(settings, parameters_of(cls))
        if place := _place_of_memory(settings):
            raise SettingError("would load pickles from that folder. Remove it", *place)
        # Arguments that depend on the data are set at the fit, but only for a pipeline step.
        filled_later = frozenset() if as_setting else data_settings(cls)
        estimator = configure(cls, settings, user_code, filled_later)
        _check_values(estimator, settings)
    return estimator


def configure(
    item: Any,
    settings: Mapping[str, Any],
    user_code: UserCode,
    filled_later: frozenset[str] = frozenset(),
) -> Any:
    """Make a new estimator from a class or from an instance, with these settings.

    The arguments in ``filled_later`` depend on the data, and are set at the fit. Until then, None
    is passed for those that have no default.
    """
    is_class = isinstance(item, type)
    defaults = parameters_of(item if is_class else type(item))
    # An instance also knows the settings of the estimators inside it, such as ``svc__C``.
    allowed = item.get_params() if settings and not is_class else defaults
    without_default = [name for name in defaults if defaults[name] is inspect.Parameter.empty]
    required = without_default if is_class else []  # an instance has all its arguments already

    problems = Problems()
    values: dict[str, Any] = {name: None for name in required if name in filled_later}
    for key, raw_value in settings.items():
        with problems.under(key):
            name = match_key(key, allowed)
            values[name] = None  # so that a wrong value is not also reported as missing
            value = _resolve_names(raw_value, user_code, libraries=True)
            # YAML has no tuples, so convert a list if the argument's default is a tuple.
            wants_tuple = isinstance(value, list) and isinstance(defaults.get(name), tuple)
            values[name] = tuple(value) if wants_tuple else value
    for name in required:
        if name not in values:
            problems.add(f"needs the setting {name!r}")
    problems.raise_any()

    try:
        estimator = item(**values) if is_class else clone(item)
    except Exception as error:
        cause = "cannot be made" if is_class else "must be an estimator that scikit-learn can clone"
        raise SettingError(
            ": ".join(filter(None, [cause, line_of(error), cause_of(error)]))
        ) from None
    return estimator.set_params(**values) if values and not is_class else estimator


def _resolve_names(value: Any, user_code: UserCode, *, libraries: bool) -> Any:
    """Replace the names in a setting's value, at any depth, by the objects that they stand for.

    ``own.NAME`` and ``as_array`` are always replaced, and dotted names such as ``sklearn.svm.SVC``
    only if ``libraries`` is true.
    """
    if is_own_name(value):
        return look_up_user_code(value, user_code)
    if libraries and isinstance(value, str) and in_packages(value):
        value = {value: None}  # a bare class name means that class with no settings
    if isinstance(value, list):
        by_index = resolve_settings(dict(enumerate(value)), user_code, libraries=libraries)
        items = list(by_index.values())
        # scikit-learn wants tuples for the (name, estimator) pairs of pipelines and ensembles.
        is_named_pair = len(items) > 1 and isinstance(items[0], str) and hasattr(items[1], "fit")
        return tuple(items) if is_named_pair else items
    if not isinstance(value, Mapping):
        return value
    if len(value) == 1:  # may be `{as_array: list}` or `{class name: settings}`
        [(name, content)] = value.items()
        if name == AS_ARRAY:
            try:
                return np.array(content)
            except ValueError:
                raise SettingError("needs lists of equal length", AS_ARRAY) from None
        if is_own_name(name):
            item = look_up_user_code(name, user_code)
            with under(name):
                return configure(item, require_mapping(content), user_code)
        if libraries and isinstance(name, str) and in_packages(name):
            return library_estimator(name, content, user_code, as_setting=True)
    return resolve_settings(value, user_code, libraries=libraries)


def resolve_settings(
    settings: Mapping[Any, Any], user_code: UserCode, *, libraries: bool
) -> dict[Any, Any]:
    """Replace the names in each setting's value, as `_resolve_names` does."""
    resolved = {}
    for key, value in settings.items():
        with under(key):
            resolved[key] = _resolve_names(value, user_code, libraries=libraries)
    return resolved


def require_mapping(settings: Any, allowed: Mapping[str, Any] | None = None) -> Mapping[str, Any]:
    """Refuse settings without names, such as ``csp: 4``. None stands for no settings.

    ``allowed`` only supplies a setting's name for the example in the message.
    """
    if settings is not None and not isinstance(settings, Mapping):
        example = next(iter(allowed or ()), "setting")
        raise SettingError(f"settings need names, as in {{{example}: {shown(settings)}}}")
    return settings or {}


def require_cloneable_settings(estimator: Any) -> None:
    """Refuse an estimator whose ``**kwargs`` would be lost when each fold clones it."""
    cls = type(estimator)
    parameters = inspect.signature(cls).parameters.values()
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        return
    try:
        copy = clone(estimator)
    except Exception:  # `configure` reports this
        return
    # Arguments that `**kwargs` forwards to a base class revert to their defaults in the clone.
    for base in cls.__mro__[1:]:
        base_init = vars(base).get("__init__", lambda: None)
        for name in inspect.signature(base_init).parameters:
            value = getattr(estimator, name, None)
            # Compare plain values only, as the repr of an object may hold its address.
            if is_json(value) and repr(value) != repr(getattr(copy, name, None)):
                raise SettingError(
                    f"{cls.__name__} would lose {name}={value!r} when it is copied for a fold. "
                    f"Name {name} among the arguments of its __init__"
                )


def _check_values(estimator: Any, settings: Mapping[str, Any]) -> None:
    """Run scikit-learn's private parameter validation early, as it otherwise waits for ``fit``."""
    if not hasattr(estimator, "_parameter_constraints"):
        return
    try:
        estimator._validate_params()
    except (TypeError, ValueError) as error:
        message = " ".join(str(error).split()).rstrip(".")
        # Locate the error at the first setting that scikit-learn's message names.
        keys = [key for key in settings if f"'{key}' parameter".lower() in message.lower()]
        raise SettingError(message, *keys[:1]) from None


def _place_of_memory(value: Any) -> Place:
    """Return the keys that lead to scikit-learn's ``memory`` setting, or () if it is not set.

    It is found at any depth, even as ``pipeline__memory`` in a grid.
    """
    if isinstance(value, list):
        value = dict(enumerate(value))
    if not isinstance(value, Mapping):
        return ()
    for key, item in value.items():
        if str(key).casefold().rpartition("__")[2] == "memory" and item is not None:
            return (key,)
        if place := _place_of_memory(item):
            return (key, *place)
    return ()
