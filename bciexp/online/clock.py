"""The timestamps of a live stream: its gaps, its true rate, its delay, and where markers fall."""

from collections import deque

import numpy as np

from bciexp.dsp import Array

_KEPT_S = 10.0  # of timestamps, to place markers and to measure the rate
_JITTER_S = 1.0  # of timestamps before a jump, which show whether it is only jitter
_USUAL_DELAY_S = 60
_EXACT_S = 1e-5  # timestamps that come from a count of samples are at least so even
_BACKWARDS_S = 0.5  # a longer step back means that the sender's clock was set


class SampleClock:
    """For one connection. ``gap_s`` is the longest jump that may still be jitter."""

    def __init__(self, sfreq: float, gap_s: float) -> None:
        self._sfreq, self._gap_s = sfreq, gap_s
        self._times = np.empty(0)  # of the latest samples since the last gap
        self._delays: deque[tuple[int, float]] = deque(maxlen=_USUAL_DELAY_S)

    def gaps(self, times: Array) -> dict[int, float]:
        """Which of the next ``times`` (n_samples,) follow a gap, each with its seconds."""
        count = round(_JITTER_S * self._sfreq)
        earlier = self._times[-count - 1 :]
        excess = np.diff(np.concatenate([earlier, times])) - 1 / self._sfreq
        found = {}
        for place in np.flatnonzero(excess > 0.6 / self._sfreq).tolist():
            before = excess[max(place - count, 0) : place]
            is_exact = len(before) == count and np.ptp(before) < _EXACT_S
            # Samples that are stamped in bursts run ahead, and the jump only makes up for that.
            lost = excess[place] + np.cumsum(before[::-1]).min(initial=0)
            if place + 1 >= len(earlier) and (is_exact or lost > self._gap_s):
                found[place + 1 - len(earlier)] = float(excess[place] if is_exact else lost)
        if (excess[max(len(earlier) - 1, 0) :] < -_BACKWARDS_S).any():
            self._delays.clear()
        return found

    def add(self, times: Array, *, after_gap: bool) -> None:
        """``times`` (n_samples,) have no gap among them."""
        kept = self._times[:0] if after_gap else self._times[-round(_KEPT_S * self._sfreq) :]
        self._times = np.concatenate([kept, times])

    @property
    def latest(self) -> float:
        return float(self._times[-1]) if len(self._times) else -np.inf

    def samples_ago(self, time: float) -> int | None:
        """How far a moment lies before the next sample; None if it is before what is kept.

        A line through the timestamps takes out their jitter.
        """
        if len(self._times) < 2:
            return None
        step, first = np.polyfit(np.arange(len(self._times)), self._times - self._times[0], 1)
        place = round((time - self._times[0] - first) / step) if step > 0 else -1
        return len(self._times) - place if place >= 0 else None

    def true_rate(self) -> float | None:
        """None until there are enough timestamps."""
        is_known = len(self._times) > _KEPT_S * self._sfreq and self._times[-1] > self._times[0]
        return (
            float((len(self._times) - 1) / (self._times[-1] - self._times[0])) if is_known else None
        )

    def usual_delay(self, now: float) -> float:
        """The least time from a timestamp to its arrival in the minute before the latest chunk.

        Senders stamp by any clock, so only what a sample takes beyond that shows that it is late.
        """
        usual = min((earlier for _, earlier in self._delays), default=np.inf)
        second, delay = int(now), now - self.latest
        if self._delays and self._delays[-1][0] == second:
            delay = min(delay, self._delays.pop()[1])
        self._delays.append((second, delay))
        return usual
