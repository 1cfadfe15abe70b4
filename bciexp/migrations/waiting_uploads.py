"""Uploads that an earlier release left waiting for an MLflow store.

Formats 1 and 2 are zip archives. Each holds ``launch.json``, with the runs of a launch that has
ended, and the runs' files under the names that ``launch.json`` gives them. Format 3 is the spool
of `bciexp.tracking.spool`.
"""

from collections.abc import Mapping
from typing import Any


def spool_entries(launch: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Convert the contents of ``launch.json`` to the entries of a spool."""
    runs = launch["records"]
    if launch["format"] == 1:
        runs = [_run_from_format_1(run) for run in runs]
    begin = {"experiment": launch["experiment"], "started": launch["started"], "process": ""}
    entries: list[dict[str, Any]] = [{"kind": "begin", "format": 3, **begin}]
    if launch["format"] == 2 and launch["view"]:
        view = dict(launch["view"])
        view["more_metrics"] = view.pop("metrics", [])
        entries.append({"kind": "view", "view": view})
    return [*entries, {"kind": "end", "runs": runs, "note": ""}]


def _run_from_format_1(run: Mapping[str, Any]) -> dict[str, Any]:
    """Convert a run of format 1, which has ``failed`` for a status and a list for each series."""
    return {name: value for name, value in run.items() if name != "failed"} | {
        "status": "FAILED" if run["failed"] else "FINISHED",
        "grows": bool(run["children"]),
        "series": {metric: dict(enumerate(values)) for metric, values in run["series"].items()},
        "children": [_run_from_format_1(child) for child in run["children"]],
    }
