"""The label-free steps along time as torch modules: filter banks, spectra and CCA.

Signals are ``(n_trials, n_channels, n_samples)``. torch has no quick recursive filter, so
Butterworth filters are convolutions by FFT here, which give the same as SciPy's.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from scipy import fft
from torch import Tensor, nn

from bciexp.dsp import Array
from bciexp.dsp.arrays import constant_like
from bciexp.dsp.filters import butterworth_sections, impulse_response, zero_phase_parts
from bciexp.dsp.spectra import bins_within, welch
from bciexp.dsp.ssvep import canonical_correlations, combine_bands, flicker_bases
from bciexp.paradigms.layout import Span


class FilterBank(nn.Module):
    """Butterworth bands, as ``(n_trials, n_bands, n_channels, n_samples)``.

    It equals SciPy's ``sosfiltfilt``, at the edges too, by one FFT convolution for each band and
    a correction of low rank. See `zero_phase_parts`. With ``causal`` it equals ``sosfilt``, started
    as if the first value had always been there.
    """

    def __init__(
        self, bands: Sequence[Span], sfreq: float, order: int = 4, *, causal: bool = False
    ) -> None:
        super().__init__()
        self.bands = tuple((float(low), float(high)) for low, high in bands)
        self.sfreq = sfreq
        self.order = order
        self.causal = causal

    def forward(self, signals: Tensor) -> Tensor:
        """Filter signals into (n_trials, n_bands, n_channels, n_samples)."""
        if self.causal:
            return self._forwards_only(signals)
        pad = 3 * (2 * self.order + 1)  # SciPy extends each end by its reflection, of this length
        if signals.shape[-1] <= pad:
            raise ValueError(f"signals need over {pad} samples, not {signals.shape[-1]}")
        before = 2 * signals[..., :1] - signals[..., 1 : pad + 1].flip(-1)
        after = 2 * signals[..., -1:] - signals[..., -pad - 1 : -1].flip(-1)
        # SciPy starts as if the first value had always been there; a band-pass blocks that.
        padded = (torch.cat([before, signals, after], dim=-1) - before[..., :1]).unsqueeze(-3)
        length = padded.shape[-1]
        bank = _zero_phase_bank(self.bands, self.sfreq, self.order, length)
        spectrum = torch.fft.rfft(padded, bank.n_fft) * constant_like(bank.gains, signals)[:, None]
        as_if_endless = torch.fft.irfft(spectrum, bank.n_fft)[..., pad : length - pad]
        correction = (
            padded
            @ constant_like(bank.left, signals)
            @ constant_like(bank.right, signals)[..., pad:-pad]
        )
        return as_if_endless - correction

    def _forwards_only(self, signals: Tensor) -> Tensor:
        length = signals.shape[-1]
        size = fft.next_fast_len(2 * length, real=True)
        responses = constant_like(
            _impulse_responses(self.bands, self.sfreq, self.order, length), signals
        )
        spectrum = torch.fft.rfft((signals - signals[..., :1]).unsqueeze(-3), size)
        filtered = torch.fft.irfft(spectrum * torch.fft.rfft(responses, size)[:, None], size)
        return filtered[..., :length]


class Welch(nn.Module):
    """Power spectral density, ``(..., n_bins)``, from Hann segments that overlap by half."""

    def __init__(self, sfreq: float, segment: float = 1.0, within: Span | None = None) -> None:
        super().__init__()
        self.sfreq = sfreq
        self._length = round(segment * sfreq)
        self._bins = bins_within(within, self._length, sfreq)

    def forward(self, signals: Tensor) -> Tensor:
        """Turn (..., n_samples) into (..., n_bins)."""
        return welch(signals, self.sfreq, self._length, self._bins)


class CCA(nn.Module):
    """The largest canonical correlation with each frequency, ``(..., n_frequencies)``."""

    def __init__(self, frequencies: Sequence[float], sfreq: float, harmonics: int = 3) -> None:
        super().__init__()
        self.frequencies = tuple(frequencies)
        self.sfreq = sfreq
        self.harmonics = harmonics

    def forward(self, signals: Tensor) -> Tensor:
        """Turn (..., n_channels, n_samples) into (..., n_frequencies)."""
        bases = flicker_bases(self.frequencies, self.harmonics, signals.shape[-1], self.sfreq)
        return canonical_correlations(signals, constant_like(bases, signals))


class FBCCA(nn.Module):
    """CCA in each band: weighted sums of squares, or with ``extended`` all values and squares."""

    def __init__(
        self,
        frequencies: Sequence[float],
        bands: Sequence[Span],
        sfreq: float,
        harmonics: int = 3,
        *,
        extended: bool = False,
        causal: bool = False,
    ) -> None:
        super().__init__()
        self.bank = FilterBank(bands, sfreq, causal=causal)
        self.cca = CCA(frequencies, sfreq, harmonics)
        self.extended = extended

    def forward(self, signals: Tensor) -> Tensor:
        """Turn (n_trials, n_channels, n_samples) into (n_trials, n_features)."""
        return combine_bands(self.cca(self.bank(signals)), self.extended)


@lru_cache(16)
def _impulse_responses(bands: tuple[Span, ...], sfreq: float, order: int, length: int) -> Array:
    return np.array(
        [impulse_response(butterworth_sections(sfreq, *band, order), length) for band in bands]
    )


class _ZeroPhaseBank(NamedTuple):
    """What filters signals of one length forwards and backwards in every band.

    Attributes
    ----------
    n_fft : an FFT size at which nothing wraps around
    gains : (n_bands, n_bins), which would be all that is needed on an endless signal
    left, right : for each band, the two factors of the correction for the signal's ends
    """

    n_fft: int
    gains: Array
    left: Array
    right: Array


@lru_cache(16)
def _zero_phase_bank(
    bands: tuple[Span, ...], sfreq: float, order: int, length: int
) -> _ZeroPhaseBank:
    by_band = [
        zero_phase_parts(butterworth_sections(sfreq, *band, order), length) for band in bands
    ]
    autocorrelations, lefts, rights = zip(*by_band, strict=True)
    n_fft = fft.next_fast_len(length + max(map(len, autocorrelations)), real=True)
    gains = [2 * fft.rfft(lags, n_fft).real - lags[0] for lags in autocorrelations]
    return _ZeroPhaseBank(n_fft, np.array(gains), np.array(lefts), np.array(rights))
