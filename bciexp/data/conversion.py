"""Turn the `Contents` of a file into a `Recording`, by the same rules for every format.

A *signal* is anything that the file records, and the chosen signals become the *channels*. The
options and each signal's ``kind`` say which those are. This module also checks their waveforms,
the bad channels and the amplitude. Signals are identified by their index, as names may repeat.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bciexp.data.contents import Contents, ReadOptions, Signal
from bciexp.data.electrodes import (
    HEAD_CENTRE,
    bare_name,
    channel_index,
    channel_indices,
    electrode_of,
    mne_info,
    pin_names,
    standard_name,
)
from bciexp.data.event_sources import with_events
from bciexp.data.formats.through_mne import contents_of, require_brain_channels
from bciexp.data.recording import MICROVOLTS, Reading, Recording, is_rate
from bciexp.data.signal_quality import (
    Oddity,
    amplitude_without_hum,
    channel_amplitudes,
    hum_finding,
    is_possible_amplitude,
    jumping_at_cues,
    large_swings,
    likely_unit,
    odd_amplitude_findings,
    oddity_of,
    scale_finding,
    typical_amplitude,
)
from bciexp.dsp import Array
from bciexp.errors import DataError, SettingError, listing
from bciexp.findings import Finding

_ChosenChannels = dict[int, str]
"""Maps the index of a signal in the file to the name that it gets as a channel."""

_FEWEST_TO_INTERPOLATE_FROM = 4


def file_recording(contents: Contents, options: ReadOptions, file: object) -> Recording:
    """Convert a user's file whose events are chosen. They all become cues, labelled by code."""
    factor = MICROVOLTS[options.unit or "uV"]
    signals = []
    for signal in contents.signals:
        if signal.kind == "eeg" and signal.name in options.not_eeg:
            signal = replace(signal, kind="other", why_no_eeg=options.not_eeg[signal.name])
        if not signal.has_unit and factor != 1:
            signal = replace(signal, samples=signal.samples * factor)
        signals.append(signal)
    contents = replace(contents, signals=_with_channel_names(signals, options.channel_names, file))
    chosen = _chosen_channels(contents.signals, options, file)
    names = [*chosen.values(), *(contents.signals[index].name for index in chosen)]
    if absent := [name for name in options.channels or () if channel_index(name, names) is None]:
        contents = contents.with_warning("absent_channels", f"it lacks channel {listing(absent)}")
    if options.sfreq not in (None, contents.sfreq):
        text = f"its own rate of {contents.sfreq:g} Hz holds, and `sfreq` is ignored"
        contents = contents.with_remark("rate", text)
    if options.unit:  # then it is not assumed
        findings = [finding for finding in contents.findings if finding.kind != "assumed_unit"]
        contents = replace(contents, findings=findings)
    return _checked_recording(contents, chosen, options, file, "List the EEG in `channels`")


def in_memory_recording(contents: Contents, options: ReadOptions, name: object) -> Recording:
    """Convert arrays or MNE objects. Every signal of the kind ``eeg`` becomes a channel."""
    eeg = ((index, signal) for index, signal in enumerate(contents.signals) if signal.kind == "eeg")
    chosen = {index: standard_name(signal.name) for index, signal in eeg}
    return _checked_recording(contents, chosen, options, name, "Leave out what is no EEG")


def mne_contents(instance: Any, options: ReadOptions) -> Contents:
    """Return the contents of an MNE ``Raw`` or ``Epochs``, including its trigger events."""
    require_brain_channels(instance)
    return with_events(contents_of(instance, "MNE", unit="V"), options, instance)


def mne_recording(instance: Any, model_channels: Sequence[str] = ()) -> Recording:
    """Convert an MNE ``Raw`` or ``Epochs``, keeping its bad channels."""
    options = ReadOptions(bad_channels="keep", model_channels=tuple(model_channels))
    return in_memory_recording(mne_contents(instance, options), options, instance)


def _checked_recording(
    contents: Contents, chosen: _ChosenChannels, options: ReadOptions, file: object, cure: str
) -> Recording:
    """Build the recording, with warnings. ``cure`` says how to leave a channel out."""
    signals, sfreq = contents.signals, contents.sfreq
    if not is_rate(sfreq) or contents.n_samples < 2:
        raise DataError(f"{file} has {contents.n_samples} samples at {sfreq:g} Hz. Export it again")
    eeg_names = [signal.channel_name for signal in signals if signal.kind == "eeg"]
    pins = pin_names(eeg_names, options.model_channels)  # BioSemi's pin C3 is not the electrode C3
    chosen = {index: pins.get(name, name) for index, name in chosen.items()}
    odd_channels = {chosen[index]: odd for index, odd in odd_signals(contents, chosen).items()}
    marked = [name for index, name in chosen.items() if signals[index].is_bad]
    jumping = [name for name, oddity in odd_channels.items() if oddity is Oddity.JUMPS_AT_CUES]
    events = list(contents.events)
    sensors = (one for one in signals if one.kind in ("EOG", "motion") and not one.read_error)
    recording = Recording(
        np.stack([signals[index].samples for index in chosen], axis=-2),
        sfreq,
        channels=list(chosen.values()),
        cues=[event.sample for event in events],
        labels=[event.code for event in events],
        sensors={sensor.channel_name: np.array(sensor.samples) for sensor in sensors},
        findings=contents.findings,
        reading=Reading(
            format=contents.format,
            events=events,
            left_out=_left_out_signals(signals, chosen),
            when=contents.when,
            breaks=contents.breaks,
            bad_spans=contents.bad_spans,
            keeps_bad_trials=options.bad_trials == "keep",
            is_rate_assumed=contents.is_rate_assumed,
        ),
    )
    recording = with_bad_channels_handled(recording, options, file, marked=marked, jumping=jumping)

    findings = list(recording.findings)
    if used_pins := [name for name in recording.channels if name in pins.values()]:
        text = f"{listing(used_pins)}: pins of a bank, and so with no 10-05 position"
        findings.append(Finding("pins", text, "remark"))

    # Warn of channels that may not be EEG, by amplitude or waveform. Flat ones are told elsewhere.
    amplitudes = channel_amplitudes(recording.signals, sfreq)
    warnings = odd_amplitude_findings(amplitudes, recording.channels)
    doubts = {name: f"it {odd}" for name, odd in odd_channels.items() if odd is not Oddity.FLAT}
    if doubts := {name: why for name, why in doubts.items() if name not in (*marked, *jumping)}:
        text = f"used, but perhaps no EEG: {reasons_text(doubts)}"
        warnings.append(Finding("doubtful_channels", text))
    if options.channels:  # the user has chosen these channels, so a remark is enough
        findings += [replace(warning, level="remark") for warning in warnings]
    else:
        findings += [replace(warning, text=f"{warning.text}. {cure}") for warning in warnings]

    recording = replace(recording, findings=findings)
    return _with_scale_checked(recording, amplitudes, contents.unit, options.unit)


def _with_scale_checked(
    recording: Recording, amplitudes: Array, file_unit: str | None, user_unit: str | None
) -> Recording:
    """Warn of an impossible amplitude or of strong mains hum. Otherwise, record any large swings.

    ``amplitudes`` (n_channels,) come from `channel_amplitudes`. The user's unit overrides the
    file's only if the file's gives an impossible amplitude.
    """
    signals, reading = recording.signals, recording.reading
    findings = list(recording.findings)
    amplitude = amplitude_without_hum(signals, recording.sfreq, amplitudes)
    unit_factor = 1.0
    if file_unit and user_unit and not is_possible_amplitude(amplitude):
        unit_factor = MICROVOLTS[user_unit] / MICROVOLTS[file_unit]
    if not is_possible_amplitude(amplitude * unit_factor):
        unit = likely_unit(amplitude, file_unit or user_unit or "uV")
        return replace(recording, findings=[*findings, scale_finding(amplitude, unit)])

    if unit_factor != 1:
        signals = signals * unit_factor
        text = f"its numbers are read in {user_unit}, as `unit` says"
        findings.append(Finding("unit", f"{text}, and not in its own {file_unit}", "remark"))
    if hum := hum_finding(unit_factor * typical_amplitude(amplitudes)):
        findings.append(hum)
    elif signals.ndim == 2:  # a continuous run
        reading = replace(reading, jumps=large_swings(signals, recording.channels, recording.sfreq))
    return replace(recording, signals=signals, findings=findings, reading=reading)


def _with_channel_names(
    signals: Sequence[Signal], names: Sequence[str] | None, file: object
) -> list[Signal]:
    """Rename the EEG signals to `channel_names`, unless all have electrode names already."""
    eeg = {index: signal for index, signal in enumerate(signals) if signal.kind == "eeg"}
    renamed = list(signals)
    if not names or all(electrode_of(signal.channel_name) for signal in eeg.values()):
        return renamed
    if len(names) != len(eeg):
        stored_names = listing(signal.name for signal in eeg.values())
        raise DataError(
            f"{file} has {len(eeg)} channels ({stored_names}), but `channel_names` has "
            f"{len(names)} names. Give one for each, in that order"
        )
    for index, name in zip(eeg, names, strict=True):
        renamed[index] = replace(eeg[index], new_name=standard_name(name))
    return renamed


def odd_signals(contents: Contents, indices: Iterable[int]) -> dict[int, Oddity]:
    """Return the oddity of each of these signals that has one. If all are odd, none stands out."""
    samples = {index: contents.signals[index].samples for index in indices}
    oddities = {index: odd for index in samples if (odd := oddity_of(samples[index]))}
    if len(oddities) == len(samples):
        return {}
    jumping = jumping_at_cues(samples, contents.events, contents.sfreq)
    return oddities | dict.fromkeys(jumping, Oddity.JUMPS_AT_CUES)


def _chosen_channels(
    signals: Sequence[Signal], options: ReadOptions, file: object
) -> _ChosenChannels:
    """Choose the channels that the setting `channels` lists, in its order, or else all the EEG."""
    # Each signal has two spellings: its name as a channel (C3), and its name in the file (Ch1).
    names = [signal.channel_name for signal in signals]
    stored_names = [bare_name(signal.name) for signal in signals]
    # A spelling that is already among `names` is blanked, so that it cannot match twice.
    spellings = [*names, *("" if name in names else name for name in stored_names)]
    signal_of_spelling = [*range(len(signals))] * 2
    chosen = {}
    if wanted := options.channels:
        present = [name for name in wanted if channel_index(bare_name(name), spellings) is not None]
        if options.bad_channels == "drop" and len(present) > len(wanted) / 2:
            wanted = present  # one that this run lacks is dropped, as if it were bad here
        try:
            matches = channel_indices(list(map(bare_name, wanted)), spellings)
        except SettingError as error:
            raise DataError(f"{file} has {error}") from None
        for match, asked in zip(matches, wanted, strict=True):
            # A bipolar channel such as C3-Pz is called C3 if it was asked for as C3.
            is_shortened = "-" in spellings[match] and "-" not in bare_name(asked)
            name = bare_name(asked) if is_shortened else spellings[match]
            chosen[signal_of_spelling[match]] = name
    else:
        chosen = {index: name for index, name in enumerate(names) if signals[index].kind == "eeg"}
        for name in options.model_channels:  # a saved model's channels, whatever their kind
            if (needed_match := channel_index(name, spellings)) is not None:
                chosen[signal_of_spelling[needed_match]] = spellings[needed_match]
        chosen = dict(sorted(chosen.items()))
    if not chosen:
        reasons = reasons_text(_left_out_signals(signals, chosen))
        cause = f"{file} has no signal that is taken for EEG: {reasons}"
        raise DataError(f"{cause}. List the EEG in the dataset's `channels`")
    for index in chosen:
        if signals[index].read_error:
            raise DataError(signals[index].read_error)
    return chosen


def _left_out_signals(signals: Sequence[Signal], chosen: _ChosenChannels) -> dict[str, str]:
    """Return the name of each signal that is not chosen, with the reason."""
    return {
        signal.channel_name or f"column {index + 1}": signal.why_no_eeg or "not in `channels`"
        for index, signal in enumerate(signals)
        if index not in chosen
    }


def names_by_reason(reasons: Mapping[str, str]) -> dict[str, list[str]]:
    """Turn a mapping from names to reasons into one from each reason to its names."""
    names = defaultdict(list)
    for name, reason in reasons.items():
        names[reason].append(name)
    return names


def reasons_text(reasons: Mapping[str, str], most: int = 8) -> str:
    """List names with their reasons, giving each reason once, with up to ``most`` names.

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

    Bad channels are ``marked`` so in the file, or are ``jumping`` at cues as a trigger leaks in.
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
    # Without the setting, a user who lists the channels is taken to want them all.
    if options.bad_channels == "keep" or (options.channels and not options.bad_channels):
        kept = reasons
        findings.append(Finding("bad_channels", f"used as asked: {reasons_text(kept)}", "remark"))
    else:
        model_rows = {channel_index(name, channels) for name in options.model_channels}
        kept = {name: why for name, why in reasons.items() if channels.index(name) in model_rows}
        if kept:
            cure = "Set `bad_channels` to interpolate, or to keep"
            text = f"the model needs {reasons_text(kept)}. {cure}"
            findings.append(Finding("bad_channels", text))
    dropped = {name: why for name, why in reasons.items() if name not in kept}
    remaining_rows = [row for row, name in enumerate(channels) if name not in dropped]
    if not remaining_rows:
        raise DataError(f"{file} marks all its channels as bad. Set `bad_channels: keep`")
    return replace(
        recording,
        signals=recording.signals[..., remaining_rows, :],
        channels=[channels[row] for row in remaining_rows],
        findings=findings,
        reading=replace(recording.reading, left_out={**recording.reading.left_out, **dropped}),
    )


def _interpolated(
    signals: Array, channels: Sequence[str], bad: Sequence[str], file: object
) -> Array:
    """Interpolate the bad channels of signals (..., n_channels, n_samples) by spherical splines."""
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
    interpolated = np.array(signals)
    interpolated[..., [channels.index(name) for name in bad], :] = weights[:, good] @ good_signals
    return interpolated
