"""A fitted pipeline with all that it needs to label new trials."""

import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from bciexp.datasets.base import Recording
from bciexp.datasets.electrodes import channel_indices
from bciexp.dsp import Array
from bciexp.dsp.filters import resample, sample_range
from bciexp.errors import DataError, SettingError, listing
from bciexp.evaluation.blocks import Block, join
from bciexp.evaluation.chain import Chain
from bciexp.steps.cleaning import Rejection
from bciexp.steps.selection import Selection
from bciexp.steps.spatial import FEW_SUBJECT_TRIALS, PickChannels
from bciexp.steps.temporal import BandPass, Crop, Notch, Resample

_log = logging.getLogger("bciexp")
_FEWEST_TO_ALIGN = 8
_CHANNELWISE = (BandPass, Notch, Resample, Crop, Rejection, PickChannels, Selection)


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """From `fit_model` or `load_model`.

    Its methods take raw trials ``(n_trials, n_channels, n_samples)`` in microvolts, with these
    keywords where they differ from the model's own:

    channels : their names, in any order and letter case; others are ignored
    sfreq : their rate
    tmin : the time of their first sample from the cue. Samples beyond the window keep the
        filter's edge effects out of it.

    Attributes
    ----------
    about : the resolved experiment that it was fitted by, fingerprints and versions
    """

    _chain: Chain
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
            if not (recipe.is_ours and issubclass(recipe.source, _CHANNELWISE)):
                break
            if issubclass(recipe.source, PickChannels | Selection):
                layout = replace(chain.layout, channels=channels)
                step = next(fitted) if recipe.scope == "fitted" else recipe.build(layout, 0)
                channels = step.layout_after(layout).channels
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
        self._require_batch(block)
        return replace(self, _chain=self._chain.calibrated(block))

    def _label(self, block: Block) -> tuple[Array, Array]:
        if not self._chain.references:
            self._require_batch(block)
        predicted, scores = self._chain.predict(block)
        return np.array(self.classes)[predicted], scores

    def _cut(self, recordings: Sequence[tuple[object, Recording]]) -> Block:
        """The trials of some named recordings, on the model's channels and at its rate."""
        block = join([self._cut_one(name, recording) for name, recording in recordings])
        return replace(block, rows=np.arange(len(block.rows)))

    def _trials(self, X: Array, keywords: dict[str, Any]) -> Block:
        def recording(
            channels: Sequence[str] | None = None,
            sfreq: float = self.sfreq,
            tmin: float | None = None,
        ) -> Recording:
            signals, everything = np.asarray(X, float), self._chain.layout.channels
            if channels is None and signals.ndim == 3:
                channels = everything if signals.shape[1] == len(everything) else self.channels
            if (
                channels is None
                or signals.ndim != 3
                or not len(signals)
                or signals.shape[1] != len(channels)
            ):
                raise DataError(
                    f"X has the shape {signals.shape}. It must be trials by "
                    f"{len(channels or self.channels)} channels by samples"
                )
            span = sample_range(self.window, sfreq)
            if tmin is None and signals.shape[-1] > len(span) + 1:
                cause = f"X has {signals.shape[-1]} samples, and the window {len(span)}"
                raise DataError(f"{cause}. Pass its tmin, and its sfreq if not {sfreq:g}")
            cue = -span.start if tmin is None else round(-tmin * sfreq)
            return Recording(signals, sfreq, channels, [cue] * len(signals), [""] * len(signals))

        return self._cut([("X", recording(**keywords))])

    def _cut_one(self, name: object, recording: Recording) -> Block:
        try:
            theirs = channel_indices(self.channels, recording.channels)
        except SettingError as error:
            lacking = [problem.message.partition(".")[0].split()[-1] for problem in error.problems]
            raise DataError(
                f"{name} lacks the channel {listing(lacking)}, which the model needs. It has "
                f"{listing(recording.channels)}. Fit a model on the channels that you have"
            ) from None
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

    def _require_batch(self, block: Block) -> None:
        if not self._chain.pipeline.uses_test_trials:
            return
        if (count := len(block.rows)) < _FEWEST_TO_ALIGN:
            raise DataError(
                f"this model aligns each subject's trials, which means nothing on {count}. Give it "
                f"{_FEWEST_TO_ALIGN} or more calibration trials: --calibration, or calibrate(X)"
            )
        if count < FEW_SUBJECT_TRIALS:
            _log.warning(f"the alignment sees only {count} trials, so it will be noisy")
