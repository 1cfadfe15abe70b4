"""Pipelines' MLflow runs that an earlier release logged, with the labels that a new run has.

The runs have only ever gained tags, params and files, so their format is still 1. The columns that
their tables lack are added by `bciexp.migrations.result_tables`.
"""

import json
from collections.abc import Mapping
from typing import Any

_FIRST_CONDITIONS = {"classes": str, "train_size": int}  # with the types of their values


def current_run_tags(tags: Mapping[str, str], params: Mapping[str, str]) -> dict[str, str]:
    """Add the tags that the first release lacked.

    It knew only two conditions, which it kept among the params, and one dataset in a launch.
    """
    condition = {
        name: convert(params[name]) for name, convert in _FIRST_CONDITIONS.items() if name in params
    }
    added = {"bciexp.condition": json.dumps(condition), "bciexp.designs": tags["bciexp.design"]}
    return {**added, **tags}


def current_run_params(params: Mapping[str, str]) -> dict[str, str]:
    """Add ``seeds``. Before there was that setting, each fold was fitted once."""
    return {"seeds": "1", **params}


def current_verdict_settings(
    verdict_json: bytes | None, experiment: Mapping[str, Any]
) -> dict[str, Any]:
    """Read a run's ``verdict.json``. Without that file, its own ``experiment`` was judged."""
    defaults = {name: experiment[name] for name in ("metric", "test", "controls")}
    return {**defaults, "skipped": {}, **json.loads(verdict_json or "{}")}
