"""The controls and the reliance on them, as rows of text for the terminal and the report."""

import math
from collections.abc import Mapping
from typing import Any

from bciexp.evaluation.metrics import WORDS
from bciexp.report.cells import interval, number
from bciexp.results.data import ResultTables
from bciexp.results.reliance import LEANS
from bciexp.results.shortcuts import is_inferred
from bciexp.results.wording import p_text

Row = dict[str, str]


def control_rows(results: ResultTables) -> list[Row]:
    """Those that were not skipped."""
    return [
        {
            "control": row["control"],
            "reads": row["reads"],
            WORDS[row["metric"]]: number(row["score"]),
            "95% interval": interval(row["low"], row["high"]),
            "above chance": "yes" if row["above_chance"] else "no",
        }
        for row in results.controls.to_dict("records")
        if not row["skipped"]
    ]


def skipped_lines(results: ResultTables) -> list[str]:
    rows = results.controls.to_dict("records")
    return [
        f"The control {r['control']} was skipped: {r['skipped']}." for r in rows if r["skipped"]
    ]


def reliance_rows(results: ResultTables, control: Mapping[str, Any]) -> list[Row]:
    """For one control, with the pipelines in the order of their scores."""
    own = results.reliance[results.reliance["control"] == control["control"]]
    rows = {row["pipeline"]: row for row in own.to_dict("records")}
    leans = "likely leans on it" if is_inferred(control) else "leans on it"
    return [
        {
            "pipeline": row["pipeline"],
            "finding": leans if row["finding"] == LEANS else row["finding"],
            f"where it is right ({row['n_right']} trials)": _share(row, "right"),
            f"where it is wrong ({row['n_wrong']})": _share(row, "wrong"),
            "p, Holm": p_text(row["p"]),
        }
        for row in (rows[name] for name in results._comparison.units if name in rows)
    ]


def _share(row: Mapping[str, Any], side: str) -> str:
    if math.isnan(value := row[f"accuracy_where_{side}"]):
        return "-"
    return f"{value:.3f} ({interval(row[f'{side}_low'], row[f'{side}_high'])})"
