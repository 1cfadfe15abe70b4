"""Names and positions of electrodes in the 10-05 system."""

import re
from collections import Counter
from collections.abc import Sequence
from functools import cache, lru_cache
from itertools import takewhile
from typing import Any

import numpy as np

from bciexp.dsp import Array
from bciexp.errors import Problems, SettingError, listing, unknown

CENTRE = np.array([0.0, -0.018, 0.005])
"""Of the template head, in metres."""
HEAD_CENTRE = (0.0, 0.013, 0.046)
"""About the same point in MNE's head coordinates, which `mne_info` uses."""
MOTOR_STRIP = ("C3", "Cz", "C4")

_PIN = "Pin "
_TEMPLATE = "colin27_1005"
_TEN_FIVE = re.compile(r"(?i)(fp|afp|[afctpoin]{1,3})(z|\d{1,2}h?)")
_OLD_NAMES = {
    **dict(zip(("T3", "T4", "T5", "T6"), ("T7", "T8", "P7", "P8"), strict=True)),
    # As the Berlin group's caps were labelled.
    **{
        f"{old}{n}": f"{new}{n}h"
        for old, new, numbers in [
            ("CFC", "FCC", "123456"),
            ("CFC", "FTT", "78"),
            ("CCP", "TTP", "78"),
            ("PCP", "CPP", "123456"),
            ("PCP", "TPP", "78"),
            ("FFC", "FFT", "78"),
            ("FAF", "AFF", "1256"),
        ]
        for n in numbers
    },
    "OPO1": "POO1",
    "OPO2": "POO2",
}


def standard_name(name: str) -> str:
    """The usual spelling of an electrode. Other names only lose their padding.

    >>> [standard_name(name) for name in ("Fc5.", "FPZ", "ccp3H", " EOG left")]
    ['FC5', 'Fpz', 'CCP3h', 'EOG left']
    """
    name = name.strip().rstrip(".")
    if match := _TEN_FIVE.fullmatch(name):
        return match[1].upper().replace("FP", "Fp") + match[2].lower()
    return name


def numbered_channels(count: int) -> list[str]:
    """Names for the channels of a file that gives none.

    >>> numbered_channels(2)
    ['Ch1', 'Ch2']
    """
    return [f"Ch{number}" for number in range(1, count + 1)]


def pin_names(names: Sequence[str]) -> dict[str, str]:
    """New names, which have no position, for channels that only seem to be 10-05 electrodes.

    BioSemi's caps and ECoG grids count their pins in banks, so their C3 may lie anywhere. A bank
    counts from 1 to 8 or more, on to a name that 10-05 lacks, and has no midline.

    >>> pin_names([f"A{n}" for n in range(1, 33)]), pin_names(["C3", "Cz", "C4", "A1"])
    ({'A1': 'Pin A1', 'A2': 'Pin A2'}, {})
    """
    present, renamed = set(names), dict[str, str]()
    for letter in {name[:1] for name in names}:
        bank = list(takewhile(present.__contains__, (f"{letter}{n}" for n in range(1, 257))))
        if len(bank) >= 8 and f"{letter}z" not in present and not all(map(has_position, bank)):
            renamed |= {name: _PIN + name for name in bank if has_position(name)}
    return renamed


def is_pin(name: str) -> bool:
    """Whether it is one of the `pin_names`."""
    return name.startswith(_PIN)


@lru_cache(4096)  # every signal of every file asks, several times
def bare_name(name: str) -> str:
    """Without the type and the reference that some recorders add.

    >>> bare_name("EEG c3-REF"), bare_name("EEG:C3"), bare_name("EEG 001")
    ('C3', 'C3', 'EEG 001')
    """
    return standard_name(re.sub(r"(?i)^eeg[ _.:-]+(?=[a-z])|-(ref|le|avg)$", "", name.strip()))


@lru_cache(4096)
def electrode_of(name: str) -> str | None:
    """The electrode that a channel was recorded at, if its name says so.

    >>> electrode_of("EEG C3-Pz"), electrode_of("t3"), electrode_of("X1-Pz")
    ('C3', 'T3', None)
    """
    first = standard_name(bare_name(name).partition("-")[0])
    return first if has_position(first) else None


def channel_indices(wanted: Sequence[str], channels: Sequence[str]) -> list[int]:
    """Where each wanted name stands in ``channels``, whatever its letter case."""
    indices: list[int] = []
    problems = Problems()
    for name in wanted:
        if (index := channel_index(name, channels)) is None:
            problems.add(unknown("channel", name, channels))
        elif index in indices:
            problems.add(f"the channel {name!r} is listed twice. Remove one")
        else:
            indices.append(index)
    problems.raise_any()
    return indices


def channel_index(name: str, channels: Sequence[str]) -> int | None:
    """Where a name stands in ``channels``, in any letter case or else under another spelling.

    >>> [channel_index(name, ["T7", "C3-Pz", "F3-Pz", "F3-Cz"]) for name in ("EEG:t3", "C3", "F3")]
    [0, 1, None]
    """
    indices = _indices_by_spelling(tuple(channels))
    if name.casefold() in indices:
        return indices[name.casefold()]
    bare = bare_name(re.sub(rf"(?i)^(raw_|{_PIN})", "", name))  # RAW_ is Mind Monitor's
    spellings = (own.casefold() for own in (_site(name), _site(bare)))
    return next((indices[own] for own in spellings if own in indices), None)


def has_position(name: str) -> bool:
    return _site(name) in _montage()


def positions(channels: Sequence[str]) -> Array:
    """Positions ``(n_channels, 3)`` in metres on MNE's template head: x right, y front, z up."""
    if unplaced := [name for name in channels if not has_position(name)]:
        raise SettingError(f"no position is known for {listing(unplaced)}. Use 10-05 names")
    return np.array([_montage()[_site(name)] for name in channels])


def mne_info(channels: Sequence[str], sfreq: float) -> Any:
    """MNE's ``Info`` of EEG channels, with the template's position for each that has one."""
    import mne

    template = mne.channels.make_standard_montage(_TEMPLATE).get_positions()
    sites = {name: _site(own) for name in channels if (own := electrode_of(name))}
    template["ch_pos"] = {name: template["ch_pos"][site] for name, site in sites.items()}
    info = mne.create_info(list(channels), sfreq, "eeg")
    if sites:
        info.set_montage(mne.channels.make_dig_montage(**template), on_missing="ignore")
    return info


def directions(channels: Sequence[str]) -> Array:
    """Unit vectors ``(n_channels, 3)`` from the centre of the head."""
    offsets = positions(channels) - CENTRE
    return offsets / np.linalg.norm(offsets, axis=1, keepdims=True)


def distances(channels: Sequence[str], others: Sequence[str]) -> Array:
    """Straight-line distances ``(n_channels, n_others)`` in metres."""
    return np.linalg.norm(positions(channels)[:, None] - positions(others), axis=-1)


@lru_cache(64)
def mirror_order(channels: tuple[str, ...]) -> tuple[int, ...] | None:
    """For each channel, the index of its opposite on the other side, or its own if it has none.

    None unless 80% of the channels that are not on the midline have an opposite.

    >>> mirror_order(("C3", "Cz", "c4", "T3", "T8")), mirror_order(("C3-Cz", "C4-Cz"))
    ((2, 1, 0, 4, 3), (1, 0))
    >>> mirror_order(("C3", "C4", "CP3")), mirror_order(("EEG 1", "EEG 2"))
    (None, None)
    """
    sites = [tuple(map(_site, bare_name(name).split("-"))) for name in channels]
    places = {own: index for index, own in enumerate(sites)}
    opposites = [places.get(tuple(map(_opposite_site, own))) for own in sites]
    n_paired = sum(opposite not in (None, index) for index, opposite in enumerate(opposites))
    if len(places) < len(sites) or not n_paired or n_paired < 4 * opposites.count(None):
        return None
    return tuple(
        index if opposite is None else opposite for index, opposite in enumerate(opposites)
    )


def _opposite_site(site: str) -> str:
    """Odd numbers are on the left. Empty for a name that is no electrode's."""
    if not has_position(site):
        return ""
    return re.sub(r"\d+", lambda n: str(int(n[0]) + (1 if int(n[0]) % 2 else -1)), site)


@lru_cache(64)
def _indices_by_spelling(channels: tuple[str, ...]) -> dict[str, int]:
    # The first electrode of a pair names it, unless it is the first of several pairs.
    firsts = [_site(bare_name(name).partition("-")[0]).casefold() for name in channels]
    counts = Counter(firsts)
    sites = {
        own: i for i, own in enumerate(firsts) if counts[own] == 1 and _TEN_FIVE.fullmatch(own)
    }
    sites |= {_site(name).casefold(): index for index, name in enumerate(channels)}
    return sites | {name.casefold(): index for index, name in enumerate(channels)}


def _site(name: str) -> str:
    """The 10-05 name of an electrode, which may have an older one."""
    name = standard_name(name)
    return _OLD_NAMES.get(name, name)


@cache
def _montage() -> dict[str, Array]:
    from mne.channels import make_standard_montage

    return dict(make_standard_montage(_TEMPLATE).get_positions()["ch_pos"])
