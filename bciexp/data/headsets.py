"""Known headsets: how to recognise their files, and the metadata that the files leave out.

The readers of tables and XDF use this to name columns and to find the rate and the unit, and
``signal_kinds`` uses it to tell EEG from other signals. To add a headset, extend `HEADSETS`.
A table's *title* is the free text above its column names and numbers.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from bciexp.data.recording import VoltageUnit

_ColumnNamer = Callable[[str, int], list[list[str]]]
"""Maps a table's title and width to each list of column names that the headset may have written."""


@dataclass(frozen=True, kw_only=True)
class Headset:
    """What is known of one headset's files. Its regular expressions ignore the letter case.

    Attributes
    ----------
    signature : a regular expression that is found in the title lines, or in the signals' names
        joined by commas. Without a signature, only the shape of the table identifies a headset.
    name_columns : names the columns of a table that has no header
    sfreq : the sampling rate, for files that have neither a rate nor timestamps
    unit : the unit of the numbers in its tables
    prefix : what the headset puts before an electrode's name, such as the RAW_ of RAW_TP9
    bookkeeping : a regular expression for the names of its counters, quality signals and the like
    spare : a regular expression for the inputs that an extra electrode may be plugged into
    names_electrodes : whether it names all EEG signals by electrode (C3), and none by number
    event_signals : the names of the signals that may hold the events, in order of preference
    message_codes : a regular expression for the headset's own status events, which are not cues
    counter : a regular expression for the name of the signal that counts the samples
    electrodes : the fixed 10-05 names of its numbered channels, in channel order
    """

    name: str
    signature: str = ""
    name_columns: _ColumnNamer = lambda _, __: []
    sfreq: float | None = None
    unit: VoltageUnit | None = None
    prefix: str = ""
    bookkeeping: str = ""
    spare: str = ""
    names_electrodes: bool = False
    event_signals: tuple[str, ...] = ()
    message_codes: str = ""
    counter: str = ""
    electrodes: tuple[str, ...] = ()


def starts_like(pattern: str, text: str) -> bool:
    """Tell whether a text starts with a `Headset` pattern. An empty pattern matches nothing."""
    return bool(pattern and re.match(pattern, text, re.IGNORECASE))


def recognised_headset(names: Sequence[str], title: str = "") -> Headset | None:
    """Return the headset whose signature is in a file's title lines or signal names."""
    text = f"{title}\n{','.join(names)}"
    signed = (headset for headset in HEADSETS if headset.signature)
    return next((one for one in signed if re.search(one.signature, text, re.IGNORECASE)), None)


def _numbered(name: str, count: int, first: int = 0) -> list[str]:
    return [f"{name} {index + first}" for index in range(count)]


def _by_width(*name_lists: list[str]) -> _ColumnNamer:
    """Make a `_ColumnNamer` that picks the lists of names that are as long as the table is wide."""
    return lambda _, width: [names for names in name_lists if len(names) == width]


def _old_openbci_columns(title: str, width: int) -> list[list[str]]:
    """Name the columns of OpenBCI's GUI before version 5, which wrote no header."""
    if stated := re.search(r"(?i)number of channels\D*(\d{1,2})", title):
        n_channels = int(stated[1])
    elif re.search(r"(?i)sample rate\D*200\b", title) or width < 9:
        n_channels = 4  # a Ganglion board runs at 200 Hz, and has fewer columns than a Cyton
    else:
        n_channels = 16 if width > 16 else 8  # a Cyton board, with or without its Daisy module
    names = ["Sample Index", *_numbered("EXG Channel", n_channels), *_numbered("Accel Channel", 3)]
    return [[*names, *_numbered("Other", width)][:width]]


def _testbench_columns(title: str, _: int) -> list[list[str]]:
    """Name the columns of Emotiv's TestBench, which lists them in its title."""
    labels = re.search(r"labels:([^,;\n]*)", title)
    return [labels[1].split()] if labels else []


def _brainflow_columns(*, width: int, n_channels: int, n_motion: int = 0) -> list[str]:
    """Name a BrainFlow file's columns: counter, EEG, motion, "Other", timestamp and marker."""
    names = ["Sample Index", *_numbered("EXG Channel", n_channels)]
    names += _numbered("Accel Channel", n_motion)
    return [*names, *_numbered("Other", width - len(names) - 2), "Timestamp", "Marker Channel"]


_ACCELEROMETER = [f"Accelerometer {axis}" for axis in "XYZ"]
_GYROSCOPE = [f"Gyroscope {axis}" for axis in "XYZ"]
_UNICORN_COLUMNS = [*_numbered("EEG", 8, first=1), *_ACCELEROMETER, *_GYROSCOPE]
_UNICORN_COLUMNS += ["Battery Level", "Counter", "Validation Indicator"]
_BRAINBIT_COLUMNS = ["Sample Index", "T3", "T4", "O1", "O2", *_numbered("Resistance", 4), "Battery"]
_OPENBCI_BOARDS = [
    _brainflow_columns(width=24, n_channels=8, n_motion=3),  # Cyton
    _brainflow_columns(width=32, n_channels=16, n_motion=3),  # Cyton with Daisy
    _brainflow_columns(width=15, n_channels=4, n_motion=3),  # Ganglion
]
_OTHER_BRAINFLOW_BOARDS = [
    # Muse and Enophone
    *(_brainflow_columns(width=width, n_channels=4) for width in (7, 8)),
    # Crown, Explore, PiEEG and Knight
    *(_brainflow_columns(width=width, n_channels=8) for width in (11, 12, 13)),
    # FreeEEG32 and Explore+
    *(_brainflow_columns(width=width, n_channels=32) for width in (35, 36)),
]
_NEUROELECTRICS_COLUMNS = [
    [*_numbered("Ch", n_channels, first=1), *motion, "Trigger", "Timestamp"]
    for n_channels in (8, 20, 32)
    for motion in ([], _ACCELEROMETER)
]

# If several signatures match a file, the earliest entry wins.
HEADSETS = (
    Headset(
        name="OpenBCI GUI",
        signature=r"%OpenBCI|Sample Index,EXG Channel 0",
        name_columns=_old_openbci_columns,
        unit="uV",
        bookkeeping="sample index|other|not used|analog|digital|timestamp",
        event_signals=("Marker Channel",),
        counter="Sample Index",
    ),
    Headset(
        name="Unicorn",
        signature=r"Counter,Validation|CNT,BAT,VALID|BAT,CNT,VALID|EEG 8,(.*,)?DT,(Trig|Status)",
        name_columns=_by_width(
            [*_UNICORN_COLUMNS, "Timestamp", "Marker Channel"],  # through BrainFlow
            _UNICORN_COLUMNS,
            [*_UNICORN_COLUMNS, "Trigger"],
            [*_UNICORN_COLUMNS, "DT", "Trigger"],
        ),
        sfreq=250,
        unit="uV",
        bookkeeping="bat|counter|cnt|valid|dt$|delta ?time",
        event_signals=("Trigger", "Trig", "Status", "Marker Channel"),
        counter="counter|cnt",
        electrodes=("Fz", "C3", "Cz", "C4", "Pz", "PO7", "Oz", "PO8"),
    ),
    Headset(
        name="BrainBit",
        name_columns=_by_width([*_BRAINBIT_COLUMNS, "Timestamp", "Marker Channel"]),
        unit="uV",
        bookkeeping="sample index|resistance|battery",
        event_signals=("Marker Channel",),
        counter="Sample Index",
    ),
    Headset(
        name="BrainFlow",
        name_columns=_by_width(
            *_OPENBCI_BOARDS,
            *(names[:-1] for names in _OPENBCI_BOARDS),  # early versions had no marker column
            *_OTHER_BRAINFLOW_BOARDS,
        ),
        unit="uV",
        bookkeeping="sample index|other",
        event_signals=("Marker Channel",),
        counter="Sample Index",
    ),
    Headset(
        name="Muse, by Mind Monitor",
        signature=r"RAW_TP9,",
        unit="uV",
        prefix="RAW_",
        bookkeeping="(delta|theta|alpha|beta|gamma|hsi|ppg)_|headband|mellow|concentr|optics|heart|batt",
        spare="(right_|left_)?aux",
        names_electrodes=True,
        event_signals=("Elements",),
        message_codes="/muse/",
    ),
    Headset(
        name="Muse",
        signature=r"TP9,AF7,AF8,TP10",
        sfreq=256,
        spare="(right |left )?aux",
        event_signals=("Marker0", "Marker"),
    ),
    Headset(
        name="Emotiv",
        signature=r"(EEG\.)?COUNTER[, ](EEG\.)?INTERPOLATED|RAW_CQ|EEG\.RawCq",
        name_columns=_testbench_columns,
        unit="uV",
        bookkeeping=r"(cq|eq|pow|pm|mot|mc|fe)[._]|(or_|original)?time_?stamp|q\d$|mag[xyz]|"
        r"(eeg\.)?(counter|interpolated|raw_?cq|battery|sync|fw|marker(index|type))",
        names_electrodes=True,
        event_signals=("MarkerValueInt", "MARKER", "EEG.MarkerHardware", "MARKER_HARDWARE"),
        counter=r"(eeg\.)?counter$",
    ),
    Headset(
        name="DSI",
        signature=r"Sample_Frequency_\(Hz\)|ADC_Status,ADC_Sequence|Cz-Pz,CM,",
        bookkeeping="cm$|time_offset|adc_|comments|a[xyz]$",
        names_electrodes=True,
        event_signals=("Trigger", "Event"),
        counter="ADC_Sequence",
    ),
    Headset(
        name="OpenViBE",
        signature=r"Time:[\d.]+Hz,Epoch|\nTime \(s\),.*,Sampling Rate$",
        bookkeeping="epoch|event (date|duration)|sampling rate",
        event_signals=("Event Id",),
    ),
    Headset(
        name="Neuroelectrics",
        signature=r"\.easy\b",
        name_columns=_by_width(*_NEUROELECTRICS_COLUMNS),
        sfreq=500,
        unit="nV",
    ),
)
