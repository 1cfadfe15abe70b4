"""Check MATLAB's MAT files, so that a library can open them safely.

SciPy trusts a file's structure, and one wrong byte crashes the process. So the structure is checked
here first. HDF5 files, of which MAT 7.3 is a kind, are checked for what they would make us read.
"""

import math
import struct
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from bciexp.data.archive import DamagedFile, most_unpacked
from bciexp.errors import cause_of
from bciexp.memory import size_text

_HEADER_BYTES = 128
_MAX_GROUP_DEPTH = 20
# The types of the elements that a MAT 5 file is made of.
_NUMBERS_AND_TEXT = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_MATRIX, _COMPRESSED = 14, 15
# MAT 5 calls any value a matrix. A matrix's class is one of these, or a kind of number or text.
_CELL, _STRUCT, _OBJECT, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 5, 16, 17
_COMPLEX_FLAG = 0x800


def read_variables(path: Path, names: Sequence[str] | None = None) -> dict[str, Any]:
    """Read any version, after `require_safe_mat`. Structs become mappings, and cells lists."""
    from pymatreader import read_mat

    variables = read_mat(path, variable_names=names and list(names))
    # Drop the format's own entries, such as __header__ and #refs#.
    return {name: value for name, value in variables.items() if not name.startswith(("__", "#"))}


def is_hdf5(path: Path) -> bool:
    """Tell whether a file is of version 7.3, which is HDF5 behind MATLAB's header."""
    with path.open("rb") as stream:
        return stream.read(_HEADER_BYTES)[124:126] in (b"\0\2", b"\2\0")  # in either byte order


def require_safe_mat(path: Path) -> None:
    """Raise `DamagedFile` if a file would crash SciPy, fill the memory or read other files."""
    if is_hdf5(path):
        require_safe_hdf5(path)
    else:
        checked_mat5(path.read_bytes())


def require_safe_hdf5(path: Path) -> None:
    """Raise `DamagedFile` if an HDF5 file would fill the memory or read other files."""
    import h5py

    def unpacked_size(group: Any, depth: int) -> int:
        size = 0
        for name in group:
            is_link = not isinstance(group.get(name, getlink=True), h5py.HardLink)
            if is_link or depth > _MAX_GROUP_DEPTH:
                raise DamagedFile(f"{name} is a link, and links are not followed")
            item = group[name]
            if isinstance(item, h5py.Group):
                size += unpacked_size(item, depth + 1)
            elif item.external or item.is_virtual:
                raise DamagedFile(f"{name} is stored in another file")
            else:
                size += item.nbytes
        return size

    try:
        with h5py.File(path, "r") as root:
            size = unpacked_size(root, 0)
    except Exception as error:  # h5py raises many kinds
        raise DamagedFile(cause_of(error)) from None
    if size > most_unpacked():
        raise DamagedFile(f"it unpacks to {size_text(size)}")


class _MatElement(NamedTuple):
    """One piece of a MAT 5 file, which is stored as its type, its length and its body."""

    type: int
    body: memoryview


def checked_mat5(content: bytes) -> bytes:
    """Return a MAT 5 file with its variables decompressed, or raise `DamagedFile`."""
    # The header ends in the letters MI, which a little-endian machine writes swapped.
    byte_order = {b"IM": "<", b"MI": ">"}.get(content[_HEADER_BYTES - 2 : _HEADER_BYTES])
    is_version_4 = 0 in content[:4]  # MAT 5 starts with text, which has no zero byte
    if byte_order is None or is_version_4:
        raise DamagedFile("it lacks the header of MAT 5")
    view = memoryview(content)
    parts = [view[:_HEADER_BYTES]]
    is_compressed = False
    try:
        for variable in _elements(view[_HEADER_BYTES:], byte_order, is_padded=False):
            if variable.type == _COMPRESSED:
                is_compressed = True
                bytes_left = most_unpacked() - sum(map(len, parts))
                variable = _decompressed(variable.body, byte_order, bytes_left)
            if variable.type != _MATRIX:
                raise DamagedFile(f"a variable has the unknown type {variable.type}")
            _check_matrix(variable.body, byte_order)
            tag = struct.pack(f"{byte_order}II", _MATRIX, len(variable.body))
            parts += [memoryview(tag), variable.body]
    except (struct.error, zlib.error) as error:
        raise DamagedFile(str(error)) from None
    return b"".join(parts) if is_compressed else content


def _decompressed(body: memoryview, byte_order: str, most_bytes: int) -> _MatElement:
    decompressor = zlib.decompressobj()
    content = decompressor.decompress(body, max(most_bytes, 1))
    if not decompressor.eof:
        raise DamagedFile("a compressed variable is incomplete or too large")
    invalid = _MatElement(0, body)  # for empty content: the caller refuses the type 0
    return next(_elements(memoryview(content), byte_order), invalid)


def _elements(
    content: memoryview, byte_order: str, *, is_padded: bool = True
) -> Iterator[_MatElement]:
    """Yield consecutive elements. With ``is_padded``, bodies are padded to multiples of 8 bytes."""
    start = 0
    while start < len(content):
        if start + 8 > len(content):
            raise DamagedFile("it ends inside a tag")
        element_type, size = struct.unpack_from(f"{byte_order}II", content, start)
        if element_type >> 16:  # a short form: 2 bytes of size, 2 of type, and up to 4 of body
            size, element_type = divmod(element_type, 2**16)
            body_start, start = start + 4, start + 8
        else:
            body_start = start + 8
            start = body_start + size + (-size % 8 if is_padded else 0)
        if body_start + size > min(start, len(content)):
            raise DamagedFile("it ends inside a variable")
        yield _MatElement(element_type, content[body_start : body_start + size])


def _check_matrix(body: memoryview, byte_order: str) -> None:
    """Check that a matrix holds the elements that its class and its shape call for.

    First come ``n_plain`` elements of numbers or text, of which the first 3 are the flags, the
    shape and the name. Then come ``n_inner`` nested matrices.
    """
    if not body:
        return
    elements = list(_elements(body, byte_order))
    if len(elements) < 3 or len(elements[0].body) != 8:
        raise DamagedFile("a variable has no header")
    [flags] = struct.unpack_from(f"{byte_order}I", elements[0].body)
    matrix_class = flags & 0xFF
    shape = struct.unpack_from(f"{byte_order}{len(elements[1].body) // 4}I", elements[1].body)
    n_items = math.prod(shape)
    n_data = 2 if flags & _COMPLEX_FLAG else 1  # the real part, and any imaginary part
    n_inner = 0
    if matrix_class in (_CELL, _FUNCTION):
        n_plain, n_inner = 3, n_items if matrix_class == _CELL else 1
    elif matrix_class == _OPAQUE:  # an opaque object has no shape element
        n_plain, n_inner, n_items = 4, 1, 1
    elif matrix_class == _SPARSE:
        n_plain = 5 + n_data  # the row indices and the column offsets precede the data
        n_items = 0  # the zeros are not stored, so the shape says nothing of the length
    elif matrix_class in (_STRUCT, _OBJECT):
        n_plain = 6 if matrix_class == _OBJECT else 5  # an object also has a class name
        if len(elements) >= n_plain:
            # The last two plain elements are the width of one field name, and all the padded names.
            [name_width] = struct.unpack(f"{byte_order}I", elements[n_plain - 2].body)
            n_fields = len(elements[n_plain - 1].body) // max(name_width, 1)
            n_inner = n_items * n_fields
    else:  # an array of numbers or text
        n_plain = 3 + n_data
    is_valid = (
        _CELL <= matrix_class <= _OPAQUE  # the range of MAT 5's classes
        and (len(shape) >= 2 or matrix_class == _OPAQUE)
        and n_items <= len(body)  # every item takes at least one byte
        and len(elements) == n_plain + n_inner
        and all(element.type in _NUMBERS_AND_TEXT for element in elements[:n_plain])
        and all(element.type == _MATRIX for element in elements[n_plain:])
    )
    if not is_valid:
        raise DamagedFile("a variable does not hold what its header says")
    for inner in elements[n_plain:]:
        _check_matrix(inner.body, byte_order)
