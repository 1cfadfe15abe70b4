"""How a model recognises the trials that trained it, so that they never count towards a score.

A trial's *mark* is a short hash of the shape of a few channels just after its cue. It is the same
in any file and unit, and the signal cannot be read back from it. A model's record keeps the marks
of all its training trials.
"""

from collections.abc import Sequence

import numpy as np

from bciexp.data.recording import Recording, after_cues
from bciexp.dsp import Array
from bciexp.hashing import digest
from bciexp.paradigms.trials import Trials

_N_CHANNELS = 3
_N_SAMPLES = 64
_FEWEST_TURNS = 9  # from rising to falling or back; flatter samples could be any trial's
_HUM_LAGS = range(16, 43)  # in samples, at which mains hum is looked for
_MOST_AUTOCORRELATION = 0.6


def trial_marks(recording: Recording, channels: Sequence[str]) -> list[str]:
    """Return the mark of each cue's trial, made of some of a model's ``channels``; "" if flat."""
    names = [name.casefold() for name in recording.channels]
    wanted = sorted(name.casefold() for name in channels)[:_N_CHANNELS]
    rows = [names.index(name) for name in wanted if name in names]
    return [_mark(samples) for samples in after_cues(recording, rows, _N_SAMPLES)]


def training_marks(trials: Trials, channels: Sequence[str]) -> str:
    """Return the marks of all of an experiment's trials, as one text with spaces between them."""
    marks = set()
    for subject in trials.rows:
        recordings = zip(trials.summaries(subject), trials.cue_numbers(subject), strict=True)
        for summary, cue_numbers in recordings:
            of_cues = trial_marks(trials.dataset.read(summary.run), channels)
            marks |= {of_cues[number] for number in cue_numbers}
    return " ".join(sorted(marks - {""}))


def are_marked(recording: Recording, channels: Sequence[str], marks: str) -> list[bool]:
    """Tell for each cue whether its trial is among those that `training_marks` was given."""
    trained = set(marks.split())
    return [mark in trained for mark in trial_marks(recording, channels)]


def _mark(samples: Array) -> str:
    """Hash where the signal rises, which mostly survives the rounding of another file format.

    Under mains hum all trials rise at the same samples. There the samples' ranks are hashed.
    """
    rises = np.diff(samples) > 0
    if np.diff(rises).sum() < _FEWEST_TURNS:
        return ""
    return digest(np.argsort(samples, kind="stable") if _is_periodic(rises) else rises)[:10]


def _is_periodic(rises: Array) -> bool:
    signs = 2.0 * rises - 1
    products = (signs[:, lag:] * signs[:, :-lag] for lag in _HUM_LAGS if lag < signs.shape[1])
    return any(abs(product.mean()) > _MOST_AUTOCORRELATION for product in products)
