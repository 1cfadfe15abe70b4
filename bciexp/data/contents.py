"""The input and the output that the readers of all file formats share.

A reader returns `Contents`: all the signals and events of a file, before any are chosen.
``conversion.py`` turns that into a `Recording`, as the `ReadOptions` say. A file holds one
continuous run, or epochs. An epoch's *address* is its (subject, session, run) ids, as a `Run`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, Self

from bciexp.data.electrodes import bare_name
from bciexp.data.recording import Discontinuity, RecordedEvent, RecordingTime, Run, VoltageUnit
from bciexp.dsp import Array
from bciexp.findings import Finding

WHOLE_FILE = Run("", "", "")
"""The address of a file that states no subject, session or run."""

Axis = Literal["trial", "class", "channel", "sample"]
BadChannels = Literal["keep", "drop", "interpolate"]
BadTrials = Literal["keep", "drop"]

SignalKind = Literal["eeg", "unsure", "other", "trigger", "EOG", "motion", "housekeeping"]
"""An ``unsure`` signal becomes a channel only if the file has no ``eeg`` signal, and an ``other``
signal only if the setting `channels` lists it. The last four kinds are certainly not EEG."""


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read a folder: the settings of the ``files`` dataset, which documents them.

    Attributes
    ----------
    not_eeg : the signals that were found to be no EEG by their waveforms, with the reasons
    model_channels : the channels that a model was fitted on. They are kept even if they look bad.
    is_labelled : whether each file is of one class, though the pattern may not say of which
    """

    pattern: str | None = None
    exclude: list[str] | None = None
    task: str | None = None
    stream: str | None = None
    variable: str | None = None
    axes: list[Axis] | None = None
    sfreq: float | None = None
    unit: VoltageUnit | None = None
    channel_names: list[str] | None = None
    channels: list[str] | None = None
    bad_channels: BadChannels | None = None
    bad_trials: BadTrials = "drop"
    events_file: str | None = None
    event_column: str | None = None
    cue: list[str] | None = None
    every: float | None = None
    events: Mapping[str, str] | None = None
    not_eeg: Mapping[str, str] = field(default_factory=dict)
    model_channels: tuple[str, ...] = ()
    is_labelled: bool = False

    @property
    def has_labels(self) -> bool:
        """Whether all the trials of a file are of one class."""
        return self.is_labelled or "{label" in (self.pattern or "").lower()


@dataclass(frozen=True, eq=False)
class Signal:
    """One channel of a file, or one column of a table.

    Attributes
    ----------
    samples : (n_samples,), or (n_trials, n_samples) for epochs; in microvolts
    why_no_eeg : for any kind but ``eeg``, the reason, in words for the user
    scale : microvolts per stored unit. For a trigger, ``samples / scale`` are the event codes.
    has_unit : False if the file names no unit for it, so that microvolts are only assumed
    step : the quantization step of the stored numbers, if the format has one
    is_bad : whether the file marks the signal as a bad channel
    is_typed_trigger : whether the file declares it a trigger, rather than its name suggesting so
    is_spare : whether it is a headset's spare input, which may have an electrode plugged in
    read_error : why the samples could not be read. It is raised only if the signal is used.
    new_name : a name to use in place of the file's, such as one without a headset's prefix
    """

    name: str
    samples: Array
    kind: SignalKind = "eeg"
    why_no_eeg: str = ""
    scale: float = 1.0
    has_unit: bool = True
    step: float = 0.0
    is_bad: bool = False
    is_typed_trigger: bool = False
    is_spare: bool = False
    read_error: str = ""
    new_name: str = ""

    @property
    def current_name(self) -> str:
        return self.new_name or self.name

    @property
    def channel_name(self) -> str:
        """The current name without decoration, such as an ``EEG`` prefix."""
        return bare_name(self.current_name)


@dataclass(frozen=True, eq=False)
class Contents:
    """Everything that a file holds: one continuous run, or epochs from any number of runs.

    Attributes
    ----------
    events : the format's own annotations or markers; for epochs, one for each epoch
    tracks : the other lists of events, by the name of their column, stream or variable
    event_source : the track that holds the events by convention, in the place of ``events``
    unit : the unit of the stored numbers, if the file says it
    times : (n_samples,), the recorder's clock in seconds, if the file has it
    breaks : gaps and pauses
    bad_spans : the ranges of samples that are marked as bad
    when : dates and clock times, by which a subject's runs are put in order
    addresses : one for each epoch, if the file states them
    first_sample : MNE's ``first_samp``, the number of the first sample
    is_rate_assumed : whether the rate comes from the setting `sfreq`, and not from the file
    """

    format: str
    sfreq: float
    signals: Sequence[Signal]
    events: Sequence[RecordedEvent] = ()
    tracks: Mapping[str, Sequence[RecordedEvent]] = field(default_factory=dict)
    event_source: str = ""
    unit: VoltageUnit | None = None
    times: Array | None = None
    breaks: Sequence[Discontinuity] = ()
    bad_spans: Sequence[range] = ()
    when: RecordingTime = field(default_factory=RecordingTime)
    findings: Sequence[Finding] = ()
    addresses: Sequence[Run] = ()
    first_sample: int = 0
    is_rate_assumed: bool = False

    @property
    def is_cut(self) -> bool:
        """Whether the file holds epochs rather than a continuous run."""
        return self.signals[0].samples.ndim == 2

    @property
    def n_samples(self) -> int:
        return int(self.signals[0].samples.shape[-1])

    def with_warning(self, kind: str, text: str) -> Self:
        return replace(self, findings=[*self.findings, Finding(kind, text)])

    def with_remark(self, kind: str, text: str) -> Self:
        return replace(self, findings=[*self.findings, Finding(kind, text, "remark")])


def split_by_address(contents: Contents) -> dict[Run, Contents]:
    """Split a file's epochs into one `Contents` for each run that they come from."""
    addresses = list(dict.fromkeys(contents.addresses)) or [WHOLE_FILE]
    if len(addresses) == 1:
        return {addresses[0]: contents}
    runs = {}
    for address in addresses:
        epochs = [index for index, other in enumerate(contents.addresses) if other == address]
        signals = [replace(signal, samples=signal.samples[epochs]) for signal in contents.signals]
        events = [contents.events[index] for index in epochs]
        tracks = {name: [one[index] for index in epochs] for name, one in contents.tracks.items()}
        when = RecordingTime(run_ids=("", address.run))  # the file's date cannot be every run's
        runs[address] = replace(contents, signals=signals, events=events, tracks=tracks, when=when)
    return runs
