"""Saving a training as it goes, so that a later launch can go on with it to the same result.

The state is kept as arrays and JSON values, never as a pickle.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch

from bciexp.pipeline.context import Drafts, clock, credit

# Between two saves, training takes at least this long, and this many times as long as a save.
_LEAST_S = 0.3
_TRAINING_PER_SAVE = 30


class TrainingCheckpoint:
    """The saved state of one training.

    The fit's reported time counts the training in earlier launches, but not saving and loading.
    """

    def __init__(self, drafts: Drafts, key: str) -> None:
        self._drafts = drafts
        self._key = key
        self._training_began = clock()
        self._next_save = self._training_began + _LEAST_S

    def load(self) -> dict[str, Any] | None:
        """Return the state that an earlier launch saved, if there is one."""
        loading_began = clock()
        draft = self._drafts.get(self._key)
        if draft is None:
            return None
        state: dict[str, Any] = _with_tensors(draft["state"])
        loading_s = clock() - loading_began
        credit(draft["seconds"] - loading_s)
        self._next_save = clock() + _LEAST_S
        return state

    def save_if_due(self, get_state: Callable[[], Mapping[str, Any]]) -> None:
        """Save the state, unless the last save is too recent for another to be worth its time."""
        saving_began = clock()
        if saving_began < self._next_save:
            return
        training_s = saving_began - self._training_began
        self._drafts.put(self._key, {"state": _with_arrays(get_state()), "seconds": training_s})
        saving_s = clock() - saving_began
        credit(-saving_s)
        self._next_save = clock() + max(_LEAST_S, _TRAINING_PER_SAVE * saving_s)


def _with_arrays(value: Any) -> Any:
    """Replace each tensor in a nested value by ``{"tensor": array}``, as drafts hold no tensors."""
    match value:
        case torch.Tensor():
            return {"tensor": value.numpy(force=True)}
        case Mapping():
            return {key: _with_arrays(item) for key, item in value.items()}
        case list() | tuple():
            return type(value)(map(_with_arrays, value))
    return value


def _with_tensors(value: Any) -> Any:
    """Undo `_with_arrays`."""
    match value:
        case {"tensor": np.ndarray() as array}:
            return torch.tensor(array)
        case Mapping():
            return {key: _with_tensors(item) for key, item in value.items()}
        case list() | tuple():
            return type(value)(map(_with_tensors, value))
    return value
