"""Which windows of a stream are decided on. All positions count samples from the run's start."""

from bisect import insort
from collections.abc import Iterator
from typing import NamedTuple

from bciexp.errors import SettingError


class Window(NamedTuple):
    """
    Attributes
    ----------
    cue : where a cue would stand that has this window
    marker : the marker that it follows; without markers, its cue
    age : how many windows came before it since that marker, or since the signal began
    """

    cue: int
    marker: int
    age: int


def step_of(every: float, sfreq: float) -> float:
    """The samples from one decision to the next."""
    if every * sfreq < 1:
        raise SettingError(f"must be a sample or more, which is {1 / sfreq:.3g} s", "every")
    return every * sfreq


class SelfPacedSchedule:
    """A window at every ``step`` samples, from the first that an unbroken signal fills."""

    def __init__(self, span: range, step: float) -> None:
        self._span, self._step = span, step
        self.restart(0)

    def restart(self, start: int) -> None:
        self._start, self._age = start, 0

    def upcoming(self) -> Iterator[Window]:
        """A window counts as done once the next is asked for. Until then it comes again."""
        while True:
            cue = self._start + round(self._age * self._step) - self._span.start
            yield Window(cue, cue, self._age)
            self._age += 1


class CuedSchedule:
    """The window of each marker, and ``n_further`` at steps after it, up to the next marker."""

    def __init__(self, span: range, step: float, n_further: int) -> None:
        self._span, self._step, self._n_further = span, step, n_further
        self._waiting: list[int] = []
        self._start = self._age = 0

    def add(self, marker: int) -> None:
        """A marker whose window began before the signal did is left out."""
        if marker + self._span.start >= self._start:
            insort(self._waiting, marker, lo=int(self._age > 0))

    def restart(self, start: int) -> None:
        self._waiting = [marker for marker in self._waiting if marker + self._span.start >= start]
        self._start, self._age = start, 0

    def upcoming(self) -> Iterator[Window]:
        """A window counts as done once the next is asked for. Until then it comes again."""
        while self._waiting:
            marker, *following = self._waiting[:2]
            cue = marker + round(self._age * self._step)
            if self._age and (self._age > self._n_further or any(cue >= n for n in following)):
                self._waiting, self._age = self._waiting[1:], 0
                continue
            yield Window(cue, marker, self._age)
            self._age += 1
