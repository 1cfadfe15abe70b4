"""Which of a file's signals gives its events, beside its annotations."""

from collections.abc import Sequence
from dataclasses import replace

from bciexp.dsp import Array
from bciexp.errors import DataError, listing, unknown
from bciexp.io.appearance import AT_CUES, STEPS
from bciexp.io.channel_choice import name_of
from bciexp.io.contents import Contents, Signal
from bciexp.io.electrodes import channel_index, electrode_of
from bciexp.io.events import with_echoes_aside
from bciexp.io.recording import Event
from bciexp.io.signal_kinds import TYPED_TRIGGER
from bciexp.io.triggers import is_noise, trigger_events, whole_codes

_MNE_TRIGGERS = ("STI 014", "STI101")  # sums of the single lines


def with_trigger_events(contents: Contents, asked: str | None, file: object) -> Contents:
    """Add the events of the signal that is ``asked`` for, or else of the likeliest trigger.

    One that only its name gives away counts if it has more events than there are annotations.
    """
    if contents.source or contents.is_cut:
        return contents
    if asked:
        names = list(map(name_of, contents.signals))
        if (index := channel_index(asked, names)) is not None:
            return _taken(replace(contents, events=[]), index)
        if not contents.events:
            raise DataError(f"{file} has {unknown('signal', asked, names)}")
    ranks = {
        name.casefold(): rank for rank, name in enumerate((*contents.triggers, *_MNE_TRIGGERS))
    }
    triggers = [
        i for i, own in enumerate(contents.signals) if own.kind == "trigger" and not own.fault
    ]
    triggers.sort(
        key=lambda i: (
            ranks.get(contents.signals[i].name.casefold(), len(ranks)),
            contents.signals[i].why != TYPED_TRIGGER,
        )
    )
    noisy = [i for i in triggers if is_noise(_level(contents.signals[i]))]
    counts = {i: _n_cues(contents.signals[i], contents.sfreq) for i in triggers if i not in noisy}
    live = [index for index, count in counts.items() if count]
    first = contents.signals[live[0]] if live else None
    if first and (first.why == TYPED_TRIGGER or counts[live[0]] > len(contents.events)):
        contents = _taken(contents, live.pop(0))
    notes = [
        f"its trigger signal {contents.signals[i].name} holds noise, and gives no events"
        for i in noisy
    ]
    if live:
        names_text = listing(contents.signals[index].name for index in live)
        notes.append(f"the events in {names_text} are not read. `event_column` chooses a signal")
    return replace(contents, notes=[*contents.notes, *notes])


def with_unnamed_trigger(contents: Contents, looks: dict[int, str]) -> Contents:
    """In a file with no other events, the one signal that looks like a trigger gives them."""
    steps = [index for index, look in looks.items() if look in (STEPS, AT_CUES)]
    steps = [index for index in steps if not electrode_of(name_of(contents.signals[index]))]
    if len(steps) != 1 or contents.is_cut or any(not own.aside for own in contents.events):
        return contents
    name = name_of(contents.signals[steps[0]])
    note = f"its events are taken from {name}, which {STEPS}. If that is right, set `event_column`"
    return replace(_taken(contents, steps[0]), notes=[*contents.notes, note])


def _taken(contents: Contents, index: int) -> Contents:
    signals = list(contents.signals)
    if signals[index].fault:
        raise DataError(signals[index].fault)
    events = sorted([*contents.events, *_events(signals[index], contents.sfreq)])
    signals[index] = replace(signals[index], kind="trigger", why="it gives the events")
    return replace(contents, signals=signals, events=with_echoes_aside(events, contents.sfreq))


def _level(signal: Signal) -> Array:
    return whole_codes(signal.samples / signal.scale)


def _events(signal: Signal, sfreq: float) -> Sequence[Event]:
    events = trigger_events(_level(signal), signal.name, sfreq)
    return [own for own in events if own.code != "0" or own.aliases]


def _n_cues(signal: Signal, sfreq: float) -> int:
    return sum(not own.aside and own.sample > 0 for own in _events(signal, sfreq))
