"""Measures one subject's recordings for `bciexp inspect`. A worker does this for each subject."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.signal import welch

from bciexp.data.recording import Subject
from bciexp.data.signal_quality import channel_sizes, oddity_of, size_without_hum
from bciexp.dsp import Array
from bciexp.dsp.filters import butterworth, sample_range
from bciexp.inspection.responses import (
    FlickerResponse,
    Rhythms,
    SubjectTrials,
    class_means,
    measure_flicker_response,
    measure_rhythms,
)
from bciexp.paradigms.layout import Layout, Span
from bciexp.paradigms.screening import runs_off
from bciexp.paradigms.trials import GAP, Trials, cut_run

DRIFT_HZ = 1.0
"""What is slower than this is filtered out of all traces and trials."""

_LEAST_MARGIN_S = 0.75
_MOST_MARGIN_S = 1.5
_WELCH_SEGMENT_S = 2.0


class ShownTrials(NamedTuple):
    """The trials, and the times around their cues that the figures show.

    Attributes
    ----------
    window : the paradigm's window, cut short where the recordings do not hold it
    span : the window with a margin, as far as most trials have one
    """

    trials: Trials
    window: Span
    span: Span

    @property
    def times(self) -> Array:
        """The time (n_samples,) of each sample of the span, in seconds from the cue."""
        sfreq = self.trials.layout.sfreq
        return np.array(sample_range(self.span, sfreq)) / sfreq


@dataclass(frozen=True)
class SubjectSummary:
    """What one subject's recordings look like. A *size* is the standard deviation in a second.

    Attributes
    ----------
    sizes : (n_channels,), each channel's typical size in µV
    size : that of a typical channel, without any mains hum that would pass for a wrong unit
    oddities : for each channel that looks odd in some run, what is odd about it
    frequencies, spectra : (n_frequencies,) and (n_channels, n_frequencies), in µV²/Hz
    evoked, evoked_variance : (n_classes, n_channels, n_samples), the mean of each class's trials
        and the variance of that mean; NaN for a class that the subject lacks
    rhythms, flicker : whichever suits the paradigm, if the data allows it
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
    flicker: FlickerResponse | None


def shown_trials(trials: Trials, window: Span) -> ShownTrials:
    """Choose the times to show around the cues. At least four in five trials reach each end."""
    starts, ends = trials.extents().T
    earliest = np.quantile(starts, 0.8, method="higher")
    latest = np.quantile(ends, 0.2, method="lower")
    margin = float(np.clip(window[1] - window[0], _LEAST_MARGIN_S, _MOST_MARGIN_S))
    start = max(min(window[0], 0) - margin, earliest)
    end = min(window[1] + margin, latest)
    return ShownTrials(trials, (max(window[0], start), min(window[1], end)), (start, end))


def evoked_limit(layout: Layout) -> float:
    """Return the highest frequency of the evoked waves in Hz. A flicker would hide them."""
    return 7.0 if layout.frequencies else 20.0


def summarise_subject(shown: ShownTrials, subject: Subject) -> SubjectSummary:
    """Read one subject's runs, and measure them."""
    trials, layout = shown.trials, shown.trials.layout
    runs = trials.load(subject)
    frequencies, spectra = _median_spectra(trials, runs)
    evoked, evoked_variance = _evoked_waves(_cut(shown, subject, runs, evoked_limit(layout)))
    rhythms = flicker = None
    if layout.frequencies:
        flicker = measure_flicker_response(_cut(shown, subject, runs))
    elif GAP not in trials.table:  # the paradigm erp has that column, and no rhythms to show
        rhythms = measure_rhythms(_cut(shown, subject, runs))

    sizes, typical_sizes, oddities = [], [], {}
    for run in runs:
        sizes.append(channel_sizes(run, layout.sfreq))
        typical_sizes.append(size_without_hum(run, layout.sfreq, sizes[-1]))
        for index, channel in enumerate(layout.channels):
            if oddity := oddity_of(run[..., index, :]):
                oddities[channel] = str(oddity)
    return SubjectSummary(
        subject=subject,
        sizes=np.median(sizes, axis=0),
        size=float(np.median(typical_sizes)),
        oddities=oddities,
        frequencies=frequencies,
        spectra=spectra,
        evoked=evoked,
        evoked_variance=evoked_variance,
        rhythms=rhythms,
        flicker=flicker,
    )


def _median_spectra(trials: Trials, runs: Sequence[Array]) -> tuple[Array, Array]:
    """Return the frequencies, and each channel's power at them as a median over the runs."""
    sfreq = trials.layout.sfreq
    # The shortest run of any subject sets the segment, so that all have the same frequencies.
    shortest = min(run.n_samples * sfreq / run.sfreq for run in trials.read_runs)
    segment = int(min(_WELCH_SEGMENT_S * sfreq, shortest - 1))
    spectra = []
    for run in runs:
        frequencies, powers = welch(run, sfreq, nperseg=segment, detrend="linear")
        # A run that was stored cut has a leading axis of trials.
        spectra.append(powers.reshape(-1, *powers.shape[-2:]).mean(axis=0))
    return frequencies, np.median(spectra, axis=0)


def _evoked_waves(trials: SubjectTrials) -> tuple[Array, Array]:
    """Return the mean of each class's trials, and the variance of that mean."""
    signals, codes, n_classes = trials.signals, trials.codes, trials.n_classes
    means = class_means(signals, codes, n_classes)
    variances = class_means((signals - means[codes]) ** 2, codes, n_classes)
    counts = np.bincount(codes, minlength=n_classes)
    return means, variances / np.maximum(counts - 1, 1)[:, None, None]


def _cut(
    shown: ShownTrials, subject: Subject, runs: Sequence[Array], highest_hz: float | None = None
) -> SubjectTrials:
    """Filter the runs, and cut out those trials for which the recording holds the whole span."""
    trials, layout = shown.trials, shown.trials.layout
    if highest_hz is not None and highest_hz >= layout.sfreq / 2:
        highest_hz = None
    signals: list[Array] = []
    codes: list[int] = []
    for summary, run, cue_numbers in zip(
        trials.summaries(subject), runs, trials.cue_numbers(subject), strict=True
    ):
        samples = sample_range(shown.span, summary.sfreq)
        whole_cues = [
            (number, summary.cues[number])
            for number in cue_numbers
            if not runs_off(summary.cues[number], samples, summary.n_samples)
        ]
        if whole_cues:
            filtered = butterworth(run, layout.sfreq, DRIFT_HZ, highest_hz)
            signals += cut_run(filtered, whole_cues, summary.sfreq, layout.sfreq, shown.span)
            codes += [trials.classes.index(summary.labels[number]) for number, _ in whole_cues]
    return SubjectTrials(
        signals=np.array(signals).reshape(len(signals), len(layout.channels), len(shown.times)),
        codes=np.array(codes, int),
        n_classes=len(trials.classes),
        layout=layout,
        times=shown.times,
        window=shown.window,
    )
