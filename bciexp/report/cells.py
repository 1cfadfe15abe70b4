"""Numbers as the cells of a table. One that is missing is a dash."""

import math


def number(value: float) -> str:
    return "-" if math.isnan(value) else f"{value:.3f}"


def interval(low: float, high: float) -> str:
    dash = " to " if low < 0 else "-"
    return "-" if math.isnan(low) else f"{low:.3f}{dash}{high:.3f}"


def duration(seconds: float) -> str:
    """
    >>> [duration(s) for s in (0.00042, 0.25, 12.34, 600)]
    ['0.4 ms', '250 ms', '12.3 s', '600 s']
    """
    if math.isnan(seconds):
        return "-"
    value, unit = (seconds * 1000, "ms") if seconds < 1 else (seconds, "s")
    return f"{value:.1f} {unit}" if value < 100 else f"{value:.0f} {unit}"
