"""A simulated oddball experiment."""

from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from bciexp.data.recording import Recording, Run
from bciexp.datasets.simulated.population import Population
from bciexp.datasets.simulated.sources import CAPS, Head, on_scalp
from bciexp.settings import NonNegative, Seed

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
