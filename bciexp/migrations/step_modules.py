"""The modules in which earlier releases kept their steps and networks.

A model file names a built-in step by its name in experiment files, which never changes. But it
names a module where a user handed in one of our classes as a setting, or inside an estimator of
theirs, which is stored as a skops archive. Whoever moves a class adds it to a table here.
"""

import io
import json
import zipfile
from collections.abc import Mapping
from typing import Any

_MOVED_MODULES = {
    "bciexp.neural.twins": "bciexp.neural.torch_steps",
    "bciexp.steps.pieces": "bciexp.steps.segments",
}
# These did not go where the rest of their module went.
_MOVED_CLASSES: dict[str, str] = {}


def with_current_modules(
    manifest: Mapping[str, Any], parts: Mapping[str, bytes]
) -> tuple[dict[str, Any], dict[str, bytes]]:
    """Return a model file's ``model.json`` and other members, with each class's present module."""
    current_parts = {
        name: _current_archive(content) if name.endswith(".skops") else content
        for name, content in parts.items()
    }
    return _current_pipeline(manifest), current_parts


def _current_pipeline(pipeline: Mapping[str, Any]) -> dict[str, Any]:
    current = {**pipeline, "steps": [_current_step(step) for step in pipeline["steps"]]}
    if "branches" in pipeline:
        current["branches"] = [_current_pipeline(branch) for branch in pipeline["branches"]]
    return current


def _current_step(step: Mapping[str, Any]) -> dict[str, Any]:
    current = dict(step)
    if step.get("class"):
        current["class"] = _current_name(step["class"])
    if "code" in step:
        current["code"] = {setting: _current_name(name) for setting, name in step["code"].items()}
    return current


def _current_name(full_name: str) -> str:
    module, _, class_name = full_name.rpartition(".")
    return f"{_current_module(module, class_name)}.{class_name}"


def _current_module(module: str, class_name: str) -> str:
    return _MOVED_CLASSES.get(f"{module}.{class_name}") or _MOVED_MODULES.get(module, module)


def _current_archive(content: bytes) -> bytes:
    """Rewrite ``schema.json``, in which a skops archive names the class of each object."""
    stream = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(stream, "w") as new:
        for name in old.namelist():
            member = old.read(name)
            if name == "schema.json":
                member = json.dumps(json.loads(member, object_hook=_current_node)).encode()
            new.writestr(name, member)
    return stream.getvalue()


def _current_node(node: dict[str, Any]) -> dict[str, Any]:
    if isinstance(node.get("__module__"), str):
        node["__module__"] = _current_module(node["__module__"], node.get("__class__", ""))
    return node
