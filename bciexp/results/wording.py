"""Numbers inside a sentence."""

_SHARES = ("accuracy", "balanced_accuracy")


def score_text(value: float, metric: str) -> str:
    """
    >>> score_text(0.8, "accuracy"), score_text(0.8, "roc_auc")
    ('80.0%', '0.800')
    """
    return f"{value:.1%}" if metric in _SHARES else f"{value:.3f}"


def gap_text(value: float, metric: str, sign: str = "") -> str:
    """A difference of two scores, without its `gap_unit`."""
    return f"{100 * value:{sign}.1f}" if metric in _SHARES else f"{value:{sign}.3f}"


def gap_unit(metric: str) -> str:
    return " points" if metric in _SHARES else ""


def p_text(value: float) -> str:
    return "-" if value != value else f"{value:.3f}" if value >= 0.001 else f"{value:.0e}"
