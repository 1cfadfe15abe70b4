"""Load the arrays of an NPY, NPZ, MAT or HDF5 file by their paths in it, such as ``mrk.pos``.

Nothing is unpickled. An array of Python objects is listed, but is left empty.
"""

import io
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from bciexp.data.archive import DamagedFile, File, most_unpacked
from bciexp.data.formats.mat_file import (
    is_hdf5,
    read_variables,
    require_safe_hdf5,
    require_safe_mat,
)
from bciexp.data.formats.through_mne import opened_for_library
from bciexp.data.path_patterns import natural_key
from bciexp.dsp import Array
from bciexp.errors import DataError, cause_of
from bciexp.memory import size_text

Variables = dict[str, Array]
"""Arrays of numbers or of text, by their paths in a file."""
PICKLED = np.empty(0, "V1")
"""Stands for an array of Python objects."""


def read_arrays(file: File, _: object = None) -> Variables:
    """Read the arrays of a file. Axes of length 1 are dropped, unless an array has three."""
    file.require_fits_in_memory()
    if file.suffix in (".npy", ".npz"):
        return dict(flattened(_numpy_arrays(file), ""))
    is_mat = file.suffix == ".mat"
    with opened_for_library(file, "Copy or save it again", "MAT" if is_mat else "HDF5") as path:
        (require_safe_mat if is_mat else require_safe_hdf5)(path)
        arrays = dict(flattened(read_variables(path) if is_mat else _hdf5_arrays(path), ""))
        # pymatreader's order of the names in a MAT 7.3 file differs between processes.
        in_order = sorted(arrays, key=natural_key) if is_hdf5(path) or not is_mat else arrays
        return {name: arrays[name] for name in in_order}


def _numpy_arrays(file: File) -> dict[str, Array]:
    def loaded(content: bytes) -> Array:
        is_pickled = b"'|O'" in content.partition(b"\n")[0] or content.startswith(b"\x80")
        return PICKLED if is_pickled else np.load(io.BytesIO(content), allow_pickle=False)

    content = file.read("Copy it again")
    try:
        if not content.startswith(b"PK"):
            return {"array": loaded(content)}
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            members = archive.zip.filelist
            if (size := sum(member.file_size for member in members)) > most_unpacked():
                raise DamagedFile(f"it unpacks to {size_text(size)}")
            return {one.filename[:-4]: loaded(archive.zip.read(one)) for one in members}
    except Exception as error:  # zipfile and NumPy raise many kinds
        cause = f"{file} is cut off or damaged ({cause_of(error)})"
        raise DataError(f"{cause}. Copy it again") from None


def _hdf5_arrays(path: Path) -> dict[str, Any]:
    """Read every dataset, and every attribute as if it were a dataset below its owner."""
    import h5py

    arrays: dict[str, Any] = {}

    def add(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset):
            arrays[name] = item[()]
        arrays.update({f"{name}/{key}": value for key, value in item.attrs.items()})

    with h5py.File(path, "r") as root:
        add("", root)
        root.visititems(add)
    return {name.strip("/").replace("/", "."): value for name, value in arrays.items()}


def flattened(value: Any, path: str) -> Iterator[tuple[str, Array]]:
    """Yield each array in nested structs. The structs of a cell array are numbered from 1."""
    if isinstance(value, list) and value and all(isinstance(cell, dict) for cell in value):
        value = dict(enumerate(value, 1))
    elif isinstance(value, np.ndarray) and value.dtype.names:
        value = {name: value[name] for name in value.dtype.names}
    if isinstance(value, dict):
        for name, item in value.items():
            yield from flattened(item, f"{path}.{name}".removeprefix("."))
        return
    with suppress(ValueError):  # cells of unlike kinds, or bytes that are no text
        array = np.asarray(_cut_to_shortest(value) if isinstance(value, list) else value)
        if array.dtype.kind == "O":  # HDF5's texts of any length
            array = np.array(array.tolist())
        array = np.char.decode(array) if array.dtype.kind == "S" else array
        array = np.asarray(np.char.strip(array)) if array.dtype.kind == "U" else array
        if array.dtype.kind in "biufUV":
            yield path, array if array.ndim == 3 else array.squeeze()


def _cut_to_shortest(cells: list[Any]) -> list[Any]:
    """Crop arrays to the shortest, so that they stack. Trials in cells may differ in length."""
    if cells and all(isinstance(cell, np.ndarray) and cell.ndim and cell.size for cell in cells):
        shape = np.min([cell.shape for cell in cells], axis=0)
        return [cell[tuple(map(slice, shape))] for cell in cells]
    return cells
