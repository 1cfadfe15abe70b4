"""Steps that turn a trial into several *segments*: windows, noisy copies or mirror images.

These steps set ``multiplies``, and return a trial's segments as consecutive rows. Segments stay on
their trial's side of every train/test split, and a test trial's class scores are their mean.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Annotated, Any, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from pydantic import BeforeValidator, Field
from sklearn.base import TransformerMixin

from bciexp.data.electrodes import mirror_order
from bciexp.dsp import Array
from bciexp.errors import SettingError, joined, under
from bciexp.findings import Finding
from bciexp.paradigms.layout import DataKind, Layout
from bciexp.paradigms.trials import Trials
from bciexp.pipeline.mirroring import assumed_sideless, mirror_classes
from bciexp.pipeline.step import Given, LabelFreeStep, Step
from bciexp.pipeline.tree import Pipeline
from bciexp.settings import NonNegative, Positive
from bciexp.steps.temporal import Flickers

_MAX_SEGMENTS = 200  # per trial


@dataclass(kw_only=True, eq=False, repr=False)
class Windows(LabelFreeStep):
    """Cut each trial into shorter windows. A test trial gets the mean of its windows' scores.

    Parameters
    ----------
    length : the length of a window, in seconds
    stride : the seconds from one window's start to the next; null for adjacent windows
    """

    multiplies = True
    channelwise = True
    phrase = "cut each trial into windows of {length} s"

    length: Positive
    stride: Positive | None = None
    sfreq: Given[float | None] = None

    def layout_after(self, layout: Layout) -> Layout:
        length, _ = self._length_and_stride()
        if not 2 <= length <= layout.n_samples:
            seconds = layout.n_samples / layout.sfreq
            raise SettingError(f"must be from 2 samples to the {seconds:g} s of a trial", "length")
        if self.n_copies(layout) > _MAX_SEGMENTS:
            raise SettingError(f"gives over {_MAX_SEGMENTS} windows a trial. Raise it", "stride")
        return replace(layout, n_samples=length)

    def n_copies(self, layout: Layout) -> int:
        length, stride = self._length_and_stride()
        return (layout.n_samples - length) // stride + 1

    def transform(self, X: Array) -> Array:
        """Cut signals into windows (n_trials * n_windows, n_channels, length)."""
        length, stride = self._length_and_stride()
        windows = sliding_window_view(X, length, axis=-1)[:, :, ::stride]
        # `windows` is (n_trials, n_channels, n_windows, length).
        return windows.swapaxes(1, 2).reshape(-1, X.shape[1], length).copy()

    def _length_and_stride(self) -> tuple[int, int]:
        """Convert both settings from seconds to samples."""
        sfreq = self.given("sfreq")
        stride = self.stride or self.length
        return round(self.length * sfreq), max(round(stride * sfreq), 1)


@dataclass(kw_only=True, eq=False, repr=False)
class NoisyCopies(TransformerMixin, Step):
    """Add noisy copies of each training trial. Test trials pass unchanged.

    Parameters
    ----------
    copies : the number of copies, besides the trial itself
    noise : the level of white noise, as a share of each channel's standard deviation in the trial
    """

    multiplies = True
    channelwise = True
    phrase = "added {copies} noisy copies of each training trial"

    copies: Annotated[int, Field(ge=1, lt=_MAX_SEGMENTS)] = 4
    noise: NonNegative = 0.1
    random_state: Given[int] = 0

    def n_copies(self, layout: Layout) -> int:
        return self.copies + 1

    def fit(self, X: Array, y: Array | None = None) -> Self:
        """Learn nothing from ``X`` (n_trials, n_channels, n_samples)."""
        return self

    def fit_transform(self, X: Array, y: Array | None = None) -> Array:
        """Return each training trial (n_trials, n_channels, n_samples), followed by its copies."""
        rng = np.random.default_rng(self.random_state)
        noise = rng.standard_normal((len(X), self.copies + 1, *X.shape[1:]))
        noise[:, 0] = 0  # the trial itself
        noise *= self.noise * X.std(axis=-1, keepdims=True)[:, None]
        return np.asarray(X[:, None] + noise).reshape(-1, *X.shape[1:])

    def transform(self, X: Array) -> Array:
        """Return test trials (n_trials, n_channels, n_samples) as they are."""
        return X


def _as_pairs(value: Any) -> Any:
    is_one_pair = isinstance(value, list) and value and not isinstance(value[0], list | tuple)
    return [value] if is_one_pair else value


_ClassPairs = Annotated[
    list[tuple[str, str]],
    BeforeValidator(_as_pairs, list[str | int] | list[list[str | int]]),
    Field(description="two classes, or a list of such pairs"),
]


@dataclass(kw_only=True, eq=False, repr=False)
class Mirror(LabelFreeStep):
    """Add each trial's mirror image, in which the hemispheres have changed places.

    In training, a mirrored left trial is labelled right and vice versa. Other classes keep their
    label. A test trial's class scores are averaged with those of its image. If the electrodes or
    the classes have no mirror image, trials pass unchanged, and the results note that.

    Parameters
    ----------
    swap : pairs of classes that mirror each other, although their names do not say left and right
    """

    takes = ("signals", "covariances", "band covariances")
    multiplies = True
    phrase = "added each trial's left-right mirror image where electrodes and classes had one"

    swap: _ClassPairs | None = None
    channels: Given[Sequence[str] | None] = None
    kind: Given[DataKind] = "signals"
    frequencies: Given[Flickers] = ()

    def layout_after(self, layout: Layout) -> Layout:
        if layout.mirror is not None:
            raise SettingError("the trials are mirrored already. Remove one mirror")
        if self._mirrored_order() is None:
            return layout
        # Any tuple in `mirror`, even an empty one, says that the trials are mirrored and that
        # labels must be swapped in training. None says that they are not.
        return replace(layout, mirror=tuple((a, b) for a, b in self.swap or ()))

    def n_copies(self, layout: Layout) -> int:
        return 1 if self._mirrored_order() is None else 2

    def transform(self, X: Array) -> Array:
        """Turn (n_trials, ...) into (2 n_trials, ...): each trial, and then its image."""
        order = self._mirrored_order()
        if order is None:
            return X
        images = X.take(order, axis=-2)
        if self.kind != "signals":  # a covariance has channels on both axes
            images = images.take(order, axis=-1)
        return np.stack([X, images], axis=1).reshape(-1, *X.shape[1:])

    def _mirrored_order(self) -> Sequence[int] | None:
        """Return the index of each channel's left-right counterpart, or None if nothing mirrors."""
        # SSVEP is never mirrored: a class may be called left, but its frequency would not change.
        return None if self.frequencies else mirror_order(tuple(self.given("channels")))


def mirror_findings(pipeline: Pipeline, trials: Trials, *, pairs: bool) -> list[Finding]:
    """Report mirror steps that have no effect, and classes assumed to be neither left nor right.

    ``pairs`` is whether the experiment scores each pair of classes on its own.
    """
    findings: list[Finding] = []
    sideless: list[str] = []
    for layout in _layouts_after_mirrors(pipeline, trials):
        if cause := _why_unmirrored(layout, trials.classes, pairs=pairs):
            findings.append(Finding("unmirrored", f"no trial is mirrored, as {cause}", "remark"))
        if layout.mirror is not None and not pairs:
            sideless += assumed_sideless(trials.classes, layout.mirror)
    if sideless:
        text = (
            f"mirror takes {joined(list(dict.fromkeys(sideless)))} to have no side. If that is "
            "wrong, name the pairs in mirror.swap"
        )
        findings.append(Finding("sideless_classes", text))
    return [finding.at(pipeline.name) for finding in findings]


def _layouts_after_mirrors(pipeline: Pipeline, trials: Trials) -> list[Layout]:
    """Return each mirror step's output layout. Raise `SettingError` for an unknown class."""
    layouts = []
    for chain in pipeline.chains():
        output_layouts = chain.layouts(trials.layout)[1:]  # the first is the chain's input
        for step, layout in zip(chain.steps, output_layouts, strict=False):
            if not step.is_a(Mirror):
                continue
            with under(*step.place, step.name, "swap"):
                for pair in step.settings.get("swap") or ():
                    for name in pair:
                        trials.dataset.class_named(name)  # raises for an unknown class
            layouts.append(layout)
    return layouts


def _why_unmirrored(layout: Layout, classes: Sequence[str], *, pairs: bool) -> str:
    """Say why a mirror step with this output layout has no effect, or return "" if it has one."""
    if layout.mirror is None:
        if layout.frequencies:
            return "flicker has no mirror image"
        return "the electrodes have no left and right twins by their 10-05 names"
    class_sets = combinations(classes, 2) if pairs else [classes]
    unpaired = [joined(names) for names in class_sets if not mirror_classes(names, layout.mirror)]
    if not unpaired:
        return ""
    return (
        f"the names {'; '.join(unpaired[:3])} do not make a left and right pair. If two classes "
        "do, name them in mirror.swap"
    )
