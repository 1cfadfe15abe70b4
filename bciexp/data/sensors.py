"""Sensors: the signals that watch the eyes and the head, and are recognised by their names.

The controls decode them, to show whether a score could come from movement and not from the brain.
"""

import re
from typing import Literal

import numpy as np

from bciexp.data.recording import Recording
from bciexp.dsp import Array

Sensor = Literal["EOG", "motion"]

_EOG = re.compile(r"(?i)eog|^[lr]oc\b")
# ACC1 is left out: it is as often a depth electrode in the anterior cingulate cortex.
_MOTION = re.compile(r"(?i)motion |gyro|gyr[ _.-]?[xyz]|accel|(mot\.)?acc[ _.-]?[xyz]|[xyz]_dir$")


def sensor_kind(name: str) -> Sensor | None:
    """Return the kind of sensor that a signal's name shows, or None.

    >>> [sensor_kind(name) for name in ("VEOG", "EOG:ch01", "AccX", "Gyro 1", "ACC1", "C3")]
    ['EOG', 'EOG', 'motion', 'motion', None, None]
    """
    if _EOG.search(name):
        return "EOG"
    return "motion" if _MOTION.match(name) else None


def sensor_name(name: str, kind: Sensor) -> str:
    """Put a sensor's kind before its name, unless the name shows the kind already.

    >>> sensor_name("A9", "EOG"), sensor_name("VEOG", "EOG")
    ('EOG A9', 'VEOG')
    """
    return name if sensor_kind(name) == kind else f"{kind} {name}"


def live_sensors(recording: Recording) -> dict[str, Array]:
    """Return a recording's usable sensors, each (..., n_samples), by name.

    They may be among its channels or its ``sensors``. One that is flat, has missing values or has
    another length than the channels is not usable.
    """
    signals = np.asarray(recording.signals)
    channel_shape = (*signals.shape[:-2], signals.shape[-1])
    channels = {name: signals[..., row, :] for row, name in enumerate(recording.channels)}
    usable = {}
    for name, stored in {**channels, **recording.sensors}.items():
        if not sensor_kind(name):
            continue
        samples = np.asarray(stored, float)
        if samples.shape == channel_shape and np.isfinite(samples).all() and np.ptp(samples) > 0:
            usable[name] = samples
    return usable
