"""The classes and functions that a model file may name without its user handing them in.

Loading runs the model once, so no function is among them that could be put to another use.
"""

from contextlib import suppress
from importlib import import_module

from sklearn.base import BaseEstimator

from bciexp.pipeline.library import in_packages
from bciexp.pipeline.step import Step

# Their classes hold arrays and settings, and run no code when they are rebuilt.
_PARTS_OF_ESTIMATORS = (
    "sklearn._loss.",
    "sklearn.calibration._CalibratedClassifier",
    "sklearn.cluster._bisect_k_means._BisectingTree",
    "sklearn.ensemble._hist_gradient_boosting.predictor.TreePredictor",
    "sklearn.gaussian_process.kernels.",
    "sklearn.metrics._dist_metrics.",
    "sklearn.metrics._scorer._",
    "sklearn.model_selection._split.",
    "sklearn.neighbors._ball_tree.BallTree",
    "sklearn.neighbors._kd_tree.KDTree",
    "sklearn.neural_network._stochastic_optimizers.",
    "sklearn.tree._tree.Tree",
    "sklearn.utils._bunch.Bunch",
    "sklearn.utils._metadata_requests.",
)
# Their functions compute numbers from arrays.
_FUNCTIONS = (
    "pyriemann.geometry.",
    "sklearn.cluster._kmeans._kmeans_single_",
    "sklearn.feature_selection._mutual_info.",
    "sklearn.feature_selection._univariate_selection.",
    "sklearn.metrics._classification.",
    "sklearn.metrics._ranking.",
)
_OTHER_NAMES = (
    "functools.partial",  # whose function must be trusted too
    "numpy.dtype",
    "numpy.mean",
    "scipy._lib.array_api_compat.numpy._aliases.asarray",
    "scipy.interpolate._bsplines.BSpline",
)


def is_trusted(name: str) -> bool:
    if name in _OTHER_NAMES:
        return True
    module, _, attribute = name.rpartition(".")
    is_ours = name.startswith(("bciexp.steps.", "bciexp.neural."))
    if not (is_ours or in_packages(name)) or {"tests", "conftest"} & set(module.split(".")):
        return False
    item = None
    with suppress(ImportError):
        item = getattr(import_module(module), attribute, None)
    if getattr(item, "__module__", None) != module:
        return False
    if not isinstance(item, type):
        return name.startswith(_FUNCTIONS)
    is_estimator = issubclass(item, Step if is_ours else BaseEstimator)
    return is_estimator or name.startswith(_PARTS_OF_ESTIMATORS)
