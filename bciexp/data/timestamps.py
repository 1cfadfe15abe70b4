"""What timestamps and sample counters show: the rate, the gaps, and when a run was recorded.

A headset's timestamps are often those of a packet's arrival. They jitter, come in bursts, and fall
behind for a while and catch up. Only a permanent delay is a gap, meaning lost samples.

A *break* (a `Discontinuity`) is a gap or a reset of the clock. All ``times`` are (n_samples,), in
seconds. A *step* is the time between two samples.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from itertools import pairwise

import numpy as np

from bciexp.data.contents import Contents
from bciexp.data.recording import Discontinuity, RecordingTime
from bciexp.dsp import Array
from bciexp.errors import DataError, OpenQuestion, counted
from bciexp.findings import Finding

_USUAL_RATES = (100, 125, 128, 160, 200, 220, 250, 256, 300, 500, 512, 600, 1000, 1024, 2000, 2048)
_STEP_TOLERANCE = 0.6  # the allowed error, as a share of a step; times are often rounded
_RATE_TOLERANCE = 0.02
_LOWEST_EEG_RATE, _HIGHEST_EEG_RATE = 20, 50_000
_USUAL_RATE_TOLERANCE = 0.01  # a measured rate this close to a usual rate is rounded to it
_CATCH_UP_S = 10  # how long delayed packets may take to catch up
_STEADY_CATCH_UP_S = 0.25  # the same for timestamps with little jitter
_LONGEST_BURST_S = 0.4  # a longer stretch of regular steps is not one packet's burst
_BACKWARDS_S = 0.5  # a larger step back is not jitter, but a reset of the clock

_FIRST_UNIX_TIME, _LAST_UNIX_TIME = 9e8, 4e9  # in 1998 and 2096
# Programs write 1970 or 1985 for no date, and BIDS moves dates to before 1925 to hide them.
_FIRST_REAL_YEAR = 1986
_ANONYMISED_DAY = 2000, 1, 1  # the date that MNE gives to anonymised recordings
_DATE_IN_PATH = re.compile(
    r"(?<!\d)((?:19|20)\d\d)[-_.]?([01]\d)[-_.]?([0-3]\d)"
    r"(?:[-_. T]*([0-2]\d)[-_.:h]?([0-5]\d)(?:[-_.:m]?([0-5]\d))?)?(?!\d)"
)
_UNIX_TIME_IN_PATH = re.compile(r"(?<!\d)(1\d{9})(?:\d{3})?(?!\d)")


def is_even(times: Array) -> bool:
    """Tell whether timestamps have no gap and no jitter."""
    step = (times[-1] - times[0]) / (len(times) - 1)
    return bool(step > 0 and (np.abs(np.diff(times) - step) <= _STEP_TOLERANCE * step).all())


def rate_of(times: Array) -> float:
    """Estimate the sampling rate in Hz from timestamps; 0 if they do not rise.

    >>> bursts = np.arange(5000) // 120 * 120 / 250
    >>> rate_of(bursts), rate_of(np.delete(np.arange(5000), range(900, 2000)) / 256)
    (250.0, 256.0)
    """
    if is_even(times):
        return _rounded_rate((len(times) - 1) / (times[-1] - times[0]))
    step = _rough_step(times)
    for _ in range(2):  # the estimates of the step and of the gaps improve each other
        if step > 0:
            step = _fitted_step(times, time_breaks(times, 1 / step))
    if not step > 0:  # also true of NaN
        return 0.0
    nearest = min(_USUAL_RATES, key=lambda usual: abs(usual - 1 / step))
    is_usual_rate = abs(1 / step / nearest - 1) < _USUAL_RATE_TOLERANCE
    return float(nearest) if is_usual_rate else _rounded_rate(1 / step)


def _rounded_rate(rate: float) -> float:
    """Round to a whole number if that changes the rate by under 0.1%, or else to 3 decimals."""
    return float(round(rate) if abs(rate - round(rate)) < 1e-3 * rate else round(rate, 3))


def _rough_step(times: Array) -> float:
    """Make a first estimate of the seconds between two samples, in spite of bursts and gaps."""
    steps = np.diff(times)
    median = np.median(steps)
    is_regular = np.abs(steps - median) <= _STEP_TOLERANCE * median
    regular_stretch_lengths = np.diff([0, *np.flatnonzero(~is_regular), len(steps)])
    if np.median(regular_stretch_lengths) * median > _LONGEST_BURST_S:  # not sent in bursts
        return float(steps[is_regular].mean()) if is_regular.any() else 0.0
    # The samples come in bursts, with a large step from each burst to the next. Assume a burst at
    # least every 2 s, so n >= duration / 2 bursts, with n capped at 5% of the steps. The n-th
    # largest step is then a typical interval between bursts, and a step of over three intervals is
    # a gap.
    fewest_bursts = int(np.clip(np.ptp(times) / 2, 1, len(steps) / 20 + 1))
    burst_interval = np.sort(np.abs(steps))[-fewest_bursts]
    return float(steps[np.abs(steps) <= 3 * burst_interval].mean())


def _fitted_step(times: Array, breaks: Sequence[Discontinuity]) -> float:
    """Average the slopes of the timestamps between the breaks; 0 if no segment is long enough."""
    segments = [times[segment] for segment in _slices_between(breaks, len(times))]
    segments = [segment for segment in segments if len(segment) > 2]
    if not segments:
        return 0.0
    # Weigh by inverse variance: a fitted slope's variance falls with the cube of the length.
    weights = [len(segment) ** 3 / len(times) for segment in segments]
    return float(np.average([_fitted_line(segment)[0] for segment in segments], weights=weights))


def _fitted_line(times: Array) -> Array:
    """Fit the slope and the intercept of timestamps, leaving out delayed outliers."""
    indices = np.arange(len(times))
    elapsed = times - times[0]
    line = np.polyfit(indices, elapsed, 1)
    for _ in range(3):  # refit without the outliers, while enough points remain
        delays = elapsed - np.polyval(line, indices)
        median_delay = np.median(delays)
        median_deviation = np.median(np.abs(delays - median_delay))
        is_prompt = delays <= median_delay + 4 * median_deviation + 1e-6  # 1 µs for rounding
        if is_prompt.all() or is_prompt.sum() < 3:
            break
        line = np.polyfit(indices[is_prompt], elapsed[is_prompt], 1)
    return np.asarray(line + np.array([0, times[0]]))  # adds the start back to the intercept


def rates_agree(measured: float, expected: float) -> bool:
    return abs(measured / expected - 1) <= _RATE_TOLERANCE


def agreed_rate(
    times: Array | None,
    file: object,
    user_rate: float | None,
    stated_rate: float | None = None,
    fallback_rate: float | None = None,
) -> tuple[float, Array | None, list[Finding]]:
    """Return a run's rate, its times in seconds if they fit that rate, and any remark.

    Parameters
    ----------
    user_rate : the setting `sfreq`
    stated_rate : the rate that the file declares
    fallback_rate : the rate to assume if neither the times nor those two give one
    """
    declared = user_rate or stated_rate
    measured = 0.0 if times is None else rate_of(times)
    if times is not None and 0 < measured <= _LOWEST_EEG_RATE:
        # They may be milliseconds. Without a rate, steps of 1 may as well count the samples.
        expected = declared or fallback_rate
        in_ms = rate_of(times / 1000)
        is_usual = in_ms in _USUAL_RATES and in_ms != 1000
        if rates_agree(in_ms, expected) if expected else is_usual:
            times, measured = times / 1000, in_ms
        elif not declared and is_unix_time(times):
            cause = f"{file} has {measured:g} rows a second, which is too few for raw EEG"
            raise DataError(f"{cause}. Record every sample: in Mind Monitor, the interval Constant")
    if times is None or not _LOWEST_EEG_RATE < measured < _HIGHEST_EEG_RATE:
        if not (sfreq := declared or fallback_rate):
            lack = "no column of times" if times is None else "times that are no seconds"
            raise OpenQuestion(f"{file} states no sampling rate, and has {lack}", "sfreq", 250)
        text = f"it is read at the {sfreq:g} Hz of `sfreq`, though it states {stated_rate}"
        return sfreq, None, [Finding("rate", text, "remark")] * (stated_rate not in (None, sfreq))
    if not declared or rates_agree(measured, declared):
        return declared or measured, times, []
    if user_rate == stated_rate and not is_even(times):  # the user has settled the conflict
        text = f"it is read at {declared:g} Hz, though its times run at {measured:.4g} Hz"
        return declared, None, [Finding("rate", text, "remark")]
    if user_rate:
        cause = f"{file} has times at {measured:g} Hz, but sfreq is {user_rate:g}"
        raise DataError(f"{cause}. Set sfreq to {measured:g}, or remove the times if wrong")
    if not is_even(times):
        raise rate_mismatch_error(file, declared, measured)
    text = f"it is read at the {measured:g} Hz of its times, though it states {declared:g}"
    return measured, times, [Finding("rate", text, "remark")]


def rate_mismatch_error(file: object, stated: float, measured: float) -> OpenQuestion:
    """Build the error for a file whose timestamps contradict the rate that it states."""
    cause = f"{file} states a rate of {stated:g} Hz, but its timestamps run at {measured:.4g} Hz"
    return OpenQuestion(f"{cause}, and only one can be right", "sfreq", float(f"{measured:.4g}"))


def time_breaks(times: Array, sfreq: float) -> list[Discontinuity]:
    """Find where timestamps show a gap, or start again."""
    if is_even(times):
        return []
    resets = [
        Discontinuity(int(sample), "the clock goes back", clock_goes_back=True)
        for sample in np.flatnonzero(np.diff(times) < -_BACKWARDS_S) + 1
    ]
    lag = times - times[0] - np.arange(len(times)) / sfreq
    segments = _slices_between(resets, len(times))
    return sorted(resets + [gap for one in segments for gap in _gaps(lag[one], one.start, sfreq)])


def _gaps(lag: Array, first_sample: int, sfreq: float) -> list[Discontinuity]:
    """Find where the timestamps' ``lag`` behind an even clock rises and does not fall again."""
    from scipy.ndimage import minimum_filter1d

    two_seconds = max(round(2 * sfreq), 2)
    blocks = np.array_split(lag, max(len(lag) // two_seconds, 1))
    # A gap only adds to the lag, so how far the lag falls again measures the jitter alone.
    largest_falls = [(np.maximum.accumulate(block) - block).max() for block in blocks]
    jitter = np.quantile(largest_falls, 0.9)  # in seconds, ignoring the worst 10% of blocks
    catch_up_s = _CATCH_UP_S if jitter > 1 / sfreq else _STEADY_CATCH_UP_S
    horizon = max(round(sfreq * catch_up_s), 2)
    # The smallest lag within the next `horizon` samples. A temporary delay leaves it unchanged, so
    # it rises only at a gap.
    least_lag_ahead = minimum_filter1d(lag, horizon, origin=-(horizon // 2), mode="nearest")
    rise_threshold = np.full(len(lag) - 1, _STEP_TOLERANCE / sfreq + jitter / 2)
    rise_threshold[-horizon:] += jitter  # at the end, there is no time left to catch up
    rises = np.flatnonzero(np.diff(least_lag_ahead) > rise_threshold) + 1
    # A gap inside a burst of samples shows as two rises close together. The later one counts.
    starts = rises[np.diff(rises, append=np.inf) > jitter * sfreq].tolist()
    one_second = two_seconds // 2
    gaps = []
    for previous, start in pairwise([0, *starts]):
        # A gap's duration is the rise of the smallest lag, from the second before to the one after.
        lag_before = lag[max(previous, start - one_second) : start].min()
        lag_after = lag[start : start + one_second].min()
        gaps.append(_gap_at(first_sample + start, lag_after - lag_before, sfreq))
    return gaps


def _gap_at(sample: int, seconds: float, sfreq: float) -> Discontinuity:
    n_missing = max(round(seconds * sfreq), 1)
    return Discontinuity(sample, f"a gap of {n_missing / sfreq:.3g} s", n_missing)


def _slices_between(breaks: Sequence[Discontinuity], n_samples: int) -> list[slice]:
    edges = sorted({0, n_samples, *(break_.sample for break_ in breaks)})
    return [slice(start, stop) for start, stop in pairwise(edges)]


def counter_breaks(counter: Array, sfreq: float) -> list[Discontinuity]:
    """Find where a headset's count of samples (n_samples,), which may wrap around, skips some."""
    steps = np.diff(counter)
    step = np.median(steps)
    if not (step > 0 and np.mean(steps == step) >= 0.9):
        return []  # some boards number their packets in other ways
    period = np.ptp(counter) + step
    n_lost = np.round(steps % period / step) - 1  # the modulo undoes a wrap, as from 255 to 0
    indices = np.flatnonzero(n_lost > 0).tolist()
    return [_gap_at(index + 1, n_lost[index] / sfreq, sfreq) for index in indices]


def with_timed_events(contents: Contents) -> Contents:
    """Move the events to the samples whose timestamps are nearest to their ``moment``.

    An event outside the recording gets a sample outside it. Events inside a gap are left out. So
    are events after a reset of the clock, because the events' clock may not have been reset too.
    """
    times, sfreq, events = contents.times, contents.sfreq, contents.events
    assert times is not None
    sample_times = _smoothed(times, contents.breaks)
    event_times = np.array([event.moment for event in events]) - times[0]
    clipped_times = np.clip(event_times, sample_times[0], sample_times[-1])
    nearest = np.round(np.interp(event_times, sample_times, np.arange(len(times)))).astype(int)
    # How many samples an event lies outside the recording, or 0.
    overshoot = np.clip((event_times - clipped_times) * sfreq, -1e12, 1e12)  # fits an integer
    samples = nearest + np.round(overshoot).astype(int)
    is_after_reset = np.zeros(len(events), bool)
    if resets := [break_.sample for break_ in contents.breaks if break_.clock_goes_back]:
        # An event follows the reset if it is later than the last sample before the reset, or if the
        # events' own clock has gone back by then.
        goes_back = np.diff(event_times, prepend=-np.inf) < -_BACKWARDS_S
        is_after_reset = event_times > sample_times[resets[0] - 1]
        is_after_reset |= np.logical_or.accumulate(goes_back)
    if n_lost := is_after_reset.sum():
        text = (
            f"its clock goes back at {resets[0] / sfreq:.1f} s, so {counted(n_lost, 'event')} "
            "after that may be misplaced, and cannot be used. To use them, repair the timestamps"
        )
        contents = contents.with_warning("clock_goes_back", text)
    seconds_to_nearest = np.abs(sample_times[nearest] - clipped_times)
    is_in_gap = (seconds_to_nearest > 2 / sfreq) & ~is_after_reset
    if is_in_gap.any():
        text = f"{counted(is_in_gap.sum(), 'event')} in a gap without EEG cannot be used"
        contents = contents.with_remark("unusable_events", text)
    kept = np.flatnonzero(~is_after_reset & ~is_in_gap).tolist()
    placed = [events[index]._replace(sample=int(samples[index]), moment=None) for index in kept]
    return replace(contents, events=placed)


def _smoothed(times: Array, breaks: Sequence[Discontinuity]) -> Array:
    """Replace the timestamps by a fitted line in each segment between breaks, starting near 0.

    That removes the timestamps' jitter, and follows their drift.
    """
    smooth = np.array(times, float) - times[0]
    for segment in _slices_between(breaks, len(times)):
        length = segment.stop - segment.start
        if length > 2:
            smooth[segment] = np.polyval(_fitted_line(smooth[segment]), range(length))
    return np.maximum.accumulate(smooth)


def unix_ticks_per_second(numbers: Array) -> float | None:
    """Return the ticks per second of Unix times (n,), such as 1000; None for other numbers."""
    for ticks in (1.0, 1e3, 1e6, 1e9):
        is_date = (_FIRST_UNIX_TIME * ticks < numbers) & (numbers < _LAST_UNIX_TIME * ticks)
        if len(numbers) and is_date.all():
            return ticks
    return None


def is_unix_time(numbers: Array) -> bool:
    """Tell whether numbers (n,) are Unix times, in seconds or a finer unit."""
    return unix_ticks_per_second(numbers) is not None


def are_timestamps(numbers: Array) -> bool:
    """Tell whether unnamed numbers (n,) are Unix times, or seconds that rise evenly."""
    steps = np.diff(numbers)
    rises_evenly = len(steps) >= 10 and 0 < steps.min() < 0.05 and np.ptp(steps) < 0.002
    return bool(rises_evenly or (is_unix_time(numbers) and np.ptp(numbers)))


def when_by_timestamps(times: Array | None) -> RecordingTime:
    """Say when a run was recorded, from its timestamps if it has any."""
    if times is None:
        return RecordingTime()
    start, end = float(times.min()), float(times.max())
    is_date = _FIRST_UNIX_TIME < start < _LAST_UNIX_TIME  # another clock has an unknown origin
    return RecordingTime(date=(start, end)) if is_date else RecordingTime(clock=(start, end))


def when_by_header(date: datetime | None, start: float, end: float) -> RecordingTime:
    """Say when a run was recorded: from ``start`` to ``end`` seconds after its header's date.

    A placeholder date is ignored.
    """
    if date is None or date.year < _FIRST_REAL_YEAR or date.timetuple()[:3] == _ANONYMISED_DAY:
        return RecordingTime()
    return RecordingTime(date=(date.timestamp() + start, date.timestamp() + end))


def date_in_path(path: str) -> float | None:
    """Return the last date in a path, in seconds since 1970. Only year-first dates count.

    >>> [date_in_path(name) for name in ("1999-12-31/rec_2024-03-05 10_11_07", "05-03-2024")]
    [1709633467.0, None]
    """
    for fields in reversed(_DATE_IN_PATH.findall(path)):
        year, month, day, hour, minute, second = (int(field or 0) for field in fields)
        with suppress(ValueError):
            return datetime(year, month, day, hour, minute, second, tzinfo=UTC).timestamp()
    unix_times = _UNIX_TIME_IN_PATH.findall(path)
    return float(unix_times[-1]) if unix_times else None
