"""Validating a run, and summarising it without its samples.

An experiment reads every run once at the start, and keeps only the summaries. `Trials` is built
from the summaries, and reads the samples again when they are needed.
"""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np

from bciexp.data.recording import Reading, Recording, Run, fingerprint, head_motion, is_rate
from bciexp.data.signal_kinds import live_sensors
from bciexp.datasets.dataset import Dataset
from bciexp.dsp import Array
from bciexp.dsp.filters import sample_range
from bciexp.errors import DataError, listing
from bciexp.findings import Finding
from bciexp.hashing import digest
from bciexp.paradigms.layout import Span


@dataclass(frozen=True)
class RunSummary:
    """Everything about a run except its samples.

    Attributes
    ----------
    fingerprint : a hash of everything in the run that a score may depend on
    n_samples : the length of the run, or of each trial if the file holds epochs
    cues, labels : for each cue, its sample index and its class
    parts : for each cue, its part of the dataset's official train/test split, or ""
    runs : for each cue, its run id. A file is read as one ``run``, but may hold several.
    digests : for each cue, a hash of the raw samples in the dataset's default window. It detects
        duplicate trials, whatever an experiment's band and window are.
    auxiliary : for each motion sensor, its mean over that window at each cue
    sensors : a hash of each EOG and motion signal, which the artefact checks use
    n_held : how many samples repeat the one before on every channel, as in a radio dropout
    is_cut : whether the file holds epochs rather than a continuous signal
    findings : the reader's warnings and remarks
    reading : what else the reader recorded, such as events, gaps and bad spans
    dropped : the indices of the cues whose trials were dropped, and whose labels are now empty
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
    findings: tuple[Finding, ...]
    reading: Reading
    dropped: tuple[int, ...] = ()

    @property
    def total_samples(self) -> int:
        """The samples of one channel, summed over the epochs if the file holds epochs."""
        return self.n_samples * (len(self.cues) if self.is_cut else 1)

    def cue_numbers(self, classes: Collection[str]) -> list[int]:
        """List the indices of the cues that are trials of these classes."""
        return [number for number, label in enumerate(self.labels) if label in classes]

    def without_trials(self, cue_numbers: Collection[int]) -> "RunSummary":
        """Return a summary in which these cues have no label, and so are not trials."""
        labels = ["" if n in cue_numbers else label for n, label in enumerate(self.labels)]
        return replace(self, labels=tuple(labels), dropped=(*self.dropped, *sorted(cue_numbers)))


def summarise_run(dataset: Dataset, run: Run) -> RunSummary:
    return summarise_recording(dataset.read(run), run, dataset.window)


def summarise_recording(recording: Recording, run: Run, window: Span) -> RunSummary:
    """Check and summarise a recording. Trials are hashed, and motion averaged, in ``window``."""
    _validate(recording, run)
    signals = np.asarray(recording.signals, float)
    channels = tuple(recording.channels)
    cues = tuple(map(int, recording.cues))
    span = sample_range(window, recording.sfreq)
    # Clip at 0, as a negative index would count from the end.
    trial_slices = [slice(max(cue + span.start, 0), max(cue + span.stop, 0)) for cue in cues]
    # A trial is hashed with its channels sorted by name, so that their order has no effect.
    channel_order = sorted(range(len(channels)), key=lambda row: channels[row].casefold())
    is_cut = signals.ndim == 3
    repeats_previous = (signals[..., 1:] == signals[..., :-1]).all(axis=-2)  # on every channel
    return RunSummary(
        run=run,
        fingerprint=fingerprint(recording),
        sfreq=float(recording.sfreq),
        n_samples=signals.shape[-1],
        channels=channels,
        flat_channels=_flat_channels(signals, channels),
        cues=cues,
        labels=tuple(map(str, recording.labels)),
        digests=tuple(
            digest((signals[index] if is_cut else signals)[channel_order, in_window])
            for index, in_window in enumerate(trial_slices)
        ),
        parts=tuple(recording.parts or [""] * len(cues)),
        runs=tuple(recording.runs or [run.run] * len(cues)),
        auxiliary={
            name: tuple(float(np.mean(samples[in_window])) for in_window in trial_slices)
            for name, samples in head_motion(recording).items()
        },
        sensors={name: digest(samples) for name, samples in live_sensors(recording).items()},
        n_held=int(repeats_previous.sum()),
        is_cut=is_cut,
        findings=tuple(recording.findings),
        reading=recording.reading,
    )


def _flat_channels(signals: Array, channels: tuple[str, ...]) -> tuple[str, ...]:
    if not signals.size:
        return ()
    is_constant = np.ptp(signals, axis=-1) == 0
    is_flat = is_constant.reshape(-1, len(channels)).all(axis=0)  # in every epoch, if epoched
    return tuple(channels[row] for row in np.flatnonzero(is_flat))


def _validate(recording: Recording, run: Run) -> None:
    shape = np.shape(recording.signals)
    channels = recording.channels
    is_continuous = shape[:-1] == (len(channels),)
    is_epoched = shape[:-1] == (len(recording.cues), len(channels))
    if not (is_continuous or is_epoched) or 0 in shape[-2:]:  # no channels, or no samples
        raise DataError(
            f"{run} has signals of shape {shape}. They must be {len(channels)} channels by samples"
        )
    if len(recording.cues) != len(recording.labels):
        raise DataError(f"{run} has {len(recording.cues)} cues but {len(recording.labels)} labels")
    if not is_rate(recording.sfreq):
        raise DataError(f"{run} has a rate of {recording.sfreq:g} Hz. Repair its header")
    name_counts = Counter(name.casefold() for name in channels)
    if repeated := [name for name in channels if name_counts[name.casefold()] > 1]:
        raise DataError(f"{run} has channels of the same name: {listing(repeated)}. Rename them")
    is_finite = np.isfinite(recording.signals)
    if not is_finite.all():
        *_, channel_index, sample = np.argwhere(~is_finite)[0]
        raise DataError(
            f"{run} has a missing or infinite value in channel {channels[channel_index]} at "
            f"{sample / recording.sfreq:.3f} s. Repair the recording, or leave out the channel or "
            "the subject"
        )
