"""What the simulated datasets share.

Simulated motor imagery.

Simulated steady-state visual evoked potentials.

A simulated oddball experiment.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from numpy.random import Generator, default_rng
from pydantic import Field

from bciexp.data.recording import Recording, Run, Subject
from bciexp.datasets.dataset import Dataset
from bciexp.datasets.simulated.sources import (
    CAPS,
    FLICKER_SITES,
    Head,
    Timing,
    flicker_sources,
    imagery_sources,
    on_scalp,
)
from bciexp.errors import SettingError
from bciexp.settings import Fraction, NonNegative, Positive, Seed

TASK_S = 4


def task_timing(sfreq: int) -> Timing:
    """Of the runs of imagery and of SSVEP."""
    return Timing(sfreq, first=3, period=6, task=TASK_S, tail=5)


class Population(Dataset):
    """Numbered subjects, who all have the same sessions and runs."""

    n_subjects: int
    sessions: int
    runs_per_session: int
    seed: int

    simulated = True

    def subjects(self) -> list[Subject]:
        return list(range(1, self.n_subjects + 1))

    def runs(self, subject: Subject, classes: Sequence[str]) -> list[Run]:
        return [
            Run(subject, session + 1, run + 1)
            for session in range(self.sessions)
            for run in range(self.runs_per_session)
        ]

    def _generators(self, run: Run) -> list[Generator]:
        """That of the person, that of the session's fitting of the cap, and that of the run."""
        address = int(run.subject), int(run.session), int(run.run)
        return [default_rng([self.seed, *address[:depth]]) for depth in (1, 2, 3)]


# The electrode above each rhythm's source, and the class that weakens it. The last is alpha.
_RHYTHMS = {"C4": "left_hand", "C3": "right_hand", "Cz": "feet", "Oz": None}


@dataclass(frozen=True, kw_only=True)
class SimulatedMotorImagery(Population):
    """Simulated motor imagery: mu and beta rhythms that weaken below C3, C4 or Cz.

    Subjects differ in anatomy, rhythm and skill, and sessions in the fit of the cap.

    Parameters
    ----------
    n_subjects : how many subjects exist
    sessions : sessions per subject
    runs_per_session : runs per session
    trials : trials per class and run
    n_channels : the size of the cap
    sfreq : the sampling rate in Hz
    effect : the share of its amplitude that a rhythm loses in a typical subject; 0 gives no signal
    seed : chooses the simulated population
    """

    n_subjects: Annotated[int, Field(ge=1, le=10_000)] = 8
    sessions: Annotated[int, Field(ge=1, le=100)] = 2
    runs_per_session: Annotated[int, Field(ge=1, le=100)] = 2
    trials: Annotated[int, Field(ge=1, le=500)] = 10
    n_channels: Literal[8, 22, 64] = 22
    sfreq: Annotated[int, Field(ge=80, le=2048)] = 128
    effect: Fraction = 0.3
    seed: Seed = 0

    name = "simulated_mi"
    classes = ("left_hand", "right_hand", "feet")
    default_classes = ("left_hand", "right_hand")
    window = (0.5, 3.5)
    task_s = TASK_S

    def read(self, run: Run) -> Recording:
        person, fitting, rng = self._generators(run)
        head = Head(list(_RHYTHMS), person)
        labels = rng.permutation(np.repeat(self.classes, self.trials)).tolist()
        timing = task_timing(self.sfreq)
        weakened = [list(_RHYTHMS.values()).index(label) for label in labels]
        rhythms = imagery_sources(weakened, len(_RHYTHMS), timing, self.effect, person, rng)
        channels = CAPS[self.n_channels].split()
        signals = on_scalp(rhythms, head.mixing(channels, fitting), self.sfreq, rng)
        return Recording(signals, self.sfreq, channels, timing.cues(len(labels)), labels)


_CHANNELS = ("Pz", "PO7", "PO3", "POz", "PO4", "PO8", "O1", "Oz", "O2")


class SimulatedSSVEP(Population):
    """Simulated SSVEP: a response below Oz, locked to the cue, under alpha and 1/f noise.

    Parameters
    ----------
    n_subjects : how many subjects exist
    sessions : sessions per subject
    trials : trials per class and session
    frequencies : of the stimuli in Hz; null for 8, 10, 12 and 15
    sfreq : the sampling rate in Hz
    effect : the response's amplitude in a typical subject, in microvolts; 0 gives no signal
    seed : chooses the simulated population
    """

    name = "simulated_ssvep"
    paradigm = "ssvep"
    window = (0.0, 4.0)
    task_s = TASK_S
    runs_per_session = 1

    def __init__(
        self,
        *,
        n_subjects: Annotated[int, Field(ge=1, le=10_000)] = 6,
        sessions: Annotated[int, Field(ge=1, le=100)] = 2,
        trials: Annotated[int, Field(ge=1, le=500)] = 6,
        frequencies: Annotated[
            list[Positive], Field(min_length=2, max_length=100, description="2 frequencies or more")
        ]
        | None = None,
        sfreq: Annotated[int, Field(ge=100, le=2048)] = 250,
        effect: NonNegative = 1.0,
        seed: Seed = 0,
    ) -> None:
        self.frequencies = {f"{hz:g}": float(hz) for hz in frequencies or (8, 10, 12, 15)}
        if max(self.frequencies.values()) >= sfreq / 2:
            raise SettingError(f"must be below {sfreq / 2:g} Hz, half the rate", "frequencies")
        self.default_classes = tuple(self.frequencies)
        self.classes = (*self.frequencies, "rest")
        self.n_subjects = n_subjects
        self.sessions = sessions
        self.trials = trials
        self.sfreq = sfreq
        self.effect = effect
        self.seed = seed

    def read(self, run: Run) -> Recording:
        person, rng, _ = self._generators(run)  # a session is one run
        head, timing = Head(FLICKER_SITES, person), task_timing(self.sfreq)
        labels = rng.permutation(np.repeat(self.classes, self.trials)).tolist()
        shown = [self.frequencies.get(label, 0) for label in labels]
        sources = flicker_sources(shown, timing, self.effect, person, rng)
        signals = on_scalp(sources, head.mixing(_CHANNELS, rng), self.sfreq, rng)
        return Recording(signals, self.sfreq, _CHANNELS, timing.cues(len(labels)), labels)


_ONE_IN, _MARGIN_S, _WAVE_S = 6, 3, 0.8
_SENSORY = 6.0  # microvolts, after every stimulus


@dataclass(frozen=True, kw_only=True)
class SimulatedERP(Population):
    """Simulated P300: one stimulus in six is a target, and evokes a wave below Pz. Epochs overlap.

    Parameters
    ----------
    n_subjects : how many subjects exist
    sessions : sessions per subject
    runs_per_session : runs per session
    trials : targets per run
    interval : the seconds from one stimulus to the next
    n_channels : the size of the cap
    sfreq : the sampling rate in Hz
    effect : the P300's amplitude in a typical subject, in microvolts; 0 gives no signal
    seed : chooses the simulated population
    """

    n_subjects: Annotated[int, Field(ge=1, le=10_000)] = 6
    sessions: Annotated[int, Field(ge=1, le=100)] = 1
    runs_per_session: Annotated[int, Field(ge=1, le=100)] = 4
    trials: Annotated[int, Field(ge=1, le=500)] = 20
    interval: Annotated[float, Field(ge=0.05, le=10)] = 0.25
    n_channels: Literal[8, 22, 64] = 8
    sfreq: Annotated[int, Field(ge=64, le=2048)] = 128
    effect: NonNegative = 15.0
    seed: Seed = 0

    name = "simulated_erp"
    paradigm = "erp"
    classes = ("nontarget", "target")
    window = (0.0, _WAVE_S)

    def read(self, run: Run) -> Recording:
        person, fitting, rng = self._generators(run)
        head = Head(["Pz", "POz"], person)
        latency, size = person.uniform(0.3, 0.4), self.effect * person.uniform(0.6, 1.4)
        is_target = rng.permutation(np.arange(_ONE_IN * self.trials) < self.trials)
        onsets = _MARGIN_S + self.interval * np.arange(len(is_target))
        cues = np.round(onsets * self.sfreq).astype(int).tolist()
        time = np.arange(round(_WAVE_S * self.sfreq)) / self.sfreq
        sources = np.zeros((2, cues[-1] + _MARGIN_S * self.sfreq))
        for cue, has_wave in zip(cues, is_target, strict=True):
            peak, gain = rng.normal(latency, 0.02), has_wave * size * rng.lognormal(0, 0.2)
            sources[0, cue : cue + len(time)] += gain * np.exp(-(((time - peak) / 0.08) ** 2))
            sources[1, cue : cue + len(time)] -= _SENSORY * np.exp(-(((time - 0.16) / 0.03) ** 2))
        channels = CAPS[self.n_channels].split()
        signals = on_scalp(sources, head.mixing(channels, fitting), self.sfreq, rng)
        labels = [self.classes[int(own)] for own in is_target]
        return Recording(signals, self.sfreq, channels, cues, labels)
