"""Content hashes, which serve as cache keys and as the ids of trials and splits.

Some hashes are stored, or used as seeds, so `digest` must return the same value in every release.
"""

import json
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import numpy as np
import xxhash

NUMERICAL_PACKAGES = (
    "numpy",
    "scipy",
    "scikit-learn",
    "mne",
    "optuna",
    "torch",
    "braindecode",
    "pyriemann",
    "moabb",
)


def digest(*parts: object) -> str:
    """Hash numeric arrays, bytes and JSON values to 32 hex digits, the same in every process.

    The order of a mapping's keys changes the hash, because it can change a result. For example,
    augmentations are applied in that order.
    """
    hasher = xxhash.xxh3_128()
    for part in parts:
        if isinstance(part, np.ndarray):
            hasher.update(f"{part.dtype.str}{part.shape}".encode())
            hasher.update(np.ascontiguousarray(part).data)
        else:
            text = part if isinstance(part, bytes) else json.dumps(part).encode()
            # The length prefix keeps (b"ab", b"c") and (b"a", b"bc") apart.
            hasher.update(b"%d:%b" % (len(text), text))
    return hasher.hexdigest()


@cache
def package_versions() -> dict[str, str]:
    """Look up the versions of the packages that scores depend on, without importing them."""
    versions = {}
    for name in NUMERICAL_PACKAGES:
        try:
            versions[name] = version(name)
        except PackageNotFoundError:
            continue
    return versions


@cache
def code_version() -> str:
    """Hash bciexp's source and its numerical libraries' versions."""
    sources = sorted(Path(__file__).parent.rglob("*.py"))
    return digest(package_versions(), *(path.read_bytes() for path in sources))
