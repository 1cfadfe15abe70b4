"""Reporting what was read from a dataset's files, and what was left out.

The functions take the summaries of runs and return findings (warnings and remarks). The commands
show the remarks under the heading "What was read", and ``bciexp init`` writes some as comments.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from bciexp.data.conversion import reasons_text
from bciexp.data.event_codes import IDLE, code_key
from bciexp.data.recording import Discontinuity, RecordedEvent, Run
from bciexp.errors import counted, listing
from bciexp.findings import Finding
from bciexp.paradigms.layout import Span
from bciexp.paradigms.run_summary import RunSummary
from bciexp.paradigms.screening import trials_across

INVENTORY = "inventory"
"""The `Finding.kind` of the remarks that `inventory` returns."""
NO_LABEL = "trials without a label"
"""The reason given for leaving out events that have no code."""
_NOT_A_CLASS = "not among the classes"
_MOST_RUNS = 2  # a message about gaps or artifacts names at most so many runs


class EventCount(NamedTuple):
    """How often a code occurs. Its ``fate`` is its class, or else the reason why it is unused."""

    code: str
    count: int  # type: ignore[assignment]
    fate: str
    is_used: bool


def inventory(
    summaries: Sequence[RunSummary], classes: Sequence[str], channels: Sequence[str], sfreq: float
) -> list[Finding]:
    """Make remarks that list the files, the channels and the events.

    Data without files, such as simulated data, gets none, unless channels were left out.
    """
    format_by_path = {
        summary.run.path: summary.reading.format for summary in summaries if summary.run.path
    }
    left_out = channels_left_out(summaries, channels)
    if not (format_by_path or left_out):
        return []
    texts = []
    if format_by_path:
        format_names = listing(dict.fromkeys(filter(None, format_by_path.values())))
        in_brackets = f" ({format_names})" if format_names else ""
        texts.append(f"Files: {len(format_by_path)}{in_brackets}: {listing(format_by_path, 3)}")
    channels_text = f"Channels: {len(channels)} at {sfreq:g} Hz: {listing(channels, 20)}"
    texts += [channels_text + _left_out_text(left_out), _events_text(summaries, classes)]
    return [Finding(INVENTORY, text, "remark") for text in texts]


def _events_text(summaries: Sequence[RunSummary], classes: Sequence[str]) -> str:
    if events := event_counts(summaries, classes):
        used = [f"{e.code} as {e.fate} ({e.count})" for e in events if e.is_used]
        unused = {f"{e.code} × {e.count}": e.fate for e in events if not e.is_used}
    else:  # a published dataset reports no events, only labels
        counts = Counter(label for summary in summaries for label in summary.labels)
        used = [f"{label} ({counts[label]})" for label in classes]
        unused = {
            f"{label or 'none'} × {count}": _NOT_A_CLASS if label else NO_LABEL
            for label, count in counts.items()
            if label not in classes
        }
    return f"Events: {listing(used)}{_left_out_text(unused)}"


def _left_out_text(reasons: dict[str, str]) -> str:
    return f". Left out: {reasons_text(reasons)}" if reasons else ""


def event_counts(summaries: Sequence[RunSummary], classes: Sequence[str]) -> list[EventCount]:
    """Count the files' events by code. Sort used codes first, and then by descending count.

    Codes that `code_key` normalizes to the same key are counted together, under the first spelling.
    """
    counts: Counter[tuple[str, str, bool]] = Counter()  # by normalized code, fate and is_used
    spellings: dict[str, str] = {}
    for summary in summaries:
        for event in summary.reading.events:
            is_used = event.label in classes
            is_idle_level = event.code == "0" and event.why_no_class == IDLE  # the trigger at rest
            if is_used or not is_idle_level:
                key = code_key(event.code)
                fate = event.label if is_used else _why_unused(event)
                counts[key, fate, is_used] += 1
                spellings.setdefault(key, event.code or "none")

    events = [
        EventCount(spellings[key], count, fate, is_used)
        for (key, fate, is_used), count in sorted(counts.items())
    ]
    return sorted(events, key=lambda event: (not event.is_used, -event.count))


def _why_unused(event: RecordedEvent) -> str:
    if not event.code:
        return NO_LABEL
    return event.why_no_class or (_NOT_A_CLASS if event.label else "not in `events`")


def channels_left_out(summaries: Sequence[RunSummary], channels: Sequence[str]) -> dict[str, str]:
    """For each signal of the runs that is not among ``channels``, say why it is not."""
    kept = {name.casefold() for name in channels}
    reasons = {
        name: "not in every run"
        for summary in summaries
        for name in summary.channels
        if name.casefold() not in kept
    }
    for summary in summaries:
        reasons |= summary.reading.left_out
    return reasons


def reader_findings(summaries: Sequence[RunSummary]) -> list[Finding]:
    """Collect the warnings and remarks that arose while the files were read."""
    return _grouped_by_runs(
        (finding, summary.run) for summary in summaries for finding in summary.findings
    )


def runs_without_trials(summaries: Sequence[RunSummary], classes: Sequence[str]) -> list[Finding]:
    """Remark on each of the user's files that has no trial, and list its event codes."""
    findings = []
    for summary in summaries:
        is_users_file = bool(summary.reading.format)  # published datasets leave it empty
        if is_users_file and not summary.cue_numbers(classes):
            codes = listing(dict.fromkeys(event.code for event in summary.reading.events))
            text = (
                "left out, for none of its events is a class. `events` maps them as `code: label`. "
                f"Its own codes are: {codes or 'none'}"
            )
            findings.append((Finding("run_without_trials", text, "remark"), summary.run))
    return _grouped_by_runs(findings)


def _grouped_by_runs(findings: Iterable[tuple[Finding, Run]]) -> list[Finding]:
    """Return each distinct finding once, with the runs that it concerns."""
    run_names = defaultdict(list)
    for finding, run in findings:
        run_names[finding].append(str(run))
    return [finding.at(listing(dict.fromkeys(names), 2)) for finding, names in run_names.items()]


def gap_findings(summaries: Sequence[RunSummary]) -> list[Finding]:
    """Remark on gaps and pauses in the recordings, with their times."""
    gaps = [gap for summary in summaries for gap in summary.reading.breaks]
    if not gaps:
        return []
    times = _times_text((summary, summary.reading.breaks) for summary in summaries)
    text = f"gaps or pauses: {times}"
    if n_missing := sum(gap.n_missing for gap in gaps):
        text += f". In all, {counted(n_missing, 'sample')} went missing"
    return [Finding("gaps", text, "remark")]


def swing_findings(
    summaries: Sequence[RunSummary], classes: Sequence[str], window: Span
) -> list[Finding]:
    """Warn of amplitude jumps that are too large for EEG, if any lie inside trials."""
    jumps_by_run = []
    n_affected_trials = 0
    for summary in summaries:
        jumps = summary.reading.jumps
        in_trials = [jump for jump in jumps if trials_across(summary, [jump], classes, window)]
        jumps_by_run.append((summary, in_trials))
        n_affected_trials += len(trials_across(summary, jumps, classes, window))
    if not n_affected_trials:
        return []
    text = (
        f"swings too large for EEG: {_times_text(jumps_by_run)}. Trials with one inside: "
        f"{n_affected_trials}, which are kept. Mark them as bad, or add the step `reject_amplitude`"
    )
    return [Finding("swings", text)]


def _times_text(runs: Iterable[tuple[RunSummary, Sequence[Discontinuity]]]) -> str:
    """Give the times of the discontinuities in the first few runs that have any."""
    texts = []
    for summary, discontinuities in runs:
        times = [
            f"{discontinuity.sample / summary.sfreq:.1f} s ({discontinuity.description})"
            for discontinuity in discontinuities
        ]
        if times:
            texts.append(f"{summary.run} at {listing(times, most=5)}")
    n_more = len(texts) - _MOST_RUNS
    others = f"; and in {counted(n_more, 'more run')}" if n_more > 0 else ""
    return "; ".join(texts[:_MOST_RUNS]) + others


def flat_channel_findings(summaries: Sequence[RunSummary]) -> list[Finding]:
    """Remark on the channels that never change during a run."""
    places = [
        f"{listing(summary.flat_channels)} in {summary.run}"
        for summary in summaries
        if summary.flat_channels
    ]
    if not places:
        return []
    return [Finding("flat_channels", f"flat channels: {listing(places, 4)}", "remark")]
