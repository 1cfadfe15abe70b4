"""A recipe: one step of a pipeline, checked, from which each fit builds a new estimator.

`bciexp.building` makes recipes from a spec, and a `Pipeline` holds them. A recipe is never fitted,
so all folds can share it. It also answers what the walk and the cache need to know of the step.
"""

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
from bciexp.pipeline.routing import Requests
from bciexp.pipeline.step import AdaptingStep, PersonalClassifier, Rejection, Scope
from bciexp.settings import context_of, is_json, json_safe
from bciexp.spec.pipelines import StepSpec


@dataclass(frozen=True, eq=False)
class Recipe:
    """One step of a pipeline, ready to be built.

    Attributes
    ----------
    source : a `Step` class, which is built with ``settings``, or any other estimator, to be cloned
    is_library : whether it is a library's estimator that a file named, such as sklearn.svm.SVC.
        ``settings`` are then those that the file wrote, and ``source`` has them already.
    requests : what its methods ask to know of the trials, through scikit-learn's metadata routing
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
        """What the step looks at to give one trial's result. See `Step.scope`."""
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
        """Whether the step declares that it looks at a person's trials together."""
        if self.is_a(PersonalClassifier):
            return bool(self.source.adapts_with(self.settings))
        return self.scope in ("subject", "session")

    @property
    def is_step(self) -> bool:
        """Whether the source is a `Step` class, which declares its input and output."""
        return isinstance(self.source, type)

    def is_a(self, *classes: type) -> bool:
        """Say whether the source is a `Step` class that derives from one of these."""
        return self.is_step and issubclass(self.source, classes)

    @cached_property
    def is_ours(self) -> bool:
        """Whether the step is built in. A user's subclass is not, as it may break any promise."""
        return self.is_step and self.source.__module__.startswith("bciexp.")

    @property
    def needs_probe(self) -> bool:
        """Whether the step runs foreign code, so that only a probe can show what it looks at."""
        return not self.is_ours or self.source.runs_other_code

    @cached_property
    def is_cacheable(self) -> bool:
        """Whether the cache can tell when the step's code changes, and so may keep its results."""
        return (self.is_ours or self.is_library) and is_json(self.settings)

    @cached_property
    def labels_singly(self) -> bool:
        """Whether the estimator must predict one trial at a time. See `truncates_labels`."""
        return not self.is_step and truncates_labels(self.source)

    @property
    def rejects_trials(self) -> bool:
        return self.is_a(Rejection)

    def is_given(self, name: str) -> bool:
        """Say whether bciexp fills in this argument of the step, such as ``sfreq``."""
        if self.is_library:
            return name in data_settings(type(self.source)) and name not in self.settings
        return self.is_step and name in context_of(self.source)

    @property
    def uses_device(self) -> bool:
        return self.is_given("device")

    @cached_property
    def facts(self) -> frozenset[str]:
        """Everything in ``requests``, such as ``subject`` or ``role``, whichever method asks."""
        return frozenset(fact for asked in self.requests.values() for fact in asked.values())

    @cached_property
    def key(self) -> str:
        """A hash that is equal for recipes that compute the same.

        It holds across launches only if the recipe `is_cacheable`.
        """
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
        except Exception:  # it cannot be pickled, so it shares its results with no other step
            return uuid.uuid4().hex

    def build(self, layout: Layout, seed: int) -> Any:
        """Make a new, unfitted estimator for data of this layout."""
        if not self.is_step:
            return self._cloned(layout, seed)
        self.require_kind(layout.kind, self.source.takes)
        context = vars(layout) | vars(run_context()) | {"random_state": seed}
        filled_in = {name: context[name] for name in context_of(self.source)}
        return self.source(**self.settings, **filled_in)

    def require_same_files(self) -> None:
        """Refuse files that have changed, whose results would be stored under the old key."""
        if self.files_mark and self.files_mark != self.source.files_hash(self.settings):
            raise DataError(
                f"the files of the step {self.name} have changed since the launch, or differ on a "
                "worker. Give every worker the same ones, and launch again"
            )

    def require_kind(self, kind: DataKind, takes: Sequence[DataKind]) -> None:
        """Refuse a kind of data that the step does not take. An empty ``takes`` allows any."""
        if takes and kind not in takes:
            cause = f"{self.name} takes {' or '.join(takes)}, but gets {kind}"
            cure = _CURES.get((kind, takes[0]), "Move it further up")
            raise SettingError(f"{cause}. {cure}")

    def _cloned(self, layout: Layout, seed: int) -> Any:
        """Clone the estimator, seed whatever in it has no seed, and fill in what the data gives."""
        estimator = clone(self.source)
        seeds = {}
        for name, value in estimator.get_params().items():
            if name.rpartition("__")[2] == "random_state" and value is None:
                seeds[name] = seed
            elif is_helper_class(type(value)) and getattr(value, "random_state", 0) is None:
                value.random_state = seed  # a splitter, which has no set_params
        estimator = estimator.set_params(**seeds)
        names = filter(self.is_given, data_settings(type(estimator))) if self.is_library else ()
        from_data = {name: from_layout(name, layout) for name in names}
        # Some of MNE's constructors derive more from a setting than set_params replaces.
        return clone(estimator.set_params(**from_data)) if from_data else estimator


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
