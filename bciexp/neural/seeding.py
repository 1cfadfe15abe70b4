"""Making a training repeat: its seeds, its choice of GPU kernels, and its saved random states."""

import os
import random
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch


@contextmanager
def seeded(seed: int, device: str = "cpu") -> Iterator[None]:
    """Seed all that a model may draw from, and give the caller's random states back after."""
    python_state = random.getstate()
    numpy_state = np.random.get_state()  # noqa: NPY002
    with _deterministic_kernels(device), torch.random.fork_rng(devices=_gpus_in_use()):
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
    return {
        "python": random.getstate(),
        "numpy": np.random.get_state(),  # noqa: NPY002
        "torch": torch.get_rng_state(),
        "device": None if device.type == "cpu" else _backend(device).get_rng_state(device),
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
        _backend(device).set_rng_state(states["device"], device)
    for augmentation, state in zip(augmentations, states["augmentations"], strict=True):
        augmentation.rng.set_state(state)


def _gpus_in_use() -> range:
    return range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)


def _backend(device: torch.device) -> Any:
    return getattr(torch, device.type)
