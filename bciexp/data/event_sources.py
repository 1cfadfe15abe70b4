"""Take a run's events from the source that the setting `event_column` names.

A *source* is a track of the file's `Contents`, or a signal whose level is a code. Without the
setting, the events are the file's *own*: those that its format has for the purpose.
"""

from collections.abc import Sequence
from dataclasses import replace

from bciexp.data.contents import Contents, ReadOptions, Signal
from bciexp.data.electrodes import channel_index
from bciexp.data.event_codes import has_codes, marked_breaks, marked_spans, with_conventions
from bciexp.data.recording import RecordedEvent
from bciexp.data.timestamps import with_timed_events
from bciexp.data.triggers import exact_codes, is_noise, trigger_events
from bciexp.dsp import Array
from bciexp.errors import DataError, unknown

_MNE_SUM_TRIGGERS = ("STI 014", "STI101")  # MNE's channels that combine all lines of a port
_FLASHES, _TARGETS = "StimulusCode", "StimulusType"  # BCI2000's states, also in its exports


def with_events(contents: Contents, options: ReadOptions, file: object) -> Contents:
    """Choose the events, place them, and note the pauses and the bad spans that any mark."""
    annotations = contents.events
    contents = _with_source(contents, options, file)
    if contents.is_cut:
        return contents
    if any(event.moment is not None for event in contents.events):
        contents = with_timed_events(contents)
    events = with_conventions(sorted(contents.events, key=lambda event: event.sample))
    marks = [*events, *with_conventions([event for event in annotations if event.moment is None])]
    return replace(
        contents,
        events=events,
        breaks=sorted({*contents.breaks, *marked_breaks(marks, contents.n_samples)}),
        bad_spans=[*contents.bad_spans, *dict.fromkeys(marked_spans(marks, options.events or ()))],
    )


def _with_source(contents: Contents, options: ReadOptions, file: object) -> Contents:
    name = options.event_column
    if name is None:
        return _with_own_events(contents)
    if named := _with_named_source(contents, name):
        return named
    own = _with_own_events(contents)  # a recorder's later version may name the column differently
    if has_codes(own.events, options.events or ()):
        return own.with_remark("own_events", f"it has no {name}, so its own events are used")
    names = [*contents.tracks, *(signal.channel_name for signal in contents.signals)]
    raise DataError(f"{file} has {unknown('source of events', name, names)}")


def _with_named_source(contents: Contents, name: str) -> Contents | None:
    tracks = [track.replace(" ", "_") for track in contents.tracks]
    row = channel_index(name, [signal.channel_name for signal in contents.signals])
    if (index := channel_index(name.replace(" ", "_"), tracks)) is not None:
        source = list(contents.tracks)[index]
        events = contents.tracks[source]
    elif row is not None and not contents.is_cut:
        signal = contents.signals[row]
        source, events = name, _events_in(level_of(signal), signal.name, contents.sfreq)
    else:
        return None
    signals = list(contents.signals)
    if row is not None:
        signals[row] = replace(signals[row], kind="trigger", why_no_eeg="it gives the events")
    return replace(contents, signals=signals, events=events, event_source=source)


def _with_own_events(contents: Contents) -> Contents:
    """Take the conventional track, or else the annotations and the signals typed as triggers."""
    if not contents.is_cut and (flashes := _flashes(contents)):
        return replace(contents, events=flashes, event_source="")
    if contents.event_source:
        return _with_named_source(contents, contents.event_source) or contents
    if contents.is_cut:
        return contents
    triggers = [signal for signal in contents.signals if signal.is_typed_trigger]
    events = list(contents.events)
    for signal in [one for one in triggers if one.name in _MNE_SUM_TRIGGERS][:1] or triggers:
        if is_noise(level := level_of(signal)):
            text = f"its trigger signal {signal.name} holds noise, and gives no events"
            contents = contents.with_remark("noisy_trigger", text)
        else:
            events += _events_in(level, signal.name, contents.sfreq)
    return replace(contents, events=events)


def _flashes(contents: Contents) -> list[RecordedEvent]:
    """Call each flash of a P300 speller a target or a non-target. Its code becomes an alias."""
    signals = {signal.name: signal for signal in contents.signals if not signal.read_error}
    if not {_FLASHES, _TARGETS} <= signals.keys():
        return []
    if not (targets := level_of(signals[_TARGETS])).any():
        return []
    return [
        flash._replace(
            code="target" if targets[flash.sample] > 0 else "nontarget", aliases=(flash.code,)
        )
        for flash in _events_in(level_of(signals[_FLASHES]), _FLASHES, contents.sfreq)
    ]


def level_of(signal: Signal) -> Array:
    """Return the codes (n_samples,) that a signal holds, with the file's scaling undone."""
    if signal.read_error:
        raise DataError(signal.read_error)
    return exact_codes(signal.samples / signal.scale, signal.step)


def _events_in(level: Array, source: str, sfreq: float) -> Sequence[RecordedEvent]:
    events = trigger_events(level, source, sfreq)
    # Drop each return to 0, unless it has an alias, such as 65280 on a port with stuck bits.
    return [event for event in events if event.code != "0" or event.aliases]
