"""What every step declares."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Literal, Self, TypeVar, get_args

import pandas as pd
from sklearn.base import BaseEstimator, TransformerMixin

from bciexp.dsp import Array
from bciexp.errors import SettingError
from bciexp.paradigms.layout import Kind, Layout
from bciexp.settings import CONTEXT

Scope = Literal["recording", "trial", "subject", "session", "fitted"]
Reference = Mapping[str, Array]
"""What an adapting step knows of a person. It is arrays by name, so that a model can store it."""

T = TypeVar("T")
Given = Annotated[T, CONTEXT]
"""A constructor argument that an experiment fills in: a field of `Layout`, ``device`` or
``random_state``.
"""


class Step(BaseEstimator):
    """A scikit-learn estimator that says what it looks at.

    Its arrays have the shapes that `Layout` gives for the kinds that it takes and gives.

    Attributes
    ----------
    scope : what one call sees. ``recording``: a continuous run, as a batch of one trial.
        ``trial``: trials, each on its own. ``subject`` or ``session``: the trials of one, on one
        side of a split. ``fitted``: the training fold. Only fitted steps are shown labels.
    takes : the kinds of data that it accepts
    gives : the kind that it returns; None for the kind that it took
    mixes_channels : whether it only multiplies each trial by a matrix. A trial step that does may
        stand before recording steps, and then gets the continuous run.
    channelwise : whether each channel that it returns is made from that channel alone. A model
        that starts with such built-in steps needs only the electrodes that they keep.
    takes_groups : whether ``fit`` takes ``groups``, the units that an inner split keeps whole
    multiplies : whether it may return several consecutive rows for each trial. They stay on the
        trial's side of every split, and their class scores are averaged.
    """

    scope: ClassVar[Scope] = "fitted"
    takes: ClassVar[tuple[Kind, ...]] = ("signals",)
    gives: ClassVar[Kind | None] = None
    mixes_channels: ClassVar[bool] = False
    channelwise: ClassVar[bool] = False
    takes_groups: ClassVar[bool] = False
    multiplies: ClassVar[bool] = False

    _runs_other_code: ClassVar[bool] = False  # such a step of ours is probed like a user's

    def layout_after(self, layout: Layout) -> Layout:
        """The layout of the output. Raises `SettingError` if the settings do not suit the input.

        It is called before any work, and again after ``fit``.
        """
        return replace(layout, kind=self.gives) if self.gives else layout

    def n_copies(self, layout: Layout) -> int:
        """How many windows, bands or copies it makes of a trial, for the estimate of memory."""
        return 1

    def load_libraries(self) -> None:
        """Import what is slow to import, so that it is not timed as part of ``fit``."""

    @classmethod
    def _files_mark(cls, settings: Mapping[str, Any]) -> str:
        """A hash of the files that it reads with these settings, if any."""
        return ""

    def _given(self, name: str) -> Any:
        value = getattr(self, name)
        if value is None:
            where = "outside an experiment, or inside another estimator"
            raise SettingError(f"{where}, {type(self).__name__} needs {name}=...")
        return value


class LabelFreeStep(TransformerMixin, Step):
    """A step with nothing to fit."""

    scope: ClassVar[Scope] = "trial"

    def fit(self, X: Array, y: Array | None = None) -> Self:
        """Ignores ``X`` (n_trials, ...) and ``y`` (n_trials,)."""
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return True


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

    _takes_one_trial: ClassVar[bool] = False  # as a person's only calibration trial, say

    def reference(self, X: Array) -> Reference:
        """From the trials (n_trials, ...) of one subject or session."""
        raise NotImplementedError

    def apply(self, X: Array, reference: Reference) -> Array:
        """The adapted trials (n_trials, ...). Each depends on itself and the reference alone."""
        raise NotImplementedError

    def update(self, reference: Reference, X: Array) -> Reference:
        """A new reference: that of the earlier trials and these (n_trials, ...) together."""
        raise NotImplementedError

    def _can_update(self) -> bool:
        return type(self).update is not AdaptingStep.update

    def transform(self, X: Array) -> Array:
        """Adapt trials (n_trials, ...) by their own reference."""
        if not isinstance(reference := self.reference(X), Mapping):
            raise TypeError(
                f"{type(self).__name__}.reference must return arrays by name, such as "
                "{'mean': X.mean(axis=0)}, so that a model can store them"
            )
        return self.apply(X, reference)


class Rejection(LabelFreeStep):
    """Drops training trials before the pipeline sees any, and passes its input on unchanged."""

    _measure: ClassVar[type[LabelFreeStep] | None] = None  # a step whose output `keeps` is given

    takes: ClassVar[tuple[Kind, ...]] = get_args(Kind)[:-1]
    mixes_channels = True
    channelwise = True

    def transform(self, X: Array) -> Array:
        """The trials (n_trials, ...) as they are."""
        return X

    def keeps(self, auxiliary: pd.DataFrame) -> Array:
        """A mask (n_trials,), from the training trials' auxiliary channels, or its own measures."""
        raise NotImplementedError
