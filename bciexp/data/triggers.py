"""Events from a signal whose level is a code."""

import numpy as np

from bciexp.data.events import IDLE, code_text
from bciexp.data.recording import RecordedEvent
from bciexp.dsp import Array

_GLITCH = "a glitch between two levels"
_HIGH_BYTE = 0xFF00
_MISCALIBRATED = 0.02  # how far an amplifier's gain may take a whole code


def is_noise(level: Array) -> bool:
    """Whether a trigger input (n_samples,) picks up noise, as one that is not wired does."""
    values, counts = np.unique(level, return_counts=True)
    is_restless = np.mean(level[1:] != level[:-1]) > 0.25
    return bool(is_restless and (counts.max() < len(level) / 2 or len(values) > 256))


def exact_codes(level: Array, step: float = 0.0) -> Array:
    """A level (..., n_samples) as it was written, without the errors of a file's scale.

    ``step`` is the least difference that the file can store. Fractions are codes if they are held
    or come as pulses. On a slope or in noise, they are errors of whole codes.

    >>> exact_codes(np.array([0, 0.9999, 0, 8.5701, 8.5701, 0]), step=0.001).tolist()
    [0.0, 1.0, 0.0, 8.57, 8.57, 0.0]
    >>> exact_codes(np.array([0.01, -0.02, 0.4, 0.98, 1.03])).tolist()
    [0.0, 0.0, 0.0, 1.0, 1.0]
    """
    level = np.nan_to_num(level).astype(float)
    whole, line = np.floor(level + 0.25), level.ravel()
    starts = np.flatnonzero(np.append(True, line[1:] != line[:-1]))
    values, lengths = line[starts], np.diff(starts, append=len(line))
    tolerances = np.maximum(1.01 * step, 2e-7 * np.abs(values))  # single precision has 7 digits
    errors = np.abs(values - np.round(values))
    is_fraction = errors > tolerances
    is_code = (lengths > 1) | (np.roll(values, 1) == np.roll(values, -1))
    is_miscalibrated = errors.max() < _MISCALIBRATED and len(set(values)) == len(np.unique(whole))
    if is_miscalibrated or not is_fraction.any() or is_code[is_fraction].mean() < 0.9:
        return whole if np.ptp(whole) > 0 or is_miscalibrated else np.round(level, 6)
    codes = values
    for decimals in range(6, -1, -1):
        rounded = np.round(values, decimals)
        codes = np.where(np.abs(rounded - values) <= tolerances, rounded, codes)
    return np.repeat(codes + 0.0, lengths).reshape(level.shape)


def trigger_events(level: Array, source: str, sfreq: float) -> list[RecordedEvent]:
    """An event for each change of a level (n_samples,). Those to the idle level are set aside.

    >>> level = np.repeat([65280, 65281, 65283, 65280, 65281, 65280], [50, 1, 7, 50, 8, 50])
    >>> events = trigger_events(level, "Status", 100)
    >>> [(event.sample, event.code) for event in events if not event.why_no_class]
    [(50, '3'), (108, '1')]
    """
    starts = np.flatnonzero(np.append(True, level[1:] != level[:-1]))
    values = level[starts]
    lengths = np.diff(starts, append=len(level))
    idle = _idle_level(values, lengths, sfreq)
    stuck, glitches = 0, set[int]()
    if (values == np.round(values)).all() and (np.abs(values) < 2**53).all():
        values = values.astype(np.int64)
        starts, values, glitches = _without_glitches(starts, values, lengths, int(idle), sfreq)
        # Lines that nothing drives may stay high. The code is in the others.
        if (high := int(idle) & _HIGH_BYTE) and 0 < idle < 2**16 and idle % 256 == 0:
            stuck = high if (values[values != 0] & _HIGH_BYTE == high).all() else 0
    return [
        RecordedEvent(
            start,
            code_text(value - stuck if value else 0),
            source,
            (code_text(value),) if stuck else (),
            IDLE if value in (idle, 0) else _GLITCH if value in glitches else "",
        )
        for start, value in zip(starts.tolist(), values.tolist(), strict=True)
    ]


def _idle_level(values: Array, lengths: Array, sfreq: float) -> float:
    """The level that only brief pulses interrupt, or 0. A lasting class such as rest is none."""
    levels, which = np.unique(values, return_inverse=True)
    shares = np.bincount(which, lengths) / lengths.sum()
    commonest, pulses = levels[shares.argmax()], lengths[which != shares.argmax()]
    is_high = commonest in (0xFF, 0xFF00, 0xFFFF) and shares.max() > 0.3  # a whole port's lines
    is_brief = len(pulses) > 1 and shares.max() > 0.75 and np.median(pulses) < sfreq / 4
    return float(commonest) if is_high or is_brief else 0.0


def _without_glitches(
    starts: Array, values: Array, lengths: Array, idle: int, sfreq: float
) -> tuple[Array, Array, set[int]]:
    """The lines of a port do not all switch in one sample, so a code between two shows briefly.

    The starts and the values (n_changes,) that stay, and those codes that are only ever glitches.
    """
    brief = max(round(sfreq / 1000), 1)
    before, after = np.append(idle, values[:-1]), np.append(values[1:], idle)
    is_between = (values & ~(before | after) == 0) & (before & after & ~values == 0)
    is_code = (values != idle) & (lengths > 2 * brief)
    leads, trails = np.append(is_code[1:], False), np.append(False, is_code[:-1])
    is_glitch = (lengths <= brief) & is_between & (values != idle) & (leads | trails)
    # A code that only ever comes briefly stays: it may be meant, and passes for no other class.
    is_unique = is_glitch & ~np.isin(values, values[~is_glitch])
    starts, early = starts.copy(), np.flatnonzero(is_glitch & ~is_unique & leads)
    starts[early + 1] = starts[early]
    kept = ~is_glitch | is_unique
    return starts[kept], values[kept], set(values[is_unique].tolist())
