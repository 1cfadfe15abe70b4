"""The report: one HTML page that needs nothing else, and its tables for a paper."""

import base64
import math
from collections.abc import Mapping
from importlib.resources import files
from typing import Any

from jinja2 import Environment, StrictUndefined

from bciexp.reporting.console import (
    describe,
    duration,
    failure_lines,
    marks,
    number,
    published_rows,
    starred,
    tuned_row,
)
from bciexp.reporting.files import csv_text
from bciexp.reporting.latex import latex_table
from bciexp.reporting.methods import citations, methods
from bciexp.results.conditions import condition_name
from bciexp.results.data import ResultTables
from bciexp.results.verdict import answer, p_text

Row = dict[str, str]


def report_files(results: ResultTables, figures: Mapping[str, bytes]) -> dict[str, str]:
    comparison, about, summary = results._comparison, results.about, results.summary
    conditions, compared = results._conditions, results._compared
    order = [*conditions, "accuracy"]
    ascending = [True] * (len(order) - 1) + [False]
    rows = summary.sort_values(order, ascending=ascending, kind="stable").to_dict("records")
    finished = len(comparison.scores) > 0
    pairs = list(map(_pair_row, comparison.pairs.to_dict("records"))) if finished else []
    aligning = summary["pipeline"][summary["uses_unlabelled_test"]].unique().tolist()
    one_subject, scores = about["n_subjects"] == 1, [_summary_row(r, conditions) for r in rows]
    tuned = [row for row in rows if not math.isnan(row["selection_score"])]
    if finished:
        one_subject = comparison.one_subject
    warnings = [*failure_lines(results), *results.notes]
    if aligning:
        warnings.append(f"{', '.join(aligning)}: the test subject's unlabelled trials are used (*)")
    verdict = answer(comparison, aligning, about["experiment"]["shuffle_labels"])
    if compared:
        verdict[0] = f"At {condition_name(compared)}: {verdict[0]}"
    template = files("bciexp.reporting").joinpath("report.html.jinja").read_text("utf-8")
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    environment.tests["kind_in"] = lambda name, kinds: name.rpartition(".")[2] in kinds
    page = environment.from_string(template).render(
        about=about,
        marks=marks(about).strip(),
        description=describe(about).replace("\n", "; "),
        answer=verdict,
        compared=condition_name(compared),
        scores=scores,
        n_left=len(order),
        pairs=pairs,
        n_leading=comparison.units.shape[1] - 1 if finished else 0,
        one_subject=one_subject,
        tuned=[_tuned_row(row, about, conditions) for row in tuned],
        published=[own for row in rows for own in published_rows(row)],
        warnings=warnings,
        methods=methods(about, one_subject),
        citations=citations(about, one_subject),
        figures={
            name.removesuffix(".svg"): base64.b64encode(content).decode()
            for name, content in figures.items()
        },
    )
    found = {"report.html": page, "summary.tex": latex_table(scores, len(order), describe(about))}
    if pairs:
        table = comparison.pairs.assign(**compared, simulated=about["simulated"])
        found["comparisons.csv"] = csv_text(table)
        found["comparisons.tex"] = latex_table(pairs, 2, describe(about))
    return found


def _summary_row(row: dict[str, Any], conditions: list[str]) -> Row:
    cells = {"pipeline": starred(row), **_cells(row, conditions)}
    low, high = row["accuracy_low"], row["accuracy_high"]
    cells |= {
        "accuracy": "failed" if row["n_failed"] else number(row["accuracy"]),
        "95% interval": "-" if math.isnan(low) else f"{low:.3f}–{high:.3f}",
        "balanced": number(row["balanced_accuracy"]),
        "ROC AUC": number(row["roc_auc"]),
        "kappa": number(row["kappa"]),
    }
    optional = {
        "itr": "bit/min",
        "accuracy_seed_sd": "seed SD",
        "accuracy_real": "real subjects",
        "accuracy_artificial": "artificial ones",
        "accuracy_shuffled": "shuffled labels",
    }
    cells |= {header: number(row[key]) for key, header in optional.items() if key in row}
    times = {"fit_s": "fit", "latency_s": "latency", "latency_p99_s": "p99"}
    cells |= {header: duration(row[key]) for key, header in times.items()}
    return cells | _cells(row, ["target_use"])


def _tuned_row(row: dict[str, Any], about: dict[str, Any], conditions: list[str]) -> Row:
    first, *others = tuned_row(row, about).items()
    return dict([first, *_cells(row, conditions).items(), *others])


def _cells(row: dict[str, Any], columns: list[str]) -> Row:
    return {name.replace("_", " "): str(row[name]) for name in columns if name in row}


def _pair_row(row: dict[str, Any]) -> Row:
    return {
        "pipeline": row["first"],
        "against": row["second"],
        "points": f"{100 * row['difference']:+.1f}",
        "95% interval": "-"
        if math.isnan(row["low"])
        else f"{100 * row['low']:+.1f} to {100 * row['high']:+.1f}",
        "better : worse": f"{row['wins']} : {row['losses']}",
        "p": p_text(row["p"]),
        "p, Holm": p_text(row["p_holm"]),
    }
