"""What `bciexp replay` writes of a saved model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import pandas as pd

from bciexp.errors import counted
from bciexp.online.replayed import Replayed
from bciexp.report.console import marks
from bciexp.report.figures.canvas import as_svg, short
from bciexp.report.figures.streams import hits_against_false, timeline
from bciexp.report.files import csv_text
from bciexp.report.page import page
from bciexp.report.replay import LEGEND, replay_rows, rule_text, threshold_meaning
from bciexp.results import replay

FILES = ("decisions.csv", "replay.csv", "replay.html")


@dataclass(frozen=True, eq=False)
class ReplayReport:
    """``settings`` are the values of its `Replay` and its `Rule`."""

    name: str
    replayed: Replayed
    settings: Mapping[str, Any]
    simulated: bool
    warnings: Sequence[str]

    @cached_property
    def decisions(self) -> pd.DataFrame:
        tables = [own for own in replay.decision_tables(self.replayed) if len(own)]
        return pd.concat(tables, ignore_index=True).assign(simulated=self.simulated)

    @cached_property
    def subjects(self) -> pd.DataFrame:
        table = replay.subject_table([self.replayed])
        table = table if len(table) else pd.DataFrame(columns=["subject", *replay.SCORES])
        return table.assign(pipeline=self.name, simulated=self.simulated)[
            ["pipeline", *table, "simulated"]
        ]

    @property
    def rows(self) -> list[dict[str, str]]:
        return replay_rows(self.subjects, ["subject"])

    @property
    def description(self) -> str:
        counts = counted(len(self.decisions), "decision"), counted(self._n_commands, "command")
        runs = counted(len(self.replayed.runs), "run")
        rule, meaning = rule_text(self.settings), threshold_meaning(self.settings)
        return f"{' and '.join(counts)} in {runs}, with {rule}. {meaning}"

    @property
    def paragraphs(self) -> list[str]:
        if not self.rows:
            example = f"--set 'events={{CODE: {self.replayed.classes[0]}}}'"
            return [
                "No event names a class of the model, so the commands cannot be scored. If it has "
                f"cues, say which is which, as in {example}."
            ]
        found = [replay.stream_sentence(self._means)] if self.subjects["n_tasks"].any() else []
        if not self.replayed.rule.cued:
            found.append(
                f"Tasks are taken to last {self.settings['task']:g} s where the recording does not "
                "say, and the person to be idle between them. --task changes that."
            )
        return found or ["The recording has no task."]

    def files(self) -> dict[str, str]:
        contents = csv_text(self.decisions), csv_text(self.subjects), self._page()
        return dict(zip(FILES, contents, strict=True))

    def _page(self) -> str:
        about: dict[str, Any] = {"experiment": {"name": self.name, "shuffle_labels": False}}
        about |= {"simulated": self.simulated}
        mark = marks(about).lower()
        decisions = replay.timeline_table(self.replayed)
        drawn = {"timeline": as_svg(partial(timeline, decisions, short(self.name) + mark))}
        if self.rows and self.subjects["n_tasks"].any():
            curves = replay.curve_table([self.replayed]).assign(pipeline=self.name)
            points = pd.DataFrame([self._means])
            drawn["replay"] = as_svg(partial(hits_against_false, curves, points, mark))
        values = {"verdict": self.paragraphs, "rows": self.rows, "legend": LEGEND}
        return page(
            "replay", about, drawn, description=self.description, warnings=self.warnings, **values
        )

    @property
    def _n_commands(self) -> int:
        return int(self.decisions["command"].ne("").sum())

    @property
    def _means(self) -> dict[str, Any]:
        return {"pipeline": self.name, **replay.summary_columns(self.subjects)}
