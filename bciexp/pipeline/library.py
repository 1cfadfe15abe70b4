"""Third-party estimators as steps: which ones an experiment file may name, and their properties.

An experiment file must not run arbitrary code, so it may name only estimator classes in `PACKAGES`.
bciexp's own `Step` classes declare their properties. For third-party estimators, the tables in this
module supply them.
"""

import inspect
import re
import warnings
from contextlib import nullcontext
from importlib import import_module
from pkgutil import iter_modules
from typing import Any, cast

import numpy as np
from cachetools import cached
from sklearn.base import BaseEstimator
from sklearn.utils import get_tags

from bciexp.dsp import Array
from bciexp.errors import InstallError, SettingError, cause_of, listing, unknown
from bciexp.paradigms.layout import DataKind, Layout
from bciexp.pipeline.step import Step

PACKAGES = ("sklearn", "pyriemann", "mne.decoding", "moabb.pipelines")
MNE_CITATION = "MNE-Python: Gramfort and others, Frontiers in Neuroscience 7, 2013"

_PUBLIC_NAME = re.compile(r"[A-Za-z]\w*(\.[A-Za-z]\w*)+", re.ASCII)
_NOT_LIBRARY_CODE = re.compile(r"\.(tests|conftest|externals|experimental|setup)\.")
# Splitters and Gaussian-process kernels are not estimators, but may be an estimator's parameters.
_HELPER_MODULES = ("sklearn.model_selection._split", "sklearn.gaussian_process.kernels")
# These learn nothing in fit, so their output can be computed once and shared by all folds.
_STATELESS = (
    "pyriemann.estimation.Covariances",
    "moabb.pipelines.features.AugmentedDataset",
    "moabb.pipelines.features.LogVariance",
)
# Only these MNE estimators require an `info`. Giving it to others would change their rank estimate.
_NEEDING_INFO = ("FilterEstimator", "SSD")
_TAKING_COVARIANCES = ("pyriemann.classification.", "pyriemann.tangentspace.")
_TAKING_EPOCHS = (
    "moabb.pipelines.classification.",
    "moabb.pipelines.features.Convert_Epoch_Array",
    "moabb.pipelines.features.Resampler_Epoch",
)
_CITATIONS = {
    "pyriemann.": "pyRiemann: Barachant and others, Zenodo, doi:10.5281/zenodo.593816",
    "mne.decoding.": MNE_CITATION,
}
# The lower-case names of the neural networks of scikit-learn, braindecode and skorch.
_NETWORKS = ("mlpclassifier", "eegclassifier", "neuralnetclassifier")
# These take a random_state, but with their usual solvers it changes nothing or only breaks ties.
_SAME_UNDER_ANY_SEED = (
    *("SVC", "NuSVC", "LinearSVC", "LogisticRegression", "LogisticRegressionCV", "RidgeClassifier"),
    *("PCA", "KernelPCA", "TruncatedSVD", "QuantileTransformer", "AdaBoostClassifier"),
)


def in_packages(name: str) -> bool:
    """Tell whether a dotted name lies in one of the `PACKAGES`.

    >>> in_packages("sklearn.svm.SVC"), in_packages("mne.io.Raw"), in_packages("sklearn_x.SVC")
    (True, False, False)
    """
    return name.casefold().startswith(tuple(f"{package}." for package in PACKAGES))


def library_class(name: str, *, as_setting: bool = False) -> type:
    """Import the estimator class of a dotted name, in any letter case, or raise `SettingError`.

    With ``as_setting``, the name is the value of another estimator's parameter, such as ``cv``, and
    may also be a splitter or a kernel.
    """
    if not in_packages(name) or not _PUBLIC_NAME.fullmatch(name):
        raise SettingError(
            f"{name} is not a public name in {listing(PACKAGES)}, and a file may name nothing "
            "else. Use one of their estimators, or import yours in a file of --code, as own.NAME"
        )
    path, _, class_name = name.rpartition(".")
    module = _import_library_module(path.lower())
    spellings = {attribute.casefold(): attribute for attribute in dir(module)}
    corrected = spellings.get(class_name.casefold(), class_name)
    try:
        item: Any = getattr(module, class_name if hasattr(module, class_name) else corrected, None)
    except ImportError as error:  # raised for scikit-learn's experimental estimators
        raise SettingError(f"{name} cannot be used from a file: {cause_of(error)}") from None
    if _is_estimator_class(item) or (as_setting and is_helper_class(item)):
        return cast(type, item)

    estimators = [key for key, value in vars(module).items() if _is_estimator_class(value)]
    if item is None and estimators:
        raise SettingError(f"{module.__name__} has {unknown('estimator', class_name, estimators)}")
    if as_setting and inspect.isfunction(item):
        advice = "A file can name no function but own.NAME. Call it from a file of --code"
    elif estimators:
        advice = f"Choose from: {listing(estimators)}"
    else:
        advice = "Name one in full, as in sklearn.svm.SVC"
    raise SettingError(f"{name} is not an estimator: a class that can be fitted. {advice}")


def _import_library_module(path: str) -> Any:
    if _NOT_LIBRARY_CODE.search(f"{path}."):  # the dot lets the last component match too
        raise SettingError(f"{path} holds no estimator. Name one, such as sklearn.svm.SVC")
    try:
        with warnings.catch_warnings(action="ignore"):
            return import_module(path)
    except ModuleNotFoundError as error:
        if not in_packages(error.name or ""):
            raise InstallError(f"{path} needs {error.name}. Install it") from None
        # The missing module is part of the path itself, so the user has misspelt it.
        parent, _, absent = str(error.name).rpartition(".")
        siblings = iter_modules(getattr(import_module(parent), "__path__", []))
        public = [module.name for module in siblings if not module.name.startswith("_")]
        raise SettingError(f"{parent} has {unknown('module', absent, public)}") from None


def _is_estimator_class(item: Any) -> bool:
    # Check the defining module, because a module also exposes every class that it imports.
    return (
        isinstance(item, type)
        and issubclass(item, BaseEstimator)
        and in_packages(full_name(item))
        and hasattr(item, "fit")
        and not inspect.isabstract(item)
    )


def is_helper_class(item: Any) -> bool:
    """Tell whether ``item`` is a scikit-learn splitter class or kernel class."""
    return (
        isinstance(item, type)
        and item.__module__ in _HELPER_MODULES
        and not inspect.isabstract(item)
    )


def full_name(item: Any) -> str:
    """Return the module and the name of a class or a function, or else of an object's class."""
    named = item if hasattr(item, "__qualname__") else type(item)
    return f"{named.__module__}.{named.__name__}"


def public_name(cls: type) -> str | None:
    """Return the dotted name that an experiment file can use for this class, or None."""
    public_module = cls.__module__.partition("._")[0]  # sklearn.svm._classes -> sklearn.svm
    name = f"{public_module}.{cls.__name__}"
    try:
        return name if library_class(name, as_setting=True) is cls else None
    except SettingError:
        return None


def estimators_in(estimator: Any) -> list[Any]:
    """List an estimator, and the estimators among its settings at any depth."""
    settings = estimator.get_params().values() if hasattr(estimator, "get_params") else ()
    return [estimator, *(value for value in settings if hasattr(value, "fit"))]


def is_stateless(estimator: Any) -> bool:
    """Tell whether an estimator is known to learn nothing in its ``fit``."""
    return full_name(estimator) in _STATELESS


def kinds_taken(estimator: Any) -> tuple[DataKind, ...]:
    """Return the kinds of data that an estimator accepts, or an empty tuple if that is unknown."""
    name = full_name(estimator)
    if name.startswith(_TAKING_COVARIANCES):
        return ("covariances",)
    # A meta-estimator accepts whatever its inner estimators do, which is unknown here.
    if not name.startswith("sklearn.") or len(estimators_in(estimator)) > 1:
        return ()
    try:
        # A scikit-learn estimator that validates its input needs a 2-D array of features.
        return () if get_tags(estimator).no_validation else ("features",)
    except AttributeError:  # a meta-estimator whose inner estimator is not set
        return ()


def takes_epochs(estimator: Any) -> bool:
    """Tell whether an estimator needs MNE's ``Epochs`` in place of an array."""
    return full_name(estimator).startswith(_TAKING_EPOCHS)


def truncates_labels(estimator: Any) -> bool:
    """Tell whether an estimator truncates its predicted labels to the length of the first one.

    pyRiemann's nearest neighbours do, so they must predict one trial at a time.
    """
    return "pyriemann.classification.KNearestNeighbor" in map(full_name, estimators_in(estimator))


def needs_occlusion(source: Any) -> bool:
    """Tell whether a step has no spatial patterns, so only masking its input can explain it.

    ``source`` is a `Step` class, or an estimator whose nested estimators are checked too.
    """
    classes = [source] if isinstance(source, type) else map(type, estimators_in(source))
    return any(
        cls.needs_occlusion if issubclass(cls, Step) else cls.__name__ == "TangentSpace"
        for cls in classes
    )


def varies_with_seed(estimator: Any) -> bool:
    """Tell whether another seed would change an estimator's fit, or that of one inside it."""
    return any(
        hasattr(part, "random_state") and type(part).__name__ not in _SAME_UNDER_ANY_SEED
        for part in estimators_in(estimator)
    )


def is_library_network(name: str) -> bool:
    """Tell whether an estimator's name, with or without its module, is a neural network's."""
    return name.rpartition(".")[2].casefold() in _NETWORKS


def library_citations(name: str) -> list[str]:
    """Return the citation of an estimator's library. Every report cites scikit-learn anyway."""
    return [source for prefix, source in _CITATIONS.items() if name.casefold().startswith(prefix)]


@cached({})
def data_settings(cls: type) -> frozenset[str]:
    """Name an estimator's parameters that are filled in from the data, unless the user sets them.

    Their defaults, such as a rate of 1 Hz, would give a wrong result and no error.
    """
    package = cls.__module__.partition(".")[0]
    names = {"mne": {"sfreq"}, "pyriemann": {"fs"}, "moabb": {"freq_map"}}.get(package, set())
    if package == "mne" and cls.__name__ in _NEEDING_INFO:
        names.add("info")
    return frozenset(names & inspect.signature(cls).parameters.keys())


def from_layout(setting: str, layout: Layout) -> Any:
    """Return the value of one of the `data_settings`, from the description of the step's input."""
    if setting == "info":
        return _mne_info(layout)
    if setting == "freq_map":
        return {name: hz for name, hz in layout.frequencies if hz} or None  # 0 Hz means rest
    return layout.sfreq  # "sfreq" or "fs"


def as_epochs(X: Array, layout: Layout, labels: Array | None) -> Any:
    """Make MNE's ``Epochs`` of ``X`` (n_trials, n_channels, n_samples), in the same unit.

    Only training trials have ``labels`` (n_trials,). Without labels, all get the event "trial".
    """
    import mne

    names, codes = np.unique(["trial"] * len(X) if labels is None else labels, return_inverse=True)
    onsets = np.arange(len(X)) * X.shape[-1]  # as if the trials were back to back
    events = np.column_stack([onsets, np.zeros(len(X), int), codes + 1])
    event_ids = {str(name): code for code, name in enumerate(names, 1)}
    return mne.EpochsArray(X, _mne_info(layout), events, layout.tmin, event_ids, verbose="error")


def quietly(name: str) -> Any:
    """Return a context that silences MNE's logging, if the estimator of this name uses MNE."""
    uses_mne = name.startswith(("mne.", "moabb."))
    return import_module("mne").use_log_level("warning") if uses_mne else nullcontext()


def _mne_info(layout: Layout) -> Any:
    import mne

    return mne.create_info(list(layout.channels), layout.sfreq, "eeg")
