"""Every format is read, and what is no recording is refused."""

import gzip
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from bciexp import BciexpError
from bciexp.data.formats import by_suffix
from tests import headsets as h
from tests.headsets import assert_read, read, trials_of

DIN = {"labels": ["din1", "din2"]}
SIGNALS = {"labels": ["stimulus/s 1", "stimulus/s 2"], "atol": 1e-4}


def pack(path):
    Path(path).write_bytes(gzip.compress(Path(path).read_bytes()))


def npy(path):
    np.save(path, h.trials())
    np.save("y.npy", h.CODES)


def nihon_kohden(path):
    h.nihon_kohden(path, h.NAMES, [])
    h.save("a_events.csv", {"sample": h.cues(), "label": h.CODES})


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
    "xdfz": ("a.xdfz", lambda path: (h.xdf(path), pack(path)), {}),
    "curry 8": ("a.cdt", h.curry, {"atol": 1e-4}),
    "curry 7": ("a.dap", h.curry, {"atol": 1e-4}),
    "nedf": ("a.nedf", h.nedf, {"sfreq": 500, "atol": 0.03}),
    "persyst": ("a.lay", h.persyst, {}),
    "nicolet": ("a.data", h.nicolet, {}),
    "brainvision": ("a.vhdr", h.brainvision, SIGNALS),
    "brainvision, V-Amp": ("a.ahdr", h.brainvision_ahdr, SIGNALS),
    "nihon kohden": ("a.eeg", nihon_kohden, {"scale": 3200 / 32768, "atol": 0.01}),
    **{end: (f"a.{end}", h.hdf5, {}) for end in ("h5", "hdf5", "hdf")},
    "npz": ("a.npz", lambda path: np.savez(path, X=h.trials(), y=h.CODES, fs=128, ch=h.NAMES), {}),
    "npy": ("X.npy", npy, {"names": ["Ch1", "Ch2", "Ch3", "Ch4"], "settings": {"sfreq": 128}}),
    **{
        end: (f"a.{end}", lambda path: h.save(path, h.plain(), sep="\t"), {})
        for end in ("csv", "tsv", "txt")
    },
    "easy": ("a.easy", h.easy, {"sfreq": 500, "names": h.numbered("Ch", 8, 1)}),
    **{end: (f"a.{end}", partial(h.edf, notes=h.annotations()), {}) for end in ("edf", "bdf")},
    "fif": ("a_raw.fif", lambda path: h.raw().save(path, verbose=0), {"atol": 1e-4}),
    "eeglab": ("a.set", lambda path: h.raw().export(path), {"atol": 1e-4}),
    "gdf in µV": ("a.gdf", lambda path: h.gdf(path, h.annotations()), {}),
}


@pytest.mark.parametrize("form", FORMATS)
def test_a_format_is_read_to_the_sample(form):
    name, write, options = FORMATS[form]
    write(name)
    assert_read(**options)


def test_every_format_that_is_advertised_is_read_by_the_test_above():
    assert {Path(name).suffix for name, _, _ in FORMATS.values()} == set(by_suffix.FORMATS)


@pytest.mark.parametrize("form", ["curry 8", "curry 7", "persyst", "nicolet", "brainvision, V-Amp"])
def test_a_format_of_several_files_is_read_from_a_zip(form, tmp_path_factory):
    name, write, options = FORMATS[form]
    write(name)
    assert_read(shutil.make_archive(str(tmp_path_factory.mktemp("zip") / "a"), "zip"), **options)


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
