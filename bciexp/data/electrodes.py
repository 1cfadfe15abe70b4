"""Names and positions of electrodes in the 10-05 system.

Recorders spell one electrode in many ways, such as ``C3``, ``c3.`` and ``EEG C3-REF``. This module
looks up channels by any spelling, and gives their positions on MNE's template head. Each of these
functions takes a name one step further:

| `standard_name` mends the case | `bare_name` | `electrode_of` | `_site` gives today's name |
|---|---|---|---|
| t3. to T3 | EEG T3-REF to T3 | the bipolar T3-Pz to T3 | T3 to T7 |
"""

import re
from collections import Counter
from collections.abc import Sequence
from functools import cache, lru_cache
from itertools import count, takewhile
from typing import Any

import numpy as np

from bciexp.dsp import Array
from bciexp.errors import Problems, SettingError, listing, unknown

TEMPLATE_CENTRE = np.array([0.0, -0.018, 0.005])
"""The centre of the template head, in metres, in the coordinates of `positions`."""
HEAD_CENTRE = (0.0, 0.013, 0.046)
"""The centre in the other coordinates that `mne_info` has, whose origin is between the ears."""
DELAY_MARK = "~"  # a delayed copy of C3 is named C3~1
MOTOR_STRIP = ("C3", "Cz", "C4")

_PIN_PREFIX = "Pin "
_TEMPLATE = "colin27_1005"
_TEN_FIVE_NAME = re.compile(r"(?i)(fp|afp|[afctpoin]{1,3})(z|\d{1,2}h?)")
# The Berlin group's caps use older names for some rows of electrodes: their CFC1 is FCC1h.
# Each entry is (old prefix, 10-05 prefix, electrode numbers).
_BERLIN_ROWS = [
    ("CFC", "FCC", "123456"),
    ("CFC", "FTT", "78"),
    ("CCP", "TTP", "78"),
    ("PCP", "CPP", "123456"),
    ("PCP", "TPP", "78"),
    ("FFC", "FFT", "78"),
    ("FAF", "AFF", "1256"),
]
_OLD_NAMES = {"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8", "OPO1": "POO1", "OPO2": "POO2"} | {
    f"{old}{number}": f"{new}{number}h" for old, new, numbers in _BERLIN_ROWS for number in numbers
}


def standard_name(name: str) -> str:
    """Return the usual spelling of an electrode. Other names only lose spaces and final dots.

    >>> [standard_name(name) for name in ("Fc5.", "FPZ", "ccp3H", " EOG left")]
    ['FC5', 'Fpz', 'CCP3h', 'EOG left']
    """
    name = name.strip().rstrip(".")
    if match := _TEN_FIVE_NAME.fullmatch(name):
        return match[1].upper().replace("FP", "Fp") + match[2].lower()
    return name


def numbered_channels(n_channels: int) -> list[str]:
    """Make names for the channels of a file that gives none."""
    return [f"Ch{number}" for number in range(1, n_channels + 1)]


def pin_names(names: Sequence[str], model_channels: Sequence[str] = ()) -> dict[str, str]:
    """Return new names, such as ``Pin C3``, for channels that only look like 10-05 electrodes.

    BioSemi caps and ECoG grids name a channel by its connector and pin: A1 to A32, B1 to B32, and
    so on. Their C3 may lie anywhere on the head. The channels of one letter form such a *bank* if
    they count from 1 to 8 or more, include names that are not 10-05, and have no midline (Cz).

    Nothing is renamed if the data is for a fitted model whose ``model_channels`` have the original
    pin names. Below, only A1 and A2 (the earlobes) are also names of electrodes.

    >>> pin_names([f"A{n}" for n in range(1, 33)]), pin_names(["C3", "Cz", "C4", "A1"])
    ({'A1': 'Pin A1', 'A2': 'Pin A2'}, {})
    """
    present = set(names)
    model_has_pins = any(name in present and not has_position(name) for name in model_channels)
    model_is_renamed = any(name.startswith(_PIN_PREFIX) for name in model_channels)
    if model_has_pins and not model_is_renamed:
        return {}
    renamed: dict[str, str] = {}
    for letter in {name[:1] for name in names}:
        numbered_names = (f"{letter}{number}" for number in count(1))
        bank = list(takewhile(lambda name: name in present, numbered_names))
        if len(bank) >= 8 and f"{letter}z" not in present and not all(map(has_position, bank)):
            renamed |= {name: _PIN_PREFIX + name for name in bank if has_position(name)}
    return renamed


@lru_cache(4096)  # called several times for every signal of every file
def bare_name(name: str) -> str:
    """Strip a channel's name of the type and the reference that some recorders add.

    >>> bare_name("EEG c3-REF"), bare_name("EEG:C3"), bare_name("EEG 001")
    ('C3', 'C3', 'EEG 001')
    """
    return standard_name(re.sub(r"(?i)^eeg[ _.:-]+(?=[a-z])|-(ref|le|avg)$", "", name.strip()))


@lru_cache(4096)
def electrode_of(name: str) -> str | None:
    """Return the electrode that a channel was recorded at, if its name says so.

    >>> electrode_of("EEG C3-Pz"), electrode_of("t3"), electrode_of("X1-Pz")
    ('C3', 'T3', None)
    """
    electrode = standard_name(bare_name(name).partition("-")[0])
    return electrode if has_position(electrode) else None


def channel_indices(wanted: Sequence[str], channels: Sequence[str]) -> list[int]:
    """Return the `channel_index` of each wanted name. Unknown or repeated names are an error."""
    indices: list[int] = []
    problems = Problems()
    for name in wanted:
        index = channel_index(name, channels)
        if index is None:
            problems.add(unknown("channel", name, channels))
        elif index in indices:
            problems.add(f"the channel {name!r} is listed twice. Remove one")
        else:
            indices.append(index)
    problems.raise_any()
    return indices


def channel_index(name: str, channels: Sequence[str]) -> int | None:
    """Return the index of a name in ``channels``, in any letter case or spelling, or None.

    >>> [channel_index(name, ["T7", "C3-Pz", "F3-Pz", "F3-Cz"]) for name in ("EEG:t3", "C3", "F3")]
    [0, 1, None]
    """
    indices = _indices_by_spelling(tuple(channels))
    # The Mind Monitor app puts RAW_ before the names of a Muse's electrodes.
    bare = bare_name(re.sub(rf"(?i)^(raw_|{_PIN_PREFIX})", "", name))
    for spelling in (name, _site(name), _site(bare)):
        if spelling.casefold() in indices:
            return indices[spelling.casefold()]
    return None


def has_position(name: str) -> bool:
    """Tell whether a name is that of an electrode on the template head."""
    return _site(name) in template_positions()


def positions(channels: Sequence[str]) -> Array:
    """Return positions (n_channels, 3) in metres on the template head: x right, y front, z up."""
    if unplaced := [name for name in channels if not has_position(name)]:
        raise SettingError(f"no position is known for {listing(unplaced)}. Use 10-05 names")
    return np.array([template_positions()[_site(name)] for name in channels])


def mne_info(channels: Sequence[str], sfreq: float) -> Any:
    """Build MNE's ``Info`` of EEG channels, with the template's position for each that has one."""
    import mne

    template = mne.channels.make_standard_montage(_TEMPLATE).get_positions()
    electrodes = {name: electrode_of(name) for name in channels}
    sites = {name: _site(electrode) for name, electrode in electrodes.items() if electrode}
    template["ch_pos"] = {name: template["ch_pos"][site] for name, site in sites.items()}
    info = mne.create_info(list(channels), sfreq, "eeg")
    if sites:
        info.set_montage(mne.channels.make_dig_montage(**template), on_missing="ignore")
    return info


def directions(channels: Sequence[str]) -> Array:
    """Return unit vectors (n_channels, 3) from the centre of the head to the electrodes."""
    offsets = positions(channels) - TEMPLATE_CENTRE
    return offsets / np.linalg.norm(offsets, axis=1, keepdims=True)


def distances(channels: Sequence[str], others: Sequence[str]) -> Array:
    """Return the straight-line distances (n_channels, n_others) in metres."""
    return np.linalg.norm(positions(channels)[:, None] - positions(others), axis=-1)


@lru_cache(64)
def mirror_order(channels: tuple[str, ...]) -> tuple[int, ...] | None:
    """Return the channel order that swaps left and right. Channels without an opposite stay put.

    The result is None unless 80% of the channels that are not on the midline have an opposite.

    >>> mirror_order(("C3", "Cz", "c4", "T3", "T8")), mirror_order(("C3-Cz", "C4-Cz"))
    ((2, 1, 0, 4, 3), (1, 0))
    >>> mirror_order(("C3", "C4", "CP3")), mirror_order(("EEG 1", "EEG 2"))
    (None, None)
    """
    # A channel has one site, or two if it is a pair such as C3-Cz.
    places = []
    for name in channels:
        electrode, _, delay = name.partition(DELAY_MARK)
        places.append((tuple(map(_site, bare_name(electrode).split("-"))), delay))
    indices = {place: index for index, place in enumerate(places)}
    opposites = [indices.get((tuple(map(_opposite_site, sites)), delay)) for sites, delay in places]
    n_unpaired = opposites.count(None)
    n_midline = sum(opposite == index for index, opposite in enumerate(opposites))
    n_paired = len(channels) - n_unpaired - n_midline
    has_repeats = len(indices) < len(channels)
    if has_repeats or not n_paired or n_paired < 4 * n_unpaired:  # 4 to 1 is 80%
        return None
    return tuple(
        index if opposite is None else opposite for index, opposite in enumerate(opposites)
    )


def _opposite_site(site: str) -> str:
    """Return C4 for C3 and Cz for Cz, or "" for a name that is not an electrode."""

    def opposite_number(match: re.Match[str]) -> str:
        number = int(match[0])
        return str(number + 1 if number % 2 else number - 1)  # odd numbers are on the left

    return re.sub(r"\d+", opposite_number, site) if has_position(site) else ""


@lru_cache(64)
def _indices_by_spelling(channels: tuple[str, ...]) -> dict[str, int]:
    """Map every lower-case name by which a channel may be asked for to its index."""
    # The bipolar channel C3-Pz may be asked for as C3, unless another channel starts with C3 too.
    first_sites = [_site(bare_name(name).partition("-")[0]).casefold() for name in channels]
    counts = Counter(first_sites)
    by_first_site = {
        site: index
        for index, site in enumerate(first_sites)
        if counts[site] == 1 and _TEN_FIVE_NAME.fullmatch(site)
    }
    by_site = {_site(name).casefold(): index for index, name in enumerate(channels)}
    by_name = {name.casefold(): index for index, name in enumerate(channels)}
    return by_first_site | by_site | by_name  # an exact name takes precedence


def _site(name: str) -> str:
    """Return the 10-05 name of an electrode, such as T7 for the older T3."""
    name = standard_name(name)
    return _OLD_NAMES.get(name, name)


@cache
def template_positions() -> dict[str, Array]:
    """Return the x, y and z of every electrode on the template head, by name."""
    from mne.channels import make_standard_montage

    return dict(make_standard_montage(_TEMPLATE).get_positions()["ch_pos"])
