"""Figures of the recordings as they are: a stretch, the spectra, the cues and the channels."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, NullFormatter

from bciexp.data.amplitudes import channel_sizes, typical_size
from bciexp.dsp import Array
from bciexp.dsp.filters import butterworth
from bciexp.inspection.overview import ODD_SIZE, Overview
from bciexp.inspection.subject import DRIFT_HZ
from bciexp.report.figures.canvas import ACCENT, FAINT, INK, WARM, new_figure, short

WIDTH = 10.5
_GREEN = "#2e8b57"
_COLOURS = (ACCENT, WARM, _GREEN, "#8e5bb5", "#c9a227", "#17a2b8", "#7f5539", "#d6619c")
_MOST_TRACES, _STRETCH_S, _MOST_POINTS = 12, 24, 3000
_MOST_IN_LEGEND = 12


def class_colour(code: int, n_classes: int) -> Any:
    return _COLOURS[code] if n_classes <= len(_COLOURS) else colormaps["turbo"](code / n_classes)


def class_legend(figure: Figure, overview: Overview, more: Sequence[Line2D] = ()) -> None:
    count = len(overview.classes)
    lines = [
        Line2D([], [], color=class_colour(code, count), linewidth=3, label=short(name, 24))
        for code, name in enumerate(overview.classes)
        if count <= _MOST_IN_LEGEND
    ]
    if lines or more:
        figure.legend(handles=[*lines, *more], loc="outside lower center", ncols=7)


def stretch(overview: Overview, mark: str) -> Figure:
    """The first cues of the first run, with only the drift removed."""
    trials, (start, end) = overview.trials, overview.shown.window
    subject, sfreq = overview.subjects[0].subject, trials.layout.sfreq
    summary, numbers = trials.summaries(subject)[0], trials.cue_numbers(subject)[0]
    signals = butterworth(trials.first_run(subject), sfreq, DRIFT_HZ, None)
    cues = np.take(summary.cues, numbers) / summary.sfreq
    if summary.is_cut:
        length = signals.shape[-1] / sfreq
        numbers = numbers[: max(int(_STRETCH_S / length), 1)]
        signals = np.hstack(list(signals[numbers]))
        cues = cues[: len(numbers)] + length * np.arange(len(numbers))
    seconds = (
        min(_STRETCH_S, max(12 * np.median(np.diff(cues)), 6)) if len(cues) > 1 else _STRETCH_S
    )
    first = int(np.clip((cues.min() - 2) * sfreq, 0, max(signals.shape[-1] - seconds * sfreq, 0)))
    signals = signals[:, first : first + round(seconds * sfreq)]
    shown = np.unique(np.linspace(0, len(signals) - 1, _MOST_TRACES).astype(int))
    gap = _nearest_round_number(8 * (typical_size(channel_sizes(signals, sfreq)) or 1))
    times = (first + np.arange(signals.shape[-1])) / sfreq
    title = "Subject {}, session {}, run {}".format(*map(short, summary.run[:3]))
    figure = new_figure(f"{title}{mark}", WIDTH, 1.7 + 0.3 * max(len(shown), 5))
    axes = figure.subplots()
    for row, index in enumerate(shown):
        axes.plot(*_thinned(times, signals[index] - row * gap), color=INK, linewidth=0.45)
    for cue, number in zip(cues, numbers, strict=True):
        if times[0] <= cue <= times[-1]:
            label = summary.labels[number]
            colour = class_colour(trials.classes.index(label), len(trials.classes))
            axes.axvline(cue, color=colour, linewidth=1.2)
            axes.axvspan(cue + start, cue + end, color=colour, alpha=0.1, linewidth=0)
            axes.annotate(
                short(label, 14),
                (cue, 1),
                (2, 2),
                ("data", "axes fraction"),
                "offset points",
                color=colour,
            )
    axes.set_yticks(-gap * np.arange(len(shown)), [short(overview.channels[i], 16) for i in shown])
    xlabel = (
        "seconds, with the stored trials side by side" if summary.is_cut else "seconds into the run"
    )
    axes.set(xlim=(times[0], times[-1]), ylim=(-gap * len(shown), gap), xlabel=xlabel)
    _scale_bar(axes, gap)
    return figure


def spectra(overview: Overview, mark: str) -> Figure:
    frequencies = overview.subjects[0].frequencies
    shown = (frequencies > 0) & (frequencies <= min(100, 0.98 * frequencies[-1]))
    powers = np.sqrt(np.maximum([own.spectra[:, shown] for own in overview.subjects], 1e-30))
    figure = new_figure(f"Spectra{mark}", WIDTH, 3.3)
    panels = figure.subplots(1, 2 if len(powers) > 1 else 1, sharey=True, squeeze=False)[0]
    hz = frequencies[shown]
    groups = ("channel", 0, overview.channels), ("subject", 1, list(overview.trials.rows))
    for axes, (unit, axis, names) in zip(panels, groups, strict=False):
        # Scalp EEG falls about as 1 / f, and spans well over a factor of 10 between amplifiers.
        axes.fill_between(hz, 0.5 / hz**0.7, 60 / hz**0.7, color=_GREEN, alpha=0.1, linewidth=0)
        is_named = len(names) <= 8
        for name, line in zip(names, np.median(powers, axis=axis), strict=True):
            style: dict[str, Any] = (
                {"label": short(name, 14)} if is_named else {"color": ACCENT, "alpha": 0.35}
            )
            axes.plot(hz, np.where(line > 1e-12, line, np.nan), linewidth=0.9, **style)
        axes.set(title=f"A line for each {unit}", xlabel="Hz", yscale="log", xlim=(0, hz[-1]))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.yaxis.set_minor_formatter(NullFormatter())
        if is_named:
            axes.legend(ncols=4, fontsize=8, columnspacing=1, loc="upper right")
    panels[0].set_ylabel("µV / √Hz")
    return figure


def timeline(overview: Overview, mark: str) -> Figure:
    """A row for each subject, with their runs end to end and a tick for each trial."""
    trials, count = overview.trials, len(overview.classes)
    height = min(0.09 * count + 0.12, 0.8) if len(trials.rows) < 30 else 0.16
    figure = new_figure(f"Trials over time{mark}", WIDTH, 1.4 + max(height * len(trials.rows), 0.6))
    axes, has_breaks = figure.subplots(), False
    for row, subject in enumerate(trials.rows):
        start, ticks, ends = 0.0, [list[float]() for _ in range(count)], []
        for summary, numbers in zip(
            trials.summaries(subject), trials.cue_numbers(subject), strict=True
        ):
            minutes = summary.n_samples / summary.sfreq / 60
            for index in numbers:
                at = index * minutes if summary.is_cut else summary.cues[index] / summary.sfreq / 60
                ticks[trials.classes.index(summary.labels[index])].append(start + at)
            breaks = [start + own.sample / summary.sfreq / 60 for own in summary.reading.breaks]
            axes.plot(breaks, [row] * len(breaks), "x", color=INK, markersize=5, zorder=3)
            has_breaks |= bool(breaks)
            start += summary.total_samples / summary.sfreq / 60
            ends.append(start)
        axes.vlines(ends, row - 0.5, row + 0.5, color=FAINT, linewidth=0.8)
        for code, own in enumerate(ticks):
            top = row - 0.4 + 0.8 * code / count
            axes.vlines(own, top, top + 0.8 / count, color=class_colour(code, count), linewidth=1)
    axes.set_yticks(range(len(trials.rows)), [short(own, 18) for own in trials.rows])
    axes.set(ylim=(len(trials.rows) - 0.5, -0.5), xlim=(0, None), ylabel="subject")
    axes.set_xlabel("minutes of recording; a grey line ends each run")
    gap = Line2D([], [], color=INK, marker="x", linestyle="", label="a gap or a pause")
    class_legend(figure, overview, [gap] if has_breaks else [])
    return figure


def channel_grid(overview: Overview, mark: str) -> Figure:
    ratios = overview.size_ratios
    figure = new_figure(f"The size of each channel{mark}", WIDTH, 1.9 + 0.15 * len(ratios))
    axes = figure.subplots()
    limits = LogNorm(0.5 / ODD_SIZE, 2 * ODD_SIZE)
    image = axes.imshow(
        np.maximum(ratios, 1e-9), "RdBu_r", limits, aspect="auto", interpolation="none"
    )
    rows, columns = np.nonzero((ratios > ODD_SIZE) | (ratios < 1 / ODD_SIZE))
    axes.plot(columns, rows, "x", color="white", markersize=4)
    step = len(overview.channels) // 90 + 1
    names = [short(name, 14) for name in overview.channels[::step]]
    axes.set_xticks(
        range(0, len(overview.channels), step),
        names,
        rotation=90 if len(names) > 10 else 0,
        size=7.5,
    )
    axes.set_yticks(
        range(len(ratios)), [short(own.subject, 18) for own in overview.subjects], size=8
    )
    axes.set_ylabel("subject")
    bar = figure.colorbar(image, label="times the usual", pad=0.01, aspect=6 + len(ratios) / 2)
    bar.set_ticks([1 / ODD_SIZE, 1, ODD_SIZE], labels=[f"1/{ODD_SIZE}", "1", str(ODD_SIZE)])
    bar.minorticks_off()
    return figure


def _thinned(times: Array, line: Array) -> tuple[Array, Array]:
    """The extremes of short stretches. Every nth sample alone would turn hum into slow waves."""
    if (step := 2 * len(line) // _MOST_POINTS) < 3:
        return times, line
    starts = np.arange(0, len(line), step)
    extremes = [own.reduceat(line, starts) for own in (np.minimum, np.maximum)]
    return times[starts].repeat(2), np.column_stack(extremes).ravel()


def _scale_bar(axes: Axes, microvolts: float) -> None:
    place = axes.get_yaxis_transform()
    axes.plot(
        [1.008] * 2, [-microvolts, 0], color=INK, linewidth=2.5, transform=place, clip_on=False
    )
    text = f"{microvolts:,.0f} µV" if microvolts >= 1 else f"{microvolts:.1g} µV"
    axes.text(1.015, -microvolts / 2, text, transform=place, va="center", fontweight="bold")


def _nearest_round_number(value: float) -> float:
    steps: Array = np.array([1, 2, 5, 10]) * 10 ** np.floor(np.log10(value))
    return float(steps[np.abs(np.log(steps / value)).argmin()])
