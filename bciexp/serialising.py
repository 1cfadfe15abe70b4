"""Values as JSON and YAML can hold them."""

import io
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML

from bciexp.errors import without_secrets


def is_json(value: Any) -> bool:
    """Whether it is only data, with no code of a user's in it."""
    if isinstance(value, Mapping | list | tuple):
        return all(map(is_json, value.values() if isinstance(value, Mapping) else value))
    return value is None or isinstance(value, str | int | float)


def json_safe(value: Any) -> Any:
    """Only what JSON and YAML can hold, and no password."""
    if isinstance(value, Mapping):
        return {str(key): json_safe(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [json_safe(item) for item in value]
    if isinstance(value, str | Path):
        return without_secrets(str(value))
    if value is None or isinstance(value, bool | int | float):
        return json.loads(json.dumps(value))
    return repr(value)


def to_yaml(values: Any) -> str:
    yaml, stream = YAML(typ="safe", pure=True), io.StringIO()
    yaml.representer.sort_base_mapping_type_on_output = False
    yaml.representer.ignore_aliases = lambda _: True
    yaml.width = 100
    yaml.dump(values, stream)
    return stream.getvalue()
