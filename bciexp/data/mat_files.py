"""The variables of a user's MAT file of any version, once its structure is known to be sound."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from bciexp.data.archive import CutOff, most_unpacked
from bciexp.data.mat_layout import validated
from bciexp.errors import cause_of
from bciexp.memory import size_text

_MOST_DEPTH = 20


def require_sound_mat(path: Path) -> None:
    """Raise `CutOff` for a file that would crash SciPy, fill the memory or read other files."""
    with path.open("rb") as stream:
        is_hdf5 = stream.read(128)[124:126] in (b"\0\2", b"\2\0")
    try:
        if is_hdf5:
            _check_hdf5(path)
        else:
            validated(path.read_bytes(), most_unpacked())
    except Exception as error:  # h5py, struct and zlib raise many kinds
        raise CutOff(cause_of(error)) from None


def variables_of(path: Path, names: Sequence[str] | None = None) -> dict[str, Any]:
    """Structs are mappings, cells are lists, and axes of length 1 are gone."""
    from pymatreader import read_mat

    with warnings.catch_warnings(action="ignore"):
        found = read_mat(path, variable_names=names and list(names))
    return {name: value for name, value in found.items() if not name.startswith(("__", "#"))}


def _check_hdf5(path: Path) -> None:
    import h5py

    def size_of(group: Any, depth: int) -> int:
        size = 0
        for name in group:
            if depth > _MOST_DEPTH or not isinstance(group.get(name, getlink=True), h5py.HardLink):
                raise ValueError(f"{name} is a link, which MATLAB never writes")
            if isinstance(item := group[name], h5py.Group):
                size += size_of(item, depth + 1)
            elif item.external or item.is_virtual:
                raise ValueError(f"{name} is stored in another file")
            else:
                size += item.nbytes
        return size

    with h5py.File(path, "r") as content:
        if (size := size_of(content, 0)) > most_unpacked():
            raise ValueError(f"it unpacks to {size_text(size)}")
