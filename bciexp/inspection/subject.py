"""What one subject's recordings look like."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.signal import welch

from bciexp.data.amplitudes import channel_sizes, size_without_hum
from bciexp.data.appearance import oddity_of
from bciexp.data.recording import Subject
from bciexp.dsp import Array
from bciexp.dsp.filters import butterworth, sample_range
from bciexp.inspection.class_means import class_means
from bciexp.inspection.flicker import Flicker, flicker_of
from bciexp.inspection.rhythms import Rhythms, rhythms_of
from bciexp.paradigms.layout import Layout, Span
from bciexp.paradigms.screening import runs_off
from bciexp.paradigms.trials import GAP, Trials, cut_run

DRIFT_HZ = 1.0
"""What is slower is filtered out of all traces and trials."""
_MARGIN_S = 0.75, 1.5
_SEGMENT_S = 2.0


class ShownTrials(NamedTuple):
    """The trials, and the times around their cues that the figures show.

    Attributes
    ----------
    window : the paradigm's
    span : the window with as much around it as most trials have, up to 1.5 s
    """

    trials: Trials
    window: Span
    span: Span

    @property
    def times(self) -> Array:
        """(n_samples,): those of the span, in seconds from the cue."""
        sfreq = self.trials.layout.sfreq
        return np.array(sample_range(self.span, sfreq)) / sfreq


@dataclass(frozen=True)
class SubjectSummary:
    """
    Attributes
    ----------
    sizes : (n_channels,), each one's standard deviation in a typical second
    size : that of a typical channel, without any hum that would pass for a wrong unit
    oddities : for each channel that looks odd in some run, how
    frequencies, spectra : (n_frequencies,) and (n_channels, n_frequencies), in µV²/Hz
    evoked, evoked_variance : (n_classes, n_channels, n_samples), the mean over the span and the
        variance of that mean; NaN for a class that the subject lacks
    """

    subject: Subject
    sizes: Array
    size: float
    oddities: dict[str, str]
    frequencies: Array
    spectra: Array
    evoked: Array
    evoked_variance: Array
    rhythms: Rhythms | None
    flicker: Flicker | None


def shown_trials(trials: Trials, window: Span) -> ShownTrials:
    """The window is cut short where the recordings do not hold it, so that they can be seen."""
    starts, ends = trials.extents().T
    first, last = np.quantile(starts, 0.8, method="higher"), np.quantile(ends, 0.2, method="lower")
    margin = float(np.clip(window[1] - window[0], *_MARGIN_S))
    span = max(min(window[0], 0) - margin, first), min(window[1] + margin, last)
    return ShownTrials(trials, (max(window[0], span[0]), min(window[1], span[1])), span)


def evoked_limit(layout: Layout) -> float:
    """The highest frequency of the evoked waves, in Hz. A flicker would hide them."""
    return 7.0 if layout.frequencies else 20.0


def summarise_subject(shown: ShownTrials, subject: Subject) -> SubjectSummary:
    trials, layout = shown.trials, shown.trials.layout
    runs, n_classes = trials.load(subject), len(trials.classes)
    shortest = min(own.n_samples * layout.sfreq / own.sfreq for own in trials.read_runs)
    width = int(min(_SEGMENT_S * layout.sfreq, shortest - 1))
    spectra = [welch(run, layout.sfreq, nperseg=width, detrend="linear") for run in runs]
    powers = [own.reshape(-1, *own.shape[-2:]).mean(axis=0) for _, own in spectra]
    broadband, codes = _cut_to_span(shown, subject, _filtered(runs, layout.sfreq, None))
    slow, _ = _cut_to_span(shown, subject, _filtered(runs, layout.sfreq, evoked_limit(layout)))
    evoked = class_means(slow, codes, n_classes)
    variance = class_means((slow - evoked[codes]) ** 2, codes, n_classes)
    counts = np.bincount(codes, minlength=n_classes)
    rhythms = flicker = None
    if layout.frequencies:
        flicker = flicker_of(broadband, codes, n_classes, layout, shown.times, shown.window)
    elif GAP not in trials.table:
        rhythms = rhythms_of(broadband, codes, n_classes, layout, shown.times, shown.window)
    sizes = [channel_sizes(run, layout.sfreq) for run in runs]
    typical = [size_without_hum(run, layout.sfreq, s) for run, s in zip(runs, sizes, strict=True)]
    return SubjectSummary(
        subject=subject,
        sizes=np.median(sizes, axis=0),
        size=float(np.median(typical)),
        oddities={
            name: oddity
            for run in runs
            for index, name in enumerate(layout.channels)
            if (oddity := oddity_of(run[..., index, :]))
        },
        frequencies=spectra[0][0],
        spectra=np.median(powers, axis=0),
        evoked=evoked,
        evoked_variance=variance / np.maximum(counts - 1, 1)[:, None, None],
        rhythms=rhythms,
        flicker=flicker,
    )


def _filtered(runs: Sequence[Array], sfreq: float, high: float | None) -> list[Array]:
    high = None if high is None or high >= sfreq / 2 else high
    return [butterworth(run, sfreq, DRIFT_HZ, high) for run in runs]


def _cut_to_span(shown: ShownTrials, subject: Subject, runs: list[Array]) -> tuple[Array, Array]:
    """The trials that hold the whole span (n_trials, n_channels, n_samples), and their classes."""
    trials, found, codes = shown.trials, list[Array](), list[int]()
    sfreq = trials.layout.sfreq
    parts = zip(trials.summaries(subject), runs, trials.cue_numbers(subject), strict=True)
    for summary, run, numbers in parts:
        span = sample_range(shown.span, summary.sfreq)
        cues = {index: summary.cues[index] for index in numbers}
        cues = {i: cue for i, cue in cues.items() if not runs_off(cue, span, summary.n_samples)}
        found += cut_run(run, cues.items(), summary.sfreq, sfreq, shown.span) if cues else []
        codes += [trials.classes.index(summary.labels[index]) for index in cues]
    shape = len(found), len(trials.layout.channels), len(shown.times)
    return np.array(found).reshape(shape), np.array(codes, int)
