"""A JSON Schema of the experiment file, made from the classes that check it."""

import re
from collections.abc import Mapping
from typing import Any

from bciexp.config.datasets import COMMON_SETTINGS
from bciexp.config.entries import KEYS
from bciexp.config.spec import SECTIONS
from bciexp.datasets import DATASETS
from bciexp.evaluation import EVALUATIONS
from bciexp.online.options import Replay
from bciexp.paradigms import PARADIGMS
from bciexp.pipeline.library import PACKAGES
from bciexp.registry import Registry
from bciexp.settings import Band, Setting, Window, headline, meanings, settings_of
from bciexp.spec.experiment import Published, Tuning
from bciexp.spec.searches import DIMENSIONS
from bciexp.steps import STEPS
from bciexp.steps.presets import PRESETS

Schema = dict[str, Any]


def experiment_schema() -> Schema:
    """It knows the usual spellings only, where bciexp itself takes any letter case."""
    step_names = {"enum": list(STEPS)}
    with_settings = {name: _settings(STEPS[name], searchable=True) for name in STEPS}
    dotted = rf"^({'|'.join(map(re.escape, (*PACKAGES, 'own')))})\."
    by_name = _object(with_settings | {"union": _ref("union")})
    by_name["patternProperties"] = {dotted: {"type": ["object", "null"]}}
    step = {"anyOf": [step_names, {"type": "string", "pattern": dotted}, by_name, _ref("search")]}
    steps = {"type": "array", "items": _ref("step")}
    branch = {
        "steps": _ref("steps"),
        "band": _searchable(Setting(Band | None).schema),
        "window": _searchable(Setting(Window).schema),
    }
    union = {
        "type": "array",
        "minItems": 1,
        "items": {"anyOf": [_ref("steps"), _object(branch), _ref("step")]},
        "description": "Branches whose features are joined.",
    }
    member = {"anyOf": [{"type": "string"}, _ref("pipeline"), _ref("members")]}
    members = {"type": "object", "additionalProperties": member}
    simple = "by", "folds", "lengths", "causal", "seeds", "set", "grid"
    whole = branch | {key: KEYS[key].schema for key in simple}
    whole |= {
        "preset": _ref("preset"),
        "moabb": {"type": "string", "description": "A pipeline file of MOABB's, or a folder."},
        "ensemble": {"anyOf": [{"type": "array", "minItems": 2, "items": member}, _ref("members")]},
    }
    pipeline = {"anyOf": [_ref("preset"), {"type": "null"}, _ref("steps"), _object(whole)]}
    named: Schema = {"type": "object", "additionalProperties": _ref("pipeline")}
    named["properties"] = {"moabb": {"anyOf": [{"type": "string"}, _ref("pipeline")]}}
    common = {key: setting.schema for key, setting in COMMON_SETTINGS.items()}
    common["subjects"] = {"description": "an id, a list, or 1-16, 20"}
    dataset = _section(DATASETS, common)
    sections = {name: setting.schema for name, setting in SECTIONS.items()} | {
        "dataset": {
            "anyOf": [dataset, {"type": "array", "items": {"$ref": "#/properties/dataset/anyOf/0"}}]
        },
        "paradigm": _section(PARADIGMS, {}),
        "evaluation": _section(EVALUATIONS, {}),
        "pipelines": {
            "anyOf": [
                _ref("preset"),
                _ref("named"),
                {"type": "array", "items": {"anyOf": [_ref("preset"), _ref("named")]}},
            ]
        },
        "replay": {"anyOf": [{"type": "boolean"}, _settings(Replay)]},
        "tuning": _settings(Tuning),
        "published": _settings(Published),
    }
    dataset["anyOf"].append(
        {
            "type": ["string", "object"],
            "pattern": "^moabb:",
            "properties": {"name": {"pattern": "^moabb:"}},
        }
    )
    search = {
        "type": "object",
        "required": ["search"],
        "properties": {"search": {"enum": [*DIMENSIONS]}},
    }
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "bciexp experiment",
        **_object(sections),
        "required": ["dataset", "pipelines"],
        "definitions": {
            "preset": {"enum": [*PRESETS]},
            "pipeline": pipeline,
            "steps": steps,
            "step": step,
            "union": union,
            "members": members,
            "named": named,
            "search": search,
        },
    }


def _section(registry: Registry[Any], extra: Schema) -> Schema:
    options: list[Schema] = [{"enum": list(registry)}]
    for name in registry:
        own = _settings(registry[name])
        options.append(
            own | {"properties": {"name": {"const": name}, **extra, **own["properties"]}}
        )
    return {"anyOf": options}


def _settings(cls: type, *, searchable: bool = False) -> Schema:
    properties = {}
    for name, setting in settings_of(cls).items():
        schema = _searchable(setting.schema) if searchable else setting.schema
        properties[name] = schema | {"description": meanings(cls).get(name, "")}
    return _object(properties) | {"type": ["object", "null"], "description": headline(cls)}


def _searchable(schema: Schema) -> Schema:
    """A search may stand for a value, or for an item or an entry of one."""
    holding = {"type": "array", "contains": _ref("search")}
    return {"anyOf": [schema, _ref("search"), holding]}


def _object(properties: Mapping[str, Schema]) -> Schema:
    return {"type": "object", "properties": dict(properties), "additionalProperties": False}


def _ref(name: str) -> Schema:
    return {"$ref": f"#/definitions/{name}"}
