"""The report of `bciexp tune`: one HTML page that needs nothing else."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from bciexp.errors import joined
from bciexp.evaluation.metrics import WORDS
from bciexp.report.cells import duration, number
from bciexp.report.console import describe_in_one_line, trial_settings
from bciexp.report.methods import study_methods
from bciexp.report.page import page
from bciexp.results.data import StudyTables

_NEAR = 0.01


def study_report(winners: StudyTables, figures: Mapping[str, bytes]) -> str:
    about, search = winners.about, winners.search
    objectives = about["experiment"]["tuning"]["objectives"]
    best = winners.best.to_dict("records")
    front = winners.front.sort_values(["study", "selection_score"], ascending=[True, False])
    return page(
        "study",
        about,
        figures,
        description=describe_in_one_line(about).rpartition(",")[0],
        warnings=[*(f"{name}: {cause}" for name, cause in winners.errors.items()), *winners.notes],
        verdict=_verdict(winners, best, WORDS[objectives[0]]),
        winners=[_winner_row(row, search[search["study"] == row["study"]], about) for row in best],
        front=[_front_row(row, about) for row in front.to_dict("records") if objectives[1:]],
        n_costs=1 + ("latency" in objectives),
        methods=study_methods(about),
    )


def _verdict(winners: StudyTables, best: list[dict[str, Any]], metric: str) -> list[str]:
    if not best:
        return ["No search trial succeeded."]
    if len(best) == 1:
        [row] = best
        n_trials = (winners.search["study"] == row["study"]).sum()
        lines = [
            f"Search trial {row['trial']} of {row['pipeline']} wins among {n_trials}, with a "
            f"selection score of {row['selection_score']:.3f} in {metric}.",
            f"It has {trial_settings(row, len(winners.about['channels'])) or 'every channel'}.",
        ]
    else:
        low, high = (f(row["selection_score"] for row in best) for f in (min, max))
        lines = [
            f"{len(best)} studies have a winner, with selection scores of {low:.3f} to {high:.3f} "
            f"in {metric}."
        ]
    lines.append(
        "A selection score is the best of many tries on the same data, so it is too high: do not "
        "report it, and do not compare pipelines by it. `bciexp run` on the file with the search "
        "in it gives the held-out score, and runs the controls."
    )
    if files := list(winners.experiments):
        lines.append(f"The settings are in {joined(files, 4)}, for `bciexp fit` or for new data.")
    if winners.about["simulated"]:
        lines.append("The data is simulated.")
    return lines


def _names(row: Mapping[str, Any], about: Mapping[str, Any]) -> dict[str, str]:
    subject = {"subject": str(row["subject"])} if row["subject"] != "all" else {}
    settings = trial_settings(dict(row), len(about["channels"]))
    return {
        "pipeline": row["pipeline"],
        **subject,
        "search trial": str(row["trial"]),
        "settings": settings,
    }


def _winner_row(
    row: Mapping[str, Any], trials: pd.DataFrame, about: Mapping[str, Any]
) -> dict[str, str]:
    scores, states = trials["selection_score"], trials["state"].value_counts()
    ended = [f"{states[state]} {state}" for state in ("pruned", "failed") if state in states]
    return _names(row, about) | {
        "selection score": number(row["selection_score"]),
        "first search trial": number(scores.iloc[0]),
        "near the best": str((scores >= row["selection_score"] - _NEAR).sum() - 1),
        "search trials": str(len(trials)) + (f" ({', '.join(ended)})" if ended else ""),
        "time": duration(trials["trial_s"].sum()),
    }


def _front_row(row: Mapping[str, Any], about: Mapping[str, Any]) -> dict[str, str]:
    cells = {
        "selection score": number(row["selection_score"]),
        "channels": f"{row['n_channels']:.0f}",
    }
    if "latency" in about["experiment"]["tuning"]["objectives"]:
        cells["latency"] = duration(row["latency_s"])
    return _names(row, about) | cells
