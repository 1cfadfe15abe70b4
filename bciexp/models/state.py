"""A fitted estimator as JSON values, arrays and skops archives. Nothing is pickled."""

import io
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.metadata_routing import MetadataRequest

from bciexp.errors import BciexpError, listing
from bciexp.models.trust import is_trusted
from bciexp.neural import Network
from bciexp.pipeline.step import Step
from bciexp.serialising import is_json

Parts = dict[str, bytes]
"""The members of a model file beside ``model.json``, by their names."""


def fitted_state(estimator: Any, prefix: str, parts: Parts) -> Any:
    """What fitting added, as JSON values. Whatever is larger goes into ``parts``."""
    if not isinstance(estimator, Step):
        return encoded(estimator, prefix, parts)
    fitted = {name: value for name, value in vars(estimator).items() if name.endswith("_")}
    if isinstance(estimator, Network):
        weights = estimator.module_.state_dict().items()
        fitted["module_"] = {name: tensor.numpy(force=True) for name, tensor in weights}
    return encoded(fitted, prefix, parts)


def restored(unfitted: Any, state: Any, parts: Mapping[str, bytes], trusted: list[str]) -> Any:
    """``unfitted`` is a new `Step`, or None for any other estimator."""
    fitted = decoded(state, parts, trusted)
    if unfitted is None:
        return fitted
    vars(unfitted).update({name: value for name, value in fitted.items() if name.endswith("_")})
    if isinstance(unfitted, Network):
        import torch

        from bciexp.neural.seeding import seeded

        with seeded(unfitted.random_state), warnings.catch_warnings(action="ignore"):
            unfitted.module_ = unfitted.new_module()
        unfitted.module_.load_state_dict({k: torch.tensor(v) for k, v in fitted["module_"].items()})
        unfitted.module_.to(unfitted.device)  # a module may make its tensors only as it loads them
    return unfitted


def encoded(value: Any, name: str, parts: Parts) -> Any:
    if is_json(value):
        return {"value": value}
    if isinstance(value, Mapping):
        return {"items": {key: encoded(v, f"{name}/{key}", parts) for key, v in value.items()}}
    if isinstance(value, np.ndarray | np.generic) and value.dtype != object:
        stream = io.BytesIO()
        np.save(stream, value, allow_pickle=False)
        parts[f"{name}.npy"] = stream.getvalue()
        return {"array": f"{name}.npy"}
    import skops.io

    _name_request_owners(value, set())
    try:
        parts[f"{name}.skops"] = skops.io.dumps(value)
    except Exception as error:
        cause = f"{type(value).__name__} cannot be saved without pickle ({error})"
        raise BciexpError(f"{cause}. Use another estimator") from error
    return {"skops": f"{name}.skops"}


def decoded(state: Mapping[str, Any], parts: Mapping[str, bytes], trusted: list[str]) -> Any:
    if "value" in state:
        return state["value"]
    if "items" in state:
        return {key: decoded(item, parts, trusted) for key, item in state["items"].items()}
    if "array" in state:
        return np.load(io.BytesIO(parts[state["array"]]), allow_pickle=False)
    import skops.io

    content = parts[state["skops"]]
    named = skops.io.get_untrusted_types(data=content)
    if unknown := [name for name in named if name not in trusted and not is_trusted(name)]:
        raise needs_code(sorted(unknown))
    return skops.io.loads(content, trusted=named)


def _name_request_owners(value: Any, seen: set[int]) -> None:
    """A request for metadata points back at its estimator, and skops cannot save a circle.

    It does so only for the sake of error messages, where a name serves as well.
    """
    if id(value) in seen:
        return
    seen.add(id(value))
    inside: Iterable[Any] = ()
    if isinstance(value, Mapping | list | tuple):
        inside = value.values() if isinstance(value, Mapping) else value
    elif type(value).__module__ == MetadataRequest.__module__:
        if isinstance(getattr(value, "owner", None), BaseEstimator):
            value.owner = type(value.owner).__name__
        inside = vars(value).values()
    elif isinstance(value, BaseEstimator):
        inside = vars(value).values()
    for item in inside:
        _name_request_owners(item, seen)


def needs_code(names: list[str]) -> BciexpError:
    return BciexpError(
        f"uses {listing(names)}, and a model file holds no code. From Python, pass that to "
        "load_model(path, own=[...])"
    )
