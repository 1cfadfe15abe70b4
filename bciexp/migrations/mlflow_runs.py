"""Converts MLflow runs that an earlier release logged, or queued for a later upload.

Logged runs have only ever gained tags, params and files, so their format is still 1. The columns
that their tables lack are added by `bciexp.migrations.result_tables`.

A queued upload of format 1 or 2 is a zip archive. It holds the runs' files and ``launch.json``,
which describes the runs of one *launch* (one invocation of bciexp). Format 3 is a *spool*: an
append-only log of entries, defined in `bciexp.tracking.spool`.
"""

import json
from collections.abc import Mapping
from typing import Any

# A condition is a variable by which scores are grouped. The first release had these two.
_FIRST_CONDITION_TYPES = {"classes": str, "train_size": int}


def current_run_tags(tags: Mapping[str, str], params: Mapping[str, str]) -> dict[str, str]:
    """Add the tags that the first release lacked.

    That release kept the conditions among the params. A launch had one dataset, so the tag of all
    its designs (hashes of the data and the splits) equals the run's own design.
    """
    condition = {
        name: convert(params[name])
        for name, convert in _FIRST_CONDITION_TYPES.items()
        if name in params
    }
    added = {"bciexp.condition": json.dumps(condition), "bciexp.designs": tags["bciexp.design"]}
    return {**added, **tags}


def current_run_params(params: Mapping[str, str]) -> dict[str, str]:
    """Add ``seeds``. Before there was that setting, each fold was fitted once."""
    return {"seeds": "1", **params}


def current_verdict_settings(
    verdict_json: bytes | None, experiment: Mapping[str, Any]
) -> dict[str, Any]:
    """Read from ``verdict.json`` the settings by which a run's pipelines were compared.

    Older runs lack that file, and were compared by the settings of their ``experiment``.
    """
    defaults = {name: experiment[name] for name in ("metric", "test", "controls")}
    return {**defaults, "skipped": {}, **json.loads(verdict_json or "{}")}


def spool_entries(launch: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Convert the contents of ``launch.json`` to the entries of a spool."""
    runs = launch["records"]
    if launch["format"] == 1:
        runs = [_run_from_format_1(run) for run in runs]
    begin = {"experiment": launch["experiment"], "started": launch["started"], "process": ""}
    entries: list[dict[str, Any]] = [{"kind": "begin", "format": 3, **begin}]
    if launch["format"] == 2 and launch["view"]:
        view = dict(launch["view"])  # the layout of the runs' table in MLflow's UI
        view["more_metrics"] = view.pop("metrics", [])
        entries.append({"kind": "view", "view": view})
    return [*entries, {"kind": "end", "runs": runs, "note": ""}]


def _run_from_format_1(run: Mapping[str, Any]) -> dict[str, Any]:
    """Convert a run of format 1, which has ``failed`` for a status and a list for each series."""
    return {name: value for name, value in run.items() if name != "failed"} | {
        "status": "FAILED" if run["failed"] else "FINISHED",
        "grows": bool(run["children"]),  # whether a later launch may add to the run
        "series": {metric: dict(enumerate(values)) for metric, values in run["series"].items()},
        "children": [_run_from_format_1(child) for child in run["children"]],
    }
