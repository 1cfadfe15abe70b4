"""Converts model files that an earlier release wrote to the current format.

A model file is a zip archive of ``model.json`` (the *manifest*) and other files (the *parts*). A
step that *adapts* to a new subject, such as an alignment, stores what it learned as a *reference*.

| Format | What it brought |
|---|---|
| 1 | a flat list of steps, and a separate list of the alignments' whitening matrices |
| 2 | branches, and a reference for any step that adapts |
| 3 | adapting to the predicted trials only if their classes are mixed; before, always |
| 4 | an ``adaptation`` for each branch, and no optional keys |
| 5 | the ``weights`` of a blend |
| 6 | the ``sources`` on the scalp, and how a step's settings name a user's code (``written``) |

Loading finds a built-in class by its name alone, so moving a class needs no migration.
"""

import io
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

MODEL_FORMAT = 6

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
        # These keys were optional, so add their defaults.
        manifest = {"training": None, "n_labelled": 0} | manifest
        manifest = _pipeline_from_format_3(manifest, manifest["classes"])
    if stored_format <= 4:
        manifest = _without_weights(manifest)
    if stored_format <= 5:
        manifest = _without_written_code(manifest) | {"sources": None}
    return manifest, parts


def _without_written_code(stored: Mapping[str, Any]) -> dict[str, Any]:
    steps = [{"written": {}, **step} for step in stored["steps"]]
    return {
        **stored,
        "steps": steps,
        "branches": list(map(_without_written_code, stored["branches"])),
    }


def _without_weights(stored: Mapping[str, Any]) -> dict[str, Any]:
    return {**stored, "weights": [], "branches": list(map(_without_weights, stored["branches"]))}


def _from_format_1(
    manifest: dict[str, Any], parts: dict[str, bytes]
) -> tuple[dict[str, Any], dict[str, bytes]]:
    """Move each whitening matrix from the manifest into a part, as its step's reference."""
    steps = [dict(step) for step in manifest["steps"]]
    parts = dict(parts)
    for index, whitener in manifest["references"].items():
        buffer = io.BytesIO()
        np.save(buffer, np.array(whitener, float), allow_pickle=False)
        name = f"step{index}/reference/whitener.npy"
        parts[name] = buffer.getvalue()
        # The stored form of the dict {"whitener": array}, which points to that part.
        steps[int(index)]["reference"] = {"items": {"whitener": {"array": name}}}
    # A step's context names the kind of its input. Format 1 fitted the steps that precede the
    # covariance step on covariances, and recorded that. A loaded model gives them signals.
    n_before_covariance = next(
        (i for i, step in enumerate(steps) if step["name"] in _COVARIANCE_STEPS), 0
    )
    for step in steps[:n_before_covariance]:
        if step.get("context", {}).get("kind") == "covariances":
            step["context"] = step["context"] | {"kind": "signals"}
    return manifest | {"steps": steps, "seed": 0}, parts


def _pipeline_from_format_3(stored: Mapping[str, Any], classes: Sequence[str]) -> dict[str, Any]:
    """Fill in the optional keys, and move the steps' references into ``adaptation``."""
    pipeline = {"causal": False, "join": None, "trained": sorted(classes), **stored}
    branches = [_pipeline_from_format_3(branch, classes) for branch in stored.get("branches", ())]
    references = {
        str(index): step["reference"]
        for index, step in enumerate(stored["steps"])
        if "reference" in step
    }
    session = stored.get("session")  # the session that the model was calibrated on, if any
    adaptation = None
    if references or session is not None or any(branch["adaptation"] for branch in branches):
        # A frozen adaptation keeps its references, whatever trials it sees later. A causal model
        # goes on updating them, and a model of one session makes new ones for other sessions.
        is_frozen = session is None and not pipeline["causal"]
        adaptation = {"references": references, "session": session, "frozen": is_frozen}
    steps = [
        {"requests": {}, "uses_batch": False, "library": None, **step} for step in stored["steps"]
    ]
    return pipeline | {"steps": steps, "branches": branches, "adaptation": adaptation}
