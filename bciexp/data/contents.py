"""What every format's reader takes and gives.

A reader takes a file and the user's `ReadOptions`. It gives `Contents`: all signals and events of
the file, before any are chosen. ``conversion`` turns those into a `Recording`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, Self

from bciexp.data.electrodes import bare_name
from bciexp.data.recording import (
    Advice,
    Discontinuity,
    RecordedEvent,
    RecordingTime,
    Run,
    VoltageUnit,
)
from bciexp.dsp import Array
from bciexp.errors import DataError
from bciexp.findings import Finding

WHOLE_FILE = Run("", "", "")
"""The address of the one run of a file that says nothing of its subject, session or run."""

Axis = Literal["trial", "class", "channel", "sample"]
BadChannels = Literal["keep", "drop", "interpolate"]
BadTrials = Literal["keep", "drop"]

SignalKind = Literal["eeg", "unsure", "other", "trigger", "EOG", "motion", "housekeeping"]
"""What a signal is taken for.

An ``unsure`` signal becomes a channel only in a file that has no ``eeg``, and an ``other`` one only
if the setting `channels` lists it. The last four kinds are surely no EEG.
"""


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """What the readers are told, because a file may not say it.

    Most fields are the settings of the ``files`` dataset, which documents them.

    Attributes
    ----------
    bad_channels : None drops the bad channels, unless `channels` lists them
    codes : the event codes that the setting `events` names
    needed : the channels that a model was fitted on. They are kept even if they look bad.
    needs_events : False where the classes come from elsewhere, such as the file's name
    """

    sfreq: float | None = None
    unit: VoltageUnit | None = None
    channels: list[str] | None = None
    channel_names: list[str] | None = None
    bad_channels: BadChannels | None = None
    bad_trials: BadTrials = "drop"
    every: float | None = None
    event_column: str | None = None
    stream: str | None = None
    variable: str | None = None
    axes: list[Axis] | None = None
    codes: tuple[str, ...] = ()
    needed: tuple[str, ...] = ()
    needs_events: bool = True


@dataclass(frozen=True, eq=False)
class Signal:
    """One channel of a file, or one column of a table.

    Attributes
    ----------
    samples : (n_samples,), or (n_trials, n_samples) if the trials were stored cut; in microvolts
    why_no_eeg : for any kind but ``eeg``, the reason, in words for the user
    scale : what the stored numbers were multiplied by. Dividing by it gives a trigger's codes.
    step : the least difference between two stored numbers, if the format rounds them
    is_bad : whether the file marks the signal as a bad channel
    is_typed_trigger : whether the file gives it the type of a trigger, and not only such a name
    is_spare : whether it is a headset's spare input, which may have an electrode plugged in
    read_error : why its samples could not be read. That is an error only if the signal is used.
    new_name : a name to use in place of the file's, such as one without a headset's prefix
    """

    name: str
    samples: Array
    kind: SignalKind = "eeg"
    why_no_eeg: str = ""
    scale: float = 1.0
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
        return bare_name(self.current_name)


@dataclass(frozen=True, eq=False)
class Contents:
    """Everything that a file holds of one run. Fields that `Reading` also has mean the same.

    Attributes
    ----------
    events : annotations and markers; for trials that were stored cut, one for each trial
    unit : the unit of the stored numbers, if the file says it
    times : (n_samples,), the recorder's clock in seconds, if the file has it
    addresses : for trials that were stored cut, the run of each one, if the file says it
    event_source : the column, stream, variable or file that the events were taken from. Once it
        is set, no trigger signal is searched for more events.
    trigger_names : the signals in which the headset stores its events, best first
    first_sample : the number that MNE gives the first sample
    """

    format: str
    sfreq: float
    signals: Sequence[Signal]
    events: Sequence[RecordedEvent] = ()
    unit: VoltageUnit | None = None
    times: Array | None = None
    breaks: Sequence[Discontinuity] = ()
    bad_spans: Sequence[range] = ()
    when: RecordingTime = field(default_factory=RecordingTime)
    findings: Sequence[Finding] = ()
    addresses: Sequence[Run] = ()
    advice: Mapping[str, Advice] = field(default_factory=dict)
    event_source: str = ""
    trigger_names: Sequence[str] = ()
    first_sample: int = 0
    is_rate_assumed: bool = False

    @property
    def is_cut(self) -> bool:
        """Whether the file holds trials that were cut already, and no continuous run."""
        return self.signals[0].samples.ndim == 2

    @property
    def n_samples(self) -> int:
        return int(self.signals[0].samples.shape[-1])

    def with_findings(self, *findings: Finding) -> Self:
        return replace(self, findings=[*self.findings, *findings])

    def with_remark(self, kind: str, text: str) -> Self:
        return self.with_findings(Finding(kind, text, "remark"))


def split_by_address(contents: Contents) -> dict[Run, Contents]:
    """Divide cut trials by the subjects, sessions and runs that their file gives them."""
    addresses = list(dict.fromkeys(contents.addresses)) or [WHOLE_FILE]
    if len(addresses) == 1:
        return {addresses[0]: contents}
    runs = {}
    for address in addresses:
        rows = [row for row, other in enumerate(contents.addresses) if other == address]
        runs[address] = replace(
            contents,
            signals=[replace(signal, samples=signal.samples[rows]) for signal in contents.signals],
            events=[contents.events[row] for row in rows],
            when=RecordingTime(),  # one header cannot date them all
            addresses=(),
        )
    return runs


def no_rate_error(cause: str) -> DataError:
    """Build the error for a file that gives no sampling rate, with the cure after the cause."""
    return DataError(f"{cause}. Set the dataset's sfreq, as with `bciexp init --set sfreq=250`")
