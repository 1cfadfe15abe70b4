"""The scores of streams, as cells and as prose."""

import math
from collections.abc import Mapping
from typing import Any

import pandas as pd

from bciexp.online.options import TIMING
from bciexp.report.cells import interval

LEGEND = (
    "A task is hit if its first command is right. Chance is the hit rate of the same commands at "
    "other times. False commands come while the person is idle, or name another class than the "
    "task. Delay is from the cue to the hit. nMCC is 0.5 for guessing or silence, and 1 at best."
)
SOURCES = (
    "Hits and false commands: Townsend, Graimann and Pfurtscheller, IEEE TNSRE 12(2), 2004",
    "Pseudo-online scores: Carrara and Papadopoulo, arXiv:2308.11656, 2023",
)
_CELLS = {
    "accuracy": ("trial accuracy", 3),
    "hit_rate": ("hits", 3),
    "chance_hit_rate": ("chance", 3),
    "false_per_minute": ("false a minute", 2),
    "delay_s": ("delay (s)", 1),
    "nmcc": ("nMCC", 3),
    "mse": ("MSE", 3),
    "mse_of_zero": ("MSE of 0", 3),
}


def replay_rows(
    table: pd.DataFrame, keys: list[str], *, intervals: bool = False
) -> list[dict[str, str]]:
    """From the summary or the replay table, those rows that have a stream's scores."""
    if "nmcc" not in table:
        return []
    rows = []
    for row in table.dropna(subset="nmcc").to_dict("records"):
        rows.append(cells := {key.replace("_", " "): str(row[key]) for key in keys})
        for key, (header, digits) in _CELLS.items():
            if key in row:
                cells[header] = "-" if math.isnan(row[key]) else f"{row[key]:.{digits}f}"
            if key == "hit_rate" and intervals:
                cells["95% interval"] = interval(row["hit_rate_low"], row["hit_rate_high"])
    return rows


def threshold_text(threshold: float) -> str:
    """With three digits of what it lacks to 1, where that is little.

    >>> [threshold_text(own) for own in (0.61234, 0.9999912345, 1.0)]
    ['0.612', '0.99999123', '1']
    """
    digits = 2 - math.floor(math.log10(1 - threshold)) if 0.9 < threshold < 1 else 3
    return f"{threshold:.{min(digits, 15)}f}".rstrip("0").rstrip(".")


def rule_text(rule: Mapping[str, Any]) -> str:
    """Of a rule whose values are numbers."""
    if rule["threshold"] == 1:
        return f"{_pace(rule)}, and no command, as the threshold is 1"
    times = ", ".join(f"{key} {rule[key]:g} s" for key in TIMING)
    return f"{_pace(rule)}; threshold {threshold_text(rule['threshold'])}, {times}"


def threshold_meaning(rule: Mapping[str, Any]) -> str:
    """What the threshold of a rule whose values are numbers does."""
    if rule["threshold"] == 0:
        return "With a threshold of 0, the leading class becomes a command however weak its lead."
    if rule["threshold"] == 1:
        return "The threshold is the evidence that a command needs, and none can be above 1."
    text = "A class becomes a command once its evidence, a share from 0 to 1, "
    text += "has stayed above the threshold." if rule["dwell"] else "is above the threshold."
    if rule["threshold"] > 0.99:
        text += " A threshold near 1 is no fault: many classifiers are very sure even when wrong."
    return text


def replay_methods(replay: Mapping[str, Any], who: str = "Causal pipelines") -> str:
    """From an experiment's resolved section."""
    names = {"threshold": "threshold", "gather": "time of gathering", "dwell": "dwell time"}
    names["refractory"] = "refractory period"
    fixed = [key for key in names if isinstance(replay[key], int | float)]
    values = ", ".join(
        f"the {names[key]} was {replay[key]:g}{'' if key == 'threshold' else ' s'}" for key in fixed
    )
    text = f"{who} were also replayed on the continuous test runs, with {_pace(replay)}"
    text += f"; {values}." if values else "."
    text += f" The class {replay['idle']} gave no command." if replay["idle"] else ""
    if chosen := [names[key] for key in names if key not in fixed]:
        text += (
            f" In each fold, the {' and the '.join(chosen)} with the most hits within "
            f"{replay['false_per_minute']:g} false commands a minute came from training runs, each "
            "decoded by a pipeline that was fitted without it."
        )
    if replay["cued"]:
        return text
    span = f"A command counted for a task from its cue until {replay['grace']:g} s after its end"
    return f"{text} {span}, and tasks without an end of their own lasted {replay['task']:g} s."


def _pace(rule: Mapping[str, Any]) -> str:
    return "a decision after each cue" if rule["cued"] else f"a decision every {rule['every']:g} s"
