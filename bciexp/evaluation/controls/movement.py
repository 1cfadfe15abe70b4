"""The controls that read movements of the eyes and of the head."""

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

# Electrodes that see a glance aside, and those that see a blink or a glance up, the best first.
_ACROSS = ("F9 F10", "F7 F8", "AF7 AF8", "FT9 FT10", "F5 F6", "Fp1 Fp2", "FT7 FT8", "AF3 AF4")
_ABOVE = ("Fp1 Fp2", "Fpz", "AF7 AF8", "AF3 AF4", "AFz", "Fp1", "Fp2")
# The number of time bins of the slow wave.
_EYE_BINS = 24
_MOTION_BINS = 6


class _Movement(Control):
    """Shrinkage LDA on sensors beside the EEG, from the cue to the end of all windows."""

    def __init__(self, context: ControlContext, kind: Sensor) -> None:
        super().__init__(context)
        start, end = context.span
        self._window: Span = min(start, 0), end
        sensors_by_run = [
            summary.sensors
            for subject in self.trials.rows
            for summary in self.trials.summaries(subject)
        ]
        names = dict.fromkeys(name for sensors in sensors_by_run for name in sensors)
        of_kind = [name for name in names if sensor_kind(name) == kind]
        self._sensors = [
            name for name in of_kind if all(name in sensors for sensors in sensors_by_run)
        ]
        self._lack = f"no {kind} channel is in every run" if of_kind else f"no {kind} channels"

    def inputs(self, subject: Subject) -> list[object]:
        summaries = self.trials.summaries(subject)
        hashes = [summary.sensors[name] for summary in summaries for name in self._sensors]
        return [*super().inputs(subject), self._window, hashes]

    def scores(self, features: ControlFeatures, fold: ControlFold) -> Array:
        values = features["values"]
        return linear_decoder(values[fold.train], fold.codes)(values[fold.test])[None]

    def _sensor_trials(self, subject: Subject) -> Array:
        """Cut a subject's sensors into trials (n_trials, n_sensors, n_samples)."""
        trials = self.trials
        runs = []
        for summary in trials.summaries(subject):
            sensors = live_sensors(trials.dataset.read(summary.run))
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
            raise Unsupported(f"{self._lack}, and electrodes near the eyes see the evoked wave too")
        channels = context.trials.layout.channels
        across = _first_present(_ACROSS, channels)
        above = _first_present(_ABOVE, channels)
        if not (across or above):
            raise Unsupported(f"{self._lack}, and no electrode near the eyes, such as F7 or Fp1")
        self._picked = list(dict.fromkeys(across + above))
        # Two virtual EOG channels: the difference across the eyes, and the sum above them.
        derivations = [dict(zip(across, (1, -1), strict=False)), dict.fromkeys(above, 1)]
        self._mix = np.array(
            [[gains.get(index, 0) for index in self._picked] for gains in derivations if gains]
        )
        self.reads = f"the slow wave at {joined(channels[index] for index in self._picked)}"

    def features(self, subject: Subject, load: RunLoader) -> ControlFeatures:
        if self._sensors:
            signals = self._sensor_trials(subject)
        else:
            runs = [self._mix @ run[..., self._picked, :] for run in load(False)]
            signals = cut_padded(self.trials, subject, runs, self._window)
        wave = slow_wave(signals, min(_EYE_BINS, signals.shape[-1]))
        # Its size tells of a blink at any moment. At an electrode, it would hold rhythms too.
        sizes = [_safe_log(np.ptp(wave, axis=-1))] if self._sensors else []
        return {"values": np.hstack([wave.reshape(len(wave), -1), *sizes])}


class Motion(_Movement):
    """Reads the head's posture, its slow turning and how much it shakes."""

    name = "motion"

    def __init__(self, context: ControlContext) -> None:
        super().__init__(context, "motion")
        if not self._sensors:
            raise Unsupported(self._lack)
        self.reads = f"the motion channels ({listing(self._sensors, 6)})"

    def features(self, subject: Subject, load: RunLoader) -> ControlFeatures:
        signals = self._sensor_trials(subject)
        wave = slow_wave(signals, min(_MOTION_BINS, signals.shape[-1])).reshape(len(signals), -1)
        posture = signals.mean(axis=-1)
        # Each person holds the head, and wears the device, in their own way.
        values = np.hstack([wave, posture, _safe_log(signals.std(axis=-1))])
        return {"values": values - values.mean(axis=0)}


def _first_present(sites: tuple[str, ...], channels: tuple[str, ...]) -> list[int]:
    """Return the channel numbers of the first site whose electrodes are all there."""
    for site in sites:
        indices = [channel_index(name, channels) for name in site.split()]
        if None not in indices:
            return [index for index in indices if index is not None]
    return []


def _safe_log(sizes: Array) -> Array:
    """Return the logarithm, with a floor for sizes of 0."""
    return np.asarray(np.log(sizes + 1e-3 * sizes.mean(axis=0) + 1e-300))
