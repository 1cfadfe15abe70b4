"""The report: one HTML page that needs nothing else, and its tables for a paper."""

import math
from collections.abc import Mapping
from typing import Any

from bciexp.evaluation.metrics import WORDS
from bciexp.evaluation.statistics import ALPHA
from bciexp.reporting.checks import control_rows, interval, reliance_rows, skipped_lines
from bciexp.reporting.citations import citations
from bciexp.reporting.console import (
    alone_cells,
    describe,
    duration,
    failure_lines,
    number,
    published_rows,
    starred,
    tuned_row,
)
from bciexp.reporting.files import csv_text
from bciexp.reporting.latex import latex_table
from bciexp.reporting.methods import comparison_sentence, methods
from bciexp.reporting.page import page
from bciexp.results.conditions import condition_name
from bciexp.results.data import ResultTables
from bciexp.results.likeness import varying_traits
from bciexp.results.shortcuts import shortcut_notes
from bciexp.results.traits import trait_text
from bciexp.results.wording import gap_text, gap_unit, p_text

Row = dict[str, str]

_HEADERS = WORDS | {
    "balanced_accuracy": "balanced",
    "itr": "bit/min",
    "accuracy_seed_sd": "seed SD",
    "accuracy_real": "real subjects",
    "accuracy_artificial": "artificial ones",
    "accuracy_shuffled": "shuffled labels",
}


def report_files(results: ResultTables, figures: Mapping[str, bytes]) -> dict[str, str]:
    comparison, about, summary = results._comparison, results.about, results.summary
    conditions, compared = results._conditions, results._compared
    order = [*conditions, comparison.metric]
    ascending = [True] * (len(order) - 1) + [False]
    rows = summary.sort_values(order, ascending=ascending, kind="stable").to_dict("records")
    finished = len(comparison.scores) > 0
    pairs = list(map(_pair_row, results.comparisons.to_dict("records")))
    aligning = summary["pipeline"][summary["uses_unlabelled_test"]].unique().tolist()
    one_subject = comparison.one_subject if finished else about["n_subjects"] == 1
    scores = [_summary_row(row, results) for row in rows]
    tuned = [row for row in rows if not math.isnan(row["selection_score"])]
    shortcuts = shortcut_notes(results.controls, results.reliance)
    warnings = [*failure_lines(results), *sorted(results.notes, key=lambda n: n not in shortcuts)]
    if aligning:
        warnings.append(f"{', '.join(aligning)}: the test subject's unlabelled trials are used (*)")
    above = results.controls[results.controls["above_chance"]].to_dict("records")
    text = page(
        "report",
        about,
        figures,
        description=describe(about).replace("\n", "; "),
        verdict=results._verdict,
        compared=condition_name(compared),
        scores=scores,
        n_left=len(order),
        controls=control_rows(results),
        skipped=skipped_lines(results),
        reliance=[(own, reliance_rows(results, own)) for own in above if len(results.reliance)],
        pairs=pairs,
        test=comparison_sentence(comparison) if pairs else "",
        n_leading=comparison.units.shape[1] - 1 if finished else 0,
        one_subject=one_subject,
        tuned=[_tuned_row(row, about, conditions) for row in tuned],
        published=[own for row in rows for own in published_rows(row)],
        warnings=warnings,
        methods=methods(results),
        citations=citations(results),
    )
    found = {"report.html": text, "summary.tex": latex_table(scores, len(order), describe(about))}
    if pairs:
        found["comparisons.csv"] = csv_text(results.comparisons)
        found["comparisons.tex"] = latex_table(pairs, 2, describe(about))
    return found


def _summary_row(row: dict[str, Any], results: ResultTables) -> Row:
    metric, traits = results._comparison.metric, results._traits[row["pipeline"]]
    cells = {"pipeline": starred(row), **_cells(row, results._conditions)}
    cells |= {
        _HEADERS[metric]: "failed" if row["n_failed"] else number(row[metric]),
        "95% interval": interval(row[f"{metric}_low"], row[f"{metric}_high"]),
    }
    cells |= alone_cells(row, metric)
    shown = (key for key in _HEADERS if key in row and key not in (metric, "f1_macro"))
    cells |= {_HEADERS[key]: number(row[key]) for key in shown}
    times = {"fit_s": "fit", "latency_s": "latency", "latency_p99_s": "p99"}
    cells |= {header: duration(row[key]) for key, header in times.items()}
    unlike = [key for key in varying_traits([*results._traits.values()]) if key != "target_use"]
    given = {"filters" if key == "causal" else key: trait_text(key, traits[key]) for key in unlike}
    return cells | {k: v for k, v in given.items() if k not in cells} | _cells(row, ["target_use"])


def _tuned_row(row: dict[str, Any], about: dict[str, Any], conditions: list[str]) -> Row:
    first, *others = tuned_row(row, about).items()
    return dict([first, *_cells(row, conditions).items(), *others])


def _cells(row: dict[str, Any], columns: list[str]) -> Row:
    return {name.replace("_", " "): str(row[name]) for name in columns if name in row}


def _pair_row(row: dict[str, Any]) -> Row:
    gap, low, high = (gap_text(row[k], row["metric"], "+") for k in ("difference", "low", "high"))
    is_clear = "one seed" if row["one_seed"] and row["p_holm"] < ALPHA else "no"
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
