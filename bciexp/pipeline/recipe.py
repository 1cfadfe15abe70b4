"""Recipes for steps: what to build, kept apart from any fitted estimator."""

import sys
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any, get_args

import cloudpickle
from sklearn.base import clone

from bciexp.errors import DataError, Place, SettingError, listing
from bciexp.hashing import digest
from bciexp.paradigms.layout import DataKind, Layout
from bciexp.pipeline.context import run_context
from bciexp.pipeline.library import (
    data_settings,
    from_layout,
    is_helper_class,
    is_stateless,
    truncates_labels,
)
from bciexp.pipeline.personal import PersonalClassifier
from bciexp.pipeline.routing import Requests
from bciexp.pipeline.step import AdaptingStep, Rejection, Scope
from bciexp.serialising import is_json, json_safe
from bciexp.settings import context_of
from bciexp.spec.pipelines import StepSpec


@dataclass(frozen=True, eq=False)
class Recipe:
    """One step of a pipeline: a `Step` class with settings, or any other estimator to clone.

    Attributes
    ----------
    is_library : whether a file named it. ``name`` is then dotted, and ``settings`` are as written.
    place : where it stands in its pipeline's entry
    files_mark : a hash of the files that it reads, such as pretrained weights
    """

    name: str
    source: Any
    settings: Mapping[str, Any] = field(default_factory=dict)
    _: KW_ONLY
    is_library: bool = False
    requests: Requests = field(default_factory=dict)
    place: Place = ()
    files_mark: str = ""

    def __post_init__(self) -> None:
        if self.scope not in get_args(Scope):
            raise SettingError(f"has the scope {self.scope!r}. Use {listing(get_args(Scope))}")

    @property
    def spec(self) -> StepSpec:
        """The step as a record stores it, with every default of a `Step` spelled out."""
        settings = self.settings
        if not (self.is_step or self.is_library):
            params = self.source.get_params().items()
            settings = {name: value for name, value in params if not hasattr(value, "get_params")}
        return StepSpec(self.name, json_safe(settings))

    @cached_property
    def scope(self) -> Scope:
        if self.is_library:
            return "trial" if is_stateless(self.source) else "fitted"
        declared: Scope = getattr(self.source, "scope", "fitted")
        if declared == "subject" and self.is_a(AdaptingStep):
            by = str(self.settings.get("by", "subject")).casefold()
            if by not in ("subject", "session"):
                raise SettingError(f"must be 'subject' or 'session', not {by!r}", "by")
            return "session" if by == "session" else "subject"
        return declared

    @property
    def adapts(self) -> bool:
        """Whether it declares that it looks at a person's trials together."""
        if self.is_a(PersonalClassifier):
            return bool(self.source._adapts_with(self.settings))
        return self.scope in ("subject", "session")

    @property
    def is_step(self) -> bool:
        """Whether it is a `Step`, which declares its input and output."""
        return isinstance(self.source, type)

    def is_a(self, *classes: type) -> bool:
        return self.is_step and issubclass(self.source, classes)

    @cached_property
    def is_ours(self) -> bool:
        """Whether its class is built in. A subclass is not, as it may break any promise."""
        return self.is_step and self.source.__module__.startswith("bciexp.")

    @property
    def needs_probe(self) -> bool:
        """Whether it runs code of which we cannot know what it looks at."""
        return not self.is_ours or self.source.runs_other_code

    @cached_property
    def is_cacheable(self) -> bool:
        """Whether the cache can tell when its code changes, and so may store what it computes."""
        return (self.is_ours or self.is_library) and is_json(self.settings)

    @cached_property
    def labels_singly(self) -> bool:
        """Whether its labels are right only if it is asked for one at a time."""
        return not self.is_step and truncates_labels(self.source)

    @property
    def rejects_trials(self) -> bool:
        return self.is_a(Rejection)

    def is_given(self, name: str) -> bool:
        """Whether this argument is filled in for it."""
        if self.is_library:
            return name in data_settings(type(self.source)) and name not in self.settings
        return self.is_step and name in context_of(self.source)

    @property
    def uses_device(self) -> bool:
        return self.is_given("device")

    @cached_property
    def facts(self) -> frozenset[str]:
        """All that it asks to know of its trials."""
        return frozenset(fact for asked in self.requests.values() for fact in asked.values())

    @cached_property
    def key(self) -> str:
        """Equal for recipes that compute the same. Unless `is_cacheable`, within one launch."""
        if self.is_cacheable and self.is_library:
            # The installed versions are in every cache key. An editable install can outrun its own.
            package = sys.modules[self.name.partition(".")[0]]
            return digest(self.name, sorted(self.settings.items()), package.__version__)
        if self.is_cacheable:
            return digest(self.name, dict(self.settings), *filter(None, [self.files_mark]))
        try:
            return digest(
                cloudpickle.dumps((self.source, dict(self.settings), self.requests)),
                self.files_mark,
            )
        except Exception:  # it holds a lock, say; then it shares nothing
            return uuid.uuid4().hex

    def build(self, layout: Layout, seed: int) -> Any:
        """A new, unfitted estimator for data of this layout."""
        if not self.is_step:
            return self._cloned(layout, seed)
        self.require_kind(layout.kind, self.source.takes)
        context = vars(layout) | vars(run_context()) | {"random_state": seed}
        return self.source(**self.settings, **{n: context[n] for n in context_of(self.source)})

    def require_same_files(self) -> None:
        """Or results would be stored under the key of other files."""
        if self.files_mark and self.files_mark != self.source.files_hash(self.settings):
            raise DataError(
                f"the files of the step {self.name} have changed since the launch, or differ on a "
                "worker. Give every worker the same ones, and launch again"
            )

    def require_kind(self, kind: DataKind, takes: Sequence[DataKind]) -> None:
        """An empty ``takes`` means that what it takes is unknown."""
        if takes and kind not in takes:
            cause = f"{self.name} takes {' or '.join(takes)}, but gets {kind}"
            cure = _CURES.get((kind, takes[0]), "Move it further up")
            raise SettingError(f"{cause}. {cure}")

    def _cloned(self, layout: Layout, seed: int) -> Any:
        estimator, filled = clone(self.source), {}
        for name, value in estimator.get_params().items():
            if name.rpartition("__")[2] == "random_state" and value is None:
                filled[name] = seed
            elif is_helper_class(type(value)) and getattr(value, "random_state", 0) is None:
                value.random_state = seed
        estimator = estimator.set_params(**filled)
        if self.is_library and (
            names := list(filter(self.is_given, data_settings(type(estimator))))
        ):
            # Some of MNE's constructors keep more of a setting than set_params replaces.
            return clone(estimator.set_params(**{n: from_layout(n, layout) for n in names}))
        return estimator


# What to do when a step gets one kind of data and takes another.
_CURES = {
    ("signals", "covariances"): "Put 'covariance' before it",
    ("signals", "features"): "Put steps that make features before it, such as 'covariance', 'csp'",
    ("covariances", "features"): "Put 'csp' or 'tangent_space' before it",
    ("signals", "band covariances"): "Put 'filter_bank' before it",
    ("covariances", "band covariances"): "Put 'filter_bank' in place of 'covariance'",
    ("band covariances", "features"): "Put 'fbcsp' or 'log_map' before it",
    ("band covariances", "covariances"): "Covariances in bands go to 'fbcsp' or 'log_map'",
    ("labels", "features"): "A classifier must be the last step",
}
