"""Self-paced recordings, experiments that replay them, and a stream's decisions."""

import numpy as np
import pandas as pd

from bciexp.datasets import Recording
from tests.support import CHANNELS, Recordings, spec

PARADIGM = {"band": [4, 30], "window": [0, 1], "causal": True}
FIXED = {"threshold": 0.9, "gather": 0.5, "dwell": 0.5, "refractory": 2}


def self_paced(seed, gain=2.5, n_tasks=10, rest=False):
    """Noise with a task of 2 s every 7 s. Class a is louder on channel 0, and class b on 1."""
    rng = np.random.default_rng(seed)
    signals, cues = rng.normal(size=(6, 700 * n_tasks + 300)), [*range(400, 700 * n_tasks, 700)]
    labels = rng.permutation(["a", "b"] * (n_tasks // 2)).tolist()
    for cue, label in zip(cues, labels, strict=True):
        signals[int(label == "b"), cue : cue + 200] *= gain
    if rest:
        pairs = sorted([*zip(cues, labels, strict=True), *((cue + 400, "rest") for cue in cues)])
        cues, labels = map(list, zip(*pairs, strict=True))
    return Recording(signals, 100, CHANNELS, cues, labels)


def people(runs=(1,), **options):
    keys = [(subject, 1, number) for subject in (1, 2, 3) for number in runs]
    return Recordings({key: self_paced(key, **options) for key in keys})


def experiment(replay=(), **changes):
    section = {"task": 2, "every": 0.5, **dict(replay)}
    return spec(dataset=people(), paradigm=PARADIGM, replay=section, pipelines=["ts_lr"]) | changes


def write_csv(path, own, events=True):
    marker = np.full(own.signals.shape[1], "", object)
    marker[own.cues] = own.labels
    columns = {"time": np.arange(len(marker)) / own.sfreq}
    columns |= dict(zip(own.channels, own.signals, strict=True))
    pd.DataFrame(columns | ({"marker": marker} if events else {})).to_csv(path, index=False)


def scores(decisions):
    return np.array([decision.scores for decision in decisions])


def commands(decisions):
    return [(decision.time_s, decision.command) for decision in decisions if decision.command]
