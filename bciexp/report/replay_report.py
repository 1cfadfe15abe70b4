"""What `bciexp replay` prints and writes when a saved model has decoded recordings as a stream."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import pandas as pd

from bciexp.errors import counted
from bciexp.online.replay import Replayed
from bciexp.report.figures.canvas import as_svg, short
from bciexp.report.figures.streams import hits_against_false, timeline
from bciexp.report.pages import PageTop, render
from bciexp.report.stream_text import STREAM_LEGEND, rule_text, threshold_meaning
from bciexp.report.table_files import csv_text
from bciexp.report.text_tables import TextRow, stream_rows
from bciexp.report.titles import title_marks
from bciexp.results.replay import (
    STREAM_SCORES,
    decision_tables,
    stream_score_table,
    stream_sentence,
    stream_summary_columns,
    threshold_curve_table,
    timeline_table,
)

FILES = ("decisions.csv", "replay.csv", "replay.html")


@dataclass(frozen=True, eq=False)
class ReplayReport:
    """The tables, the text and the page of one model's replay.

    Attributes
    ----------
    name : the name of the model's pipeline
    settings : those of the `Replay` and of the `Rule` that made the commands, by name
    """

    name: str
    replayed: Replayed
    settings: Mapping[str, Any]
    simulated: bool
    warnings: Sequence[str]

    @cached_property
    def decisions(self) -> pd.DataFrame:
        """A row for each decision of each run."""
        tables = [table for table in decision_tables(self.replayed) if len(table)]
        return pd.concat(tables, ignore_index=True).assign(simulated=self.simulated)

    @cached_property
    def subjects(self) -> pd.DataFrame:
        """A row of scores for each subject whose runs have labels."""
        scores = stream_score_table([self.replayed])
        if not len(scores):
            scores = pd.DataFrame(columns=["subject", *STREAM_SCORES])
        columns = ["pipeline", *scores, "simulated"]
        return scores.assign(pipeline=self.name, simulated=self.simulated)[columns]

    @property
    def rows(self) -> list[TextRow]:
        """The `subjects` as text."""
        return stream_rows(self.subjects, ["subject"])

    @property
    def description(self) -> str:
        decisions = counted(len(self.decisions), "decision")
        commands = counted(int(self.decisions["command"].ne("").sum()), "command")
        runs = counted(len(self.replayed.runs), "run")
        return (
            f"{decisions} and {commands} in {runs}, with {rule_text(self.settings)}. "
            f"{threshold_meaning(self.settings)}"
        )

    @property
    def paragraphs(self) -> list[str]:
        """What the scores show, or why there are none."""
        if not self.rows:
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
        """Return the content of each of the `FILES`."""
        contents = csv_text(self.decisions), csv_text(self.subjects), self._html()
        return dict(zip(FILES, contents, strict=True))

    def _html(self) -> str:
        marks = title_marks(simulated=self.simulated)
        title = short(self.name) + marks.lower()
        figures = {"timeline": as_svg(partial(timeline, timeline_table(self.replayed), title))}
        if self._has_tasks:
            curves = threshold_curve_table([self.replayed]).assign(pipeline=self.name)
            points = pd.DataFrame([self._summary_row])
            figures["replay"] = as_svg(partial(hits_against_false, curves, points, marks.lower()))
        top = PageTop(
            title=self.name, marks=marks, description=self.description, warnings=self.warnings
        )
        page = render(
            "replay",
            figures,
            top=top,
            verdict=self.paragraphs,
            rows=self.rows,
            legend=STREAM_LEGEND,
        )
        return str(page)

    @property
    def _has_tasks(self) -> bool:
        return bool(self.rows and self.subjects["n_tasks"].any())

    @property
    def _summary_row(self) -> dict[str, Any]:
        return {"pipeline": self.name, **stream_summary_columns(self.subjects)}
