"""Checks settings from a file against the typed constructor of the class that takes them.

A class declares its settings once: each argument's annotation is the check, its default is the
default, and its line in the docstring is the help. pydantic converts the values. The messages are
written here, from the JSON Schema of the type, so that they use YAML's terms, not Python's.

The functions at the end go the other way, from settings to the plain values of JSON and YAML.
"""

import inspect
import io
import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_type_hints

from cachetools import cached
from pydantic import AfterValidator, ConfigDict, Field, TypeAdapter, ValidationError
from pydantic.errors import PydanticInvalidForJsonSchema
from ruamel.yaml import YAML

from bciexp.errors import Problems, SettingError, unknown, without_secrets

T = TypeVar("T")

CONTEXT = "bciexp.context"
"""``Annotated[T, CONTEXT]`` marks an argument, such as the rate, that only bciexp may fill in."""


def as_list(value: Any) -> Any:
    """Read a single value as a list of one. Use it as a ``BeforeValidator``."""
    return value if isinstance(value, list | tuple) else [value]


def _increasing(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] >= pair[1]:
        raise ValueError("must increase")
    return pair


Count = Annotated[int, Field(ge=1)]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Fraction = Annotated[float, Field(ge=0, le=1)]
Seed = Annotated[int, Field(ge=0, le=2**32 - 1)]
Names = Annotated[list[str], Field(min_length=1, description="a list of names")]
Band = Annotated[
    tuple[Positive, Positive],
    AfterValidator(_increasing),
    Field(description="[low, high] in Hz (0 < low < high)"),
]
_Seconds = Annotated[float, Field(ge=-1e9, le=1e9)]  # bounded only to refuse absurd values
Window = Annotated[
    tuple[_Seconds, _Seconds],
    AfterValidator(_increasing),
    Field(description="[start, end] in seconds from the cue (start < end)"),
]

_CONFIG = ConfigDict(allow_inf_nan=False, coerce_numbers_to_str=True, arbitrary_types_allowed=True)
_BOUNDS = {"exclusiveMinimum": ">", "minimum": ">=", "exclusiveMaximum": "<", "maximum": "<="}
_NOUNS = {
    "integer": "a whole number",
    "number": "a number",
    "boolean": "true or false",
    "string": "text",
    "null": "null",
    "array": "a list",
    "object": "a mapping",
}


@dataclass(frozen=True)
class Setting:
    """The type and the default of one setting."""

    annotation: Any
    default: Any = inspect.Parameter.empty

    @property
    def required(self) -> bool:
        return self.default is inspect.Parameter.empty

    @cached_property
    def _adapter(self) -> TypeAdapter[Any]:
        return TypeAdapter(self.annotation, config=_CONFIG)

    @cached_property
    def expected(self) -> str:
        """The allowed values, in words."""
        return _in_words(self.schema)

    @property
    def schema(self) -> dict[str, Any]:
        """The allowed values, as a JSON Schema."""
        try:
            return self._adapter.json_schema()
        except PydanticInvalidForJsonSchema:
            return {"description": f"a Python object of the type {self.annotation!r}"}

    def check(self, value: Any) -> Any:
        """Return the value converted to the setting's type, or raise a `SettingError`."""
        try:
            checked = self._adapter.validate_python(value)
            # pydantic converts between booleans and numbers. Refuse that, as it is never intended.
            if isinstance(value, bool) == isinstance(checked, bool):
                return checked
        except ValidationError:
            # Words are case-insensitive: try "TPE" again as "tpe".
            respelled = _in_right_case(value, _allowed_words(self.schema))
            if respelled is not None:
                return self.check(respelled)
        raise SettingError(f"must be {self.expected}, not {shown(value)}")


def shown(value: Any) -> str:
    """Format a value for a message as YAML would show it, truncated if it is long."""
    if value is None or isinstance(value, bool):
        return json.dumps(value)
    text = repr(list(value) if isinstance(value, tuple) else value)
    return text if len(text) <= 60 else text[:57] + "..."


def parameters_of(cls: type) -> dict[str, Any]:
    """Return the default of each named argument of a class, or ``inspect.Parameter.empty``."""
    return {
        name: parameter.default
        for name, parameter in inspect.signature(cls).parameters.items()
        if parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
    }


@cached({})
def settings_of(cls: type) -> dict[str, Setting]:
    """Return the settings that a class takes, by name, without its `CONTEXT` arguments."""
    hints = _hints(cls)
    return {
        name: Setting(hints.get(name, Any), default)
        for name, default in parameters_of(cls).items()
        if name not in context_of(cls)
    }


@cached({})
def context_of(cls: type) -> frozenset[str]:
    """Return the names of the constructor arguments that are marked with `CONTEXT`."""
    hints = _hints(cls).items()
    return frozenset(name for name, hint in hints if CONTEXT in getattr(hint, "__metadata__", ()))


def headline(cls: type) -> str:
    """Return the first line of a class's docstring, as Markdown."""
    return (inspect.getdoc(cls) or "").partition("\n")[0].replace("``", "`")


def meanings(cls: type) -> dict[str, str]:
    """Return what each setting does, from docstring lines such as ``order : the order``.

    A class inherits the lines of its base classes.
    """
    docstrings = "\n\n".join(inspect.getdoc(base) or "" for base in reversed(cls.__mro__))
    # A line "name : text", with any indented lines that continue it. Later entries override.
    pairs = re.findall(r"^(\w+) : (.+(?:\n {4}.+)*)", docstrings, re.MULTILINE)
    return {name: " ".join(text.replace("``", "`").split()) for name, text in pairs}


def check_settings(allowed: Mapping[str, Setting], written: Mapping[str, Any]) -> dict[str, Any]:
    """Return all the settings, converted and with defaults. All faults are raised together."""
    problems = Problems()
    checked = {name: setting.default for name, setting in allowed.items()}
    for key, value in written.items():
        with problems.under(key):
            name = match_key(key, allowed)
            checked[name] = None  # so that a wrong value is not also reported as missing
            checked[name] = allowed[name].check(value)
    for name, value in checked.items():
        if value is inspect.Parameter.empty:
            problems.add(f"needs the setting {name!r}: {allowed[name].expected}")
    problems.raise_any()
    return checked


def from_settings(cls: type[T], written: Mapping[str, Any]) -> T:
    return cls(**check_settings(settings_of(cls), written))


def check_fields(instance: Any) -> None:
    """Check and convert the fields of a frozen dataclass in place, from its ``__post_init__``."""
    allowed = settings_of(type(instance))
    checked = check_settings(allowed, {name: getattr(instance, name) for name in allowed})
    for name, value in checked.items():
        object.__setattr__(instance, name, value)


def match_key(key: object, allowed: Mapping[str, object], kind: str = "setting") -> str:
    """Return the key of ``allowed`` that equals ``key`` but for letter case, or raise an error."""
    if isinstance(key, str) and key in allowed:
        return key
    for name in allowed:
        if name.casefold() == str(key).strip().casefold():
            return name
    raise SettingError(unknown(kind, key, allowed))  # `kind` is the message's noun for the key


def has_key(section: Any, key: str) -> bool:
    """Say whether ``section`` is a mapping that has this lower-case key, in any letter case."""
    return isinstance(section, Mapping) and key in (str(spelled).casefold() for spelled in section)


def _allowed_words(schema: Any) -> list[str]:
    """List the strings in a schema's ``enum`` and ``const`` entries, at any depth."""
    if isinstance(schema, list):
        return [word for part in schema for word in _allowed_words(part)]
    if not isinstance(schema, dict):
        return []
    words = [word for word in schema.get("enum", [schema.get("const")]) if isinstance(word, str)]
    return words + _allowed_words([schema.get("anyOf"), schema.get("items")])


def _in_right_case(value: Any, allowed_words: list[str]) -> Any:
    """Correct the letter case of a word or of a list of words. Return None if nothing changes."""
    words = value if isinstance(value, list) else [value]
    if not all(isinstance(word, str) for word in words):
        return None
    spelling = {word.casefold(): word for word in allowed_words}
    corrected = [
        word if word in allowed_words else spelling.get(word.casefold(), word) for word in words
    ]
    if corrected == words:
        return None
    return corrected if isinstance(value, list) else corrected[0]


def _hints(cls: Any) -> dict[str, Any]:
    """Return the annotations of a class's constructor arguments."""
    # A dataclass is annotated on its fields. The exception is a pipeline step (it has
    # `get_params`): a user's subclass may inherit dataclass fields, yet define its own `__init__`.
    if hasattr(cls, "__dataclass_fields__") and not hasattr(cls, "get_params"):
        return get_type_hints(cls, include_extras=True)
    return get_type_hints(cls.__init__, include_extras=True)


def _in_words(schema: Mapping[str, Any]) -> str:
    """Describe the values that a JSON Schema allows, as in "a whole number >= 1 or null"."""
    if "description" in schema:
        return str(schema["description"])
    if "anyOf" in schema:
        return " or ".join(dict.fromkeys(map(_in_words, schema["anyOf"])))
    if "enum" in schema or "const" in schema:
        return " or ".join(map(shown, schema.get("enum", [schema.get("const")])))
    bounds = [f" {sign} {schema[key]:.10g}" for key, sign in _BOUNDS.items() if key in schema]
    return _NOUNS.get(schema.get("type", ""), "any value") + " and".join(bounds)


def is_json(value: Any) -> bool:
    """Say whether a value is only plain data, with no array or other object at any depth."""
    if isinstance(value, Mapping | list | tuple):
        return all(map(is_json, value.values() if isinstance(value, Mapping) else value))
    return value is None or isinstance(value, str | int | float)


def json_safe(value: Any) -> Any:
    """Return a value as plain data. An object becomes its ``repr``; a URL loses its password."""
    if isinstance(value, Mapping):
        return {str(key): json_safe(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [json_safe(item) for item in value]
    if isinstance(value, str | Path):
        return without_secrets(str(value))
    if value is None or isinstance(value, bool | int | float):
        return json.loads(json.dumps(value))  # a subclass, such as NumPy's float64, becomes plain
    return repr(value)


def to_yaml(values: Any) -> str:
    """Write plain values as YAML, with the keys in their order and without aliases."""
    yaml = YAML(typ="safe", pure=True)
    yaml.representer.sort_base_mapping_type_on_output = False
    yaml.representer.ignore_aliases = lambda _: True
    yaml.width = 100
    stream = io.StringIO()
    yaml.dump(values, stream)
    return stream.getvalue()
