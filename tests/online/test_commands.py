"""From scores to commands, on cases worked by hand."""

from dataclasses import replace

import numpy as np

from bciexp.online.commands import evidence_of
from tests.support.traces import RULE, SHARES, evaluated, trace


def said(own, **changes):
    found, rule = evaluated(trace(own) if isinstance(own, str) else own, **changes)
    return "".join("abr-"[code] for code in found.commands(rule))


def test_the_idle_class_and_weak_evidence_give_no_command():
    assert said("..a?b.") == "--a-b-"
    assert said("..a?b.", threshold=0.8) == "------"
    assert said("..a?b.", idle=None) == "r-a-br"


def test_a_state_gives_one_command_after_its_dwell_time():
    assert said("aaaa.aa.abbb") == "a----a--ab--"
    assert said("aaaa.aa.abbb", dwell=2) == "--a--------b"
    assert said("aaaa.aa.abbb", dwell=0.5) == "-a----a---b-"


def test_no_command_comes_within_the_refractory_period():
    assert said("a.b.a.bbbb", refractory=3) == "a---a--b--"


def test_a_gap_starts_the_dwell_time_again():
    assert said(trace("aaaa", ages=[0, 0, 1, 2]), dwell=1) == "--a-"


def test_evidence_is_the_geometric_mean_of_the_last_windows():
    means = np.sqrt(np.multiply(SHARES["A"], SHARES["b"]))
    np.testing.assert_allclose(
        evidence_of(trace("BAb"), replace(RULE, gather=1))[2], means / means.sum()
    )
    assert said("..A..aaa", gather=2) == "-------a"


def test_strong_evidence_stops_a_cued_trial_sooner_than_weak():
    cued = trace("AAAaaa???", ages=[0, 1, 2] * 3, cues=np.repeat([0, 3, 6], 3))
    assert said(cued, cued=True, gather=2) == "a----a---"
    assert said(trace("AB.", ages=[0, 1, 2], cues=[0] * 3), cued=True, gather=2) == "a--"
