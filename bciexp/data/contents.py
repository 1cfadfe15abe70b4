"""What a file holds, before anything is chosen from it. Every format's reader gives this."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

from bciexp.data.recording import (
    Advice,
    Discontinuity,
    RecordedEvent,
    RecordingTime,
    Run,
    with_old_lines,
)
from bciexp.data.units import Unit
from bciexp.dsp import Array
from bciexp.findings import Finding, lines

WHOLE = Run("", "", "")
"""The address of the one run of a file that says nothing of its subject, session or run."""

SignalKind = Literal["eeg", "unsure", "other", "trigger", "EOG", "motion", "housekeeping"]
"""``unsure`` is taken for EEG only in a file that has no ``eeg``, and ``other`` only if `channels`
lists it. The last four are surely no EEG."""


@dataclass(frozen=True, eq=False)
class Signal:
    """A channel or a column.

    Attributes
    ----------
    name : as the file has it
    samples : (n_samples,), or (n_trials, n_samples) if stored cut; in microvolts
    why : for any kind but ``eeg``, the reason why it is not taken for EEG
    scale : what the stored numbers were multiplied by, so that a trigger's codes can be had
    step : the least difference between two of the stored numbers, if the format rounds them
    is_bad : whether the file marks it as a bad channel
    fault : the error to raise if it is used
    short : the name to use in place of the file's, such as one without a device's prefix
    """

    name: str
    samples: Array
    kind: SignalKind = "eeg"
    why: str = ""
    scale: float = 1.0
    step: float = 0.0
    is_bad: bool = False
    fault: str = ""
    short: str = ""


@dataclass(frozen=True, eq=False)
class Contents:
    """One run of a file.

    Attributes
    ----------
    events : annotations and markers; for trials that were stored cut, one for each
    unit : of the stored numbers, if the file says it
    times : (n_samples,), the recorder's clock in seconds, if the file has it
    notes : warnings of what the user must decide
    remarks : what was done and needs no decision
    addresses : for trials that were stored cut, whose each one is, if the file says it
    source : the column, the stream or the variable that the reader took the events from
    triggers : the signals in which its device stores events, best first
    first_sample : the number that MNE gives its first sample
    is_rate_assumed : whether the rate comes from the setting `sfreq` alone, and not from the file
    """

    format: str
    sfreq: float
    signals: Sequence[Signal]
    events: Sequence[RecordedEvent] = ()
    unit: Unit | None = None
    times: Array | None = None
    breaks: Sequence[Discontinuity] = ()
    bad_spans: Sequence[range] = ()
    when: RecordingTime = field(default_factory=RecordingTime)
    notes: Sequence[str] = ()
    remarks: Sequence[str] = ()
    addresses: Sequence[Run] = ()
    advice: Mapping[str, Advice] = field(default_factory=dict)
    source: str = ""
    triggers: Sequence[str] = ()
    first_sample: int = 0
    is_rate_assumed: bool = False
    findings: Sequence[Finding] = ()

    def __post_init__(self) -> None:  # SHIM
        findings = with_old_lines(self.findings, self.notes, self.remarks)
        vars(self).update(findings=findings, notes=lines(findings, "warning"))
        vars(self).update(remarks=lines(findings, "remark"))

    @property
    def is_cut(self) -> bool:
        return self.signals[0].samples.ndim == 2

    @property
    def n_samples(self) -> int:
        return int(self.signals[0].samples.shape[-1])


def by_address(contents: Contents) -> dict[Run, Contents]:
    """Cut trials, divided by the subjects, sessions and runs that their file gives them."""
    if len(addresses := dict.fromkeys(contents.addresses)) < 2:
        return {next(iter(addresses), WHOLE): contents}
    parts = {}
    for address in addresses:
        rows = [row for row, other in enumerate(contents.addresses) if other == address]
        parts[address] = replace(
            contents,
            signals=[replace(signal, samples=signal.samples[rows]) for signal in contents.signals],
            events=[contents.events[row] for row in rows],
            when=RecordingTime(),  # one header cannot date them all
            addresses=(),
        )
    return parts
