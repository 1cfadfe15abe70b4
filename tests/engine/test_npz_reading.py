"""Large cache entries, which are read without the archive's help from the second time on."""

from pathlib import Path
from zipfile import BadZipFile

import numpy as np
import pytest

from bciexp.engine.npz_reading import NpzReader

PATH = Path("entry.npz")
LARGE = np.arange(60_000.0).reshape(200, 300)
read_arrays = NpzReader()


def assert_reads_twice_as(arrays):
    for _ in range(2):
        found = read_arrays(PATH.absolute())
        assert list(found) == list(arrays)
        for name, array in arrays.items():
            np.testing.assert_array_equal(found[name], array, strict=True)
            found[name][...] = 0  # a reader's changes reach no later one


def test_later_reads_give_the_same_without_opening_the_archive(monkeypatch):
    arrays = {
        "rows": LARGE,
        "fortran": np.asfortranarray(LARGE.reshape(20, 10, 300)),
        "strided": LARGE[::2, ::3].astype(">f4").T,
        "scalar": np.array(3),
        "empty": np.empty((0, 4)),
        "text": np.array(["left", "right"]),
    }
    np.savez(PATH, **arrays)
    read_arrays(PATH.absolute())
    monkeypatch.delattr(np, "load")
    assert_reads_twice_as(arrays)


@pytest.mark.parametrize("n_others", [0, 40])
def test_a_file_that_is_replaced_by_one_of_the_same_size_is_read_anew(n_others):
    others = {f"other {number}": np.ones(3) for number in range(n_others)}
    for first in (LARGE, LARGE + 1, LARGE.reshape(300, 200), LARGE.astype(int)):
        np.savez(PATH, first=first, **others)
        assert_reads_twice_as({"first": first, **others})


def test_a_damaged_file_raises_every_time():
    np.savez(PATH, rows=LARGE)
    content = bytearray(PATH.read_bytes())
    content[5000] ^= 1
    PATH.write_bytes(content)
    for _ in range(2):
        with pytest.raises(BadZipFile):
            read_arrays(PATH.absolute())
