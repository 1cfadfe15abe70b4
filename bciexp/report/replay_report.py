"""The report of `bciexp replay`, and the text that describes a replay in other reports.

A replay decodes recorded runs as if they were live. Each sliding window gives a *decision* (class
scores), and a *command* is issued when a class's pooled scores pass a threshold. Commands are
scored against *tasks*: the periods in which the person follows a cue.

``settings`` always means the ``replay`` section of an experiment, as a mapping.
"""

import math
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import pandas as pd

from bciexp.errors import counted
from bciexp.online.replay import Replayed
from bciexp.online.rule import TIMING
from bciexp.report.pages import caveat_suffix, render
from bciexp.report.table_files import csv_text
from bciexp.report.text_tables import TextRow, stream_rows
from bciexp.results.replay import (
    STREAM_SCORES,
    decision_tables,
    stream_score_table,
    stream_sentence,
    stream_summary_columns,
    threshold_curve_table,
    timeline_table,
)

STREAM_LEGEND = (
    "A task is hit if its first command is right. Chance is the hit rate of the same commands at "
    "other times. False commands come while the person is idle, or name another class than the "
    "task. Delay is from the cue to the hit. nMCC is 0.5 for guessing or silence, and 1 at best."
)
STREAM_CITATIONS = (
    "Hits and false commands: Townsend, Graimann and Pfurtscheller, IEEE TNSRE 12(2), 2004",
    "Pseudo-online scores: Carrara and Papadopoulo, arXiv:2308.11656, 2023",
)
_SETTING_NAMES = {
    "threshold": "threshold",
    "gather": "time of gathering",
    "dwell": "dwell time",
    "refractory": "refractory period",
}
FILES = ("decisions.csv", "replay.csv", "replay.html")


def threshold_text(threshold: float) -> str:
    """Write a threshold. Near 1, keep three significant digits of its distance from 1.

    >>> [threshold_text(threshold) for threshold in (0.61234, 0.9999912345, 1.0)]
    ['0.612', '0.99999123', '1']
    """
    digits = 2 - math.floor(math.log10(1 - threshold)) if 0.9 < threshold < 1 else 3
    return f"{threshold:.{min(digits, sys.float_info.dig)}f}".rstrip("0").rstrip(".")


def rule_text(settings: Mapping[str, Any]) -> str:
    """List the rule for issuing commands. Its settings must be numbers, not "auto" or searches."""
    if settings["threshold"] == 1:
        return f"{_pace_text(settings)}, and no command, as the threshold is 1"
    times = ", ".join(f"{name} {settings[name]:g} s" for name in TIMING)  # dwell and so on
    return f"{_pace_text(settings)}; threshold {threshold_text(settings['threshold'])}, {times}"


def threshold_meaning(settings: Mapping[str, Any]) -> str:
    """Explain what the chosen threshold of a rule does."""
    threshold = settings["threshold"]
    if threshold == 0:
        return "With a threshold of 0, the leading class becomes a command however weak its lead."
    if threshold == 1:
        return "The threshold is the evidence that a command needs, and none can be above 1."
    text = "A class becomes a command once its evidence, a share from 0 to 1, "
    text += "has stayed above the threshold." if settings["dwell"] else "is above the threshold."
    if threshold > 0.99:
        text += " A threshold near 1 is no fault: many classifiers are very sure even when wrong."
    return text


def replay_methods(settings: Mapping[str, Any], replayed: str = "Causal pipelines") -> str:
    """Write the methods text for a replay. ``replayed`` names what was replayed."""
    fixed_clauses, tuned_names = [], []
    for setting, name in _SETTING_NAMES.items():
        if isinstance(settings[setting], int | float):
            unit = "" if setting == "threshold" else " s"
            fixed_clauses.append(f"the {name} was {settings[setting]:g}{unit}")
        else:  # "auto" or a search, so it was chosen in each fold
            tuned_names.append(name)
    text = f"{replayed} were also replayed on the continuous test runs, with {_pace_text(settings)}"
    text += f"; {', '.join(fixed_clauses)}." if fixed_clauses else "."
    if settings["idle"]:  # the name of the class that means "no command"
        text += f" The class {settings['idle']} gave no command."
    if tuned_names:
        text += (
            f" In each fold, the {' and the '.join(tuned_names)} with the most hits within "
            f"{settings['false_per_minute']:g} false commands a minute came from training runs, "
            "each decoded by a pipeline that was fitted without it."
        )
    if not settings["cued"]:
        text += (
            f" A command counted for a task from its cue until {settings['grace']:g} s after its "
            f"end, and tasks without an end of their own lasted {settings['task']:g} s."
        )
    return text


def _pace_text(settings: Mapping[str, Any]) -> str:
    if settings["cued"]:
        return "a decision after each cue"
    return f"a decision every {settings['every']:g} s"


@dataclass(frozen=True, eq=False)
class ReplayReport:
    """The tables, the text and the page of one model's replay. ``name`` is its pipeline's."""

    name: str
    replayed: Replayed
    settings: Mapping[str, Any]
    simulated: bool
    warnings: Sequence[str]

    @cached_property
    def decisions(self) -> pd.DataFrame:
        tables = [table for table in decision_tables(self.replayed) if len(table)]
        return pd.concat(tables, ignore_index=True).assign(simulated=self.simulated)

    @cached_property
    def subjects(self) -> pd.DataFrame:
        """A table of scores, with a row for each subject whose runs have labels."""
        scores = stream_score_table([self.replayed])
        if not len(scores):
            scores = pd.DataFrame(columns=["subject", *STREAM_SCORES])
        columns = ["pipeline", *scores, "simulated"]
        return scores.assign(pipeline=self.name, simulated=self.simulated)[columns]

    @property
    def rows(self) -> list[TextRow]:
        return stream_rows(self.subjects, ["subject"])

    @property
    def description(self) -> str:
        decisions = counted(len(self.decisions), "decision")
        n_commands = int(self.decisions["command"].ne("").sum())  # "" means no command
        commands = counted(n_commands, "command")
        runs = counted(len(self.replayed.runs), "run")
        return (
            f"{decisions} and {commands} in {runs}, with {rule_text(self.settings)}. "
            f"{threshold_meaning(self.settings)}"
        )

    @property
    def paragraphs(self) -> list[str]:
        """The summary of the scores, or the reason why there are no scores."""
        if not self.rows:  # no run has labels
            example = f"--set 'events={{CODE: {self.replayed.classes[0]}}}'"
            return [
                "No event names a class of the model, so the commands cannot be scored. If it has "
                f"cues, say which is which, as in {example}."
            ]
        paragraphs = [stream_sentence(self._summary_row)] if self._has_tasks else []
        if not self.replayed.rule.cued:
            paragraphs.append(
                f"Tasks are taken to last {self.settings['task']:g} s where the recording does not "
                "say, and the person to be idle between them. --task changes that."
            )
        return paragraphs or ["The recording has no task."]

    def files(self) -> dict[str, str]:
        contents = csv_text(self.decisions), csv_text(self.subjects), self._html()
        return dict(zip(FILES, contents, strict=True))

    def _html(self) -> str:
        # Imported here, as matplotlib is slow to import.
        from bciexp.report.figures.canvas import as_svg
        from bciexp.report.figures.pipelines import timeline
        from bciexp.report.figures.trade_offs import hits_against_false

        title_suffix = caveat_suffix(simulated=self.simulated)
        drawings = {"timeline": partial(timeline, timeline_table(self.replayed), self.name)}
        if self._has_tasks:
            curves = threshold_curve_table([self.replayed]).assign(pipeline=self.name)
            points = pd.DataFrame([self._summary_row])  # marks the rule in use on the curve
            drawings["replay"] = partial(hits_against_false, curves, points)
        return render(
            "replay",
            {name: as_svg(drawing, title_suffix) for name, drawing in drawings.items()},
            title=self.name,
            title_suffix=title_suffix,
            description=self.description,
            warnings=self.warnings,
            verdict=self.paragraphs,
            rows=self.rows,
            legend=STREAM_LEGEND,
        )

    @property
    def _has_tasks(self) -> bool:
        return bool(self.rows and self.subjects["n_tasks"].any())

    @property
    def _summary_row(self) -> dict[str, Any]:
        return {"pipeline": self.name, **stream_summary_columns(self.subjects)}
