"""The tables that score a pipeline as a stream, from its replayed runs.

A replay decodes continuous runs as if they were live. Each sliding window gives a *decision*, and a
`Rule` turns decisions whose evidence passes a threshold into *commands*. A *task* is a period in
which the person does what a cue asked for. It is *hit* if its first command is right.

A `Replayed` is one fold's replay. A run's ``trace`` has its decisions, and its ``truth`` has its
tasks, or is None if the run has no labels.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bciexp.data.recording import Subject
from bciexp.dsp import Array
from bciexp.evaluation.statistics import mean_interval
from bciexp.online.command_scores import CommandEvaluator, Tally, evaluators, thresholds_along
from bciexp.online.commands import IDLE
from bciexp.online.replay import UNKNOWN, Replayed, ReplayedRun
from bciexp.online.rule import TIMING, Rule
from bciexp.results.tables import TableRow

STREAM_SCORES = {"hit_rate": 1, "false_per_minute": math.inf, "delay_s": math.inf, "nmcc": 1}
"""The scores that get an interval in the summary, each with its highest possible value."""

_SCORES_WITHOUT_INTERVAL = ("chance_hit_rate", "idle_false_per_minute", "mse", "mse_of_zero")
_COUNT_COLUMNS = ("n_tasks", "n_hits", "n_false", "minutes")
_RULE_COLUMNS = ["threshold", *TIMING, "temperature"]
_CURVE_POINTS = 24  # thresholds on the curve
_CURVE_SHIFTS = 5  # the chance level is the mean score of this many time shifts of the commands
_TIMELINE_S = 150  # the duration that the timeline figure shows
_BEFORE_FIRST_TASK_S = 10

_RunAndRule = tuple[CommandEvaluator, Rule]
"""The evaluator of one run's commands, and the rule that the run's fold chose."""


def stream_score_table(folds: Sequence[Replayed]) -> pd.DataFrame:
    """Make a row for each subject whose runs have labels, over all the folds that test them."""
    rows = []
    for subject, runs in _labelled_runs_by_subject(folds).items():
        tally = Tally.of_all(evaluator.tally(rule) for evaluator, rule in runs)
        counts = {name: getattr(tally, name) for name in _COUNT_COLUMNS}
        # Each fold may have chosen another rule, so its settings are averaged over the runs.
        mean_rule = pd.DataFrame(vars(rule) for _, rule in runs)[_RULE_COLUMNS].mean()
        rows.append({"subject": subject, **tally.scores(), **counts, **mean_rule})
    return pd.DataFrame(rows)


def threshold_curve_table(folds: Sequence[Replayed]) -> pd.DataFrame:
    """Make a row for each of a range of thresholds, with the mean scores over subjects."""
    runs_per_subject = list(_labelled_runs_by_subject(folds).values())
    if not runs_per_subject:
        return pd.DataFrame()
    confidences = (evaluator.confidences for runs in runs_per_subject for evaluator, _ in runs)
    rows = []
    for threshold in thresholds_along(confidences, _CURVE_POINTS):
        scores = pd.DataFrame([_scores_at(threshold, runs) for runs in runs_per_subject])
        means = scores[["hit_rate", "false_per_minute", "chance_hit_rate"]].mean()
        rows.append({"threshold": threshold, **means})
    return pd.DataFrame(rows)


def _scores_at(threshold: float, runs: Sequence[_RunAndRule]) -> dict[str, float]:
    """Score one subject's runs, with this threshold in place of each rule's own."""
    tallies = []
    for evaluator, rule in runs:
        commands = evaluator.commands(replace(rule, threshold=threshold))
        tallies.append(evaluator.tally_of(commands, _CURVE_SHIFTS))
    return Tally.of_all(tallies).scores()


def _labelled_runs_by_subject(folds: Sequence[Replayed]) -> dict[Subject, list[_RunAndRule]]:
    by_subject = defaultdict(list)
    for replayed in folds:
        for run, evaluator in zip(replayed.runs, evaluators(replayed), strict=True):
            if run.truth is not None:
                by_subject[run.subject].append((evaluator, replayed.rule))
    return by_subject


def decision_tables(replayed: Replayed) -> Iterator[pd.DataFrame]:
    """Yield a table for each run, with a row for each decision."""
    for run, evaluator in zip(replayed.runs, evaluators(replayed), strict=True):
        yield _decision_table(replayed, run, evaluator)


def timeline_table(replayed: Replayed) -> pd.DataFrame:
    """Make the rows for the timeline figure: the start of the first run that has any decision."""
    run = next((run for run in replayed.runs if len(run.trace)), None)
    if run is None:
        return pd.DataFrame()
    rule, truth = replayed.rule, run.truth
    evaluator = CommandEvaluator(replayed, run, rule)
    # The task to show at each decision. If decisions follow cues, that is the cue's class. In a
    # self-paced run, it is the task that is under way at the decision's time.
    task_codes = evaluator.labels if rule.cued or truth is None else truth.at(run.trace.times)
    table = _decision_table(replayed, run, evaluator)
    table = table.drop(columns=table.filter(regex="^score_").columns)
    table["task"] = _class_names(replayed, task_codes)
    table = table.assign(threshold=rule.threshold, cued=rule.cued)
    for code in replayed.commands:  # the indices of the classes that can be commands
        table[f"evidence_{replayed.classes[code]}"] = evaluator.evidence[:, code]
    start_s = 0
    if truth is not None and len(truth.tasks):
        first_onset_s = truth.tasks[0, 0]
        start_s = first_onset_s - _BEFORE_FIRST_TASK_S
    end_s = max(start_s, run.trace.times[0]) + _TIMELINE_S
    return table[table["time_s"].between(start_s, end_s)]


def _decision_table(
    replayed: Replayed, run: ReplayedRun, evaluator: CommandEvaluator
) -> pd.DataFrame:
    trace = run.trace
    command_codes = evaluator.commands(replayed.rule)
    outcome_by_decision = evaluator.outcomes(command_codes)
    idle_name = replayed.rule.idle or "rest"
    return pd.DataFrame(
        {
            "subject": [run.subject] * len(trace),
            "session": [run.session] * len(trace),
            "run": [run.run] * len(trace),
            "time_s": trace.times,
            "cue_s": trace.cues,
            "predicted": _class_names(replayed, trace.predicted),
            "label": _class_names(replayed, evaluator.labels, idle_name=idle_name),
            "command": _class_names(replayed, command_codes),
            "outcome": [outcome_by_decision.get(index, "") for index in range(len(trace))],
            **{f"score_{name}": trace.scores[:, i] for i, name in enumerate(replayed.classes)},
        }
    )


def _class_names(replayed: Replayed, codes: Array, *, idle_name: str = "") -> list[str]:
    """Turn class indices into names. `IDLE` (no task or command) becomes ``idle_name``."""
    names = dict(enumerate(replayed.classes)) | {IDLE: idle_name, UNKNOWN: ""}
    return [names[code] for code in codes.tolist()]


def stream_summary_columns(scores: pd.DataFrame) -> dict[str, float]:
    """Average one pipeline's `stream_score_table` over subjects, for its row of the summary."""
    columns: dict[str, float] = {}
    if len(scores):
        for name, highest in STREAM_SCORES.items():
            mean, low, high = mean_interval(scores[name].dropna().to_numpy())
            low, high = np.clip([low, high], 0, highest)
            columns |= {name: mean, f"{name}_low": low, f"{name}_high": high}
    if "mse" in scores and scores["simulated"].nunique() > 1:
        # BCI Competition IV dataset 1 mixes real and simulated subjects, and ranked entries by
        # the mean squared error on the real subjects only.
        columns["mse_real"] = scores["mse"][~scores["simulated"]].mean()
    means = {name: scores[name].mean() for name in _SCORES_WITHOUT_INTERVAL if name in scores}
    return columns | means


def stream_sentence(row: TableRow) -> str:
    """Put a row of the summary that has the `stream_summary_columns` into words."""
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
