"""Steps that are Python objects, in the form that a file's steps have: a name with settings."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from sklearn.base import clone
from sklearn.pipeline import Pipeline as SklearnPipeline

from bciexp.errors import SettingError
from bciexp.neural import Network
from bciexp.neural.models import is_module
from bciexp.serialising import is_json
from bciexp.settings import has_key
from bciexp.steps import STEPS


@dataclass(frozen=True, eq=False)
class PythonStep:
    """An estimator or its class, as the key of the settings that are to be changed in it."""

    item: Any

    @property
    def cls(self) -> type:
        return self.item if isinstance(self.item, type) else type(self.item)

    def __str__(self) -> str:
        return STEPS.name_of(self.cls) or self.cls.__name__


def is_search(node: Any) -> bool:
    return has_key(node, "search")


def holds_search(node: Any) -> bool:
    if isinstance(node, Mapping):
        return is_search(node) or any(map(holds_search, node.values()))
    return isinstance(node, list | tuple) and any(map(holds_search, node))


def is_estimator(item: Any) -> bool:
    return hasattr(item, "fit") or is_module(item)


def unpacked(step: Any) -> list[Any]:
    """The steps of a scikit-learn pipeline, or else the step itself."""
    if type(step) is not SklearnPipeline:
        return [step]
    kept = (inner for _, inner in step.steps if inner not in (None, "passthrough"))
    return [inner for own in kept for inner in unpacked(own)]


def with_searches_outside(step: Any) -> Any:
    """An estimator with searches as its params becomes ``{PythonStep: {param: search}}``."""
    if is_module(step):
        return Network(model=step)
    if isinstance(step, Mapping) and len(step) == 1:
        [(key, settings)] = step.items()
        return {PythonStep(key): settings} if is_estimator(key) else step
    if isinstance(step, type) or not hasattr(step, "get_params"):
        return step
    searches = {name: value for name, value in _params_of(step).items() if holds_search(value)}
    return {PythonStep(step): searches} if searches else step


def require_named_settings(estimator: Any) -> None:
    """Every fold builds it anew from its named arguments, which loses those in ``**kwargs``."""
    cls = type(estimator)
    named = inspect.signature(cls).parameters
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in named.values()):
        return
    try:
        rebuilt = clone(estimator)
    except Exception:  # the error is reported where the step is built
        return
    for base in cls.__mro__[1:]:
        for name in inspect.signature(vars(base).get("__init__", lambda: None)).parameters:
            value = getattr(estimator, name, None)
            if is_json(value) and repr(value) != repr(getattr(rebuilt, name, None)):
                raise SettingError(
                    f"{cls.__name__} would lose {name}={value!r} when it is copied for a fold. "
                    f"Name {name} among the arguments of its __init__"
                )


def _params_of(estimator: Any) -> Mapping[str, Any]:
    try:
        return dict(estimator.get_params())
    except AttributeError as error:
        raise SettingError(
            f"{error}. Its __init__ must store each argument under the argument's own name"
        ) from None
