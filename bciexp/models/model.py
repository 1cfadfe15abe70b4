"""A fitted pipeline with all that it needs to label new trials."""

import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from bciexp.dsp import Array
from bciexp.dsp.filters import resample, sample_range
from bciexp.errors import DataError, listing, unknown
from bciexp.evaluation.blocks import Block, join
from bciexp.evaluation.chain import Chain
from bciexp.io.electrodes import channel_index, channel_indices
from bciexp.io.mne_files import any_recording
from bciexp.io.recording import Recording
from bciexp.steps.selection import Selection
from bciexp.steps.spatial import FEW_SUBJECT_TRIALS, PickChannels

_log = logging.getLogger("bciexp")
_FEWEST_TO_ALIGN = 8
_KEYWORDS = ("channels", "sfreq", "tmin")
_MOST_GAIN = 100  # people and amplifiers differ by far less, and units by far more


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """From `fit_model` or `load_model`.

    Its methods take MNE's ``Epochs``, or raw trials ``(n_trials, n_channels, n_samples)`` in
    microvolts, with these keywords where they differ from the model's own:

    channels : their names, in any order and letter case; others are ignored
    sfreq : their rate
    tmin : the time of their first sample from the cue. Samples beyond the window keep the
        filter's edge effects out of it.

    Attributes
    ----------
    about : the resolved experiment that it was fitted by, fingerprints and versions
    """

    _chain: Chain
    _amplitude: float  # of its filtered training trials, or of those that calibrated it
    about: dict[str, Any] = field(default_factory=dict)

    def __repr__(self) -> str:
        simulated = ", fitted on simulated data" * self.about["simulated"]
        return (
            f"Model {self._chain.pipeline.name}: {listing(self.classes)} from "
            f"{len(self.channels)} channels at {self.sfreq:g} Hz{simulated}"
        )

    @property
    def classes(self) -> tuple[str, ...]:
        return self._chain.classes

    @property
    def sfreq(self) -> float:
        return self._chain.layout.sfreq

    @property
    def window(self) -> tuple[float, float]:
        return self._chain.pipeline.window

    @cached_property
    def channels(self) -> tuple[str, ...]:
        """The channels that it needs: where it starts by choosing some, only those."""
        chain = self._chain
        channels, fitted = chain.layout.channels, iter(chain.fitted)
        for recipe in chain.pipeline.steps:
            if not (recipe.is_ours and recipe.source.channelwise):
                break
            step = next(fitted) if recipe.scope == "fitted" else None
            if issubclass(recipe.source, PickChannels | Selection):
                layout = replace(chain.layout, channels=channels)
                channels = (step or recipe.build(layout, 0)).layout_after(layout).channels
        return channels

    def predict(self, X: Array, **keywords: Any) -> Array:
        """Each trial's label."""
        return self._label(self._trials(X, keywords))[0]

    def predict_scores(self, X: Array, **keywords: Any) -> Array:
        """``(n_trials, n_classes)``: probabilities, or else decision values."""
        return self._label(self._trials(X, keywords))[1]

    def calibrate(self, X: Array, **keywords: Any) -> Self:
        """A model that aligns every trial by these unlabelled ones of the same subject."""
        return self._calibrated(self._trials(X, keywords))

    def save(self, path: str | os.PathLike[str]) -> None:
        from bciexp.models.file import write_model

        write_model(self, Path(path).expanduser())

    def _calibrated(self, block: Block) -> Self:
        if not self._chain.pipeline.uses_test_trials:
            return self
        self._require_batch(block)
        return replace(self, _chain=self._chain.calibrated(block), _amplitude=amplitude(block.data))

    def _label(self, block: Block) -> tuple[Array, Array]:
        if self._chain.pipeline.uses_test_trials and not self._chain.references:
            self._require_batch(block)
        else:
            self._require_scale(block)
        predicted, scores = self._chain.predict(block)
        return np.array(self.classes)[predicted], scores

    def _cut(self, recordings: Sequence[tuple[object, Recording]]) -> Block:
        """The trials of some named recordings, on the model's channels and at its rate."""
        block = join([self._cut_one(name, recording) for name, recording in recordings])
        return replace(block, rows=np.arange(len(block.rows)))

    def _trials(self, X: Any, keywords: dict[str, Any]) -> Block:
        if other := [key for key in keywords if key not in _KEYWORDS]:
            raise DataError(f"a model takes {unknown('keyword', other[0], _KEYWORDS)}")
        if not hasattr(X, "get_channel_types"):
            return self._cut([("X", self._recording(np.asarray(X, float), **keywords))])
        if keywords or not hasattr(X, "event_id"):
            raise DataError("of MNE's objects a model takes Epochs, and then no keywords")
        return self._cut([("X", any_recording(X))])

    def _recording(
        self,
        X: Array,
        channels: Sequence[str] | None = None,
        sfreq: float | None = None,
        tmin: float | None = None,
    ) -> Recording:
        everything, sfreq = self._chain.layout.channels, sfreq or self.sfreq
        if channels is None:
            channels = everything if X.shape[1:2] == (len(everything),) else self.channels
        if X.ndim != 3 or not len(X) or X.shape[1] != len(channels):
            raise DataError(
                f"X has the shape {X.shape}. It must be trials by {len(channels)} channels by "
                "samples"
            )
        span = sample_range(self.window, sfreq)
        if tmin is None and X.shape[-1] > len(span) + 1:
            cause = f"X has {X.shape[-1]} samples, and the window {len(span)}"
            raise DataError(f"{cause}. Pass its tmin, and its sfreq if not {sfreq:g}")
        cue = -span.start if tmin is None else round(-tmin * sfreq)
        return Recording(X, sfreq, list(map(str, channels)), [cue] * len(X), [""] * len(X))

    def _cut_one(self, name: object, recording: Recording) -> Block:
        if lacking := [c for c in self.channels if channel_index(c, recording.channels) is None]:
            raise DataError(
                f"{name} lacks the channel {listing(map(repr, lacking))}, which the model needs. "
                f"It has {listing(recording.channels)}. Fit a model on the channels that you have"
            )
        theirs = channel_indices(self.channels, recording.channels)
        self._check(name, recording)
        layout, given = self._chain.layout, np.asarray(recording.signals, float)[..., theirs, :]
        if not np.isfinite(given).all():
            raise DataError(f"{name} has missing or infinite values. Repair them")
        given = resample(given, recording.sfreq, layout.sfreq)
        signals = np.zeros((*given.shape[:-2], len(layout.channels), given.shape[-1]))
        signals[..., channel_indices(self.channels, layout.channels), :] = given
        ratio = layout.sfreq / recording.sfreq
        return self._chain.cut(signals, [round(cue * ratio) for cue in recording.cues])

    def _check(self, name: object, recording: Recording) -> None:
        band, sfreq = self._chain.pipeline.band, recording.sfreq
        if band and band[1] >= sfreq / 2:
            cause = f"{name} is at {sfreq:g} Hz, too slow for the model's band up to {band[1]:g} Hz"
            raise DataError(f"{cause}. Record at {self.sfreq:g} Hz")
        span, length = sample_range(self.window, sfreq), np.shape(recording.signals)[-1]
        for cue in recording.cues:
            if cue + span.start < 0 or cue + span.stop > length:
                raise DataError(
                    f"{name} lasts {length / sfreq:g} s, so the model's window of "
                    f"{self.window[0]:g} to {self.window[1]:g} s does not fit around its cue at "
                    f"{cue / sfreq:g} s. Give it longer signals, or leave that event out"
                )

    def _require_scale(self, block: Block) -> None:
        """In another unit, most pipelines would give every trial one class, and be sure of it."""
        found = amplitude(block.data)
        if not self._amplitude / _MOST_GAIN <= found <= self._amplitude * _MOST_GAIN:
            raise DataError(
                f"these trials are about {found:.2g} µV strong, where the model expects "
                f"{self._amplitude:.2g}. Are they in another unit? Give them in microvolts, or "
                "name a file's unit, as in --set unit=V"
            )

    def _require_batch(self, block: Block) -> None:
        if (count := len(block.rows)) < _FEWEST_TO_ALIGN:
            raise DataError(
                f"this model aligns each subject's trials, which means nothing on {count}. Give it "
                f"{_FEWEST_TO_ALIGN} or more calibration trials: --calibration, or calibrate(X)"
            )
        if count < FEW_SUBJECT_TRIALS:
            _log.warning(f"the alignment sees only {count} trials, so it will be noisy")


def amplitude(trials: Array) -> float:
    """The typical standard deviation of a channel in a trial. Flat ones do not count."""
    spreads = trials.std(axis=-1)
    return float(np.median(spreads[spreads > 0])) if spreads.any() else 0.0
