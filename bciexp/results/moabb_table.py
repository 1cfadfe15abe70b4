"""Scores in the table that MOABB's plots and statistics take."""

import pandas as pd

from bciexp.errors import SettingError, unknown
from bciexp.evaluation.metrics import METRICS
from bciexp.results.comparisons import Comparison

COLUMNS = [
    *("score", "time", "samples", "samples_test", "n_classes"),
    *("subject", "session", "channels", "n_sessions", "dataset", "pipeline"),
]


def moabb_table(comparison: Comparison, metric: str | None) -> pd.DataFrame:
    """A row per pipeline, subject and session, with the means over its folds and seeds."""
    if (metric := metric or comparison.metric) not in METRICS:
        raise SettingError(unknown("metric", metric, METRICS))
    keys = ["dataset", "pipeline", "subject", "session"]
    scores = comparison.scores.dropna(subset=metric).astype({"subject": str, "session": str})
    table = scores.groupby(keys, sort=False, as_index=False).agg(
        score=(metric, "mean"),
        time=("fit_s", "mean"),
        samples=("n_train", "mean"),
        samples_test=("n_test", "mean"),
        channels=("n_channels", "max"),
    )
    n_sessions = table.groupby("subject")["session"].nunique().min()
    return table.assign(n_classes=round(1 / comparison.guessing), n_sessions=n_sessions)[COLUMNS]
