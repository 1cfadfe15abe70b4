"""Open MATLAB's MAT files safely, and return their variables.

SciPy trusts a file's structure, and one wrong byte crashes the process. So the structure is checked
here first. `read_variables` then returns all variables of a user's file. `MatStruct` looks up the
variables of a published dataset's file by name, with errors that say what is missing.
"""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from bciexp.data.archive import DamagedFile, File, most_unpacked
from bciexp.dsp import Array
from bciexp.errors import DataError, cause_of, listing
from bciexp.memory import size_text

_HEADER_BYTES = 128
_VERSION_FIELD = slice(124, 126)
_MAX_GROUP_DEPTH = 20
# The types of the elements that a MAT 5 file is made of.
_NUMBERS_AND_TEXT = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_MATRIX = 14
_COMPRESSED = 15
# MAT 5 calls any value a matrix. A matrix's class is one of these, or a kind of number or text.
_CELL = 1
_STRUCT = 2
_OBJECT = 3
_SPARSE = 5
_FUNCTION = 16
_OPAQUE = 17
_COMPLEX_FLAG = 0x800


def read_variables(path: Path, names: Sequence[str] | None = None) -> dict[str, Any]:
    """Read a file of any version, after `require_safe_mat`.

    Structs become mappings, and cells lists. A struct array becomes a mapping of lists. Axes of
    length 1 are dropped.
    """
    from pymatreader import read_mat

    with warnings.catch_warnings(action="ignore"):
        variables = read_mat(path, variable_names=names and list(names))
    if _is_hdf5(path):  # pymatreader's order of the names then differs between processes
        variables = _sorted_by_name(variables)
    # Drop the format's own entries, such as __header__ and #refs#.
    return {name: value for name, value in variables.items() if not name.startswith(("__", "#"))}


def _is_hdf5(path: Path) -> bool:
    """Tell whether a file is of version 7.3, which is HDF5 behind MATLAB's header."""
    with path.open("rb") as stream:
        return stream.read(_HEADER_BYTES)[_VERSION_FIELD] in (b"\0\2", b"\2\0")  # either endianness


def _sorted_by_name(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _sorted_by_name(value[name]) for name in sorted(value)}
    return list(map(_sorted_by_name, value)) if isinstance(value, list) else value


@dataclass(frozen=True)
class MatStruct:
    """The variables of a published MAT file, or the fields of a struct in it.

    Messages name the ``dataset`` that the file should belong to, and put a struct's path, such as
    ``mrk.``, as the ``prefix`` before its fields.
    """

    fields: Mapping[str, Any]
    file: File
    dataset: str
    prefix: str = ""

    @classmethod
    def read(cls, file: File, dataset: str, only: Sequence[str] | None = None) -> Self:
        """Read all variables of a file, or ``only`` some."""
        from scipy.io import loadmat

        content = file.read()
        if content.startswith(b"MATLAB 7.3"):
            raise DataError(f"{file} is a MAT 7.3 file. Use the published one, or save it with -v7")
        try:
            content = checked_mat5(content)
            with warnings.catch_warnings(action="error"):
                variables = loadmat(io.BytesIO(content), simplify_cells=True, variable_names=only)
        except Exception as error:  # SciPy raises many kinds
            cause = f"{file} is cut off, damaged or no MAT file ({cause_of(error)})"
            raise DataError(f"{cause}. Download it again") from None
        fields = {name: value for name, value in variables.items() if not name.startswith("__")}
        return cls(fields, file, dataset)

    def __contains__(self, name: str) -> bool:
        return name in self.fields

    def wrong(self, cause: str) -> DataError:
        """Build the error for a file that is not as the dataset publishes it."""
        return DataError(f"{self.file} {cause}. Is it a file of {self.dataset}?")

    def structs(self, name: str) -> list["MatStruct"]:
        """Return the structs of a struct array or a cell array. One struct gives a list of one."""
        value = self._field(name)
        items = value if isinstance(value, list) else [value]
        if not items or not all(isinstance(item, dict) for item in items):
            raise self.wrong(f"has no struct in {self.prefix}{name}")
        return [MatStruct(item, self.file, self.dataset, f"{self.prefix}{name}.") for item in items]

    def struct(self, name: str) -> "MatStruct":
        """Return a field that is a single struct."""
        structs = self.structs(name)
        if len(structs) > 1:
            raise self.wrong(f"has {len(structs)} structs in {self.prefix}{name}, not one")
        return structs[0]

    def numbers(self, name: str, ndim: int = 1) -> Array:
        """Return a numeric array of ``ndim`` axes in its stored dtype, such as int16."""
        array = self._array(name)
        if array.dtype.kind not in "iuf" or array.ndim != ndim or not array.size:
            cause = f"of shape {array.shape}, where numbers in {ndim} dimensions are expected"
            raise self.wrong(f"has {self.prefix}{name} {cause}")
        return array

    def texts(self, name: str) -> list[str]:
        """Return a field that is a list of texts, without their padding."""
        return [str(item).strip() for item in self._array(name)]

    def _array(self, name: str) -> Array:
        value = self._field(name)
        return np.fromiter(value, object) if isinstance(value, list) else np.atleast_1d(value)

    def _field(self, name: str) -> Any:
        if name not in self.fields:
            present = listing(self.prefix + key for key in self.fields) or "nothing"
            raise self.wrong(f"has no {self.prefix}{name}, only {present}")
        return self.fields[name]


def cues_of(positions: Array, n_samples: int, file: object) -> list[int]:
    """Turn MATLAB's 1-based marker positions (n_cues,) into 0-based sample indices."""
    cues = np.asarray(positions, float) - 1
    is_rising = cues > np.append(-1, cues[:-1])
    is_valid = (cues == np.round(cues)) & is_rising & (cues < n_samples)
    if not is_valid.all():
        index = int(np.argmin(is_valid))
        raise DataError(
            f"{file} has marker {index + 1} at {cues[index] + 1:g}, but markers must be rising "
            f"samples from 1 to {n_samples}. Is the signal cut off? Download it again"
        )
    return list(map(int, cues))


def labels_of(codes: Array, meanings: Mapping[int, str], count: int, file: object) -> list[str]:
    """Turn the codes of ``count`` trials into class labels. The code NaN gives the label ""."""
    if len(codes) != count:
        raise DataError(f"{file} has {len(codes)} labels for {count} trials. Download it again")
    for index, code in enumerate(codes.tolist()):
        if code not in meanings and not math.isnan(code):
            valid = listing(f"{key} ({label or 'none'})" for key, label in meanings.items())
            raise DataError(
                f"{file} has the unknown label {code:g} for trial {index + 1}, where the labels "
                f"are {valid}. Is it a file of another dataset?"
            )
    return [meanings.get(code, "") for code in codes.tolist()]


def require_safe_mat(path: Path) -> None:
    """Raise `DamagedFile` if a file would crash SciPy, fill the memory or read other files."""
    if _is_hdf5(path):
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
            size = element_type >> 16
            element_type &= 0xFFFF
            body_start = start + 4
            start += 8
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
        n_plain = 3
        n_inner = n_items if matrix_class == _CELL else 1
    elif matrix_class == _OPAQUE:  # an opaque object has no shape element
        n_plain = 4
        n_inner = n_items = 1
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
