"""The saved views (layouts of the table of runs) in MLflow's UI, whose default hides all metrics.

One view shows the pipelines' held-out scores. Another shows the selection scores, the validation
scores of a hyperparameter search, so that the two kinds are never ranked together. MLflow keeps a
view as JSON, its *state*, in a tag of the experiment. Each launch (a command) updates its view.
"""

import json
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from bciexp.tracking.run_record import (
    KIND_TAG,
    LAUNCHED_TAG,
    NOTE_TAG,
    ORDER_TAG,
    OVERVIEW,
    LaunchRecord,
    View,
    legal_name,
)

SCORES = "bciexp"
"""The name of the view of pipelines and their held-out scores."""
TRIALS = "bciexp-trials"
"""The name of the view of search trials and their selection scores."""

_TAG_PREFIX = "mlflow.sharedViewState."
SCORES_TAG = _TAG_PREFIX + SCORES
"""The tag that holds the view of scores. Every experiment that bciexp has made has it."""
LATEST_VIEW_TAG = "bciexp.view"
"""The name of the view that suits an experiment's latest launch."""
LATEST_STORAGE_TAG = "bciexp.studies"
"""Where the latest launch with a search kept its Optuna studies, as ``START_TIME STORAGE``."""

_EXPERIMENT_NOTE = (
    "Under *Views*, *Scores* has held-out scores, and *Search trials* has selection scores. "
    "A run's artifacts have `report.html`."
)
_LAUNCH_COLUMNS = ("tags.`launch`", "tags.`subjects`", "params.`band`", "params.`window`")
_MAX_SETTING_COLUMNS = 16
_MAX_PARALLEL_AXES = 6  # in the parallel coordinates chart
_MAX_AXIS_LABELS = 30  # MLflow's limit
_MAX_SCATTER_CHARTS = 6
_MAX_TAG_LENGTH = 5000  # MLflow's limit for an experiment's tag
_MIN_WIDTH = 80  # pixels
# The tag `launch` has the time, so of MLflow's column "Created" only the status icon is left.
_FIXED_WIDTHS = {"runDateAndNestInfo": 44}
_WIDTHS = {  # in pixels, for the columns whose text is longer than their header
    "launch": 125,
    "fit_s": 95,
    "band": 100,
    "window": 90,
    "subjects": 85,
    "error": 400,
    "progress": 140,
    "pipeline": 190,
    "controls": 260,
    "channels": 280,
    "steps": 320,
    "verdict": 700,
}


class ChartAxes:
    """Finds the params by which a chart of parallel coordinates draws all search trials.

    MLflow leaves out a run that lacks one of the chart's params. Where a param has both numbers
    and words, it leaves out the runs of one kind.
    """

    def __init__(self) -> None:
        self._labels: dict[str, set[str | None]] | None = None  # by param; None is any number

    def add(self, params: Mapping[str, str]) -> None:
        """Take note of one more search trial."""
        if self._labels is None:
            self._labels = {name: set() for name in params}
        self._labels = {name: seen for name, seen in self._labels.items() if name in params}
        for name, seen in self._labels.items():
            is_number = re.fullmatch(r"-?[\d.]+(e[-+]?\d+)?", params[name])
            seen.add(None if is_number else params[name])

    @property
    def names(self) -> list[str]:
        drawable = [
            legal_name(name)
            for name, seen in (self._labels or {}).items()
            if len(seen) <= (1 if None in seen else _MAX_AXIS_LABELS)
        ]
        return drawable[:_MAX_PARALLEL_AXES]


def new_experiment_tags() -> dict[str, str]:
    return {
        NOTE_TAG: _EXPERIMENT_NOTE,
        "mlflow.experimentKind": "custom_model_development",
        SCORES_TAG: _tag_value(View(SCORES, "accuracy")),
    }


def changed_view_tags(launch: LaunchRecord, tags: Mapping[str, str]) -> dict[str, str]:
    """Return the tags to set, so that an experiment with these ``tags`` shows the launch's view.

    The columns of the settings that earlier launches searched are kept. Nothing changes if a later
    launch has already set a view.
    """
    view = launch.view
    if view is None or int(tags.get(LAUNCHED_TAG, 0)) > launch.started:
        return {}
    earlier_settings = saved_state(tags, view.name).get("bciexpSettings", [])
    settings = list(dict.fromkeys([*map(legal_name, view.settings), *earlier_settings]))
    wanted = {LAUNCHED_TAG: str(launch.started), LATEST_VIEW_TAG: view.name}
    if view.storage is not None:
        wanted[LATEST_STORAGE_TAG] = f"{launch.started} {view.storage}"
    merged_view = replace(view, settings=settings[:_MAX_SETTING_COLUMNS])
    wanted[_TAG_PREFIX + view.name] = _tag_value(merged_view)
    return {name: value for name, value in wanted.items() if tags.get(name) != value}


def absolute_storage(storage: str | None) -> str:
    """Make the path in a ``tuning.storage`` absolute. A database server's URL is unchanged."""
    if not storage or ("://" in storage and not storage.startswith("sqlite:///")):
        return storage or ""
    path = storage.removeprefix("sqlite:///")
    return storage.removesuffix(path) + os.fspath(Path(path).expanduser().absolute())


def saved_state(tags: Mapping[str, str], view_name: str) -> dict[str, Any]:
    """Read a view's state. It is empty if there is none, or if the user has saved over it."""
    try:
        saved_view = json.loads(tags[_TAG_PREFIX + view_name])
        return dict(json.loads(saved_view["state"]))  # the state is JSON text inside JSON
    except (KeyError, TypeError, ValueError):
        return {}


def _tag_value(view: View) -> str:
    """Serialise a view as MLflow stores it. The last settings are dropped until it fits a tag."""
    if view.name == TRIALS:
        title, state = "Search trials", _trials_state(view)
    else:
        title, state = "Scores", _scores_state(view)
    widths = {column: _width(column) for column in state["selectedColumns"]}
    state |= {
        "orderByKey": f"tags.`{ORDER_TAG}`",
        "orderByAsc": False,
        "columnOrder": [*_FIXED_WIDTHS, *widths],
        "columnWidths": _FIXED_WIDTHS | widths,
        "bciexpSettings": view.settings,  # MLflow ignores this; the next launch reads it
    }
    compact_state = json.dumps(state, separators=(",", ":"))
    text = json.dumps({"name": title, "createdAt": 0, "state": compact_state})
    if len(text) > _MAX_TAG_LENGTH:
        return _tag_value(replace(view, settings=view.settings[:-1]))
    return text


def _width(column: str) -> int:
    """Return the width in pixels of a column such as ``metrics.`accuracy```."""
    header = column.split("`")[1]
    header_width = 8 * len(header) + 24  # 8 pixels a character, and room for padding
    return _WIDTHS.get(header, max(header_width, _MIN_WIDTH))


def _scores_state(view: View) -> dict[str, Any]:
    metric = view.metric
    scores = [f"{metric}_low", f"{metric}_high", "accuracy", "roc_auc", *view.more_metrics]
    columns = [
        *_columns("metrics", [metric, "fit_s"]),
        *_LAUNCH_COLUMNS,  # these end the first screen, at a width of 1280 pixels
        *_columns("tags", ["progress"]),
        *_columns("metrics", [*scores, "predict_s", "latency_s", "tune_s"]),
        *_columns("tags", ["error", "target_use", "controls"]),
        *_columns("params", [*view.settings, "steps", "evaluation"]),
        *_columns("metrics", ["selection_score", "n_channels"]),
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
        "searchFilter": f"tags.`{KIND_TAG}` != 'trial'",
        **_chart_sections({"Held-out scores": charts}),
    }


def _trials_state(view: View) -> dict[str, Any]:
    columns = [
        *_columns("metrics", [view.metric]),
        *_LAUNCH_COLUMNS,
        *_columns("params", view.settings),
        *_columns("metrics", ["n_channels", "fit_s"]),
        *_columns("tags", ["pipeline", "state", "progress", "error"]),
    ]
    # A study's own run has no metric "trial", which keeps it out of the chart.
    metrics = ["trial", view.metric]
    parallel = {"type": "PARALLEL", "selectedParams": view.axes, "selectedMetrics": metrics}
    others = [name for name in view.settings if name not in (*view.axes, "channels")]
    x_axes = [("METRIC", "trial"), *(("PARAM", name) for name in others)]
    score = {"type": "METRIC", "key": view.metric}
    scatters = [
        {"type": "SCATTER", "xaxis": {"type": kind, "key": key}, "yaxis": score}
        for kind, key in x_axes[:_MAX_SCATTER_CHARTS]
    ]
    return {
        "selectedColumns": list(dict.fromkeys(columns)),
        "searchFilter": f"tags.`{KIND_TAG}` != 'pipeline'",
        "runsHiddenMode": "SHOW_ALL",
        **_chart_sections({"All search trials": [parallel], "One setting at a time": scatters}),
    }


def _columns(kind: str, names: Sequence[str]) -> list[str]:
    return [f"{kind}.`{name}`" for name in names]


def _chart_sections(charts_by_title: Mapping[str, Sequence[Mapping[str, Any]]]) -> dict[str, Any]:
    """Return the part of a state that puts these charts first, in sections of their own."""
    sections, placed_charts = [], []
    for index, (title, charts) in enumerate(charts_by_title.items()):
        section = f"bciexp{index}"
        layout = {"columns": min(len(charts), 3), "display": True, "isReordered": True}
        sections.append({"uuid": section, "name": title, **layout})
        for number, chart in enumerate(charts):
            options: dict[str, Any] = {
                "uuid": f"{section}-{number}",
                "metricSectionId": section,
                "deleted": False,
                "isGenerated": False,
            }
            if chart["type"] == "LINE":
                options |= {"xAxisKey": "step", "scaleType": "linear", "lineSmoothness": 0}
            placed_charts.append({**options, **chart})
    return {
        "compareRunSections": sections,
        "isAccordionReordered": True,
        "compareRunCharts": placed_charts,
    }
