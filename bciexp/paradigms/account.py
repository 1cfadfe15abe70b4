"""What was read and what was left, in words."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from bciexp.data.channel_choice import reasons_text
from bciexp.data.events import IDLE, code_key
from bciexp.data.recording import Event, Place
from bciexp.errors import counted, listing
from bciexp.paradigms.run_summary import RunSummary
from bciexp.paradigms.screening import trials_across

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
    """A line each for the files, the channels and the events; none for data made by a program."""
    files = {own.run.path: own.reading.format for own in summaries if own.run.path}
    left_out = channels_left_out(summaries, channels)
    if not (files or left_out):
        return []
    if events := event_counts(summaries, classes):
        used = [f"{own.code} as {own.fate} ({own.count})" for own in events if own.is_used]
        others = {f"{own.code} × {own.count}": own.fate for own in events if not own.is_used}
    else:  # a published dataset has only labels
        counts = Counter(label for summary in summaries for label in summary.labels)
        used = [f"{label} ({counts[label]})" for label in classes]
        others = {
            f"{label or 'none'} × {count}": "not among the classes" if label else NO_LABEL
            for label, count in counts.items()
            if label not in classes
        }
    forms = listing(dict.fromkeys(filter(None, files.values())))
    of_files = f"Files: {len(files)}{f' ({forms})' if forms else ''}: {listing(files, 3)}"
    return [
        *([of_files] if files else []),
        f"Channels: {len(channels)} at {sfreq:g} Hz: {listing(channels, 20)}"
        + (f". Left out: {reasons_text(left_out)}" if left_out else ""),
        f"Events: {listing(used)}" + (f". Left out: {reasons_text(others)}" if others else ""),
    ]


def reading_notes(summaries: Sequence[RunSummary]) -> list[str]:
    """The readers' warnings."""
    return _by_runs(summaries, lambda summary: summary.notes)


def reading_remarks(summaries: Sequence[RunSummary]) -> list[str]:
    """What the readers did that needs no decision."""
    return _by_runs(summaries, lambda summary: summary.reading.remarks)


def classless_remarks(summaries: Sequence[RunSummary], classes: Sequence[str]) -> list[str]:
    """Lines on a user's runs that have no trial, with the codes that they do have."""

    def lines_of(summary: RunSummary) -> list[str]:
        if not summary.reading.format or set(summary.labels) & set(classes):
            return []
        codes = listing(dict.fromkeys(event.code for event in summary.reading.events)) or "none"
        cause = "left out, for none of its events is a class. `events` maps them as `code: label`"
        return [f"{cause}. Its own codes are: {codes}"]

    return _by_runs(summaries, lines_of)


def gap_remarks(summaries: Sequence[RunSummary]) -> list[str]:
    """A line with the places of gaps and pauses, if there are any."""
    if not (places := _places_text((summary, summary.reading.breaks) for summary in summaries)):
        return []
    n_missing = sum(place.n_missing for summary in summaries for place in summary.reading.breaks)
    missing = f". In all, {counted(n_missing, 'sample')} went missing" if n_missing else ""
    return [f"gaps or pauses: {places}{missing}"]


def swing_notes(
    summaries: Sequence[RunSummary], classes: Sequence[str], window: tuple[float, float]
) -> list[str]:
    """A warning of the swings that no brain makes, if trials hold any."""
    in_trials, n_trials = [], 0
    for summary in summaries:
        jumps = summary.reading.jumps
        hit = [jump for jump in jumps if trials_across(summary, [jump], classes, window)]
        in_trials.append((summary, hit))
        n_trials += len(trials_across(summary, jumps, classes, window))
    if not n_trials:
        return []
    return [
        f"swings too large for EEG: {_places_text(in_trials)}. Trials with one inside: "
        f"{n_trials}, which are kept. Mark them as bad, or add the step `reject_amplitude`"
    ]


def _by_runs(
    summaries: Sequence[RunSummary], lines_of: Callable[[RunSummary], Iterable[str]]
) -> list[str]:
    """Each line once, after the names of all the runs that it is true of."""
    runs = defaultdict(list)
    for summary in summaries:
        for line in lines_of(summary):
            runs[line].append(str(summary.run))
    return [f"{listing(dict.fromkeys(names), 2)}: {line}" for line, names in runs.items()]


def _places_text(runs: Iterable[tuple[RunSummary, Sequence[Place]]]) -> str:
    texts = []
    for summary, places in runs:
        times = [f"{place.sample / summary.sfreq:.1f} s ({place.what})" for place in places]
        texts += [f"{summary.run} at {listing(times, _MOST_PLACES)}"] if times else []
    more = f"; and in {counted(len(texts) - 2, 'more run')}" if texts[2:] else ""
    return "; ".join(texts[:2]) + more
