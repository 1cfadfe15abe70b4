"""What one MLflow run holds, apart from MLflow."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

from bciexp.atomic import Files

KEY_TAG, KIND_TAG, PARENT_TAG = "bciexp.key", "bciexp.kind", "mlflow.parentRunId"
NOTE_TAG = "mlflow.note.content"
LAUNCHED_TAG = "bciexp.launched"
"""When the latest launch that gave a run started, in milliseconds since 1970."""
CONDITION_TAG = "bciexp.condition"
"""The condition of a pipeline's run, such as its pair of classes, as a JSON object."""
DESIGN_TAG, DESIGNS_TAG = "bciexp.design", "bciexp.designs"
"""A hash of a run's data and splits, and those of all the datasets of its latest launch."""
OVERVIEW = "overview/"
"""MLflow draws the metrics whose names start so in a section of their own, above the others."""

Status = Literal["RUNNING", "FINISHED", "FAILED", "KILLED"]
Series = Mapping[str, Mapping[int, float]]
"""For each metric, its value at each step."""


@dataclass(frozen=True, kw_only=True)
class Record:
    """Everything that one run holds so far, or what is to be added to that.

    Attributes
    ----------
    key : a hash of all that the run depends on. A store gets one run per key.
    edition : tells apart finished runs of one key that differ all the same
    grows : whether a later launch may add to it, even when it has ended
    started, ended : in milliseconds since 1970; by default the launch's start, and the present
    metrics, series : NaN is left out
    files : artifacts, by their paths. Those below ``model/`` are also a logged model.
    dataset : its name and its fingerprint
    children : runs nested in it
    launch_tags, launch_files : what concerns the whole launch. Each launch renews them.
    """

    name: str
    key: str
    status: Status = "RUNNING"
    edition: str = ""
    grows: bool = False
    started: int | None = None
    ended: int | None = None
    params: Mapping[str, str] = field(default_factory=dict)
    metrics: Mapping[str, float] = field(default_factory=dict)
    tags: Mapping[str, str] = field(default_factory=dict)
    series: Series = field(default_factory=dict)
    files: Files = field(default_factory=dict)
    dataset: tuple[str, str] | None = None
    children: Sequence["Record"] = ()
    launch_tags: Mapping[str, str] = field(default_factory=dict)
    launch_files: Files = field(default_factory=dict)

    @property
    def has_ended(self) -> bool:
        return self.status in ("FINISHED", "FAILED")

    def after(self, earlier: "Record | None") -> "Record":
        """With what an earlier record of the same run holds."""
        if earlier is None:
            return self
        children = {child.key: child for child in earlier.children}
        children |= {own.key: own.after(children.get(own.key)) for own in self.children}
        if self.has_ended:  # a shared study may have had no budget left for a trial that was begun
            children = {key: own.killed("") for key, own in children.items()}
        series = {
            name: {**earlier.series.get(name, {}), **own} for name, own in self.series.items()
        }
        return replace(
            self,
            grows=self.grows or earlier.grows,
            params={**earlier.params, **self.params},
            metrics={**earlier.metrics, **self.metrics},
            tags={**earlier.tags, **self.tags},
            series={**earlier.series, **series},
            dataset=self.dataset or earlier.dataset,
            children=list(children.values()),
        )

    def killed(self, cure: str) -> "Record":
        """As it is left when its launch is stopped."""
        if self.status != "RUNNING":
            return self
        children = [child.killed(cure) for child in self.children]
        note = f"{self.tags.get(NOTE_TAG, '')}\n\n{cure}".strip()
        return replace(self, status="KILLED", children=children, tags={**self.tags, NOTE_TAG: note})


@dataclass(frozen=True)
class Launch:
    """The records of one command.

    Attributes
    ----------
    started : in milliseconds since 1970
    view : what the experiment's table should show of them: see `view_tags`
    """

    experiment: str
    started: int
    records: Sequence[Record] = ()
    view: Mapping[str, Sequence[str] | str] = field(default_factory=dict)


def legal(name: str) -> str:
    """MLflow allows few characters in the names of params, metrics and tags."""
    prefix = OVERVIEW if name.startswith(OVERVIEW) else ""
    return (prefix + re.sub(r"[^\w .-]", "_", name.removeprefix(prefix)))[:250]
