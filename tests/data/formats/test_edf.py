"""EDF, BDF and GDF files."""

from pathlib import Path

import edfio
import numpy as np
import pytest

from bciexp import BciexpError
from bciexp.data.archive import File
from bciexp.data.formats.edf import read_published_edf
from tests import headsets as h
from tests.headsets import CODES, NAMES, assert_read, read, told


@pytest.mark.parametrize("name", ["a.edf", "a.bdf"])
def test_a_count_of_records_that_was_never_written(name):
    h.edf(path := Path(name), notes=h.annotations())
    content = path.read_bytes()
    path.write_bytes(unknown := content[:236] + b"-1      " + content[244:])
    assert_read()
    for cut in (unknown[:-100], content[:-100]):
        path.write_bytes(cut)
        with pytest.raises(BciexpError, match=r"cut off or damaged .it ends"):
            read()


def test_annotations_in_latin_1():
    h.edf(path := Path("a.edf"), notes=h.annotations([f"X{code}" for code in CODES]))
    path.write_bytes(path.read_bytes().replace(b"\x14X", b"\x14\xe9"))
    assert_read(labels=["é1", "é2"])


def test_an_event_after_the_last_sample_is_no_damage():
    h.gdf("a.gdf", [*h.annotations(), (h.SECONDS * 128 + 60, 32770)])
    assert_read()
    assert "1 event outside its signal" in told()


@pytest.mark.parametrize("name", ["a.edf", "a.bdf"])
def test_annotations_in_utf_8(name):
    h.edf(name, notes=h.annotations([["voilà", "左"][code - 1] for code in CODES]))
    assert_read(labels=["voilà", "左"])


MICROVOLTS_BY_SPELLING = {"uV": 1, "UV": 1, "": 1, "nV": 1e-3, "mV": 1e3, "mv": 1e3, "V": 1e6}


@pytest.mark.parametrize("suffix", ["edf", "bdf", "gdf"])
@pytest.mark.parametrize(("unit", "microvolts"), MICROVOLTS_BY_SPELLING.items())
def test_a_unit_counts_in_any_spelling(suffix, unit, microvolts):
    """The reader corrects what MNE took the unit to be, which it learns from a private part."""
    if suffix == "gdf":
        h.gdf("a.gdf", h.annotations(), unit=unit.encode())
    else:
        h.edf(f"a.{suffix}", notes=h.annotations(), units=dict.fromkeys(NAMES, unit))
    np.testing.assert_allclose(read()[0], microvolts * h.trials())


def test_a_triggers_unit_does_not_scale_its_codes():
    h.edf("a.edf", h.columns(NAMES) | {"MARKER": h.pulses()}, units={"MARKER": "mV"})
    assert_read()


def test_a_header_that_counts_too_few_records():
    h.edf(path := Path("a.edf"), notes=h.annotations())
    content = path.read_bytes()
    path.write_bytes(content[:236] + b"3       " + content[244:])
    assert_read()
    assert "its header counts 3 records, but all 22 are read" in told()


def test_a_file_of_annotations_alone_is_refused():
    edfio.Edf([], annotations=[edfio.EdfAnnotation(1, None, "Sleep stage W")]).write("a.edf")
    with pytest.raises(BciexpError, match="annotations but no signal"):
        read()


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"units": {"Cz": "mm"}}, "Cz in 'mm'"), ({"rates": {"Cz": 64}}, "one rate is expected")],
)
def test_a_published_file_must_be_all_eeg(options, cause):
    signals = h.columns(NAMES)
    signals["Cz"] = signals["Cz"][:: 2 if "rates" in options else 1]
    h.edf("a.edf", signals, **options)
    with pytest.raises(BciexpError, match=f"{cause}.*Fetch it"):
        read_published_edf(File(Path("a.edf")), "Fetch it")
