"""Simulated steady-state visual evoked potentials."""

from typing import Annotated

import numpy as np
from pydantic import Field

from bciexp.data.recording import Recording, Run
from bciexp.datasets.simulated.population import TASK_S, Population, task_timing
from bciexp.datasets.simulated.sources import FLICKER_SITES, Head, flicker_sources, on_scalp
from bciexp.errors import SettingError
from bciexp.settings import NonNegative, Positive, Seed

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
