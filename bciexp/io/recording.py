"""A recording, and its address."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import NamedTuple

from bciexp.dsp import Array
from bciexp.io.archive import File

Subject = int | str


class Run(NamedTuple):
    """The address of one continuous recording."""

    subject: Subject
    session: int | str = 1
    run: int | str = 1
    path: Path | File | None = None

    def __str__(self) -> str:
        return str(self.path or f"subject {self.subject}, session {self.session}, run {self.run}")


@dataclass(frozen=True, eq=False)
class Recording:
    """One continuous run.

    Attributes
    ----------
    signals : (n_channels, n_samples), in microvolts. For trials that were stored cut, it is
        (n_trials, n_channels, n_samples), and each cue counts from its own trial's start.
    sfreq : the sampling rate in Hz
    channels : the channels' names
    cues : for each trial, the sample at which its task starts, counted from 0
    labels : for each trial, its class; empty if it is unknown
    parts : for each trial, its part of an official split: train, validation or test
    runs : for each trial, its run, if several were stored as one
    auxiliary : other channels at the same rate, such as motion, by name
    sensors : EOG, accelerometer and gyroscope channels, under names that say so, for the controls.
        Each is shaped like one channel of ``signals``.
    notes : what a user should know of it, in words that follow its name
    """

    signals: Array
    sfreq: float
    channels: Sequence[str]
    cues: Sequence[int]
    labels: Sequence[str]
    _: KW_ONLY
    parts: Sequence[str] | None = None
    runs: Sequence[int] | None = None
    auxiliary: Mapping[str, Array] = field(default_factory=dict)
    sensors: Mapping[str, Array] = field(default_factory=dict)
    notes: Sequence[str] = ()
