"""A stream means the same when it is live and when it is recorded."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bciexp.data.lsl_streams import MarkerReader, StreamChannel, marker_code


@given(st.lists(st.integers(0, 3), min_size=1, max_size=60), st.sets(st.integers(0, 60)))
def test_a_held_level_gives_its_changes_however_it_is_cut_into_chunks(level, cuts):
    reader = MarkerReader("m", [StreamChannel("", "", "")], sfreq=100)
    values, times = np.c_[level].astype(float), np.arange(len(level)) / 100
    chunks = (slice(*ends) for ends in pairwise([0, *sorted(cuts), 60]))
    markers = [one for chunk in chunks for one in reader.markers(values[chunk], times[chunk])]
    steps = enumerate(pairwise([0, *level]))
    expected = [(n / 100, str(now)) for n, (before, now) in steps if now not in (0, before)]
    assert [(time, marker_code(fields)) for time, fields in markers] == expected


@pytest.mark.parametrize(
    ("text", "column", "code"),
    [
        ("left", None, "left"),
        ('{"n": 3, "label": "left"}', None, "left"),
        ('{"n": 3, "info": {"Side": "left"}}', "side", "left"),
        ('["left"]', None, "left"),
        ("{left", None, "{left"),
    ],
)
def test_the_code_of_a_text(text, column, code):
    [(_, fields)] = MarkerReader("m", [StreamChannel("", "", "")], 0).markers([[text]], np.ones(1))
    assert marker_code(fields, column) == code


def test_units_as_powers_of_ten():
    units = [StreamChannel("", unit, "").voltage_unit for unit in ("0", "-6", "microvolts", "g")]
    assert units == ["V", "uV", "uV", None]
