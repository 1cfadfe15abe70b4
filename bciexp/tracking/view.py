"""The saved views of an experiment in MLflow's UI, whose own view hides every metric.

Held-out scores and selection scores each have one, so that they are never ranked together.
"""

import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from bciexp.tracking.record import KIND_TAG, LAUNCHED_TAG, NOTE_TAG, OVERVIEW, Launch, legal

_PREFIX = "mlflow.sharedViewState."
SCORES, TRIALS = "bciexp", "bciexp-trials"
SCORES_TAG = _PREFIX + SCORES
"""Every experiment that bciexp has made has it."""
LATEST_TAG = "bciexp.view"
"""The view that suits an experiment's latest launch."""
LATEST_STORAGE_TAG = "bciexp.studies"
"""When its latest launch with a search started, and after a space any ``tuning.storage``."""
_ABOUT = (
    "Under *Views*, *Scores* has held-out scores, and *Search trials* has selection scores. "
    "A run's artifacts have `report.html`."
)
_MOST_SETTINGS, _MOST_AXES, _LONGEST_TAG = 16, 6, 5000
_WIDE = {
    "progress": 140,
    "pipeline": 190,
    "controls": 260,
    "channels": 280,
    "steps": 320,
    "verdict": 700,
}


def experiment_tags() -> dict[str, str]:
    return {
        NOTE_TAG: _ABOUT,
        "mlflow.experimentKind": "custom_model_development",
        SCORES_TAG: _tag(SCORES, "accuracy", []),
    }


def view_tags(launch: Launch, tags: Mapping[str, str]) -> dict[str, str]:
    """The tags to change in an experiment that has ``tags``.

    `Launch.view` has the view's ``name``, the ``metric`` that ranks, and the searched ``settings``.
    A launch with a search has the ``storage`` of its studies too, and one with a replay has further
    ``metrics``.
    """
    if not launch.view or int(tags.get(LAUNCHED_TAG, 0)) > launch.started:
        return {}
    name, metric = str(launch.view["name"]), str(launch.view["metric"])
    earlier = state_of(tags, name).get("bciexpSettings", [])
    settings = list(dict.fromkeys([*map(legal, launch.view["settings"]), *earlier]))
    wanted = {LAUNCHED_TAG: str(launch.started), LATEST_TAG: name}
    if "storage" in launch.view:
        wanted[LATEST_STORAGE_TAG] = f"{launch.started} {launch.view['storage']}"
    further = launch.view.get("metrics", ())
    wanted[_PREFIX + name] = _tag(name, metric, settings[:_MOST_SETTINGS], further)
    return {key: value for key, value in wanted.items() if tags.get(key) != value}


def storage_entry(tuning: Mapping[str, Any] | None) -> dict[str, str]:
    """For `Launch.view`, from an experiment's resolved section, which shows no password."""
    if tuning is None:
        return {}
    storage = tuning["storage"] or ""
    if storage and (storage.startswith("sqlite:///") or "://" not in storage):
        path = storage.removeprefix("sqlite:///")
        storage = storage.removesuffix(path) + os.fspath(Path(path).expanduser().absolute())
    return {"storage": storage}


def state_of(tags: Mapping[str, str], name: str) -> dict[str, Any]:
    """A view's state. Empty if there is none, or if the user has saved another over it."""
    try:
        return dict(json.loads(json.loads(tags[_PREFIX + name])["state"]))
    except (KeyError, TypeError, ValueError):
        return {}


def runs_page(experiment_id: str, view: str) -> str:
    query = f"workflowType=machine_learning&viewStateShareKey={view}"
    return f"#/experiments/{experiment_id}/runs?{query}"


def _tag(name: str, metric: str, settings: Sequence[str], further: Sequence[str] = ()) -> str:
    state = _trials(settings) if name == TRIALS else _scores(metric, settings, further)
    title = "Search trials" if name == TRIALS else "Scores"
    widths = {own: _width(own.split("`")[1]) for own in state["selectedColumns"]}
    state |= {"orderByAsc": False, "columnOrder": list(widths), "columnWidths": widths}
    compact = json.dumps(state | {"bciexpSettings": settings}, separators=(",", ":"))
    text = json.dumps({"name": title, "createdAt": 0, "state": compact})
    return text if len(text) <= _LONGEST_TAG else _tag(name, metric, settings[:-1], further)


def _width(column: str) -> int:
    """In pixels, for its header or for its usual text."""
    return _WIDE.get(column, max(9 * len(column) + 44, 100))


def _scores(metric: str, settings: Sequence[str], further: Sequence[str]) -> dict[str, Any]:
    metrics = dict.fromkeys([metric, f"{metric}_low", f"{metric}_high", "accuracy", "roc_auc"])
    columns = [
        *_columns("metrics", [*metrics, *further]),
        *_columns("tags", ["progress", "target_use", "controls"]),
        *_columns("params", [*settings, "band", "steps", "evaluation"]),
        *_columns("metrics", ["selection_score", "n_channels", "fit_s", "latency_s"]),
        "attributes.`Dataset`",
        *_columns("tags", ["verdict"]),
    ]
    charts = [
        {"type": "BAR", "metricKey": metric},
        {"type": "LINE", "metricKey": f"{OVERVIEW}subject_{metric}"},
        {"type": "BAR", "metricKey": "fit_s"},
    ]
    return {
        "selectedColumns": list(dict.fromkeys(columns)),
        "orderByKey": f"metrics.`{metric}`",
        "searchFilter": f"tags.`{KIND_TAG}` != 'trial'",
        **_charts("Held-out scores", charts, 3),
    }


def _trials(settings: Sequence[str]) -> dict[str, Any]:
    columns = [
        *_columns("metrics", ["selection_score", "n_channels"]),
        *_columns("params", settings),
        *_columns("tags", ["pipeline", "state", "progress"]),
    ]
    axes = [name for name in settings if name != "channels"][:_MOST_AXES]
    charts: list[dict[str, Any]] = [
        {"type": "PARALLEL", "selectedParams": axes, "selectedMetrics": ["selection_score"]},
        {"type": "LINE", "metricKey": "trial_score"},
    ]
    return {
        "selectedColumns": columns,
        "orderByKey": "metrics.`selection_score`",
        "searchFilter": f"tags.`{KIND_TAG}` != 'pipeline'",
        "runsHiddenMode": "SHOW_ALL",
        **_charts("Selection scores", charts, 1),
    }


def _columns(kind: str, names: Sequence[str]) -> list[str]:
    return [f"{kind}.`{name}`" for name in names]


def _charts(title: str, charts: Sequence[Mapping[str, Any]], columns: int) -> dict[str, Any]:
    section = {
        "columns": columns,
        "uuid": "bciexp",
        "name": title,
        "display": True,
        "isReordered": True,
    }
    usual = {"metricSectionId": "bciexp", "deleted": False, "isGenerated": False}
    lines = {"xAxisKey": "step", "scaleType": "linear", "lineSmoothness": 0}
    return {
        "compareRunSections": [section],
        "isAccordionReordered": True,
        "compareRunCharts": [
            {"uuid": f"bciexp-{number}", **usual, **(lines if own["type"] == "LINE" else {}), **own}
            for number, own in enumerate(charts)
        ],
    }
