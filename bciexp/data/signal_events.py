"""Which of a file's signals gives its events, beside its annotations."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bciexp.data.appearance import AT_CUES, STEPS
from bciexp.data.channel_choice import name_of
from bciexp.data.contents import Contents, Signal
from bciexp.data.electrodes import channel_index, electrode_of
from bciexp.data.events import has_cues, with_duplicate_triggers_aside
from bciexp.data.options import ReadOptions
from bciexp.data.recording import RecordedEvent
from bciexp.data.signal_kinds import TYPED_TRIGGER
from bciexp.data.triggers import exact_codes, is_noise, trigger_events
from bciexp.dsp import Array
from bciexp.errors import DataError, listing, unknown

_MNE_TRIGGERS = ("STI 014", "STI101")  # sums of the single lines


def with_trigger_events(contents: Contents, options: ReadOptions, file: object) -> Contents:
    """Add the events of the signal that `event_column` names, or else of the triggers.

    Signals that the file types as triggers all count, as in MNE. One that is only named like a
    trigger may be a person's button. Of those, the likeliest counts if no annotation is a cue.
    """
    if contents.source or contents.is_cut:
        return contents
    signals = contents.signals
    if asked := options.event_column:
        names = list(map(name_of, signals))
        if (index := channel_index(asked, names)) is not None:
            return _with_events_of(replace(contents, events=[]), [index])
        if not contents.events:
            raise DataError(f"{file} has {unknown('signal', asked, names)}")
    triggers = [i for i, own in enumerate(signals) if own.kind == "trigger" and not own.fault]
    noisy = [index for index in triggers if is_noise(_level(signals[index]))]
    with_events = [
        i for i in triggers if i not in noisy and _has_events(signals[i], contents.sfreq)
    ]
    typed = [index for index in with_events if signals[index].why == TYPED_TRIGGER]
    if sums := [index for index in typed if signals[index].name in _MNE_TRIGGERS]:
        typed, with_events = sums[:1], [index for index in with_events if index not in typed]
    ranks = {name.casefold(): rank for rank, name in enumerate(contents.triggers)}
    named = sorted(
        with_events, key=lambda index: ranks.get(signals[index].name.casefold(), len(ranks))
    )
    taken = typed or ([] if has_cues(contents.events, options.codes) else named[:1])
    remarks = [
        f"its trigger signal {signals[i].name} holds noise, and gives no events" for i in noisy
    ]
    if others := listing(signals[index].name for index in with_events if index not in taken):
        remarks.append(f"the events in {others} are not read. `event_column` chooses a signal")
    return replace(_with_events_of(contents, taken), remarks=[*contents.remarks, *remarks])


def with_unnamed_trigger(contents: Contents, oddities: dict[int, str]) -> Contents:
    """In a file with no other events, the one signal that looks like a trigger gives them."""
    steps = [index for index, oddity in oddities.items() if oddity in (STEPS, AT_CUES)]
    steps = [index for index in steps if not electrode_of(name_of(contents.signals[index]))]
    has_others = contents.source or any(not own.why_no_class for own in contents.events)
    if len(steps) != 1 or contents.is_cut or has_others:
        return contents
    name = name_of(contents.signals[steps[0]])
    note = f"its events are taken from {name}, which {STEPS}. If that is right, set `event_column`"
    return replace(_with_events_of(contents, steps), notes=[*contents.notes, note])


def _with_events_of(contents: Contents, indices: Sequence[int]) -> Contents:
    signals, events = list(contents.signals), list(contents.events)
    for index in indices:
        if signals[index].fault:
            raise DataError(signals[index].fault)
        events += _events(signals[index], contents.sfreq)
        signals[index] = replace(signals[index], kind="trigger", why="it gives the events")
    events = with_duplicate_triggers_aside(sorted(events), contents.sfreq)
    return replace(contents, signals=signals, events=events)


def _level(signal: Signal) -> Array:
    return exact_codes(signal.samples / signal.scale, signal.step)


def _events(signal: Signal, sfreq: float) -> Sequence[RecordedEvent]:
    events = trigger_events(_level(signal), signal.name, sfreq)
    return [own for own in events if own.code != "0" or own.aliases]


def _has_events(signal: Signal, sfreq: float) -> bool:
    """A level that never changes is an event only in a signal that is typed as a trigger."""
    events = [own for own in _events(signal, sfreq) if not own.why_no_class]
    return bool(events) and (signal.why == TYPED_TRIGGER or bool(np.ptp(signal.samples)))
