"""From replayed runs to their tables."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bciexp.data.recording import Subject
from bciexp.evaluation.statistics import mean_interval
from bciexp.online.commands import IDLE
from bciexp.online.metrics import CommandEvaluator, Tally, evaluators, thresholds_along
from bciexp.online.options import TIMING
from bciexp.online.replayed import Replayed, ReplayedRun
from bciexp.online.rule import Rule
from bciexp.online.truth import UNKNOWN

SCORES = ("hit_rate", "false_per_minute", "delay_s", "nmcc")
FURTHER = ("chance_hit_rate", "idle_false_per_minute", "mse", "mse_of_zero")
_OF_RULE = ("threshold", *TIMING, "temperature")
_SHARES = ("hit_rate", "nmcc")
_CURVE_POINTS, _CURVE_SHIFTS = 24, 5
_TIMELINE_S = 150
_NO_TASK = "rest"


def subject_table(folds: Sequence[Replayed]) -> pd.DataFrame:
    """A row for each subject with labels, over all the folds that test it."""
    rows = []
    for subject, pairs in _by_subject(folds).items():
        tally = Tally.of_all(evaluator.tally(rule) for evaluator, rule in pairs)
        counts = {
            name: getattr(tally, name) for name in ("n_tasks", "n_hits", "n_false", "minutes")
        }
        rules = pd.DataFrame(vars(rule) for _, rule in pairs)[[*_OF_RULE]].mean()
        rows.append({"subject": subject, **tally.scores(), **counts, **rules})
    return pd.DataFrame(rows)


def curve_table(folds: Sequence[Replayed]) -> pd.DataFrame:
    """The means over subjects for each of many thresholds, had it been every subject's."""
    subjects, rows = _by_subject(folds).values(), []
    confidences = (evaluator.confidences for pairs in subjects for evaluator, _ in pairs)
    for threshold in thresholds_along(confidences, _CURVE_POINTS) if subjects else []:
        each = [
            Tally.of_all(
                evaluator.tally_of(
                    evaluator.commands(replace(rule, threshold=threshold)), _CURVE_SHIFTS
                )
                for evaluator, rule in pairs
            ).scores()
            for pairs in subjects
        ]
        means = pd.DataFrame(each)[["hit_rate", "false_per_minute", "chance_hit_rate"]].mean()
        rows.append({"threshold": threshold, **means})
    return pd.DataFrame(rows)


def decision_tables(replayed: Replayed) -> Iterator[pd.DataFrame]:
    """For each run, a row for each decision."""
    for run, evaluator in zip(replayed.runs, evaluators(replayed), strict=True):
        yield _decisions(replayed, run, evaluator)


def timeline_table(replayed: Replayed) -> pd.DataFrame:
    """The start of the first run with any decision, with what its figure needs."""
    if (run := next((own for own in replayed.runs if len(own.trace)), None)) is None:
        return pd.DataFrame()
    trace, truth, rule = run.trace, run.truth, replayed.rule
    evaluator = CommandEvaluator(replayed, run, rule)
    table = _decisions(replayed, run, evaluator)
    tasks = evaluator.labels if rule.cued or truth is None else truth.at(trace.times)
    table = table.drop(columns=table.filter(regex="^score_").columns).assign(
        task=_names(replayed, tasks, idle=""),
        threshold=rule.threshold,
        cued=rule.cued,
        **{f"evidence_{replayed.classes[c]}": evaluator.evidence[:, c] for c in replayed.commands},
    )
    start = truth.tasks[0, 0] - 10 if truth is not None and len(truth.tasks) else 0
    return table[table["time_s"].between(start, max(start, trace.times[0]) + _TIMELINE_S)]


def summary_columns(table: pd.DataFrame) -> dict[str, float]:
    """From one pipeline's `subject_table`, the means over subjects."""
    found: dict[str, float] = {}
    for name in SCORES if len(table) else ():
        mean, low, high = mean_interval(table[name].dropna().to_numpy())
        low, high = np.clip([low, high], 0, 1 if name in _SHARES else math.inf)
        found |= {name: mean, f"{name}_low": low, f"{name}_high": high}
    if "mse" in table and table["simulated"].nunique() > 1:  # a competition left those out
        found["mse_real"] = table["mse"][~table["simulated"]].mean()
    return found | {name: table[name].mean() for name in FURTHER if name in table}


def stream_sentence(row: Mapping[str, Any]) -> str:
    """From a row of the summary that has `summary_columns`."""
    if not row["hit_rate"] and not row["false_per_minute"]:
        return (
            f"As a stream, {row['pipeline']} gives no command, as nothing reaches its threshold. "
            "A lower one, more training trials or a rest class may help."
        )
    delay = "" if math.isnan(row["delay_s"]) else f", {row['delay_s']:.1f} s after their cue"
    return (
        f"As a stream, {row['pipeline']} hits {row['hit_rate']:.0%} of the tasks{delay}, with "
        f"{row['false_per_minute']:.1f} false commands a minute. The same commands at other times "
        f"would hit {row['chance_hit_rate']:.0%}."
    )


def _by_subject(folds: Sequence[Replayed]) -> dict[Subject, list[tuple[CommandEvaluator, Rule]]]:
    found = defaultdict(list)
    for replayed in folds:
        for run, evaluator in zip(replayed.runs, evaluators(replayed), strict=True):
            if run.truth is not None:
                found[run.subject].append((evaluator, replayed.rule))
    return found


def _decisions(replayed: Replayed, run: ReplayedRun, evaluator: CommandEvaluator) -> pd.DataFrame:
    rule, trace = replayed.rule, run.trace
    outcomes = evaluator.outcomes(commands := evaluator.commands(rule))
    return pd.DataFrame(
        {
            **{key: [getattr(run, key)] * len(trace) for key in ("subject", "session", "run")},
            "time_s": trace.times,
            "cue_s": trace.cues,
            "predicted": _names(replayed, trace.predicted, idle=""),
            "label": _names(replayed, evaluator.labels, idle=rule.idle or _NO_TASK),
            "command": _names(replayed, commands, idle=""),
            "outcome": [outcomes.get(index, "") for index in range(len(trace))],
            **{f"score_{name}": trace.scores[:, i] for i, name in enumerate(replayed.classes)},
        }
    )


def _names(replayed: Replayed, codes: Any, *, idle: str) -> list[str]:
    names = dict(enumerate(replayed.classes)) | {IDLE: idle, UNKNOWN: ""}
    return [names[code] for code in codes.tolist()]
