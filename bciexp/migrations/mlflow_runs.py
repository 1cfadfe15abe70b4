"""Converts MLflow runs that an earlier release logged, or queued for a later upload.

For logged runs, the ``current_*`` functions fill in the tags, params and files that later releases
added. `bciexp.migrations.result_tables` adds the missing columns of their tables.

For queued uploads, `spool_entries` converts formats 1 and 2 to the current format 3. The old ones
are zip archives, whose ``launch.json`` describes the runs of one invocation of bciexp. Format 3 is
an append-only log of entries, called a *spool* (see `bciexp.tracking.spool`).
"""

import json
from collections.abc import Mapping
from typing import Any

# Scores may be grouped by *conditions*. The first release had these two, and logged them as params.
_FIRST_CONDITION_TYPES = {"classes": str, "train_size": int}


def current_run_tags(tags: Mapping[str, str], params: Mapping[str, str]) -> dict[str, str]:
    """Add the tags that a run of the first release lacks."""
    current = {"dataset": params["dataset"], **tags}
    # A design is the hash of one dataset's trials and splits. The plural tag lists those of all the
    # experiment's datasets, and the first release allowed only one.
    current.setdefault("bciexp.designs", tags["bciexp.design"])
    if "bciexp.condition" not in tags:
        types = _FIRST_CONDITION_TYPES.items()
        condition = {name: convert(params[name]) for name, convert in types if name in params}
        current["bciexp.condition"] = json.dumps(condition)  # such as {"train_size": 20}
    return current


def current_run_params(params: Mapping[str, str]) -> dict[str, str]:
    """Add the later params. Before there was the setting ``seeds``, each fold was fitted once."""
    return {"seeds": "1", "axis.pipeline": params["pipeline"], **params}


def current_verdict_settings(
    verdict_json: bytes | None, experiment: Mapping[str, Any]
) -> dict[str, Any]:
    """Read the settings of the statistical comparison of a run's pipelines from ``verdict.json``.

    Older runs lack that file (pass None). They used the settings of their ``experiment``, and
    skipped no pipeline. A file without ``reference`` and ``margin`` leaves those out.
    """
    defaults = {name: experiment[name] for name in ("metric", "test", "controls")}
    return {**defaults, "skipped": {}, **json.loads(verdict_json or "{}")}


def spool_entries(launch: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Convert the contents of ``launch.json`` to the entries of a spool.

    ``{"experiment": "motor", "started": 17..., "records": [run, ...]}`` becomes an entry ``begin``
    with the first two, and an entry ``end`` with the runs.
    """
    runs = launch["records"]
    if launch["format"] == 1:
        runs = [_run_from_format_1(run) for run in runs]
    # The old formats did not record the process that wrote them, nor a closing note.
    begin = {"experiment": launch["experiment"], "started": launch["started"], "process": ""}
    entries: list[dict[str, Any]] = [{"kind": "begin", "format": 3, **begin}]
    if launch["format"] == 2 and launch["view"]:
        view = dict(launch["view"])  # the layout of the runs' table in MLflow's UI
        view["more_metrics"] = view.pop("metrics", [])  # renamed in format 3
        entries.append({"kind": "view", "view": view})
    return [*entries, {"kind": "end", "runs": runs, "note": ""}]


def _run_from_format_1(run: Mapping[str, Any]) -> dict[str, Any]:
    """Convert a run of format 1, and its child runs."""
    return {name: value for name, value in run.items() if name != "failed"} | {
        "status": "FAILED" if run["failed"] else "FINISHED",
        "grows": bool(run["children"]),  # whether a later command may add child runs to it
        # A metric's curve was a list of values, and is {step: value}.
        "series": {metric: dict(enumerate(values)) for metric, values in run["series"].items()},
        "children": [_run_from_format_1(child) for child in run["children"]],
    }
