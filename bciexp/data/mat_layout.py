"""A check of a MAT 5 file's structure. SciPy trusts it, and one wrong byte crashes the process."""

import math
import struct
import zlib
from collections.abc import Iterator

_MATRIX, _COMPRESSED = 14, 15
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}  # the types of numbers and of text
_CELL, _STRUCT, _OBJECT, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 5, 16, 17
_COMPLEX = 0x800
_HEADER = 128


def validated(content: bytes, most: int) -> bytes:
    """The file with its variables decompressed to at most ``most`` bytes, or a `ValueError`."""
    order = {b"IM": "<", b"MI": ">"}.get(content[_HEADER - 2 : _HEADER])
    if order is None or 0 in content[:4]:
        raise ValueError("it lacks the header of MAT 5")
    whole = memoryview(content)
    parts, packed = [whole[:_HEADER]], False
    for kind, body in _elements(whole[_HEADER:], order, padded=False):
        if kind == _COMPRESSED:
            stream, packed = zlib.decompressobj(), True
            unpacked = stream.decompress(body, max(most - sum(map(len, parts)), 1))
            if not stream.eof:
                raise ValueError("a compressed variable is incomplete or too large")
            kind, body = next(_elements(memoryview(unpacked), order), (0, body))
        if kind != _MATRIX:
            raise ValueError(f"a variable has the unknown type {kind}")
        _check_matrix(body, order)
        parts += [memoryview(struct.pack(f"{order}II", kind, len(body))), body]
    return b"".join(parts) if packed else content


def _elements(
    content: memoryview, order: str, *, padded: bool = True
) -> Iterator[tuple[int, memoryview]]:
    at = 0
    while at < len(content):
        if at + 8 > len(content):
            raise ValueError("it ends inside a tag")
        kind, size = struct.unpack_from(f"{order}II", content, at)
        if kind >> 16:  # up to 4 bytes are stored in the tag itself
            kind, size, start, at = kind & 0xFFFF, kind >> 16, at + 4, at + 8
        else:
            start, at = at + 8, at + 8 + size + (-size % 8 if padded else 0)
        if start + size > min(at, len(content)):
            raise ValueError("it ends inside a variable")
        yield kind, content[start : start + size]


def _check_matrix(body: memoryview, order: str) -> None:
    """A matrix is some elements of data, the first three its header, and then inner matrices."""
    if not body:
        return
    elements = list(_elements(body, order))
    if len(elements) < 3 or len(elements[0][1]) != 8:
        raise ValueError("a variable has no header")
    [flags] = struct.unpack_from(f"{order}I", elements[0][1])
    form, sizes = flags & 0xFF, elements[1][1]
    count = math.prod(struct.unpack_from(f"{order}{len(sizes) // 4}I", sizes))
    n_data, n_matrices = 4 + bool(flags & _COMPLEX), 0
    if form in (_CELL, _FUNCTION):
        n_data, n_matrices = 3, count if form == _CELL else 1
    elif form == _OPAQUE:
        n_data, n_matrices, count = 4, 1, 1
    elif form == _SPARSE:
        n_data, count = n_data + 2, 0
    elif form in (_STRUCT, _OBJECT):
        n_data = 5 + (form == _OBJECT)
        [width] = struct.unpack(f"{order}I", elements[n_data - 2][1])
        n_matrices = count * (len(elements[n_data - 1][1]) // max(width, 1))
    if (
        not _CELL <= form <= _OPAQUE
        or (form != _OPAQUE and len(sizes) < 8)
        or count > len(body)
        or len(elements) != n_data + n_matrices
        or any(kind not in _DATA_TYPES for kind, _ in elements[:n_data])
        or any(kind != _MATRIX for kind, _ in elements[n_data:])
    ):
        raise ValueError("a variable does not hold what its header says")
    for _, inner in elements[n_data:]:
        _check_matrix(inner, order)
