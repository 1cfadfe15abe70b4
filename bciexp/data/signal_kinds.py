"""Classify each signal of a file by its stated type, its name and the headset.

Most files call every signal EEG, even a counter or a trigger. The functions here correct each
signal's ``kind``, and put the reason for the user in ``why_no_eeg``. EOG and motion signals are
called *sensors*. Control analyses decode them, to test whether movement explains a score.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from bciexp.data.contents import Signal
from bciexp.data.electrodes import bare_name, electrode_of, has_position
from bciexp.data.headsets import Headset, starts_like
from bciexp.data.recording import Recording
from bciexp.dsp import Array

Sensor = Literal["EOG", "motion"]

_EOG = re.compile(r"(?i)eog|^[lr]oc\b")
# ACC1 is left out: it is as often a depth electrode in the anterior cingulate cortex.
_MOTION = re.compile(r"(?i)motion |gyro|gyr[ _.-]?[xyz]|accel|(mot\.)?acc[ _.-]?[xyz]|[xyz]_dir$")
_SPARE_REASON = "a spare input, which counts only with an electrode plugged in"

_SENSOR_TYPES: dict[str, Sensor] = {
    **dict.fromkeys(("eog", "heog", "veog"), "EOG"),
    **dict.fromkeys(("accel", "acc", "accelerometer", "gyro", "gyroscope"), "motion"),
}
_WHOLE_WORD = r"(?<![a-z])(?:{})(?![a-z])"  # unlike \b, this allows an adjacent digit or _
_TRIGGER_NAME = re.compile(
    r"(?i)status|sti|trig|mark|event|" + _WHOLE_WORD.format(r"d?trig(ger)?s?|trg|markers?|ttl|mrk")
)
# [hvlr]? allows a prefix for horizontal, vertical, left or right. A lone $ matches an empty name.
_HOUSEKEEPING_NAME = re.compile(
    r"(?i)[hvlr]?(batt|count|valid|time|sample|index|unnamed|packet|trial|epoch|subject|session|"
    r"run)|not used|dt$|$"
)
_NO_EEG_NAME = re.compile(
    # LACC1 and RACC1 are depth electrodes in the anterior cingulate cortex.
    r"(?i)^(?![lr]acc\d)[hvlr]?(emg|ecg|ekg|gsr|resp|acc|label|class|target)|"
    r"^(other|digital|analog)|"
    + _WHOLE_WORD.format(
        r"emg|ecg|ekg|eda|ppg|pleth|pulse|s[ap]o2|^temp$|temperature|light|sound|photic|photo(diode|"
        r"sensor|cell)?|cq|quality|impedances?|interpolated|sync|timestamps?|erg(?=\d)"
    )
)
# A spare input is a socket for an optional extra electrode. BioSemi calls them "EXG1" and so on,
# whereas OpenBCI's "EXG Channel 0" is EEG.
_SPARE_INPUT_NAME = re.compile(r"(?i)[hvlr]?aux|exg(?! channel)")


def with_stated_type(signal: Signal, stated_type: str, stated_in: str) -> Signal:
    """Set a signal's kind from the channel type that a file states, such as ``EOG`` or ``MISC``.

    ``stated_in`` is where the type was found, such as "channels.tsv". It appears in messages.
    """
    stated_type = stated_type.strip().casefold()
    if stated_type in ("", "n/a", "eeg", "ecog", "seeg", "unknown"):
        return signal
    signal = replace(signal, is_spare=False)  # the stated type overrides a guess from the name
    if sensor := _SENSOR_TYPES.get(stated_type) or sensor_kind(signal.current_name):
        name = sensor_name(signal.current_name, sensor)
        return replace(signal, kind=sensor, why_no_eeg=f"{sensor}, for the controls", new_name=name)
    if signal.kind == "trigger" or re.match("trig|stim|mark|event", stated_type):
        return replace(signal, kind="trigger", why_no_eeg=signal.why_no_eeg or "a trigger signal")
    signal = replace(signal, why_no_eeg=f"of the type {stated_type.upper()} in {stated_in}")
    return replace(signal, kind="unsure" if stated_type in ("misc", "exg") else "other")


def with_kinds_by_name(
    signals: Sequence[Signal], headset: Headset | None, *, is_table: bool
) -> list[Signal]:
    """Set the kinds of all of a file's signals from their names.

    In a text table (``is_table``), or from a headset that names its channels after electrodes, a
    signal must also have an electrode's name to stay EEG.
    """
    signals = [with_kind_by_name(signal, headset) for signal in signals]
    if not any(signal.kind == "eeg" for signal in signals):  # then use those that might be EEG
        return [replace(one, kind="eeg") if one.kind == "unsure" else one for one in signals]
    if is_table or (headset and headset.names_electrodes):
        return _with_only_electrodes_as_eeg(signals, headset)
    return signals


def with_kind_by_name(signal: Signal, headset: Headset | None = None) -> Signal:
    """Set one signal's kind from its name, unless its stated type has ruled out EEG."""
    if signal.kind not in ("eeg", "unsure"):
        return signal
    name = bare_name(signal.name)
    if sensor := sensor_kind(name):
        return replace(signal, kind=sensor, why_no_eeg=f"{sensor}, for the controls")
    if headset and starts_like(headset.bookkeeping, signal.name):
        return replace(signal, kind="housekeeping", why_no_eeg="the device's own bookkeeping")
    if _HOUSEKEEPING_NAME.match(name):
        reason = "named like a count, a time or an id"
        return replace(signal, kind="housekeeping", why_no_eeg=reason)
    if is_trigger_name(name):
        return replace(signal, kind="trigger", why_no_eeg="a trigger signal")
    if _NO_EEG_NAME.search(name):
        return replace(signal, kind="other", why_no_eeg="named like something other than EEG")
    if _SPARE_INPUT_NAME.match(name):
        if headset and starts_like(headset.spare, name):
            return replace(signal, kind="unsure", why_no_eeg=_SPARE_REASON, is_spare=True)
        return replace(signal, kind="unsure", why_no_eeg="named like a spare input")
    # The signal is EEG. Strip what the headset puts before the electrode's name.
    if headset and headset.prefix and name.upper().startswith(headset.prefix):
        return replace(signal, new_name=name[len(headset.prefix) :])
    return signal


def is_trigger_name(name: str) -> bool:
    """Tell whether a name starts like a trigger's, or has such a word in it.

    >>> [is_trigger_name(name) for name in ("STI 014", "DIG DTRIG", "MARKER", "T7")]
    [True, True, True, False]
    """
    name = bare_name(name)
    words = re.split(r"[\W_]+", name)
    return bool(_TRIGGER_NAME.match(name) or any(map(_TRIGGER_NAME.fullmatch, words)))


def _with_only_electrodes_as_eeg(signals: list[Signal], headset: Headset | None) -> list[Signal]:
    """If most EEG signals have electrode names, mark the rest ``other``: they may leak labels."""

    def is_electrode(name: str) -> bool:
        if headset and headset.names_electrodes:  # such headsets may write pairs, like C3-Pz
            return electrode_of(name) is not None
        return has_position(bare_name(name))

    eeg_names = [signal.current_name for signal in signals if signal.kind == "eeg"]
    other_names = {name for name in eeg_names if not is_electrode(name)}
    if len(other_names) >= len(eeg_names) / 2:
        return signals
    marked = []
    for signal in signals:
        if signal.kind == "eeg" and signal.current_name in other_names:
            is_spare = headset is not None and starts_like(headset.spare, signal.name)
            reason = _SPARE_REASON if is_spare else "not named like an electrode, as the others are"
            signal = replace(signal, kind="other", why_no_eeg=reason, is_spare=is_spare)
        marked.append(signal)
    return marked


def sensor_kind(name: str) -> Sensor | None:
    """Return the kind of sensor that a signal's name shows, or None.

    >>> [sensor_kind(name) for name in ("VEOG", "EOG:ch01", "AccX", "Gyro 1", "ACC1", "C3")]
    ['EOG', 'EOG', 'motion', 'motion', None, None]
    """
    return "EOG" if _EOG.search(name) else "motion" if _MOTION.match(name) else None


def sensor_name(name: str, kind: Sensor) -> str:
    """Put a sensor's kind before its name, unless the name shows the kind already.

    >>> sensor_name("A9", "EOG"), sensor_name("VEOG", "EOG")
    ('EOG A9', 'VEOG')
    """
    return name if sensor_kind(name) == kind else f"{kind} {name}"


def live_sensors(recording: Recording) -> dict[str, Array]:
    """Return a recording's usable sensors, each (..., n_samples), by name.

    Both its channels and its ``sensors`` are searched. A sensor is unusable if it is flat, has
    missing values or differs in length from the channels.
    """
    signals = np.asarray(recording.signals)
    channel_shape = (*signals.shape[:-2], signals.shape[-1])
    channels = {name: signals[..., row, :] for row, name in enumerate(recording.channels)}
    usable = {}
    for name, stored in {**channels, **recording.sensors}.items():
        if sensor_kind(name):
            samples = np.asarray(stored, float)
            if samples.shape == channel_shape and np.isfinite(samples).all() and np.ptp(samples):
                usable[name] = samples
    return usable
