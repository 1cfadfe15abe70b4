"""Every binary format is read, and what is no recording is refused."""

from functools import partial
from pathlib import Path

import pytest

from bciexp import BciexpError
from tests import headsets as h
from tests.headsets import assert_read, read, trials_of

DIN = {"labels": ["din1", "din2"]}


FORMATS = {
    "xdf": ("a.xdf", h.xdf, {}),
    "mat": ("a.mat", h.berlin_mat, {}),
    "mat 7.3": ("a.mat", partial(h.berlin_mat, version="7.3"), {}),
    "bci2000": ("a.dat", h.bci2000, {}),
    "neuroscan": ("a.cnt", h.neuroscan, {"atol": 1e-4}),
    "neuroscan, miscounted": ("a.cnt", partial(h.neuroscan, is_counted=False), {"atol": 1e-4}),
    "neuroscan, 32 bits": (
        "a.cnt",
        partial(h.neuroscan, bits=32, is_counted=False),
        {"atol": 1e-4},
    ),
    "ant": ("a.cnt", h.ant, {"atol": 0.01}),
    "egi": ("a.raw", h.egi, {"names": ["E1", "E2", "E3", "E4"], **DIN}),
    "mff": (
        "a.mff",
        h.mff,
        {"sfreq": 250, "names": [*(f"E{n}" for n in range(1, 33)), "Vertex Reference"], **DIN},
    ),
    "gdf in µV": ("a.gdf", lambda path: h.gdf(path, h.annotations()), {}),
}


@pytest.mark.parametrize("form", FORMATS)
def test_a_format_is_read_to_the_sample(form):
    name, write, options = FORMATS[form]
    write(name)
    assert_read(**options)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.edf", b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        ("a.set", b"<!DOCTYPE html>", "a web page"),
        ("a.edf", b"\xffBIOSEMI" + bytes(999), "is BDF, not EDF. Rename it to .bdf"),
        ("a.gdf", b"hello", "does not begin as GDF"),
        ("a.xdf", b"", "is empty"),
        ("a.ov", b"x", r"a\.ov, in no format that is read.*\.edf.*\.xdf"),
        ("a.csv", b"name,town\nAda,London\n", "no rows of numbers"),
    ],
)
def test_what_is_not_damaged_is_not_called_so(name, content, cause):
    Path(name).write_bytes(content)
    with pytest.raises(BciexpError, match=cause) as error:
        trials_of()
    assert "damaged" not in str(error.value)


@pytest.mark.parametrize("name", ["a.csv", "a.xdf", "a.mat"])
def test_a_file_past_the_limit_is_refused_unread(name, monkeypatch):
    {"a.csv": h.muse, "a.xdf": h.xdf, "a.mat": h.berlin_mat}[name](name)
    monkeypatch.setattr("bciexp.data.archive._MOST_BYTES", 1000)
    monkeypatch.delattr(Path, "read_bytes")
    with pytest.raises(BciexpError, match="the limit for its format"):
        read()
