"""What all the subjects' summaries show together."""

import re
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bciexp.data.amplitudes import typical_size
from bciexp.data.electrodes import channel_index
from bciexp.data.recording import Subject
from bciexp.dsp import Array
from bciexp.inspection.flicker import Flicker, flickers_in
from bciexp.inspection.rhythms import Rhythms
from bciexp.inspection.subject import ShownTrials, SubjectSummary
from bciexp.paradigms.trials import Trials

ODD_SIZE = 4
"""A channel is odd if it is this many times larger or smaller than its subject's usual one."""


class Laterality(NamedTuple):
    """By subject, how far each hand lowers the power on the other side of the head.

    The arrays are (n_subjects,), in natural logarithms. ``errors`` are standard errors.
    """

    subjects: list[Subject]
    effects: Array
    errors: Array


def nan_mean(arrays: Iterable[Array]) -> Array:
    """The mean of arrays (...) of one shape, without the NaN of a class that a subject lacks."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return np.asarray(np.nanmean(list(arrays), axis=0))


@dataclass(frozen=True)
class Overview:
    shown: ShownTrials
    subjects: Sequence[SubjectSummary]

    @property
    def trials(self) -> Trials:
        return self.shown.trials

    @property
    def flicker_hz(self) -> dict[str, float]:
        return flickers_in(self.trials.layout)

    @property
    def classes(self) -> Sequence[str]:
        return self.trials.classes

    @property
    def channels(self) -> Sequence[str]:
        return self.trials.layout.channels

    @property
    def rhythms(self) -> dict[Subject, Rhythms]:
        return {own.subject: own.rhythms for own in self.subjects if own.rhythms}

    @property
    def flickers(self) -> dict[Subject, Flicker]:
        return {own.subject: own.flicker for own in self.subjects if own.flicker}

    @cached_property
    def size_ratios(self) -> Array:
        """(n_subjects, n_channels): each channel's size over the subject's usual one."""
        return np.array([own.sizes / (typical_size(own.sizes) or 1) for own in self.subjects])

    def odd_channels(self) -> dict[tuple[str, str], list[Subject]]:
        """For a channel and what is odd about it, the subjects."""
        found: dict[tuple[str, str], list[Subject]] = {}
        for summary, ratios in zip(self.subjects, self.size_ratios, strict=True):
            for name, ratio in zip(self.channels, ratios, strict=True):
                size = "larger" if ratio > ODD_SIZE else "smaller" if ratio < 1 / ODD_SIZE else ""
                what = summary.oddities.get(name) or (
                    size and f"is over {ODD_SIZE} times {size} than usual"
                )
                if what:
                    found.setdefault((name, what), []).append(summary.subject)
        return found

    @cached_property
    def evoked(self) -> tuple[Array, Array]:
        """The subjects' mean and its standard error, each (n_classes, n_channels, n_samples)."""
        counts = np.maximum(sum(np.isfinite(own.evoked) for own in self.subjects), 1)
        variance = nan_mean(own.evoked_variance for own in self.subjects) / counts
        return nan_mean(own.evoked for own in self.subjects), np.sqrt(variance)

    @cached_property
    def evoked_z_scores(self) -> Array:
        """(n_channels, n_samples): the wave that the classes share, in standard errors."""
        waves, errors = self.evoked
        noise = np.sqrt(nan_mean(errors**2) / np.maximum(np.isfinite(waves).sum(axis=0), 1))
        # An artifact raises the error where it lies. Few trials may lower it by chance.
        noise = np.maximum(noise, np.median(noise, axis=-1, keepdims=True))
        return np.asarray(np.nan_to_num(np.abs(nan_mean(waves)) / np.maximum(noise, 1e-12)))

    @cached_property
    def laterality(self) -> Laterality | None:
        """If there are a left and a right class, and C3 and C4."""
        hands = [_codes_of_hand(side, self.classes) for side in ("left", "right")]
        c3, c4 = (channel_index(name, self.channels) for name in ("C3", "C4"))
        if c3 is None or c4 is None or any(len(own) != 1 for own in hands):
            return None
        rows = {}
        for subject, own in self.rhythms.items():
            left, right = (
                (own.powers[:, c3] - own.powers[:, c4])[own.codes == code] for [code] in hands
            )
            if min(len(left), len(right)) > 2:
                error = np.hypot(*(side.std(ddof=1) / np.sqrt(len(side)) for side in (left, right)))
                rows[subject] = (left.mean() - right.mean()) / 2, error / 2
        return Laterality(list(rows), *np.array(list(rows.values())).T) if rows else None

    @cached_property
    def peaks(self) -> dict[Subject, Array]:
        """By subject, each class's power ratio at each flicker: (n_classes, n_flickers)."""
        wanted = np.array(list(self.flicker_hz.values()))
        return {
            subject: own.ratios[:, np.abs(own.frequencies - wanted[:, None]).argmin(axis=1)]
            for subject, own in self.flickers.items()
        }


def _codes_of_hand(side: str, classes: Sequence[str]) -> list[int]:
    pattern = re.compile(rf"(?i){side}(.?hand)?")
    return [code for code, name in enumerate(classes) if pattern.fullmatch(name)]
