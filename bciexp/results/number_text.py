"""Formatting of scores, p-values and durations. In a table cell, a missing number is a dash."""

import math


def is_percentage(metric: str) -> bool:
    """Say whether a metric's scores are shown in percent, and their differences in points."""
    return metric in ("accuracy", "balanced_accuracy")


def score_text(score: float, metric: str) -> str:
    """Write a score for a sentence.

    >>> score_text(0.8, "accuracy"), score_text(0.8, "roc_auc")
    ('80.0%', '0.800')
    """
    return f"{score:.1%}" if is_percentage(metric) else f"{score:.3f}"


def gap_text(gap: float, metric: str, *, signed: bool = False) -> str:
    """Write the difference of two scores, without its `gap_unit`."""
    sign = "+" if signed else ""
    return f"{100 * gap:{sign}.1f}" if is_percentage(metric) else f"{gap:{sign}.3f}"


def gap_unit(metric: str) -> str:
    """Return the unit to append to a `gap_text`: percentage points, or none."""
    return " points" if is_percentage(metric) else ""


def p_text(p: float) -> str:
    if math.isnan(p):
        return "-"
    return f"{p:.3f}" if p >= 0.001 else f"{p:.0e}"


def number_cell(value: float, digits: int = 3) -> str:
    return "-" if math.isnan(value) else f"{value:.{digits}f}"


def interval_cell(low: float, high: float) -> str:
    if math.isnan(low):
        return "-"
    separator = " to " if low < 0 else "-"  # a dash would look like a second minus sign
    return f"{low:.3f}{separator}{high:.3f}"


def rough_duration_text(seconds: float) -> str:
    """Write a forecast, with no more digits than it deserves.

    >>> [rough_duration_text(seconds) for seconds in (0.2, 42.4, 400, 9000)]
    ['1 s', '42 s', '7 min', '2.5 h']
    """
    if seconds < 120:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def duration_text(seconds: float) -> str:
    """Write a duration in the unit that suits it.

    >>> [duration_text(seconds) for seconds in (0.00042, 0.25, 12.34, 600)]
    ['0.4 ms', '250 ms', '12.3 s', '600 s']
    """
    if math.isnan(seconds):
        return "-"
    value, unit = (seconds * 1000, "ms") if seconds < 1 else (seconds, "s")
    return f"{value:.1f} {unit}" if value < 100 else f"{value:.0f} {unit}"
