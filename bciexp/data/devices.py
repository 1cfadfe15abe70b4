"""Headsets and their programs: how to know each one's files, and what they leave unsaid.

A new device is one more entry in `DEVICES`. All patterns ignore the letter case.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from bciexp.data.units import Unit

Columns = Callable[[str, int], list[str] | None]
"""From the title lines of a table without a header and its width, to the names of its columns."""


@dataclass(frozen=True, kw_only=True)
class Device:
    """
    Attributes
    ----------
    signature : found in the title lines, or in the names of the signals when commas join them
    columns : for tables without a header. Without a signature, the first rows must fit them.
    sfreq : its rate, for files that give neither that nor times
    unit : of the numbers in its tables
    prefix : what it puts before an electrode's name
    bookkeeping : matches the start of the names of its counters, quality signals and the like
    spare : matches the names of inputs that an extra electrode may be plugged into
    names_electrodes : whether all its EEG has electrodes' names
    events : the signals that may hold the events, best first
    message_codes : matches the start of the event codes that it writes by itself
    counter : the signal that counts the samples
    electrodes : where its numbered channels always are
    """

    name: str
    signature: str = ""
    columns: Columns | None = None
    sfreq: float | None = None
    unit: Unit | None = None
    prefix: str = ""
    bookkeeping: str = ""
    spare: str = ""
    names_electrodes: bool = False
    events: tuple[str, ...] = ()
    message_codes: str = ""
    counter: str = ""
    electrodes: tuple[str, ...] = ()


def starts_like(pattern: str, text: str) -> bool:
    """For the patterns of a `Device`. An empty one matches nothing."""
    return bool(pattern and re.match(pattern, text, re.IGNORECASE))


def recognised_device(names: Sequence[str], title: str = "") -> Device | None:
    text = f"{title}\n{','.join(names)}"
    signed = (own for own in DEVICES if own.signature)
    return next((own for own in signed if re.search(own.signature, text, re.IGNORECASE)), None)


def _numbered(name: str, count: int, first: int = 0) -> list[str]:
    return [f"{name} {index + first}" for index in range(count)]


def _by_width(*layouts: list[str]) -> Columns:
    return lambda _, width: next((own for own in layouts if len(own) == width), None)


def _old_openbci(title: str, width: int) -> list[str]:
    """Before version 5, the GUI named no columns, and at first it did not count the channels."""
    stated = re.search(r"(?i)number of channels\D*(\d{1,2})", title)
    is_ganglion = re.search(r"(?i)sample rate\D*200\b", title) or width < 9
    count = int(stated[1]) if stated else 4 if is_ganglion else 16 if width > 16 else 8
    names = ["Sample Index", *_numbered("EXG Channel", count), *_numbered("Accel Channel", 3)]
    return [*names, *_numbered("Other", width)][:width]


def _old_emotiv(title: str, _: int) -> list[str] | None:
    labels = re.search(r"labels:([^,;\n]*)", title)
    return labels[1].split() if labels else None


def _brainflow(width: int, n_channels: int, n_motion: int = 0) -> list[str]:
    names = ["Sample Index", *_numbered("EXG Channel", n_channels)]
    names += [*_numbered("Accel Channel", n_motion), *_numbered("Other", width)]
    return [*names[: width - 2], "Timestamp", "Marker Channel"]


_XYZ = [f"{kind} {axis}" for kind in ("Accelerometer", "Gyroscope") for axis in "XYZ"]
_UNICORN = [*_numbered("EEG", 8, 1), *_XYZ, "Battery Level", "Counter", "Validation Indicator"]
_UNICORN_CAP = ("Fz", "C3", "Cz", "C4", "Pz", "PO7", "Oz", "PO8")
# Cyton, Cyton with Daisy, and Ganglion. Early versions of BrainFlow had no marker column.
_OPENBCI_BOARDS = [_brainflow(24, 8, 3), _brainflow(32, 16, 3), _brainflow(15, 4, 3)]
# Muse and Enophone; Crown, Explore, PiEEG and Knight; FreeEEG32 and Explore+.
_OTHER_BOARDS = [(7, 4), (8, 4), (11, 8), (12, 8), (13, 8), (35, 32), (36, 32)]

DEVICES = (
    Device(
        name="OpenBCI GUI",
        signature=r"%OpenBCI|Sample Index,EXG Channel 0",
        columns=_old_openbci,
        unit="uV",
        bookkeeping="sample index|other|not used|analog|digital|timestamp",
        events=("Marker Channel",),
        counter="Sample Index",
    ),
    Device(
        name="Unicorn",
        signature=r"Counter,Validation|CNT,BAT,VALID|BAT,CNT,VALID",
        columns=_by_width(
            [*_UNICORN, "Timestamp", "Marker Channel"],  # through BrainFlow
            _UNICORN,
            [*_UNICORN, "Trigger"],
            [*_UNICORN, "DT", "Trigger"],
        ),
        sfreq=250,
        unit="uV",
        bookkeeping="bat|counter|cnt|valid|dt$|delta ?time",
        events=("Trigger", "Trig", "Status", "Marker Channel"),
        counter="counter|cnt",
        electrodes=_UNICORN_CAP,
    ),
    Device(
        name="BrainFlow",
        columns=_by_width(
            *_OPENBCI_BOARDS,
            *(own[:-1] for own in _OPENBCI_BOARDS),
            *(_brainflow(*own) for own in _OTHER_BOARDS),
        ),
        unit="uV",
        bookkeeping="sample index|other",
        events=("Marker Channel",),
        counter="Sample Index",
    ),
    Device(
        name="Muse, by Mind Monitor",
        signature=r"RAW_TP9,",
        unit="uV",
        prefix="RAW_",
        bookkeeping="(delta|theta|alpha|beta|gamma|hsi|ppg)_|headband|mellow|concentr|optics|heart|batt",
        spare="(right_|left_)?aux",
        names_electrodes=True,
        events=("Elements",),
        message_codes="/muse/",
    ),
    Device(
        name="Muse",
        signature=r"TP9,AF7,AF8,TP10",
        sfreq=256,
        spare="(right |left )?aux",
        events=("Marker0", "Marker"),
    ),
    Device(
        name="Emotiv",
        signature=r"(EEG\.)?COUNTER[, ](EEG\.)?INTERPOLATED|RAW_CQ|EEG\.RawCq",
        columns=_old_emotiv,
        unit="uV",
        bookkeeping=r"(cq|eq|pow|pm|mot|mc|fe)[._]|(or_|original)?time_?stamp|q\d$|mag[xyz]|"
        r"(eeg\.)?(counter|interpolated|raw_?cq|battery|sync|fw|marker(index|type))",
        names_electrodes=True,
        events=("MarkerValueInt", "MARKER", "EEG.MarkerHardware", "MARKER_HARDWARE"),
        counter=r"(eeg\.)?counter$",
    ),
    Device(
        name="DSI",
        signature=r"Sample_Frequency_\(Hz\)|ADC_Status,ADC_Sequence|Cz-Pz,CM,",
        bookkeeping="cm$|time_offset|adc_|comments|a[xyz]$",
        names_electrodes=True,
        events=("Trigger", "Event"),
        counter="ADC_Sequence",
    ),
    Device(
        name="OpenViBE",
        signature=r"Time:[\d.]+Hz,Epoch|\nTime \(s\),.*,Sampling Rate$",
        bookkeeping="epoch|event (date|duration)|sampling rate",
        events=("Event Id",),
    ),
    Device(
        name="Neuroelectrics",
        signature=r"\.easy\b",
        columns=_by_width(
            *(
                [*_numbered("Ch", count, 1), *motion, "Trigger", "Timestamp"]
                for count in (8, 20, 32)
                for motion in ([], _XYZ[:3])
            )
        ),
        sfreq=500,
        unit="nV",
    ),
)
