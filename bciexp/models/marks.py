"""How a model knows its training trials again, whatever file or unit they come in."""

from collections.abc import Sequence

import numpy as np

from bciexp.hashing import digest
from bciexp.io.recording import Recording
from bciexp.paradigms.trials import Trials

_N_CHANNELS, _N_SAMPLES = 3, 64


def trial_marks(recording: Recording, channels: Sequence[str]) -> list[str]:
    """For each cue, a hash of the ups and downs after it. Empty where there are too few."""
    names = [name.casefold() for name in recording.channels]
    wanted = sorted(name.casefold() for name in channels)[:_N_CHANNELS]
    rows, marks = [names.index(name) for name in wanted if name in names], []
    for index, cue in enumerate(recording.cues):
        signals = recording.signals[index] if recording.signals.ndim == 3 else recording.signals
        rises = np.diff(signals[rows, max(cue, 0) : max(cue, 0) + _N_SAMPLES]) > 0
        marks.append(digest(rises)[:10] if np.diff(rises).sum() > 8 else "")
    return marks


def training_marks(trials: Trials, channels: Sequence[str]) -> str:
    """Those of all the trials, with spaces between them."""
    marks = set()
    for subject in trials.rows:
        for summary, numbers in zip(
            trials.summaries(subject), trials.cue_numbers(subject), strict=True
        ):
            own = trial_marks(trials.dataset.read(summary.run), channels)
            marks |= {own[number] for number in numbers}
    return " ".join(sorted(marks - {""}))
