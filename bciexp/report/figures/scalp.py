"""Values on the scalp, seen from above with the nose up."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from scipy.interpolate import RBFInterpolator

from bciexp.data.electrodes import directions, has_position
from bciexp.dsp import Array
from bciexp.report.figures.canvas import ACCENT, FAINT, INK, new_figure


def channel_map(shares: pd.Series, title: str, meaning: str) -> Figure:
    """A share from 0 to 1 for each channel. Without positions, the channels get bars."""
    if not all(map(has_position, shares.index)):
        figure = new_figure(title, 6, 1.2 + 0.16 * len(shares))
        axes = figure.subplots()
        axes.barh(list(shares.index), shares, color=ACCENT)
        axes.set(xlim=(0, 1), xlabel=meaning, ylim=(len(shares) - 0.5, -0.5))
        return figure
    figure = new_figure(title, 6, 5.3)
    axes = figure.subplots()
    x, y = flattened(list(shares.index)).T
    draw_head(axes)
    size = min(420, 24_000 / len(shares))
    dots = axes.scatter(x, y, size, shares, cmap="Blues", vmin=0, vmax=1, edgecolors=FAINT)
    for i, (name, share) in enumerate(shares.items()):
        colour = "white" if share > 0.6 else INK
        axes.text(
            x[i], y[i], name, ha="center", va="center", fontsize=size**0.5 / 3.1, color=colour
        )
    figure.colorbar(dots, shrink=0.55, label=meaning)
    return figure


def pattern_maps(patterns: pd.DataFrame, title: str) -> Figure:
    """A map for each column, from its value at each channel. Sign and scale mean nothing."""
    figure = new_figure(title, max(1.25 * patterns.shape[1], 5), 1.9)
    points, steps = flattened(list(patterns.index)), np.linspace(-1.2, 1.2, 61)
    grid = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
    nearest = np.linalg.norm(grid[:, None] - points, axis=-1).min(axis=1)
    fields = RBFInterpolator(points, patterns, kernel="linear", smoothing=1e-6)(grid)
    fields[(nearest > 0.35) | (np.hypot(*grid.T) > 1.2)] = np.nan  # no electrode knows these
    for index, axes in enumerate(figure.subplots(1, patterns.shape[1], squeeze=False)[0]):
        own = patterns.iloc[:, index].to_numpy()
        field = fields[:, index].reshape(len(steps), -1) / own[np.abs(own).argmax()]
        axes.imshow(field, "RdBu_r", vmin=-1, vmax=1, origin="lower", extent=(-1.2, 1.2, -1.2, 1.2))
        axes.plot(points[:, 0], points[:, 1], ".", c=INK, markersize=1)
        draw_head(axes)
        axes.set_title(f"filter {index + 1}", size=8, pad=0)
    return figure


def flattened(channels: Sequence[str]) -> Array:
    """Points ``(n_channels, 2)`` whose distance from the origin is their angle from the vertex."""
    x, y, z = directions(channels).T
    radius = np.arccos(np.clip(z, -1, 1)) / (np.pi / 2)
    return np.column_stack([x, y]) * (radius / np.maximum(np.hypot(x, y), 1e-9))[:, None]


def draw_head(axes: Axes) -> None:
    axes.add_patch(Circle((0, 0), 1.2, fill=False, color=FAINT, zorder=0))
    axes.plot([-0.13, 0, 0.13], [1.193, 1.34, 1.193], color=FAINT, linewidth=1, zorder=0)
    axes.set(xlim=(-1.45, 1.45), ylim=(-1.42, 1.42), aspect="equal")
    axes.set_axis_off()
