"""Turn the `Contents` of a file into a `Recording`, by the same rules for every format.

The events and the channels are chosen, bad channels are dealt with, and the size of the signals is
checked. The recording keeps an account of what was left, and the findings for the user.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bciexp.data.channel_choice import (
    ChosenChannels,
    Oddities,
    channel_name,
    channels_named_unlike_the_rest,
    chosen_channels,
    left_out_signals,
    odd_signals,
    reasons_text,
    with_bad_channels_handled,
    with_channel_names,
    with_impostors_marked,
)
from bciexp.data.contents import Contents, ReadOptions, Signal
from bciexp.data.electrodes import has_position, is_pin, pin_names, standard_name
from bciexp.data.event_codes import marked_breaks, marked_spans, with_graz_housekeeping_aside
from bciexp.data.formats.through_mne import contents_of, require_brain_channels
from bciexp.data.recording import Advice, Reading, Recording, is_rate
from bciexp.data.signal_quality import (
    Oddity,
    channel_sizes,
    hum_finding,
    is_possible_size,
    large_swings,
    likely_unit,
    odd_size_findings,
    scale_finding,
    size_without_hum,
    typical_size,
)
from bciexp.data.triggers import with_trigger_events, with_unnamed_trigger
from bciexp.data.units import MICROVOLTS, VoltageUnit
from bciexp.dsp import Array
from bciexp.errors import DataError, listing
from bciexp.findings import Finding


def file_recording(contents: Contents, options: ReadOptions, file: object) -> Recording:
    """Convert a user's file. All of its events become cues, with their codes as labels."""
    if options.needs_events:
        contents = with_trigger_events(contents, options, file)
    signals = with_channel_names(contents.signals, options.channel_names, file)
    oddities = odd_signals(contents)
    contents = replace(contents, signals=with_impostors_marked(signals, oddities))
    if options.needs_events:
        contents = with_unnamed_trigger(contents, oddities)
    chosen = chosen_channels(contents.signals, options, file)
    if options.sfreq not in (None, contents.sfreq):
        text = f"its own rate of {contents.sfreq:g} Hz holds, and `sfreq` is ignored"
        contents = contents.with_findings(Finding("rate", text, "remark"))
    return _checked_recording(contents, chosen, oddities, options, file=file, is_in_memory=False)


def in_memory_recording(contents: Contents, options: ReadOptions, name: object) -> Recording:
    """Convert what a program hands over. Every signal that it calls EEG becomes a channel."""
    chosen = {
        position: standard_name(signal.name)
        for position, signal in enumerate(contents.signals)
        if signal.kind == "eeg"
    }
    oddities = odd_signals(contents)
    return _checked_recording(contents, chosen, oddities, options, file=name, is_in_memory=True)


def mne_contents(instance: Any) -> Contents:
    """Return all that one of MNE's ``Raw`` or ``Epochs`` holds, with its triggers' events."""
    require_brain_channels(instance)
    contents = contents_of(instance, "MNE", unit="V")
    return with_trigger_events(contents, ReadOptions(), instance)


def mne_recording(instance: Any, needed: Sequence[str] = ()) -> Recording:
    """Convert ``Raw`` or ``Epochs`` for a model that has ``needed`` channels. Bad ones are kept."""
    options = ReadOptions(bad_channels="keep", needed=tuple(needed))
    return in_memory_recording(mne_contents(instance), options, instance)


def _checked_recording(
    contents: Contents,
    chosen: ChosenChannels,
    oddities: Oddities,
    options: ReadOptions,
    *,
    file: object,
    is_in_memory: bool,
) -> Recording:
    """Build the recording of the chosen channels, and add what the checks of them find."""
    signals, sfreq = contents.signals, contents.sfreq
    if not is_rate(sfreq) or contents.n_samples < 2:
        raise DataError(f"{file} has {contents.n_samples} samples at {sfreq:g} Hz. Export it again")
    pins = _pin_names(signals, options.needed)
    chosen = {position: pins.get(name, name) for position, name in chosen.items()}
    odd_channels = {name: oddities[place] for place, name in chosen.items() if place in oddities}
    marked = [name for position, name in chosen.items() if signals[position].is_bad]
    jumping = [name for name, oddity in odd_channels.items() if oddity is Oddity.JUMPS_AT_CUES]
    recording = _unchecked_recording(contents, chosen, options)
    recording = with_bad_channels_handled(recording, options, file, marked=marked, jumping=jumping)

    findings = list(recording.findings)
    if renamed := [name for name in recording.channels if name in pins.values()]:
        text = f"{listing(renamed)}: pins of a bank, and so with no 10-05 position"
        findings.append(Finding("pins", text, "remark"))
    sizes = channel_sizes(recording.signals, sfreq)
    doubts = odd_size_findings(sizes, recording.channels)
    is_chosen_by_user = is_in_memory or bool(options.channels)
    oddly_named = [] if is_chosen_by_user else channels_named_unlike_the_rest(signals, chosen)
    doubts += _doubtful_channel_findings(odd_channels, oddly_named, bad=[*marked, *jumping])
    cure = "Leave out what is no EEG" if is_in_memory else "List the channels to use in `channels`"
    for doubt in doubts:
        if options.channels:  # the user has decided already
            findings.append(replace(doubt, level="remark"))
        else:
            findings.append(replace(doubt, text=f"{doubt.text}. {cure}"))

    advice = {**contents.advice, **_spare_input_advice(signals, recording.channels, options)}
    reading = replace(recording.reading, advice=advice)
    recording = replace(recording, findings=findings, reading=reading)
    return _with_size_checked(recording, sizes, file_unit=contents.unit, user_unit=options.unit)


def _pin_names(signals: Sequence[Signal], needed: Sequence[str]) -> dict[str, str]:
    """Return the `pin_names` of the EEG, unless a model knows its pins by their plain names."""
    names = [channel_name(signal) for signal in signals if signal.kind == "eeg"]
    needs_unplaced_channel = any(name in names and not has_position(name) for name in needed)
    if needs_unplaced_channel and not any(map(is_pin, needed)):
        return {}
    return pin_names(names)


def _unchecked_recording(
    contents: Contents, chosen: ChosenChannels, options: ReadOptions
) -> Recording:
    events = list(contents.events)
    breaks = set(contents.breaks)
    bad_spans = []
    if not contents.is_cut:
        events = with_graz_housekeeping_aside(events)
        breaks.update(marked_breaks(events, contents.n_samples))
        bad_spans = [*contents.bad_spans, *marked_spans(events, options.codes)]
    return Recording(
        np.stack([contents.signals[position].samples for position in chosen], axis=-2),
        contents.sfreq,
        channels=list(chosen.values()),
        cues=[event.sample for event in events],
        labels=[event.code for event in events],
        sensors={
            channel_name(signal): np.array(signal.samples)
            for signal in contents.signals
            if signal.kind in ("EOG", "motion") and not signal.read_error
        },
        findings=contents.findings,
        reading=Reading(
            format=contents.format,
            events=events,
            left_out=left_out_signals(contents.signals, chosen),
            when=contents.when,
            breaks=sorted(breaks),
            bad_spans=bad_spans,
            keeps_bad_trials=options.bad_trials == "keep",
            is_rate_assumed=contents.is_rate_assumed,
        ),
    )


def _doubtful_channel_findings(
    odd_channels: dict[str, Oddity], oddly_named: Sequence[str], *, bad: Sequence[str]
) -> list[Finding]:
    """Name the channels that may be no EEG. Flat and bad ones are reported elsewhere."""
    reasons = dict.fromkeys(oddly_named, "named unlike the other channels")
    for name, oddity in odd_channels.items():
        if oddity is not Oddity.FLAT:
            reasons[name] = f"it {oddity}"
    reasons = {name: why for name, why in reasons.items() if name not in bad}
    if not reasons:
        return []
    return [Finding("doubtful_channels", f"used, but perhaps no EEG: {reasons_text(reasons)}")]


def _spare_input_advice(
    signals: Sequence[Signal], channels: Sequence[str], options: ReadOptions
) -> dict[str, Advice]:
    """Suggest that a draft lists a headset's spare inputs too, if they carry a signal."""
    spare = [signal for signal in signals if signal.is_spare and np.ptp(signal.samples) > 0]
    if not spare or options.channels:
        return {}
    names = list(map(channel_name, spare))
    reason = f"remove {', '.join(names)} if no electrode was plugged in there"
    return {"channels": Advice([*channels, *names], reason)}


def _with_size_checked(
    recording: Recording,
    sizes: Array,
    *,
    file_unit: VoltageUnit | None,
    user_unit: VoltageUnit | None,
) -> Recording:
    """Warn of an impossible size or of strong hum, or else look for swings that are too large.

    The user's unit overrules the file's only where the file's gives an impossible size.
    """
    signals = recording.signals
    reading = recording.reading
    findings = list(recording.findings)
    size = size_without_hum(signals, recording.sfreq, sizes)
    gain = 1.0
    if not is_possible_size(size):
        if file_unit and user_unit:
            gain = MICROVOLTS[user_unit] / MICROVOLTS[file_unit]
        if not is_possible_size(size * gain):
            unit = likely_unit(size, file_unit or user_unit or "uV")
            if unit:
                advice = Advice(unit, f"in {file_unit or 'uV'}, these numbers could not be EEG")
                reading = replace(reading, advice={**reading.advice, "unit": advice})
            findings.append(scale_finding(size, unit))
            return replace(recording, findings=findings, reading=reading)
        signals = signals * gain
        text = (
            f"its numbers are read in {user_unit}, as `unit` says, and not in its own {file_unit}"
        )
        findings.append(Finding("unit", text, "remark"))
    if hum := hum_finding(gain * typical_size(sizes)):
        findings.append(hum)
    elif signals.ndim == 2:
        reading = replace(reading, jumps=large_swings(signals, recording.channels, recording.sfreq))
    return replace(recording, signals=signals, findings=findings, reading=reading)
