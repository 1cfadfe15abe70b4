"""A first reading of each run: what it holds, and a fingerprint of its content."""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np

from bciexp.data.recording import Reading, Recording, Run, fingerprint, is_rate
from bciexp.data.sensors import live_sensors
from bciexp.datasets.dataset import Dataset
from bciexp.dsp.filters import sample_range
from bciexp.errors import DataError, listing
from bciexp.hashing import digest


@dataclass(frozen=True)
class RunSummary:
    """Everything about a run but its samples.

    Attributes
    ----------
    digests : for each trial, a hash of its raw samples in the dataset's own window, which finds
        its copies whatever an experiment's band and window are
    auxiliary : for each such channel, each trial's mean over that window
    sensors : a hash of each EOG and motion channel. They are no part of the ``fingerprint``, as no
        pipeline's score depends on them.
    n_held : how many samples repeat the one before on every channel, as radio dropouts do
    dropped : the positions of the cues that lost their labels, as their trials are left out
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
    parts: tuple[str, ...]
    runs: tuple[int | str, ...]
    auxiliary: Mapping[str, tuple[float, ...]]
    sensors: Mapping[str, str]
    n_held: int
    is_cut: bool
    notes: tuple[str, ...]
    reading: Reading
    dropped: tuple[int, ...] = ()

    @property
    def total_samples(self) -> int:
        """Of one channel, over all trials where those were stored cut."""
        return self.n_samples * (len(self.cues) if self.is_cut else 1)

    def without(self, positions: Collection[int]) -> "RunSummary":
        """With no trial at the cues in these positions."""
        labels = tuple("" if i in positions else label for i, label in enumerate(self.labels))
        return replace(self, labels=labels, dropped=(*self.dropped, *sorted(positions)))


def summarise_run(dataset: Dataset, run: Run) -> RunSummary:
    """Read a run and check that it is sound."""
    return summarise_recording(dataset.read(run), run, dataset.window)


def summarise_recording(recording: Recording, run: Run, window: tuple[float, float]) -> RunSummary:
    _check(recording, run)
    signals, names = np.asarray(recording.signals, float), tuple(recording.channels)
    by_name = sorted(range(len(names)), key=lambda index: names[index].casefold())
    span, is_cut = sample_range(window, recording.sfreq), signals.ndim == 3
    cues = tuple(map(int, recording.cues))
    windows = [slice(max(cue + span.start, 0), max(cue + span.stop, 0)) for cue in cues]
    flat = (np.ptp(signals, axis=-1) == 0).reshape(-1, len(names)).all(axis=0) & bool(signals.size)
    return RunSummary(
        run=run,
        fingerprint=fingerprint(recording),
        sfreq=float(recording.sfreq),
        n_samples=signals.shape[-1],
        channels=names,
        flat_channels=tuple(names[index] for index in np.flatnonzero(flat)),
        cues=cues,
        labels=tuple(map(str, recording.labels)),
        digests=tuple(
            digest((signals[index] if is_cut else signals)[by_name, part])
            for index, part in enumerate(windows)
        ),
        parts=tuple(recording.parts or [""] * len(cues)),
        runs=tuple(recording.runs or [run.run] * len(cues)),
        auxiliary={
            name: tuple(float(np.mean(values[part])) for part in windows)
            for name, values in recording.auxiliary.items()
        },
        sensors={name: digest(own) for name, own in live_sensors(recording).items()},
        n_held=int((signals[..., 1:] == signals[..., :-1]).all(axis=-2).sum()),
        is_cut=is_cut,
        notes=tuple(recording.notes),
        reading=recording.reading,
    )


def _check(recording: Recording, run: Run) -> None:
    shape, names = np.shape(recording.signals), recording.channels
    if shape[:-1] not in ((len(names),), (len(recording.cues), len(names))) or 0 in shape[-2:]:
        raise DataError(
            f"{run} has signals of shape {shape}. They must be {len(names)} channels by samples"
        )
    if len(recording.cues) != len(recording.labels):
        raise DataError(f"{run} has {len(recording.cues)} cues but {len(recording.labels)} labels")
    if not is_rate(recording.sfreq):
        raise DataError(f"{run} has a rate of {recording.sfreq:g} Hz. Repair its header")
    counts = Counter(name.casefold() for name in names)
    if twice := [name for name in names if counts[name.casefold()] > 1]:
        raise DataError(f"{run} has channels of the same name: {listing(twice)}. Rename them")
    finite = np.isfinite(recording.signals)
    if not finite.all():
        *_, channel, sample = np.argwhere(~finite)[0]
        raise DataError(
            f"{run} has a missing or infinite value in channel {names[channel]} at "
            f"{sample / recording.sfreq:.3f} s. Repair the recording, or leave out the channel or "
            "the subject"
        )
