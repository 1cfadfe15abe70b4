"""What the verdict and its details say of shortcuts.

A *shortcut* is a confound, such as eye movement, from which a *control* classifier predicts the
labels above chance. A pipeline that relies on one is said to *lean* on it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from bciexp.errors import joined
from bciexp.evaluation.controls.sequence import ORDER_UNKNOWN
from bciexp.results.reliance import (
    LEANS,
    LEANS_P,
    LITTLE_SIGN,
    MAY_LAST,
    NO_SIGN,
    OUTSIDE_WINDOW,
    SHORTCUT_NAMES,
    TOO_FEW_TRIALS,
    TOO_RARELY_WRONG,
    control_score_text,
    harmless_cue,
    lacks_eog,
    leans_on,
    open_shortcuts,
)
from bciexp.results.tables import TableRow, rows_of

NONE_FOUND = "none found"


@dataclass(frozen=True, eq=False)
class Shortcuts:
    """Puts one dataset's controls into words.

    Attributes
    ----------
    controls : a row for each control, with its score and a description of what it ``reads``
    reliance : a row for each pipeline and shortcut, with the ``finding`` on whether it leans
    """

    controls: pd.DataFrame
    reliance: pd.DataFrame

    @property
    def has_unknown_order(self) -> bool:
        """Whether a control was skipped because the data does not say when each trial was."""
        return bool(self.controls["skipped"].eq(ORDER_UNKNOWN).any())

    @cached_property
    def _shortcuts(self) -> dict[str, TableRow]:
        """The rows of ``controls`` that are shortcuts, by name."""
        return {row["control"]: row for row in open_shortcuts(self.controls, self.reliance)}

    def _reliance_by_control(self, pipeline: str) -> dict[str, TableRow]:
        return {row["control"]: row for row in rows_of(self.reliance, pipeline).to_dict("records")}

    def _suspicions(self, pipeline: str) -> list[TableRow]:
        """List the rows of ``reliance`` that do not clear a pipeline, the most serious first."""
        by_control = self._reliance_by_control(pipeline)
        rows = [by_control[name] for name in self._shortcuts if name in by_control]
        rows = [row for row in rows if row["finding"] in (LEANS, TOO_RARELY_WRONG, MAY_LAST)]
        # Labels that are confounded with the run would explain every other shortcut, so "run", the
        # first of `_shortcuts`, stays first. Otherwise the proven ones come first.
        if rows and rows[0]["control"] == "run":
            return rows
        return sorted(rows, key=lambda row: row["finding"] != LEANS)

    def suspicion(self, pipeline: str) -> str:
        """Name the most serious shortcut that a pipeline is suspected of, or else return ''."""
        suspicions = self._suspicions(pipeline)
        if not suspicions:
            return ""
        worst = suspicions[0]
        verbs = {
            LEANS: leans_on(self._shortcuts[worst["control"]]),
            TOO_RARELY_WRONG: "may only be reading",
            MAY_LAST: "may be reading",
        }
        return f"{pipeline} {verbs[worst['finding']]} {SHORTCUT_NAMES[worst['control']]}"

    def evidence(self, pipeline: str, others: Sequence[str]) -> list[str]:
        """Say why a pipeline is suspected, and which of the ``others``, best first, is not."""
        suspicions = self._suspicions(pipeline)
        if not suspicions:
            return []
        worst, *further = suspicions
        control = self._shortcuts[worst["control"]]
        text = f"From {control['reads']} alone, a control scores {control_score_text(control)}"
        if lacks_eog(control):
            text += " (there is no EOG to prove it)"
        if worst["finding"] == LEANS and worst["p"] < LEANS_P:
            text += (
                f". {pipeline} gets {worst['accuracy_where_right']:.1%} where that control is "
                f"right, and {worst['accuracy_where_wrong']:.1%} where it is wrong."
            )
        elif worst["finding"] == LEANS:  # judged from its window, and not from its errors
            text += f", and the window of {pipeline} holds nothing later."
        elif worst["finding"] == MAY_LAST:
            text += ", and what it reads may last into the window."
        else:  # TOO_RARELY_WRONG
            text += f", and is too rarely wrong to show whether {pipeline} does without."
        sentences = [text]
        if further:
            sentences.append(f"{pipeline} may also draw on {_shortcut_names(further)}.")
        for name in others:
            row = self._reliance_by_control(name).get(worst["control"])
            if row and row["finding"] in (NO_SIGN, OUTSIDE_WINDOW):
                doubts = _shortcut_names(self._suspicions(name))
                caveat = f", though it may draw on {doubts}" if doubts else ""
                return [*sentences, f"The best pipeline with no sign of that is {name}{caveat}."]
        return sentences

    def summary(self, pipeline: str) -> str:
        """Say which shortcuts the data offers to a pipeline that is suspected of none."""
        if self.controls["score"].isna().all():
            return "not checked" if self.controls.empty else "no control could be scored"
        if not self._shortcuts:
            return "" if self.has_unknown_order else NONE_FOUND
        opening = f"some exist ({', '.join(self._shortcuts)})"
        by_control = self._reliance_by_control(pipeline)
        if not self._shortcuts.keys() <= by_control.keys():
            return f"{opening}. Run {pipeline} again to check it"
        findings = [by_control[name]["finding"] for name in self._shortcuts]
        if TOO_FEW_TRIALS in findings:
            return f"{opening}; the trials are too few to clear {pipeline}"
        use = "hardly any" if LITTLE_SIGN in findings else "none"
        return f"{opening}, but {pipeline} seems to use {use}"

    def offered(self) -> list[str]:
        """Say what the labels can be guessed from, and why a ``cue`` may be harmless."""
        sources = joined(
            f"{row['reads']} ({control_score_text(row)})" for row in self._shortcuts.values()
        )
        sentences = [f"The labels can be guessed from {sources}."] if sources else []
        clause = harmless_cue(self.controls, self.reliance)
        return [*sentences, f"The {clause}."] if clause else sentences


def _shortcut_names(rows: Sequence[TableRow]) -> str:
    return joined(SHORTCUT_NAMES[row["control"]] for row in rows)
