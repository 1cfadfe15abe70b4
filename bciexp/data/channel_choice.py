"""Choose which of a file's signals become the channels, and deal with the bad ones.

``signal_kinds`` has judged the signals by name. Here their waveforms count too, and the user's
settings `channels`, `channel_names` and `bad_channels` have the last word. A signal is identified
by its position in the file, as names may repeat.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from bciexp.data.contents import Contents, ReadOptions, Signal
from bciexp.data.electrodes import (
    HEAD_CENTRE,
    bare_name,
    channel_index,
    channel_indices,
    electrode_of,
    mne_info,
    standard_name,
)
from bciexp.data.recording import Recording
from bciexp.data.signal_quality import Oddity, jumping_at_cues, oddity_of
from bciexp.dsp import Array
from bciexp.errors import DataError, SettingError, listing
from bciexp.findings import Finding

ChosenChannels = dict[int, str]
"""The position of each channel among the file's signals, with the channel's name."""
Oddities = dict[int, Oddity]
"""The position of each signal that does not look like EEG, with what is odd about it."""

_SELDOM = 0.02  # the share of samples that differ from the one before
_FEWEST_TO_INTERPOLATE_FROM = 4


def channel_name(signal: Signal) -> str:
    """Return the name that a signal has as a channel."""
    return bare_name(signal.current_name)


def with_channel_names(
    signals: Sequence[Signal], names: Sequence[str] | None, file: object
) -> list[Signal]:
    """Give the EEG the user's `channel_names`, unless the file names all of its electrodes."""
    eeg = {position: signal for position, signal in enumerate(signals) if signal.kind == "eeg"}
    renamed = list(signals)
    if not names or all(electrode_of(channel_name(signal)) for signal in eeg.values()):
        return renamed
    if len(names) != len(eeg):
        stored_names = listing(signal.name for signal in eeg.values())
        raise DataError(
            f"{file} has {len(eeg)} channels ({stored_names}), but `channel_names` has "
            f"{len(names)} names. Give one for each, in that order"
        )
    for position, name in zip(eeg, names, strict=True):
        renamed[position] = replace(eeg[position], new_name=standard_name(name))
    return renamed


def odd_signals(contents: Contents) -> Oddities:
    """Find the signals that are taken for EEG but do not look like it.

    If all of them look odd, none stands out, and the result is empty.
    """
    eeg = {
        position: signal.samples
        for position, signal in enumerate(contents.signals)
        if signal.kind == "eeg" and not signal.read_error
    }
    oddities = {}
    for position, samples in eeg.items():
        if oddity := oddity_of(samples):
            oddities[position] = oddity
    if len(oddities) == len(eeg):
        return {}
    jumping = jumping_at_cues(eeg, contents.events, contents.sfreq)
    return oddities | dict.fromkeys(jumping, Oddity.JUMPS_AT_CUES)


def with_impostors_marked(signals: Sequence[Signal], oddities: Oddities) -> list[Signal]:
    """Give the kind ``other`` to the odd signals that cannot be EEG.

    An electrode that has merely failed is still EEG. So the more a signal is named like an
    electrode, the more it takes to leave it out.
    """
    usual_patterns = {
        _name_pattern(signal)
        for position, signal in enumerate(signals)
        if signal.kind == "eeg" and position not in oddities
    }
    n_jumping = list(oddities.values()).count(Oddity.JUMPS_AT_CUES)
    marked = list(signals)
    for position, oddity in oddities.items():
        signal = signals[position]
        counts = oddity is Oddity.COUNTS
        jumps = oddity is Oddity.JUMPS_AT_CUES
        steps = (oddity_of(signal.samples) if jumps else oddity) is Oddity.STEPS
        if electrode_of(channel_name(signal)):
            is_impostor = steps and jumps
        elif _name_pattern(signal) in usual_patterns:
            # Coarse steps alone may be a quiet electrode's.
            changes_seldom = bool(np.mean(np.diff(signal.samples) != 0) < _SELDOM)
            is_impostor = counts or (steps and (jumps or changes_seldom))
        else:
            # A constant other than 0 may be the file's class.
            is_constant_code = oddity is Oddity.FLAT and bool(signal.samples.any())
            is_impostor = counts or steps or is_constant_code or (jumps and n_jumping == 1)
        if is_impostor:
            marked[position] = replace(signal, kind="other", why_no_eeg=f"it {oddity}")
    return marked


def chosen_channels(
    signals: Sequence[Signal], options: ReadOptions, file: object
) -> ChosenChannels:
    """Choose the channels that the setting `channels` lists, in its order, or else all the EEG."""
    # A renamed signal may also be asked for by the file's name for it. So `spellings` has the
    # current names and then the stored ones, and a place in it is a position modulo their number.
    names = list(map(channel_name, signals))
    stored_names = [bare_name(signal.name) for signal in signals]
    spellings = [*names, *("" if name in names else name for name in stored_names)]
    chosen = {}
    if options.channels:
        try:
            places = channel_indices(list(map(bare_name, options.channels)), spellings)
        except SettingError as error:
            raise DataError(f"{file} has {error}") from None
        for place, asked in zip(places, options.channels, strict=True):
            chosen[place % len(signals)] = _name_as_asked(spellings[place], asked)
    else:
        for position, signal in enumerate(signals):
            if signal.kind == "eeg":
                chosen[position] = names[position]
        for name in options.needed:
            if (needed_place := channel_index(name, spellings)) is not None:
                chosen[needed_place % len(signals)] = spellings[needed_place]
        chosen = dict(sorted(chosen.items()))
    if not chosen:
        reasons = reasons_text(left_out_signals(signals, chosen))
        raise DataError(
            f"{file} has no signal that is taken for EEG: {reasons}. "
            "List the EEG in the dataset's `channels`"
        )
    for position in chosen:
        if signals[position].read_error:
            raise DataError(signals[position].read_error)
    return chosen


def _name_as_asked(name: str, asked: str) -> str:
    """Call the channel ``C3-Pz`` C3, if it was asked for as C3."""
    return bare_name(asked) if "-" in name and "-" not in bare_name(asked) else name


def left_out_signals(signals: Sequence[Signal], chosen: ChosenChannels) -> dict[str, str]:
    """Return the name of each signal that is not chosen, with the reason."""
    return {
        channel_name(signal) or f"column {position + 1}": signal.why_no_eeg or "not in `channels`"
        for position, signal in enumerate(signals)
        if position not in chosen
    }


def channels_named_unlike_the_rest(signals: Sequence[Signal], chosen: ChosenChannels) -> list[str]:
    """Name the channels that break a pattern which over 70% of the channels' names follow."""
    patterns = {position: _name_pattern(signals[position]) for position in chosen}
    [(usual, count)] = Counter(patterns.values()).most_common(1)
    if count < 3 or count <= 0.7 * len(chosen):
        return []
    return [name for position, name in chosen.items() if patterns[position] != usual]


def _name_pattern(signal: Signal) -> str:
    """Return a name without its digits, as one amplifier's channels share; "" for an electrode."""
    name = channel_name(signal)
    is_numbered_site = re.fullmatch(r"[A-Za-z]{1,4}'?\d{1,3}h?(-\w+)?", name)
    return "" if electrode_of(name) or is_numbered_site else re.sub(r"\d+", "", name.casefold())


def names_by_reason(reasons: Mapping[str, str]) -> dict[str, list[str]]:
    """Turn a mapping from names to reasons into one from each reason to its names."""
    names = defaultdict(list)
    for name, reason in reasons.items():
        names[reason].append(name)
    return names


def reasons_text(reasons: Mapping[str, str], most: int = 8) -> str:
    """List names with their reasons, giving each reason once and ``most`` names at most.

    >>> reasons_text({"A": "flat", "B": "flat", "C": "a trigger"})
    'A, B (flat); C (a trigger)'
    """
    groups = names_by_reason(reasons).items()
    return "; ".join(f"{listing(names, most)} ({reason})" for reason, names in groups)


def with_bad_channels_handled(
    recording: Recording,
    options: ReadOptions,
    file: object,
    *,
    marked: Iterable[str],
    jumping: Iterable[str],
) -> Recording:
    """Drop, keep or interpolate a recording's bad channels, as the setting `bad_channels` says.

    Parameters
    ----------
    marked : the channels that the file marks as bad
    jumping : the channels that jump at the cues, because a trigger has leaked into them
    """
    reasons = dict.fromkeys(jumping, f"it {Oddity.JUMPS_AT_CUES}")
    reasons |= dict.fromkeys(marked, "marked as bad")
    if not reasons:
        return recording
    channels = list(recording.channels)
    findings = list(recording.findings)
    if options.bad_channels == "interpolate":
        signals = _interpolated(recording.signals, channels, list(reasons), file)
        findings.append(Finding("bad_channels", f"interpolated: {reasons_text(reasons)}", "remark"))
        return replace(recording, signals=signals, findings=findings)
    if options.bad_channels == "keep" or (options.channels and not options.bad_channels):
        kept = reasons
        findings.append(Finding("bad_channels", f"used as asked: {reasons_text(kept)}", "remark"))
    else:
        needed_rows = {channel_index(name, channels) for name in options.needed}
        kept = {name: why for name, why in reasons.items() if channels.index(name) in needed_rows}
        if kept:
            cure = "Set `bad_channels` to interpolate, or to keep"
            findings.append(
                Finding("bad_channels", f"the model needs {reasons_text(kept)}. {cure}")
            )
    dropped = {name: why for name, why in reasons.items() if name not in kept}
    rows = [row for row, name in enumerate(channels) if name not in dropped]
    if not rows:
        raise DataError(f"{file} marks all its channels as bad. Set `bad_channels: keep`")
    return replace(
        recording,
        signals=recording.signals[..., rows, :],
        channels=[channels[row] for row in rows],
        findings=findings,
        reading=replace(recording.reading, left_out={**recording.reading.left_out, **dropped}),
    )


def _interpolated(
    signals: Array, channels: Sequence[str], bad: Sequence[str], file: object
) -> Array:
    """Replace the bad ones of signals (..., n_channels, n_samples) by MNE's spherical splines."""
    import mne

    electrode_rows = [row for row, name in enumerate(channels) if electrode_of(name)]
    electrodes = [channels[row] for row in electrode_rows]
    if set(bad) - set(electrodes) or len(electrodes) - len(bad) < _FEWEST_TO_INTERPOLATE_FROM:
        raise DataError(
            f"{file}: to interpolate {listing(bad)}, they and at least "
            f"{_FEWEST_TO_INTERPOLATE_FROM} good channels need 10-05 names. "
            "Give `channel_names`, or set `bad_channels: drop`"
        )
    # The splines are linear, so interpolating an identity matrix gives their weights.
    identity = mne.io.RawArray(np.eye(len(electrodes)), mne_info(electrodes, 1.0), verbose="error")
    identity.info["bads"] = list(bad)
    weights = identity.interpolate_bads(origin=HEAD_CENTRE, verbose="error").get_data(list(bad))
    good = [index for index, name in enumerate(electrodes) if name not in bad]
    good_signals = signals[..., np.take(electrode_rows, good), :]
    mended = np.array(signals)
    mended[..., [channels.index(name) for name in bad], :] = weights[:, good] @ good_signals
    return mended
