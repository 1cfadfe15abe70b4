"""A training that a later launch can go on with, to the same result."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch

from bciexp.dsp import Array
from bciexp.pipeline.context import Drafts, clock, credit

# Between two saves, training takes at least this long, and this many times as long as a save.
_LEAST_S, _TRAINING_PER_SAVE = 0.3, 30


class TrainingCheckpoint:
    """The state of one training. Reported times count the earlier launches, and not the saving."""

    def __init__(self, drafts: Drafts, key: str) -> None:
        self._drafts, self._key = drafts, key
        self._start = clock()
        self._due = self._start + _LEAST_S

    def load(self) -> dict[str, Any] | None:
        before = clock()
        if (found := self._drafts.load(self._key)) is None:
            return None
        arrays, facts = found
        state: dict[str, Any] = _decoded(facts["state"], arrays)
        credit(facts["seconds"] - (clock() - before))
        self._due = clock() + _LEAST_S
        return state

    def save_if_due(self, state: Callable[[], Mapping[str, Any]]) -> None:
        if (before := clock()) < self._due:
            return
        arrays: dict[str, Array] = {}
        facts = {"state": _encoded(state(), arrays), "seconds": before - self._start}
        self._drafts.save(self._key, arrays, facts)
        credit(-(cost := clock() - before))
        self._due = clock() + max(_LEAST_S, _TRAINING_PER_SAVE * cost)


def _encoded(value: Any, arrays: dict[str, Array]) -> Any:
    if isinstance(value, torch.Tensor | np.ndarray):
        is_tensor, name = isinstance(value, torch.Tensor), f"a{len(arrays)}"
        arrays[name] = value.numpy(force=True) if isinstance(value, torch.Tensor) else value
        return {"tensor" if is_tensor else "array": name}
    if isinstance(value, Mapping):
        return {"items": [[key, _encoded(item, arrays)] for key, item in value.items()]}
    if isinstance(value, list | tuple):
        return {type(value).__name__: [_encoded(item, arrays) for item in value]}
    return value.item() if isinstance(value, np.generic) else value


def _decoded(value: Any, arrays: Mapping[str, Array]) -> Any:
    if not isinstance(value, dict):
        return value
    [(kind, content)] = value.items()
    if kind in ("tensor", "array"):
        return torch.tensor(arrays[content]) if kind == "tensor" else arrays[content]
    if kind == "items":
        return {key: _decoded(item, arrays) for key, item in content}
    items = [_decoded(item, arrays) for item in content]
    return tuple(items) if kind == "tuple" else items
