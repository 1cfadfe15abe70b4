"""The table of pipelines by datasets, as rows of text for the terminal, the report and LaTeX."""

import math
from collections.abc import Mapping
from typing import Any

from bciexp.errors import counted, joined
from bciexp.evaluation.metrics import WORDS
from bciexp.report.cells import number
from bciexp.results.across_datasets import AcrossDatasets
from bciexp.results.data import ResultTables


def ranking_rows(across: AcrossDatasets, parts: Mapping[str, ResultTables]) -> list[dict[str, str]]:
    """With a star for the use of unlabelled test trials, and a last row for chance."""
    starred = {
        name
        for own in parts.values()
        for name in own.summary["pipeline"][own.summary["uses_unlabelled_test"]]
    }
    rows = []
    for row in across.ranking.to_dict("records"):
        name = row["pipeline"]
        cells = {dataset: _cell(row[dataset], name, own) for dataset, own in parts.items()}
        is_ranked = not math.isnan(row["mean"])
        rows.append(
            {"pipeline": f"{name} *" if name in starred else name, **cells}
            | {"mean": number(row["mean"])}
            | {"mean rank": f"{row['mean_rank']:.1f}" if is_ranked else "-"}
        )
    levels = {name: f"{own._comparison.chance:.3f}" for name, own in parts.items()}
    return [*rows, {"pipeline": "chance", **levels, "mean": "", "mean rank": ""}]


def ranking_legend(across: AcrossDatasets) -> str:
    return (
        f"Each cell is the mean {WORDS[across.metric]} over a dataset's subjects. The mean weighs "
        "a dataset by the root of its number of subjects; the mean rank counts all alike."
    )


def overall_description(about: Mapping[str, Any]) -> str:
    names = list(about["datasets"])
    return (
        f"{counted(len(names), 'dataset')} ({joined(names)}): "
        f"{counted(about['n_subjects'], 'subject')}, {about['n_trials']} trials; "
        f"{about['experiment']['evaluation']['name']}"
    )


def _cell(score: float, pipeline: str, part: ResultTables) -> str:
    if pipeline in part.about.get("skipped", {}):
        return "skipped"
    return "failed" if pipeline in part.tracebacks else number(score)
