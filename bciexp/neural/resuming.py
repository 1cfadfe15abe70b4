"""Making a training repeat, and saving it as it goes so that a later launch can resume it.

The same seed gives the same result, however often the training is interrupted. Its state is kept
as arrays and JSON values, never as a pickle.
"""

import os
import random
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch

from bciexp.pipeline.context import Drafts, clock, credit

# Between two saves, training takes at least this long, and this many times as long as a save.
_LEAST_S = 0.3
_TRAINING_PER_SAVE = 30


@contextmanager
def seeded(seed: int, device: str = "cpu") -> Iterator[None]:
    """Seed all that a model may draw from, and give the caller's random states back after."""
    python_state = random.getstate()
    numpy_state = np.random.get_state()  # noqa: NPY002
    n_gpus = torch.cuda.device_count() if torch.cuda.is_initialized() else 0
    with _deterministic_kernels(device), torch.random.fork_rng(devices=range(n_gpus)):
        # To seed every kind of device takes longer than a small network takes for a trial.
        if device == "cpu":
            torch.default_generator.manual_seed(seed)
        else:
            torch.manual_seed(seed)
        random.seed(seed)
        np.random.seed(seed)  # noqa: NPY002
        try:
            yield
        finally:
            random.setstate(python_state)
            np.random.set_state(numpy_state)  # noqa: NPY002


@contextmanager
def _deterministic_kernels(device: str) -> Iterator[None]:
    """Avoid the GPU kernels that add in a varying order. torch warns where it has no other."""
    cudnn = torch.backends.cudnn
    with ExitStack() as stack:
        for name, value in (("deterministic", True), ("benchmark", False)):
            stack.callback(setattr, cudnn, name, getattr(cudnn, name))
            setattr(cudnn, name, value)
        if device.startswith("cuda"):
            os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
            stack.enter_context(torch.cuda.device(device))
            if not torch.are_deterministic_algorithms_enabled():
                stack.callback(torch.use_deterministic_algorithms, False)
                torch.use_deterministic_algorithms(True, warn_only=True)
        yield


def random_states(device: torch.device, augmentations: Sequence[Any]) -> dict[str, Any]:
    """Return the state of every generator that `seeded` seeds, and of the augmentations' own."""
    on_gpu = device.type != "cpu"
    return {
        "python": random.getstate(),
        "numpy": np.random.get_state(),  # noqa: NPY002
        "torch": torch.get_rng_state(),
        "device": torch.get_device_module(device).get_rng_state(device) if on_gpu else None,
        "augmentations": [augmentation.rng.get_state() for augmentation in augmentations],
    }


def set_random_states(
    states: Mapping[str, Any], device: torch.device, augmentations: Sequence[Any]
) -> None:
    """Put back what `random_states` returned."""
    random.setstate(states["python"])
    np.random.set_state(states["numpy"])  # noqa: NPY002
    torch.set_rng_state(states["torch"])
    if states["device"] is not None:
        torch.get_device_module(device).set_rng_state(states["device"], device)
    for augmentation, state in zip(augmentations, states["augmentations"], strict=True):
        augmentation.rng.set_state(state)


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
