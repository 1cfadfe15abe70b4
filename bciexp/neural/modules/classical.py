"""The classical steps as torch modules, for use inside a user's own network.

They share their formulas with the NumPy steps, through `bciexp.dsp`. torch has no fast IIR filter,
so Butterworth filters are FFT convolutions here. Spatial patterns are fitted in closed form.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, partial
from typing import Any, Self

import numpy as np
import torch
from scipy import fft
from torch import Tensor, nn

from bciexp.data.electrodes import distances
from bciexp.dsp import Array
from bciexp.dsp.arrays import centred
from bciexp.dsp.covariance import (
    apply_estimator,
    compose,
    laplacian,
    mix,
    sample_covariance,
    whitening,
)
from bciexp.dsp.csp import class_means, csp_filters, log_power, log_variance, trcsp_filters
from bciexp.dsp.filters import butterworth_sections, impulse_response, zero_phase_parts
from bciexp.dsp.ranking import fit_fbcsp
from bciexp.dsp.ssvep import canonical_correlations, combine_bands, flicker_bases
from bciexp.dsp.time_series import bins_within, segment_power, welch_weights
from bciexp.paradigms.layout import Span


class _WithConstants(nn.Module):
    """A module that keeps its constants as buffers, outside its ``state_dict``.

    Each is made by the first call that needs it, since most depend on the signals' length. One
    made earlier would also lose its precision when the module is cast to float32.
    """

    def _constant(self, name: str, make: Callable[[], Array], signals: Tensor) -> Tensor:
        """Return the result of ``make`` in the dtype and on the device of ``signals``."""
        name = f"{name}_{str(signals.dtype).removeprefix('torch.')}"
        buffer: Tensor | None = getattr(self, name, None)
        if buffer is None or (buffer.dtype, buffer.device) != (signals.dtype, signals.device):
            with torch.inference_mode(False):  # or else no later call could compute gradients
                buffer = torch.tensor(make(), dtype=signals.dtype, device=signals.device)
            self.register_buffer(name, buffer, persistent=False)
        return buffer


class CommonAverage(nn.Module):
    """Subtract the mean of all channels."""

    def forward(self, signals: Tensor) -> Tensor:
        """Re-reference signals (..., n_channels, n_samples)."""
        return centred(signals.mT).mT  # `centred` subtracts the mean along the last axis


class Laplacian(_WithConstants):
    """Subtract from each channel its nearest neighbours. ``channels`` are 10-05 names."""

    def __init__(self, channels: Sequence[str], neighbours: int = 4) -> None:
        super().__init__()
        self._matrix = laplacian(distances(channels, channels), neighbours)

    def forward(self, signals: Tensor) -> Tensor:
        """Re-reference signals (..., n_channels, n_samples)."""
        return self._constant("matrix", lambda: self._matrix, signals) @ signals


class Covariance(nn.Module):
    """Spatial covariances, by the estimator ``oas``, ``trace`` or ``plain``."""

    def __init__(self, estimator: str = "oas") -> None:
        super().__init__()
        if estimator not in ("oas", "trace", "plain"):
            raise ValueError(f"estimator must be 'oas', 'trace' or 'plain', not {estimator!r}")
        self.estimator = estimator

    def forward(self, signals: Tensor) -> Tensor:
        """Turn (..., n_channels, n_samples) into (..., n_channels, n_channels)."""
        return apply_estimator(sample_covariance(signals), self.estimator, signals.shape[-1])


class Alignment(nn.Module):
    """Whiten a batch of one subject's trials, or of their covariances, by their mean covariance.

    With ``causal``, each trial is whitened by the running mean up to and including that trial.
    """

    def __init__(self, *, covariances: bool = False, causal: bool = False) -> None:
        super().__init__()
        self.covariances = covariances
        self.causal = causal

    def forward(self, trials: Tensor) -> Tensor:
        """Whiten trials (n_trials, n_channels, ...)."""
        covariances = trials if self.covariances else sample_covariance(trials)
        if self.causal:
            counts = torch.ones_like(covariances[:, :1, :1]).cumsum(dim=0)  # 1, 2, 3, ...
            reference = covariances.cumsum(dim=0) / counts
        else:
            reference = covariances.mean(dim=0)
        return mix(trials, _InverseSqrt.apply(reference), covariances=self.covariances)


class LogVariance(nn.Module):
    """Each channel's log-variance. With ``relative``, variances are first divided by their sum."""

    def __init__(self, *, relative: bool = False) -> None:
        super().__init__()
        self.relative = relative

    def forward(self, signals: Tensor) -> Tensor:
        """Turn (..., n_channels, n_samples) into (..., n_channels)."""
        power = signals.var(dim=-1, correction=0)
        # `log_power` has a fixed floor against log(0). Scale the largest power to 1, so that the
        # floor suits any unit, and undo the scaling after the logarithm.
        max_power = power.detach().amax(dim=-1, keepdim=True)
        max_power = torch.where(max_power > 0, max_power, 1)
        logs: Tensor = log_power(power / max_power, self.relative)
        return logs if self.relative else logs + max_power.log()


class _InverseSqrt(torch.autograd.Function):
    """The inverse square root of symmetric matrices, with a finite gradient at deficient rank.

    torch's gradient divides by the gaps between eigenvalues, which are zero at deficient rank. This
    class uses the Daleckii-Krein formula, with closed-form divided differences of ``x^-1/2``.
    """

    @staticmethod
    def forward(context: Any, matrices: Tensor) -> Tensor:
        vectors, gains = whitening(matrices)  # eigenvectors, and eigenvalue^-1/2 (0 stays 0)
        context.save_for_backward(vectors, gains)
        return compose(vectors, gains)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, gradient: Tensor) -> Tensor:
        vectors, gains = context.saved_tensors
        a, b = gains[..., :, None], gains[..., None, :]
        both_have_power = (a > 0) & (b > 0)
        safe_sum = torch.where(both_have_power, a + b, 1)
        # For eigenvalues x = a^-2 and y = b^-2, the slope (a - b) / (x - y) is -(ab)² / (a + b).
        # If y and its gain b are 0, the slope is a / x = a³.
        slopes = torch.where(both_have_power, -((a * b) ** 2) / safe_sum, (a + b) ** 3)
        return vectors @ (slopes * (vectors.mT @ gradient @ vectors)) @ vectors.mT


class FilterBank(_WithConstants):
    """Butterworth bands, as ``(n_trials, n_bands, n_channels, n_samples)``.

    The result equals SciPy's ``sosfiltfilt``, even at the edges: each band is an FFT convolution
    plus a low-rank edge correction from `zero_phase_parts`. With ``causal`` it equals ``sosfilt``,
    started in the steady state for the first sample.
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
        # As SciPy does, extend each end by its odd reflection, of SciPy's default length.
        pad = 3 * (2 * self.order + 1)
        if signals.shape[-1] <= pad:
            raise ValueError(f"signals need over {pad} samples, not {signals.shape[-1]}")
        before = 2 * signals[..., :1] - signals[..., 1 : pad + 1].flip(-1)
        after = 2 * signals[..., -1:] - signals[..., -pad - 1 : -1].flip(-1)
        # SciPy starts in the steady state for the first value. For a band-pass, that is the same as
        # subtracting the first value.
        padded = torch.cat([before, signals, after], dim=-1) - before[..., :1]
        padded = padded.unsqueeze(-3)  # an axis for the bands
        length = padded.shape[-1]
        n_fft, *arrays = _zero_phase_bank(self.bands, self.sfreq, self.order, length)
        gains, left, right = (
            self._constant(f"{name}_{length}", array.copy, signals)
            for name, array in zip(("gains", "left", "right"), arrays, strict=True)
        )
        convolved = torch.fft.irfft(torch.fft.rfft(padded, n_fft) * gains[:, None], n_fft)
        edge_correction = padded @ left @ right[..., pad:-pad]
        return convolved[..., pad : length - pad] - edge_correction

    def _forwards_only(self, signals: Tensor) -> Tensor:
        length = signals.shape[-1]
        n_fft = fft.next_fast_len(2 * length, real=True)  # so that nothing wraps around
        responses = partial(_impulse_responses, self.bands, self.sfreq, self.order, length)
        gains = torch.fft.rfft(self._constant(f"responses_{length}", responses, signals), n_fft)
        spectrum = torch.fft.rfft((signals - signals[..., :1]).unsqueeze(-3), n_fft)
        return torch.fft.irfft(spectrum * gains[:, None], n_fft)[..., :length]


class Welch(_WithConstants):
    """Power spectral density, ``(..., n_bins)``, from Hann segments that overlap by half.

    ``segment`` is their length in seconds, and ``within`` the range of frequencies to keep.
    """

    def __init__(self, sfreq: float, segment: float = 1.0, within: Span | None = None) -> None:
        super().__init__()
        self.sfreq = sfreq
        length = round(segment * sfreq)
        self._bins = bins_within(within, length, sfreq)
        self._window, self._scales = welch_weights(sfreq, length)

    def forward(self, signals: Tensor) -> Tensor:
        """Turn (..., n_samples) into (..., n_bins)."""
        window = self._constant("window", lambda: self._window, signals)
        scales = self._constant("scales", lambda: self._scales[self._bins], signals)
        return segment_power(signals, window, self._bins) * scales


class CCA(_WithConstants):
    """The largest canonical correlation with each frequency, ``(..., n_frequencies)``."""

    def __init__(self, frequencies: Sequence[float], sfreq: float, harmonics: int = 3) -> None:
        super().__init__()
        self.frequencies = tuple(frequencies)
        self.sfreq = sfreq
        self.harmonics = harmonics

    def forward(self, signals: Tensor) -> Tensor:
        """Turn (..., n_channels, n_samples) into (..., n_frequencies)."""
        length = signals.shape[-1]
        bases = partial(flicker_bases, self.frequencies, self.harmonics, length, self.sfreq)
        return canonical_correlations(signals, self._constant(f"bases_{length}", bases, signals))


class FBCCA(nn.Module):
    """CCA in each band, as weighted sums of squared correlations.

    With ``extended``, the features are all the correlations and their squares instead.
    """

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
    bank = [butterworth_sections(sfreq, *band, order) for band in bands]
    return np.array([impulse_response(sections, length) for sections in bank])


@lru_cache(16)
def _zero_phase_bank(
    bands: tuple[Span, ...], sfreq: float, order: int, length: int
) -> tuple[int, Array, Array, Array]:
    """Return an FFT size at which nothing wraps around, and three arrays with an axis of bands.

    They are the frequency response of both passes, and the two factors of the edge correction.
    """
    bank = [butterworth_sections(sfreq, *band, order) for band in bands]
    by_band = [zero_phase_parts(sections, length) for sections in bank]
    autocorrelations, lefts, rights = zip(*by_band, strict=True)
    n_fft = fft.next_fast_len(length + max(map(len, autocorrelations)), real=True)
    # Filtering forwards and backwards convolves with the impulse response's autocorrelation. That
    # is symmetric: its spectrum is twice the real part for lags >= 0, less lag 0 (counted twice).
    gains = [2 * fft.rfft(lags, n_fft).real - lags[0] for lags in autocorrelations]
    return n_fft, np.array(gains), np.array(lefts), np.array(rights)


class _FittedFilters(nn.Module):
    """Log-variances of spatially filtered trials. Fitted ``filters`` can be trained further."""

    filters: Tensor

    def __init__(self, n_filters: int, *, relative: bool, n_classes: int) -> None:
        super().__init__()
        self.n_filters = n_filters
        self.relative = relative
        self.n_classes = n_classes
        self.register_parameter("filters", None)
        self.register_load_state_dict_pre_hook(_FittedFilters._allocate_for_loading)

    def forward(self, covariances: Tensor) -> Tensor:
        if self.filters is None:
            raise RuntimeError(f"call fit(covariances, codes) on this {type(self).__name__} first")
        return log_variance(covariances, self.filters.to(covariances.dtype), self.relative)

    def _allocate_for_loading(self, state: Mapping[str, Tensor], prefix: str, *_: Any) -> None:
        """Allocate the tensors of an unfitted module, so that it can load a fitted state."""
        if self.filters is None and prefix + "filters" in state:
            self.filters = nn.Parameter(torch.empty_like(state[prefix + "filters"]))
            if prefix + "selected" in state:  # the feature mask of `FBCSP`
                self.selected = torch.empty_like(state[prefix + "selected"])


class CSP(_FittedFilters):
    """Common spatial patterns.

    It turns ``(n_trials, ..., n, n)`` into the log-variances ``(n_trials, ..., n_filters)``.
    Filters beyond the rank of the data are zero, and their features are constant. If ``ends`` is
    true, filters are taken alternately from the largest and the smallest eigenvalues.
    """

    def __init__(
        self, n_filters: int = 6, *, ends: bool = False, relative: bool = False, n_classes: int = 2
    ) -> None:
        super().__init__(n_filters, relative=relative, n_classes=n_classes)
        self.ends = ends

    @torch.no_grad()
    def fit(self, covariances: Tensor, codes: Tensor, folds: Tensor | None = None) -> Self:
        """Fit all bands in one batch. ``codes`` number the classes from 0.

        With ``folds``, a mask ``(n_folds, n_trials)`` of training trials, all folds are fitted at
        once. Features then have an axis of folds after the axis of trials.
        """
        if folds is not None:
            codes = torch.where(folds, codes, -1)  # `class_means` ignores trials with -1
        self.filters = nn.Parameter(self._filters(class_means(covariances, codes, self.n_classes)))
        return self

    def _filters(self, means: Tensor) -> Tensor:
        return csp_filters(means, self.n_filters, self.ends)


class TRCSP(CSP):
    """`CSP` with Tikhonov regularisation. ``alpha`` is relative to the mean trace."""

    def __init__(
        self, n_filters: int = 6, alpha: float = 0.001, *, relative: bool = True, n_classes: int = 2
    ) -> None:
        super().__init__(n_filters, relative=relative, n_classes=n_classes)
        self.alpha = alpha

    def _filters(self, means: Tensor) -> Tensor:
        return trcsp_filters(means, self.n_filters, self.alpha)


class FBCSP(_FittedFilters):
    """CSP in each band of a filter bank, with features selected by mutual information.

    It turns covariances ``(n_trials, n_bands, n, n)`` into every band's features, in one row.
    Features outside the mask ``selected`` are zero, so that no shape depends on the data.
    """

    selected: Tensor

    def __init__(
        self,
        n_filters: int = 4,
        n_features: int | None = 4,
        *,
        relative: bool = True,
        n_classes: int = 2,
    ) -> None:
        super().__init__(n_filters, relative=relative, n_classes=n_classes)
        self.n_features = n_features
        self.register_buffer("selected", None)

    @torch.no_grad()
    def fit(self, covariances: Tensor, codes: Tensor) -> Self:
        """Fit on (n_trials, n_bands, n_channels, n_channels), with classes from 0 (n_trials,)."""
        filters, selected, _ = fit_fbcsp(
            covariances, codes, self.n_classes, self.n_filters, self.n_features, self.relative
        )
        self.filters = nn.Parameter(filters)
        self.selected = selected.flatten()
        return self

    def forward(self, covariances: Tensor) -> Tensor:
        """Turn (n_trials, n_bands, n_channels, n_channels) into (n_trials, n_features)."""
        return super().forward(covariances).flatten(1) * self.selected
