"""All that a program may rely on, as JSON values. It runs on a release and on today's code."""

import inspect
import json
from importlib import import_module

import typer

from bciexp.cli import app

PACKAGES = ("", ".datasets", ".paradigms", ".steps", ".neural", ".neural.modules", ".evaluation")


def signature(function):
    """Each parameter's name, kind and default. None if only bciexp itself can call it."""
    parameters = inspect.signature(function).parameters
    if any(name.startswith("_") for name in parameters):
        return None
    return [
        [p.name, p.kind.name, "required" if p.default is p.empty else repr(p.default)]
        for p in parameters.values()
    ]


def public_names():
    found = {}
    for package in (import_module(f"bciexp{suffix}") for suffix in PACKAGES):
        for name in package.__all__:
            item, place = getattr(package, name), f"{package.__name__}.{name}"
            is_class = inspect.isclass(item) and not issubclass(item, Exception)
            found[place] = signature(item) if is_class or inspect.isfunction(item) else None
            ours = (
                [c for c in item.__mro__ if c.__module__.startswith("bciexp")] if is_class else []
            )
            for member in (n for cls in ours for n in vars(cls) if not n.startswith("_")):
                value = inspect.getattr_static(item, member)
                found[f"{place}.{member}"] = signature(value) if inspect.isfunction(value) else None
    return found


def flags(command=None, path="bciexp"):
    """For each command, its options with their defaults, and its arguments in order."""
    command = command or typer.main.get_command(app)
    arguments = [p for p in command.params if p.param_type_name == "argument"]
    found = {f"{path} <{index}>": repr(p.default) for index, p in enumerate(arguments)}
    for option in (p for p in command.params if p not in arguments):
        found |= {f"{path} {flag}": repr(option.default) for flag in option.opts}
    for name, below in getattr(command, "commands", {}).items():
        found |= {f"{path} {name}": None} | flags(below, f"{path} {name}")
    return found


def file_words(schema):
    """Every key and every named choice that the schema of experiment files knows."""
    words = set()

    def visit(node, owner):
        if isinstance(node, list):
            for item in node:
                visit(item, owner)
        elif isinstance(node, dict):
            owner = node.get("properties", {}).get("name", {}).get("const", owner)
            words.update(f"{owner}: {json.dumps(value)}" for value in node.get("enum", ()))
            for key, below in node.get("properties", {}).items():
                words.add(f"{owner}.{key}")
                visit(below, key)
            visit([v for k, v in node.items() if k != "properties"], owner)

    visit({key: value for key, value in schema.items() if key != "definitions"}, "")
    visit(list(schema["definitions"].values()), "")
    return sorted(words)
