"""Simulated steady-state visual evoked potentials."""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
from numpy.random import default_rng
from pydantic import Field

from bciexp.datasets.base import Dataset
from bciexp.datasets.simulated.sources import Head, flicker_sources, on_scalp
from bciexp.errors import SettingError
from bciexp.io.recording import Recording, Run, Subject
from bciexp.settings import NonNegative, Positive, Seed

_CHANNELS = ("Pz", "PO7", "PO3", "POz", "PO4", "PO8", "O1", "Oz", "O2")
_TASK_S, _TRIAL_S, _MARGIN_S = 4, 6, 3


class SimulatedSSVEP(Dataset):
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
    task_s = _TASK_S
    simulated = True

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

    def subjects(self) -> list[Subject]:
        return list(range(1, self.n_subjects + 1))

    def runs(self, subject: Subject, classes: Sequence[str]) -> list[Run]:
        return [Run(subject, session + 1) for session in range(self.sessions)]

    def read(self, run: Run) -> Recording:
        person = default_rng([self.seed, int(run.subject)])
        rng = default_rng([self.seed, int(run.subject), int(run.session)])
        head = Head(["Oz", "POz"], person)
        labels = rng.permutation(np.repeat(self.classes, self.trials)).tolist()
        cues = ((_MARGIN_S + _TRIAL_S * np.arange(len(labels))) * self.sfreq).tolist()
        n_samples = (2 * _MARGIN_S + _TRIAL_S * len(labels)) * self.sfreq
        shown = [self.frequencies.get(label, 0) for label in labels]
        sources = flicker_sources(
            shown, cues, n_samples, _TASK_S, self.sfreq, self.effect, person, rng
        )
        signals = on_scalp(sources, head.mixing(_CHANNELS, rng), self.sfreq, rng)
        return Recording(signals, self.sfreq, _CHANNELS, cues, labels)
