"""Where torch computes: checking ``--device``, and finding the CPU or GPUs that it stands for."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from bciexp.errors import BciexpError, listing


def check_spelling(device: str) -> str:
    """Return the device's name in lower case, or raise if it is none. It does not import torch."""
    name = str(device).strip().lower()
    if not re.fullmatch(r"auto|cpu|mps|cuda(:\d+)?", name):
        raise BciexpError(f"--device must be auto, cpu, cuda, cuda:N or mps, not {device!r}")
    return name


def find_devices(wanted: str) -> list[str]:
    """List the devices that folds take in turn: for ``auto`` and ``cuda``, every GPU."""
    import torch

    n_cuda = 0 if unusable_gpu() else torch.cuda.device_count()
    gpus = [f"cuda:{index}" for index in range(n_cuda)]
    if torch.backends.mps.is_available():
        gpus.append("mps")
    if wanted == "auto":
        return gpus or ["cpu"]
    if chosen := [name for name in [*gpus, "cpu"] if wanted in (name, name.partition(":")[0])]:
        return chosen
    raise BciexpError(
        f"--device {wanted}: torch {torch.__version__} finds no such device here. "
        f"Choose from: {listing([*gpus, 'cpu', 'auto'])}. {unusable_gpu()}".rstrip(". ")
    )


def unusable_gpu() -> str:
    """Say so if torch counts a GPU that it cannot use, as with an old driver. Else it is empty."""
    import torch

    with warnings.catch_warnings(action="ignore"):
        if not torch.cuda.device_count() or torch.cuda.is_available():
            return ""
    return (
        f"torch {torch.__version__} sees a GPU but cannot use it, so only the CPU computes. Update "
        "the NVIDIA driver, or install the build of torch for the driver's CUDA version"
    )


@contextmanager
def memory_advice(device: str, cure: str) -> Iterator[None]:
    """Say what to lower when memory runs out. Each kind of device raises its own error for that."""
    try:
        yield
    except (RuntimeError, MemoryError) as error:
        if isinstance(error, MemoryError) or re.search("out of memory|allocate memory", str(error)):
            raise MemoryError(f"out of memory on {device}. {cure}") from error
        raise
