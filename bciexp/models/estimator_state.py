"""Storing fitted estimators in a model file without pickle, and loading only what is safe.

`encoded` turns a value into JSON that may refer to *parts*: other members of the model's zip file.
An array becomes a ``.npy`` part, and any other object an archive of the library skops. `decoded`
loads a skops archive only if every class and function in it is trusted here, or passed by the user.
"""

import io
import json
import zipfile
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import partial
from importlib import import_module
from types import FunctionType
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.metadata_routing import MetadataRequest

from bciexp.code_files import plain_name
from bciexp.errors import BciexpError, listing
from bciexp.own_names import OwnCode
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


def decoded(stored: Mapping[str, Any], parts: Parts, own: OwnCode | None = None) -> Any:
    """Rebuild an `encoded` value, which may hold the user's classes and functions in ``own``."""
    if "value" in stored:
        return stored["value"]
    if "items" in stored:
        return {key: decoded(item, parts, own) for key, item in stored["items"].items()}
    if "array" in stored:
        return np.load(io.BytesIO(parts[stored["array"]]), allow_pickle=False)
    import skops.io

    archive = _with_nodes_changed(parts[stored["skops"]], _relocated)
    names = skops.io.get_untrusted_types(data=archive)  # those that skops does not trust itself
    handed_in = {name: find_code(name, own) for name in names if not is_trusted(name)}
    if unknown := [name for name, item in handed_in.items() if item is None]:
        raise needs_code(sorted(unknown))
    # skops finds a class by its module, whose name changes with the content of a --code file.
    new_names = {name: full_name(item) for name, item in handed_in.items()}
    archive = _with_nodes_changed(archive, partial(_renamed, new_names))
    return skops.io.loads(archive, trusted=[new_names.get(name, name) for name in names])


def find_code(name: str, own: OwnCode | None) -> Any:
    """Return what the user has given for a dotted name of a model file, or None."""
    if own is None:
        return None
    name = portable_name(name)
    module, _, attribute = name.rpartition(".")
    in_files = (
        getattr(import_module(other), attribute, None)
        for other in own.files
        if plain_name(other) == module
    )
    if same := [item for item in (*own.objects, *in_files) if code_name(item) == name]:
        return same[0]
    moved = own.get(f"own.{attribute}")  # its file has another name now, or was a script
    return moved if isinstance(moved, type | FunctionType) else None


def needs_code(names: list[str]) -> BciexpError:
    """Make the error for a model that needs user-defined classes which were not passed."""
    return BciexpError(
        f"uses {listing(map(plain_name, names))}, and a model file holds no code. Name its file "
        "with --code FILE. From Python, pass the file or the object to load_model(path, own=[...])"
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
    module, _, attribute = plain_name(name).rpartition(".")
    return f"{_built_in_package(module) or module}.{attribute}"


def code_name(item: Any) -> str:
    """Return the name by which a model file refers to a class, or to an object's class."""
    return portable_name(full_name(item))


def _built_in_package(module: str) -> str | None:
    """Return the package of built-in classes that a module lies in, if any."""
    return next((name for name in _BUILT_IN_PACKAGES if f"{module}.".startswith(f"{name}.")), None)


def _with_nodes_changed(archive: bytes, change: Callable[[dict[str, Any]], Any]) -> bytes:
    """Apply a function to each node of the schema in a skops archive."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(archive)) as stored:
        old = stored.read("schema.json")
        if (new := json.loads(old, object_hook=change)) == json.loads(old):
            return archive
        schema = json.dumps(new).encode()
        with zipfile.ZipFile(buffer, "w") as current:
            for name in stored.namelist():
                current.writestr(name, schema if name == "schema.json" else stored.read(name))
    return buffer.getvalue()


def _renamed(new_names: Mapping[str, str], node: dict[str, Any]) -> dict[str, Any]:
    if (new := new_names.get(f"{node.get('__module__')}.{node.get('__class__')}")) is None:
        return node
    module, _, name = new.rpartition(".")
    return node | {"__module__": module, "__class__": name}


def _relocated(node: dict[str, Any]) -> dict[str, Any]:
    """Point the node of a built-in class to the module that defines it in this release.

    A user's estimator may hold built-in steps, and skops finds a class by its module.
    """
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
