"""What one MLflow run holds, apart from MLflow."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from bciexp.atomic import Files

LAUNCHED_TAG = "bciexp.launched"
"""When the latest launch that gave a run started, in milliseconds since 1970."""
CONDITION_TAG = "bciexp.condition"
"""The condition of a pipeline's run, such as its pair of classes, as a JSON object."""


@dataclass(frozen=True, kw_only=True)
class Record:
    """Everything that one run holds.

    Attributes
    ----------
    key : a hash of all that the run depends on. A store gets one run per key.
    series : metrics with a value per step; NaN is left out
    files : artifacts, by their paths
    dataset : its name and its fingerprint
    children : runs nested in it. If a later record of the same key has more, they are added.
    launch_tags, launch_files : what concerns the whole launch. Each launch renews them.
    """

    name: str
    key: str | None
    params: Mapping[str, str]
    metrics: Mapping[str, float]
    tags: Mapping[str, str] = field(default_factory=dict)
    series: Mapping[str, Sequence[float]] = field(default_factory=dict)
    files: Files = field(default_factory=dict)
    dataset: tuple[str, str] | None = None
    failed: bool = False
    children: Sequence["Record"] = ()
    launch_tags: Mapping[str, str] = field(default_factory=dict)
    launch_files: Files = field(default_factory=dict)


@dataclass(frozen=True)
class Launch:
    """The records of one command. ``started`` is in milliseconds since 1970."""

    experiment: str
    started: int
    records: Sequence[Record]
