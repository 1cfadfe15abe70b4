"""The estimators that a file may name, and what they need in order to run on EEG.

Files are data. Nothing outside these packages is imported for one, and only estimators are built.
"""

import inspect
import re
import warnings
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from importlib import import_module
from pkgutil import iter_modules
from typing import Any, cast

import numpy as np
from cachetools import cached
from sklearn.base import BaseEstimator
from sklearn.utils import get_tags

from bciexp.dsp import Array
from bciexp.errors import InstallError, SettingError, cause_of, listing, unknown
from bciexp.paradigms.layout import Kind, Layout
from bciexp.pipeline.step import Step

PACKAGES = ("sklearn", "pyriemann", "mne.decoding", "moabb.pipelines")

_PUBLIC = re.compile(r"[A-Za-z]\w*(\.[A-Za-z]\w*)+", re.ASCII)
_NOT_LIBRARY_CODE = re.compile(r"\.(tests|conftest|externals|experimental|setup)\.")
# Splitters and Gaussian-process kernels are no estimators, but may be the settings of one.
_HELPER_MODULES = ("sklearn.model_selection._split", "sklearn.gaussian_process.kernels")
# Their fit does nothing, so each trial goes through them once, whatever the number of folds.
_STATELESS = (
    "pyriemann.estimation.Covariances",
    "moabb.pipelines.features.AugmentedDataset",
    "moabb.pipelines.features.LogVariance",
)
# MNE's other estimators get no `info`, as in a script: it would change their estimate of the rank.
_NEEDING_INFO = ("FilterEstimator", "SSD")
_TAKING_MATRICES = ("pyriemann.classification.", "pyriemann.tangentspace.")
_TRUNCATING = "pyriemann.classification.KNearestNeighbor"
_TAKING_EPOCHS = (
    "moabb.pipelines.classification.",
    "moabb.pipelines.features.Convert_Epoch_Array",
    "moabb.pipelines.features.Resampler_Epoch",
)


def in_packages(name: str) -> bool:
    """
    >>> in_packages("sklearn.svm.SVC"), in_packages("mne.io.Raw"), in_packages("sklearn_x.SVC")
    (True, False, False)
    """
    return name.casefold().startswith(tuple(f"{package}." for package in PACKAGES))


def library_class(name: str, *, as_setting: bool = False) -> type:
    """The estimator class of a dotted name, in any letter case."""
    if not in_packages(name) or not _PUBLIC.fullmatch(name):
        raise SettingError(
            f"{name} is not a public name in {listing(PACKAGES)}, and a file may name nothing "
            "else. Use one of their estimators, or pass yours to run_experiment from Python"
        )
    path, _, wanted = name.rpartition(".")
    module = _module(path.lower())
    spelled = {own.casefold(): own for own in dir(module)}.get(wanted.casefold(), wanted)
    try:
        found: Any = getattr(module, wanted if hasattr(module, wanted) else spelled, None)
    except ImportError as error:  # as scikit-learn's experimental estimators raise
        raise SettingError(f"{name} cannot be used from a file: {cause_of(error)}") from None
    if is_estimator_class(found) or (as_setting and is_helper_class(found)):
        return cast(type, found)
    known = [own for own, item in vars(module).items() if is_estimator_class(item)]
    if found is None and known:
        raise SettingError(f"{module.__name__} has {unknown('estimator', wanted, known)}")
    cure = f"Choose from: {listing(known)}" if known else "Name one in full, as in sklearn.svm.SVC"
    if as_setting and inspect.isfunction(found):
        cure = "A file can name no function. Pass the estimator from Python"
    raise SettingError(f"{name} is not an estimator: a class that can be fitted. {cure}")


def is_estimator_class(item: Any) -> bool:
    """Where it is defined counts, as these packages' modules hold all that they import."""
    return (
        isinstance(item, type)
        and issubclass(item, BaseEstimator)
        and in_packages(full_name(item))
        and hasattr(item, "fit")
        and not inspect.isabstract(item)
    )


def is_helper_class(item: Any) -> bool:
    return (
        isinstance(item, type)
        and item.__module__ in _HELPER_MODULES
        and not inspect.isabstract(item)
    )


def full_name(item: Any) -> str:
    """Of a class or a function, or else of an object's class."""
    named = item if hasattr(item, "__qualname__") else type(item)
    return f"{named.__module__}.{named.__name__}"


def public_name(cls: type) -> str | None:
    """The name by which a file gets this class, if there is one."""
    path = cls.__module__.partition("._")[0]
    try:
        name = f"{path}.{cls.__name__}"
        return name if library_class(name, as_setting=True) is cls else None
    except SettingError:
        return None


def is_stateless(estimator: Any) -> bool:
    return full_name(estimator) in _STATELESS


def kinds_taken(estimator: Any) -> tuple[Kind, ...]:
    """What a library's estimator is sure to need; empty where that is unknown."""
    name = full_name(estimator)
    if name.startswith(_TAKING_MATRICES):
        return ("covariances",)
    if not name.startswith("sklearn.") or len(estimators_in(estimator)) > 1:
        return ()
    try:
        return () if get_tags(estimator).no_validation else ("features",)
    except AttributeError:  # it asks an inner estimator, and has none
        return ()


def estimators_in(estimator: Any) -> list[Any]:
    """Itself, and those among its settings at any depth."""
    settings = estimator.get_params().values() if hasattr(estimator, "get_params") else ()
    return [estimator, *(own for own in settings if hasattr(own, "fit"))]


def needs_occlusion(source: Any) -> bool:
    """Tell whether a step's class, an estimator or one inside it has no spatial patterns."""
    classes = [source] if isinstance(source, type) else map(type, estimators_in(source))
    return any(
        cls.needs_occlusion if issubclass(cls, Step) else cls.__name__ == "TangentSpace"
        for cls in classes
    )


def truncates_labels(estimator: Any) -> bool:
    """pyRiemann's nearest neighbours cut all of a batch's labels to the length of the first."""
    return _TRUNCATING in map(full_name, estimators_in(estimator))


def takes_epochs(estimator: Any) -> bool:
    return full_name(estimator).startswith(_TAKING_EPOCHS)


@cached({})
def data_settings(cls: type) -> frozenset[str]:
    """The settings that are filled in from the data unless a file gives them.

    Their defaults, such as a rate of 1 Hz, would give a wrong result and no error.
    """
    named = inspect.signature(cls).parameters
    wanted = {
        "mne": {"sfreq", "info"},
        "pyriemann": {"fs"},
        "moabb": {"freq_map"},
    }.get(cls.__module__.partition(".")[0], set())
    if cls.__name__ not in _NEEDING_INFO:
        wanted.discard("info")
    return frozenset(wanted & named.keys())


def from_layout(setting: str, layout: Layout) -> Any:
    """The value of one of `data_settings`."""
    if setting == "info":
        return _info(layout)
    if setting == "freq_map":
        return {name: hz for name, hz in layout.frequencies if hz} or None
    return layout.sfreq


def as_epochs(X: Array, layout: Layout, labels: Array | None) -> Any:
    """MNE's ``Epochs`` of ``X`` (n_trials, n_channels, n_samples), in the same unit.

    Only training trials have ``labels`` (n_trials,). Any others are all of one event.
    """
    import mne

    names, codes = np.unique(["trial"] * len(X) if labels is None else labels, return_inverse=True)
    events = np.column_stack([np.arange(len(X)) * X.shape[-1], np.zeros(len(X), int), codes + 1])
    named: Mapping[str, int] = {str(name): code for code, name in enumerate(names, 1)}
    return mne.EpochsArray(X, _info(layout), events, layout.tmin, named, verbose="error")


def quietly(name: str) -> AbstractContextManager[object]:
    """MNE would tell of every filter that the estimator of this name designs, in every fold."""
    if not name.startswith(("mne.", "moabb.")):
        return nullcontext()
    context: AbstractContextManager[object] = import_module("mne").use_log_level("warning")
    return context


def _info(layout: Layout) -> Any:
    import mne

    return mne.create_info(list(layout.channels), layout.sfreq, "eeg")


def _module(path: str) -> Any:
    if _NOT_LIBRARY_CODE.search(f"{path}."):
        raise SettingError(f"{path} holds no estimator. Name one, such as sklearn.svm.SVC")
    try:
        with warnings.catch_warnings(action="ignore"):
            return import_module(path)
    except ModuleNotFoundError as error:
        if not in_packages(error.name or ""):
            raise InstallError(f"{path} needs {error.name}. Install it") from None
        parent, _, absent = str(error.name).rpartition(".")
        below = iter_modules(getattr(import_module(parent), "__path__", []))
        known = [own.name for own in below if not own.name.startswith("_")]
        raise SettingError(f"{parent} has {unknown('module', absent, known)}") from None
