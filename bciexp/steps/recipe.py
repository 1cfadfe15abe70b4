"""Recipes for steps: what to build, kept apart from any fitted estimator."""

import uuid
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, get_args

import cloudpickle
import numpy as np
from sklearn.base import clone

from bciexp.dsp import Array
from bciexp.errors import SettingError, listing
from bciexp.hashing import digest
from bciexp.paradigms.layout import Layout
from bciexp.serialising import is_json
from bciexp.settings import context_of
from bciexp.steps.base import Scope, Step
from bciexp.steps.surroundings import surroundings


@dataclass(frozen=True, eq=False)
class Recipe:
    """One step of a pipeline: a `Step` class with settings, or any other estimator to clone."""

    name: str
    source: Any
    settings: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.scope not in get_args(Scope):
            raise SettingError(f"has the scope {self.scope!r}. Use {listing(get_args(Scope))}")

    @property
    def scope(self) -> Scope:
        return getattr(self.source, "scope", "fitted")

    @property
    def is_step(self) -> bool:
        """Whether it is a `Step`, which declares its input and output."""
        return isinstance(self.source, type)

    @property
    def is_ours(self) -> bool:
        return self.is_step and self.source.__module__.startswith("bciexp.")

    @cached_property
    def built_in(self) -> bool:
        """Whether the cache can tell when its code changes, and so may store what it computes."""
        return self.is_ours and is_json(self.settings)

    @property
    def uses_device(self) -> bool:
        return self.is_step and "device" in context_of(self.source)

    @property
    def mixes_channels(self) -> bool:
        return self.is_step and self.source.mixes_channels

    @cached_property
    def key(self) -> str:
        """Equal for recipes that compute the same. Unless `built_in`, only within one launch."""
        if self.built_in:
            return digest(self.name, dict(self.settings))
        try:
            return digest(cloudpickle.dumps((self.source, dict(self.settings))))
        except Exception:  # it holds a lock, say; then it shares nothing
            return uuid.uuid4().hex

    def build(self, layout: Layout, seed: int) -> Any:
        """A new, unfitted estimator for data of this layout."""
        if not self.is_step:
            estimator = clone(self.source)
            unseeded = [
                name
                for name, value in estimator.get_params().items()
                if name.rpartition("__")[2] == "random_state" and value is None
            ]
            return estimator.set_params(**dict.fromkeys(unseeded, seed))
        if layout.kind not in self.source.takes:
            raise SettingError(
                f"{self.name} takes {' or '.join(self.source.takes)}, but gets {layout.kind}. "
                + _CURES.get((layout.kind, self.source.takes[0]), "Move it further up")
            )
        context = vars(layout) | vars(surroundings()) | {"random_state": seed}
        return self.source(**self.settings, **{n: context[n] for n in context_of(self.source)})


def layout_after(estimator: Any, layout: Layout, output: Array) -> Layout:
    """The layout of what an estimator returned. For one that does not say, the array shows it."""
    if isinstance(estimator, Step):
        return estimator.layout_after(layout)
    if output.ndim != 3:
        return replace(layout, kind="features")
    if output.shape[1] != len(layout.channels):
        layout = replace(layout, channels=tuple(f"#{i + 1}" for i in range(output.shape[1])))
    first = output[0]
    if first.shape == first.T.shape and np.abs(first - first.T).max() <= 1e-5 * np.abs(first).max():
        return replace(layout, kind="covariances")
    return replace(layout, kind="signals", n_samples=output.shape[2])


_CURES = {
    ("signals", "covariances"): "Put 'covariance' before it",
    ("signals", "features"): "Put steps that make features before it, such as 'covariance', 'csp'",
    ("covariances", "features"): "Put 'csp' or 'tangent_space' before it",
    ("signals", "band covariances"): "Put 'filter_bank' before it",
    ("covariances", "band covariances"): "Put 'filter_bank' in place of 'covariance'",
    ("band covariances", "features"): "Put 'fbcsp' before it",
    ("band covariances", "covariances"): "After 'filter_bank', use 'fbcsp'",
    ("labels", "features"): "A classifier must be the last step",
}
