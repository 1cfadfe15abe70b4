"""How the cache stores a value without pickle: as a JSON text and a list of numeric arrays.

A value may be made of arrays, JSON's scalars, lists, tuples, sets, mappings, dataclasses and named
tuples. It comes back with the same types. The text names classes, but nothing is looked up or
imported by such a name: the reader builds only the class it asks for, and those of its fields.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import fields, is_dataclass
from functools import cache
from typing import Any, TypeVar, get_args, get_type_hints

import numpy as np

from bciexp.dsp import Array

T = TypeVar("T")

_COLLECTIONS: dict[str, type] = {cls.__name__: cls for cls in (tuple, set, frozenset)}


def encode(value: object) -> tuple[str, list[Array]]:
    """Return a value as a text, and the arrays (...) that the text refers to by position."""
    arrays: list[Array] = []
    return json.dumps(_as_json(value, arrays)), arrays


def decode(text: str, arrays: Sequence[Array], expected: type[T]) -> T:
    """Rebuild a value from its text and its arrays (...). Raise if it is not of the type."""
    root: type = expected
    records = _record_classes(root)

    def rebuild(tagged: dict[str, Any]) -> Any:
        [(tag, content)] = tagged.items()
        if tag == "array":
            return arrays[content]
        if tag == "mapping":
            return dict(content)
        if tag in _COLLECTIONS:
            return _COLLECTIONS[tag](content)
        return records[tag](**dict(content))

    value = json.loads(text, object_hook=rebuild)
    if not isinstance(value, expected):
        raise TypeError(f"the value is a {type(value).__name__}, not a {expected.__name__}")
    return value


def _as_json(value: Any, arrays: list[Array]) -> Any:
    """Wrap whatever JSON lacks as ``{tag: content}``, and move the arrays into ``arrays``."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, np.ndarray):
        arrays.append(value)
        return {"array": len(arrays) - 1}
    if isinstance(value, list):
        return [_as_json(item, arrays) for item in value]
    if isinstance(value, Mapping):
        pairs = [[_as_json(key, arrays), _as_json(item, arrays)] for key, item in value.items()]
        return {"mapping": pairs}
    cls: type = type(value)
    if cls in _COLLECTIONS.values():
        return {cls.__name__: [_as_json(item, arrays) for item in value]}
    if _is_record(cls):
        pairs = [[name, _as_json(getattr(value, name), arrays)] for name in _field_names(cls)]
        return {cls.__name__: pairs}
    raise TypeError(f"the cache cannot store a {cls.__name__}")


def _is_record(cls: Any) -> bool:
    """Say whether a class is a dataclass or a named tuple."""
    return isinstance(cls, type) and (is_dataclass(cls) or hasattr(cls, "_fields"))


@cache
def _field_names(cls: Any) -> list[str]:
    if is_dataclass(cls):
        return [field.name for field in fields(cls) if field.init]
    return list(cls._fields)


@cache
def _record_classes(root: type) -> dict[str, type]:
    """Find the dataclasses and named tuples that a type's annotations lead to, by their names."""
    classes: dict[str, type] = {}
    to_visit: list[Any] = [root]
    while to_visit:
        annotation = to_visit.pop()
        to_visit += get_args(annotation)
        if _is_record(annotation) and annotation.__name__ not in classes:
            classes[annotation.__name__] = annotation
            to_visit += get_type_hints(annotation).values()
    return classes
