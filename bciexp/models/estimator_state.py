"""Storing fitted estimators in a model file without pickle, and loading only what is safe.

`encoded` turns a value into JSON that may refer to *parts*: other members of the model's zip file.
An array becomes a ``.npy`` part, and any other object an archive of the library skops. `decoded`
loads a skops archive only if every class and function in it is trusted here, or passed by the user.
"""

import io
import json
import zipfile
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from importlib import import_module
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.metadata_routing import MetadataRequest

from bciexp.errors import BciexpError, listing
from bciexp.pipeline.library import full_name, in_packages
from bciexp.pipeline.step import Step
from bciexp.settings import is_json
from bciexp.steps import STEPS

Parts = dict[str, bytes]
"""The contents of a model file's zip members other than ``model.json``, by name."""

_TORCH_MODULES = "bciexp.neural.modules"  # the package of our `nn.Module` classes
_BUILT_IN_PACKAGES = (_TORCH_MODULES, "bciexp.neural", "bciexp.steps")  # the innermost first

# Name prefixes of trusted helper classes. They hold data, and run no code when they are rebuilt.
_TRUSTED_HELPER_PREFIXES = (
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
# Name prefixes of trusted functions. Loading a model runs it once, so list only functions that
# compute numbers from arrays and have no side effects.
_TRUSTED_FUNCTION_PREFIXES = (
    "pyriemann.geometry.",
    "sklearn.cluster._kmeans._kmeans_single_",
    "sklearn.feature_selection._mutual_info.",
    "sklearn.feature_selection._univariate_selection.",
    "sklearn.metrics._classification.",
    "sklearn.metrics._ranking.",
)
_TRUSTED_NAMES = (
    "functools.partial",  # whose function must be trusted too
    "numpy.dtype",
    "numpy.mean",
    "scipy._lib.array_api_compat.numpy._aliases.asarray",
    "scipy.interpolate._bsplines.BSpline",
)


def encoded(value: Any, path: str, parts: Parts) -> dict[str, Any]:
    """Turn a value into JSON. What JSON cannot hold goes into ``parts``, named by ``path``."""
    if is_json(value):
        return {"value": value}
    if isinstance(value, Mapping):
        items = {key: encoded(item, f"{path}/{key}", parts) for key, item in value.items()}
        return {"items": items}
    if isinstance(value, np.ndarray | np.generic) and value.dtype != object:
        buffer = io.BytesIO()
        np.save(buffer, value, allow_pickle=False)
        parts[f"{path}.npy"] = buffer.getvalue()
        return {"array": f"{path}.npy"}
    import skops.io

    _unlink_request_owners(value, seen=set())
    try:
        parts[f"{path}.skops"] = skops.io.dumps(value)
    except Exception as error:
        cause = f"{type(value).__name__} cannot be saved without pickle ({error})"
        raise BciexpError(f"{cause}. Use another estimator") from error
    return {"skops": f"{path}.skops"}


def decoded(stored: Mapping[str, Any], parts: Parts, handed_in: Collection[str] = ()) -> Any:
    """Rebuild an `encoded` value. ``handed_in`` has the `portable_name` of each user's class."""
    if "value" in stored:
        return stored["value"]
    if "items" in stored:
        return {key: decoded(item, parts, handed_in) for key, item in stored["items"].items()}
    if "array" in stored:
        return np.load(io.BytesIO(parts[stored["array"]]), allow_pickle=False)
    import skops.io

    archive = _with_current_modules(parts[stored["skops"]])
    names = skops.io.get_untrusted_types(data=archive)  # those that skops does not trust itself
    unknown = [name for name in names if not (portable_name(name) in handed_in or is_trusted(name))]
    if unknown:
        raise needs_code(sorted(unknown))
    return skops.io.loads(archive, trusted=names)


def needs_code(names: list[str]) -> BciexpError:
    """Make the error for a model that needs user-defined classes which were not passed."""
    return BciexpError(
        f"uses {listing(names)}, and a model file holds no code. From Python, pass that to "
        "load_model(path, own=[...])"
    )


def is_trusted(name: str) -> bool:
    """Tell whether a model file may name this class or function without the user passing it."""
    if name in _TRUSTED_NAMES:
        return True
    module, _, attribute = name.rpartition(".")
    is_ours = _built_in_package(module) is not None
    is_test_code = bool({"tests", "conftest"} & set(module.split(".")))
    # Check the package before importing anything, as an import runs code. `in_packages` accepts
    # a fixed list of libraries, such as scikit-learn.
    if not (is_ours or in_packages(name)) or is_test_code:
        return False
    item = None
    with suppress(ImportError):
        item = getattr(import_module(module), attribute, None)
    if getattr(item, "__module__", None) != module:  # missing, or defined in another module
        return False
    if not isinstance(item, type):
        return name.startswith(_TRUSTED_FUNCTION_PREFIXES)
    is_estimator = issubclass(item, Step if is_ours else BaseEstimator)
    return is_estimator or name.startswith(_TRUSTED_HELPER_PREFIXES)


def portable_name(name: str) -> str:
    """Leave the module out of a built-in class's dotted name, as it may differ between releases.

    >>> portable_name("bciexp.steps.anywhere.CSP"), portable_name("mine.CSP")
    ('bciexp.steps.CSP', 'mine.CSP')
    """
    module, _, attribute = name.rpartition(".")
    return f"{_built_in_package(module) or module}.{attribute}"


def code_name(item: Any) -> str:
    """Return the name by which a model file refers to a class, or to an object's class."""
    return portable_name(full_name(item))


def _built_in_package(module: str) -> str | None:
    """Return the package of built-in classes that a module lies in, if any."""
    return next((name for name in _BUILT_IN_PACKAGES if f"{module}.".startswith(f"{name}.")), None)


def _with_current_modules(archive: bytes) -> bytes:
    """Point each built-in class in a skops archive to the module that defines it in this release.

    A user's estimator may hold built-in steps, and skops finds a class by its module.
    """
    buffer = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(archive)) as stored:
        schema = stored.read("schema.json")
        if b'"bciexp.' not in schema:
            return archive
        schema = json.dumps(json.loads(schema, object_hook=_relocated)).encode()
        with zipfile.ZipFile(buffer, "w") as current:
            for name in stored.namelist():
                current.writestr(name, schema if name == "schema.json" else stored.read(name))
    return buffer.getvalue()


def _relocated(node: dict[str, Any]) -> dict[str, Any]:
    """Update the module of a skops schema node, if the node is of a built-in class."""
    package = _built_in_package(str(node.get("__module__")))
    if package is None:
        return node
    name = node["__class__"]
    if package == _TORCH_MODULES:
        cls = getattr(import_module(package), name, None)
    else:
        cls = next((STEPS[step] for step in STEPS if STEPS[step].__name__ == name), None)
    return node if cls is None else node | {"__module__": cls.__module__}


def _unlink_request_owners(value: Any, seen: set[int]) -> None:
    """Replace the ``owner`` of each scikit-learn metadata request by the owner's class name.

    An estimator and its request refer to each other, and skops cannot save that cycle. The owner is
    used only in error messages. The whole of ``value`` is searched, and changed in place.
    """
    if id(value) in seen:
        return
    seen.add(id(value))
    children: Iterable[Any] = ()
    if isinstance(value, Mapping):
        children = value.values()
    elif isinstance(value, list | tuple):
        children = value
    elif type(value).__module__ == MetadataRequest.__module__:
        if isinstance(getattr(value, "owner", None), BaseEstimator):
            value.owner = type(value.owner).__name__
        children = vars(value).values()
    elif isinstance(value, BaseEstimator):
        children = vars(value).values()
    for child in children:
        _unlink_request_owners(child, seen)
