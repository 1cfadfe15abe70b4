"""The JSON Schema of the experiment file, which editors use to complete and check it.

The settings come from the typed classes that validate a file. Only shorthands, such as the name of
a preset (a ready-made pipeline), are written out here. A *search* is a range of values to tune.
Unlike bciexp itself, the schema is case-sensitive.
"""

import re
from collections.abc import Mapping
from typing import Any

from bciexp.config.dataset_section import COMMON_SETTINGS
from bciexp.config.experiment import Sections
from bciexp.config.short_forms import ENTRY_KEYS
from bciexp.datasets import DATASETS
from bciexp.evaluation import EVALUATIONS
from bciexp.online.rule import Replay
from bciexp.paradigms import PARADIGMS
from bciexp.pipeline.library import PACKAGES
from bciexp.registry import Registry
from bciexp.settings import Band, Setting, Window, headline, meanings, settings_of
from bciexp.spec.experiment import Published, Tuning
from bciexp.spec.searches import DIMENSIONS
from bciexp.steps import STEPS
from bciexp.steps.presets import PRESETS

Schema = dict[str, Any]

_TEXT = {"type": "string"}


def experiment_schema() -> Schema:
    """Return the schema, with the datasets and steps of any installed plug-ins."""
    pipeline_forms = [_ref("preset"), _ref("named")]
    sections = {name: setting.schema for name, setting in settings_of(Sections).items()} | {
        "dataset": _dataset_section(),
        "paradigm": _registered_section(PARADIGMS, extra_keys={}),
        "evaluation": _registered_section(EVALUATIONS, extra_keys={}),
        "pipelines": _any_of(*pipeline_forms, {"type": "array", "items": _any_of(*pipeline_forms)}),
        "replay": _any_of({"type": "boolean"}, _settings_schema(Replay)),
        "tuning": _settings_schema(Tuning),
        "published": _settings_schema(Published),
    }
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "bciexp experiment",
        **_object(sections),
        "required": ["dataset", "pipelines"],
        "definitions": _pipeline_definitions(),
    }


def _pipeline_definitions() -> dict[str, Schema]:
    """Return the schema's ``definitions``: the parts of a pipeline, which `_ref` refers to."""
    branch_keys = {
        "steps": _ref("steps"),
        "band": _searchable(Setting(Band | None).schema),
        "window": _searchable(Setting(Window).schema),
    }
    ensemble_member = _any_of(_TEXT, _ref("pipeline"), _ref("members"))
    pipeline_keys = {
        **{key: setting.schema for key, setting in ENTRY_KEYS.items()},
        **branch_keys,
        "preset": _any_of(_ref("preset"), _TEXT),  # or another pipeline of the file
        "without": _any_of(_TEXT, ENTRY_KEYS["without"].schema),
        "moabb": _TEXT | {"description": "A pipeline file of MOABB's, or a folder."},
        "ensemble": _any_of(
            {"type": "array", "minItems": 2, "items": ensemble_member}, _ref("members")
        ),
        "best_of": _any_of(
            {"type": "array", "minItems": 1, "items": ensemble_member}, _ref("members")
        ),
    }
    return {
        "preset": {"enum": list(PRESETS)},
        # A preset's name, an empty value, a list of steps, or a mapping.
        "pipeline": _any_of(
            _ref("preset"), {"type": "null"}, _ref("steps"), _object(pipeline_keys)
        ),
        "steps": {"type": "array", "items": _ref("step")},
        "step": _step_schema(),
        "union": {
            "type": "array",
            "minItems": 1,
            "items": _any_of(_ref("steps"), _object(branch_keys), _ref("step")),
            "description": "Branches whose features are joined.",
        },
        "members": {"type": "object", "additionalProperties": ensemble_member},
        # Pipelines by name. The key `moabb` may instead hold the path of MOABB's files.
        "named": {
            "type": "object",
            "additionalProperties": _ref("pipeline"),
            "properties": {"moabb": _any_of(_TEXT, _ref("pipeline"))},
        },
        "search": {
            "type": "object",
            "required": ["search"],
            "properties": {"search": {"enum": list(DIMENSIONS)}},
        },
    }


def _step_schema() -> Schema:
    """Allow a registered or a dotted name, each with or without settings, or a choice of steps."""
    # An import path such as sklearn.svm.SVC, or own.NAME for a user's class.
    dotted_name = rf"^({'|'.join(map(re.escape, (*PACKAGES, 'own')))})\."
    registered = {name: _settings_schema(STEPS[name], searchable=True) for name in STEPS}
    with_settings = _object(registered | {"union": _ref("union")})
    with_settings["patternProperties"] = {dotted_name: {"type": ["object", "null"]}}
    names: list[Schema] = [{"enum": list(STEPS)}, _TEXT | {"pattern": dotted_name}]
    return _any_of(*names, with_settings, _ref("search"))


def _dataset_section() -> Schema:
    common_keys = {key: setting.schema for key, setting in COMMON_SETTINGS.items()}
    common_keys["subjects"] = {"description": "an id, a list, or 1-16, 20"}
    dataset = _any_of(*_registered_section(DATASETS, common_keys)["anyOf"], _named("^moabb:"))
    # One dataset or a list of them. In the finished schema, the $ref points at `dataset` above.
    return _any_of(dataset, {"type": "array", "items": {"$ref": "#/properties/dataset/anyOf/0"}})


def _registered_section(registry: Registry[Any], extra_keys: Schema) -> Schema:
    """Allow the bare name of a registered class, or its name with its settings."""
    options: list[Schema] = [{"enum": list(registry)}]
    if registry is not PARADIGMS:
        options.append(_named(r"^own\."))
    for name in registry:
        schema = _settings_schema(registry[name])
        keys = {"name": {"const": name}, **extra_keys, **schema["properties"]}
        options.append(schema | {"properties": keys})
    return _any_of(*options)


def _named(pattern: str) -> Schema:
    """Allow a name of this pattern, bare or with any settings."""
    name = {"pattern": pattern}
    return {
        "type": ["string", "object"],
        **name,
        "properties": {"name": name},
        "required": ["name"],
    }


def _settings_schema(cls: type, *, searchable: bool = False) -> Schema:
    """Return the schema of a class's settings, with their descriptions from its docstring."""
    keys, descriptions = {}, meanings(cls)
    for name, setting in settings_of(cls).items():
        schema = _searchable(setting.schema) if searchable else setting.schema
        keys[name] = schema | {"description": descriptions.get(name, "")}
    return _object(keys) | {"type": ["object", "null"], "description": headline(cls)}


def _searchable(schema: Schema) -> Schema:
    """Allow a search in place of a value, or in place of one of its items."""
    return _any_of(schema, _ref("search"), {"type": "array", "contains": _ref("search")})


def _any_of(*options: Mapping[str, Any]) -> Schema:
    return {"anyOf": list(options)}


def _object(keys: Mapping[str, Schema]) -> Schema:
    return {"type": "object", "properties": dict(keys), "additionalProperties": False}


def _ref(name: str) -> Schema:
    return {"$ref": f"#/definitions/{name}"}
