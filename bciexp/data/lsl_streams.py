"""What the samples of an LSL stream mean, alike when it is live and when it is in an XDF file."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from bciexp.data.event_codes import code_text
from bciexp.data.recording import VoltageUnit, unit_named
from bciexp.dsp import Array

_LABEL_KEYS = ("trial_type", "label", "class", "condition", "marker", "event", "value", "code")
_UNIT_OF_POWER = {"0": "V", "-3": "mV", "-6": "uV", "-9": "nV"}  # MNE-LSL writes powers of ten


class StreamChannel(NamedTuple):
    """What the header of a stream says of one channel."""

    label: str
    unit: str
    type: str

    @property
    def voltage_unit(self) -> VoltageUnit | None:
        return unit_named(_UNIT_OF_POWER.get(self.unit.strip(), self.unit))


class MarkerReader:
    """Turns a stream's samples into markers. How they are cut into chunks makes no difference.

    A marker has *fields*: one for each channel, and one for each key if its text is JSON. A stream
    of numbers that keeps up with the rate that it declares is a held level. Only its changes are
    markers, and 0 is none.
    """

    def __init__(self, name: str, channels: Sequence[StreamChannel], sfreq: float) -> None:
        self._names = [one.label or f"{name} {n}" for n, one in enumerate(channels, 1)]
        self._sfreq = sfreq
        self._start = 0.0
        self._n_samples = 0
        self._last: Array | None = None

    def markers(self, values: Any, times: Array) -> list[tuple[float, dict[str, str]]]:
        """Return the time and the fields of each marker in samples (n_samples, n_channels)."""
        if not len(times):
            return []
        is_marker = np.ones(len(times), bool)
        if self._sfreq and isinstance(values, np.ndarray) and values.dtype.kind in "iuf":
            values = values.astype(np.float32) if (values % 1).any() else values
            self._start = self._start if self._n_samples else times[0]
            counts = self._n_samples + 1 + np.arange(len(times))
            is_level = counts > self._sfreq * (times - self._start) / 4
            previous = np.vstack(
                [values[:1] * 0 if self._last is None else self._last, values[:-1]]
            )
            is_marker = ~is_level | ((values != previous) & (values != 0)).any(axis=1)
            self._n_samples, self._last = counts[-1], values[-1:]
        return [(float(times[row]), self._fields(values[row])) for row in np.flatnonzero(is_marker)]

    def _fields(self, sample: Sequence[Any]) -> dict[str, str]:
        fields = dict(zip(self._names, map(code_text, sample), strict=True))
        if (text := fields[self._names[0]]).startswith(("{", "[", '"')):
            with suppress(ValueError, RecursionError):
                fields |= _flattened(json.loads(text), self._names[0])
        return fields


def _flattened(value: Any, key: str) -> dict[str, str]:
    if isinstance(value, dict):
        inner = (_flattened(item, name.casefold()) for name, item in value.items())
        return {name: text for fields in inner for name, text in fields.items()}
    return {key: code_text(value[0] if isinstance(value, list) and len(value) == 1 else value)}


def marker_code(fields: Mapping[str, str], event_column: str | None = None) -> str:
    """Return the field that `event_column` names, or one with a usual name, or else the first."""
    by_key = {name.casefold(): text for name, text in fields.items()}
    keys = [(event_column or "").casefold(), *_LABEL_KEYS, *by_key]
    return next(by_key[key] for key in keys if key in by_key)
