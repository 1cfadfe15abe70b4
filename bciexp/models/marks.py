"""Marks: short hashes by which a model recognises its training trials, in any file or unit."""

from collections.abc import Sequence

import numpy as np

from bciexp.data.recording import Recording, after_cues
from bciexp.dsp import Array
from bciexp.hashing import digest
from bciexp.paradigms.trials import Trials

_N_CHANNELS, _N_SAMPLES = 3, 64
_LAGS = range(16, 43)  # in samples, at which mains hum is looked for
_MOST_AUTOCORRELATION = 0.6


def trial_marks(recording: Recording, channels: Sequence[str]) -> list[str]:
    """For each cue, a hash of the samples after it. Empty where they hardly vary."""
    names = [name.casefold() for name in recording.channels]
    wanted = sorted(name.casefold() for name in channels)[:_N_CHANNELS]
    rows = [names.index(name) for name in wanted if name in names]
    return [_mark(samples) for samples in after_cues(recording, rows, _N_SAMPLES)]


def _mark(samples: Array) -> str:
    """A hash of where the signal rises, which unlike its ranks mostly survives a file's rounding.

    Under mains hum all trials rise at the same samples, so there it hashes the ranks.
    """
    rises = np.diff(samples) > 0
    if np.diff(rises).sum() <= 8:
        return ""
    return digest(np.argsort(samples, kind="stable") if _is_periodic(rises) else rises)[:10]


def _is_periodic(rises: Array) -> bool:
    signs = 2.0 * rises - 1
    products = (signs[:, lag:] * signs[:, :-lag] for lag in _LAGS if lag < signs.shape[1])
    return any(abs(product.mean()) > _MOST_AUTOCORRELATION for product in products)


def training_marks(trials: Trials, channels: Sequence[str]) -> str:
    """The marks of all the trials, with spaces between them."""
    marks = set()
    for subject in trials.rows:
        for summary, numbers in zip(
            trials.summaries(subject), trials.cue_numbers(subject), strict=True
        ):
            own = trial_marks(trials.dataset.read(summary.run), channels)
            marks |= {own[number] for number in numbers}
    return " ".join(sorted(marks - {""}))
