"""The report: one HTML page that needs nothing else, and its tables for a paper."""

import math
from collections.abc import Mapping
from typing import Any

import pandas as pd
from markupsafe import Markup

from bciexp.evaluation.metrics import CALIBRATION, WORDS
from bciexp.report.cells import duration, interval, number
from bciexp.report.checks import control_rows, reliance_rows, skipped_lines
from bciexp.report.citations import citations
from bciexp.report.console import (
    alone_cells,
    describe,
    describe_in_one_line,
    differing_traits,
    failure_lines,
    published_rows,
    starred,
    tuned_row,
)
from bciexp.report.files import csv_text
from bciexp.report.latex import latex_table
from bciexp.report.methods import comparison_sentence, methods
from bciexp.report.page import page
from bciexp.report.replay import LEGEND, replay_rows
from bciexp.results.data import ResultTables
from bciexp.results.shortcuts import shortcut_notes
from bciexp.results.wording import gap_text, gap_unit, p_text

Row = dict[str, str]

_HEADERS = WORDS | {
    "balanced_accuracy": "balanced",
    "itr": "bit/min",
    "brier": "Brier",
    "calibration_error": "calibration error",
    "accuracy_seed_sd": "seed SD",
    "accuracy_real": "real subjects",
    "accuracy_artificial": "artificial ones",
    "accuracy_shuffled": "shuffled labels",
}


def report_files(results: ResultTables, figures: Mapping[str, bytes]) -> dict[str, str]:
    about, values = results.about, _section_values(results)
    text = page(
        "report",
        about,
        figures,
        description=describe_in_one_line(about),
        warnings=warnings_of(results),
        prefix="",
        level=2,
        **values,
    )
    scores = latex_table(values["scores"], values["n_left"], describe(about))
    found = {"report.html": text, "summary.tex": scores}
    if pairs := values["pairs"]:
        found["comparisons.csv"] = csv_text(results.comparisons)
        found["comparisons.tex"] = latex_table(pairs, 2, describe(about))
    return found


def dataset_section(
    results: ResultTables, figures: Mapping[str, bytes], anchor: str
) -> tuple[str, Markup]:
    """Its description, and its part of a report on several datasets."""
    about, values = results.about, _section_values(results)
    text = page("dataset", about, figures, prefix=f"{anchor}-", level=3, **values)
    return describe_in_one_line(about), Markup(text)


def warnings_of(results: ResultTables) -> list[str]:
    shortcuts = shortcut_notes(results.controls, results.reliance)
    return [*failure_lines(results), *sorted(results.notes, key=lambda n: n not in shortcuts)]


def score_rows(results: ResultTables) -> list[Row]:
    return [_summary_row(row, results) for row in _in_order(results)]


def _in_order(results: ResultTables) -> list[dict[str, Any]]:
    order = [*results._conditions, results._comparison.metric]
    ascending = [True] * (len(order) - 1) + [False]
    table = results.summary.sort_values(order, ascending=ascending, kind="stable")
    return list(table.to_dict("records"))


def _section_values(results: ResultTables) -> dict[str, Any]:
    comparison, about, conditions = results._comparison, results.about, results._conditions
    rows, finished = _in_order(results), len(comparison.scores) > 0
    pairs = list(map(pair_row, results.comparisons.to_dict("records")))
    tuned = [row for row in rows if not math.isnan(row["selection_score"])]
    above = results.controls[results.controls["above_chance"]].to_dict("records")
    return {
        "verdict": results._verdict,
        "compared": results._compared_name,
        "scores": score_rows(results),
        "has_star": results.summary["uses_unlabelled_test"].any(),
        "n_left": 1 + len(conditions),
        "streams": replay_rows(pd.DataFrame(rows), ["pipeline", *conditions], intervals=True),
        "stream_legend": LEGEND,
        "controls": control_rows(results),
        "skipped": skipped_lines(results),
        "reliance": [(own, reliance_rows(results, own)) for own in above if len(results.reliance)],
        "pairs": pairs,
        "test": comparison_sentence(comparison) if pairs else "",
        "n_leading": comparison.units.shape[1] - 1 if finished else 0,
        "one_subject": comparison.one_subject if finished else about["n_subjects"] == 1,
        "tuned": [_tuned_row(row, about, conditions) for row in tuned],
        "published": [own for row in rows for own in published_rows(row)],
        "methods": methods(results),
        "citations": citations(results),
    }


def _summary_row(row: dict[str, Any], results: ResultTables) -> Row:
    metric = results._comparison.metric
    cells = {"pipeline": starred(row), **_cells(row, results._conditions)}
    cells |= {
        _HEADERS[metric]: "failed" if row["n_failed"] else number(row[metric]),
        "95% interval": interval(row[f"{metric}_low"], row[f"{metric}_high"]),
    }
    cells |= alone_cells(row, metric)
    shown = (key for key in _HEADERS if key in row and key not in (metric, "f1_macro"))
    shown = (k for k in shown if k not in CALIBRATION or results.summary[k].notna().any())
    cells |= {_HEADERS[key]: number(row[key]) for key in shown}
    times = {"fit_s": "fit", "latency_s": "latency", "latency_p99_s": "p99"}
    cells |= {header: duration(row[key]) for key, header in times.items()}
    traits = differing_traits(results, row["pipeline"])
    given = {"filters" if key == "causal" else key: text for key, text in traits.items()}
    return cells | {k: v for k, v in given.items() if k not in cells} | _cells(row, ["target_use"])


def _tuned_row(row: dict[str, Any], about: dict[str, Any], conditions: list[str]) -> Row:
    first, *others = tuned_row(row, about).items()
    return dict([first, *_cells(row, conditions).items(), *others])


def _cells(row: dict[str, Any], columns: list[str]) -> Row:
    return {name.replace("_", " "): str(row[name]) for name in columns if name in row}


def pair_row(row: dict[str, Any]) -> Row:
    gap, low, high = (gap_text(row[k], row["metric"], "+") for k in ("difference", "low", "high"))
    is_clear = "one seed" if row["one_seed"] else "no"
    return {
        "pipeline": row["first"],
        "against": row["second"],
        gap_unit(row["metric"]).strip() or "difference": gap,
        "95% interval": "-" if math.isnan(row["low"]) else f"{low} to {high}",
        "better : worse": f"{row['wins']} : {row['losses']}",
        "p": p_text(row["p"]),
        "p, Holm": p_text(row["p_holm"]),
        "clear": "yes" if row["clear"] else is_clear,
    }
