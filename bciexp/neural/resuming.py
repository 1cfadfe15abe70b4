"""Seeding a training, and saving checkpoints from which an interrupted training can resume.

The same seed gives the same result, however often the training is interrupted. Checkpoints hold
arrays and JSON values, never pickles.
"""

import random
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from time import perf_counter
from typing import Any

import numpy as np
import torch
from torch.nn.attention import SDPBackend, sdpa_kernel

from bciexp.neural.devices import start_device
from bciexp.pipeline.context import Drafts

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
        seed_generators(seed, device)
        try:
            yield
        finally:
            random.setstate(python_state)
            np.random.set_state(numpy_state)  # noqa: NPY002


def seed_generators(seed: int, device: str) -> None:
    """Seed the global generators of Python, NumPy and torch."""
    # torch.manual_seed seeds every device type, which takes longer than a small network needs to
    # predict. So on the CPU, seed only the CPU's generator.
    if device == "cpu":
        torch.default_generator.manual_seed(seed)
    else:
        torch.manual_seed(seed)
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002


@contextmanager
def _deterministic_kernels(device: str) -> Iterator[None]:
    """Use deterministic GPU kernels. torch warns about operations that have none."""
    with ExitStack() as stack:

        def change(options: Any, name: str, value: bool) -> None:
            stack.callback(setattr, options, name, getattr(options, name))
            setattr(options, name, value)

        change(torch.backends.cudnn, "deterministic", True)
        change(torch.backends.cudnn, "benchmark", False)
        if device.startswith("cuda"):
            start_device(device)
            stack.enter_context(torch.cuda.device(device))
            # With `warn_only`, torch would choose kernels of attention that are not deterministic.
            stack.enter_context(sdpa_kernel(SDPBackend.MATH))
            if not torch.are_deterministic_algorithms_enabled():
                stack.callback(torch.use_deterministic_algorithms, False)
                torch.use_deterministic_algorithms(True, warn_only=True)
                # That mode would also fill every new tensor with NaN, which costs a kernel each.
                change(torch.utils.deterministic, "fill_uninitialized_memory", False)
        yield


class TrainingCheckpoint:
    """The saved state of one training, under ``key`` in ``drafts``, a key-value store."""

    def __init__(self, drafts: Drafts, key: str) -> None:
        self._store = drafts
        self._key = key
        self._next_save_s = _MIN_SAVE_INTERVAL_S

    def load(self) -> dict[str, Any] | None:
        """Return the state that an interrupted training saved, if there is one."""
        saved = self._store.get(self._key)
        return None if saved is None else dict(_arrays_to_tensors(saved))

    def save_if_due(self, trained_s: float, get_state: Callable[[], Mapping[str, Any]]) -> None:
        """Save the state after so many seconds of training, unless the last save was too recent."""
        if trained_s < self._next_save_s:
            return
        start_time = perf_counter()
        self._store.put(self._key, _tensors_to_arrays(get_state()))
        saving_s = perf_counter() - start_time
        self._next_save_s = trained_s + max(_MIN_SAVE_INTERVAL_S, _TRAINING_PER_SAVE * saving_s)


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
