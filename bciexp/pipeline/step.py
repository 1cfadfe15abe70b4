"""The base classes of steps, and all that a step declares about itself.

The walk, the engine, streams, model files and reports ask a step through these attributes and
methods. None of them knows a particular step, so a new one is a single class.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Literal, Self, TypeVar

import pandas as pd
from sklearn.base import BaseEstimator, ClassifierMixin, TransformerMixin

from bciexp.dsp import Array
from bciexp.errors import SettingError
from bciexp.paradigms.layout import DataKind, Layout
from bciexp.settings import CONTEXT

Scope = Literal["recording", "trial", "subject", "session", "fitted"]
Reference = Mapping[str, Array]
"""What an adapting step knows of a person. It is arrays by name, so that a model can store it."""

StreamFilter = Callable[[Array], Array]
"""A filter with a state. It is called with a stream's consecutive chunks (n_channels, n_samples),
and each time returns the further output that the samples so far determine.
"""

BAND_ORDER = 4
"""The order of the Butterworth filters of a pipeline's band, and of every bank of bands."""

T = TypeVar("T")
Given = Annotated[T, CONTEXT]
"""A constructor argument that an experiment fills in: a field of `Layout`, ``device`` or
``random_state``.
"""


class Step(BaseEstimator):
    """A scikit-learn estimator that says what it looks at, and describes itself.

    Its arrays have the shapes that `Layout` gives for the kinds that it takes and gives. If its
    ``fit`` has an argument ``groups``, it gets the units that an inner split must keep whole.

    A subclass may compute anything. So ``phrase`` and `streaming_form` hold only for the class
    that defines them.

    Attributes
    ----------
    scope : what one call sees. ``recording``: a continuous run, as a batch of one trial.
        ``trial``: trials, each on its own. ``subject`` or ``session``: the trials of one, on one
        side of a split. ``fitted``: the training fold. Only fitted steps are shown labels.
    takes : the kinds of data that it accepts
    gives : the kind that it returns; None for the kind that it took
    multiplies : whether it may return several consecutive rows for each trial. They stay on the
        trial's side of every split, and their class scores are averaged.
    mixes_channels : whether it only multiplies each trial by a matrix. A trial step that does may
        stand before recording steps, and then gets the continuous run.
    rescales : whether signals are no longer in microvolts after it
    phrase : what it did, for the methods paragraph, as in ``"resampled to {to} Hz"``. Settings
        that it does not name follow in brackets, unless they have their defaults.
    phrase_words : the words that the phrase uses in place of some values of its settings
    citations : the sources of its method, for the report
    default_band : the band in Hz that it reads if neither its settings nor the pipeline give one
    is_network : whether it is a neural network. The verdict compares those with classical ones.
    needs_occlusion : whether it has no spatial patterns to show, so that the report blanks parts
        of the input to find what it uses
    varies_with_seed : if it takes a ``random_state``, whether another gives another decoder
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

    # A false one of the next four would give wrong results, so only built-in steps are believed.
    channelwise: ClassVar[bool] = False
    """Whether each channel that it returns is made from that channel alone."""
    picks_channels: ClassVar[bool] = False
    """Whether it only keeps some channels, so that a model needs no other electrodes."""
    commutes_with_covariance: ClassVar[bool] = False
    """Whether it gives the same before the plain covariance as after it."""
    runs_other_code: ClassVar[bool] = False
    """Whether it runs a user's or a library's code, and so is probed like a user's step."""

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
        """Return how far this recording step looks back, and unless it is causal, ahead.

        None means that this is unknown.
        """
        return 0.0 if self.mixes_channels else None

    def scalp_patterns(self) -> Array | None:
        """Return the scalp maps (n_channels, n_sources) of the sources that it was fitted to."""
        return None

    def curves(self) -> dict[str, list[float]]:
        """Return what was measured in each epoch of its training, by the measure's name."""
        return {}

    def fitted_state(self) -> dict[str, Any]:
        """Return what a model file keeps of the fit: the attributes whose names end in ``_``."""
        return {name: value for name, value in vars(self).items() if name.endswith("_")}

    def restore_state(self, state: Mapping[str, Any]) -> None:
        """Become the fitted step whose `fitted_state` this is."""
        for name, value in state.items():
            if name.endswith("_"):
                self.__dict__[name] = value

    # The next four are also asked of stored settings, from which no step can be built. Those lack
    # the searched settings. To read a missing one as ``settings[name]`` answers "searched".

    @classmethod
    def band_kept(cls, settings: Mapping[str, Any]) -> Sequence[float | None] | None:
        """Return the band in Hz that it lets through, with None for an open end or for all."""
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
    """A step that drops training trials before the pipeline sees any, and changes no data.

    Attributes
    ----------
    measuring_step : the step whose output `keeps` judges; None to judge the motion sensors
    """

    takes: ClassVar[tuple[DataKind, ...]] = (
        "signals",
        "covariances",
        "band covariances",
        "features",
    )
    mixes_channels = True
    channelwise = True
    measuring_step: ClassVar[type[LabelFreeStep] | None] = None

    def transform(self, X: Array) -> Array:
        """Return the trials (n_trials, ...) as they are."""
        return X

    def keeps(self, auxiliary: pd.DataFrame) -> Array:
        """Return a mask (n_trials,) of the training trials to keep, from a row of measures each."""
        raise NotImplementedError


class AdaptingStep(LabelFreeStep):
    """A step that adapts to a person, by a reference made from their unlabelled trials.

    A fold makes a reference from each subject's trials on each side of the split. A saved model
    makes one when it is calibrated, and then applies it to single trials. In a causal pipeline, the
    reference starts from what is known of the person, and each test trial updates it before it is
    applied.

    If it has a setting named ``by``, bciexp reads it, and hands it the trials of each ``subject``
    or of each ``session``.
    """

    scope: ClassVar[Scope] = "subject"

    takes_one_trial: ClassVar[bool] = False
    """Whether one calibration trial is enough for it. Only built-in steps are believed."""

    def reference(self, X: Array) -> Reference:
        """Summarise the trials (n_trials, ...) of one subject or session."""
        raise NotImplementedError

    def apply(self, X: Array, reference: Reference) -> Array:
        """Adapt trials (n_trials, ...). Each depends on itself and the reference alone."""
        raise NotImplementedError

    def update(self, reference: Reference, X: Array) -> Reference:
        """Return a new reference, of the earlier trials and these (n_trials, ...) together."""
        raise NotImplementedError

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
    """A classifier that is fitted on other people, and then gets to know a new one.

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
        """Name the settings that change nothing until it learns a person's labelled trials."""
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
        """Shorten a reference that grows with every row to what the last ``n_rows`` added."""
        return reference

    def with_reference(self, reference: Reference) -> Self:
        """Return a copy that has taken the reference in, and adapts no further."""
        raise NotImplementedError

    def adapted_to_batch(self, X: Array, n_segments: int = 1) -> Self:
        """Return it as adapted to one person's trials (n_rows, ...), if its settings say so."""
        if not self.adapts_with(vars(self)):
            return self
        return self.with_reference(self.updated_reference(None, X, n_segments))

    def predict_proba(self, X: Array) -> Array:
        """Return the class probabilities (n_trials, n_classes) of one person's trials."""
        return self.adapted_to_batch(X).probabilities(X)

    def predict(self, X: Array) -> Array:
        """Return the labels of one person's trials (n_trials, ...)."""
        return self.classes_[self.predict_proba(X).argmax(axis=1)]
