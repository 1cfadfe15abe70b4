"""Seeding a training, and saving checkpoints from which an interrupted training can resume.

The same seed gives the same result, however often the training is interrupted. Checkpoints hold
arrays and JSON values, never pickles.
"""

import os
import random
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch

from bciexp.pipeline.context import Drafts, clock, credit

_MIN_SAVE_INTERVAL_S = 0.3  # the minimum seconds between two saves
_TRAINING_PER_SAVE = 30  # between saves, train at least this many times as long as a save takes


@contextmanager
def seeded(seed: int, device: str = "cpu") -> Iterator[None]:
    """Seed Python, NumPy and torch, and restore the caller's random states afterwards."""
    python_state = random.getstate()
    numpy_state = np.random.get_state()  # noqa: NPY002
    # Save the GPUs' random states only if CUDA is in use, as asking for them would initialise it.
    n_gpus = torch.cuda.device_count() if torch.cuda.is_initialized() else 0
    with _deterministic_kernels(device), torch.random.fork_rng(devices=range(n_gpus)):
        # torch.manual_seed seeds every device type, which takes longer than a small network needs
        # to predict. So on the CPU, seed only the CPU's generator.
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
    """Use deterministic GPU kernels. torch warns about operations that have none."""
    cudnn = torch.backends.cudnn
    with ExitStack() as stack:
        for name, value in (("deterministic", True), ("benchmark", False)):
            stack.callback(setattr, cudnn, name, getattr(cudnn, name))
            setattr(cudnn, name, value)
        if device.startswith("cuda"):
            os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")  # deterministic cuBLAS
            stack.enter_context(torch.cuda.device(device))
            if not torch.are_deterministic_algorithms_enabled():
                stack.callback(torch.use_deterministic_algorithms, False)
                torch.use_deterministic_algorithms(True, warn_only=True)
        yield


def random_states(device: torch.device, augmentations: Sequence[Any]) -> dict[str, Any]:
    """Return the states of the generators that `seeded` seeds, and of each augmentation's."""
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
    """Restore the states that `random_states` returned."""
    random.setstate(states["python"])
    np.random.set_state(states["numpy"])  # noqa: NPY002
    torch.set_rng_state(states["torch"])
    if states["device"] is not None:
        torch.get_device_module(device).set_rng_state(states["device"], device)
    for augmentation, state in zip(augmentations, states["augmentations"], strict=True):
        augmentation.rng.set_state(state)


class TrainingCheckpoint:
    """The saved state of one training, under ``key`` in ``drafts``, a key-value store.

    The reported fit time is read from `clock`, and ``credit(seconds)`` moves that clock forwards or
    back. It is moved so as to include the training before an interruption, and to exclude the time
    spent on saving and loading.
    """

    def __init__(self, drafts: Drafts, key: str) -> None:
        self._store = drafts
        self._key = key
        self._training_start_time = clock()
        self._next_save_time = self._training_start_time + _MIN_SAVE_INTERVAL_S

    def load(self) -> dict[str, Any] | None:
        """Return the state that an interrupted training saved, if there is one."""
        start_time = clock()
        saved = self._store.get(self._key)
        if saved is None:
            return None
        state: dict[str, Any] = _arrays_to_tensors(saved["state"])
        loading_s = clock() - start_time
        credit(saved["seconds"] - loading_s)
        self._next_save_time = clock() + _MIN_SAVE_INTERVAL_S
        return state

    def save_if_due(self, get_state: Callable[[], Mapping[str, Any]]) -> None:
        """Save the state, unless the last save was too recent."""
        start_time = clock()
        if start_time < self._next_save_time:
            return
        training_s = start_time - self._training_start_time
        state = _tensors_to_arrays(get_state())
        self._store.put(self._key, {"state": state, "seconds": training_s})
        saving_s = clock() - start_time
        credit(-saving_s)
        self._next_save_time = clock() + max(_MIN_SAVE_INTERVAL_S, _TRAINING_PER_SAVE * saving_s)


def _tensors_to_arrays(value: Any) -> Any:
    """Replace each tensor in a nested value by ``{"tensor": array}``, which can be stored."""
    match value:
        case torch.Tensor():
            return {"tensor": value.numpy(force=True)}
        case Mapping():
            return {key: _tensors_to_arrays(item) for key, item in value.items()}
        case list() | tuple():
            return type(value)(map(_tensors_to_arrays, value))
    return value


def _arrays_to_tensors(value: Any) -> Any:
    match value:
        case {"tensor": np.ndarray() as array}:
            return torch.tensor(array)
        case Mapping():
            return {key: _arrays_to_tensors(item) for key, item in value.items()}
        case list() | tuple():
            return type(value)(map(_arrays_to_tensors, value))
    return value
