# SHIM
# ruff: noqa
# mypy: ignore-errors
from bciexp.results.likeness import by_window_length as by_window_length
from bciexp.spec.pipelines import read_pipeline as read_pipeline


def by_length(summary, entries):
    traits = {row["pipeline"]: row for row in summary.to_dict("records")}
    return by_window_length(summary, {k: read_pipeline(v) for k, v in entries.items()}, traits)
