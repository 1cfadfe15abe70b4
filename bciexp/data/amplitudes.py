"""Whether signals have a size that EEG can have, and which unit would give them one."""

import math
from collections.abc import Sequence

import numpy as np

from bciexp.data.recording import Discontinuity
from bciexp.data.units import MICROVOLTS, Unit
from bciexp.dsp import Array
from bciexp.errors import listing
from bciexp.findings import Finding

_POSSIBLE = 0.1, 2000.0
"""Microvolts, as a standard deviation. It takes in narrow bands and ECoG."""
_USUAL = 15.0  # microvolts
_FLAT = 1e-12  # microvolts
_LARGEST_SWING = 3000.0  # microvolts within a second
_MOST_SECONDS = 40
_MAINS_HZ = 50, 60
_ODD_RATIO = 10  # times the other channels' size
_MOST_GAIN = 100  # people and amplifiers differ by far less, and units by far more


def channel_sizes(signals: Array, sfreq: float, *, without: Sequence[float] = ()) -> Array:
    """(n_channels,): the standard deviation in a typical second, without its offset and drift.

    ``signals`` are (..., n_channels, n_samples). Waves at the frequencies ``without`` do not count.
    """
    trials = signals.reshape(-1, *signals.shape[-2:])
    width = min(max(round(sfreq), 2), signals.shape[-1])
    per_trial = signals.shape[-1] // width
    chosen = np.unique(np.linspace(0, len(trials) * per_trial - 1, _MOST_SECONDS).astype(int))
    seconds = np.array(
        [trials[n // per_trial, :, n % per_trial * width :][:, :width] for n in chosen]
    )
    times = np.arange(width) / sfreq
    removed = [hz for hz in without if hz < sfreq / 2 <= width]
    waves = [wave(2 * np.pi * hz * times) for hz in removed for wave in (np.sin, np.cos)]
    basis = np.linalg.qr(np.column_stack([np.ones(width), times, *waves]))[0]
    with np.errstate(all="ignore"):
        seconds = seconds - seconds[..., :1]  # so that a flat channel has no rounding errors
        seconds = seconds - seconds @ basis @ basis.T
        return np.asarray(np.nan_to_num(np.median(seconds.std(axis=-1), axis=0)))


def typical_size(sizes: Array) -> float:
    """The median of the `channel_sizes` (n_channels,), without flat ones; 0 if all are flat."""
    return float(np.median(sizes[sizes > _FLAT])) if (sizes > _FLAT).any() else 0.0


def usual_spread(trials: Array) -> float:
    """A channel's typical standard deviation in (..., n_samples). Flat channels do not count."""
    spreads = trials.std(axis=-1)
    return float(np.median(spreads[spreads > 0])) if spreads.any() else 0.0


def scale_fault(found: float, expected: float) -> str:
    """Words for a `usual_spread` so far from a model's that the unit must be wrong, or else ""."""
    if expected / _MOST_GAIN <= found <= expected * _MOST_GAIN:
        return ""
    return f"about {found:.2g} µV strong, where the model expects {expected:.2g}"


def is_possible(size: float) -> bool:
    """Whether EEG can have this size in microvolts. Flat signals say nothing of their unit."""
    return size == 0 or _POSSIBLE[0] <= size <= _POSSIBLE[1]


def likely_unit(size: float, taken_as: Unit) -> str | None:
    """The unit of the stored numbers that would give them EEG's usual size, if there is one."""
    sizes = {unit: size * worth / MICROVOLTS[taken_as] for unit, worth in MICROVOLTS.items()}
    best = min(sizes, key=lambda unit: abs(math.log(max(sizes[unit], 1e-300) / _USUAL)))
    return best if 1 <= sizes[best] <= 300 else None


def size_note(size: float, unit: str | None) -> str:
    """It gives only the order of magnitude, so that files with the same fault share one note."""
    cause = (
        f"its signals are of the order of {_order_of_magnitude(size)}, where EEG has 5 to 100 µV"
    )
    if unit is None:
        return f"{cause}. Check how the file was scaled"
    return f"{cause}. Its numbers are likely in {unit}: set `unit: {unit}`"


def scale_finding(size: float, unit: str | None) -> Finding:
    """Warn of signals whose typical ``size`` no EEG has. ``unit`` is the `likely_unit`."""
    return Finding("impossible_size", size_note(size, unit))


def size_without_hum(signals: Array, sfreq: float, sizes: Array) -> float:
    """The `typical_size` that tells the unit. Mains hum is taken out if no EEG is so large.

    ``signals`` are (..., n_channels, n_samples), and ``sizes`` their `channel_sizes` (n_channels,).
    """
    if (size := typical_size(sizes)) <= _POSSIBLE[1]:
        return size
    return typical_size(channel_sizes(signals, sfreq, without=_MAINS_HZ))


def hum_notes(size: float) -> list[str]:
    """For signals of this `typical_size`, which is that of EEG once their hum is taken out."""
    if size <= _POSSIBLE[1]:
        return []
    return [
        f"it has mains hum of the order of {_order_of_magnitude(size)}, which a band may not "
        "remove. Add the step `notch`, or leave it out"
    ]


def odd_size_notes(sizes: Array, channels: Sequence[str]) -> list[str]:
    """For channels (n_channels,) far larger or smaller than the rest."""
    usual, notes = typical_size(sizes), []
    large, small = sizes > _ODD_RATIO * usual, (sizes < usual / _ODD_RATIO) & (sizes > _FLAT)
    for is_odd, word in ((large, "larger"), (small, "smaller")):
        if len(channels) > 2 and is_odd.any():
            names = listing(np.compress(is_odd, channels))
            notes.append(f"{names}: over {_ODD_RATIO} times {word} than the other channels")
    return notes


def jumps_in(signals: Array, channels: Sequence[str], sfreq: float) -> list[Discontinuity]:
    """The seconds of a run (n_channels, n_samples) with a swing that no brain makes."""
    width = max(round(sfreq), 2)
    starts = np.arange(0, signals.shape[-1], width)
    with np.errstate(all="ignore"):
        highest, lowest = (
            own.reduceat(signals, starts, axis=1) for own in (np.maximum, np.minimum)
        )
        swings = np.nan_to_num(highest - lowest)
    found = []
    for second in np.flatnonzero(swings.max(axis=0) > _LARGEST_SWING):
        channel, start = swings[:, second].argmax(), starts[second]
        steps = np.abs(np.diff(signals[channel, start : start + width]))
        what = f"{swings[channel, second] / 1000:.3g} mV on {channels[channel]}"
        found.append(Discontinuity(int(start + 1 + steps.argmax()), what))
    return found


def _order_of_magnitude(microvolts: float) -> str:
    value = 10.0 ** round(math.log10(microvolts))
    unit = "V" if value >= 1e6 else "mV" if value >= 1e3 else "uV"
    return f"{value / MICROVOLTS[unit]:g} {unit.replace('u', 'µ')}"
