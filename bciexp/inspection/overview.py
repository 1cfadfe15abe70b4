"""The subjects' measurements, combined for the checks and the figures of `bciexp inspect`."""

import re
import warnings
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.stats import sem

from bciexp.data.electrodes import channel_index
from bciexp.data.recording import Subject
from bciexp.data.signal_quality import typical_amplitude
from bciexp.dsp import Array
from bciexp.inspection.subject import (
    FlickerResponse,
    Rhythms,
    ShownTrials,
    SubjectSummary,
    flicker_frequencies,
)
from bciexp.paradigms.trials import Trials

ODD_SIZE = 4
"""A channel is flagged if its amplitude is this factor above or below the subject's median."""

_MIN_TRIALS_PER_HAND = 3  # for a standard error


class Laterality(NamedTuple):
    """Each subject's contralateral ERD: the power drop on the side opposite the hand.

    Attributes
    ----------
    effects, errors : (n_subjects,), differences of log power and their standard errors. An effect
        should be positive. A negative one suggests that labels or channels are swapped.
    """

    subjects: list[Subject]
    effects: Array
    errors: Array


def nan_mean(arrays: Iterable[Array]) -> Array:
    """Average arrays (...) of one shape, ignoring NaN, which marks a class that a subject lacks."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return np.asarray(np.nanmean(list(arrays), axis=0))


@dataclass(frozen=True)
class Overview:
    """One dataset's trials with the time span to show, and each subject's measurements."""

    shown: ShownTrials
    subjects: Sequence[SubjectSummary]

    @property
    def trials(self) -> Trials:
        return self.shown.trials

    @property
    def classes(self) -> Sequence[str]:
        return self.trials.classes

    @property
    def channels(self) -> Sequence[str]:
        return self.trials.layout.channels

    @property
    def flicker_hz(self) -> dict[str, float]:
        """The stimulus frequency of each SSVEP class, lowest first."""
        return flicker_frequencies(self.trials.layout)

    @property
    def rhythms(self) -> dict[Subject, Rhythms]:
        return {summary.subject: summary.rhythms for summary in self.subjects if summary.rhythms}

    @property
    def flickers(self) -> dict[Subject, FlickerResponse]:
        return {summary.subject: summary.flicker for summary in self.subjects if summary.flicker}

    @cached_property
    def size_ratios(self) -> Array:
        """Each channel's amplitude relative to the subject's median: (n_subjects, n_channels)."""
        sizes_by_subject = [summary.sizes for summary in self.subjects]
        return np.array([sizes / (typical_amplitude(sizes) or 1) for sizes in sizes_by_subject])

    def odd_channels(self) -> dict[tuple[str, str], list[Subject]]:
        """Map each (channel, description of its problem) to the subjects that have it."""
        subjects = defaultdict(list)
        for summary, ratios in zip(self.subjects, self.size_ratios, strict=True):
            for channel, ratio in zip(self.channels, ratios, strict=True):
                if oddity := summary.oddities.get(channel) or _odd_amplitude_text(ratio):
                    subjects[channel, oddity].append(summary.subject)
        return dict(subjects)

    @cached_property
    def evoked(self) -> tuple[Array, Array]:
        """The grand average and its standard error, each (n_classes, n_channels, n_samples)."""
        waves = [summary.evoked for summary in self.subjects]
        # The variance of a mean of n subjects is their mean variance / n.
        n_subjects = np.maximum(np.isfinite(waves).sum(axis=0), 1)
        variance = nan_mean(summary.evoked_variance for summary in self.subjects) / n_subjects
        return nan_mean(waves), np.sqrt(variance)

    @cached_property
    def evoked_z_scores(self) -> Array:
        """The absolute class-averaged wave over its standard error: (n_channels, n_samples)."""
        waves, errors = self.evoked
        n_classes = np.maximum(np.isfinite(waves).sum(axis=0), 1)
        noise = np.sqrt(nan_mean(errors**2) / n_classes)
        # Floor the noise at its median over time: with few trials it may be low by chance.
        noise = np.maximum(noise, np.median(noise, axis=-1, keepdims=True))
        noise = np.maximum(noise, 1e-12)  # a flat channel has none
        return np.asarray(np.nan_to_num(np.abs(nan_mean(waves)) / noise))

    @cached_property
    def laterality(self) -> Laterality | None:
        """The hands' effect on C3 and C4. It is None without those channels or those classes."""
        left_code = _hand_class_code("left", self.classes)
        right_code = _hand_class_code("right", self.classes)
        c3, c4 = channel_index("C3", self.channels), channel_index("C4", self.channels)
        if left_code is None or right_code is None or c3 is None or c4 is None:
            return None
        subjects, effects, errors = [], [], []
        for subject, rhythms in self.rhythms.items():
            c3_over_c4 = rhythms.powers[:, c3] - rhythms.powers[:, c4]  # the powers are logs
            left = c3_over_c4[rhythms.codes == left_code]
            right = c3_over_c4[rhythms.codes == right_code]
            if min(len(left), len(right)) >= _MIN_TRIALS_PER_HAND:
                subjects.append(subject)
                # The left hand lowers C4, and the right C3. Halve the sum of the two effects.
                effects.append((left.mean() - right.mean()) / 2)
                errors.append(np.hypot(sem(left), sem(right)) / 2)
        return Laterality(subjects, np.array(effects), np.array(errors)) if subjects else None

    @cached_property
    def peaks(self) -> dict[Subject, Array]:
        """Each subject's SSVEP signal-to-noise ratios: (n_classes, n_stimulus_frequencies)."""
        flicker_hz = np.array(list(self.flicker_hz.values()))
        peaks = {}
        for subject, response in self.flickers.items():
            nearest_bins = np.abs(response.frequencies - flicker_hz[:, None]).argmin(axis=1)
            peaks[subject] = response.ratios[:, nearest_bins]
        return peaks


def _odd_amplitude_text(ratio: float) -> str:
    if ratio > ODD_SIZE:
        return f"is over {ODD_SIZE} times larger than usual"
    if ratio < 1 / ODD_SIZE:
        return f"is over {ODD_SIZE} times smaller than usual"
    return ""


def _hand_class_code(side: str, classes: Sequence[str]) -> int | None:
    """Return the code (index) of the one class named like ``left`` or ``left_hand``, if any."""
    pattern = re.compile(rf"(?i){side}(.?hand)?")
    codes = [code for code, name in enumerate(classes) if pattern.fullmatch(name)]
    return codes[0] if len(codes) == 1 else None
