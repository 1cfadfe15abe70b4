"""The result tables as rows of text, which the console, the HTML report and LaTeX all show."""

import math
from collections.abc import Sequence

import pandas as pd

from bciexp.evaluation.metrics import METRIC_WORDS, PROBABILITY_METRICS
from bciexp.results.analysis import Analysis, DatasetResults
from bciexp.results.headsets import Headsets
from bciexp.results.lead_text import finding_of, subjects_needed_text
from bciexp.results.number_text import (
    duration_text,
    gap_text,
    gap_unit,
    interval_cell,
    number_cell,
    p_text,
)
from bciexp.results.reliance import LEANS, lacks_eog
from bciexp.results.scores import ALONE_COLUMNS, harmed_text
from bciexp.results.studies import winning_text
from bciexp.results.tables import TableRow, without_members
from bciexp.results.traits import trait_text, varying_traits
from bciexp.spec.record import Record

STAR_NOTE = "* Uses the test subject's unlabelled trials."

TextRow = dict[str, str]
"""The cells of one row, by their headers."""

# The columns of the summary that the report shows, in this order, with their headers.
_SCORE_HEADERS = METRIC_WORDS | {
    "balanced_accuracy": "balanced",
    "itr": "bit/min",
    "brier": "Brier",
    "calibration_error": "calibration error",
    "accuracy_seed_sd": "seed SD",
    "accuracy_real": "real subjects",
    "accuracy_artificial": "artificial ones",
    "accuracy_shuffled": "shuffled labels",
}
_TIME_HEADERS = {"fit_s": "fit", "latency_s": "latency", "latency_p99_s": "p99"}
# The scores from replaying the test runs as a live stream, each with its header and its decimals.
_STREAM_CELLS = {
    "accuracy": ("trial accuracy", 3),
    "hit_rate": ("hits", 3),
    "chance_hit_rate": ("chance", 3),
    "false_per_minute": ("false a minute", 2),
    "delay_s": ("delay (s)", 1),
    "nmcc": ("nMCC", 3),  # (Matthews correlation + 1) / 2
    "mse": ("MSE", 3),
    "mse_of_zero": ("MSE of 0", 3),  # the error of always answering 0
}


def ordered_summary(dataset: DatasetResults) -> pd.DataFrame:
    """Sort the summary by condition, and within each condition put the best pipeline first."""
    columns = [*dataset.conditions, dataset.comparison.metric]
    ascending = [True] * len(dataset.conditions) + [False]
    return dataset.tables.summary.sort_values(columns, ascending=ascending, kind="stable")


def score_rows(dataset: DatasetResults) -> list[TextRow]:
    """Make the report's main table: a row for each pipeline and condition."""
    summary, metric = ordered_summary(dataset), dataset.comparison.metric
    other_columns = [
        column
        for column in _SCORE_HEADERS
        if column in summary
        and column not in (metric, "f1_macro")  # F1 is shown only if it is the ranking metric
        and (column not in PROBABILITY_METRICS or summary[column].notna().any())
    ]
    rows = []
    for row in summary.to_dict("records"):
        cells = {"pipeline": starred_name(row), **_plain_cells(row, dataset.conditions)}
        cells[_SCORE_HEADERS[metric]] = "failed" if row["n_failed"] else number_cell(row[metric])
        cells["95% interval"] = interval_of(row, metric)
        cells |= transfer_cells(row, metric)
        cells |= {_SCORE_HEADERS[column]: number_cell(row[column]) for column in other_columns}
        cells |= {header: duration_text(row[column]) for column, header in _TIME_HEADERS.items()}
        for trait, text in differing_traits(dataset, row["pipeline"]).items():
            # The trait "causal" is headed "filters". A condition of the same name takes precedence.
            cells.setdefault("filters" if trait == "causal" else trait, text)
        rows.append(cells | _plain_cells(row, ["target_use"]))
    return rows


def interval_of(row: TableRow, column: str) -> str:
    return interval_cell(row[f"{column}_low"], row[f"{column}_high"])


def _plain_cells(row: TableRow, columns: Sequence[str]) -> TextRow:
    return {column.replace("_", " "): str(row[column]) for column in columns}


def starred_name(row: TableRow) -> str:
    """Return a pipeline's name, with a star if it uses the test subject's unlabelled trials."""
    return f"{row['pipeline']} *" if row["uses_unlabelled_test"] else str(row["pipeline"])


def differing_traits(dataset: DatasetResults, pipeline: str) -> dict[str, str]:
    """Describe a pipeline's band, window and causality, each only if pipelines differ in it."""
    traits = varying_traits(list(dataset.traits.values()))
    return {
        trait: trait_text(trait, dataset.traits[pipeline][trait])
        for trait in traits
        if trait != "target_use"  # which always has its own column
    }


def transfer_cells(row: TableRow, metric: str) -> TextRow:
    """Show the score without transfer learning, and how many subjects do better that way."""
    if "n_harmed" not in row:
        return {}
    return {"alone": number_cell(row[ALONE_COLUMNS[metric]]), "harmed": harmed_text(row)}


def tuned_rows(
    summary: pd.DataFrame, record: Record, conditions: Sequence[str] = ()
) -> list[TextRow]:
    """Show each tuned pipeline's inner (selection) and held-out scores, and their difference."""
    rows = []
    for row in summary.dropna(subset="selection_score").to_dict("records"):
        tuning = record.experiment_of(row["pipeline"]).tuning
        assert tuning, "a pipeline with a selection score was tuned"
        rows.append(
            {
                "tuned in each fold": row["pipeline"],
                **_plain_cells(row, conditions),
                "metric": tuning.metric,
                "held out": number_cell(row[tuning.metric]),
                "selection": number_cell(row["selection_score"]),
                "optimism": "-" if math.isnan(row["optimism"]) else f"{row['optimism']:+.3f}",
                "channels": f"{row['n_channels']:.1f}",
                "search": duration_text(row["tune_s"]),
            }
        )
    return rows


def winning_sentences(candidates: pd.DataFrame) -> list[str]:
    """Say for each search which kinds of model, bands and times have won."""
    sentences = []
    for pipeline, rows in without_members(candidates).groupby("pipeline", sort=False):
        if texts := winning_text(rows):
            clauses = [f"{trait.capitalize()}: {text}." for trait, text in texts.items()]
            sentences.append(f"What won in {pipeline}. {' '.join(clauses)}")
    return sentences


def headset_rows(series: Sequence[Headsets]) -> list[TextRow]:
    """Show each size's usual electrodes, how much the folds agree on them, and its score."""
    return [
        {
            "pipeline": each.pipeline,
            "most often chosen": " ".join(each.electrodes) or "not searched",
            "electrodes": str(each.size),
            "stability": f"{each.stability:.0%}" if each.electrodes else "-",
            METRIC_WORDS[headsets.metric]: number_cell(each.score),
        }
        for headsets in series
        for each in headsets.scores
    ]


def published_rows(summary: pd.DataFrame) -> list[TextRow]:
    """Show each result that a paper published next to the one that was measured here."""
    columns = [column for column in summary if column.startswith("published_")]
    rows = []
    for row in summary.to_dict("records"):
        pipeline = row["pipeline"] + (f", {row['classes']}" if "classes" in row else "")
        measured = row | {"seconds": (row["fit_s"] + row["predict_s"]) * row["n_folds"]}
        for column in columns:
            quantity, published = column.removeprefix("published_"), row[column]
            if pd.isna(published):
                continue
            is_measured = isinstance(measured.get(quantity), float)
            rows.append(
                {
                    "pipeline": pipeline,
                    "figure": quantity,
                    "published": published if isinstance(published, str) else f"{published:g}",
                    "measured": number_cell(measured[quantity]) if is_measured else "-",
                }
            )
    return rows


def stream_rows(
    table: pd.DataFrame, name_columns: Sequence[str], *, with_interval: bool = False
) -> list[TextRow]:
    """Show the scores of simulated online decoding. ``name_columns`` identify each row."""
    if "nmcc" not in table:  # every replayed pipeline has this score
        return []
    rows = []
    for row in table.dropna(subset="nmcc").to_dict("records"):
        cells = _plain_cells(row, name_columns)
        for column, (header, digits) in _STREAM_CELLS.items():
            if column in row:
                cells[header] = number_cell(row[column], digits)
            if column == "hit_rate" and with_interval:
                cells["95% interval"] = interval_of(row, column)
        rows.append(cells)
    return rows


def pair_row(pair: TableRow) -> TextRow:
    """Show the test of one pair of pipelines."""
    metric = pair["metric"]
    difference, low, high = (
        gap_text(pair[column], metric, signed=True) for column in ("difference", "low", "high")
    )
    difference_header = gap_unit(metric).strip() or "difference"
    return {
        "pipeline": pair["first"],
        "against": pair["second"],
        "finding": finding_of(pair),
        difference_header: difference,
        "95% interval": "-" if math.isnan(pair["low"]) else f"{low} to {high}",
        "better : worse": f"{pair['wins']} : {pair['losses']}",
        "p": p_text(pair["p"]),
        "p, Holm": p_text(pair["p_holm"]),
        "subjects needed": "-" if math.isnan(pair["n_needed"]) else subjects_needed_text(pair),
    }


def scored_control_rows(controls: pd.DataFrame) -> list[TextRow]:
    return [
        {
            "control": row["control"],
            "reads": row["reads"],
            METRIC_WORDS[row["metric"]]: number_cell(row["score"]),
            "95% interval": interval_cell(row["low"], row["high"]),
            "above chance": "yes" if row["above_chance"] else "no",
        }
        for row in controls.to_dict("records")
        if not row["skipped"]
    ]


def skipped_control_lines(controls: pd.DataFrame) -> list[str]:
    return [
        f"The control {row['control']} was skipped: {row['skipped']}."
        for row in controls.to_dict("records")
        if row["skipped"]
    ]


def reliance_text_rows(dataset: DatasetResults, control: TableRow) -> list[TextRow]:
    """Show each pipeline's accuracy on the trials that a control gets right, and gets wrong."""
    reliance = dataset.tables.reliance
    rows = reliance[reliance["control"] == control["control"]].to_dict("records")
    by_pipeline = {row["pipeline"]: row for row in rows}
    best_first = [
        by_pipeline[name] for name in dataset.comparison.unit_scores if name in by_pipeline
    ]
    # Without EOG, the eye control reads frontal EEG, so its evidence is weaker.
    leans = "likely leans on it" if lacks_eog(control) else "leans on it"
    return [
        {
            "pipeline": row["pipeline"],
            "finding": leans if row["finding"] == LEANS else row["finding"],
            f"where it is right ({row['n_right']} trials)": _accuracy_cell(row, "right"),
            f"where it is wrong ({row['n_wrong']})": _accuracy_cell(row, "wrong"),
            "p, Holm": p_text(row["p"]),
        }
        for row in best_first
    ]


def _accuracy_cell(row: TableRow, side: str) -> str:
    accuracy = row[f"accuracy_where_{side}"]
    if math.isnan(accuracy):
        return "-"
    return f"{accuracy:.3f} ({interval_of(row, side)})"


def ranking_rows(analysis: Analysis) -> list[TextRow]:
    """Show each pipeline's score on each dataset, and last a row for chance."""
    summary = analysis.tables.summary
    adapting = set(summary["pipeline"][summary["uses_unlabelled_test"]])
    rows = []
    for row in analysis.across.ranking.to_dict("records"):
        pipeline = row["pipeline"]
        cells = {"pipeline": f"{pipeline} *" if pipeline in adapting else pipeline}
        for dataset in analysis.datasets:
            if pipeline in dataset.record.skipped:
                cells[dataset.name] = "skipped"
            elif pipeline in dataset.tracebacks:
                cells[dataset.name] = "failed"
            else:
                cells[dataset.name] = number_cell(row[dataset.name])
        cells["mean"] = number_cell(row["mean"])
        cells["mean rank"] = number_cell(row["mean_rank"], digits=1)
        rows.append(cells)
    chances = {dataset.name: f"{dataset.comparison.chance:.3f}" for dataset in analysis.datasets}
    return [*rows, {"pipeline": "chance", **chances, "mean": "", "mean rank": ""}]


def ranking_legend(metric: str) -> str:
    return (
        f"Each cell is the mean {METRIC_WORDS[metric]} over a dataset's subjects. The mean weighs "
        "a dataset by the root of its number of subjects; the mean rank counts all alike."
    )
