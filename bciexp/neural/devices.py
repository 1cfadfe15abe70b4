"""Validating the ``--device`` option, and resolving it to the devices that torch computes on."""

import os
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache

import psutil

from bciexp.errors import BciexpError, listing

_BYTES_PER_WORKER = 4 * 2**30  # torch's runtime takes up to a quarter of this on a GPU
MOST_WORKERS_PER_GPU = 8  # they take turns on it, so more would only wait
# torch raises a plain RuntimeError for most of these, so only the text identifies them. cuFFT,
# cuBLAS and cuDNN report a failure to get their workspace in words of their own.
_OUT_OF_MEMORY = re.compile(
    "out of memory|allocate memory|_ALLOC_FAILED|ALLOCATION_FAILED|CUDNN_STATUS_INTERNAL_ERROR"
    "|unable to find an engine|Unable to find a valid cuDNN algorithm"
)


def check_spelling(device: str) -> str:
    """Return the device name in lower case, or raise if it is invalid. torch is not imported."""
    name = str(device).strip().lower()
    if not re.fullmatch(r"auto|cpu|mps|cuda(:\d+)?", name):
        raise BciexpError(f"--device must be auto, cpu, cuda, cuda:N or mps, not {device!r}")
    return name


def find_devices(wanted: str) -> list[str]:
    """List the devices to spread the folds over. ``auto`` and ``cuda`` give every GPU."""
    import torch

    n_cuda = 0 if unusable_gpu_warning() else torch.cuda.device_count()
    gpus = [f"cuda:{index}" for index in range(n_cuda)]
    if torch.backends.mps.is_available():
        gpus.append("mps")
    if wanted == "auto":
        return gpus or ["cpu"]
    # A name without an index, such as "cuda", matches every device of that type.
    matching = [name for name in [*gpus, "cpu"] if wanted in (name, name.partition(":")[0])]
    if matching:
        return matching
    # `rstrip` removes the last ". " if no warning follows it.
    raise BciexpError(
        f"--device {wanted}: torch {torch.__version__} finds no such device here. "
        f"Choose from: {listing([*gpus, 'cpu', 'auto'])}. {unusable_gpu_warning()}".rstrip(". ")
    )


def unusable_gpu_warning() -> str:
    """Return a warning text if torch counts a GPU but cannot use CUDA, or else an empty string."""
    import torch

    with warnings.catch_warnings(action="ignore"):
        if not torch.cuda.device_count() or torch.cuda.is_available():
            return ""
    return (
        f"torch {torch.__version__} sees a GPU but cannot use it, so only the CPU computes. Update "
        "the NVIDIA driver, or install the build of torch for the driver's CUDA version"
    )


def free_memory(device: str) -> int:
    """Return how many bytes new tensors can take on a device."""
    if not device.startswith("cuda"):
        return psutil.virtual_memory().available  # Apple's GPUs share the host's memory
    import torch

    free_bytes, _ = torch.cuda.mem_get_info(device)
    # torch keeps the memory of freed tensors, and uses it again.
    return free_bytes + torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)


def most_workers(devices: Sequence[str]) -> int:
    """Count the workers that some GPUs have the free memory for, with at least one each."""
    per_device = min(map(free_memory, devices)) // _BYTES_PER_WORKER
    return len(devices) * min(max(per_device, 1), MOST_WORKERS_PER_GPU)


@cache
def start_device(device: str) -> None:
    """Start a GPU and its libraries. That takes seconds, which must not count as a fit's."""
    if device.startswith(("cuda", "mps")):
        import torch

        os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")  # for a deterministic cuBLAS
        signals = torch.ones(2, 2, 8, device=device)
        products = signals @ signals.mT  # cuBLAS
        if device != "mps":
            torch.conv1d(signals, products)  # cuDNN
            torch.fft.rfft(signals)  # cuFFT
            torch.linalg.eigh(products)  # cuSOLVER
        wait_for(device)


def wait_for(device: str) -> None:
    """Wait until a GPU has done all that it was asked to, so that a clock can be read."""
    if device.startswith(("cuda", "mps")):
        import torch

        torch.accelerator.synchronize(device)


def is_out_of_memory(error: BaseException) -> bool:
    """Tell whether an error means that the host or a device lacks memory."""
    has_the_words = isinstance(error, RuntimeError) and _OUT_OF_MEMORY.search(str(error))
    return isinstance(error, MemoryError) or bool(has_the_words)


@contextmanager
def memory_advice(device: str, advice: str) -> Iterator[None]:
    """Re-raise any device's out-of-memory error as a `MemoryError` that includes ``advice``."""
    try:
        yield
    except (RuntimeError, MemoryError) as error:
        if is_out_of_memory(error):
            raise MemoryError(f"out of memory on {device}. {advice}") from error
        raise
