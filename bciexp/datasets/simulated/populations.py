"""The simulated datasets: ``simulated_mi``, ``simulated_ssvep`` and ``simulated_erp``.

A run is generated on demand, from the dataset's seed and the run's subject, session and number. So
a subject's recordings do not depend on how many subjects there are. A class's docstring is the help
that users see for its settings.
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
from bciexp.dsp import Array
from bciexp.errors import SettingError
from bciexp.settings import Fraction, NonNegative, Positive, Seed

_TASK_S = 4  # the duration of an imagery or SSVEP trial
# The electrode above each rhythm's source, and the class that weakens the rhythm (ERD).
# The source below Oz is occipital alpha, which no class affects.
_WEAKENED_BY = {"C4": "left_hand", "C3": "right_hand", "Cz": "feet", "Oz": None}
_SSVEP_CHANNELS = ("Pz", "PO7", "PO3", "POz", "PO4", "PO8", "O1", "Oz", "O2")
_STIMULI_PER_TARGET = 6
_ERP_MARGIN_S = 3  # before the first stimulus, and after the last
_ERP_WAVE_S = 0.8  # the duration of the response to a stimulus


def _task_timing(sfreq: int) -> Timing:
    """Time a run of imagery or SSVEP: a cue every 6 s from 3 s on, and 5 s at the end."""
    return Timing(sfreq, first=3, period=6, task=_TASK_S, tail=5)


def _bump(time: Array, peak_s: float, width_s: float) -> Array:
    """Return a Gaussian of height 1 at each time (n_samples,)."""
    return np.exp(-(((time - peak_s) / width_s) ** 2))


class Population(Dataset):
    """A simulated dataset of numbered subjects, who all have the same sessions and runs."""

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
        """Return three random generators: for the subject, for the session and for the run."""
        seeds = [self.seed, int(run.subject), int(run.session), int(run.run)]
        return [default_rng(seeds[:2]), default_rng(seeds[:3]), default_rng(seeds)]


@dataclass(frozen=True, kw_only=True)
class SimulatedMotorImagery(Population):
    """Simulated motor imagery: mu and beta rhythms that weaken below C3, C4 or Cz.

    Subjects differ in anatomy, rhythm and skill. Sessions differ in the placement of the cap.

    Parameters
    ----------
    n_subjects : how many subjects exist
    sessions : sessions per subject
    runs_per_session : runs per session
    trials : trials per class and run
    n_channels : the number of electrodes
    sfreq : the sampling rate in Hz
    effect : the share of its amplitude that a rhythm loses in a typical subject; 0 gives no signal
    seed : the random seed of the simulated population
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
    task_s = _TASK_S

    def read(self, run: Run) -> Recording:
        person_rng, session_rng, run_rng = self._generators(run)
        head = Head(list(_WEAKENED_BY), person_rng)
        labels = run_rng.permutation(np.repeat(self.classes, self.trials)).tolist()
        timing = _task_timing(self.sfreq)
        weakened = [list(_WEAKENED_BY.values()).index(label) for label in labels]
        n_sources = len(_WEAKENED_BY)
        rhythms = imagery_sources(weakened, n_sources, timing, self.effect, person_rng, run_rng)
        channels = CAPS[self.n_channels].split()
        signals = on_scalp(rhythms, head.mixing(channels, session_rng), self.sfreq, run_rng)
        return Recording(signals, self.sfreq, channels, timing.cues(len(labels)), labels)


class SimulatedSSVEP(Population):
    """Simulated SSVEP: a response below Oz, locked to the cue, under alpha and 1/f noise.

    Parameters
    ----------
    n_subjects : how many subjects exist
    sessions : sessions per subject
    trials : trials per class and session
    frequencies : the flicker frequencies in Hz; null for 8, 10, 12 and 15
    sfreq : the sampling rate in Hz
    effect : the response's amplitude in a typical subject, in microvolts; 0 gives no signal
    seed : the random seed of the simulated population
    """

    name = "simulated_ssvep"
    paradigm = "ssvep"
    window = (0.0, 4.0)
    task_s = _TASK_S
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
        person_rng, rng, _ = self._generators(run)  # a session has only one run
        head = Head(FLICKER_SITES, person_rng)
        labels = rng.permutation(np.repeat(self.classes, self.trials)).tolist()
        timing = _task_timing(self.sfreq)
        frequencies = [self.frequencies.get(label, 0) for label in labels]  # 0 Hz for rest
        sources = flicker_sources(frequencies, timing, self.effect, person_rng, rng)
        signals = on_scalp(sources, head.mixing(_SSVEP_CHANNELS, rng), self.sfreq, rng)
        return Recording(signals, self.sfreq, _SSVEP_CHANNELS, timing.cues(len(labels)), labels)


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
    n_channels : the number of electrodes
    sfreq : the sampling rate in Hz
    effect : the P300's amplitude in a typical subject, in microvolts; 0 gives no signal
    seed : the random seed of the simulated population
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
    window = (0.0, _ERP_WAVE_S)

    def read(self, run: Run) -> Recording:
        person_rng, session_rng, run_rng = self._generators(run)
        head = Head(["Pz", "POz"], person_rng)  # the sources of the P300 and of the sensory wave
        latency_s = person_rng.uniform(0.3, 0.4)  # this subject's mean P300 latency
        microvolts = self.effect * person_rng.uniform(0.6, 1.4)  # this subject's amplitude
        n_stimuli = _STIMULI_PER_TARGET * self.trials
        are_targets = run_rng.permutation(np.arange(n_stimuli) < self.trials)
        onsets_s = _ERP_MARGIN_S + self.interval * np.arange(n_stimuli)
        cues = np.round(onsets_s * self.sfreq).astype(int).tolist()

        time = np.arange(round(_ERP_WAVE_S * self.sfreq)) / self.sfreq
        sensory_wave = 6.0 * _bump(time, peak_s=0.16, width_s=0.03)  # µV; every stimulus evokes it
        # Row 0 is the P300, and row 1 the sensory wave.
        sources = np.zeros((2, cues[-1] + _ERP_MARGIN_S * self.sfreq))
        for cue, is_target in zip(cues, are_targets, strict=True):
            # Latency and amplitude vary from trial to trial.
            peak_s = run_rng.normal(latency_s, 0.02)
            amplitude = is_target * microvolts * run_rng.lognormal(0, 0.2)
            sources[0, cue : cue + len(time)] += amplitude * _bump(time, peak_s, width_s=0.08)
            sources[1, cue : cue + len(time)] -= sensory_wave

        channels = CAPS[self.n_channels].split()
        signals = on_scalp(sources, head.mixing(channels, session_rng), self.sfreq, run_rng)
        labels = ["target" if is_target else "nontarget" for is_target in are_targets]
        return Recording(signals, self.sfreq, channels, cues, labels)
