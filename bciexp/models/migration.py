"""Model files of earlier formats, as today's format has them."""

import io
import zipfile
from typing import Any

import numpy as np

from bciexp.models.state import Parts, encoded

_MOVED = {
    "bciexp.steps.pieces": "bciexp.steps.segments",
    "bciexp.neural.twins": "bciexp.neural.torch_steps",
}
_GIVING_COVARIANCES = ("covariance", "torch_covariance")


def migrated(manifest: dict[str, Any], parts: Parts) -> tuple[dict[str, Any], Parts]:
    if manifest["format"] == 1:
        manifest, parts = _from_format_1(manifest, parts)
    return (manifest | {"always_adapts": True} if manifest["format"] <= 2 else manifest), parts


def _from_format_1(manifest: dict[str, Any], parts: Parts) -> tuple[dict[str, Any], Parts]:
    """It has a flat list of steps, and beside them the whiteners of a calibrated alignment."""
    parts = {k: _with_moved_modules(v) if k.endswith(".skops") else v for k, v in parts.items()}
    steps = manifest["steps"]
    for index, matrix in manifest["references"].items():
        reference = {"whitener": np.array(matrix, float)}
        steps[int(index)]["reference"] = encoded(reference, f"step{index}/reference", parts)
    # A channel selection was fitted on covariances, but in the saved pipeline it gets signals.
    first = next((i for i, step in enumerate(steps) if step["name"] in _GIVING_COVARIANCES), 0)
    for step in steps[:first]:
        if step.get("context", {}).get("kind") == "covariances":
            step["context"]["kind"] = "signals"
    return manifest | {"seed": 0}, parts


def _with_moved_modules(content: bytes) -> bytes:
    """A user's estimator may hold our steps, which skops names by their modules."""
    stream = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(stream, "w") as new:
        for name in old.namelist():
            member = old.read(name)
            for before, now in _MOVED.items() if name == "schema.json" else ():
                member = member.replace(f'"{before}"'.encode(), f'"{now}"'.encode())
            new.writestr(name, member)
    return stream.getvalue()
