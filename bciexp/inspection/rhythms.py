"""How the power of the sensorimotor rhythms changes with the class: ERD and ERS."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bciexp.data.electrodes import MOTOR_STRIP, channel_index, distances, electrode_of
from bciexp.dsp import Array
from bciexp.inspection.class_means import class_means
from bciexp.paradigms.layout import Layout, Span

BAND = 8.0, 30.0
BAND_TEXT = f"{BAND[0]:g}-{BAND[1]:g} Hz"
_FREQUENCIES = np.arange(4.0, 37.0, 2.0)
_WAVELET_S = 0.5
_STEP_S = 0.05
_FEWEST_TO_AVERAGE = 16  # channels, for a common average reference


class Rhythms(NamedTuple):
    """Natural logarithms of power, which a few artifacts cannot dominate. NaN for a lacking class.

    Attributes
    ----------
    times, frequencies : (n_times,) and (n_frequencies,)
    maps : (n_classes, n_shown, n_frequencies, n_times), at the `shown_channels`
    powers : (n_trials, n_channels), in `BAND` and in the window
    codes : (n_trials,), the position of each trial's class
    """

    times: Array
    frequencies: Array
    maps: Array
    powers: Array
    codes: Array


def shown_channels(channels: Sequence[str]) -> list[int]:
    """Those over the hand areas and between them, or else a few of any."""
    exact = [channel_index(name, channels) for name in MOTOR_STRIP]
    if exact[0] is not None and exact[2] is not None:
        return [index for index in exact if index is not None]
    sites = {index: site for index, name in enumerate(channels) if (site := electrode_of(name))}
    if len(channels) <= 5 or len(sites) < 3:
        return sorted(
            set(np.linspace(0, len(channels) - 1, min(len(channels), 5)).astype(int).tolist())
        )
    nearest = distances(MOTOR_STRIP, list(sites.values())).argmin(axis=1)
    return list(dict.fromkeys(list(sites)[index] for index in nearest))


def rhythms_of(
    signals: Array, codes: Array, n_classes: int, layout: Layout, times: Array, window: Span
) -> Rhythms | None:
    """From trials (n_trials, n_channels, n_samples), their ``codes`` and their ``times``."""
    from mne.time_frequency import morlet
    from scipy.signal import fftconvolve

    frequencies = _FREQUENCIES[0.45 * layout.sfreq > _FREQUENCIES]
    inside = (window[0] <= times) & (times < window[1])
    if not len(signals) or len(frequencies) < 4 or inside.sum() < layout.sfreq / 8:
        return None
    if signals.shape[1] >= _FEWEST_TO_AVERAGE:
        signals = signals - signals.mean(axis=1, keepdims=True)
    shown, step = signals[:, shown_channels(layout.channels)], max(round(_STEP_S * layout.sfreq), 1)
    # Near its ends, a trial has too little signal for a wavelet.
    edge = min(round(_WAVELET_S / 2 * layout.sfreq), len(times) // 4)
    kept = slice(edge, len(times) - edge, step)
    maps = np.full((n_classes, shown.shape[1], len(frequencies), len(times[kept])), np.nan)
    wavelets = morlet(layout.sfreq, frequencies, frequencies * _WAVELET_S, zero_mean=True)
    for row, wavelet in enumerate(wavelets):
        logs = _log(
            np.abs(fftconvolve(shown, wavelet[None, None], "same", axes=-1)[..., kept]) ** 2
        )
        maps[:, :, row] = class_means(logs, codes, n_classes)
    spectra = np.abs(np.fft.rfft(signals[..., inside] * np.hanning(inside.sum()))) ** 2
    bins = np.fft.rfftfreq(inside.sum(), 1 / layout.sfreq)
    powers = _log(spectra[..., (BAND[0] <= bins) & (bins <= BAND[1])].sum(axis=-1))
    return Rhythms(times[kept], frequencies, maps, powers, codes)


def _log(powers: Array) -> Array:
    return np.asarray(np.log(np.maximum(powers, 1e-300)))
