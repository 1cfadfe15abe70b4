"""Controls that read the EEG of the half second after the cue, and of that before it."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.special import softmax

from bciexp.data.recording import Subject
from bciexp.datasets.derived import Pooled
from bciexp.dsp import Array
from bciexp.dsp.covariance import oracle_shrink, sample_covariance
from bciexp.dsp.csp import class_means, csp_filters, log_variance
from bciexp.dsp.discriminant import linear_discriminant
from bciexp.dsp.filters import butterworth, sample_range
from bciexp.dsp.symmetric import inverse_sqrt
from bciexp.dsp.waveform import bin_means
from bciexp.evaluation.controls.base import (
    Control,
    ControlContext,
    Features,
    Fold,
    Loader,
    Unsupported,
    cut_padded,
    linear_decoder,
)
from bciexp.paradigms.motor_imagery import CUE_S
from bciexp.paradigms.trials import Span

_MARGIN_S = 0.5  # of signal around the half second, in which the filter settles
_USUAL_BAND = 8.0, 32.0
_MOST_CHANNELS = 64  # every trial's covariance is held in memory
_LONGEST_PRODUCT = 800  # samples
_FILTERS = 6
_CLEARLY = 1.5  # standard errors

_Decoder = Callable[[Array, Array], Array]


class _HalfSecond(Control):
    """Aligned CSP and LDA, or the slow wave where the training trials clearly favour that.

    Attributes
    ----------
    _starts : of the half second that it is fitted on, and of any other that it reads too
    """

    _starts: tuple[float, ...]
    _is_causal: bool

    def __init__(self, context: ControlContext) -> None:
        super().__init__(context)
        trials = context.trials
        if isinstance(trials.dataset, Pooled) and not trials.dataset.cues_agree:
            raise Unsupported("the datasets' windows start at different times after their cues")
        low, high = context.paradigm.band or _USUAL_BAND
        self._band: Span = low, min(high, 0.45 * trials.layout.sfreq)
        if low >= self._band[1] or len(sample_range((0, CUE_S), trials.layout.sfreq)) < 8:
            raise Unsupported(f"a rate of {trials.layout.sfreq:g} Hz is too low")

    def inputs(self, subject: Subject) -> list[object]:
        return [*super().inputs(subject), self._band, self._starts, self._is_causal]

    def features(self, subject: Subject, load: Loader) -> Features:
        runs, count = load(self._is_causal), len(self.trials.layout.channels)
        if count > _MOST_CHANNELS:
            kept = np.linspace(0, count - 1, _MOST_CHANNELS).round().astype(int)
            runs = [run[..., kept, :] for run in runs]
        found = {}
        for number, start in enumerate(self._starts):
            found[f"power {number}"], found[f"wave {number}"] = self._read(subject, runs, start)
        return found

    def scores(self, features: Features, fold: Fold) -> Array:
        """(n_half_seconds, n_test, n_classes)."""
        power, wave = features["power 0"], features["wave 0"]
        kind = "wave" if _favours_wave(power, wave, fold) else "power"
        fit = _wave_decoder if kind == "wave" else _power_decoder
        decode = fit(features[f"{kind} 0"], fold.train, fold.codes)
        return np.stack(
            [decode(features[f"{kind} {n}"], fold.test) for n in range(len(self._starts))]
        )

    def _read(self, subject: Subject, runs: list[Array], start: float) -> tuple[Array, Array]:
        sfreq, end = self.trials.layout.sfreq, start + CUE_S
        window = start - _MARGIN_S, end if self._is_causal else end + _MARGIN_S
        signals = cut_padded(self.trials, subject, runs, window)
        first = len(sample_range((window[0], start), sfreq))
        own = slice(first, first + len(sample_range((start, end), sfreq)))
        filtered = self._filtered(signals, own)
        # Single precision halves the time and the memory, and its range needs values near 1.
        filtered = (filtered / (np.abs(filtered[..., 0]).mean() or 1)).astype(np.float32)
        covariances = oracle_shrink(sample_covariance(filtered), filtered.shape[-1])
        whitener = inverse_sqrt(covariances.mean(axis=0, dtype=float)).astype(np.float32)
        halves = bin_means(signals[..., own], 2)
        level, before = halves.mean(axis=-1), signals[..., :first].mean(axis=-1, keepdims=True)
        wave = np.hstack([(halves - before).reshape(len(signals), -1), level - level.mean(axis=0)])
        return whitener @ covariances @ whitener, wave

    def _filtered(self, signals: Array, kept: slice) -> Array:
        length, sfreq = signals.shape[-1], self.trials.layout.sfreq
        if length > _LONGEST_PRODUCT:
            return butterworth(signals, sfreq, *self._band, causal=self._is_causal)[..., kept]
        matrix = _filter_matrix(length, sfreq, self._band, self._is_causal)[:, kept]
        return np.asarray(signals.reshape(-1, length) @ matrix).reshape(*signals.shape[:2], -1)

    def _require(self, start: float, what: str) -> None:
        """Most trials must have this half second. A run's first or last one may lack it."""
        if self._share_with(start) < 0.8:
            raise Unsupported(f"the recordings do not hold the half second {what} the cue")

    def _share_with(self, start: float) -> float:
        starts, ends = self.trials.extents().T
        return float(np.mean((starts <= start + 1e-9) & (ends >= start + CUE_S - 1e-9)))


class Cue(_HalfSecond):
    """The first half second.

    Imagery may have begun by then, but it lasts, where a response to the cue fades. So the same
    decoder also reads a half second in the middle of the window.
    """

    name = "cue"
    reads = "the first half second after the cue"

    def __init__(self, context: ControlContext) -> None:
        if (paradigm := context.paradigm).flickers():
            raise Unsupported("it is for imagery: the response to a flicker starts at the cue")
        if paradigm._is_evoked:
            raise Unsupported("it is for imagery: under erp, the response to the cue is the task")
        super().__init__(context)
        self._require(0, "after")
        assert paradigm.window is not None
        later = max((sum(paradigm.window) - CUE_S) / 2, CUE_S)
        self._starts = (0.0, later) if self._share_with(later) == 1 else (0.0,)
        self._is_causal = paradigm.causal


class BeforeCue(_HalfSecond):
    """The half second that ends at the cue, filtered forwards only."""

    name = "before_cue"
    reads = "the half second before the cue"
    _is_causal = True

    def __init__(self, context: ControlContext) -> None:
        if context.paradigm._epochs_overlap:
            raise Unsupported("under erp, that time holds the responses to earlier stimuli")
        super().__init__(context)
        self._starts = (-CUE_S - context.trials.dataset.lead_s,)
        self._require(*self._starts, "before")


@lru_cache(4)
def _filter_matrix(length: int, sfreq: float, band: Span, causal: bool) -> Array:
    """On so few samples, one product is several times quicker than the recursion."""
    return butterworth(np.eye(length), sfreq, *band, causal=causal)


def _power_decoder(covariances: Array, train: Array, codes: Array) -> _Decoder:
    counts, every = np.bincount(codes), np.full(len(covariances), -1)
    every[train] = codes
    means = class_means(covariances, every, len(counts)).astype(float)
    filters = csp_filters(means, _FILTERS).astype(np.float32)
    if not (filters := filters[:, filters.any(axis=0)]).size:
        raise ValueError("every channel is flat there")
    powers = log_variance(covariances, filters)[train].astype(float)
    weights, offsets = linear_discriminant(powers, codes, len(counts))
    return lambda own, test: np.asarray(
        softmax(log_variance(own[test], filters) @ weights + offsets - np.log(counts), axis=1)
    )


def _wave_decoder(waves: Array, train: Array, codes: Array) -> _Decoder:
    decode = linear_decoder(waves[train], codes)
    return lambda own, test: decode(own[test])


def _favours_wave(covariances: Array, waves: Array, fold: Fold) -> bool:
    """Whether, on the training trials alone, the wave clearly beats both chance and the power."""
    if np.bincount(fold.codes).min() < 4:
        return False
    order, chance = np.argsort(fold.codes, kind="stable"), 1 / fold.n_classes
    even, odd = order[::2], order[1::2]

    def lead(
        fit: Callable[[Array, Array, Array], _Decoder], data: Array, train: Array, test: Array
    ) -> float:
        """The accuracy above chance on one half, after a fit on the other."""
        scores = fit(data, fold.train[train], fold.codes[train])(data, fold.train[test])
        return float(np.mean(scores.argmax(axis=1) == fold.codes[test]) - chance)

    of_wave = (lead(_wave_decoder, waves, even, odd) + lead(_wave_decoder, waves, odd, even)) / 2
    is_clear = of_wave > _CLEARLY * np.sqrt(chance * (1 - chance) / len(order))
    return bool(is_clear and of_wave > 2 * lead(_power_decoder, covariances, even, odd))
