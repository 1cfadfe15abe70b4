"""Figures that compare the pipelines' scores, on one dataset and over several.

The *focus* is the reference, or else the best pipeline. Its *lead* over a rival is their difference
in score.
"""

import math
from collections.abc import Sequence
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
    COLUMN,
    FAINT,
    INK,
    TWO_COLUMNS,
    WARM,
    draw_intervals,
    folded,
    legend_below,
    name_rows,
    new_figure,
    panel_grid,
    rows_height,
    short,
    show_scores_on,
)
from bciexp.results.across_datasets import AcrossDatasets
from bciexp.results.comparisons import Comparison
from bciexp.results.lead_text import finding_of
from bciexp.results.number_text import is_percentage
from bciexp.results.pairs import TIE, pairs_of
from bciexp.results.tables import TableRow

# With more subjects or classes than these, cells are too small to print their values in.
_MAX_SUBJECTS_WITH_TEXT = 24
_MAX_CLASSES_WITH_TEXT = 8
_MAX_SUBJECTS_IN_A_COLUMN = 10
_MAX_MATRICES = 8
_MAX_RIVALS = 12
_DATASET_MARKERS = "s^vP*Xph"  # matplotlib marker codes
_CELL_TEXT_STYLE: dict[str, Any] = {"ha": "center", "va": "center", "in_layout": False}
# By what a test finds, the colour of a lead's interval and its label in the legend.
_LEAD_STYLES = {
    "better": (ACCENT, "clear, after correction"),
    "worse": (ACCENT, "clear, after correction"),
    "equivalent": ("#2e8540", "equivalent"),
    "one seed": (WARM, "one seed: no test"),
}


def metric_title(metric: str) -> str:
    """Return a metric's name with a capital, for the start of a title."""
    return METRIC_WORDS[metric][0].upper() + METRIC_WORDS[metric][1:]


def ranking(comparison: Comparison, controls: pd.DataFrame) -> Figure:
    """Draw each pipeline's score, and below them those of the controls that are above chance."""
    metric = comparison.metric
    scores = comparison.unit_scores
    n_pipelines = scores.shape[1]
    shown_controls = controls[controls["above_chance"] & (controls["metric"] == metric)]
    names = [*scores.columns, *(f"control: {name}" for name in shown_controls["control"])]
    figure = new_figure(
        f"{metric_title(metric)} of each pipeline", COLUMN, 0.55 + rows_height(names)
    )
    axes = figure.subplots()

    rows = np.arange(n_pipelines)
    jitter = np.random.default_rng(0).uniform(-0.22, 0.22, (len(scores), 1))
    dot_size = 7 if len(scores) < 40 else 3
    dot_label = "a fold" if comparison.one_subject else "a subject"
    axes.scatter(scores, rows + jitter, s=dot_size, c=FAINT, linewidths=0, label=dot_label)
    estimates = np.array([comparison.estimate(name) for name in scores])
    draw_intervals(axes, estimates, rows, marker="o", colour=ACCENT, label="mean and 95% interval")
    if comparison.is_planned:
        row = scores.columns.get_loc(comparison.focus)
        axes.axhspan(row - 0.5, row + 0.5, color=ACCENT, alpha=0.1, lw=0, label="the reference")
    if len(shown_controls):
        estimates = shown_controls[["score", "low", "high"]].to_numpy(float)
        rows = n_pipelines + np.arange(len(shown_controls))
        label = "a control above chance"
        draw_intervals(axes, estimates, rows, marker="D", colour=WARM, label=label)
        axes.axhline(n_pipelines - 0.5, color=FAINT, linewidth=0.6)

    axes.axvline(comparison.chance, color=WARM, linestyle="--", linewidth=1, label="chance")
    if comparison.baseline > comparison.chance:  # always predicting one class beats guessing
        axes.axvline(comparison.baseline, color=WARM, linestyle=":", label="the commonest class")
    name_rows(axes, names)
    axes.set_xlabel(METRIC_WORDS[metric])
    show_scores_on(axes.xaxis, metric)
    legend_below(figure)
    return figure


def subject_grid(comparison: Comparison) -> Figure:
    """Draw a cell for each pipeline and subject. A score that guessing could give is grey."""
    metric, means = comparison.guesses.metric, comparison.subject_scores
    subjects = means.mean(axis=1).sort_values(ascending=False, kind="stable").index
    pipelines = list(means.columns)
    scores = means.loc[subjects].T.to_numpy()
    sorted_thresholds = comparison.guesses.thresholds()[subjects].to_numpy()

    width = COLUMN if len(subjects) <= _MAX_SUBJECTS_IN_A_COLUMN else TWO_COLUMNS
    height = 0.7 + rows_height([*pipelines, ""])
    figure = new_figure(f"{metric_title(metric)} by subject, in percent", width, height)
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
            axes.text(column, row, f"{100 * value:.0f}", c=colour, **_CELL_TEXT_STYLE)
        name_rows(axes, [*pipelines, "chance threshold"])
    else:
        figure.colorbar(image, format="{x:.0%}", pad=0.01)
        name_rows(axes, pipelines)
    ticks = range(0, len(subjects), math.ceil(len(subjects) / _MAX_SUBJECTS_WITH_TEXT))
    labels = [short(subjects[index], 10) for index in ticks]
    axes.set_xticks(ticks, labels, rotation=90 if max(map(len, labels)) > 3 else 0)
    axes.set_xlabel("subject; grey is not above chance")
    axes.spines[:].set_visible(False)
    axes.tick_params(length=0)
    return figure


def confusions(comparison: Comparison, classes: list[str]) -> Figure:
    """Draw the confusion matrix of each of the best pipelines, over all their test trials."""
    pipelines = comparison.by_subject.columns[:_MAX_MATRICES]
    n_classes = len(classes)
    n_columns = min(len(pipelines), 3 if n_classes < 4 else 2 if n_classes < 6 else 1)
    side = min(2.8 / n_columns, 0.5 + 0.25 * n_classes)
    height = 0.6 + (side + 0.15) * math.ceil(len(pipelines) / n_columns)
    figure = new_figure("Confusion, in percent of each true class", COLUMN, height)
    panels = panel_grid(figure, len(pipelines), n_columns)
    labels = [short(name, 12) for name in classes]
    for index, (axes, pipeline) in enumerate(zip(panels, pipelines, strict=True)):
        percents = _confusion_percents(comparison.predictions(pipeline), classes)
        axes.imshow(percents, "Blues", vmin=0, vmax=100, interpolation="none")
        if n_classes <= _MAX_CLASSES_WITH_TEXT:
            for (row, column), percent in np.ndenumerate(percents):
                colour = "white" if percent > 55 else INK
                axes.text(column, row, f"{percent:.0f}", c=colour, **_CELL_TEXT_STYLE)
        axes.set_title(folded(pipeline, 45 // n_columns), size=7)
        # Only the lowest panel of each column, and the first of each row, name the classes.
        x_labels = labels if index + n_columns >= len(pipelines) else []
        y_labels = labels if index % n_columns == 0 else []
        axes.set_xticks(range(len(x_labels)), x_labels, rotation=30, ha="right")
        axes.set_yticks(range(len(y_labels)), y_labels)
        axes.spines[:].set_visible(False)
    figure.supxlabel("predicted", size=7)
    return figure


def _confusion_percents(predictions: pd.DataFrame, classes: list[str]) -> Array:
    """Return a row for each true class, with the percent that was predicted as each class."""
    n_classes = len(classes)
    truth = pd.Index(classes).get_indexer(predictions["label"])
    predicted = pd.Index(classes).get_indexer(predictions["predicted"])
    counts = np.bincount(truth * n_classes + predicted, minlength=n_classes**2)
    counts = counts.reshape(n_classes, n_classes)
    return np.asarray(100 * counts / np.maximum(counts.sum(axis=1, keepdims=True), 1))


def leads(comparison: Comparison) -> Figure:
    """Draw the focus's lead over each other pipeline."""
    pairs = pairs_of(comparison.pairs, comparison.focus, comparison.unit_scores.columns)
    title = f"The lead of {comparison.focus}, with uncorrected 95% intervals"
    figure = new_figure(title, COLUMN, 0.65 + rows_height(list(pairs)))
    axes = figure.subplots()
    for row, pair in enumerate(pairs.values()):
        _draw_lead(axes, pair, row, marker="o")
    _draw_margin(axes, comparison.margin, comparison.metric)
    name_rows(axes, list(pairs))
    axes.set_xlabel(_lead_label(comparison.focus, comparison.metric))
    legend_below(figure)
    return figure


def forest(across: AcrossDatasets) -> Figure:
    """Draw a panel for each rival, with the focus's lead on each dataset and over all."""
    pairs = list(pairs_of(across.pairs, across.focus, across.means.index).values())[:_MAX_RIVALS]
    row_names = [*across.scored, "all"]
    title = f"The lead of {across.focus}, with uncorrected 95% intervals"
    figure = new_figure(title, COLUMN, 0.55 + len(pairs) * (0.25 + 0.8 * rows_height(row_names)))
    panels = panel_grid(figure, len(pairs), 1, sharex=True)
    for axes, pair in zip(panels, pairs, strict=True):
        tests = across.pair_tests(pair["first"], pair["second"])
        estimates = [(test.difference, *test.interval) for test in tests.values()]
        rows = np.array(list(map(row_names.index, tests)))
        shown = _in_shown_unit(estimates, across.metric)
        draw_intervals(axes, shown, rows, marker="s", colour=INK, label="a dataset")
        _draw_lead(axes, pair, len(row_names) - 1, marker="D")
        _draw_margin(axes, across.margin, across.metric)
        name_rows(axes, row_names)
        axes.set_title(f"over {short(pair['second'])}", loc="left")
    panels[-1].set_xlabel(_lead_label(across.focus, across.metric))
    legend_below(figure)
    return figure


def _draw_lead(axes: Axes, pair: TableRow, row: int, *, marker: str) -> None:
    colour, label = _LEAD_STYLES.get(finding_of(pair), (FAINT, "may be chance"))
    estimate = _in_shown_unit([[pair["difference"], pair["low"], pair["high"]]], pair["metric"])
    draw_intervals(axes, estimate, np.array([row]), marker=marker, colour=colour, label=label)


def _draw_margin(axes: Axes, margin: float, metric: str) -> None:
    low, high = _in_shown_unit([-margin, margin], metric)
    axes.axvspan(low, high, color=FAINT, alpha=0.15, lw=0, label="margin of equivalence")
    axes.axvline(0, color=INK, linewidth=0.6)


def _in_shown_unit(differences: Sequence[Any], metric: str) -> Array:
    """Convert differences of scores to percentage points, if the metric is shown in percent."""
    return np.asarray((100 if is_percentage(metric) else 1) * np.array(differences, float))


def _lead_label(focus: str, metric: str) -> str:
    unit = f"points of {METRIC_WORDS[metric]}" if is_percentage(metric) else METRIC_WORDS[metric]
    return f"lead of {short(focus, 28)}\n({unit})"


def mean_ranks(across: AcrossDatasets) -> Figure:
    """Draw each pipeline's rank on each dataset, and the mean of those."""
    ranks = across.ranks.loc[across.ranks.mean(axis=1).sort_values(kind="stable").index]
    n_pipelines, n_datasets = ranks.shape
    title = f"Mean rank by {METRIC_WORDS[across.metric]}"
    figure = new_figure(title, COLUMN, 0.55 + rows_height(list(ranks.index)))
    axes = figure.subplots()
    rows = np.arange(n_pipelines)
    axes.hlines(rows, ranks.min(axis=1), ranks.max(axis=1), color=FAINT, linewidth=0.6)
    for number, dataset in enumerate(ranks):
        marker = _DATASET_MARKERS[number % len(_DATASET_MARKERS)]
        offset = 0.4 * ((number + 0.5) / n_datasets - 0.5)  # so that markers do not overlap
        axes.plot(ranks[dataset], rows + offset, marker, c=FAINT, ms=3.5, label=short(dataset, 20))
    axes.plot(ranks.mean(axis=1), rows, "o", color=ACCENT, ms=5.5, label="mean")
    name_rows(axes, list(ranks.index))
    axes.set_xticks(range(1, n_pipelines + 1, math.ceil(n_pipelines / 10)))
    axes.set_xlabel("rank on a dataset; 1 is best")
    legend_below(figure)
    return figure
