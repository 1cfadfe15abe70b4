"""The comparison that ends a run."""

import math
import re
from collections.abc import Mapping
from typing import Any

from rich.console import Console
from rich.table import Table

from bciexp.errors import counted, joined, listing
from bciexp.evaluation.metrics import WORDS, chance_of
from bciexp.report.cells import duration, interval, number
from bciexp.report.checks import control_rows, skipped_lines
from bciexp.report.ranking import ranking_legend, ranking_rows
from bciexp.report.replay import LEGEND, replay_rows
from bciexp.report.terminal import fit_to, new_table, table_of
from bciexp.results.calibration import ALONE, harmed_text
from bciexp.results.conditions import by_condition, condition_name
from bciexp.results.data import ResultTables, StudyTables
from bciexp.results.entries import entries_in, tested_name
from bciexp.results.likeness import varying_traits
from bciexp.results.traits import trait_text

Rows = list[dict[str, Any]]


def print_results(results: ResultTables, console: Console) -> None:
    """Each dataset's tables, any table over all of them, and the verdict."""
    console.print(results.about["experiment"]["name"], style="bold")
    for own in (parts := results.datasets).values():
        _print_tables(own, console)
    if len(parts) > 1:
        console.print("All datasets" + marks(results.about), style="bold")
        console.print(table_of(ranking_rows(results._across, parts), 1))
        console.print()
        legend = ranking_legend(results._across)
        console.print(legend, style="dim", end="\n\n", soft_wrap=not console.is_terminal)
    for index, paragraph in enumerate(results._verdict):
        console.print(paragraph, style=None if index else "bold", soft_wrap=not console.is_terminal)
    console.print()


def _print_tables(results: ResultTables, console: Console) -> None:
    experiment, summary = results.about["experiment"], results.summary
    metric = results._comparison.metric
    console.print(describe(results.about), end="\n\n", soft_wrap=not console.is_terminal)
    for condition, own in by_condition(summary, results._conditions):
        own = own.sort_values(metric, ascending=False, kind="stable")
        rows = own.to_dict("records")
        if condition:
            console.print(condition_name(condition), style="bold")
        tuned = [row for row in rows if not math.isnan(row["selection_score"])]
        with_alone = [row for row in rows if not math.isnan(row.get("n_harmed", math.nan))]
        streamed = replay_rows(own.assign(as_a_stream=own["pipeline"]), ["as_a_stream"])
        extras = [
            ([tuned_row(row, results.about) for row in tuned], 2),
            (
                [
                    {"without transfer": starred(row), **alone_cells(row, metric)}
                    for row in with_alone
                ],
                1,
            ),
            (streamed, 1),
            ([_real_and_artificial_row(row) for row in rows if "accuracy_real" in row], 1),
            ([own for row in rows for own in published_rows(row)], 2),
        ]
        for table in [
            fit_to(_comparison(rows, metric, results), console.width, 3),
            *(table_of(*extra) for extra in extras if extra[0]),
        ]:
            console.print(table)
            console.print()
    if controls := control_rows(results):
        console.print(table_of(controls, 2))
        console.print()
    over = "subjects" if summary["n_subjects"].max() > 1 else "the folds of one subject"
    lines = [
        f"Means over {over}; fit is per fold, latency per trial. Always naming a subject's "
        f"commonest class scores {summary['majority'].mean():.3f}."
    ]
    for row in summary.to_dict("records"):
        if row.get("n_seeds", 0) > 1:
            spread = f"a standard deviation of {row['accuracy_seed_sd']:.3f} in accuracy"
            lines.append(
                f"{row['pipeline']}: the mean of {row['n_seeds']:.0f} seeds, with {spread}."
            )
    if len(results.replay):
        lines.append(LEGEND)
    if summary["uses_unlabelled_test"].any():
        lines.append("* Uses the test subject's unlabelled trials.")
    if summary.columns.str.startswith("published_").any() and experiment["published"]["note"]:
        lines.append(f"Published figures: {experiment['published']['note']}")
    # A terminal breaks lines between words. A pipe gets each paragraph as one line.
    in_pipe = not console.is_terminal
    for line in [*lines, *skipped_lines(results)]:
        console.print(line, style="dim", soft_wrap=in_pipe)
    console.print()


def _comparison(rows: Rows, metric: str, results: ResultTables) -> Table:
    """The ranking metric and two others. What the pipelines were given shows where it differs."""
    usual = "accuracy", "roc_auc", "itr" if "itr" in rows[0] else "kappa"
    others = [name for name in usual if name != metric]
    others = [others[0], others[-1]]
    headers = WORDS[metric], "95% interval", *(WORDS.get(name, "bit/min") for name in others)
    table = new_table("pipeline", *headers, "fit", "latency", numbers_from=1)
    for row in rows:
        traits = ", ".join(differing_traits(results, row["pipeline"]).values())
        name = f"{starred(row)} ({traits})" if traits else starred(row)
        table.add_row(name, *_cells(row, metric, others), style="red" if row["n_failed"] else None)
    levels = [number(chance_of(name, rows[0]["chance"])) for name in (metric, *others)]
    table.add_row(
        "chance", levels[0], "", levels[1], "0" if "itr" in others else levels[2], style="dim"
    )
    return table


def differing_traits(results: ResultTables, pipeline: str) -> dict[str, str]:
    """Its band, window and causality as text, as far as the pipelines differ in them."""
    keys = (key for key in varying_traits([*results._traits.values()]) if key != "target_use")
    return {key: trait_text(key, results._traits[pipeline][key]) for key in keys}


def starred(row: Mapping[str, Any]) -> str:
    """A pipeline's name, with a star if it uses the test subject's unlabelled trials."""
    return f"{row['pipeline']} *" if row["uses_unlabelled_test"] else str(row["pipeline"])


def alone_cells(row: Mapping[str, Any], metric: str) -> dict[str, str]:
    """Of the calibration evaluation: the score without transfer, and who is better off with it."""
    if "n_harmed" not in row:
        return {}
    return {"alone": number(row[ALONE[metric]]), "harmed": harmed_text(row)}


def tuned_row(row: dict[str, Any], about: dict[str, Any]) -> dict[str, str]:
    metric = own_section(about, row["pipeline"], "tuning")["objectives"][0]
    return {
        "tuned in each fold": row["pipeline"],
        "metric": metric,
        "held out": number(row[metric]),
        "selection": number(row["selection_score"]),
        "optimism": "-" if math.isnan(row["optimism"]) else f"{row['optimism']:+.3f}",
        "channels": f"{row['n_channels']:.1f}",
        "search": duration(row["tune_s"]),
    }


def own_section(about: Mapping[str, Any], pipeline: str, key: str) -> Any:
    """A section of the experiment as one pipeline had it. Runs from a store may differ there."""
    return about.get("differences", {}).get(pipeline, {}).get(key, about["experiment"].get(key))


def _real_and_artificial_row(row: dict[str, Any]) -> dict[str, str]:
    return {
        "accuracy": row["pipeline"],
        "real subjects": number(row["accuracy_real"]),
        "artificial subjects": number(row["accuracy_artificial"]),
    }


def published_rows(row: dict[str, Any]) -> list[dict[str, str]]:
    own = {k.removeprefix("published_"): v for k, v in row.items() if k.startswith("published_")}
    measured = row | {"seconds": (row["fit_s"] + row["predict_s"]) * row["n_folds"]}
    return [
        {
            "pipeline": row["pipeline"] + (f", {row['classes']}" if "classes" in row else ""),
            "figure": name,
            "published": value if isinstance(value, str) else f"{value:g}",
            "measured": number(measured[name]) if isinstance(measured.get(name), float) else "-",
        }
        for name, value in own.items()
        if value == value
    ]


def print_winners(winners: StudyTables, console: Console) -> None:
    about, tuning = winners.about, winners.about["experiment"]["tuning"]
    console.print(about["experiment"]["name"], style="bold")
    console.print(describe(about).rpartition(",")[0], end="\n\n", soft_wrap=not console.is_terminal)
    timed = "latency" in tuning["objectives"]
    headers = (
        "subject",
        "search trial",
        "selection score",
        "channels",
        *(["latency"] if timed else []),
        "settings",
    )
    table = new_table("pipeline", *headers)
    for _, front in winners.front.groupby("study", sort=False):
        for row in front.sort_values("selection_score", ascending=False).to_dict("records"):
            cells = [row["pipeline"], row["subject"], row["trial"], number(row["selection_score"])]
            cells += [int(row["n_channels"]), *([duration(row["latency_s"])] if timed else [])]
            style = None if row["chosen"] else "dim"
            table.add_row(
                *map(str, cells), trial_settings(row, len(about["channels"])), style=style
            )
    console.print(table)
    lines = [
        f"\nA selection score ({tuning['objectives'][0]}) is the best of many tries, so it is too "
        "high. `bciexp run` on the same file gives the held-out score."
    ]
    if len(tuning["objectives"]) > 1:
        lines.append("The rows are the Pareto front: no search trial is both better and cheaper.")
    for line in lines:
        console.print(line, style="dim", soft_wrap=not console.is_terminal)


def trial_settings(row: dict[str, Any], n_channels: int) -> str:
    parts = [
        f"{key.removeprefix('param_')}={f'{value:.4g}' if isinstance(value, float) else value}"
        for key, value in row.items()
        if key.startswith("param_") and not _encodes_subset(key) and value == value
    ]
    return ", ".join([*parts, row["channels"]] if row["n_channels"] < n_channels else parts)


def _encodes_subset(column: str) -> bool:
    return bool(re.match(r"param_(branch_\d+\.)*channels\.", column))


def marks(about: dict[str, Any]) -> str:
    """What must never be overlooked, for the end of a title."""
    simulated = " (SIMULATED DATA)" if about["simulated"] else ""
    return simulated + (" (SHUFFLED LABELS)" if about["experiment"]["shuffle_labels"] else "")


def describe(about: dict[str, Any]) -> str:
    """The data and the evaluation, in two lines."""
    experiment = about["experiment"]
    paradigm, band = experiment["paradigm"], experiment["paradigm"]["band"]
    usual = {"band": band, "window": paradigm["window"], "causal": paradigm.get("causal", False)}
    entries = (own for entry in experiment["pipelines"].values() for own in entries_in(entry))
    is_varied = any(entry.get(key, usual[key]) != usual[key] for entry in entries for key in usual)
    varied = ", causal" if usual["causal"] else ""
    varied += " unless a pipeline has its own" if is_varied else ""
    trained = f" from {joined(about['trained_on'])}" if "trained_on" in about else ""
    return (
        f"{tested_name(about)}{marks(about)}: "
        f"{counted(about['n_subjects'], 'subject')}, {about['n_trials']} trials of "
        f"{listing(about['classes'])}\n"
        f"{'unfiltered' if band is None else f'{band[0]:g}-{band[1]:g} Hz'}, "
        f"{paradigm['window'][0]:g} to {paradigm['window'][1]:g} s{varied}; "
        f"{experiment['evaluation']['name']}{trained}, {counted(about['n_folds'], 'fold')}"
    )


def describe_in_one_line(about: dict[str, Any]) -> str:
    return describe(about).replace("\n", "; ")


def failure_lines(results: ResultTables) -> list[str]:
    """One line for each pipeline and distinct error."""
    failed = results.scores[results.scores["error"] != ""]
    return [
        f"{name} failed on {counted(rows['split_id'].nunique(), 'fold')} "
        f"(test subject{'s' if rows['subject'].nunique() > 1 else ''} "
        f"{listing(rows['subject'].unique())}): {error}"
        for (name, error), rows in failed.groupby(["pipeline", "error"], sort=False)
    ]


def _cells(row: dict[str, Any], metric: str, others: list[str]) -> list[str]:
    if row["n_failed"]:
        return ["failed", f"in {row['n_failed']} of {row['n_folds']}"]
    return [
        number(row[metric]),
        interval(row[f"{metric}_low"], row[f"{metric}_high"]),
        *(f"{row[name]:.1f}" if name == "itr" else number(row[name]) for name in others),
        duration(row["fit_s"]),
        duration(row["latency_s"]),
    ]
