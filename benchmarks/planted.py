"""Simulated motor imagery with EOG and motion channels, into which a shortcut can be planted."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bciexp.datasets import Dataset, Recording, Run, get_dataset

CHANNELS = ["Fp1", "Fp2", "F7", "F8", "C3", "Cz", "C4", "CP3", "CP4", "PO7", "PO8", "Oz"]
SHORTCUTS = {
    "eog": "eyes",
    "frontal": "eyes",
    "cue_burst": "cue",
    "cue_wave": "cue",
    "early_burst": "before_cue",
    "early_wave": "before_cue",
    "alternation": "label_order",
    "run": "run",
    "blocks": "run",
    "nod": "motion",
}
"""What can be planted, each with the control that should find it."""

_RELIABILITY = 0.85  # the share of trials in which a planted signal points to the right class


class Planted(Dataset):
    """Two classes on 12 channels. Drift and the noise of the sensors know nothing of the labels."""

    name = "planted"
    classes = ("left_hand", "right_hand")
    window = (0.0, 3.0)
    simulated = True

    def __init__(
        self, shortcut: str | None = None, *, eog: bool = False, **settings: float
    ) -> None:
        self._shortcut, self._has_eog = shortcut, eog or shortcut == "eog"
        usual = {"n_subjects": 4, "sessions": 1, "trials": 10, "sfreq": 80, "seed": 0}
        self._settings = usual | settings
        self._base = get_dataset("simulated_mi", n_channels=64, **self._settings)
        self._made: dict[Run, Recording] = {}

    def subjects(self) -> list:
        return self._base.subjects()

    def runs(self, subject: int, classes: Sequence[str]) -> list[Run]:
        return self._base.runs(subject, classes)

    def read(self, run: Run) -> Recording:
        if run not in self._made:
            self._made[run] = self._make(run)
        return self._made[run]

    def _make(self, run: Run) -> Recording:
        rng, base = (
            np.random.default_rng([self._settings["seed"], *run[:3], 1]),
            self._base.read(run),
        )
        sfreq, length = int(base.sfreq), base.signals.shape[1]
        cues = [cue for cue, label in zip(base.cues, base.labels, strict=True) if label != "feet"]
        labels = self._labels(run, [label for label in base.labels if label != "feet"], rng)
        signals = base.signals[[base.channels.index(name) for name in CHANNELS]]
        drift = rng.normal(0, 0.3, (len(CHANNELS) + 2, length)).cumsum(axis=1)
        signals = signals + drift[2:] + rng.normal(0, 30, (len(CHANNELS), 1))
        eog, nod = drift[:2] + rng.normal(0, 5, (2, length))
        rows = dict(zip(CHANNELS, signals, strict=True))
        wave = np.sin(2 * np.pi * 15 * np.arange(sfreq // 2) / sfreq)
        for cue, label in zip(cues, labels, strict=True):
            side = (1 if label == "left_hand" else -1) * (1 if rng.random() < _RELIABILITY else -1)
            late, first = slice(cue + sfreq // 2, cue + 3 * sfreq), slice(cue, cue + sfreq // 2)
            own = slice(cue - sfreq // 2, cue) if "early" in str(self._shortcut) else first
            match self._shortcut:
                case "eog" | "frontal":
                    eog[late] += 100 * side
                    rows["F7"][late] += 30 * side
                    rows["F8"][late] -= 30 * side
                case "cue_burst" | "early_burst":
                    rows["PO7" if side > 0 else "PO8"][own] += 40 * wave
                case "cue_wave" | "early_wave":
                    rows["Oz"][own] += 40 * side * np.hanning(len(wave))
                case "nod":
                    nod[late] += 30 * side
        if self._shortcut == "run":  # the cap sits a little differently in each run
            signals *= rng.lognormal(0, 0.4, (len(signals), 1))
        sensors = {"AccX": nod, **({"HEOG": eog} if self._has_eog else {})}
        return replace(
            base, signals=signals, channels=CHANNELS, cues=cues, labels=labels, sensors=sensors
        )

    def _labels(self, run: Run, labels: list[str], rng: np.random.Generator) -> list[str]:
        """Where the order is planted, the labels no longer say what was imagined."""
        codes = {
            "alternation": np.cumsum(rng.random(len(labels)) < _RELIABILITY),
            "run": np.full(len(labels), int(run.run)),
            "blocks": 2 * np.arange(len(labels)) // len(labels) + int(run.run),
        }.get(str(self._shortcut))
        return labels if codes is None else [self.classes[code % 2] for code in codes]
