"""Prints the result tables and the conclusions of ``run``, ``tune`` and ``compare``."""

import re
from collections import defaultdict

import pandas as pd
from rich.console import Console
from rich.table import Table

from bciexp.errors import counted, joined
from bciexp.evaluation.metrics import METRIC_WORDS, chance_of
from bciexp.report.pages import analysis_caveats, caveat_suffix, dataset_description
from bciexp.report.replay_report import STREAM_LEGEND
from bciexp.report.study_report import StudyReport
from bciexp.report.terminal import fit_to, new_table, table_of
from bciexp.report.text_tables import (
    STAR_NOTE,
    TextRow,
    differing_traits,
    interval_of,
    pair_row,
    published_rows,
    ranking_legend,
    ranking_rows,
    scored_control_rows,
    skipped_control_lines,
    starred_name,
    stream_rows,
    transfer_cells,
    tuned_rows,
    winning_sentences,
)
from bciexp.results.analysis import Analysis, DatasetResults
from bciexp.results.headsets import headsets_of
from bciexp.results.lead_text import finding_of
from bciexp.results.number_text import duration_text, gap_text, gap_unit, number_cell
from bciexp.results.tables import by_condition, condition_name
from bciexp.results.two_launches import ScoredLaunch, changes, failures


def print_results(analysis: Analysis, console: Console) -> None:
    """Print each dataset's tables, any ranking over datasets and planned tests, and the verdict."""
    console.print(analysis.name, style="bold")
    for dataset in analysis.datasets:
        _print_dataset(dataset, console)
    if analysis.has_several_datasets:
        console.print(f"All datasets{analysis_caveats(analysis)}", style="bold")
        _print_rows(console, ranking_rows(analysis), n_text_columns=1)
        _print_paragraph(console, ranking_legend(analysis.across.metric), style="dim")
        console.print()
    pairs = analysis.across.pairs if analysis.has_several_datasets else analysis.pair_table
    if len(pairs) and pairs["first"].eq(analysis.across.reference).all():
        table = table_of(list(map(pair_row, pairs.to_dict("records"))), n_text_columns=3)
        console.print(fit_to(table, console.width, min_columns=4))
        console.print()
    headline, *paragraphs = analysis.verdict
    _print_paragraph(console, headline, style="bold")
    for paragraph in paragraphs:
        _print_paragraph(console, paragraph)
    console.print()


def _print_paragraph(console: Console, text: str, style: str | None = None) -> None:
    """Print prose. A terminal breaks its lines between words, and a pipe gets it as one line."""
    console.print(text, style=style, soft_wrap=not console.is_terminal)


def _print_rows(console: Console, rows: list[TextRow], *, n_text_columns: int) -> None:
    """Print a table, unless it has no rows. The columns after the text columns are numbers."""
    if rows:
        console.print(table_of(rows, n_text_columns))
        console.print()


def _print_dataset(dataset: DatasetResults, console: Console) -> None:
    metric = dataset.comparison.metric
    _print_paragraph(console, dataset_description(dataset.record))
    console.print()
    for condition, summary in by_condition(dataset.tables.summary, dataset.conditions):
        summary = summary.sort_values(metric, ascending=False, kind="stable")
        if condition:
            console.print(condition_name(condition), style="bold")
        console.print(fit_to(_score_table(dataset, summary), console.width, min_columns=3))
        console.print()
        _print_rows(console, tuned_rows(summary, dataset.record), n_text_columns=2)
        _print_rows(console, _transfer_rows(summary, metric), n_text_columns=1)
        streams = summary.assign(as_a_stream=summary["pipeline"])  # for the first column's header
        _print_rows(console, stream_rows(streams, ["as_a_stream"]), n_text_columns=1)
        _print_rows(console, _real_and_artificial_rows(summary), n_text_columns=1)
        _print_rows(console, published_rows(summary), n_text_columns=2)
    headsets = [each.sentence() for each in headsets_of(dataset)]
    if found := [*winning_sentences(dataset.tables.candidates), *headsets]:
        for sentence in found:
            _print_paragraph(console, sentence)
        console.print()
    _print_rows(console, scored_control_rows(dataset.tables.controls), n_text_columns=2)
    for footnote in _footnotes(dataset):
        _print_paragraph(console, footnote, style="dim")
    console.print()


def _score_table(dataset: DatasetResults, summary: pd.DataFrame) -> Table:
    """Show one condition by the ranking metric and two others, with a last row for chance."""
    metric = dataset.comparison.metric
    # `itr` is the information transfer rate, in bits per minute.
    usual_metrics = ["accuracy", "roc_auc", "itr" if "itr" in summary else "kappa"]
    candidates = [name for name in usual_metrics if name != metric]
    other_metrics = [candidates[0], candidates[-1]]  # room for two, so roc_auc is only a fallback
    other_headers = [METRIC_WORDS.get(name, "bit/min") for name in other_metrics]  # itr has none
    headers = ["pipeline", METRIC_WORDS[metric], "95% interval", *other_headers, "fit", "latency"]
    table = new_table(*headers, numbers_from=1)
    for row in summary.to_dict("records"):
        traits = ", ".join(differing_traits(dataset, row["pipeline"]).values())
        name = f"{starred_name(row)} ({traits})" if traits else starred_name(row)
        if row["n_failed"]:
            table.add_row(name, "failed", f"in {row['n_failed']} of {row['n_folds']}", style="red")
            continue
        cells = [number_cell(row[metric]), interval_of(row, metric)]
        cells += [number_cell(row[other], 1 if other == "itr" else 3) for other in other_metrics]
        table.add_row(name, *cells, duration_text(row["fit_s"]), duration_text(row["latency_s"]))

    def chance_cell(name: str) -> str:
        return "0" if name == "itr" else number_cell(chance_of(name, summary["chance"].iloc[0]))

    table.add_row("chance", chance_cell(metric), "", *map(chance_cell, other_metrics), style="dim")
    return table


def _transfer_rows(summary: pd.DataFrame, metric: str) -> list[TextRow]:
    """Show the scores of models trained only on the test subject's calibration trials."""
    if "n_harmed" not in summary:
        return []
    return [
        {"without transfer": starred_name(row), **transfer_cells(row, metric)}
        for row in summary.dropna(subset="n_harmed").to_dict("records")
    ]


def _real_and_artificial_rows(summary: pd.DataFrame) -> list[TextRow]:
    """Show the accuracy by kind of subject, if a dataset mixes real and artificial subjects."""
    if "accuracy_real" not in summary:
        return []
    return [
        {
            "accuracy": row["pipeline"],  # the first column's header serves as the table's title
            "real subjects": number_cell(row["accuracy_real"]),
            "artificial subjects": number_cell(row["accuracy_artificial"]),
        }
        for row in summary.to_dict("records")
    ]


def _footnotes(dataset: DatasetResults) -> list[str]:
    summary = dataset.tables.summary
    units = "subjects" if summary["n_subjects"].max() > 1 else "the folds of one subject"
    footnotes = [
        f"Means over {units}; fit is per fold, latency per trial. Always naming a subject's "
        f"commonest class scores {summary['majority'].mean():.3f}."
    ]
    for row in summary.to_dict("records"):
        if row.get("n_seeds", 0) > 1:
            footnotes.append(
                f"{row['pipeline']}: the mean of {row['n_seeds']:.0f} seeds, with a standard "
                f"deviation of {row['accuracy_seed_sd']:.3f} in accuracy."
            )
    if len(dataset.tables.replay):
        footnotes.append(STREAM_LEGEND)
    if summary["uses_unlabelled_test"].any():
        footnotes.append(STAR_NOTE)
    published = dataset.record.experiment.published
    if published and published.note and summary.columns.str.startswith("published_").any():
        footnotes.append(f"Published figures: {published.note}")
    return [*footnotes, *skipped_control_lines(dataset.tables.controls)]


def print_winners(report: StudyReport, console: Console) -> None:
    """Print each search's best trial, and with several objectives its whole Pareto front."""
    studies = report.studies
    record, objectives = studies.record, studies.tuning.objectives
    console.print(record.experiment.name, style="bold")
    _print_paragraph(console, dataset_description(record, with_folds=False))
    console.print()
    headers = ["pipeline", "subject", "search trial", "selection score", "corrected", "channels"]
    if "latency" in objectives:
        headers.append("latency")
    table = new_table(*headers, "settings")
    for _, front in studies.front.groupby("study", sort=False):
        for row in front.sort_values("selection_score", ascending=False).to_dict("records"):
            cells = [row["pipeline"], str(row["subject"]), str(row["trial"])]
            cells += [number_cell(row["selection_score"]), number_cell(row["corrected_score"])]
            cells.append(str(int(row["n_channels"])))
            if "latency" in objectives:
                cells.append(duration_text(row["latency_s"]))
            cells.append(report.settings_cell(row))
            table.add_row(*cells, style=None if row["chosen"] else "dim")
    console.print(table)
    footnote = (
        f"\nA selection score ({studies.tuning.metric}) is the best of many tries, so it is too "
        "high. The corrected one allows for that. `bciexp run` on the same file gives the "
        "held-out score."
    )
    _print_paragraph(console, footnote, style="dim")
    if len(objectives) > 1:
        footnote = "The rows are the Pareto front: no search trial is both better and cheaper."
        _print_paragraph(console, footnote, style="dim")


def print_changes(a: ScoredLaunch, b: ScoredLaunch, console: Console) -> None:
    """Print what differs between two launches."""
    for letter, launch in (("A", a), ("B", b)):
        shuffled = launch.experiment["shuffle_labels"]
        caveats = caveat_suffix(simulated=launch.about["simulated"], shuffled=shuffled)
        console.print(f"{letter}: {launch.name}{caveats}", style="bold")
    console.print()
    rows = [
        {"differs in": each.kind, "what": each.what, "A": _cut(each.a), "B": _cut(each.b)}
        for each in changes(a, b)
    ]
    _print_rows(console, rows, n_text_columns=4)
    kinds = {row["differs in"] for row in rows}
    if same := [kind for kind in ("settings", "code", "data") if kind not in kinds]:
        console.print(f"The same in both: {joined(same)}.\n")


def _cut(value: str) -> str:
    """Shorten a hash, as git does."""
    return value[:8] if re.fullmatch("[0-9a-f]{32,}", value) else value


def print_paired_scores(
    pairs: pd.DataFrame, a: ScoredLaunch, b: ScoredLaunch, console: Console
) -> None:
    """Print each pipeline's scores in two launches, and which of them changed."""
    name_columns = [name for name in ("dataset", "condition") if pairs[name].nunique() > 1]
    rows, names_by_finding = [], defaultdict(list)
    for pair in pairs.to_dict("records"):
        names = {column: pair[column] for column in ("pipeline", *name_columns)}
        test = {k: cell for k, cell in pair_row(pair).items() if k not in ("pipeline", "against")}
        scores = {"A": number_cell(pair["a"]), "B": number_cell(pair["b"])}
        rows.append(names | {"B is": test.pop("finding")} | scores | test)
        gap = gap_text(pair["difference"], pair["metric"], signed=True) + gap_unit(pair["metric"])
        names_by_finding[finding_of(pair)].append(f"{', '.join(names.values())} ({gap})")
    table = table_of(rows, n_text_columns=2 + len(name_columns))
    console.print(fit_to(table, console.width, min_columns=5 + len(name_columns)))
    metrics = joined(METRIC_WORDS[metric] for metric in pairs["metric"].unique())
    is_partial = pairs["n_splits"] < pairs["n_splits_b"]
    splits = counted(pairs["n_splits"].max(), "split")
    some = f" of B's {pairs['n_splits_b'].max()}" if is_partial.any() else ""
    footnote = f"\nMean {metrics} on what both have in common: {splits}{some}.\n"
    _print_paragraph(console, footnote, style="dim")
    clauses = [
        f"clearly {finding} in {joined(names_by_finding[finding], most=4)}"
        for finding in ("better", "worse")
        if finding in names_by_finding
    ]
    headline = f"B is {', and '.join(clauses)}." if clauses else "No score has clearly changed."
    if names_by_finding.keys() == {"tied"}:
        headline = "The paired scores are the same."
    elif not changes(a, b):
        headline += " Something that is not recorded differs, such as a file that your code reads."
    if failed := failures(a, b):
        headline = f"{joined(failed)}, and a pipeline is not paired where it failed. {headline}"
    if "one seed" in names_by_finding:
        headline += " A pipeline that is random in training needs `seeds: 3` for a test."
    _print_paragraph(console, headline, style="bold")
