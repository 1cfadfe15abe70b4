"""Model files that an earlier release wrote, as the current format has them.

A model file is ``model.json``, here called the manifest, and other members, here called parts.

| Format | What it brought |
|---|---|
| 1 | a flat list of steps, and beside it the whiteners of a calibrated alignment |
| 2 | branches, and a reference for any step that adapts |
| 3 | models that adapt to the trials of a call only if those hold every class in turn |
| 4 | an ``adaptation`` for each branch, and no keys that may be left out |

The reader finds a built-in class by its name alone, so a class that has moved needs nothing here.
"""

import io
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

MODEL_FORMAT = 4

_COVARIANCE_STEPS = ("covariance", "torch_covariance")


def current_model(
    manifest: dict[str, Any], parts: dict[str, bytes]
) -> tuple[dict[str, Any], dict[str, bytes]]:
    """Convert the manifest and the parts of a model file of any format up to the current one."""
    stored_format = manifest["format"]
    if stored_format <= 1:
        manifest, parts = _from_format_1(manifest, parts)
    if stored_format <= 2:
        manifest = manifest | {"always_adapts": True}
    if stored_format <= 3:
        manifest = {"training": None, "n_labelled": 0} | manifest
        manifest = _pipeline_from_format_3(manifest, manifest["classes"])
    return manifest, parts


def _from_format_1(
    manifest: dict[str, Any], parts: dict[str, bytes]
) -> tuple[dict[str, Any], dict[str, bytes]]:
    steps = [dict(step) for step in manifest["steps"]]
    parts = dict(parts)
    for index, whitener in manifest["references"].items():
        buffer = io.BytesIO()
        np.save(buffer, np.array(whitener, float), allow_pickle=False)
        name = f"step{index}/reference/whitener.npy"
        parts[name] = buffer.getvalue()
        steps[int(index)]["reference"] = {"items": {"whitener": {"array": name}}}
    # A channel selection was fitted on covariances, but in the saved pipeline it gets signals.
    n_before = next((i for i, step in enumerate(steps) if step["name"] in _COVARIANCE_STEPS), 0)
    for step in steps[:n_before]:
        if step.get("context", {}).get("kind") == "covariances":
            step["context"] = step["context"] | {"kind": "signals"}
    return manifest | {"steps": steps, "seed": 0}, parts


def _pipeline_from_format_3(stored: Mapping[str, Any], classes: Sequence[str]) -> dict[str, Any]:
    """Fill in the keys that were left out, and gather the steps' references in an adaptation."""
    pipeline = {"causal": False, "join": None, "trained": sorted(classes), **stored}
    branches = [_pipeline_from_format_3(branch, classes) for branch in stored.get("branches", ())]
    references = {
        str(index): step["reference"]
        for index, step in enumerate(stored["steps"])
        if "reference" in step
    }
    session = stored.get("session")
    adaptation = None
    if references or session is not None or any(branch["adaptation"] for branch in branches):
        is_frozen = session is None and not pipeline["causal"]
        adaptation = {"references": references, "session": session, "frozen": is_frozen}
    steps = [
        {"requests": {}, "uses_batch": False, "library": None, **step} for step in stored["steps"]
    ]
    return pipeline | {"steps": steps, "branches": branches, "adaptation": adaptation}
