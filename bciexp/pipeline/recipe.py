"""`Recipe`: the validated description of one step, from which each fit builds an estimator.

A recipe is never fitted, so all folds can share it.
"""

import sys
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from types import FunctionType
from typing import Any, get_args

import cloudpickle
from sklearn.base import clone

from bciexp.code_trace import CodeTrace, installed_version, is_local, trace_code
from bciexp.errors import DataError, InstallError, Place, SettingError, listing
from bciexp.hashing import digest
from bciexp.own_names import name_in_file, own_name
from bciexp.paradigms.layout import DataKind, Layout
from bciexp.pipeline.context import run_context
from bciexp.pipeline.library import (
    data_settings,
    from_layout,
    is_helper_class,
    is_stateless,
    truncates_labels,
)
from bciexp.pipeline.routing import Requests, fit_takes_groups
from bciexp.pipeline.step import AdaptingStep, PersonalClassifier, Rejection, Scope
from bciexp.settings import context_of, is_json, json_safe
from bciexp.spec.pipelines import StepSpec


@dataclass(frozen=True, eq=False)
class Recipe:
    """One step of a pipeline, ready to be built.

    Attributes
    ----------
    source : one of three things. A `Step` class, which is built with ``settings``; a
        third-party estimator (``is_library``); or a user's estimator. Estimators are cloned.
    is_library : whether it is a third-party estimator named in an experiment file, such as
        sklearn.svm.SVC. ``settings`` are then the file's values, already set on ``source``.
    requests : the trial metadata that each method requests, through scikit-learn's metadata routing
    place : its location in the experiment file, for error messages
    files_hash : a hash of the files that it reads, such as pretrained weights
    written_as : the ``own.NAME`` or the plug-in's name by which an experiment named it, if it did
    """

    name: str
    source: Any
    settings: Mapping[str, Any] = field(default_factory=dict)
    _: KW_ONLY
    is_library: bool = False
    requests: Requests = field(default_factory=dict)
    place: Place = ()
    files_hash: str = ""
    written_as: str = ""

    def __post_init__(self) -> None:
        if self.scope not in get_args(Scope):
            raise SettingError(f"has the scope {self.scope!r}. Use {listing(get_args(Scope))}")

    @property
    def spec(self) -> StepSpec:
        """The step's name and settings, in the form that is saved with the results."""
        settings = self.settings
        if not (
            self.is_step_class or self.is_library
        ):  # a user's estimator: skip nested estimators
            params = self.source.get_params().items()
            settings = {name: value for name, value in params if not hasattr(value, "get_params")}
        return StepSpec(self.written_as or self.name, json_safe(_with_own_names(settings)))

    @cached_property
    def scope(self) -> Scope:
        """What one call sees: a recording, trial, subject, session, or training set (fitted)."""
        if self.is_library:
            return "trial" if is_stateless(self.source) else "fitted"
        declared: Scope = getattr(self.source, "scope", "fitted")
        if declared == "subject" and self.is_a(AdaptingStep):
            # The setting `by` may narrow the adaptation from each subject to each session.
            by = str(self.settings.get("by", "subject")).casefold()
            if by not in ("subject", "session"):
                raise SettingError(f"must be 'subject' or 'session', not {by!r}", "by")
            return "session" if by == "session" else "subject"
        return declared

    @property
    def adapts(self) -> bool:
        """Whether the step declares that it adapts to a person, from their unlabelled trials."""
        if self.is_a(PersonalClassifier):  # a classifier whose settings say whether it adapts
            return bool(self.source.adapts_with(self.settings))
        return self.scope in ("subject", "session")

    @property
    def is_step_class(self) -> bool:
        """Whether the source is a `Step` class, which declares its input and output."""
        return isinstance(self.source, type)

    def is_a(self, *classes: type) -> bool:
        """Say whether the source is a `Step` class that derives from one of these."""
        return self.is_step_class and issubclass(self.source, classes)

    @cached_property
    def is_built_in(self) -> bool:
        """Whether the step is built in. A user's subclass of a built-in step is not."""
        return self.is_step_class and self.source.__module__.startswith("bciexp.")

    @property
    def needs_probe(self) -> bool:
        """Whether the step runs a user's or a library's code, and so needs a data leakage test."""
        return not self.is_built_in or self.source.runs_other_code

    @cached_property
    def has_own_code(self) -> bool:
        """Whether the step, or one of its settings, is a user's object or a plug-in."""
        return not ((self.is_built_in or self.is_library) and is_json(self.settings))

    @cached_property
    def trace(self) -> CodeTrace:
        """What a user's code in this step depends on. It is empty if there is none."""
        if not self.has_own_code:
            return CodeTrace()
        return trace_code((self.source, dict(self.settings), self.requests))

    @property
    def is_cacheable(self) -> bool:
        """Whether the cache can tell when the step's code changes, and so may keep its results."""
        return not self.trace.gap

    @cached_property
    def predicts_one_by_one(self) -> bool:
        """Whether the estimator must predict one trial at a time, to avoid a bug in pyRiemann."""
        return not self.is_step_class and truncates_labels(self.source)

    @cached_property
    def takes_groups(self) -> bool:
        return self.is_step_class and fit_takes_groups(self.source)

    @property
    def rejects_trials(self) -> bool:
        return self.is_a(Rejection)

    @property
    def is_network(self) -> bool:
        return self.is_step_class and self.source.is_network

    def gets_from_bciexp(self, name: str) -> bool:
        """Say whether bciexp fills in this argument of the step, such as ``sfreq``."""
        if self.is_library:
            return name in data_settings(type(self.source)) and name not in self.settings
        return self.is_step_class and name in context_of(self.source)

    @property
    def uses_device(self) -> bool:
        return self.gets_from_bciexp("device")

    @cached_property
    def facts(self) -> frozenset[str]:
        """The names of all the requested metadata, such as ``subject``."""
        # `requests` maps each method to {argument name: metadata name}.
        return frozenset(fact for asked in self.requests.values() for fact in asked.values())

    @cached_property
    def key(self) -> str:
        """A hash that is equal for recipes that compute the same output.

        It is stable between runs of the program only if the recipe `is_cacheable`.
        """
        if self.is_library and not self.has_own_code:
            # Read __version__, because the metadata of an editable install can be out of date.
            package = sys.modules[self.name.partition(".")[0]]
            return digest(self.name, sorted(self.settings.items()), package.__version__)
        if not self.has_own_code:
            files_hashes = [self.files_hash] if self.files_hash else []
            return digest(self.name, dict(self.settings), *files_hashes)
        if self.is_cacheable:
            return digest(self.trace.key, self.files_hash)
        try:
            pickled = cloudpickle.dumps((self.source, dict(self.settings), self.requests))
            return digest(pickled, self.files_hash)
        except Exception:  # it cannot be pickled, so it shares its results with no other step
            return uuid.uuid4().hex

    def build(self, layout: Layout, seed: int) -> Any:
        """Make a new, unfitted estimator for data of this layout."""
        if not self.is_step_class:
            return self._cloned(layout, seed)
        self.require_kind(layout.kind, self.source.takes)
        # The step's constructor marks which of these it wants, such as `sfreq` or `device`.
        context = vars(layout) | vars(run_context()) | {"random_state": seed}
        filled_in = {name: context[name] for name in context_of(self.source)}
        return self.source(**self.settings, **filled_in)

    def require_same_files(self) -> None:
        """Refuse files that have changed, as their results would be cached under the old key."""
        if self.files_hash and self.files_hash != self.source.files_hash(self.settings):
            raise DataError(
                f"the files of the step {self.name} have changed since the launch, or differ on a "
                "worker. Give every worker the same ones, and launch again"
            )

    def require_same_packages(self) -> None:
        """Refuse a worker on which a user's code would import other versions than its key says."""
        for package, version in self.trace.versions.items():
            if installed_version(package) != version:
                raise InstallError(
                    f"a worker lacks {package}, which the step {self.name} uses, or has another "
                    "version of it. Start the workers from the same environment"
                )

    def require_kind(self, kind: DataKind, takes: Sequence[DataKind]) -> None:
        """Refuse a kind of data that the step does not take. An empty ``takes`` allows any."""
        if takes and kind not in takes:
            cause = f"{self.name} takes {' or '.join(takes)}, but gets {kind}"
            advice = _ADVICE.get((kind, takes[0]), "Move it further up")
            raise SettingError(f"{cause}. {advice}")

    def _cloned(self, layout: Layout, seed: int) -> Any:
        """Clone the estimator, seed its unseeded parts, and set parameters such as the rate."""
        estimator = clone(self.source)
        seeds = {}
        for name, value in estimator.get_params().items():
            if name.rpartition("__")[2] == "random_state" and value is None:
                seeds[name] = seed
            elif is_helper_class(type(value)) and getattr(value, "random_state", 0) is None:
                value.random_state = seed  # such as a KFold, which has no set_params
        estimator = estimator.set_params(**seeds)
        if not self.is_library:
            return estimator
        data_arguments = filter(self.gets_from_bciexp, data_settings(type(estimator)))
        from_data = {name: from_layout(name, layout) for name in data_arguments}
        # Clone again: some MNE constructors derive attributes that set_params does not update.
        return clone(estimator.set_params(**from_data)) if from_data else estimator


def _with_own_names(value: Any) -> Any:
    """Put ``own.NAME`` in the place of each class, function, and object of a ``--code`` file."""
    if isinstance(value, Mapping):
        return {key: _with_own_names(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_with_own_names, value))
    is_users = isinstance(value, type | FunctionType) and is_local(value.__module__)
    return own_name(value) if is_users or name_in_file(value) else value


# The advice for an error message, by (the kind of data given, the kind that the step takes).
_ADVICE = {
    ("signals", "covariances"): "Put 'covariance' before it",
    ("signals", "features"): "Put steps that make features before it, such as 'covariance', 'csp'",
    ("covariances", "features"): "Put 'csp' or 'tangent_space' before it",
    ("signals", "band covariances"): "Put 'filter_bank' before it",
    ("covariances", "band covariances"): "Put 'filter_bank' in place of 'covariance'",
    ("band covariances", "features"): "Put 'fbcsp' or 'log_map' before it",
    ("band covariances", "covariances"): "Covariances in bands go to 'fbcsp' or 'log_map'",
    ("labels", "features"): "A classifier must be the last step",
}
