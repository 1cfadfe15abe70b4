"""Figures that compare the pipelines' scores, on one dataset and over several.

The *leader* is the best pipeline, and its *lead* over a rival is their difference in score.
"""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bciexp.dsp import Array
from bciexp.evaluation.metrics import METRIC_WORDS
from bciexp.report.figures.canvas import (
    ACCENT,
    FAINT,
    INK,
    WARM,
    draw_intervals,
    name_rows,
    new_figure,
    panel_grid,
    short,
)
from bciexp.results.across_datasets import AcrossDatasets
from bciexp.results.comparisons import TIE, Comparison
from bciexp.results.number_text import is_percentage

# With more subjects or classes than these, cells are too small to print their values in.
_MAX_SUBJECTS_WITH_TEXT = 24
_MAX_CLASSES_WITH_TEXT = 8
_MAX_MATRICES = 8
_MAX_RIVALS = 12
_DATASET_MARKERS = "s^vP*Xph"  # matplotlib marker codes
_CELL_TEXT_STYLE: dict[str, Any] = {"ha": "center", "va": "center", "in_layout": False}
_PERCENT = "{x:.0%}"
_LEAD_COLUMNS = ["difference", "low", "high"]  # a lead, and its 95% interval


def metric_title(metric: str) -> str:
    """Return a metric's name with a capital, for the start of a title."""
    return METRIC_WORDS[metric][0].upper() + METRIC_WORDS[metric][1:]


def ranking(comparison: Comparison, controls: pd.DataFrame, title_suffix: str) -> Figure:
    """Draw each pipeline's score, and below them those of the controls that are above chance."""
    metric = comparison.metric
    scores = comparison.unit_scores
    n_pipelines = scores.shape[1]
    shown_controls = controls[controls["above_chance"] & (controls["metric"] == metric)]
    height = 1.4 + 0.3 * (n_pipelines + len(shown_controls))
    figure = new_figure(f"{metric_title(metric)}{title_suffix}", 7.5, height)
    axes = figure.subplots()

    rows = np.arange(n_pipelines)
    jitter = np.random.default_rng(0).uniform(-0.22, 0.22, (len(scores), 1))
    dot_size = 14 if len(scores) < 40 else 6
    dot_label = "a fold" if comparison.one_subject else "a subject"
    axes.scatter(scores, rows + jitter, s=dot_size, c=FAINT, linewidths=0, label=dot_label)
    estimates = np.array([comparison.estimate(name) for name in scores])
    draw_intervals(axes, estimates, rows, marker="o", colour=ACCENT, label="mean and 95% interval")
    if len(shown_controls):
        estimates = shown_controls[["score", "low", "high"]].to_numpy(float)
        rows = n_pipelines + np.arange(len(shown_controls))
        label = "a control above chance"
        draw_intervals(axes, estimates, rows, marker="D", colour=WARM, label=label)
        axes.axhline(n_pipelines - 0.5, color=FAINT, linewidth=0.6)

    axes.axvline(comparison.chance, color=WARM, linestyle="--", linewidth=1, label="chance")
    if comparison.baseline > comparison.chance:  # always predicting one class beats guessing
        axes.axvline(comparison.baseline, color=WARM, linestyle=":", label="the commonest class")
    name_rows(axes, [*scores.columns, *(f"control: {name}" for name in shown_controls["control"])])
    axes.xaxis.set_major_formatter(_PERCENT if is_percentage(metric) else "{x:.2f}")
    figure.legend(loc="outside lower center", ncols=4)
    return figure


def subject_grid(comparison: Comparison, title_suffix: str) -> Figure:
    """Draw a cell for each pipeline and subject. A score that guessing could give is grey."""
    # Show accuracy, unless a rare class makes it uninformative and the metric is the AUC. A
    # subject's threshold is the score that must be exceeded to be significantly above chance.
    if comparison.metric == "roc_auc" and comparison.has_rare_class:
        metric, thresholds = "roc_auc", comparison.auc_thresholds
    else:
        metric, thresholds = "accuracy", comparison.accuracy_thresholds
    ranked = comparison.by_subject  # used for its subjects, and its pipelines from best to worst
    means = comparison.means(["subject"], metric).loc[ranked.index, ranked.columns]
    subjects = means.mean(axis=1).sort_values(ascending=False, kind="stable").index
    pipelines = list(means.columns)
    scores = means.loc[subjects].T.to_numpy()
    sorted_thresholds = thresholds[subjects].to_numpy()

    width = max(min(3.2 + 0.45 * len(subjects), 9.5), 6.8)
    height = 1.5 + 0.3 * (len(pipelines) + 1)
    figure = new_figure(f"{metric_title(metric)} by subject{title_suffix}", width, height)
    axes = figure.subplots()
    above_chance = np.where(scores > sorted_thresholds + TIE, scores, np.nan)
    shades = np.vstack([above_chance, np.full(len(subjects), np.nan)])  # a row for the thresholds
    colours = colormaps["Blues"].with_extremes(bad="#eceff1")  # NaN is drawn grey
    image = axes.imshow(shades, colours, aspect="auto", interpolation="none")
    image.set_clim(comparison.guessing - 0.1, 1)  # start below chance, so that no score is white
    if len(subjects) <= _MAX_SUBJECTS_WITH_TEXT:
        for (row, column), value in np.ndenumerate(np.vstack([scores, sorted_thresholds])):
            score_colour = "white" if shades[row, column] > 0.78 else INK
            colour = WARM if row == len(pipelines) else score_colour
            axes.text(column, row, f"{100 * value:.0f}", size=8, c=colour, **_CELL_TEXT_STYLE)
        name_rows(axes, [*pipelines, "chance threshold"])
    else:
        figure.colorbar(image, format=_PERCENT, pad=0.01)
        name_rows(axes, pipelines)
    ticks = range(0, len(subjects), math.ceil(len(subjects) / _MAX_SUBJECTS_WITH_TEXT))
    axes.set_xticks(ticks, [short(subjects[index], 8) for index in ticks])
    axes.set_xlabel("subject, best first; grey is not above the subject's chance threshold")
    axes.spines[:].set_visible(False)
    axes.tick_params(length=0)
    return figure


def confusions(comparison: Comparison, classes: list[str], title_suffix: str) -> Figure:
    """Draw the confusion matrix of each of the best pipelines, over all their test trials."""
    pipelines = comparison.by_subject.columns[:_MAX_MATRICES]
    n_classes = len(classes)
    n_columns = min(len(pipelines), 4 if n_classes < 4 else 3)
    n_rows = math.ceil(len(pipelines) / n_columns)
    side = min(1.2 + 0.3 * n_classes, 3)
    title = f"Confusion, in percent of each true class{title_suffix}"
    figure = new_figure(title, max(1.3 + side * n_columns, 5), 1.3 + side * n_rows)
    panels = panel_grid(figure, len(pipelines), n_columns)
    labels = [short(name, 12) for name in classes]
    for index, (axes, pipeline) in enumerate(zip(panels, pipelines, strict=True)):
        percents = _confusion_percents(comparison.predictions(pipeline), classes)
        axes.imshow(percents, "Blues", vmin=0, vmax=100, interpolation="none")
        if n_classes <= _MAX_CLASSES_WITH_TEXT:
            for (row, column), percent in np.ndenumerate(percents):
                colour = "white" if percent > 55 else INK
                axes.text(column, row, f"{percent:.0f}", c=colour, **_CELL_TEXT_STYLE)
        axes.set_title(short(pipeline, 24), size=8.5)
        # Only the lowest panel of each column, and the first of each row, name the classes.
        x_labels = labels if index + n_columns >= len(pipelines) else []
        y_labels = labels if index % n_columns == 0 else []
        axes.set_xticks(range(len(x_labels)), x_labels, rotation=30, ha="right")
        axes.set_yticks(range(len(y_labels)), y_labels)
        axes.spines[:].set_visible(False)
    figure.supxlabel("predicted", size=9)
    return figure


def _confusion_percents(predictions: pd.DataFrame, classes: list[str]) -> Array:
    """Return a row for each true class, with the percent that was predicted as each class."""
    n_classes = len(classes)
    truth = pd.Index(classes).get_indexer(predictions["label"])
    predicted = pd.Index(classes).get_indexer(predictions["predicted"])
    counts = np.bincount(truth * n_classes + predicted, minlength=n_classes**2)
    counts = counts.reshape(n_classes, n_classes)
    return np.asarray(100 * counts / np.maximum(counts.sum(axis=1, keepdims=True), 1))


def leads(comparison: Comparison, title_suffix: str) -> Figure:
    """Draw the leader's lead over each other pipeline."""
    pairs = comparison.pairs[comparison.pairs["first"] == comparison.leader].reset_index()
    title = f"The lead of {short(comparison.leader)}{title_suffix}"
    figure = new_figure(title, 7.5, 1.5 + 0.3 * len(pairs))
    axes = figure.subplots()
    for is_clear, rows in pairs.groupby("clear"):
        style = _lead_style(is_clear=is_clear, has_one_seed=pairs["one_seed"].any())
        estimates = _in_shown_unit(rows[_LEAD_COLUMNS], comparison.metric)
        draw_intervals(axes, estimates, rows.index.to_numpy(), marker="o", **style)
    axes.axvline(0, color=INK, linewidth=0.8)
    name_rows(axes, pairs["second"].tolist())
    axes.set_xlabel(_lead_label(comparison.metric))
    figure.legend(loc="outside lower center", ncols=2)
    return figure


def forest(across: AcrossDatasets, title_suffix: str) -> Figure:
    """Draw a panel for each rival, with the leader's lead on each dataset and over all."""
    leader = across.ranked[0]
    rivals = across.pairs["second"][across.pairs["first"] == leader].tolist()[:_MAX_RIVALS]
    row_names = [*across.scored, "all"]
    n_columns = min(len(rivals), 3)
    n_rows = math.ceil(len(rivals) / n_columns)
    width = 9 if n_columns > 2 else 7.5
    height = 1.4 + n_rows * (0.45 + 0.24 * len(row_names))
    figure = new_figure(f"The lead of {short(leader)}{title_suffix}", width, height)
    panels = panel_grid(figure, len(rivals), n_columns, sharex=True, sharey=True)
    handle_by_label: dict[str, Any] = {}
    for axes, rival in zip(panels, rivals, strict=True):
        _draw_forest_panel(axes, across, rival)
        # Only the lowest panel of each column labels its x axis.
        axes.tick_params(labelbottom=rival in rivals[-n_columns:])
        handles, labels = axes.get_legend_handles_labels()
        handle_by_label |= dict(zip(labels, handles, strict=True))
    name_rows(panels[0], row_names)
    handles, title = list(handle_by_label.values()), _lead_label(across.metric)
    figure.legend(handles=handles, loc="outside lower center", ncols=3, title=title)
    return figure


def _draw_forest_panel(axes: Axes, across: AcrossDatasets, rival: str) -> None:
    leader = across.ranked[0]
    by_dataset = across.pair_by_dataset(leader, rival).reindex(across.scored)
    rows = np.arange(len(by_dataset))
    estimates = _in_shown_unit(by_dataset[_LEAD_COLUMNS], across.metric)
    draw_intervals(axes, estimates, rows, marker="s", colour=INK, label="a dataset")
    overall = across.pair(leader, rival)
    style = _lead_style(is_clear=overall["clear"], has_one_seed=across.pairs["one_seed"].any())
    estimate = _in_shown_unit(overall[_LEAD_COLUMNS], across.metric)
    last_row = rows[-1:] + 1  # below those of the datasets
    draw_intervals(axes, estimate[None], last_row, marker="D", **style)
    axes.axvline(0, color=INK, linewidth=0.8)
    axes.set_title(f"over {short(rival, 28)}", size=9, loc="left")


def _in_shown_unit(differences: pd.DataFrame | pd.Series, metric: str) -> Array:
    """Convert differences of scores to percentage points, if the metric is shown in percent."""
    return np.asarray((100 if is_percentage(metric) else 1) * differences.to_numpy(float))


def _lead_label(metric: str) -> str:
    unit = f"points of {METRIC_WORDS[metric]}" if is_percentage(metric) else METRIC_WORDS[metric]
    return f"{unit}, with uncorrected 95% intervals"


def _lead_style(*, is_clear: bool, has_one_seed: bool) -> dict[str, str]:
    """Return the colour of a lead's interval, and its label in the legend."""
    if is_clear:
        return {"colour": ACCENT, "label": "clear after Holm's correction"}
    doubt = "may be chance, or luck in training" if has_one_seed else "may be chance"
    return {"colour": FAINT, "label": doubt}


def mean_ranks(across: AcrossDatasets, title_suffix: str) -> Figure:
    """Draw each pipeline's rank on each dataset, and the mean of those."""
    ranks = across.ranks.loc[across.ranks.mean(axis=1).sort_values(kind="stable").index]
    n_pipelines, n_datasets = ranks.shape
    title = f"Mean rank by {METRIC_WORDS[across.metric]}{title_suffix}"
    figure = new_figure(title, 7.5, 1.6 + 0.3 * n_pipelines)
    axes = figure.subplots()
    rows = np.arange(n_pipelines)
    axes.hlines(rows, ranks.min(axis=1), ranks.max(axis=1), color=FAINT, linewidth=0.6)
    for number, dataset in enumerate(ranks):
        marker = _DATASET_MARKERS[number % len(_DATASET_MARKERS)]
        offset = 0.4 * ((number + 0.5) / n_datasets - 0.5)  # so that markers do not overlap
        axes.plot(ranks[dataset], rows + offset, marker, c=FAINT, ms=5, label=short(dataset, 20))
    axes.plot(ranks.mean(axis=1), rows, "o", color=ACCENT, ms=8, label="mean")
    name_rows(axes, list(ranks.index))
    axes.set_xticks(range(1, n_pipelines + 1, math.ceil(n_pipelines / 20)))
    axes.set_xlabel("rank on a dataset; 1 is best")
    figure.legend(loc="outside lower center", ncols=min(n_datasets + 1, 5))
    return figure
