"""The rate and the gaps that timestamps and counters show."""

from pathlib import Path

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from bciexp.data.timestamps import rate_of, time_breaks
from tests import headsets as h
from tests.headsets import plain, save, told


def test_a_gap_is_named_with_its_place_and_its_trials():
    save("a.csv", plain().drop(index=range(400, 464)))
    notes = told()
    assert "a.csv at 3.1 s (a gap of 0.5 s). In all, 64 samples" in notes
    assert "1 trial left out, with a gap or a pause inside: a.csv (cue at 3.02 s)" in notes
    assert "64 samples" in told(sfreq=128)


def test_a_counter_finds_a_loss_that_the_bursts_hide():
    h.openbci(path := Path("a.txt"))
    lines = path.read_text().splitlines(keepends=True)
    path.write_text("".join(lines[:505] + lines[507:]))
    assert "at 2.0 s (a gap of 0.008 s)" in told()


@given(
    st.sampled_from([125, 200, 256, 500]),
    st.sampled_from([1, 12, 60]),
    st.lists(st.sampled_from([7, 19, 33]), unique=True),
    st.integers(0, 99),
)
def test_jitter_and_a_delay_that_is_made_good_are_no_gaps(sfreq, packet, gaps, seed):
    rng, index = np.random.default_rng(seed), np.arange(60 * sfreq)
    true = (index // packet + 1) * packet / (sfreq * rng.uniform(0.998, 1.002))
    arrival = true + rng.uniform(0, 0.02, len(index))[index // packet]
    arrival = np.where((true > 41) & (true < 44), 44, arrival)
    lost = [range(second * sfreq, (second + 2) * sfreq) for second in gaps]
    times = np.delete(arrival, [sample for gap in lost for sample in gap])
    assert rate_of(times) == sfreq
    places = [gap.sample / sfreq for gap in time_breaks(times, sfreq)]
    np.testing.assert_allclose(places, np.sort(gaps) - 2 * np.arange(len(gaps)), atol=0.5)
