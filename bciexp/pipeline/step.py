"""The base classes of pipeline steps, and the properties that a step declares.

bciexp uses a step only through these attributes and methods, so a new step is a single class. A
`Layout` describes a step's input or output: its kind of data, shape, channels and sampling rate.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Protocol, Self, TypeVar

import pandas as pd
from sklearn.base import BaseEstimator, ClassifierMixin, TransformerMixin

from bciexp.dsp import Array
from bciexp.errors import SettingError
from bciexp.paradigms.layout import DataKind, Layout
from bciexp.settings import CONTEXT

Scope = Literal["recording", "trial", "subject", "session", "fitted"]
Reference = Mapping[str, Array]
"""An adapting step's summary of a person's trials, such as their mean, as named arrays."""

StreamFilter = Callable[[Array], Array]
"""A stateful filter. It is called with a stream's consecutive chunks (n_channels, n_samples), and
returns the new output samples each time.
"""

BAND_ORDER = 4
"""The order of the Butterworth filters for a pipeline's band and for filter banks."""

T = TypeVar("T")
Given = Annotated[T, CONTEXT]
"""Marks a constructor argument that bciexp fills in, as in ``sfreq: Given[float | None]``. Its name
must be a field of `Layout`, ``device`` or ``random_state``.
"""


class TrainingView(Protocol):
    """Training trials as a fitted step sees them. Each method computes its answer anew."""

    def inputs(self) -> Array:
        """Return the step's input (n_trials, n_segments, ...)."""

    def outputs(self) -> Array:
        """Return the step's output (n_trials, n_segments, ...)."""

    def class_scores(self) -> Mapping[str, Array]:
        """Return by how much the classifier prefers each class to the average one: (n_trials,)."""


class Sources(NamedTuple):
    """A step's spatial filters, and the patterns of the sources that they extract.

    Attributes
    ----------
    filters, patterns : (n_channels, n_sources), on the step's input
    bands : (n_sources,), the index of each source's band, if the input has several
    effects : how each source differs between the classes, in a few words, if that is known
    """

    filters: Array
    patterns: Array
    bands: Array | None = None
    effects: Sequence[str] = ()


class Step(BaseEstimator):
    """A scikit-learn estimator that also declares its input, its output and its description.

    If its ``fit`` has an argument ``groups``, that receives the groups for inner cross-validation.
    A subclass must define its own ``phrase`` and `streaming_form`. Inherited ones are ignored,
    because the subclass may compute something else.

    Attributes
    ----------
    scope : the data that one call gets
        - ``recording``: a continuous run, as a batch of one trial (a *recording step*)
        - ``trial``: any trials, each processed on its own
        - ``subject`` or ``session``: the training or the test trials of one subject or session
        - ``fitted``: the training fold. Only this scope gets labels.
    takes : the kinds of data that it accepts
    gives : the kind that it returns; None for the same kind as its input
    multiplies : whether it may turn a trial into several consecutive rows (*segments*), such as
        windows. No split separates a trial's segments, and their class scores are averaged.
    mixes_channels : whether it is only a spatial filter, ``matrix @ trial``. Such a step may come
        before recording steps, and then gets the continuous run.
    rescales : whether its output is in another unit than microvolts
    phrase : its description in the report's methods paragraph, as in ``"resampled to {to} Hz"``.
        Other settings follow in brackets, unless they have their defaults.
    phrase_words : maps values of its settings to the words that the phrase uses for them
    citations : the sources of its method, for the report
    default_band : the band in Hz that it uses if neither its settings nor the pipeline give one
    is_network : whether it is a neural network. The report compares networks with other methods.
    needs_occlusion : whether it uses more than a few spatial filters, so that the report masks
        parts of the input to find what matters
    varies_with_seed : whether its ``random_state``, if it has one, affects the fit
    """

    scope: ClassVar[Scope] = "fitted"
    takes: ClassVar[tuple[DataKind, ...]] = ("signals",)
    gives: ClassVar[DataKind | None] = None
    multiplies: ClassVar[bool] = False
    mixes_channels: ClassVar[bool] = False
    rescales: ClassVar[bool] = False

    phrase: ClassVar[str] = ""
    phrase_words: ClassVar[Mapping[str, str]] = {}
    citations: ClassVar[tuple[str, ...]] = ()
    default_band: ClassVar[tuple[float, float] | None] = None
    is_network: ClassVar[bool] = False
    needs_occlusion: ClassVar[bool] = False
    varies_with_seed: ClassVar[bool] = True

    # A wrong value of the next four would corrupt results, so they are ignored in a user's steps.
    channelwise: ClassVar[bool] = False
    """Whether each output channel depends only on the same input channel."""
    picks_channels: ClassVar[bool] = False
    """Whether it only keeps some channels, so that a model needs no other electrodes."""
    commutes_with_covariance: ClassVar[bool] = False
    """Whether applying it before or after the sample covariance gives the same result."""
    runs_other_code: ClassVar[bool] = False
    """Whether it runs a user's or a library's code, and so must be tested for data leakage."""

    def layout_after(self, layout: Layout) -> Layout:
        """Return the layout of the output, or raise `SettingError` if the settings do not suit.

        It is called before any work, and again after ``fit``.
        """
        return replace(layout, kind=self.gives) if self.gives else layout

    def n_copies(self, layout: Layout) -> int:
        """Count the windows, bands or copies that it makes of a trial, to estimate memory."""
        return 1

    def load_libraries(self) -> None:
        """Import what is slow to import, so that it is not timed as part of ``fit``."""

    def given(self, name: str) -> Any:
        """Return a `Given` argument, or raise `SettingError` if nothing has filled it in."""
        value = getattr(self, name)
        if value is None:
            where = "outside an experiment, or inside another estimator"
            raise SettingError(f"{where}, {type(self).__name__} needs {name}=...")
        return value

    def streaming_form(self) -> StreamFilter | None:
        """Return a new filter that does to a stream what this recording step does to a whole run.

        Without one, a user's step is run again on the recent past for every chunk.
        """
        return None

    def reach_seconds(self) -> float | None:
        """Return how many seconds of neighbouring samples affect an output sample, or None.

        This applies to recording steps, and None means unknown. A spatial filter needs no others.
        """
        return 0.0 if self.mixes_channels else None

    def sources(self, trained: TrainingView) -> Sources:
        """Return its spatial filters and their patterns. A step that has none leaves this out."""
        raise NotImplementedError

    def band_names(self) -> list[str]:
        """Name each band of its output, if that is band covariances."""
        return []

    def curves(self) -> dict[str, list[float]]:
        """Return what was measured in each epoch of its training, by the measure's name."""
        return {}

    def fitted_state(self) -> dict[str, Any]:
        """Return what a model file keeps of the fit: the attributes whose names end in ``_``."""
        return {name: value for name, value in vars(self).items() if name.endswith("_")}

    def restore_state(self, state: Mapping[str, Any]) -> None:
        """Restore the fitted attributes from the output of `fitted_state`."""
        for name, value in state.items():
            if name.endswith("_"):
                self.__dict__[name] = value

    # The next four are class methods, because they are also called on stored settings, without an
    # instance. A setting that was tuned is missing there. Let the KeyError propagate: it tells the
    # caller that the answer depends on the tuning.

    @classmethod
    def band_kept(cls, settings: Mapping[str, Any]) -> Sequence[float | None] | None:
        """Return its passband in Hz, with None for an open end. Return None if it has none."""
        return None

    @classmethod
    def window_kept(cls, settings: Mapping[str, Any]) -> Sequence[float] | None:
        """Return the part of each trial that it keeps, in seconds from the cue, or None for all."""
        return None

    @classmethod
    def citations_for(cls, settings: Mapping[str, Any]) -> Sequence[str]:
        """Return the sources of its method. Override it if they depend on the settings."""
        return cls.citations

    @classmethod
    def files_hash(cls, settings: Mapping[str, Any]) -> str:
        """Hash any files that it reads with these settings, for the keys of the cache."""
        return ""


class LabelFreeStep(TransformerMixin, Step):
    """A step with nothing to fit."""

    scope: ClassVar[Scope] = "trial"

    def fit(self, X: Array, y: Array | None = None) -> Self:
        """Ignore the trials ``X`` (n_trials, ...) and their labels."""
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return True


class Rejection(LabelFreeStep):
    """A step that drops training trials before any other step is fitted, and changes no data.

    Attributes
    ----------
    measuring_step : the step that computes the measures for `keeps`; None to use the motion sensors
    """

    takes: ClassVar[tuple[DataKind, ...]] = (
        "signals",
        "covariances",
        "band covariances",
        "features",
    )
    # `transform` is the identity, which is both a spatial filter and channelwise.
    mixes_channels = True
    channelwise = True
    measuring_step: ClassVar[type[LabelFreeStep] | None] = None

    def transform(self, X: Array) -> Array:
        """Return the trials (n_trials, ...) as they are."""
        return X

    def keeps(self, auxiliary: pd.DataFrame) -> Array:
        """Return a mask (n_trials,) of the training trials to keep, given their measures."""
        raise NotImplementedError


class AdaptingStep(LabelFreeStep):
    """A step that adapts to a person, by a reference made from their unlabelled trials.

    For example, alignment whitens trials by the person's mean covariance.

    - In a fold, each subject gets one reference for training trials and another for test trials.
    - A saved model makes the reference when it is calibrated, and applies it to single trials.
    - A causal pipeline starts from the person's earlier trials, if any. Each test trial first
      updates the reference, and is then adapted by it.

    If it has a setting ``by``, that decides whether it is called per ``subject`` or ``session``.
    """

    scope: ClassVar[Scope] = "subject"

    takes_one_trial: ClassVar[bool] = False
    """Whether one calibration trial is enough. It is ignored in a user's steps."""

    def reference(self, X: Array) -> Reference:
        """Summarise the trials (n_trials, ...) of one subject or session."""
        raise NotImplementedError

    def apply(self, X: Array, reference: Reference) -> Array:
        """Adapt trials (n_trials, ...). Each depends on itself and the reference alone."""
        raise NotImplementedError

    def update(self, reference: Reference, X: Array) -> Reference:
        """Return a new reference, of the earlier trials and these (n_trials, ...) together."""
        raise NotImplementedError

    def unwhitener(self, X: Array) -> Array | None:
        """Return the matrix (..., n, n) that undoes its whitening of one person's trials, if any.

        The patterns of later steps go through it, so that they show the scalp.
        """
        return None

    def transform(self, X: Array) -> Array:
        """Adapt trials (n_trials, ...) by their own reference."""
        reference = self.reference(X)
        if not isinstance(reference, Mapping):
            raise TypeError(
                f"{type(self).__name__}.reference must return arrays by name, such as "
                "{'mean': X.mean(axis=0)}, so that a model can store them"
            )
        return self.apply(X, reference)


class PersonalClassifier(ClassifierMixin, Step):
    """A classifier that is fitted on other people, and can then be adapted to a new person.

    It learns from that person's labelled trials without needing its training trials again. With
    some settings it also adapts to their unlabelled trials. Folds, causal pipelines and saved
    models then treat it like an `AdaptingStep`.
    """

    gives = "labels"
    classes_: Array

    @classmethod
    def adapts_with(cls, settings: Mapping[str, Any]) -> bool:
        """Tell whether these settings make it adapt to a person's unlabelled trials."""
        raise NotImplementedError

    @classmethod
    def settings_for_labels(cls, settings: Mapping[str, Any]) -> tuple[str, ...]:
        """Name the settings that have an effect only when `calibrated` is called with labels."""
        raise NotImplementedError

    def probabilities(self, X: Array) -> Array:
        """Return class probabilities (n_trials, n_classes), without adapting to the trials."""
        raise NotImplementedError

    def calibrated(self, X: Array, y: Array) -> Self:
        """Return a copy that has also learnt one person's trials (n_trials, ...) and labels."""
        raise NotImplementedError

    def updated_reference(
        self, reference: Reference | None, X: Array, n_segments: int
    ) -> Reference:
        """Return the reference after further unlabelled trials (n_rows, ...) of the person.

        Each trial has ``n_segments`` rows. Before the first trials, the reference is None.
        """
        raise NotImplementedError

    def recent_reference(self, reference: Reference, n_rows: int) -> Reference:
        """Limit a reference that grows with every row to its last ``n_rows``."""
        return reference

    def with_reference(self, reference: Reference) -> Self:
        """Return a copy that is adapted with this reference, and does not adapt further."""
        raise NotImplementedError

    def adapted_to_batch(self, X: Array, n_segments: int = 1) -> Self:
        """Return a copy adapted to one person's trials (n_rows, ...), if the settings allow."""
        if not self.adapts_with(vars(self)):
            return self
        return self.with_reference(self.updated_reference(None, X, n_segments))

    def predict_proba(self, X: Array) -> Array:
        """Return the class probabilities (n_trials, n_classes) of one person's trials."""
        return self.adapted_to_batch(X).probabilities(X)

    def predict(self, X: Array) -> Array:
        """Return the labels of one person's trials (n_trials, ...)."""
        return self.classes_[self.predict_proba(X).argmax(axis=1)]
