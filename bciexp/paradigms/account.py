"""What was read from a user's files and what was left, in words."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from bciexp.dsp.filters import sample_range
from bciexp.errors import counted, listing
from bciexp.io.channel_choice import reasons_text
from bciexp.io.events import IDLE, code_key
from bciexp.io.recording import Event, Place
from bciexp.paradigms.run_summary import RunSummary

NO_LABEL = "trials without a label"
_MOST_PLACES = 5


class EventCount(NamedTuple):
    """``fate`` is the class, or why the events are no trials."""

    code: str
    count: int  # type: ignore[assignment]
    fate: str
    is_used: bool


def event_counts(summaries: Sequence[RunSummary], classes: Sequence[str]) -> list[EventCount]:
    """Those that are used come first. Spellings of one code count together."""
    counts: Counter[tuple[bool, str, str]] = Counter()
    spelled: dict[str, str] = {}
    for event in (own for summary in summaries for own in summary.reading.events):
        is_used = event.label in classes
        if is_used or not (event.code == "0" and event.aside == IDLE):
            fate = event.label if is_used else _why_unused(event)
            counts[not is_used, code_key(event.code), fate] += 1
            spelled.setdefault(code_key(event.code), event.code or "none")
    ordered = sorted(counts.items(), key=lambda item: (item[0][0], -item[1], item[0]))
    return [EventCount(spelled[key], n, fate, not is_left) for (is_left, key, fate), n in ordered]


def _why_unused(event: Event) -> str:
    if not event.code:
        return NO_LABEL
    return event.aside or ("not among the classes" if event.label else "not in `events`")


def channels_left_out(summaries: Sequence[RunSummary], channels: Sequence[str]) -> dict[str, str]:
    reasons = {name: why for own in summaries for name, why in own.reading.left_out.items()}
    partial = (name for own in summaries for name in own.channels)
    kept = {name.casefold() for name in channels}
    return (
        dict.fromkeys((n for n in partial if n.casefold() not in kept), "not in every run")
        | reasons
    )


def account(
    summaries: Sequence[RunSummary], classes: Sequence[str], channels: Sequence[str], sfreq: float
) -> list[str]:
    """A line each for the files, the channels and the events; none for a published dataset."""
    files = {own.run.path: own.reading.format for own in summaries if own.run.path}
    if not (forms := Counter(filter(None, files.values()))):
        return []
    events = event_counts(summaries, classes)
    used = (f"{own.code} as {own.fate} ({own.count})" for own in events if own.is_used)
    others = {f"{own.code} × {own.count}": own.fate for own in events if not own.is_used}
    left_out = channels_left_out(summaries, channels)
    return [
        f"Files: {len(files)} ({listing(forms)}): {listing(files, 3)}",
        f"Channels: {len(channels)} at {sfreq:g} Hz: {listing(channels, 20)}"
        + (f". Left out: {reasons_text(left_out)}" if left_out else ""),
        f"Events: {listing(used)}" + (f". Left out: {reasons_text(others)}" if others else ""),
    ]


def reading_notes(summaries: Sequence[RunSummary], classes: Sequence[str]) -> list[str]:
    """Warnings of the readers, each once for all the runs that it is true of."""
    runs = defaultdict(list)
    for summary in summaries:
        for note in summary.notes:
            runs[note].append(str(summary.run))
        if summary.reading.format and not set(summary.labels) & set(classes):
            codes = listing(dict.fromkeys(own.code for own in summary.reading.events)) or "none"
            note = (
                "left out, for none of its events is a class. `events` maps them as `code: label`"
            )
            runs[f"{note}. Its own codes are: {codes}"].append(str(summary.run))
    return [f"{listing(dict.fromkeys(own), 2)}: {note}" for note, own in runs.items()]


def place_notes(
    summaries: Sequence[RunSummary], classes: Sequence[str], window: tuple[float, float]
) -> list[str]:
    """Gaps, pauses and impossible swings with their places, and how many trials hold one."""
    kinds: dict[str, Callable[[RunSummary], Sequence[Place]]] = {
        "gaps or pauses": lambda own: own.reading.breaks,
        "swings too large for EEG": lambda own: own.reading.jumps,
    }
    notes = []
    for title, places_of in kinds.items():
        texts, n_trials, n_missing = [], 0, 0
        for summary in filter(places_of, summaries):
            hit = {own: _trials_across(summary, own, classes, window) for own in places_of(summary)}
            n_trials += len({index for trials in hit.values() for index in trials})
            n_missing += sum(own.n_missing for own in hit)
            places = sorted(hit, key=lambda own: not hit[own])  # those that matter come first
            times = (f"{own.sample / summary.sfreq:.1f} s ({own.what})" for own in places)
            texts.append(f"{summary.run} at {listing(times, _MOST_PLACES)}")
        if texts:
            more = f"; and in {counted(len(texts) - 2, 'more run')}" if texts[2:] else ""
            more += f". In all, {counted(n_missing, 'sample')} went missing" if n_missing else ""
            kept = ", which are kept" if n_trials else ""
            effect = f"Trials with one inside: {n_trials}{kept}"
            notes.append(f"{title}: {'; '.join(texts[:2])}{more}. {effect}")
    return notes


def _trials_across(
    summary: RunSummary, place: Place, classes: Sequence[str], window: tuple[float, float]
) -> list[int]:
    """A break between a cue and its window also counts, as it shifts the window."""
    span = sample_range(window, summary.sfreq)
    cues = np.asarray(summary.cues)
    is_across = (cues + min(span.start, 0) < place.sample) & (place.sample < cues + span.stop)
    return [
        index for index in np.flatnonzero(is_across).tolist() if summary.labels[index] in classes
    ]
