"""What each signal of a file is, going by its name and by the device that wrote it."""

import re
from collections.abc import Sequence
from dataclasses import replace

from bciexp.data.contents import Signal
from bciexp.data.devices import Device, starts_like
from bciexp.data.electrodes import bare_name, electrode_of, has_position
from bciexp.data.sensors import Sensor, sensor_kind, sensor_name

SPARE = "a spare input, which counts only with an electrode plugged in"
TYPED_TRIGGER = "a trigger signal by its type"

_SENSOR_TYPES: dict[str, Sensor] = {
    **dict.fromkeys(("eog", "heog", "veog"), "EOG"),
    **dict.fromkeys(("accel", "acc", "accelerometer", "gyro", "gyroscope"), "motion"),
}
_WORD = r"(?<![a-z])(?:{})(?![a-z])"
_TRIGGER = re.compile(
    r"(?i)status|sti|trig|mark|event|" + _WORD.format(r"d?trig(ger)?s?|trg|markers?|ttl|mrk")
)
_BOOKKEEPING = re.compile(
    r"(?i)[hvlr]?(batt|count|valid|time|sample|index|unnamed|packet|trial|epoch|subject|session|"
    r"run)|not used|dt$|$"
)
_NOT_EEG = re.compile(
    # LACC1 and RACC1 are depth electrodes in the anterior cingulate cortex.
    r"(?i)^(?![lr]acc\d)[hvlr]?(emg|ecg|ekg|gsr|resp|acc|label|class|target)|"
    r"^(other|digital|analog)|"
    + _WORD.format(
        r"emg|ecg|ekg|eda|ppg|pleth|pulse|s[ap]o2|^temp$|temperature|light|sound|photic|photo(diode|"
        r"sensor|cell)?|cq|quality|impedances?|interpolated|sync|timestamps?|erg(?=\d)"
    )
)
# BioSemi's spare inputs are EXG1 and so on, but OpenBCI's EEG is EXG Channel 0.
_UNSURE = re.compile(r"(?i)[hvlr]?aux|exg(?! channel)")


def with_kinds(signals: Sequence[Signal], device: Device | None, *, is_table: bool) -> list[Signal]:
    """Each with the kind that its name shows, even if the file calls it EEG: most call all so."""
    found = [_by_name(own, device) if own.kind in ("eeg", "unsure") else own for own in signals]
    names = [own.short or own.name for own in found if own.kind == "eeg"]
    is_named = electrode_of if device and device.names_electrodes else _is_electrode
    non_electrodes = {name for name in names if not is_named(name)}
    # Where most signals are named like electrodes, the others are left out. One of them might
    # hold the labels.
    if (is_table or is_named is electrode_of) and 2 * len(non_electrodes) < len(names):
        found = [
            _as_non_electrode(s, device)
            if s.kind == "eeg" and (s.short or s.name) in non_electrodes
            else s
            for s in found
        ]
    if not names:
        found = [replace(own, kind="eeg") if own.kind == "unsure" else own for own in found]
    return found


def typed(signal: Signal, kind: str, where: str) -> Signal:
    """With the type that a file, a sidecar or a stream gives it."""
    kind, name = kind.strip().casefold(), signal.short or signal.name
    if kind in ("", "n/a", "eeg", "ecog", "seeg", "unknown"):
        return signal
    if sensor := _SENSOR_TYPES.get(kind) or sensor_kind(name):
        short = sensor_name(name, sensor)
        return replace(signal, kind=sensor, why=f"{sensor}, for the controls", short=short)
    if signal.kind == "trigger" or re.match("trig|stim|mark|event", kind):
        return replace(signal, kind="trigger", why=signal.why or "a trigger signal")
    why = f"of the type {kind.upper()} in {where}"
    return replace(signal, kind="unsure" if kind in ("misc", "exg") else "other", why=why)


def is_trigger_name(name: str) -> bool:
    """
    >>> [is_trigger_name(name) for name in ("STI 014", "DIG DTRIG", "MARKER", "T7")]
    [True, True, True, False]
    """
    name = bare_name(name)
    return bool(_TRIGGER.match(name) or any(map(_TRIGGER.fullmatch, re.split(r"[\W_]+", name))))


def _by_name(signal: Signal, device: Device | None) -> Signal:
    name = bare_name(signal.name)
    if kind := sensor_kind(name):
        return replace(signal, kind=kind, why=f"{kind}, for the controls")
    if device and starts_like(device.bookkeeping, signal.name):
        return replace(signal, kind="housekeeping", why="the device's own bookkeeping")
    if _BOOKKEEPING.match(name):
        return replace(signal, kind="housekeeping", why="named like a count, a time or an id")
    if is_trigger_name(name):
        return replace(signal, kind="trigger", why="a trigger signal")
    if _NOT_EEG.search(name):
        return replace(signal, kind="other", why="named like something other than EEG")
    if _UNSURE.match(name):
        is_spare = device and starts_like(device.spare, name)
        return replace(signal, kind="unsure", why=SPARE if is_spare else "named like a spare input")
    if device and device.prefix and name.upper().startswith(device.prefix):
        return replace(signal, short=name[len(device.prefix) :])
    return signal


def _is_electrode(name: str) -> bool:
    return has_position(bare_name(name))


def _as_non_electrode(signal: Signal, device: Device | None) -> Signal:
    is_spare = device and starts_like(device.spare, signal.name)
    why = SPARE if is_spare else "not named like an electrode, as the others are"
    return replace(signal, kind="other", why=why)
