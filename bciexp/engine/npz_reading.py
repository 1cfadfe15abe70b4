"""Reading the same large ``.npz`` files again and again, as every fold of many subjects does."""

import os
import struct
from pathlib import Path
from typing import BinaryIO, Literal, NamedTuple
from zipfile import ZipInfo

import numpy as np
from cachetools import LRUCache

from bciexp.dsp import Array

_LARGE = 2**18  # bytes
_TAIL = 1024  # bytes at the end of a file by which it is known again
_LOCAL_HEADER = struct.Struct("<26xHH")  # it ends in the lengths of the two fields that follow it


class _Place(NamedTuple):
    """Of an array's values in a file."""

    offset: int
    dtype: np.dtype
    shape: tuple[int, ...]
    order: Literal["C", "F"]


class NpzReader:
    """Checksums take longer than the reading, so it tests those of a large file only once."""

    def __init__(self) -> None:
        self._checked: LRUCache[tuple[object, ...], dict[str, _Place]] = LRUCache(10_000)

    def __call__(self, path: Path) -> dict[str, Array]:
        """The arrays (...) of a file that ``np.savez`` wrote. A damaged one raises."""
        with path.open("rb") as stream:
            status = os.fstat(stream.fileno())
            # The archive's directory is at its end, and holds the checksums.
            stream.seek(tail_start := max(status.st_size - _TAIL, 0))
            identity = path, status.st_ino, status.st_size, stream.read()
            if (places := self._checked.get(identity)) is not None:
                return {name: _array_at(stream, place) for name, place in places.items()}
            stream.seek(0)
            with np.load(stream, allow_pickle=False) as file:
                arrays = dict(file)
                if status.st_size >= _LARGE and file.zip.start_dir >= tail_start:
                    self._checked[identity] = {
                        name: _place_of(stream, file.zip.getinfo(f"{name}.npy"), array)
                        for name, array in arrays.items()
                    }
            return arrays


def _place_of(stream: BinaryIO, member: ZipInfo, array: Array) -> _Place:
    stream.seek(member.header_offset)
    lengths = _LOCAL_HEADER.unpack(stream.read(_LOCAL_HEADER.size))
    end = stream.tell() + sum(lengths) + member.file_size
    order: Literal["C", "F"] = "C" if array.flags.c_contiguous else "F"
    return _Place(end - array.nbytes, array.dtype, array.shape, order)


def _array_at(stream: BinaryIO, place: _Place) -> Array:
    stream.seek(place.offset)
    values = np.fromfile(stream, place.dtype, int(np.prod(place.shape)))
    return values.reshape(place.shape, order=place.order)
