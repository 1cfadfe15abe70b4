"""The variables of a published dataset's MAT file, with errors that say what is wrong."""

import io
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np

from bciexp.data.archive import File
from bciexp.data.formats.array_files import Variables, flattened
from bciexp.data.formats.mat_file import checked_mat5
from bciexp.dsp import Array
from bciexp.errors import DataError, cause_of, listing


class MatVariables(NamedTuple):
    """The arrays of a file by their paths, such as ``mrk.pos``, and the dataset it should be of."""

    arrays: Variables
    file: File
    dataset: str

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
        return cls(
            {name: a for name, a in flattened(variables, "") if name[0] != "_"}, file, dataset
        )

    def wrong(self, cause: str) -> DataError:
        """Build the error for a file that is not as the dataset publishes it."""
        return DataError(f"{self.file} {cause}. Is it a file of {self.dataset}?")

    def array(self, name: str, ndim: int = 1, kinds: str = "iuf") -> Array:
        """Return numbers in their stored dtype, such as int16, or with the kind "U" texts."""
        if name not in self.arrays:
            raise self.wrong(f"has no {name}, only {listing(self.arrays) or 'nothing'}")
        array = np.atleast_1d(self.arrays[name])
        if array.dtype.kind not in kinds or array.ndim != ndim or not array.size:
            raise self.wrong(
                f"has {name} as {array.dtype} {array.shape}, where {ndim} axes are due"
            )
        return array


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
