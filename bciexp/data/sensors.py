"""Channels that watch the eyes and the head. The controls read them, and no pipeline does."""

import re
from collections.abc import Sequence
from typing import Literal

import numpy as np

from bciexp.data.recording import Recording
from bciexp.dsp import Array

Sensor = Literal["EOG", "motion"]

_EOG = re.compile(r"(?i)eog|^[lr]oc\b")
# ACC1 is left out: it is as often a depth electrode in the anterior cingulate cortex.
_MOTION = re.compile(r"(?i)motion |gyro|gyr[ _.-]?[xyz]|accel|(mot\.)?acc[ _.-]?[xyz]|[xyz]_dir$")


def sensor_kind(name: str) -> Sensor | None:
    """
    >>> [sensor_kind(name) for name in ("VEOG", "EOG:ch01", "AccX", "Gyro 1", "ACC1", "C3")]
    ['EOG', 'EOG', 'motion', 'motion', None, None]
    """
    return "EOG" if _EOG.search(name) else "motion" if _MOTION.match(name) else None


def sensor_name(name: str, kind: Sensor) -> str:
    """For a channel whose kind a file gives by its type, a name that gives it."""
    return name if sensor_kind(name) == kind else f"{kind} {name}"


def _sensors_among(channels: Sequence[str], signals: Array) -> dict[str, Array]:
    """Those of ``signals`` (..., n_channels, n_samples) that are named like a sensor."""
    return {name: signals[..., i, :] for i, name in enumerate(channels) if sensor_kind(name)}


def live_sensors(recording: Recording) -> dict[str, Array]:
    """Its EOG and motion signals, each (..., n_samples), but for those that are flat or have gaps.

    They may be among its channels, its ``auxiliary`` ones or its ``sensors``.
    """
    shape = np.shape(recording.signals)
    found = _sensors_among(recording.channels, np.asarray(recording.signals))
    found |= recording.sensors
    arrays = {name: np.asarray(own, float) for name, own in found.items() if sensor_kind(name)}
    return {
        name: own
        for name, own in arrays.items()
        if own.shape == (*shape[:-2], shape[-1]) and np.isfinite(own).all() and np.ptp(own) > 0
    }
