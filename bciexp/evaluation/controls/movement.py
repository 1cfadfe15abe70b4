"""The controls (decoders of confounds) that read movements of the eyes and of the head.

If EOG or motion sensors predict the class, a pipeline could be decoding movement artifacts. The
main feature is the *slow wave*: a signal's time course, averaged in a few time bins. A control's
``reads`` attribute describes its input in the report.
"""

import numpy as np

from bciexp.data.electrodes import channel_index
from bciexp.data.recording import Subject
from bciexp.data.signal_kinds import Sensor, live_sensors, sensor_kind
from bciexp.dsp import Array
from bciexp.dsp.filters import resample
from bciexp.dsp.time_series import slow_wave
from bciexp.errors import joined, listing
from bciexp.evaluation.controls.base import (
    Control,
    ControlContext,
    ControlFeatures,
    ControlFold,
    RunLoader,
    Unsupported,
    cut_padded,
    linear_decoder,
)
from bciexp.paradigms.layout import Span

# Electrodes that can replace an EOG, best first. A horizontal entry is a left and right pair.
_HORIZONTAL = ("F9 F10", "F7 F8", "AF7 AF8", "FT9 FT10", "F5 F6", "Fp1 Fp2", "FT7 FT8", "AF3 AF4")
_VERTICAL = ("Fp1 Fp2", "Fpz", "AF7 AF8", "AF3 AF4", "AFz", "Fp1", "Fp2")
_EYE_WAVE_BINS = 24
_MOTION_WAVE_BINS = 6


class _Movement(Control):
    """Shrinkage LDA on sensors, over a window that covers the cue and all pipelines' windows."""

    def __init__(self, context: ControlContext, kind: Sensor) -> None:
        super().__init__(context)
        start, end = context.span  # in seconds from the cue
        self._window: Span = min(start, 0), end
        names_by_run = [
            list(summary.sensors)
            for subject in self.trials.runs_by_subject
            for summary in self.trials.summaries(subject)
        ]
        all_names = dict.fromkeys(name for names in names_by_run for name in names)
        of_kind = [name for name in all_names if sensor_kind(name) == kind]
        self._sensors = [name for name in of_kind if all(name in names for names in names_by_run)]
        self._why_no_sensors = (
            f"no {kind} channel is in every run" if of_kind else f"no {kind} channels"
        )

    def inputs(self, subject: Subject) -> list[object]:
        """Add the window and the hashes of the sensors' samples to the features' cache key."""
        summaries = self.trials.summaries(subject)
        hashes = [summary.sensors[name] for summary in summaries for name in self._sensors]
        return [*super().inputs(subject), self._window, hashes]

    def scores(self, features: ControlFeatures, fold: ControlFold) -> Array:
        values = features["values"]
        decode = linear_decoder(values[fold.train], fold.codes)
        return decode(values[fold.test])[None]  # (1, n_test, n_classes): a single time window

    def _sensor_trials(self, subject: Subject) -> Array:
        """Cut a subject's sensors into trials (n_trials, n_sensors, n_samples)."""
        trials = self.trials
        runs = []
        for summary in trials.summaries(subject):
            sensors = live_sensors(trials.dataset.read(summary.run))  # without flat or broken ones
            signals = np.stack([sensors[name] for name in self._sensors], axis=-2)
            runs.append(resample(signals, summary.sfreq, trials.layout.sfreq))
        return cut_padded(trials, subject, runs, self._window)


class Eyes(_Movement):
    """Reads the slow wave of the EOG, or else of the electrodes nearest the eyes."""

    name = "eyes"

    def __init__(self, context: ControlContext) -> None:
        super().__init__(context, "EOG")
        if self._sensors:
            self.reads = f"the EOG ({listing(self._sensors, 4)})"
            return
        if context.paradigm.is_evoked:
            cause = "electrodes near the eyes see the evoked wave too"
            raise Unsupported(f"{self._why_no_sensors}, and {cause}")
        channels = context.trials.layout.channels
        horizontal = _first_present(_HORIZONTAL, channels)
        vertical = _first_present(_VERTICAL, channels)
        if not (horizontal or vertical):
            cause = "no electrode near the eyes, such as F7 or Fp1"
            raise Unsupported(f"{self._why_no_sensors}, and {cause}")
        self._electrodes = list(dict.fromkeys(horizontal + vertical))  # as channel indices
        # Each row of `_weights` is a virtual EOG channel, such as F7 - F8, or Fp1 + Fp2.
        left_minus_right = dict(zip(horizontal, (1, -1), strict=False))
        sum_above_eyes = dict.fromkeys(vertical, 1)
        virtual_eogs = [gains for gains in (left_minus_right, sum_above_eyes) if gains]
        self._weights = np.array(
            [[gains.get(index, 0) for index in self._electrodes] for gains in virtual_eogs]
        )
        self.reads = f"the slow wave at {joined(channels[index] for index in self._electrodes)}"

    def features(self, subject: Subject, load: RunLoader) -> ControlFeatures:
        if self._sensors:
            signals = self._sensor_trials(subject)
        else:
            eeg_runs = load(False)  # causal=False
            runs = [self._weights @ run[..., self._electrodes, :] for run in eeg_runs]
            signals = cut_padded(self.trials, subject, runs, self._window)
        wave = slow_wave(signals, min(_EYE_WAVE_BINS, signals.shape[-1]))
        # The peak-to-peak amplitude detects a blink at any time. It is left out for EEG electrodes,
        # where it would also reflect brain rhythms.
        amplitudes = [_safe_log(np.ptp(wave, axis=-1))] if self._sensors else []
        return {"values": np.hstack([wave.reshape(len(wave), -1), *amplitudes])}


class Motion(_Movement):
    """Reads the head's posture, its slow turning and how much it shakes."""

    name = "motion"

    def __init__(self, context: ControlContext) -> None:
        super().__init__(context, "motion")
        if not self._sensors:
            raise Unsupported(self._why_no_sensors)
        self.reads = f"the motion channels ({listing(self._sensors, 6)})"

    def features(self, subject: Subject, load: RunLoader) -> ControlFeatures:
        signals = self._sensor_trials(subject)
        wave = slow_wave(signals, min(_MOTION_WAVE_BINS, signals.shape[-1]))
        turning = wave.reshape(len(signals), -1)
        posture = signals.mean(axis=-1)
        values = np.hstack([turning, posture, _safe_log(signals.std(axis=-1))])
        # Centring removes each subject's own head posture and placement of the device.
        return {"values": values - values.mean(axis=0)}


def _first_present(candidates: tuple[str, ...], channels: tuple[str, ...]) -> list[int]:
    """Return the channel indices of the first entry, such as "F7 F8", that is fully present."""
    for candidate in candidates:
        indices = [channel_index(name, channels) for name in candidate.split()]
        if None not in indices:
            return [index for index in indices if index is not None]
    return []


def _safe_log(amplitudes: Array) -> Array:
    """Return the logarithm, after adding 0.1% of the mean so that 0 is not an outlier."""
    return np.asarray(np.log(amplitudes + 1e-3 * amplitudes.mean(axis=0) + 1e-300))
