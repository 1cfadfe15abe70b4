"""Extract events from a trigger signal, whose value (the *level*) is the current event's code.

That works in spite of rounding, glitches and an idle level other than 0. An event that is no cue is
*set aside*: it is kept, with the reason in ``why_no_class``.
"""

import numpy as np

from bciexp.data.event_codes import IDLE, code_text
from bciexp.data.recording import RecordedEvent
from bciexp.dsp import Array
from bciexp.dsp.arrays import plateaus

_HIGH_BYTE = 0xFF00
_LARGEST_GAIN_ERROR = 0.02  # a slightly wrong gain moves an integer code by less than this
_REAL_SHARE = 0.9  # fractional values are real codes if this share are held or pulses
_PORT_HIGH_LEVELS = 0xFF, 0xFF00, 0xFFFF  # of a port whose unused lines are pulled high


def is_noise(level: Array) -> bool:
    """Tell whether a trigger input (n_samples,) picks up noise, as an unconnected input does."""
    values, counts = np.unique(level, return_counts=True)
    changes_often = np.mean(level[1:] != level[:-1]) > 0.25
    exceeds_one_byte = len(values) > 256
    return bool(changes_often and (counts.max() < len(level) / 2 or exceeds_one_byte))


def exact_codes(level: Array, step: float = 0.0) -> Array:
    """Restore the codes of a level (..., n_samples), which a file's scaling has made inexact.

    ``step`` is the file's quantization step. Fractional values are real codes if they are held for
    several samples or come as pulses. On a slope or in noise, they are rounded to whole codes.

    >>> exact_codes(np.array([0, 0.9999, 0, 8.5701, 8.5701, 0]), step=0.001).tolist()
    [0.0, 1.0, 0.0, 8.57, 8.57, 0.0]
    >>> exact_codes(np.array([0.01, -0.02, 0.4, 0.98, 1.03])).tolist()
    [0.0, 0.0, 0.0, 1.0, 1.0]
    """
    level = np.nan_to_num(level).astype(float)
    whole_codes = np.floor(level + 0.25)  # rounds up only from .75, as on a rising edge
    _, values, lengths = plateaus(level.ravel())
    errors = np.abs(values - np.round(values))
    # With a slightly wrong gain, each code has one value, and that is close to a whole number.
    if errors.max() < _LARGEST_GAIN_ERROR and len(set(values)) == len(np.unique(whole_codes)):
        return whole_codes
    # A stored code is off by up to one quantization step, or by the rounding error of float32.
    tolerances = np.maximum(1.01 * step, 2e-7 * np.abs(values))
    is_fraction = errors > tolerances
    # A pulse has the same value before it and after it.
    is_held_or_pulse = (lengths > 1) | (np.roll(values, 1) == np.roll(values, -1))
    has_real_fractions = is_fraction.any() and is_held_or_pulse[is_fraction].mean() >= _REAL_SHARE
    if not has_real_fractions:
        # If rounding would leave a constant, keep the fractions.
        return whole_codes if np.ptp(whole_codes) > 0 else np.round(level, 6)
    codes = values
    for decimals in range(6, -1, -1):  # the fewest decimals within the tolerance win
        rounded = np.round(values, decimals)
        codes = np.where(np.abs(rounded - values) <= tolerances, rounded, codes)
    return np.repeat(codes + 0.0, lengths).reshape(level.shape)  # adding 0.0 turns -0.0 into 0.0


def trigger_events(level: Array, source: str, sfreq: float) -> list[RecordedEvent]:
    """Make an event of each change of a level (n_samples,). A return to idle is set aside.

    >>> level = np.repeat([65280, 65281, 65283, 65280, 65281, 65280], [50, 1, 7, 50, 8, 50])
    >>> events = trigger_events(level, "Status", 100)
    >>> [(event.sample, event.code) for event in events if not event.why_no_class]
    [(50, '3'), (108, '1')]
    """
    starts, values, lengths = plateaus(level)
    idle = _idle_level(values, lengths, sfreq)
    stuck_bits = 0
    glitch_codes: set[int] = set()
    if (values == np.round(values)).all() and (np.abs(values) < 2**53).all():
        values = values.astype(np.int64)
        starts, values, glitch_codes = _without_glitches(starts, values, lengths, int(idle), sfreq)
        # Bits of the high byte are *stuck* if they are always set, as nothing drives their lines.
        if idle > 0 and ((values[values != 0] & _HIGH_BYTE) == idle).all():
            stuck_bits = int(idle)
    events = []
    lengths = np.diff(starts, append=len(level))
    for start, value, length in zip(starts.tolist(), values.tolist(), lengths, strict=True):
        why_no_class = "a glitch between two levels" if value in glitch_codes else ""
        why_no_class = IDLE if value in (idle, 0) else why_no_class
        # With the high byte stuck at 65280, the value 65281 gives the code 1 and the alias 65281.
        code = code_text(value - stuck_bits if value else 0)
        aliases = (code_text(value),) if stuck_bits else ()
        events.append(RecordedEvent(start, code, source, aliases, why_no_class, length=int(length)))
    return events


def _idle_level(values: Array, lengths: Array, sfreq: float) -> float:
    """Return the level between events, which is usually 0.

    It is the commonest level if that is one of `_PORT_HIGH_LEVELS`, or if only brief pulses (under
    a quarter of a second) interrupt it.
    """
    levels, level_indices = np.unique(values, return_inverse=True)
    time_shares = np.bincount(level_indices, lengths) / lengths.sum()
    commonest = levels[time_shares.argmax()]
    pulse_lengths = lengths[level_indices != time_shares.argmax()]
    is_port_high = commonest in _PORT_HIGH_LEVELS and time_shares.max() > 0.3
    has_brief_pulses = len(pulse_lengths) > 1 and np.median(pulse_lengths) < sfreq / 4
    is_idle = is_port_high or (has_brief_pulses and time_shares.max() > 0.75)
    return float(commonest) if is_idle else 0.0


def _without_glitches(
    starts: Array, values: Array, lengths: Array, idle: int, sfreq: float
) -> tuple[Array, Array, set[int]]:
    """Drop the plateaus that are glitches. Return the others' starts and values.

    The lines of a port do not all switch in one sample. So between two codes, a mixture of their
    bits may show for a millisecond: from 0 to 3 (binary 11), the port may pass through 1.
    Also return the codes that look like a glitch every time. They may be intended, so they stay.
    """
    one_millisecond = max(round(sfreq / 1000), 1)
    previous, following = np.append(idle, values[:-1]), np.append(values[1:], idle)
    is_mixture = ((values & ~(previous | following)) == 0) & ((previous & following & ~values) == 0)
    is_lasting_code = (values != idle) & (lengths > 2 * one_millisecond)
    leads_to_code = np.append(is_lasting_code[1:], False)
    is_by_code = leads_to_code | np.append(False, is_lasting_code[:-1])
    is_glitch = (lengths <= one_millisecond) & (values != idle) & is_by_code & is_mixture
    is_always_glitch = is_glitch & ~np.isin(values, values[~is_glitch])
    is_dropped = is_glitch & ~is_always_glitch
    onsets = np.flatnonzero(is_dropped & leads_to_code)
    starts[onsets + 1] = starts[onsets]  # the code after a glitch began where the glitch did
    return starts[~is_dropped], values[~is_dropped], set(values[is_always_glitch].tolist())
