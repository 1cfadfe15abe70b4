"""Figures of the raw recordings: an excerpt of signal, the spectra, the cues and the channels.

A run ``is_cut`` if its file holds separate epochs, and no continuous signal. In imported names, a
channel's *size* is its amplitude: the standard deviation within a second.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import NullFormatter

from bciexp.data.recording import Subject
from bciexp.data.signal_quality import channel_amplitudes, typical_amplitude
from bciexp.dsp import Array
from bciexp.dsp.filters import butterworth
from bciexp.inspection.overview import ODD_SIZE, Overview
from bciexp.inspection.subject import DRIFT_HZ
from bciexp.paradigms.trials import Trials
from bciexp.report.figures.canvas import ACCENT, FAINT, INK, WARM, new_figure, short

WIDTH = 8.0
"""The width of a figure that fills the page, in inches."""

_GREEN = "#2e8b57"
_CLASS_COLOURS = (ACCENT, WARM, _GREEN, "#8e5bb5", "#c9a227", "#17a2b8", "#7f5539", "#d6619c")
_MOST_CLASSES_IN_LEGEND = 12
_MOST_NAMED_SPECTRA = 8
_MOST_TRACES = 12
_MOST_TRACE_POINTS = 3000
_LONGEST_EXCERPT_S = 24
_SHORTEST_EXCERPT_S = 6
_CUES_IN_EXCERPT = 12
_BEFORE_FIRST_CUE_S = 2
_TRACE_SPACING = 8  # in typical channel amplitudes
_MOST_CHANNEL_TICKS = 90
_ABOVE_THE_PANEL: dict[str, Any] = {
    "xycoords": ("data", "axes fraction"),
    "xytext": (2, 2),
    "textcoords": "offset points",
}


def class_colour(code: int, n_classes: int) -> Any:
    """Return the colour that a class has in every figure of the page."""
    if n_classes <= len(_CLASS_COLOURS):
        return _CLASS_COLOURS[code]
    return colormaps["turbo"](code / n_classes)


def class_legend(figure: Figure, overview: Overview, further: Sequence[Line2D] = ()) -> None:
    """Add a legend of the classes, unless they are too many, and of any further entries."""
    classes = overview.classes if len(overview.classes) <= _MOST_CLASSES_IN_LEGEND else ()
    lines = [
        Line2D([], [], color=class_colour(code, len(classes)), linewidth=3, label=short(name, 24))
        for code, name in enumerate(classes)
    ]
    if lines or further:
        figure.legend(handles=[*lines, *further], loc="outside lower center", ncols=7)


class _Excerpt(NamedTuple):
    """Some seconds of a run: ``signals`` (n_channels, n_samples), with their times and cues."""

    signals: Array
    times: Array
    cue_times: Array
    labels: list[str]


def _excerpt_at_first_cues(trials: Trials, subject: Subject) -> _Excerpt:
    """Take the start of a subject's first run. Separately stored epochs are concatenated."""
    sfreq = trials.layout.sfreq
    summary = trials.summaries(subject)[0]
    cue_numbers = trials.cue_numbers(subject)[0]  # the indices of its cues that became trials
    signals = butterworth(trials.first_run(subject), sfreq, DRIFT_HZ, None)  # a high-pass
    cue_times = np.take(summary.cues, cue_numbers) / summary.sfreq
    if summary.is_cut:
        trial_s = signals.shape[-1] / sfreq
        n_shown = max(int(_LONGEST_EXCERPT_S / trial_s), 1)
        cue_numbers = cue_numbers[:n_shown]
        signals = np.hstack(list(signals[cue_numbers]))
        cue_times = cue_times[: len(cue_numbers)] + trial_s * np.arange(len(cue_numbers))
    # Show enough time for about _CUES_IN_EXCERPT cues, starting just before the first.
    seconds: float = _LONGEST_EXCERPT_S
    if len(cue_times) > 1:
        wanted_s = _CUES_IN_EXCERPT * np.median(np.diff(cue_times))
        seconds = min(seconds, max(wanted_s, _SHORTEST_EXCERPT_S))
    latest_start = max(signals.shape[-1] - seconds * sfreq, 0)
    start = int(np.clip((cue_times.min() - _BEFORE_FIRST_CUE_S) * sfreq, 0, latest_start))
    signals = signals[:, start : start + round(seconds * sfreq)]
    times = (start + np.arange(signals.shape[-1])) / sfreq
    return _Excerpt(signals, times, cue_times, [summary.labels[number] for number in cue_numbers])


def first_stretch(overview: Overview) -> Figure:
    """Draw some channels around the first cues of the first run, with only the drift removed."""
    trials, subject = overview.trials, overview.subjects[0].subject
    signals, times, cue_times, labels = _excerpt_at_first_cues(trials, subject)
    # Evenly spaced channels, or all of them if there are few.
    channels = np.unique(np.linspace(0, len(signals) - 1, _MOST_TRACES).astype(int))
    amplitude = (
        typical_amplitude(channel_amplitudes(signals, trials.layout.sfreq)) or 1
    )  # 0 if flat
    spacing = _nearest_round_number(_TRACE_SPACING * amplitude)  # µV from one trace to the next
    summary = trials.summaries(subject)[0]
    run = summary.run
    title = f"Subject {short(run.subject)}, session {short(run.session)}, run {short(run.run)}"
    figure = new_figure(title, WIDTH, 1.1 + 0.23 * max(len(channels), 5))
    axes = figure.subplots()
    for row, channel in enumerate(channels):
        axes.plot(*_thinned(times, signals[channel] - row * spacing), color=INK, linewidth=0.45)
    window_start, window_end = overview.shown.window  # the trials' window, shaded after each cue
    for cue, label in zip(cue_times, labels, strict=True):
        if times[0] <= cue <= times[-1]:
            colour = class_colour(trials.classes.index(label), len(trials.classes))
            axes.axvline(cue, color=colour, linewidth=1.2)
            axes.axvspan(cue + window_start, cue + window_end, color=colour, alpha=0.1, linewidth=0)
            axes.annotate(short(label, 14), (cue, 1), color=colour, **_ABOVE_THE_PANEL)
    names = [short(overview.channels[channel], 16) for channel in channels]
    axes.set_yticks(-spacing * np.arange(len(channels)), names)
    axes.set(xlim=(times[0], times[-1]), ylim=(-spacing * len(channels), spacing))
    if summary.is_cut:
        axes.set_xlabel("seconds, with the stored trials side by side")
    else:
        axes.set_xlabel("seconds into the run")
    _draw_scale_bar(axes, spacing)
    return figure


def _thinned(times: Array, trace: Array) -> tuple[Array, Array]:
    """Downsample to each block's minimum and maximum. Plain decimation would alias mains hum."""
    block_length = 2 * len(trace) // _MOST_TRACE_POINTS  # each block gives two points
    if block_length < 3:  # blocks of one or two samples would save no points
        return times, trace
    starts = np.arange(0, len(trace), block_length)
    lows, highs = np.minimum.reduceat(trace, starts), np.maximum.reduceat(trace, starts)
    return times[starts].repeat(2), np.column_stack([lows, highs]).ravel()


def _draw_scale_bar(axes: Axes, microvolts: float) -> None:
    transform = axes.get_yaxis_transform()  # x as a share of the panel's width, and y in µV
    axes.plot([1.008] * 2, [-microvolts, 0], color=INK, lw=2.5, transform=transform, clip_on=False)
    text = f"{microvolts:,.0f} µV" if microvolts >= 1 else f"{microvolts:.1g} µV"
    axes.text(1.015, -microvolts / 2, text, transform=transform, va="center", fontweight="bold")


def _nearest_round_number(value: float) -> float:
    """Return the nearest number that is 1, 2 or 5 times a power of ten."""
    candidates: Array = np.array([1, 2, 5, 10]) * 10 ** np.floor(np.log10(value))
    return float(candidates[np.abs(np.log(candidates / value)).argmin()])


def spectra(overview: Overview) -> Figure:
    """Draw a spectrum for each channel, and with several subjects one for each subject too."""
    frequencies = overview.subjects[0].frequencies
    highest_hz = min(100, 0.98 * frequencies[-1])  # short of the steep drop at the Nyquist limit
    is_shown = (frequencies > 0) & (frequencies <= highest_hz)
    powers = [summary.spectra[:, is_shown] for summary in overview.subjects]
    amplitudes = np.sqrt(powers)  # (n_subjects, n_channels, n_frequencies)
    figure = new_figure("Spectra", WIDTH, 2.3)
    panels = figure.subplots(1, 2 if len(amplitudes) > 1 else 1, sharey=True, squeeze=False)[0]
    by_channel = dict(zip(overview.channels, np.median(amplitudes, axis=0), strict=True))
    _draw_spectra(panels[0], "A line for each channel", frequencies[is_shown], by_channel)
    if len(panels) > 1:
        by_subject = dict(zip(overview.trials.rows, np.median(amplitudes, axis=1), strict=True))
        _draw_spectra(panels[1], "A line for each subject", frequencies[is_shown], by_subject)
    panels[0].set_ylabel("µV / √Hz")
    return figure


def _draw_spectra(axes: Axes, title: str, hz: Array, lines: dict[Any, Array]) -> None:
    # Shade a generous range for scalp EEG: 0.5 to 60 µV/√Hz at 1 Hz, falling as 1 / f**0.7.
    axes.fill_between(hz, 0.5 / hz**0.7, 60 / hz**0.7, color=_GREEN, alpha=0.1, linewidth=0)
    are_named = len(lines) <= _MOST_NAMED_SPECTRA
    for name, line in lines.items():
        visible = np.where(line > 1e-12, line, np.nan)  # a logarithmic scale has no flat channel
        if are_named:
            axes.plot(hz, visible, linewidth=0.9, label=short(name, 14))
        else:
            axes.plot(hz, visible, linewidth=0.9, color=ACCENT, alpha=0.35)
    axes.set(title=title, xlabel="Hz", yscale="log", xlim=(0, hz[-1]))
    axes.yaxis.set_major_formatter(lambda value, _: f"{value:g}")
    axes.yaxis.set_minor_formatter(NullFormatter())
    if are_named:
        axes.legend(ncols=4, columnspacing=1, loc="upper right")


def trials_over_time(overview: Overview) -> Figure:
    """Draw a row for each subject, with their runs end to end and a tick for each trial."""
    trials = overview.trials
    n_subjects = len(trials.rows)
    # In inches. A row grows with the classes, unless there are many subjects.
    row_height = min(0.09 * len(trials.classes) + 0.12, 0.8) if n_subjects < 30 else 0.16
    height = 0.9 + 0.8 * max(row_height * n_subjects, 0.6)
    figure = new_figure("Trials over time", WIDTH, height)
    axes = figure.subplots()
    for row, subject in enumerate(trials.rows):
        _draw_subject_row(axes, trials, subject, row)
    axes.set_yticks(range(n_subjects), [short(subject, 18) for subject in trials.rows])
    axes.set(ylim=(n_subjects - 0.5, -0.5), xlim=(0, None), ylabel="subject")
    axes.set_xlabel("minutes of recording; a grey line ends each run")
    summaries = [summary for subject in trials.rows for summary in trials.summaries(subject)]
    has_breaks = any(summary.reading.breaks for summary in summaries)
    cross = Line2D([], [], color=INK, marker="x", linestyle="", label="a gap or a pause")
    class_legend(figure, overview, [cross] if has_breaks else [])
    return figure


def _draw_subject_row(axes: Axes, trials: Trials, subject: Subject, row: int) -> None:
    """Draw one subject's row. All times are in minutes from the start of their first run."""
    n_classes = len(trials.classes)
    times_by_class: list[list[float]] = [[] for _ in range(n_classes)]
    run_ends = []
    run_start = 0.0
    cues_by_run = trials.cue_numbers(subject)
    for summary, cue_indices in zip(trials.summaries(subject), cues_by_run, strict=True):
        samples_per_minute = 60 * summary.sfreq
        for cue_index in cue_indices:
            # For separately stored epochs, n_samples is the length of one epoch.
            sample = cue_index * summary.n_samples if summary.is_cut else summary.cues[cue_index]
            class_index = trials.classes.index(summary.labels[cue_index])
            times_by_class[class_index].append(run_start + sample / samples_per_minute)
        breaks = [run_start + gap.sample / samples_per_minute for gap in summary.reading.breaks]
        axes.plot(breaks, [row] * len(breaks), "x", color=INK, markersize=5, zorder=3)
        run_start += summary.total_samples / samples_per_minute
        run_ends.append(run_start)
    axes.vlines(run_ends, row - 0.5, row + 0.5, color=FAINT, linewidth=0.8)
    for class_index, times in enumerate(times_by_class):
        # The classes share the middle 80% of the row's height.
        top = row - 0.4 + 0.8 * class_index / n_classes
        colour = class_colour(class_index, n_classes)
        axes.vlines(times, top, top + 0.8 / n_classes, color=colour, linewidth=1)


def channel_grid(overview: Overview) -> Figure:
    """Draw a cell for each subject and channel, with its amplitude over the subject's median.

    A cross marks a channel that differs from the median by more than the factor ``ODD_SIZE``.
    """
    ratios = overview.size_ratios
    figure = new_figure("The size of each channel", WIDTH, 1.3 + 0.12 * len(ratios))
    axes = figure.subplots()
    scale = LogNorm(0.5 / ODD_SIZE, 2 * ODD_SIZE)
    positive = np.maximum(ratios, 1e-9)  # for the logarithm of a flat channel
    image = axes.imshow(positive, "RdBu_r", norm=scale, aspect="auto", interpolation="none")
    odd_rows, odd_columns = np.nonzero((ratios > ODD_SIZE) | (ratios < 1 / ODD_SIZE))
    axes.plot(odd_columns, odd_rows, "x", color="white", markersize=4)
    ticks = range(0, len(overview.channels), len(overview.channels) // _MOST_CHANNEL_TICKS + 1)
    channels = [short(overview.channels[index], 14) for index in ticks]
    axes.set_xticks(ticks, channels, rotation=90 if len(channels) > 10 else 0)
    subjects = [short(summary.subject, 18) for summary in overview.subjects]
    axes.set_yticks(range(len(subjects)), subjects)
    axes.set_ylabel("subject")
    bar = figure.colorbar(image, label="times the usual", pad=0.01, aspect=6 + len(ratios) / 2)
    bar.set_ticks([1 / ODD_SIZE, 1, ODD_SIZE], labels=[f"1/{ODD_SIZE}", "1", str(ODD_SIZE)])
    bar.minorticks_off()
    return figure
