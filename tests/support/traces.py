"""Traces of a stream that are written as letters, with their truth."""

from dataclasses import replace

import numpy as np

from bciexp.online.command_scores import CommandEvaluator
from bciexp.online.commands import Trace
from bciexp.online.replay import Replayed, ReplayedRun, truth_of
from bciexp.online.rule import Replay, Rule

CLASSES = ("a", "b", "rest")


RULE = Rule(every=1, cued=False, idle="rest", threshold=0.6, gather=0, dwell=0, refractory=0)


SHARES = {
    "a": (0.7, 0.2, 0.1),
    "A": (0.98, 0.01, 0.01),
    "b": (0.2, 0.7, 0.1),
    "B": (0.01, 0.98, 0.01),
    "?": (0.5, 0.3, 0.2),
    ".": (0.05, 0.05, 0.9),
}


def trace(text, ages=None, cues=None):
    """A window for each letter. They last a second, and the first ends at 1 s."""
    scores, times = np.array([SHARES[letter] for letter in text]), np.arange(len(text)) + 1.0
    ages = np.arange(len(text)) if ages is None else np.array(ages)
    cues = times - 1 if cues is None else np.array(cues, float)
    return Trace(times, cues, ages, scores.argmax(1), scores, np.log(scores), times > 0)


def replayed(own, tasks=None, periods=(), task=3, grace=1, **changes):
    tasks, section = tasks or {}, Replay(task=task, grace=grace, idle="rest")
    cues = [10 * second for second in tasks]
    truth = truth_of(
        cues,
        list(tasks.values()),
        periods,
        sfreq=10,
        commands={"a": 0, "b": 1},
        replay=section,
        classes="abc",
    )
    return Replayed(
        CLASSES, (0, 1), 1.0, replace(RULE, **changes), [ReplayedRun(1, 1, 1, own, truth)]
    )


def evaluated(*arguments, **options):
    found = replayed(*arguments, **options)
    return CommandEvaluator(found, found.runs[0], found.rule), found.rule
