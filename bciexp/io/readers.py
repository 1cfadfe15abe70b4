"""From what a file holds to a recording, with an account of what was taken and what was left."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bciexp.dsp import Array
from bciexp.errors import DataError
from bciexp.io import graz
from bciexp.io.amplitudes import (
    channel_sizes,
    is_possible,
    jumps_in,
    likely_unit,
    odd_size_notes,
    size_note,
    typical_size,
)
from bciexp.io.bad_channels import bad_channel_note, interpolated
from bciexp.io.channel_choice import (
    Chosen,
    choice_notes,
    chosen_channels,
    left_out,
    name_of,
    odd_signals,
    with_channel_names,
    with_non_eeg_marked,
)
from bciexp.io.contents import Contents, Signal
from bciexp.io.electrodes import standard_name
from bciexp.io.events import marked_breaks, with_graz_housekeeping_aside
from bciexp.io.mne_files import contents_of, require_brain_channels
from bciexp.io.options import Options
from bciexp.io.recording import Advice, Event, Reading, Recording, is_rate
from bciexp.io.signal_events import with_trigger_events, with_unnamed_trigger
from bciexp.io.signal_kinds import SPARE
from bciexp.io.units import MICROVOLTS


def file_recording(contents: Contents, options: Options, file: object) -> Recording:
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
    notes = choice_notes(contents.signals, chosen, oddities, is_listed=bool(options.channels))
    if options.sfreq not in (None, contents.sfreq):
        notes.append(f"its own rate of {contents.sfreq:g} Hz holds, and `sfreq` is ignored")
    return _recording(replace(contents, notes=[*contents.notes, *notes]), chosen, options, file)


def mne_recording(instance: Any) -> Recording:
    """A raw or epochs object, with the channels that its owner typed as the brain's."""
    require_brain_channels(instance)
    contents = with_trigger_events(contents_of(instance, "MNE"), Options(), instance)
    return given_recording(replace(contents, unit="V"), instance)


def given_recording(contents: Contents, name: object) -> Recording:
    """Channels that a program hands over are all used, so those that look wrong get a warning."""
    signals = contents.signals
    chosen = {i: standard_name(own.name) for i, own in enumerate(signals) if own.kind == "eeg"}
    oddities = odd_signals(signals, contents.events, contents.sfreq)
    notes = [*contents.notes, *choice_notes(signals, chosen, oddities, is_listed=True)]
    return _recording(replace(contents, notes=notes), chosen, Options(), name)


def _recording(contents: Contents, chosen: Chosen, options: Options, file: object) -> Recording:
    sfreq, notes = contents.sfreq, list(contents.notes)
    if not is_rate(sfreq) or contents.n_samples < 2:
        raise DataError(f"{file} has {contents.n_samples} samples at {sfreq:g} Hz. Export it again")
    bad = [name for index, name in chosen.items() if contents.signals[index].is_bad]
    reasons = left_out(contents.signals, chosen)
    if bad and options.bad_channels == "drop":
        chosen = {index: name for index, name in chosen.items() if name not in bad}
        reasons |= dict.fromkeys(bad, "marked as bad")
        if not chosen:
            raise DataError(f"{file} marks all its channels as bad. Set `bad_channels: keep`")
    channels = list(chosen.values())
    signals = np.stack([contents.signals[index].samples for index in chosen], axis=-2)
    if bad and options.bad_channels == "interpolate":
        signals = interpolated(signals, channels, bad, file)
        notes.append(f"{', '.join(bad)}: marked as bad, and interpolated")
    elif bad and options.bad_channels == "keep":
        notes.append(bad_channel_note(bad))
    advice = {**contents.advice, **_spare_input_advice(contents.signals, chosen, options)}
    signals, size_notes, has_eeg_size = _with_size_checked(
        signals, channels, contents, options, advice
    )
    events, breaks, jumps = list(contents.events), set(contents.breaks), []
    notes += size_notes
    if not contents.is_cut:
        events = with_graz_housekeeping_aside(events)
        notes += _marked_bad_notes(events)
        breaks.update(marked_breaks(events, contents.n_samples))
        jumps = jumps_in(signals, channels, sfreq) if has_eeg_size else []
    return Recording(
        signals,
        sfreq,
        channels,
        [own.sample for own in events],
        [own.code for own in events],
        sensors={
            name_of(own): np.array(own.samples)
            for own in contents.signals
            if own.kind in ("EOG", "motion") and not own.fault
        },
        notes=notes,
        reading=Reading(
            format=contents.format,
            events=events,
            left_out=reasons,
            breaks=sorted(breaks),
            jumps=jumps,
            advice=advice,
            is_rate_assumed=contents.is_rate_assumed,
        ),
    )


def _with_size_checked(
    signals: Array,
    channels: Sequence[str],
    contents: Contents,
    options: Options,
    advice: dict[str, Advice],
) -> tuple[Array, list[str], bool]:
    """The signals, notes on their size, and whether EEG can have it. It may add to ``advice``.

    `unit` overrules the unit that a file states only where that gives an impossible size.
    """
    sizes = channel_sizes(signals, contents.sfreq)
    size, notes = typical_size(sizes), odd_size_notes(sizes, channels)
    if is_possible(size):
        return signals, notes, True
    stated, given = contents.unit, options.unit
    if stated and given and is_possible(size * (gain := MICROVOLTS[given] / MICROVOLTS[stated])):
        note = f"its numbers are read in {given}, as `unit` says. In its own unit, {stated}, they"
        return signals * gain, [*notes, f"{note} could not be EEG"], True
    if likely := likely_unit(size, stated or given or "uV"):
        advice["unit"] = Advice(likely, f"in {stated or 'uV'}, these numbers could not be EEG")
    return signals, [*notes, size_note(size, likely)], False


def _spare_input_advice(
    signals: Sequence[Signal], chosen: Chosen, options: Options
) -> dict[str, Advice]:
    spare = [name_of(own) for own in signals if own.why == SPARE and np.ptp(own.samples) > 0]
    if not spare or options.channels:
        return {}
    reason = f"remove {', '.join(spare)} if no electrode was plugged in there"
    return {"channels": Advice([*chosen.values(), *spare], reason)}


def _marked_bad_notes(events: Sequence[Event]) -> list[str]:
    codes = [own.code.lower() for own in events]
    notes = []
    if any(code.startswith("bad") and "boundary" not in code for code in codes):
        notes.append("spans are marked as bad, but no trial is dropped for that")
    if any(own.code == graz.REJECTED and own.aside for own in events):
        notes.append(f"trials are marked as rejected ({graz.REJECTED}), but are used")
    return notes
