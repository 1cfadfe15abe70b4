"""What an MLflow run should hold, as plain values that need no MLflow.

A launch, which is one execution of a command such as `bciexp run`, describes its runs with these
records. They are written to a file in the cache, and uploaded to the MLflow store from there.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from bciexp.atomic import FileContents

NOTE_TAG = "mlflow.note.content"
"""The description of a run or of an experiment, in Markdown."""
PARENT_TAG = "mlflow.parentRunId"
KEY_TAG = "bciexp.key"
KIND_TAG = "bciexp.kind"
"""What a run stands for: a ``pipeline``, a ``study``, a search ``trial`` or a ``model``."""
FORMAT_TAG = "bciexp.format"
"""The version of the format of a run's files."""
LAUNCHED_TAG = "bciexp.launched"
"""The start of the latest launch that logged to a run, in milliseconds since 1970."""
LAUNCHES_TAG = "bciexp.launches"
"""Every launch whose results a run holds. `launch_names` writes and reads it."""
ORDER_TAG = "bciexp.order"
"""What the table of runs is sorted by: the latest launch first, and in it the best score."""
METRIC_TAG = "metric"
"""The name of the metric by which a run is ranked."""
PIPELINE_AXIS = "axis.pipeline"
"""A copy of the param ``pipeline``. MLflow's Compare page opens on the first in the alphabet."""
CONDITION_TAG = "bciexp.condition"
"""The condition of a pipeline's run, such as its pair of classes, as a JSON object."""
DESIGN_TAG = "bciexp.design"
"""A hash of a run's data and splits. Runs with the same hash can be compared in a paired test."""
LAUNCH_DESIGNS_TAG = "bciexp.designs"
"""The `DESIGN_TAG` of every dataset in a run's latest launch, with spaces between them."""
OVERVIEW = "overview/"
"""MLflow draws the metrics with this prefix in a section of their own, above the others."""
FIRST_FOLD = "progress/first_fold."
"""The prefix of the curves that a pipeline's run shows before it has their means."""
INNER_FOLDS = "inner_folds_in_turn/"
"""The prefix of a search trial's curves, which go on from one inner fold to the next."""
_SECTIONS = (OVERVIEW, FIRST_FOLD, INNER_FOLDS)
LAUNCH_FOLDER = "launches/{start}/"
"""Where a pipeline's run keeps the files that describe one of its launches."""
MODEL_FOLDER = "model"
"""The folder of a model among a run's files, and its name in MLflow's Models tab.

The folder and the name are equal, so that ``runs:/ID/model`` resolves to the same model either way.
"""
_MAX_NAME_LENGTH = 250  # MLflow's limit
MAX_SEARCH_RESULTS = 50_000  # MLflow's limit for one call of `search_runs`

Status = Literal["RUNNING", "FINISHED", "FAILED", "KILLED"]
Series = dict[str, dict[int, float]]
"""For each metric, its value at each step."""


@dataclass(kw_only=True)
class RunRecord:
    """The contents of one MLflow run, or an addition to them.

    Attributes
    ----------
    key : a hash of everything that the run depends on. A store gets one run for each key.
    edition : a hash that tells apart finished runs with the same key but different results, such
        as two searches with a time limit
    grows : true if a later launch may add to the run even after it has ended, as with a study
    started, ended : Unix times in milliseconds; by default the launch's start and the upload's time
    metrics, series : single values, and values by step. A single NaN is not logged.
    files : the artifacts, by their paths
    dataset : the dataset's name and its fingerprint
    children : the runs that are nested in this one, by their keys
    launch_tags, launch_files : tags and artifacts that describe the whole launch, such as its
        ranking of the pipelines. A launch that reuses a finished run replaces only these.
    """

    name: str
    key: str
    status: Status = "RUNNING"
    edition: str = ""
    grows: bool = False
    started: int | None = None
    ended: int | None = None
    params: dict[str, str] = field(default_factory=dict)
    metrics: dict[str, float] = field(default_factory=dict)
    tags: dict[str, str] = field(default_factory=dict)
    series: Series = field(default_factory=dict)
    files: FileContents = field(default_factory=dict)
    dataset: tuple[str, str] | None = None
    children: dict[str, "RunRecord"] = field(default_factory=dict)
    launch_tags: Mapping[str, str] = field(default_factory=dict)
    launch_files: FileContents = field(default_factory=dict)

    @property
    def has_result(self) -> bool:
        """True if the run has finished or failed. A killed run has no result, and may resume."""
        return self.status in ("FINISHED", "FAILED")

    def addition(self, **contents: Any) -> "RunRecord":
        """Make a later record of the same open run, which holds only what is new."""
        return RunRecord(name=self.name, key=self.key, **contents)

    def update(self, addition: "RunRecord") -> None:
        """Merge a later record of the same run into this one."""
        self.name = addition.name
        self.status = addition.status
        self.edition = addition.edition
        self.started = addition.started
        self.ended = addition.ended
        self.files = addition.files
        self.launch_tags = addition.launch_tags
        self.launch_files = addition.launch_files
        self.grows |= addition.grows
        self.dataset = addition.dataset or self.dataset
        self.params |= addition.params
        self.metrics |= addition.metrics
        self.tags |= addition.tags
        for metric, values in addition.series.items():
            self.series.setdefault(metric, {}).update(values)
        for child in addition.children.values():
            _merge_into(self.children, child)
        if self.has_result:
            # A search trial is left open if other launches used up the study's budget first.
            for child in self.children.values():
                child.mark_killed("")

    def mark_killed(self, note: str) -> None:
        """If the run is still open, close it and its open children with a note that says why."""
        if self.status == "RUNNING":
            self.status = "KILLED"
            self.tags[NOTE_TAG] = f"{self.tags.get(NOTE_TAG, '')}\n\n{note}".strip()
            for child in self.children.values():
                child.mark_killed(note)


@dataclass(frozen=True)
class View:
    """What the table of runs in MLflow's UI should show of a launch.

    Attributes
    ----------
    name : `views.SCORES` for a table of pipelines, or `views.TRIALS` for a table of search trials
    metric : the metric by which the runs are sorted
    settings : the hyperparameters that the launch searches, each of which gets a column
    more_metrics : metrics that get a column beside the usual ones
    storage : the folder or URL of the Optuna studies; empty for the cache, None without a search
    axes : the params that a chart of parallel coordinates can draw of every search trial
    """

    name: str
    metric: str
    settings: Sequence[str] = ()
    more_metrics: Sequence[str] = ()
    storage: str | None = None
    axes: list[str] = field(default_factory=list)


@dataclass
class LaunchRecord:
    """Everything that one launch has logged so far.

    Attributes
    ----------
    experiment : the experiment's name in MLflow
    started : in milliseconds since 1970
    runs : the top-level runs, by their keys
    changed : the keys of the runs that have changed since they were last uploaded
    """

    experiment: str
    started: int
    view: View | None = None
    runs: dict[str, RunRecord] = field(default_factory=dict)
    changed: set[str] = field(default_factory=set)
    has_ended: bool = False

    def add(self, run: RunRecord) -> None:
        """Begin a run, or add to it."""
        _merge_into(self.runs, run)
        self.changed.add(run.key)

    def end(self, finished_runs: Iterable[RunRecord], note: str) -> None:
        """Add the runs' results. A run that is still open is marked KILLED, with the note."""
        for run in finished_runs:
            self.add(run)
        for run in self.runs.values():
            run.mark_killed(note)
        self.changed.update(self.runs)
        self.has_ended = True


def _merge_into(runs: dict[str, RunRecord], addition: RunRecord) -> None:
    if addition.key not in runs:
        runs[addition.key] = RunRecord(name=addition.name, key=addition.key)
    runs[addition.key].update(addition)


def as_errors(curves: Series) -> Series:
    """Turn each curve of scores into one of errors, which are 1 minus the score.

    MLflow lists and ranks runs by the last value of a series. The score of one epoch or of one
    search trial would pass for the run's score.

    >>> as_errors({"train_loss": {0: 0.7}, "validation_accuracy": {0: 0.75}})
    {'train_loss': {0: 0.7}, 'validation_error': {0: 0.25}}
    """
    errors = {}
    for name, values in curves.items():
        new_name, is_score = re.subn(r"(accuracy|score)$", "error", name)
        errors[new_name] = {step: 1 - each if is_score else each for step, each in values.items()}
    return errors


def legal_name(name: str) -> str:
    """Replace the characters that MLflow refuses in the name of a param, a metric or a tag.

    >>> legal_name("overview/CSP+LDA.train_loss")
    'overview/CSP_LDA.train_loss'
    """
    prefix = next((prefix for prefix in _SECTIONS if name.startswith(prefix)), "")
    return (prefix + re.sub(r"[^\w .-]", "_", name.removeprefix(prefix)))[:_MAX_NAME_LENGTH]
