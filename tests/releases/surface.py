"""The names and flags that a manual can show. It runs on a release and on today's code."""

from importlib import import_module

import typer

from bciexp.cli import app

PACKAGES = ("", ".datasets", ".paradigms", ".steps", ".neural", ".neural.modules", ".evaluation")


def public_names():
    packages = (import_module(f"bciexp{suffix}") for suffix in PACKAGES)
    return [f"{package.__name__} {name}" for package in packages for name in package.__all__]


def flags(command=None, path="bciexp"):
    """Each command, and each of its flags after it."""
    command = command or typer.main.get_command(app)
    options = (p for p in command.params if p.param_type_name == "option")
    below = getattr(command, "commands", {}).items()
    nested = (line for name, inner in below for line in flags(inner, f"{path} {name}"))
    return [path, *(f"{path} {flag}" for option in options for flag in option.opts), *nested]
