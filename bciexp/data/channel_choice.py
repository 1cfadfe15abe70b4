"""Which of a file's signals become the channels, and what to say of the others."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from bciexp.data.appearance import AT_CUES, COUNTS, FLAT, STEPS, jumps_at_cues, oddity_of
from bciexp.data.contents import Signal
from bciexp.data.electrodes import (
    bare_name,
    channel_index,
    channel_indices,
    electrode_of,
    standard_name,
)
from bciexp.data.options import ReadOptions
from bciexp.data.recording import RecordedEvent
from bciexp.dsp import Array
from bciexp.errors import DataError, SettingError, listing

_Key = TypeVar("_Key")
_SELDOM = 0.02  # the share of samples that differ from the one before

Chosen = dict[int, str]
"""The position of each channel among the signals, with its name."""


def name_of(signal: Signal) -> str:
    return bare_name(signal.short or signal.name)


def with_channel_names(
    signals: Sequence[Signal], names: Sequence[str] | None, file: object
) -> list[Signal]:
    """With the `channel_names` in the place of numbers. A file's own electrodes stay."""
    places = [index for index, own in enumerate(signals) if own.kind == "eeg"]
    if not names or all(electrode_of(name_of(signals[index])) for index in places):
        return list(signals)
    if len(names) != len(places):
        own = listing(signals[index].name for index in places)
        raise DataError(
            f"{file} has {len(places)} channels ({own}), but `channel_names` has {len(names)} "
            "names. Give one for each, in that order"
        )
    new = dict(zip(places, map(standard_name, names), strict=True))
    return [replace(own, short=new.get(index, own.short)) for index, own in enumerate(signals)]


def odd_signals(
    signals: Sequence[Signal], events: Sequence[RecordedEvent], sfreq: float
) -> dict[int, str]:
    """By position, what is odd about each signal that is taken for EEG but does not look like it.

    If all of them look odd, none stands out, and the result is empty.
    """
    oddities = {
        index: oddity_of(own.samples)
        for index, own in enumerate(signals)
        if own.kind == "eeg" and not own.fault
    }
    if all(oddities.values()):
        return {}
    at_cues = jumping_at_cues({i: signals[i].samples for i in oddities}, events, sfreq)
    odd = {index: oddity for index, oddity in oddities.items() if oddity}
    return odd | dict.fromkeys(at_cues, AT_CUES)


def jumping_at_cues(
    signals: Mapping[_Key, Array], events: Sequence[RecordedEvent], sfreq: float
) -> list[_Key]:
    """The keys of the signals (..., n_samples) that a trigger has leaked into.

    A jump that most channels share is an artifact of the stimulus, and shows no trigger.
    """
    keys = [key for key, samples in signals.items() if jumps_at_cues(samples, events, sfreq)]
    return keys if 2 * len(keys) <= len(signals) else []


def with_non_eeg_marked(signals: Sequence[Signal], oddities: dict[int, str]) -> list[Signal]:
    """Those `odd_signals` that cannot be EEG get the kind ``other``.

    An electrode that has merely failed is still EEG. So the more a signal is named like
    an electrode, the more it takes to leave it out.
    """
    normal = [own for i, own in enumerate(signals) if own.kind == "eeg" and i not in oddities]
    patterns, found = {_name_pattern(own) for own in normal}, list(signals)
    for index, oddity in oddities.items():
        signal = signals[index]
        is_stepped = oddity == STEPS or (oddity == AT_CUES and oddity_of(signal.samples) == STEPS)
        if electrode_of(name_of(signal)):
            is_no_eeg = is_stepped and oddity == AT_CUES
        elif _name_pattern(signal) in patterns:  # coarse steps may also be a quiet electrode's
            is_seldom = np.mean(np.diff(signal.samples) != 0) < _SELDOM
            is_no_eeg = oddity == COUNTS or (is_stepped and (oddity == AT_CUES or bool(is_seldom)))
        else:
            is_alone = list(oddities.values()).count(AT_CUES) == 1
            is_constant_code = oddity == FLAT and bool(
                signal.samples.any()
            )  # which may be the class
            is_no_eeg = (
                is_stepped
                or is_constant_code
                or oddity == COUNTS
                or (oddity == AT_CUES and is_alone)
            )
        if is_no_eeg:
            found[index] = replace(signal, kind="other", why=f"it {oddity}")
    return found


def chosen_channels(signals: Sequence[Signal], options: ReadOptions, file: object) -> Chosen:
    """Those of `channels`, in its order, or else all the EEG."""
    names = list(map(name_of, signals))
    # What a device or `channel_names` has renamed may also be asked for as the file spells it.
    known = [*names, *(bare_name(own.name) for own in signals)]
    known = [
        name if index < len(names) or name not in names else "" for index, name in enumerate(known)
    ]
    if options.channels:
        try:
            places = channel_indices(list(map(bare_name, options.channels)), known)
        except SettingError as error:
            raise DataError(f"{file} has {error}") from None
        chosen = {
            place % len(names): _as_asked(known[place], asked)
            for place, asked in zip(places, options.channels, strict=True)
        }
    else:
        chosen = {index: names[index] for index, own in enumerate(signals) if own.kind == "eeg"}
        needed = (channel_index(name, known) for name in options.needed)
        chosen |= {place % len(names): known[place] for place in needed if place is not None}
        chosen = dict(sorted(chosen.items()))
    if not chosen:
        raise DataError(
            f"{file} has no signal that is taken for EEG: {reasons_text(left_out(signals, {}))}. "
            "List the EEG in the dataset's `channels`"
        )
    if fault := next(filter(None, (signals[index].fault for index in chosen)), None):
        raise DataError(fault)
    return chosen


def left_out(signals: Sequence[Signal], chosen: Chosen) -> dict[str, str]:
    """The name of each signal that is not chosen, with the reason."""
    return {
        name_of(own) or f"column {index + 1}": own.why or "not in `channels`"
        for index, own in enumerate(signals)
        if index not in chosen
    }


def names_by_reason(reasons: dict[str, str]) -> dict[str, list[str]]:
    names = defaultdict(list)
    for name, reason in reasons.items():
        names[reason].append(name)
    return names


def reasons_text(reasons: dict[str, str], most: int = 8) -> str:
    """
    >>> reasons_text({"A": "flat", "B": "flat", "C": "a trigger"})
    'A, B (flat); C (a trigger)'
    """
    names = names_by_reason(reasons)
    return "; ".join(f"{listing(own, most)} ({reason})" for reason, own in names.items())


def doubtful_channels(
    signals: Sequence[Signal], chosen: Chosen, oddities: dict[int, str], *, by_name_too: bool
) -> dict[str, str]:
    """The name of each chosen channel that may be no EEG, with the reason."""
    odd = {name: f"it {oddities[i]}" for i, name in chosen.items() if oddities.get(i, FLAT) != FLAT}
    patterns = Counter(_name_pattern(signals[index]) for index in chosen)
    [(usual, count)] = patterns.most_common(1)
    if by_name_too and count >= 3 and count > 0.7 * len(chosen):
        unlike = (name for index, name in chosen.items() if _name_pattern(signals[index]) != usual)
        odd = dict.fromkeys(unlike, "named unlike the other channels") | odd
    return odd


def _name_pattern(signal: Signal) -> str:
    """Its name without digits, which one amplifier's channels share; "" for an electrode's name."""
    name = name_of(signal)
    is_numbered_site = re.fullmatch(r"[A-Za-z]{1,4}'?\d{1,3}h?(-\w+)?", name)
    return "" if electrode_of(name) or is_numbered_site else re.sub(r"\d+", "", name.casefold())


def _as_asked(name: str, asked: str) -> str:
    """``C3-Pz`` is called C3 if it was asked for so."""
    return bare_name(asked) if "-" in name and "-" not in bare_name(asked) else name
