"""Sizes that show a wrong unit, hum or a jump."""

from pathlib import Path

import numpy as np
import pytest

from bciexp.draft.drafting import draft
from tests import headsets as h
from tests.headsets import (
    NAMES,
    assert_read,
    edf,
    read,
    save,
    warned,
)


def test_an_impossible_size_is_told_and_the_unit_mends_it():
    h.raw(scale=1).save("a_raw.fif", verbose=0)
    assert "of the order of 10 V" in warned() and "set `unit: uV`" in warned()
    assert_read(unit="uV")
    signals = h.eeg()
    signals[2, 700:] += 9000
    edf("b.edf", dict(zip(NAMES, signals, strict=True)), h.annotations())
    assert "at 5.5 s (9.1 mV on C4). Trials with one inside: 1" in warned("b.edf")


@pytest.mark.parametrize("hz", [50.03, 60])
def test_mains_hum_is_named_and_is_no_unit(hz):
    hum = 4000 * np.sin(2 * np.pi * hz * h.clock(128))
    save("d/a.csv", h.plain(**h.columns(NAMES, offset=hum)))
    assert "mains hum of the order of 1 mV" in warned("d") and "unit" not in warned("d")
    assert "unit:" not in draft(Path("d"), {}, answer=None).text
    np.testing.assert_allclose(read("d")[0][0, 0], (h.eeg()[0] + hum)[131:259])
