"""Figures of values on the scalp, seen from above with the nose up.

They show which channels a search chose, the CSP patterns, and which electrodes a pipeline uses.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from scipy.interpolate import RBFInterpolator

from bciexp.data.electrodes import directions, has_position
from bciexp.dsp import Array
from bciexp.report.figures.canvas import ACCENT, FAINT, INK, new_figure, short

_HEAD_RADIUS = 1.2  # the ears and the nasion are at about 1
_FARTHEST_FROM_ELECTRODE = 0.35
_MOST_NAMED = 6
_MOST_BARS = 12


def channel_shares(title: str, shares: pd.Series, meaning: str) -> Figure:
    """Draw a share from 0 to 1 for each channel. Channels without a position get bars."""
    if not all(map(has_position, shares.index)):
        figure = new_figure(title, 6, 1.2 + 0.16 * len(shares))
        axes = figure.subplots()
        axes.barh(list(shares.index), shares, color=ACCENT)
        axes.set(xlim=(0, 1), xlabel=meaning, ylim=(len(shares) - 0.5, -0.5))
        return figure
    figure = new_figure(title, 6, 5.3)
    axes = figure.subplots()
    x, y = _positions(list(shares.index)).T
    _draw_head(axes)
    dot_area = min(420, 24_000 / len(shares))
    dots = axes.scatter(x, y, s=dot_area, c=shares, cmap="Blues", vmin=0, vmax=1, edgecolors=FAINT)
    font_size = dot_area**0.5 / 3.1
    for index, (name, share) in enumerate(shares.items()):
        colour = "white" if share > 0.6 else INK
        axes.text(x[index], y[index], name, ha="center", va="center", size=font_size, color=colour)
    figure.colorbar(dots, shrink=0.55, label=meaning)
    return figure


def pattern_maps(title: str, patterns: pd.DataFrame) -> Figure:
    """Draw a map for each column, from its value at each channel. Sign and scale mean nothing."""
    figure = new_figure(title, max(1.25 * patterns.shape[1], 5), 1.9)
    electrodes = _positions(list(patterns.index))
    steps = np.linspace(-_HEAD_RADIUS, _HEAD_RADIUS, 61)
    pixels = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
    maps = RBFInterpolator(electrodes, patterns, kernel="linear", smoothing=1e-6)(pixels)
    to_nearest = np.linalg.norm(pixels[:, None] - electrodes, axis=-1).min(axis=1)
    maps[(to_nearest > _FARTHEST_FROM_ELECTRODE) | (np.hypot(*pixels.T) > _HEAD_RADIUS)] = np.nan
    extent = (-_HEAD_RADIUS, _HEAD_RADIUS, -_HEAD_RADIUS, _HEAD_RADIUS)
    for index, axes in enumerate(figure.subplots(1, patterns.shape[1], squeeze=False)[0]):
        weights = patterns.iloc[:, index].to_numpy()
        image = maps[:, index].reshape(len(steps), -1) / weights[np.abs(weights).argmax()]
        axes.imshow(image, "RdBu_r", vmin=-1, vmax=1, origin="lower", extent=extent)
        axes.plot(electrodes[:, 0], electrodes[:, 1], ".", c=INK, markersize=1)
        _draw_head(axes)
        axes.set_title(f"filter {index + 1}", size=8, pad=0)
    return figure


def occlusion_map(title: str, rows: pd.DataFrame) -> Figure:
    """Draw one pipeline's rows of ``occlusion``: the electrodes on the left, the moments right."""
    figure = new_figure(f"{title}: what it uses", 6, 3.1)
    figure.set_layout_engine(None)
    is_moment = rows["start_s"].notna()
    changes = rows[~is_moment].set_index("channel")["change"].astype(float)
    changes = changes.sort_values(ascending=False, kind="stable")
    if all(map(has_position, changes.index)):
        _draw_changes_on_scalp(figure.add_axes((0, 0.07, 0.48, 0.84)), changes)
        caption = f"darker is more change, up to {changes.max():.2g}"
        figure.text(0.24, 0.04, caption, ha="center")
    else:
        axes = figure.add_axes((0.16, 0.17, 0.3, 0.7))
        largest = changes.iloc[:_MOST_BARS]
        names = [short(name, 12) for name in largest.index]
        axes.barh(range(len(largest)), largest, color=ACCENT, tick_label=names)
        axes.set(xlabel="change of the class scores", ylim=(len(largest) - 0.5, -0.5))

    moments = rows[is_moment]
    axes = figure.add_axes((0.62, 0.17, 0.36, 0.7))
    widths = 0.92 * (moments["end_s"] - moments["start_s"])
    axes.bar(moments["start_s"], moments["change"], widths, align="edge", color=ACCENT)
    axes.set(xlabel="seconds from the cue", ylabel="change of the class scores")
    axes.locator_params(nbins=4)
    return figure


def _draw_changes_on_scalp(axes: Axes, changes: pd.Series) -> None:
    """Draw a dot for each channel, and name the first few, which have the largest changes."""
    x, y = _positions(list(changes.index)).T
    _draw_head(axes)
    dot_area = min(260, 11_500 / len(changes))
    largest = changes.max() or 1
    axes.scatter(
        x, y, s=dot_area, c=changes, cmap="Blues", vmin=0, vmax=largest, edgecolors=FAINT, lw=0.5
    )
    font_size = dot_area**0.5 / 2.4
    for index, (name, change) in enumerate(changes.iloc[:_MOST_NAMED].items()):
        colour = "white" if change > 0.6 * largest else INK
        axes.text(x[index], y[index], name, ha="center", va="center", size=font_size, color=colour)


def _positions(channels: Sequence[str]) -> Array:
    """Return points (n_channels, 2) whose distance from 0 is their angle from the vertex / 90°."""
    x, y, z = directions(channels).T
    radius = np.arccos(np.clip(z, -1, 1)) / (np.pi / 2)
    return np.column_stack([x, y]) * (radius / np.maximum(np.hypot(x, y), 1e-9))[:, None]


def _draw_head(axes: Axes) -> None:
    axes.add_patch(Circle((0, 0), _HEAD_RADIUS, fill=False, color=FAINT, zorder=0))
    axes.plot(
        [-0.13, 0, 0.13], [1.193, 1.34, 1.193], color=FAINT, linewidth=1, zorder=0
    )  # the nose
    axes.set(xlim=(-1.45, 1.45), ylim=(-1.42, 1.42), aspect="equal")
    axes.set_axis_off()
