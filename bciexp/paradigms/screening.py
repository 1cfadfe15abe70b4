"""Dropping the trials that cannot be used, before any split is made.

There are two kinds. An *overrun* is a trial whose window reaches outside its run, as when the
recorder stops just after a cue. A *bad trial* is marked as bad in its file, or holds a gap or a
pause. A trial is dropped by emptying its label in the run's summary, so a cue keeps its *number*
(its index among the run's cues).
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bciexp.data.recording import Discontinuity, Subject
from bciexp.datasets.subjects import subjects_text
from bciexp.dsp.filters import sample_range
from bciexp.errors import counted, listing
from bciexp.findings import Finding
from bciexp.paradigms.layout import Span
from bciexp.paradigms.run_summary import RunSummary

MOST_LOST = 0.1
"""Overruns are dropped only if they are fewer than this share of all trials, or just one."""
KEEP_BAD_TRIALS = "To use such trials, set the dataset's `bad_trials: keep`"


class Screening(NamedTuple):
    """The runs without their unusable trials, and findings on what was dropped."""

    summaries: list[RunSummary]
    findings: list[Finding]
    subjects_with_bad_trials: set[Subject]


def screen_trials(
    summaries: Sequence[RunSummary],
    classes: Sequence[str],
    windows: Sequence[Span],
    widest_window: Span,
) -> Screening:
    """Drop the overruns, and the bad trials unless their dataset has ``bad_trials: keep``.

    ``windows`` are the pipelines' windows, which are checked for overruns one by one. A trial is
    bad if it has a flaw anywhere in ``widest_window``.
    """
    summaries, findings = _without_overruns(summaries, classes, windows)
    screened = []
    # {(whether they are kept, their flaw): where those trials are}
    places_by_cause: dict[tuple[bool, str], list[str]] = defaultdict(list)
    n_dropped = Counter[Subject]()
    for summary in summaries:
        flaws = _flaws(summary, classes, widest_window)
        are_kept = summary.reading.keeps_bad_trials
        for cue_number, flaw in flaws.items():
            cue_s = summary.cues[cue_number] / summary.sfreq
            in_run = f"trial {cue_number + 1}" if summary.is_cut else f"cue at {cue_s:.2f} s"
            places_by_cause[are_kept, flaw].append(f"{summary.run} ({in_run})")
        if flaws and not are_kept:
            n_dropped[summary.run.subject] += len(flaws)
            summary = summary.without_trials(flaws)
        screened.append(summary)

    for (are_kept, flaw), places in places_by_cause.items():
        action = "kept as asked" if are_kept else "left out"
        text = f"{counted(len(places), 'trial')} {action}, {flaw}: {listing(places, 3)}"
        findings.append(Finding("bad_trials", text, "remark"))
    n_trials = _trial_counts(summaries, classes)
    mostly_bad = [subject for subject, total in n_trials.items() if n_dropped[subject] > total / 2]
    if mostly_bad:
        causes = " or ".join(flaw for are_kept, flaw in places_by_cause if not are_kept)
        text = f"most trials of {subjects_text(mostly_bad)} are left out, {causes}"
        findings.append(Finding("mostly_bad_trials", f"{text}. {KEEP_BAD_TRIALS}"))
    return Screening(screened, findings, set(n_dropped))


def overruns_recording(cue: int, span: range, n_samples: int) -> bool:
    """Tell whether a window, given as samples from the cue, reaches outside a run."""
    return cue + span.start < 0 or cue + span.stop > n_samples


def are_few(n_lost: int, n_trials: int) -> bool:
    """Tell whether ``n_lost`` overruns may be dropped: under `MOST_LOST`, or one of 3 or more."""
    return (n_lost == 1 and n_trials > 2) or n_lost / max(n_trials, 1) < MOST_LOST


def overrunning_trials(
    summaries: Sequence[RunSummary], classes: Sequence[str], window: Span
) -> list[tuple[int, int]]:
    """List the (run index, cue number) of each trial whose window reaches outside its run."""
    overruns = []
    for run_index, summary in enumerate(summaries):
        offsets = sample_range(window, summary.sfreq)
        overruns += [
            (run_index, cue_number)
            for cue_number in summary.cue_numbers(classes)
            if overruns_recording(summary.cues[cue_number], offsets, summary.n_samples)
        ]
    return overruns


def _without_overruns(
    summaries: Sequence[RunSummary], classes: Sequence[str], windows: Sequence[Span]
) -> tuple[list[RunSummary], list[Finding]]:
    """Drop a window's overruns if they are few, and every subject keeps most trials.

    Otherwise they stay, so that `Trials.check_window` refuses that window.
    """
    n_trials = _trial_counts(summaries, classes)
    dropped: set[tuple[int, int]] = set()  # (run index, cue number)
    for window in dict.fromkeys(windows):
        overruns = overrunning_trials(summaries, classes, window)
        n_lost = Counter(summaries[run_index].run.subject for run_index, _ in overruns)
        all_keep_over_half = all(count < n_trials[subject] / 2 for subject, count in n_lost.items())
        if all_keep_over_half and are_few(len(overruns), n_trials.total()):
            dropped.update(overruns)
    screened = list(summaries)
    if not dropped:
        return screened, []
    descriptions = []
    for run_index, cue_number in sorted(dropped):
        summary = screened[run_index]
        screened[run_index] = summary.without_trials([cue_number])
        cue_s = summary.cues[cue_number] / summary.sfreq
        end_s = summary.n_samples / summary.sfreq
        descriptions.append(f"{summary.run} (cue at {cue_s:.2f} s of {end_s:.2f} s)")
    text = (
        f"{counted(len(dropped), 'trial')} of {n_trials.total()} dropped for all pipelines, as the "
        f"window runs off the recording: {listing(descriptions, 3)}"
    )
    return screened, [Finding("overruns", text, "remark")]


def trials_across(
    summary: RunSummary,
    discontinuities: Sequence[Discontinuity],
    classes: Sequence[str],
    window: Span,
) -> list[int]:
    """List the cue numbers of the trials that hold one of the discontinuities.

    A discontinuity between a cue and its window counts too, as it shifts the window in time.
    """
    offsets = sample_range(window, summary.sfreq)
    cues = np.asarray(summary.cues, int)
    samples = np.sort([discontinuity.sample for discontinuity in discontinuities])
    starts = cues + min(offsets.start, 0)  # both ends are widened to hold the cue
    stops = cues + max(offsets.stop, 1)
    # Count the discontinuities up to each end of a trial. If the counts differ, one lies inside.
    n_before_start = np.searchsorted(samples, starts, "right")
    n_before_end = np.searchsorted(samples, stops)
    numbers = np.flatnonzero(n_before_end > n_before_start).tolist()
    return [number for number in numbers if summary.labels[number] in classes]


def _flaws(summary: RunSummary, classes: Sequence[str], window: Span) -> dict[int, str]:
    """By cue number, say what is wrong with each bad trial of a run."""
    reading = summary.reading
    offsets = sample_range(window, summary.sfreq)
    cues = np.asarray(summary.cues)
    interrupted = trials_across(summary, reading.breaks, classes, window)
    flaws = dict.fromkeys(interrupted, "with a gap or a pause inside")
    for bad_span in reading.bad_spans:
        overlaps = (cues + offsets.start < bad_span.stop) & (bad_span.start < cues + offsets.stop)
        flaws |= dict.fromkeys(np.flatnonzero(overlaps).tolist(), "in a span that is marked as bad")
    # The file may also flag a trial itself, such as one that an expert rejected.
    flaws |= {number: event.flaw for number, event in enumerate(reading.cue_events) if event.flaw}
    return {number: flaws[number] for number in sorted(flaws) if summary.labels[number] in classes}


def _trial_counts(summaries: Sequence[RunSummary], classes: Sequence[str]) -> Counter[Subject]:
    counts = Counter[Subject]()
    for summary in summaries:
        counts[summary.run.subject] += len(summary.cue_numbers(classes))
    return counts
