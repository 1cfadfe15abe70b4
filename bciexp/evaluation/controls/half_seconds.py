"""Control analyses that decode the class from the half second after or before the cue.

If such a decoder succeeds, a pipeline's score may reflect a confound and not the imagery. `Cue`
detects a response to the cue itself, such as to the side of an arrow. `BeforeCue` detects classes
that differ before the person knows the task.

`CUE_S` is 0.5 s. A control's ``reads`` describes its input in the report.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.special import softmax

from bciexp.data.recording import Subject
from bciexp.datasets.derived import Pooled
from bciexp.dsp import Array
from bciexp.dsp.covariance import inverse_sqrt, oracle_shrink, sample_covariance
from bciexp.dsp.csp import class_means, csp_filters, log_variance
from bciexp.dsp.filters import butterworth, sample_range
from bciexp.dsp.linear_classifiers import linear_discriminant
from bciexp.dsp.time_series import bin_means
from bciexp.evaluation.controls.base import (
    Control,
    ControlContext,
    ControlFeatures,
    ControlFold,
    FittedDecoder,
    RunLoader,
    Unsupported,
    cut_padded,
    linear_decoder,
)
from bciexp.paradigms.built_in import CUE_S
from bciexp.paradigms.layout import Span

_MARGIN_S = 0.5  # extra signal around the half second, for the filter to settle
_DEFAULT_BAND = 8.0, 32.0
_MAX_CHANNELS = 64  # every trial's covariance is held in memory
_MAX_SAMPLES_FOR_MATRIX = 800  # up to this length, filtering is one matrix product
_N_CSP_FILTERS = 6
_MIN_STANDARD_ERRORS = 1.5  # how far above chance `_favours_wave` requires an accuracy to be
_MAX_BAND_EDGE = 0.45  # times the sampling rate, which is just below Nyquist
_MIN_SAMPLES = 8  # in the half second
_MIN_SHARE_OF_TRIALS = 0.8  # whose recordings must cover the half second
_MIN_TRIALS_PER_CLASS = 4  # two for each fold of the two-fold cross-validation
_TIME_TOLERANCE_S = 1e-9

_Fit = Callable[[Array, Array, Array], FittedDecoder]
"""Makes a decoder from the features of all trials, the training indices and their classes."""


class _HalfSecond(Control):
    """Decodes half a second by its band power (aligned CSP and LDA) or by its slow wave.

    The slow wave is the evoked potential, reduced to the means of two quarter seconds. It is used
    only if it decodes the training trials clearly better than the band power.
    Of several half seconds, the decoder is fitted on the first, and then applied to each.
    """

    _starts: tuple[float, ...]  # of the half seconds that it reads, in seconds from the cue
    _is_causal: bool

    def __init__(self, context: ControlContext) -> None:
        super().__init__(context)
        trials = context.trials
        if isinstance(trials.dataset, Pooled) and not trials.dataset.cues_agree:
            raise Unsupported("the datasets' windows start at different times after their cues")
        low, high = context.paradigm.band or _DEFAULT_BAND
        self._band: Span = low, min(high, _MAX_BAND_EDGE * trials.layout.sfreq)
        n_samples = len(sample_range((0, CUE_S), trials.layout.sfreq))
        if low >= self._band[1] or n_samples < _MIN_SAMPLES:
            raise Unsupported(f"a rate of {trials.layout.sfreq:g} Hz is too low")

    def inputs(self, subject: Subject) -> list[object]:
        return [*super().inputs(subject), self._band, self._starts, self._is_causal]

    def features(self, subject: Subject, load: RunLoader) -> ControlFeatures:
        """Return each half second's covariances ("power 0", ...) and slow waves ("wave 0", ...)."""
        runs = load(self._is_causal)
        n_channels = len(self.trials.layout.channels)
        if n_channels > _MAX_CHANNELS:
            kept = np.linspace(0, n_channels - 1, _MAX_CHANNELS).round().astype(int)
            runs = [run[..., kept, :] for run in runs]
        features: dict[str, Array] = {}
        for number, start in enumerate(self._starts):
            covariances, wave = self._features_at(subject, runs, start)
            features |= {f"power {number}": covariances, f"wave {number}": wave}
        return features

    def scores(self, features: ControlFeatures, fold: ControlFold) -> Array:
        kind = "wave" if _favours_wave(features["power 0"], features["wave 0"], fold) else "power"
        fit = _wave_decoder if kind == "wave" else _power_decoder
        decode = fit(features[f"{kind} 0"], fold.train, fold.codes)
        numbers = range(len(self._starts))
        return np.stack([decode(features[f"{kind} {n}"][fold.test]) for n in numbers])

    def _features_at(
        self, subject: Subject, runs: list[Array], start: float
    ) -> tuple[Array, Array]:
        """Return each trial's aligned covariance and slow wave, in the half second from a start."""
        sfreq = self.trials.layout.sfreq
        end = start + CUE_S
        with_margins = (start - _MARGIN_S, end if self._is_causal else end + _MARGIN_S)
        signals = cut_padded(self.trials, subject, runs, with_margins)
        n_margin = len(sample_range((with_margins[0], start), sfreq))
        half_second = slice(n_margin, n_margin + len(sample_range((start, end), sfreq)))

        filtered = self._filtered(signals, half_second)
        # Single precision halves the time and the memory, but needs values scaled to near 1.
        amplitude = np.abs(filtered[..., 0]).mean() or 1  # the first samples are enough
        filtered = (filtered / amplitude).astype(np.float32)
        covariances = oracle_shrink(sample_covariance(filtered), filtered.shape[-1])
        # Euclidean alignment: whiten by the subject's mean covariance.
        whitener = inverse_sqrt(covariances.mean(axis=0, dtype=float)).astype(np.float32)

        # The wave has three features per channel: each quarter second's mean minus the baseline,
        # and the half second's mean minus its average over trials.
        quarters = bin_means(signals[..., half_second], 2)  # (n_trials, n_channels, 2)
        baseline = signals[..., :n_margin].mean(axis=-1, keepdims=True)
        means = quarters.mean(axis=-1)
        rises = (quarters - baseline).reshape(len(signals), -1)
        wave = np.hstack([rises, means - means.mean(axis=0)])
        return whitener @ covariances @ whitener, wave

    def _filtered(self, signals: Array, kept: slice) -> Array:
        """Band-pass the trials, and return their ``kept`` samples."""
        length, sfreq = signals.shape[-1], self.trials.layout.sfreq
        if length > _MAX_SAMPLES_FOR_MATRIX:
            return butterworth(signals, sfreq, *self._band, causal=self._is_causal)[..., kept]
        matrix = _filter_matrix(length, sfreq, self._band, self._is_causal)[:, kept]
        return np.asarray(signals.reshape(-1, length) @ matrix).reshape(*signals.shape[:2], -1)

    def _require_half_second(self, start: float, side: str) -> None:
        """Require most trials to have this half second. A run's first or last may lack it."""
        if self._share_of_trials_with(start) < _MIN_SHARE_OF_TRIALS:
            raise Unsupported(f"the recordings do not hold the half second {side} the cue")

    def _share_of_trials_with(self, start: float) -> float:
        starts, ends = self.trials.extents().T  # of each trial's run, in seconds from its cue
        covers_start = starts <= start + _TIME_TOLERANCE_S
        covers_end = ends >= start + CUE_S - _TIME_TOLERANCE_S
        return float(np.mean(covers_start & covers_end))


class Cue(_HalfSecond):
    """Reads the first half second after the cue.

    Imagery may have begun by then too. But imagery lasts, whereas a response to the cue fades. To
    tell them apart, the same decoder also reads a half second in the middle of the trial's window.
    """

    name = "cue"
    reads = "the first half second after the cue"

    def __init__(self, context: ControlContext) -> None:
        paradigm = context.paradigm
        if paradigm.flickers():
            raise Unsupported("it is for imagery: the response to a flicker starts at the cue")
        if paradigm.is_evoked:
            raise Unsupported("it is for imagery: under erp, the response to the cue is the task")
        super().__init__(context)
        self._require_half_second(0, "after")
        assert paradigm.window is not None
        centred_start = (sum(paradigm.window) - CUE_S) / 2
        later_start = max(centred_start, CUE_S)  # it must not overlap the first half second
        all_have_it = self._share_of_trials_with(later_start) == 1
        self._starts = (0.0, later_start) if all_have_it else (0.0,)
        self._is_causal = paradigm.causal


class BeforeCue(_HalfSecond):
    """Reads the half second that ends at the cue, filtered forwards only."""

    name = "before_cue"
    reads = "the half second before the cue"
    _is_causal = True

    def __init__(self, context: ControlContext) -> None:
        if context.paradigm.epochs_overlap:
            raise Unsupported("under erp, that time holds the responses to earlier stimuli")
        super().__init__(context)
        # In some datasets, the stimulus may begin up to `lead_s` before the cue.
        self._starts = (-CUE_S - context.trials.dataset.lead_s,)
        self._require_half_second(self._starts[0], "before")


@lru_cache(4)
def _filter_matrix(length: int, sfreq: float, band: Span, causal: bool) -> Array:
    """Return the band-pass as a matrix. On few samples, a product is quicker than the recursion."""
    return butterworth(np.eye(length), sfreq, *band, causal=causal)


def _power_decoder(covariances: Array, train: Array, codes: Array) -> FittedDecoder:
    """Fit CSP and LDA with equal priors."""
    counts = np.bincount(codes)
    all_codes = np.full(len(covariances), -1)  # `class_means` ignores trials with the code -1
    all_codes[train] = codes
    means = class_means(covariances, all_codes, len(counts)).astype(float)
    filters = csp_filters(means, _N_CSP_FILTERS).astype(np.float32)
    filters = filters[:, filters.any(axis=0)]  # drop all-zero filters
    if not filters.size:
        raise ValueError("every channel is flat there")
    powers = log_variance(covariances, filters)[train].astype(float)
    weights, offsets = linear_discriminant(powers, codes, len(counts))

    def decode(tested: Array) -> Array:
        # Subtracting the log counts cancels the class priors in LDA's offsets.
        logits = log_variance(tested, filters) @ weights + offsets - np.log(counts)
        return np.asarray(softmax(logits, axis=1))

    return decode


def _wave_decoder(waves: Array, train: Array, codes: Array) -> FittedDecoder:
    return linear_decoder(waves[train], codes)


def _favours_wave(covariances: Array, waves: Array, fold: ControlFold) -> bool:
    """Say whether to decode the slow wave instead of the band power.

    The wave's *lead*, its accuracy minus chance, must be clear and over twice the band power's.
    The training trials are split in two. The wave is tested on both halves, and the power on one.
    """
    if np.bincount(fold.codes).min() < _MIN_TRIALS_PER_CLASS:
        return False
    chance = 1 / fold.n_classes
    by_class = np.argsort(fold.codes, kind="stable")
    even, odd = by_class[::2], by_class[1::2]  # two halves with the same class balance

    def lead(fit: _Fit, features: Array, train: Array, test: Array) -> float:
        decode = fit(features, fold.train[train], fold.codes[train])
        scores = decode(features[fold.train[test]])
        return float(np.mean(scores.argmax(axis=1) == fold.codes[test]) - chance)

    lead_on_odd = lead(_wave_decoder, waves, even, odd)
    lead_on_even = lead(_wave_decoder, waves, odd, even)
    wave_lead = (lead_on_odd + lead_on_even) / 2
    standard_error = np.sqrt(chance * (1 - chance) / len(by_class))
    is_clear = wave_lead > _MIN_STANDARD_ERRORS * standard_error
    return bool(is_clear and wave_lead > 2 * lead(_power_decoder, covariances, even, odd))
