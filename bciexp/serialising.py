"""Turns settings into the plain values that JSON and YAML can hold, for records and files."""

import io
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML

from bciexp.errors import without_secrets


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
