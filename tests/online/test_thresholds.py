"""Choosing a threshold and other settings, on traces worked by hand."""

import numpy as np
import pytest

from bciexp.online.rule import Replay
from bciexp.online.thresholds import chosen_rule
from tests.support.traces import evaluated, replayed, trace


@pytest.mark.parametrize(("allowed", "commands"), [(0, "A"), (1, "Aa"), (9, "Aa")])
def test_the_threshold_has_the_most_hits_within_the_false_commands_allowed(allowed, commands):
    text = "..A.......a.......a.....?.....?...." + "." * 25
    training = replayed(trace(text), {2: "a", 10: "a"})
    section = Replay(false_per_minute=allowed, gather=0, dwell=0, refractory=0)
    found, rule = evaluated(trace(text))[0], chosen_rule(section, training)
    assert {text[n] for n in np.flatnonzero(found.commands(rule) >= 0)} == set(commands)


def test_a_search_finds_the_dwell_time_that_tells_tasks_from_blips():
    training = replayed(trace("..aaa...A...bbb...B..."), {2: "a", 12: "b"})
    dwell = {"search": "int", "low": 0, "high": 3}
    section = Replay(false_per_minute=0, gather=0, dwell=dwell, refractory=0)
    rule = chosen_rule(section, training)
    assert rule.dwell in (1, 2) and rule.threshold < 0.7
