"""Simulated motor imagery."""

from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from bciexp.data.recording import Recording, Run
from bciexp.datasets.simulated.population import TASK_S, Population, task_timing
from bciexp.datasets.simulated.sources import CAPS, Head, imagery_sources, on_scalp
from bciexp.settings import Fraction, Seed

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
