"""The events by which a study reports its progress. See `bciexp.progress_events`."""

from dataclasses import dataclass

from bciexp.progress_events import ProgressEvent
from bciexp.tuning.history import SearchTrial


@dataclass(frozen=True)
class StudyBegan(ProgressEvent):
    """A study has been started or resumed. ``name`` and ``begun`` are those of its `History`."""

    name: str
    begun: str


@dataclass(frozen=True)
class SearchTrialBegan(ProgressEvent):
    """A search trial has its settings, and is about to be scored."""

    trial: SearchTrial


@dataclass(frozen=True)
class SearchTrialEnded(ProgressEvent):
    """A search trial has ended. With ``is_earlier``, another launch or process ran it."""

    trial: SearchTrial
    is_earlier: bool
