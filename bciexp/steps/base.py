"""What every step declares."""

from dataclasses import replace
from typing import Annotated, Any, ClassVar, Literal, Self, TypeVar

from sklearn.base import BaseEstimator, TransformerMixin

from bciexp.dsp import Array
from bciexp.errors import SettingError
from bciexp.paradigms.layout import Kind, Layout
from bciexp.settings import CONTEXT

Scope = Literal["recording", "trial", "subject", "fitted"]

T = TypeVar("T")
Given = Annotated[T, CONTEXT]
"""A constructor argument that an experiment fills in: a field of `Layout`, ``device`` or
``random_state``.
"""


class Step(BaseEstimator):
    """A scikit-learn estimator that says what it looks at.

    Attributes
    ----------
    scope : what one call sees. ``recording``: a continuous run, as a batch of one trial.
        ``trial``: trials, each on its own. ``subject``: one subject's trials on one side of a
        split. ``fitted``: the training fold. Only fitted steps are fitted or shown labels.
    takes : the kinds of data that it accepts
    gives : the kind that it returns; None for the kind that it took
    mixes_channels : whether it only multiplies each trial by a matrix, which it can find from
        plain covariances too. The engine then runs it on those, and spares the samples.
    channelwise : whether each channel that it returns is made from that channel alone. A model
        that starts with such steps needs only the electrodes that they keep.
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

    def _given(self, name: str) -> Any:
        value = getattr(self, name)
        if value is None:
            raise SettingError(f"outside an experiment, {type(self).__name__} needs {name}=...")
        return value


class LabelFreeStep(TransformerMixin, Step):
    """A step with nothing to fit."""

    scope: ClassVar[Scope] = "trial"

    def fit(self, X: Array, y: Array | None = None) -> Self:
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return True
