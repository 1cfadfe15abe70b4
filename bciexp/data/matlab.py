"""MAT files, with errors that say what a file lacks."""

import io
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.io import loadmat

from bciexp.data.archive import File, most_unpacked
from bciexp.data.mat_layout import validated
from bciexp.dsp import Array
from bciexp.errors import DataError, listing


@dataclass(frozen=True)
class Struct:
    """The variables of a file, or the fields of a struct in it."""

    fields: Mapping[str, Any]
    file: File
    dataset: str
    prefix: str = ""

    @classmethod
    def read(cls, file: File, dataset: str, only: Sequence[str] | None = None) -> Self:
        content = file.read()
        if content.startswith(b"MATLAB 7.3"):
            raise DataError(f"{file} is a MAT 7.3 file. Use the published one, or save it with -v7")
        try:
            content = validated(content, most_unpacked())
            with warnings.catch_warnings(action="error"):
                found = loadmat(io.BytesIO(content), simplify_cells=True, variable_names=only)
        except Exception as error:  # SciPy raises many kinds
            cause = str(error) or type(error).__name__
            raise DataError(
                f"{file} is cut off, damaged or no MAT file ({cause}). Download it again"
            ) from None
        return cls({k: v for k, v in found.items() if not k.startswith("__")}, file, dataset)

    def __contains__(self, name: str) -> bool:
        return name in self.fields

    def wrong(self, cause: str) -> DataError:
        return DataError(f"{self.file} {cause}. Is it a file of {self.dataset}?")

    def structs(self, name: str) -> list["Struct"]:
        """One struct, or those of a struct array or a cell array."""
        value = self._get(name)
        items = list(value) if isinstance(value, list) else [value]
        if not items or not all(isinstance(item, dict) for item in items):
            raise self.wrong(f"has no struct in {self.prefix}{name}")
        return [Struct(item, self.file, self.dataset, f"{self.prefix}{name}.") for item in items]

    def struct(self, name: str) -> "Struct":
        if len(found := self.structs(name)) > 1:
            raise self.wrong(f"has {len(found)} structs in {self.prefix}{name}, not one")
        return found[0]

    def numbers(self, name: str, ndim: int = 1) -> Array:
        """An array in its stored type, which may be a small integer one.

        Its shape (...) has ``ndim`` axes.
        """
        array = self._array(name)
        if array.dtype.kind not in "iuf" or array.ndim != ndim or not array.size:
            cause = f"of shape {array.shape}, where numbers in {ndim} dimensions are expected"
            raise self.wrong(f"has {self.prefix}{name} {cause}")
        return array

    def texts(self, name: str) -> list[str]:
        return [str(item).strip() for item in self._array(name)]

    def _array(self, name: str) -> Array:
        value = self._get(name)
        return np.fromiter(value, object) if isinstance(value, list) else np.atleast_1d(value)

    def _get(self, name: str) -> Any:
        if name not in self.fields:
            held = listing(self.prefix + key for key in self.fields) or "nothing"
            raise self.wrong(f"has no {self.prefix}{name}, only {held}")
        return self.fields[name]


def cues_of(positions: Array, n_samples: int, file: object) -> list[int]:
    """Samples counted from 0, from MATLAB's positions.

    ``positions`` are (n_cues,).
    """
    cues = np.asarray(positions, float) - 1
    right = (cues == np.round(cues)) & (cues > np.append(-1, cues[:-1])) & (cues < n_samples)
    if not right.all():
        index = int(np.argmin(right))
        raise DataError(
            f"{file} has marker {index + 1} at {cues[index] + 1:g}, but markers must be rising "
            f"samples from 1 to {n_samples}. Is the signal cut off? Download it again"
        )
    return list(map(int, cues))


def labels_of(codes: Array, meanings: Mapping[int, str], count: int, file: object) -> list[str]:
    """The classes that ``count`` codes stand for. NaN is a trial with no label.

    ``codes`` are (count,).
    """
    if len(codes) != count:
        raise DataError(f"{file} has {len(codes)} labels for {count} trials. Download it again")
    for index, code in enumerate(codes.tolist()):
        if code == code and code not in meanings:
            known = listing(f"{key} ({label or 'none'})" for key, label in meanings.items())
            raise DataError(
                f"{file} has the unknown label {code:g} for trial {index + 1}, where the labels "
                f"are {known}. Is it a file of another dataset?"
            )
    return [meanings.get(code, "") for code in codes.tolist()]
