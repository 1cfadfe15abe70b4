"""Other libraries' estimators as steps: which ones a file may name, and what is known of them.

Files are data. Nothing outside `PACKAGES` is imported for one, and only estimators are built. A
`Step` declares what it needs and what it is. These estimators cannot, so that is listed here.
"""

import inspect
import re
import warnings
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
from bciexp.paradigms.layout import DataKind, Layout
from bciexp.pipeline.step import Step

PACKAGES = ("sklearn", "pyriemann", "mne.decoding", "moabb.pipelines")
MNE_CITATION = "MNE-Python: Gramfort and others, Frontiers in Neuroscience 7, 2013"

_PUBLIC_NAME = re.compile(r"[A-Za-z]\w*(\.[A-Za-z]\w*)+", re.ASCII)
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
_TAKING_COVARIANCES = ("pyriemann.classification.", "pyriemann.tangentspace.")
_TRUNCATING_LABELS = "pyriemann.classification.KNearestNeighbor"
_TAKING_EPOCHS = (
    "moabb.pipelines.classification.",
    "moabb.pipelines.features.Convert_Epoch_Array",
    "moabb.pipelines.features.Resampler_Epoch",
)
_CITATIONS = {
    "pyriemann.": "pyRiemann: Barachant and others, Zenodo, doi:10.5281/zenodo.593816",
    "mne.decoding.": MNE_CITATION,
}
# Those of scikit-learn, braindecode and skorch.
_NETWORKS = ("mlpclassifier", "eegclassifier", "neuralnetclassifier")
# They take a random_state, but with their usual solvers it changes nothing, or only breaks ties.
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

    With ``as_setting``, the name is another estimator's setting, and may be a splitter or a kernel.
    """
    if not in_packages(name) or not _PUBLIC_NAME.fullmatch(name):
        raise SettingError(
            f"{name} is not a public name in {listing(PACKAGES)}, and a file may name nothing "
            "else. Use one of their estimators, or pass yours to run_experiment from Python"
        )
    path, _, wanted = name.rpartition(".")
    module = _import_library_module(path.lower())
    spellings = {attribute.casefold(): attribute for attribute in dir(module)}
    try:
        attribute = wanted if hasattr(module, wanted) else spellings.get(wanted.casefold(), wanted)
        item: Any = getattr(module, attribute, None)
    except ImportError as error:  # as scikit-learn's experimental estimators raise
        raise SettingError(f"{name} cannot be used from a file: {cause_of(error)}") from None
    if _is_estimator_class(item) or (as_setting and is_helper_class(item)):
        return cast(type, item)

    estimators = [key for key, value in vars(module).items() if _is_estimator_class(value)]
    if item is None and estimators:
        raise SettingError(f"{module.__name__} has {unknown('estimator', wanted, estimators)}")
    if as_setting and inspect.isfunction(item):
        cure = "A file can name no function. Pass the estimator from Python"
    elif estimators:
        cure = f"Choose from: {listing(estimators)}"
    else:
        cure = "Name one in full, as in sklearn.svm.SVC"
    raise SettingError(f"{name} is not an estimator: a class that can be fitted. {cure}")


def _import_library_module(path: str) -> Any:
    if _NOT_LIBRARY_CODE.search(f"{path}."):
        raise SettingError(f"{path} holds no estimator. Name one, such as sklearn.svm.SVC")
    try:
        with warnings.catch_warnings(action="ignore"):
            return import_module(path)
    except ModuleNotFoundError as error:
        if not in_packages(error.name or ""):
            raise InstallError(f"{path} needs {error.name}. Install it") from None
        parent, _, absent = str(error.name).rpartition(".")
        siblings = iter_modules(getattr(import_module(parent), "__path__", []))
        public = [module.name for module in siblings if not module.name.startswith("_")]
        raise SettingError(f"{parent} has {unknown('module', absent, public)}") from None


def _is_estimator_class(item: Any) -> bool:
    # Where it is defined counts, as these packages' modules also hold all that they import.
    return (
        isinstance(item, type)
        and issubclass(item, BaseEstimator)
        and in_packages(full_name(item))
        and hasattr(item, "fit")
        and not inspect.isabstract(item)
    )


def is_helper_class(item: Any) -> bool:
    """Tell whether something is the class of a splitter or a kernel of scikit-learn's."""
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
    """Return the dotted name by which a file gets this class, if there is one."""
    public_module = cls.__module__.partition("._")[0]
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
    """Return the kinds of data that an estimator is sure to need, or none if that is unknown."""
    name = full_name(estimator)
    if name.startswith(_TAKING_COVARIANCES):
        return ("covariances",)
    if not name.startswith("sklearn.") or len(estimators_in(estimator)) > 1:
        return ()
    try:
        return () if get_tags(estimator).no_validation else ("features",)
    except AttributeError:  # it asks an inner estimator, and has none
        return ()


def takes_epochs(estimator: Any) -> bool:
    """Tell whether an estimator needs MNE's ``Epochs`` in place of an array."""
    return full_name(estimator).startswith(_TAKING_EPOCHS)


def truncates_labels(estimator: Any) -> bool:
    """Tell whether an estimator cuts all of a batch's labels to the length of the first.

    pyRiemann's nearest neighbours do, and so must be asked for one label at a time.
    """
    return _TRUNCATING_LABELS in map(full_name, estimators_in(estimator))


def needs_occlusion(source: Any) -> bool:
    """Tell whether a step's class, an estimator or one inside it has no spatial patterns."""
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
    """Return the source of the library that a dotted name lies in, unless every report has it."""
    return [source for prefix, source in _CITATIONS.items() if name.casefold().startswith(prefix)]


@cached({})
def data_settings(cls: type) -> frozenset[str]:
    """Name the settings of an estimator that are filled in from the data, unless a file gives them.

    Their defaults, such as a rate of 1 Hz, would give a wrong result and no error.
    """
    package = cls.__module__.partition(".")[0]
    names = {"mne": {"sfreq"}, "pyriemann": {"fs"}, "moabb": {"freq_map"}}.get(package, set())
    if package == "mne" and cls.__name__ in _NEEDING_INFO:
        names.add("info")
    return frozenset(names & inspect.signature(cls).parameters.keys())


def from_layout(setting: str, layout: Layout) -> Any:
    """Return the value of one of the `data_settings`."""
    if setting == "info":
        return _mne_info(layout)
    if setting == "freq_map":
        return {name: hz for name, hz in layout.frequencies if hz} or None
    return layout.sfreq


def as_epochs(X: Array, layout: Layout, labels: Array | None) -> Any:
    """Make MNE's ``Epochs`` of ``X`` (n_trials, n_channels, n_samples), in the same unit.

    Only training trials have ``labels`` (n_trials,). Any others are all of one event.
    """
    import mne

    names, codes = np.unique(["trial"] * len(X) if labels is None else labels, return_inverse=True)
    onsets = np.arange(len(X)) * X.shape[-1]
    events = np.column_stack([onsets, np.zeros(len(X), int), codes + 1])
    event_ids = {str(name): code for code, name in enumerate(names, 1)}
    return mne.EpochsArray(X, _mne_info(layout), events, layout.tmin, event_ids, verbose="error")


def quietly(name: str) -> AbstractContextManager[object]:
    """Silence the estimator of this name, where MNE would log every filter that it designs."""
    if not name.startswith(("mne.", "moabb.")):
        return nullcontext()
    context: AbstractContextManager[object] = import_module("mne").use_log_level("warning")
    return context


def _mne_info(layout: Layout) -> Any:
    import mne

    return mne.create_info(list(layout.channels), layout.sfreq, "eeg")
