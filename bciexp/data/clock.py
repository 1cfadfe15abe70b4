"""Timestamps and sample counters: the rate that they show, and where samples are missing.

A headset's timestamps are often those of a packet's arrival. They jitter, come in bursts, and fall
behind for a while and catch up. Only a delay that is never made good is a gap.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.ndimage import minimum_filter1d

from bciexp.data.recording import Discontinuity, RecordedEvent
from bciexp.dsp import Array
from bciexp.errors import DataError, counted

_USUAL_RATES = (100, 125, 128, 160, 200, 220, 250, 256, 300, 500, 512, 600, 1000, 1024, 2000, 2048)
_SLACK = 0.6  # of a step; timestamps are often rounded to milliseconds
_RATE_TOLERANCE = 0.02
_CATCH_UP_S = 10
_BACKWARDS_S = 0.5
_GOES_BACK = "the clock goes back"


def is_even(times: Array) -> bool:
    """Whether timestamps (n_samples,) have no gap and no jitter."""
    step = (times[-1] - times[0]) / (len(times) - 1)
    return bool(step > 0 and (np.abs(np.diff(times) - step) <= _SLACK * step).all())


def rate_of(times: Array) -> float:
    """The rate in Hz of timestamps (n_samples,) in seconds; 0 if they do not rise.

    >>> bursts = np.arange(5000) // 120 * 120 / 250
    >>> rate_of(bursts), rate_of(np.delete(np.arange(5000), range(900, 2000)) / 256)
    (250.0, 256.0)
    """
    if is_even(times):
        return _rounded_rate((len(times) - 1) / (times[-1] - times[0]))
    if not (step := _rough_step(times)) > 0:
        return 0.0
    for _ in range(2):  # a better step finds the gaps better
        unbroken = (times[own] for own in _unbroken_parts(time_breaks(times, 1 / step), len(times)))
        if not (parts := [own for own in unbroken if len(own) > 2]):
            return 0.0
        # The variance of a fitted slope falls with the cube of the length.
        weights = [len(own) ** 3 / len(times) for own in parts]
        step = np.average([_fitted_line(own)[0] for own in parts], weights=weights)
        if not step > 0:
            return 0.0
    usual = min(_USUAL_RATES, key=lambda own: abs(own - 1 / step))
    return float(usual) if abs(1 / step / usual - 1) < 0.01 else _rounded_rate(1 / step)


def rates_agree(found: float, expected: float) -> bool:
    return abs(found / expected - 1) <= _RATE_TOLERANCE


def rate_mismatch(file: object, stated: float, of_times: float) -> DataError:
    return DataError(
        f"{file} states a rate of {stated:g} Hz, but its timestamps run at {of_times:.4g} Hz. Set "
        f"the dataset's sfreq to {of_times:.4g} if the stated rate is wrong, or to {stated:g} if "
        "the timestamps are"
    )


def _rounded_rate(rate: float) -> float:
    return float(round(rate) if abs(rate - round(rate)) < 1e-3 * rate else round(rate, 3))


def time_breaks(times: Array, sfreq: float) -> list[Discontinuity]:
    """Where timestamps (n_samples,) show a gap, or start again."""
    if is_even(times):
        return []
    lag = times - times[0] - np.arange(len(times)) / sfreq
    back = np.flatnonzero(np.diff(times) < -_BACKWARDS_S) + 1
    found = [Discontinuity(int(at), _GOES_BACK) for at in back]
    for part in _unbroken_parts(found, len(times)):
        found += [own._replace(sample=own.sample + part.start) for own in _gaps(lag[part], sfreq)]
    return sorted(found)


def counter_breaks(counter: Array, sfreq: float) -> list[Discontinuity]:
    """Where a device's count (n_samples,), which may wrap around, skips samples."""
    steps = np.diff(counter)
    step = np.median(steps)
    if not step > 0 or np.mean(steps == step) < 0.9:
        return []  # some boards number their packets in other ways
    lost = np.round(steps % (np.ptp(counter) + step) / step) - 1
    return [_gap_at(at + 1, lost[at] / sfreq, sfreq) for at in np.flatnonzero(lost > 0).tolist()]


def merged_breaks(
    by_time: Sequence[Discontinuity], by_count: Sequence[Discontinuity], sfreq: float
) -> list[Discontinuity]:
    """A count wraps around, so the clock knows better how long a gap was."""
    known = np.array([own.sample for own in by_time])
    new = [own for own in by_count if not (np.abs(known - own.sample) < sfreq / 2).any()]
    return sorted([*by_time, *new])


class Placed(NamedTuple):
    """The events that have their samples, with warnings and remarks on those that have none."""

    events: list[RecordedEvent]
    notes: list[str]
    remarks: list[str]


def placed_by_time(
    events: Sequence[RecordedEvent],
    moments: Array,
    times: Array,
    breaks: Sequence[Discontinuity],
    sfreq: float,
) -> Placed:
    """Put events at the samples nearest to ``moments`` (n_events,), by ``times`` (n_samples,).

    A straight line through the timestamps between two breaks removes their jitter and follows
    their drift. A moment outside the recording gets a sample outside it. Those inside a gap are
    left out, and so are all after the clock goes back, as nothing says whether theirs did too.
    """
    smooth = np.array(times, float) - times[0]
    for part in _unbroken_parts(breaks, len(times)):
        if (count := part.stop - part.start) > 2:
            smooth[part] = np.polyval(_fitted_line(smooth[part]), range(count))
    smooth, moments = np.maximum.accumulate(smooth), moments - times[0]
    inside = np.clip(moments, smooth[0], smooth[-1])
    nearest = np.round(np.interp(moments, smooth, np.arange(len(times)))).astype(int)
    samples = nearest + np.round(np.clip((moments - inside) * sfreq, -1e12, 1e12)).astype(int)
    is_lost, notes, remarks = np.zeros(len(moments), bool), [], []
    if back := next((place.sample for place in breaks if place.description == _GOES_BACK), None):
        has_gone_back = np.diff(moments, prepend=-np.inf) < -_BACKWARDS_S
        is_lost = (moments > smooth[back - 1]) | np.logical_or.accumulate(has_gone_back)
    if back and is_lost.any():
        notes.append(
            f"its clock goes back at {back / sfreq:.1f} s, so {counted(is_lost.sum(), 'event')} "
            "after that may be misplaced, and cannot be used. To use them, repair the timestamps"
        )
    is_in_gap = (np.abs(smooth[nearest] - inside) > 2 / sfreq) & ~is_lost
    if is_in_gap.any():
        remarks.append(f"{counted(is_in_gap.sum(), 'event')} in a gap without EEG cannot be used")
    kept = np.flatnonzero(~is_lost & ~is_in_gap).tolist()
    return Placed([events[i]._replace(sample=int(samples[i])) for i in kept], notes, remarks)


def _fitted_line(times: Array) -> Array:
    """The step and the start of a line through timestamps, without those that were held up."""
    index, times = np.arange(len(times)), np.asarray(times)
    line = np.polyfit(index, times - times[0], 1)
    for _ in range(3):
        late = times - times[0] - np.polyval(line, index)
        usual = np.median(late)
        is_prompt = late <= usual + 4 * np.median(np.abs(late - usual)) + 1e-6
        if is_prompt.all() or is_prompt.sum() < 3:
            break
        line = np.polyfit(index[is_prompt], times[is_prompt] - times[0], 1)
    return np.asarray(line + np.array([0, times[0]]))


def _gaps(lag: Array, sfreq: float) -> list[Discontinuity]:
    """Where the timestamps' ``lag`` behind an even clock rises and does not fall again."""
    block = max(round(2 * sfreq), 2)
    blocks = np.array_split(lag, max(len(lag) // block, 1))
    # A gap only adds to the lag, so how far the lag falls again measures the jitter alone.
    jitter = np.quantile([(np.maximum.accumulate(own) - own).max() for own in blocks], 0.9)
    width = max(round(sfreq * (_CATCH_UP_S if jitter > 1 / sfreq else 0.25)), 2)
    least_ahead = minimum_filter1d(lag, width, origin=-(width // 2), mode="nearest")
    margin = np.full(len(lag) - 1, _SLACK / sfreq + jitter / 2)
    margin[-width:] += jitter  # at the end, there is no time left to catch up
    rises = np.flatnonzero(np.diff(least_ahead) > margin) + 1
    # A gap inside a burst of samples shows as two rises close together. The later one counts.
    starts = rises[np.diff(rises, append=np.inf) > jitter * sfreq].tolist()
    found = []
    for before, at in pairwise([0, *starts]):
        earlier, later = lag[max(before, at - block // 2) : at], lag[at : at + block // 2]
        found.append(_gap_at(at, later.min() - earlier.min(), sfreq))
    return found


def _gap_at(sample: int, seconds: float, sfreq: float) -> Discontinuity:
    count = max(round(seconds * sfreq), 1)
    return Discontinuity(sample, f"a gap of {count / sfreq:.3g} s", count)


def _rough_step(times: Array) -> float:
    """A first estimate of the seconds between two samples, in spite of bursts and gaps."""
    steps = np.diff(times)
    is_usual = np.abs(steps - np.median(steps)) <= _SLACK * np.median(steps)
    stretches = np.diff([0, *np.flatnonzero(~is_usual), len(steps)])
    if np.median(stretches) * np.median(steps) > 0.4:  # seconds, which no burst lasts
        return float(steps[is_usual].mean()) if is_usual.any() else 0.0
    # A burst comes at least every two seconds, and a gap is far longer than the wait for one.
    sizes = np.sort(np.abs(steps))
    wait = sizes[-int(np.clip(np.ptp(times) / 2, 1, len(steps) / 20 + 1))]
    return float(steps[np.abs(steps) <= 3 * wait].mean())


def _unbroken_parts(breaks: Sequence[Discontinuity], length: int) -> list[slice]:
    edges = sorted({0, length, *(own.sample for own in breaks)})
    return [slice(start, stop) for start, stop in pairwise(edges)]
