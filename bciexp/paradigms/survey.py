"""A first reading of each run: what it holds, and a fingerprint of its content."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from bciexp.datasets.base import Dataset, Recording, Run
from bciexp.dsp.filters import sample_range
from bciexp.errors import DataError, listing
from bciexp.hashing import digest


@dataclass(frozen=True)
class Survey:
    """Everything about a run but its samples.

    ``digests`` hash each trial's raw samples in the dataset's own window, so that they find
    copies of a trial whatever an experiment's band and window are.
    """

    run: Run
    fingerprint: str
    sfreq: float
    n_samples: int
    channels: tuple[str, ...]
    flat_channels: tuple[str, ...]
    cues: tuple[int, ...]
    labels: tuple[str, ...]
    digests: tuple[str, ...]


def survey_run(dataset: Dataset, run: Run) -> Survey:
    """Read a run and check that it is sound."""
    recording = dataset.read(run)
    _check(recording, run)
    signals, names = np.asarray(recording.signals, float), tuple(recording.channels)
    by_name = sorted(range(len(names)), key=lambda index: names[index].casefold())
    span = sample_range(dataset.window, recording.sfreq)
    cues = tuple(map(int, recording.cues))
    return Survey(
        run,
        fingerprint(recording),
        float(recording.sfreq),
        signals.shape[1],
        names,
        tuple(names[index] for index in np.flatnonzero(np.ptp(signals, axis=1) == 0)),
        cues,
        tuple(map(str, recording.labels)),
        tuple(digest(signals[by_name, max(c + span.start, 0) : c + span.stop]) for c in cues),
    )


def fingerprint(recording: Recording) -> str:
    """A hash of everything in a recording."""
    return digest(
        np.asarray(recording.signals, float),
        float(recording.sfreq),
        list(recording.channels),
        list(map(int, recording.cues)),
        list(map(str, recording.labels)),
    )


def _check(recording: Recording, run: Run) -> None:
    shape, names = np.shape(recording.signals), recording.channels
    if len(shape) != 2 or shape[0] != len(names) or not shape[1]:
        raise DataError(
            f"{run} has signals of shape {shape}. They must be {len(names)} channels by samples"
        )
    if len(recording.cues) != len(recording.labels):
        raise DataError(f"{run} has {len(recording.cues)} cues but {len(recording.labels)} labels")
    counts = Counter(name.casefold() for name in names)
    if twice := [name for name in names if counts[name.casefold()] > 1]:
        raise DataError(f"{run} has channels of the same name: {listing(twice)}. Rename them")
    finite = np.isfinite(recording.signals)
    if not finite.all():
        channel, sample = np.argwhere(~finite)[0]
        raise DataError(
            f"{run} has a missing or infinite value in channel {names[channel]} at "
            f"{sample / recording.sfreq:.3f} s. Repair the recording, or leave its subject out"
        )
