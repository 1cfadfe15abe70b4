"""Experiments that an earlier release recorded, as today's format has them."""

from collections.abc import Mapping
from typing import Any


def migrated(values: Mapping[str, Any]) -> Mapping[str, Any]:
    """Spell out the settings that a record of format 1 could not name, so it means what it did.

    A record, such as ``about.json`` or ``best.yaml``, spells out every setting that its release
    had. A file that a person wrote does not, and gets today's defaults.
    """
    paradigm, evaluation = values.get("paradigm"), values.get("evaluation")
    is_record = {"shuffle_labels", "seed"} <= values.keys() and values.get("format") == 1
    if not (is_record and isinstance(paradigm, Mapping) and isinstance(evaluation, Mapping)):
        return values
    if evaluation.get("name") in ("subsampling", "learning_curve"):
        keeps_time = evaluation["name"] == "learning_curve" and paradigm.get("name") == "erp"
        evaluation = {"by": "time" if keeps_time else "trial", **evaluation}
    datasets = values.get("dataset")
    return {
        **values,
        "dataset": list(map(_dataset, datasets))
        if isinstance(datasets, list)
        else _dataset(datasets),
        "paradigm": {"causal": False, **paradigm},
        "evaluation": evaluation,
    }


def _dataset(entry: Any) -> Any:
    name = str(entry.get("name")) if isinstance(entry, Mapping) else ""
    if name == "files":
        return {"bad_channels": "keep", "bad_trials": "keep", **entry}
    if not name.startswith("moabb:"):
        return entry
    unit = {"unit": entry.get("unit") or "V"} if name == "moabb:Kalunga2016" else {}
    return {"bad_channels": "keep", **entry, **unit}
