"""From what a file holds to a recording, with an account of what was taken and what was left."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bciexp.data.amplitudes import (
    channel_sizes,
    hum_notes,
    is_possible,
    jumps_in,
    likely_unit,
    odd_size_notes,
    size_note,
    size_without_hum,
    typical_size,
)
from bciexp.data.appearance import AT_CUES
from bciexp.data.bad_channels import MARKED, without_bad_channels
from bciexp.data.channel_choice import (
    Chosen,
    chosen_channels,
    doubtful_channels,
    left_out,
    name_of,
    odd_signals,
    reasons_text,
    with_channel_names,
    with_non_eeg_marked,
)
from bciexp.data.contents import Contents, Signal
from bciexp.data.electrodes import has_position, is_pin, pin_names, standard_name
from bciexp.data.events import marked_breaks, marked_spans, with_graz_housekeeping_aside
from bciexp.data.mne_files import contents_of, require_brain_channels
from bciexp.data.options import ReadOptions
from bciexp.data.recording import Advice, Reading, Recording, is_rate
from bciexp.data.signal_events import with_trigger_events, with_unnamed_trigger
from bciexp.data.signal_kinds import SPARE
from bciexp.data.units import MICROVOLTS, Unit
from bciexp.dsp import Array
from bciexp.errors import DataError, listing


def file_recording(contents: Contents, options: ReadOptions, file: object) -> Recording:
    """With all of the file's events as cues, and their own codes as labels."""
    if options.needs_events:
        contents = with_trigger_events(contents, options, file)
    contents = replace(
        contents, signals=with_channel_names(contents.signals, options.channel_names, file)
    )
    oddities = odd_signals(contents.signals, contents.events, contents.sfreq)
    contents = replace(contents, signals=with_non_eeg_marked(contents.signals, oddities))
    if options.needs_events:
        contents = with_unnamed_trigger(contents, oddities)
    chosen = chosen_channels(contents.signals, options, file)
    if options.sfreq not in (None, contents.sfreq):
        remark = f"its own rate of {contents.sfreq:g} Hz holds, and `sfreq` is ignored"
        contents = replace(contents, remarks=[*contents.remarks, remark])
    return _recording(contents, chosen, oddities, options, file, is_given=False)


def mne_contents(instance: Any) -> Contents:
    """All that a raw or epochs object holds."""
    require_brain_channels(instance)
    contents = with_trigger_events(contents_of(instance, "MNE"), ReadOptions(), instance)
    return replace(contents, unit="V")


def mne_recording(instance: Any, needed: Sequence[str] = ()) -> Recording:
    """A raw or epochs object for a model that needs some channels, even if they are bad."""
    options = ReadOptions(bad_channels="keep", needed=tuple(needed))
    return given_recording(mne_contents(instance), options, instance)


def given_recording(contents: Contents, options: ReadOptions, name: object) -> Recording:
    """From what a program hands over, with the channels that it typed as the brain's."""
    signals = contents.signals
    chosen = {i: standard_name(own.name) for i, own in enumerate(signals) if own.kind == "eeg"}
    oddities = odd_signals(signals, contents.events, contents.sfreq)
    return _recording(contents, chosen, oddities, options, name, is_given=True)


def _recording(
    contents: Contents,
    chosen: Chosen,
    oddities: dict[int, str],
    options: ReadOptions,
    file: object,
    *,
    is_given: bool,
) -> Recording:
    if not is_rate(sfreq := contents.sfreq) or contents.n_samples < 2:
        raise DataError(f"{file} has {contents.n_samples} samples at {sfreq:g} Hz. Export it again")
    pins = _pin_names(contents.signals, options.needed)
    chosen = {index: pins.get(name, name) for index, name in chosen.items()}
    bad = {
        name: f"it {AT_CUES}" for index, name in chosen.items() if oddities.get(index) == AT_CUES
    }
    bad |= {name: MARKED for index, name in chosen.items() if contents.signals[index].is_bad}
    recording = without_bad_channels(_as_read(contents, chosen, options), bad, options, file)
    is_listed = bool(options.channels)
    doubts = doubtful_channels(
        contents.signals, chosen, oddities, by_name_too=not (is_listed or is_given)
    )
    doubts = {name: why for name, why in doubts.items() if name not in bad}
    sizes = channel_sizes(recording.signals, sfreq)
    warnings = odd_size_notes(sizes, recording.channels)
    if doubts:
        warnings.append(f"used, but perhaps no EEG: {reasons_text(doubts)}")
    remarks = list(recording.reading.remarks)
    if renamed := [name for name in recording.channels if name in pins.values()]:
        remarks.append(f"{listing(renamed)}: pins of a bank, and so with no 10-05 position")
    if is_listed:  # and so the user has decided
        remarks, warnings = [*remarks, *warnings], []
    cure = "Leave out what is no EEG" if is_given else "List the channels to use in `channels`"
    advice = {
        **contents.advice,
        **_spare_input_advice(contents.signals, recording.channels, options),
    }
    recording = replace(
        recording,
        notes=[*recording.notes, *(f"{warning}. {cure}" for warning in warnings)],
        reading=replace(recording.reading, remarks=remarks, advice=advice),
    )
    return _with_size_checked(recording, sizes, contents.unit, options.unit)


def _pin_names(signals: Sequence[Signal], needed: Sequence[str]) -> dict[str, str]:
    """A stored model that was fitted on pins under their plain names finds them under those."""
    names = [name_of(signal) for signal in signals if signal.kind == "eeg"]
    has_plain_pins = any(name in names and not has_position(name) for name in needed)
    return {} if has_plain_pins and not any(map(is_pin, needed)) else pin_names(names)


def _as_read(contents: Contents, chosen: Chosen, options: ReadOptions) -> Recording:
    events, breaks, bad_spans = list(contents.events), set(contents.breaks), []
    if not contents.is_cut:
        events = with_graz_housekeeping_aside(events)
        breaks.update(marked_breaks(events, contents.n_samples))
        bad_spans = [*contents.bad_spans, *marked_spans(events, options.codes)]
    return Recording(
        np.stack([contents.signals[index].samples for index in chosen], axis=-2),
        contents.sfreq,
        list(chosen.values()),
        [own.sample for own in events],
        [own.code for own in events],
        sensors={
            name_of(own): np.array(own.samples)
            for own in contents.signals
            if own.kind in ("EOG", "motion") and not own.fault
        },
        findings=contents.findings,
        reading=Reading(
            format=contents.format,
            events=events,
            left_out=left_out(contents.signals, chosen),
            remarks=contents.remarks,
            when=contents.when,
            breaks=sorted(breaks),
            bad_spans=bad_spans,
            keeps_bad_trials=options.bad_trials == "keep",
            is_rate_assumed=contents.is_rate_assumed,
        ),
    )


def _with_size_checked(
    recording: Recording, sizes: Array, stated: Unit | None, given: Unit | None
) -> Recording:
    """`unit` overrules the unit that a file states only where that gives an impossible size."""
    signals, reading = recording.signals, recording.reading
    size, gain = size_without_hum(signals, recording.sfreq, sizes), 1.0
    if not is_possible(size):
        gain = MICROVOLTS[given] / MICROVOLTS[stated] if stated and given else 1.0
        if not is_possible(size * gain):
            advice = dict(reading.advice)
            if likely := likely_unit(size, stated or given or "uV"):
                reason = f"in {stated or 'uV'}, these numbers could not be EEG"
                advice["unit"] = Advice(likely, reason)
            notes = [*recording.notes, size_note(size, likely)]
            return replace(recording, notes=notes, reading=replace(reading, advice=advice))
        remark = f"its numbers are read in {given}, as `unit` says, and not in its own {stated}"
        signals, reading = signals * gain, replace(reading, remarks=[*reading.remarks, remark])
    hum = hum_notes(gain * typical_size(sizes))
    if signals.ndim == 2 and not hum:
        reading = replace(reading, jumps=jumps_in(signals, recording.channels, recording.sfreq))
    return replace(recording, signals=signals, notes=[*recording.notes, *hum], reading=reading)


def _spare_input_advice(
    signals: Sequence[Signal], channels: Sequence[str], options: ReadOptions
) -> dict[str, Advice]:
    spare = [name_of(own) for own in signals if own.why == SPARE and np.ptp(own.samples) > 0]
    if not spare or options.channels:
        return {}
    reason = f"remove {', '.join(spare)} if no electrode was plugged in there"
    return {"channels": Advice([*channels, *spare], reason)}
