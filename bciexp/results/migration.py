"""Experiments that an earlier release recorded, as today's format has them."""

from collections.abc import Mapping
from typing import Any

_ONCE_SHUFFLED = "subsampling", "learning_curve"


def migrated(values: Mapping[str, Any]) -> Mapping[str, Any]:
    """Spell out the settings that a record of format 1 could not name, so it means what it did.

    A record, such as ``about.json`` or ``best.yaml``, spells out every setting that its release
    had. A file that a person wrote does not, and gets today's defaults.
    """
    if not ({"shuffle_labels", "seed"} <= values.keys() and values.get("format") == 1):
        return values
    changed: dict[str, Any] = {}
    paradigm, evaluation = values.get("paradigm"), values.get("evaluation")
    if isinstance(paradigm, Mapping):
        changed["paradigm"] = {"causal": False, **paradigm}
    if isinstance(evaluation, Mapping) and evaluation.get("name") in _ONCE_SHUFFLED:
        is_erp = isinstance(paradigm, Mapping) and paradigm.get("name") == "erp"
        keeps_time = is_erp and evaluation["name"] == "learning_curve"
        changed["evaluation"] = {"by": "time" if keeps_time else "trial", **evaluation}
    if datasets := values.get("dataset"):
        is_list = isinstance(datasets, list)
        changed["dataset"] = list(map(_dataset, datasets)) if is_list else _dataset(datasets)
    return {**values, **changed}


def _dataset(entry: Any) -> Any:
    name = str(entry.get("name")) if isinstance(entry, Mapping) else ""
    if name == "files":
        return {"bad_channels": "keep", "bad_trials": "keep", **entry}
    if not name.startswith("moabb:"):
        return entry
    unit = {"unit": entry.get("unit") or "V"} if name == "moabb:Kalunga2016" else {}
    return {"bad_channels": "keep", **entry, **unit}
