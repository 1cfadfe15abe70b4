"""Whether a signal looks like EEG, whatever its name."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from bciexp.data.recording import RecordedEvent
from bciexp.dsp import Array

FLAT = "never changes"
COUNTS = "counts up, like a clock"
STEPS = "moves in steps, like a trigger or a label"
AT_CUES = "jumps at the events, like a trigger"
_STUCK = "is stuck much of the time, like a loose electrode"

_MOST_LEVELS = 8
_NEAR_S = 0.05
_FEWEST_CUES = 5


def oddity_of(samples: Array) -> str:
    """What sets a signal (..., n_samples) apart from EEG, or "" if nothing does.

    >>> noise = np.random.default_rng(0).normal(size=400)
    >>> [oddity_of(own) for own in (noise, noise[:20].repeat(20), np.arange(400) % 129)]
    ['', 'moves in steps, like a trigger or a label', 'counts up, like a clock']
    """
    line = np.ravel(samples)
    steps = np.diff(line)
    moves = steps != 0
    if not (n_moves := np.count_nonzero(moves)):
        return FLAT
    if n_moves > len(steps) / 4:  # it changes often
        some = line[:: max(len(line) // 499, 1)]
        if np.count_nonzero(steps > 0) > 0.95 * n_moves:
            return COUNTS
        if len(line) > 100 and len(set(some.tolist())) <= _MOST_LEVELS:
            return STEPS
        return _STUCK if n_moves < 0.8 * len(steps) and _stuck_share(moves) > 0.2 else ""
    if n_moves > 100 and (steps >= 0).all():
        return COUNTS
    # A loose electrode moves for many samples in a row, and a trigger for one.
    in_a_row = np.count_nonzero(moves[3:] & moves[2:-1] & moves[1:-2] & moves[:-3])
    return STEPS if in_a_row < n_moves / 2 else _STUCK


def jumps_at_cues(samples: Array, events: Sequence[RecordedEvent], sfreq: float) -> bool:
    """Whether a signal (..., n_samples) has one sharp edge at nearly every event of a code.

    A blink is not sharp, and a muscle's burst has many edges. Cut trials have an event each.
    """
    reach = max(round(_NEAR_S * sfreq), 4)
    by_code = defaultdict(list)
    length = samples.shape[-1]
    for index, event in enumerate(events):
        if not event.why_no_class and reach <= event.sample < length - reach:
            by_code[event.code].append(event.sample + (index * length if samples.ndim > 1 else 0))
    samples = np.ravel(samples)
    groups = (own[:20] for own in by_code.values() if len(own) >= _FEWEST_CUES)
    if not any(_share_of_edges(samples, cues, reach) >= 0.8 for cues in groups):
        return False
    anywhere = np.random.default_rng(0).integers(reach, len(samples) - reach, 100)
    return _share_of_edges(samples, anywhere, reach) < 0.4


def _share_of_edges(samples: Array, places: Sequence[int] | Array, reach: int) -> float:
    """The share of the places that have one step far above the others within ``reach`` samples."""
    near = samples[np.add.outer(places, np.arange(-reach, reach + 1))]
    steps = np.abs(np.diff(near))
    steps.sort()
    edge, usual = steps[:, -1], steps[:, reach]
    if not (is_edge := edge > 12 * usual).any():
        return 0.0
    return float(np.mean(is_edge & (edge > np.ptp(near, axis=1) / 3)))


def _stuck_share(moves: Array) -> float:
    """The share of samples in stretches of 20 or more equal ones. Rounding makes shorter ones."""
    stretches = np.diff(np.flatnonzero(moves), prepend=-1, append=len(moves))
    return float(stretches[stretches >= 20].sum() / len(moves))
