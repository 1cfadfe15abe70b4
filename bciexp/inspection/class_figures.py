"""Figures of what distinguishes the classes: ERD, SSVEP (flicker) responses and evoked waves.

Most show the mean over subjects. A class's *code* is its index. The *mapped* channels, usually C3,
Cz and C4, have time-frequency maps.
"""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bciexp.data.electrodes import electrode_of, mne_info
from bciexp.dsp import Array
from bciexp.inspection.overview import Overview, nan_mean
from bciexp.inspection.signal_figures import WIDTH, class_colour, class_legend
from bciexp.inspection.subject import RHYTHM_BAND, RHYTHM_BAND_TEXT, class_means, mapped_channels
from bciexp.report.figures.canvas import ACCENT, COLUMN, FAINT, INK, WARM, new_figure, short

_MOST_CLASS_ROWS = 8
_FEWEST_FOR_SCALP = 8  # the electrodes that a scalp map needs
_BASELINE_END_S = -0.1  # from the cue, to keep the response out of the baseline
_SHORTEST_BASELINE_S = 0.4
_MOST_NUMBERED_PEAKS = 12
_MOST_WAVE_POINTS = 400


class _PowerChanges(NamedTuple):
    """The change of log power from a baseline, averaged over subjects.

    Attributes
    ----------
    maps : (n_classes, n_channels, n_frequencies, n_times)
    unit_label : an axis label that names the baseline
    channels : the names of the mapped channels
    """

    maps: Array
    times: Array
    frequencies: Array
    unit_label: str
    channels: list[str]


def _power_changes(overview: Overview) -> _PowerChanges:
    subject_rhythms = list(overview.rhythms.values())
    times, frequencies = subject_rhythms[0].times, subject_rhythms[0].frequencies
    is_baseline = times < _BASELINE_END_S
    unit_label = "% from before the cue"
    if not is_baseline.any() or np.ptp(times[is_baseline]) < _SHORTEST_BASELINE_S:
        is_baseline = np.ones(len(times), bool)
        unit_label = "% from the mean of all trials"
    changes = []
    for rhythms in subject_rhythms:
        # One baseline for all classes: `nan_mean` averages over the first axis, skipping NaN.
        baseline = nan_mean(rhythms.maps)[..., is_baseline].mean(axis=-1, keepdims=True)
        changes.append(rhythms.maps - baseline)
    channels = [short(overview.channels[index], 18) for index in mapped_channels(overview.channels)]
    return _PowerChanges(nan_mean(changes), times, frequencies, unit_label, channels)


def erd_maps(overview: Overview) -> Figure:
    """Draw the change of power over time and frequency, for each class and mapped channel."""
    changes = _power_changes(overview)
    percents, times, frequencies = _percent(changes.maps), changes.times, changes.frequencies
    codes = _shown_classes(overview)
    figure = new_figure("ERD maps", WIDTH, 0.6 + 1.1 * len(codes))
    grid = figure.subplots(len(codes), percents.shape[1], sharex=True, sharey=True, squeeze=False)
    # The colour scale covers 97% of the changes, but ends between 20% and 80%.
    limit = float(np.clip(np.quantile(np.abs(np.nan_to_num(percents)), 0.97), 20, 80))
    # Pad by half a frequency bin (1 Hz), and by 1e-6 s so that a single time point has a width.
    extent = times[0], times[-1] + 1e-6, frequencies[0] - 1, frequencies[-1] + 1
    for row, code in zip(grid, codes, strict=True):
        for axes, values in zip(row, percents[code], strict=True):
            image = axes.imshow(values, "RdBu_r", aspect="auto", origin="lower", extent=extent)
            image.set(clim=(-limit, limit), interpolation="bilinear")
            axes.axvline(0, color=INK, linewidth=1)
        row[0].set_ylabel(f"{short(overview.classes[code], 14)}\nHz")
    for top, bottom, channel in zip(grid[0], grid[-1], changes.channels, strict=True):
        top.set_title(channel)
        bottom.set_xlabel("seconds from the cue")
    figure.colorbar(image, ax=grid, label=f"power, {changes.unit_label}", pad=0.01)
    return figure


def band_power_courses(overview: Overview) -> Figure:
    """Draw a panel for each mapped channel, with each class's band power over time."""
    changes = _power_changes(overview)
    low, high = RHYTHM_BAND
    is_in_band = (low <= changes.frequencies) & (changes.frequencies <= high)
    courses = _percent(changes.maps[:, :, is_in_band].mean(axis=2))
    figure = new_figure(f"Power at {RHYTHM_BAND_TEXT}", WIDTH, 2.0)
    panels = figure.subplots(1, len(changes.channels), sharey=True, squeeze=False)[0]
    for column, axes in enumerate(panels):
        for code, course in enumerate(courses[:, column]):
            axes.plot(changes.times, course, color=class_colour(code, len(courses)))
        _mark_cue_and_window(axes, overview, changes.channels[column])
    panels[0].set_ylabel(changes.unit_label)
    class_legend(figure, overview)
    return figure


def can_map_scalp(overview: Overview) -> bool:
    """Say whether enough channels are known electrodes, all at different positions."""
    electrodes = list(_electrode_indices(overview))
    info = mne_info(electrodes, sfreq=1.0) if len(electrodes) >= _FEWEST_FOR_SCALP else None
    if info is None:
        return False
    positions = {tuple(channel["loc"][:3]) for channel in info["chs"]}
    return len(positions) == len(electrodes)


def _electrode_indices(overview: Overview) -> dict[str, int]:
    electrodes = map(electrode_of, overview.channels)
    return {electrode: index for index, electrode in enumerate(electrodes) if electrode}


def scalp_maps(overview: Overview) -> Figure:
    """Draw each class's band power on the scalp, against the mean of the classes."""
    from mne.viz import plot_topomap

    differences = []
    for rhythms in overview.rhythms.values():
        means = class_means(rhythms.powers, rhythms.codes, len(overview.classes))
        differences.append(means - nan_mean(means))
    indices = _electrode_indices(overview)
    percents = np.nan_to_num(_percent(nan_mean(differences))[:, list(indices.values())])
    info = mne_info(list(indices), sfreq=1.0)  # scalp maps use only its positions
    limit = max(np.abs(percents).max(), 5)  # at least 5%, so that mere noise stays pale
    scale = -limit, limit
    codes = _shown_classes(overview)
    title = f"Power at {RHYTHM_BAND_TEXT} in the window"
    figure = new_figure(title, min(max(1.4 * len(codes) + 0.7, COLUMN), WIDTH), 1.8)
    panels = figure.subplots(1, len(codes), squeeze=False)[0]
    for axes, code in zip(panels, codes, strict=True):
        image, _ = plot_topomap(
            percents[code], info, axes=axes, cmap="RdBu_r", vlim=scale, contours=0, show=False
        )
        axes.set_title(short(overview.classes[code], 18))
    figure.colorbar(image, ax=panels, label="% from the classes' mean", shrink=0.85)
    return figure


def laterality_bars(overview: Overview) -> Figure:
    """Draw each subject's contralateral power drop, with error bars of two standard errors."""
    assert overview.laterality
    subjects, log_drops, errors = overview.laterality
    positions = range(len(subjects))
    width = min(max(0.8 + 0.11 * len(subjects), COLUMN), WIDTH)
    figure = new_figure("Does each hand lower the other side?", width, 1.8)
    axes = figure.subplots()

    def percent_drop(log_drop: Array) -> Array:
        return -_percent(-log_drop)  # 100 (1 - exp(-log_drop))

    axes.bar(positions, percent_drop(log_drops), 0.7, color=np.where(log_drops >= 0, ACCENT, WARM))
    low, high = percent_drop(log_drops - 2 * errors), percent_drop(log_drops + 2 * errors)
    axes.vlines(positions, low, high, color=INK, linewidth=0.7)
    axes.axhline(0, color=INK, linewidth=0.8)
    names = [short(subject, 10) for subject in subjects]
    is_crowded = len("".join(names)) > 45  # characters
    axes.set_xticks(positions, names, rotation=90 if is_crowded else 0)
    axes.set(xlabel="subject", ylabel="% less than on its own side", xlim=(-1, len(subjects)))
    return figure


def flicker_responses(overview: Overview) -> Figure:
    """Draw a row for each class: its spectrum, its phase locking, and its power over time."""
    responses = list(overview.flickers.values())
    frequencies, times = responses[0].frequencies, responses[0].times
    power_ratios = nan_mean(response.ratios for response in responses)
    locking = nan_mean(response.locking for response in responses)
    power_courses = nan_mean(response.courses for response in responses)
    # A class without trials gets NaN, so that the mean skips it.
    trial_counts = [np.where(response.counts, response.counts, np.nan) for response in responses]
    # The mean of n unit vectors with random phases has a length of about sqrt(pi / 4n).
    chance_locking = nan_mean(np.sqrt(np.pi / 4 / n_trials) for n_trials in trial_counts)

    flicker_hz, codes = overview.flicker_hz, _shown_classes(overview)
    figure = new_figure("The response to each class", WIDTH, 0.7 + 1.05 * len(codes))
    grid = figure.subplots(len(codes), 3, sharex="col", sharey="col", squeeze=False)
    for (power_axes, phase_axes, course_axes), code in zip(grid, codes, strict=True):
        name = overview.classes[code]
        colour = class_colour(code, len(overview.classes))
        for axes, line in ((power_axes, power_ratios[code]), (phase_axes, locking[code])):
            full_height = axes.get_xaxis_transform()
            axes.vlines([*flicker_hz.values()], 0, 1, FAINT, ":", lw=0.8, transform=full_height)
            axes.plot(frequencies, line, color=colour, linewidth=1.1)
            if name in flicker_hz:
                hz = flicker_hz[name]
                axes.axvspan(hz - 0.5, hz + 0.5, color=colour, alpha=0.18, linewidth=0)
        phase_axes.axhline(chance_locking[code], color=INK, linewidth=0.7, linestyle="--")
        for flicker, course in zip(flicker_hz, power_courses[code], strict=True):
            line_colour, width = (colour, 1.6) if flicker == name else (FAINT, 0.7)
            course_axes.plot(times, course, color=line_colour, linewidth=width)
        _mark_cue_and_window(course_axes, overview, title="", level=1)
        course_axes.set_xlabel("")
        power_axes.set_ylabel(short(name, 14), color=colour, fontweight="bold")
    units_by_title = {
        "Power over that of nearby frequencies": "Hz",
        "Phase locking": "Hz",
        "Power at the flickers, over its mean": "seconds from the cue",
    }
    for column, (title, unit) in enumerate(units_by_title.items()):
        grid[0, column].set_title(title)
        grid[-1, column].set_xlabel(unit)
    grid[0, 1].set_ylim(0, 1)
    return figure


def peak_grid(overview: Overview) -> Figure:
    """Draw each class's power ratio at each flicker's frequency. The diagonal should stand out."""
    # The classes are ordered by frequency. A ratio compares the power with nearby frequencies.
    classes = [name for name, _ in overview.trials.layout.frequencies]
    codes = [overview.classes.index(name) for name in classes]
    peaks = nan_mean(overview.peaks.values())[codes]
    is_crowded = len(classes) > _MOST_NUMBERED_PEAKS
    side = min(1.2 + 0.38 * len(classes), 6)
    figure = new_figure("Peaks by class", max(side + 1.1, COLUMN), side - 0.3)
    axes = figure.subplots()
    darkest = max(np.nan_to_num(peaks).max(), 3)  # at least 3, so that mere noise stays pale
    axes.imshow(peaks, "Blues", vmin=1, vmax=darkest, aspect="auto", interpolation="none")
    if not is_crowded:
        for (row, column), ratio in np.ndenumerate(peaks):
            is_dark = ratio > 0.4 + 0.6 * darkest  # 60% of the way from 1 to darkest
            colour = "white" if is_dark else INK
            axes.text(column, row, f"{ratio:.1f}", ha="center", va="center", color=colour)
    frequencies = [f"{hz:g}" for hz in overview.flicker_hz.values()]
    axes.set_xticks(range(len(frequencies)), frequencies, rotation=90 if is_crowded else 0)
    axes.set_yticks(range(len(classes)), [short(name, 14) for name in classes])
    axes.set(xlabel="power ratio at this frequency, in Hz", ylabel="class")
    return figure


def evoked_waves(overview: Overview) -> Figure:
    """Draw each class's mean wave at the three channels where the waves stand out most."""
    waves, errors = overview.evoked
    peak_z_scores = overview.evoked_z_scores.max(axis=1)
    channels = np.argsort(-peak_z_scores, kind="stable")[:3]
    decimation = slice(None, None, len(overview.shown.times) // _MOST_WAVE_POINTS + 1)
    times = overview.shown.times[decimation]
    figure = new_figure("Evoked waves", WIDTH, 2.1)
    panels = figure.subplots(1, len(channels), sharey=True, squeeze=False)[0]
    for axes, channel in zip(panels, channels, strict=True):
        for code in range(len(waves)):
            wave, error = waves[code, channel, decimation], errors[code, channel, decimation]
            colour = class_colour(code, len(waves))
            axes.fill_between(times, wave - error, wave + error, color=colour, alpha=0.2, lw=0)
            axes.plot(times, wave, color=colour, linewidth=0.9)
        _mark_cue_and_window(axes, overview, short(overview.channels[channel], 18))
    panels[0].set_ylabel("µV")
    class_legend(figure, overview)
    return figure


def _mark_cue_and_window(axes: Axes, overview: Overview, title: str, level: float = 0) -> None:
    """Mark the cue, the analysis window, and the ``level`` that means no change."""
    axes.axvspan(*overview.shown.window, color=FAINT, alpha=0.13, linewidth=0)
    axes.axvline(0, color=INK, linewidth=1)
    axes.axhline(level, color=FAINT, linewidth=0.7)
    axes.set(title=title, xlabel="seconds from the cue", xlim=overview.shown.span)


def _shown_classes(overview: Overview) -> list[int]:
    """Return the codes of the classes to draw: all, or an evenly spaced few if there are many."""
    spread = np.linspace(0, len(overview.classes) - 1, _MOST_CLASS_ROWS)
    return sorted(set(spread.round().astype(int).tolist()))


def _percent(log_differences: Array) -> Array:
    """Turn differences of natural logarithms into changes in percent."""
    limited = np.clip(log_differences, -20, 20)  # a flat channel would overflow
    return np.asarray(100 * np.expm1(limited))
