"""Figures of what sets the classes apart: rhythms, flicker and evoked waves."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bciexp.data.electrodes import electrode_of, mne_info
from bciexp.dsp import Array
from bciexp.inspection.class_means import class_means
from bciexp.inspection.overview import Laterality, Overview, nan_mean
from bciexp.inspection.rhythms import BAND, BAND_TEXT, shown_channels
from bciexp.inspection.signal_figures import WIDTH, class_colour, class_legend
from bciexp.report.figures.canvas import ACCENT, FAINT, INK, WARM, new_figure, short

_MOST_ROWS = 8
_FEWEST_FOR_SCALP = 8
_BASELINE_S = 0.4


def rhythm_figures(overview: Overview, mark: str) -> Iterator[tuple[str, Figure]]:
    rhythms = list(overview.rhythms.values())
    times, hz = rhythms[0].times, rhythms[0].frequencies
    before = times < -0.1
    has_baseline = np.ptp(times[before]) >= _BASELINE_S if before.any() else False
    rest = before if has_baseline else np.ones(len(times), bool)
    maps = nan_mean(
        own.maps - nan_mean(own.maps)[..., rest].mean(-1, keepdims=True) for own in rhythms
    )
    meaning = "% from before the cue" if has_baseline else "% from the mean of all trials"
    names = [short(overview.channels[index], 18) for index in shown_channels(overview.channels)]
    yield "erd", _erd_maps(overview, _percent(maps), times, hz, names, meaning, mark)

    figure = new_figure(f"Power at {BAND_TEXT}{mark}", WIDTH, 2.9)
    courses = _percent(maps[:, :, (BAND[0] <= hz) & (hz <= BAND[1])].mean(axis=2))
    panels = figure.subplots(1, len(names), sharey=True, squeeze=False)[0]
    for column, axes in enumerate(panels):
        for code, course in enumerate(courses[:, column]):
            axes.plot(times, course, color=class_colour(code, len(courses)))
        _mark_cue_and_window(axes, overview, names[column])
    panels[0].set_ylabel(meaning)
    class_legend(figure, overview)
    yield "power", figure
    if scalp := _scalp_maps(overview, mark):
        yield "scalp", scalp
    if overview.laterality:
        yield "sides", _laterality_bars(overview.laterality, mark)


def flicker_figures(overview: Overview, mark: str) -> Iterator[tuple[str, Figure]]:
    found, flickers = list(overview.flickers.values()), overview.flicker_hz
    hz, codes = found[0].frequencies, _shown_classes(overview)
    ratios, locking = nan_mean(own.ratios for own in found), nan_mean(own.locking for own in found)
    courses = nan_mean(own.courses for own in found)
    # The mean length of so many random unit vectors.
    chance = nan_mean(
        np.sqrt(np.pi / 4 / np.where(own.counts, own.counts, np.nan)) for own in found
    )
    figure = new_figure(f"The response to each class{mark}", WIDTH, 1.1 + 1.35 * len(codes))
    grid = figure.subplots(len(codes), 3, sharex="col", sharey="col", squeeze=False)
    for (power, phase, course), code in zip(grid, codes, strict=True):
        name, colour = overview.classes[code], class_colour(code, len(overview.classes))
        for axes, line in ((power, ratios[code]), (phase, locking[code])):
            axes.vlines(
                list(flickers.values()),
                0,
                1,
                FAINT,
                ":",
                linewidth=0.8,
                transform=axes.get_xaxis_transform(),
            )
            axes.plot(hz, line, color=colour, linewidth=1.1)
            if name in flickers:
                axes.axvspan(
                    flickers[name] - 0.5,
                    flickers[name] + 0.5,
                    color=colour,
                    alpha=0.18,
                    linewidth=0,
                )
        phase.axhline(chance[code], color=INK, linewidth=0.7, linestyle="--")
        for other, line in zip(flickers, courses[code], strict=True):
            course.plot(
                found[0].times,
                line,
                color=colour if other == name else FAINT,
                linewidth=1.6 if other == name else 0.7,
            )
        _mark_cue_and_window(course, overview, "", level=1)
        course.set_xlabel("")
        power.set_ylabel(short(name, 14), color=colour, fontweight="bold")
    titles = (
        "Power over that of nearby frequencies",
        "Phase locking",
        "Power at the flickers, over its mean",
    )
    for column, (title, unit) in enumerate(
        zip(titles, ("Hz", "Hz", "seconds from the cue"), strict=True)
    ):
        grid[0, column].set_title(title)
        grid[-1, column].set_xlabel(unit)
    grid[0, 1].set_ylim(0, 1)
    yield "flicker", figure
    yield "peaks", _peak_grid(overview, mark)


def evoked(overview: Overview, mark: str) -> Figure:
    """At the channels where the waves stand out most from their noise."""
    (waves, errors), times = overview.evoked, overview.shown.times
    shown = np.argsort(-overview.evoked_z_scores.max(axis=1), kind="stable")[:3]
    figure = new_figure(f"Evoked waves{mark}", WIDTH, 3.0)
    panels = figure.subplots(1, len(shown), sharey=True, squeeze=False)[0]
    kept = slice(None, None, len(times) // 400 + 1)
    for axes, channel in zip(panels, shown, strict=True):
        for code, (wave, error) in enumerate(
            zip(waves[:, channel, kept], errors[:, channel, kept], strict=True)
        ):
            colour = class_colour(code, len(waves))
            axes.fill_between(
                times[kept], wave - error, wave + error, color=colour, alpha=0.2, linewidth=0
            )
            axes.plot(times[kept], wave, color=colour, linewidth=0.9)
        _mark_cue_and_window(axes, overview, short(overview.channels[channel], 18))
    panels[0].set_ylabel("µV")
    class_legend(figure, overview)
    return figure


def _erd_maps(
    overview: Overview,
    maps: Array,
    times: Array,
    hz: Array,
    names: list[str],
    meaning: str,
    mark: str,
) -> Figure:
    codes = _shown_classes(overview)
    figure = new_figure(f"ERD maps{mark}", WIDTH, 1.1 + 1.4 * len(codes))
    grid = figure.subplots(len(codes), len(names), sharex=True, sharey=True, squeeze=False)
    limit = float(np.clip(np.quantile(np.abs(np.nan_to_num(maps)), 0.97), 20, 80))
    extent = times[0], times[-1] + 1e-6, hz[0] - 1, hz[-1] + 1
    for row, code in zip(grid, codes, strict=True):
        for axes, values in zip(row, maps[code], strict=True):
            image = axes.imshow(
                values,
                "RdBu_r",
                aspect="auto",
                origin="lower",
                extent=extent,
                vmin=-limit,
                vmax=limit,
                interpolation="bilinear",
            )
            axes.axvline(0, color=INK, linewidth=1)
        row[0].set_ylabel(f"{short(overview.classes[code], 14)}\nHz")
    for top, bottom, name in zip(grid[0], grid[-1], names, strict=True):
        top.set_title(name)
        bottom.set_xlabel("seconds from the cue")
    figure.colorbar(image, ax=grid, label=f"power, {meaning}", pad=0.01)
    return figure


def _scalp_maps(overview: Overview, mark: str) -> Figure | None:
    from mne.viz import plot_topomap

    sites = {
        site: index for index, name in enumerate(overview.channels) if (site := electrode_of(name))
    }
    info = mne_info(list(sites), 1.0) if len(sites) >= _FEWEST_FOR_SCALP else None
    if info is None or len({tuple(own["loc"][:3]) for own in info["chs"]}) < len(sites):
        return None
    powers = []
    for own in overview.rhythms.values():
        means = class_means(own.powers, own.codes, len(overview.classes))
        powers.append(means - nan_mean(means))
    codes = _shown_classes(overview)
    values = np.nan_to_num(_percent(nan_mean(powers))[:, list(sites.values())])
    title = f"Power at {BAND_TEXT} in the window{mark}"
    figure = new_figure(title, min(max(2.1 * len(codes) + 1, 5.2), WIDTH), 2.7)
    panels, limit = figure.subplots(1, len(codes), squeeze=False)[0], max(np.abs(values).max(), 5)
    for axes, code in zip(panels, codes, strict=True):
        image, _ = plot_topomap(
            values[code],
            info,
            axes=axes,
            cmap="RdBu_r",
            vlim=(-limit, limit),
            contours=0,
            show=False,
        )
        axes.set_title(short(overview.classes[code], 18))
    figure.colorbar(image, ax=panels, label="% from the classes' mean", shrink=0.85)
    return figure


def _laterality_bars(laterality: Laterality, mark: str) -> Figure:
    count = len(laterality.subjects)
    figure = new_figure(
        f"Does each hand lower the other side?{mark}", min(max(1 + 0.14 * count, 5.2), WIDTH), 2.7
    )
    axes = figure.subplots()
    colours = np.where(laterality.effects >= 0, ACCENT, WARM)
    low, value, high = (-_percent(-laterality.effects - n * laterality.errors) for n in (-2, 0, 2))
    axes.bar(range(count), value, 0.7, color=colours)
    axes.vlines(range(count), low, high, color=INK, linewidth=0.7)
    axes.axhline(0, color=INK, linewidth=0.8)
    names = [short(own, 10) for own in laterality.subjects]
    axes.set_xticks(range(count), names, size=7.5, rotation=90 if len("".join(names)) > 45 else 0)
    axes.set(xlabel="subject", ylabel="% less than on its own side", xlim=(-1, count))
    return figure


def _peak_grid(overview: Overview, mark: str) -> Figure:
    flickers = overview.flicker_hz
    order = [name for name, _ in overview.trials.layout.frequencies]
    peaks = nan_mean(overview.peaks.values())[[overview.classes.index(name) for name in order]]
    side = min(1.6 + 0.5 * len(order), 8)
    figure = new_figure(f"Peaks by class{mark}", side + 1.4, side - 0.3)
    axes = figure.subplots()
    image = axes.imshow(
        peaks,
        "Blues",
        vmin=1,
        vmax=max(np.nan_to_num(peaks).max(), 3),
        aspect="auto",
        interpolation="none",
    )
    for (row, column), value in np.ndenumerate(peaks if len(order) <= 12 else np.empty((0, 0))):
        colour = "white" if value > 0.4 + 0.6 * image.get_clim()[1] else INK
        axes.text(column, row, f"{value:.1f}", ha="center", va="center", color=colour)
    axes.set_xticks(
        range(len(flickers)),
        [f"{hz:g}" for hz in flickers.values()],
        rotation=90 if len(order) > 12 else 0,
    )
    axes.set_yticks(range(len(order)), [short(name, 14) for name in order])
    axes.set(xlabel="power ratio at this frequency, in Hz", ylabel="class")
    return figure


def _mark_cue_and_window(axes: Axes, overview: Overview, title: str, level: float = 0) -> None:
    axes.axvspan(*overview.shown.window, color=FAINT, alpha=0.13, linewidth=0)
    axes.axvline(0, color=INK, linewidth=1)
    axes.axhline(level, color=FAINT, linewidth=0.7)
    axes.set(title=title, xlabel="seconds from the cue", xlim=overview.shown.span)


def _shown_classes(overview: Overview) -> list[int]:
    """The classes that get a row of their own. Of many, some from all over the list."""
    return sorted(
        set(np.linspace(0, len(overview.classes) - 1, _MOST_ROWS).round().astype(int).tolist())
    )


def _percent(logs: Array) -> Array:
    """The changes in percent that differences of natural logarithms stand for."""
    return np.asarray(100 * np.expm1(np.clip(logs, -20, 20)))
