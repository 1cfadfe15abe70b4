"""Trials whose window runs off their recording, as when the recorder stops just after a cue.

Trials that their file marks as bad, or that hold a gap or a pause.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bciexp.data.recording import Place, Subject
from bciexp.datasets.dataset import subjects_text
from bciexp.dsp.filters import sample_range
from bciexp.errors import counted, listing
from bciexp.paradigms.run_summary import RunSummary

MOST_LOST = 0.1
"""Fewer than this share of all trials may be lost, or just one. No subject may lose half."""

Cue = tuple[int, int]
"""The position of a run, and that of a cue in it."""


def runs_off(cue: int, span: range, n_samples: int) -> bool:
    """Whether the samples of a window around a cue reach outside a run."""
    return cue + span.start < 0 or cue + span.stop > n_samples


def are_few(n_lost: int, n_trials: int) -> bool:
    """Whether so many trials may be dropped."""
    return (n_lost == 1 and n_trials > 2) or n_lost / max(n_trials, 1) < MOST_LOST


def overruns(
    summaries: Sequence[RunSummary], classes: Sequence[str], window: tuple[float, float]
) -> list[Cue]:
    found = []
    for number, summary in enumerate(summaries):
        span = sample_range(window, summary.sfreq)
        found += [
            (number, index)
            for index, (cue, label) in enumerate(zip(summary.cues, summary.labels, strict=True))
            if label in classes and runs_off(cue, span, summary.n_samples)
        ]
    return found


def without_overruns(
    summaries: Sequence[RunSummary], classes: Sequence[str], windows: Sequence[tuple[float, float]]
) -> tuple[list[RunSummary], list[str]]:
    """The runs without the labels of trials in which any window runs off, and a remark.

    A window that runs off in many trials drops none, so that the check of its pipeline refuses it.
    """
    counts: Counter[object] = Counter()
    for summary in summaries:
        counts[summary.run.subject] += sum(label in classes for label in summary.labels)
    lost: set[Cue] = set()
    for window in dict.fromkeys(windows):
        own = overruns(summaries, classes, window)
        each = Counter(summaries[number].run.subject for number, _ in own)
        all_keep_most = all(2 * n < counts[subject] for subject, n in each.items())
        if all_keep_most and are_few(len(own), counts.total()):
            lost.update(own)
    kept, places = list(summaries), []
    for number, index in sorted(lost):
        run = kept[number]
        kept[number] = run.without([index])
        cue, end = run.cues[index] / run.sfreq, run.n_samples / run.sfreq
        places.append(f"{run.run} (cue at {cue:.2f} s of {end:.2f} s)")
    remark = (
        f"{counted(len(lost), 'trial')} of {counts.total()} dropped for all pipelines, as the "
        f"window runs off the recording: {listing(places, 3)}"
    )
    return kept, [remark] if lost else []


KEEP_THEM = "To use such trials, set the dataset's `bad_trials: keep`"


class Screened(NamedTuple):
    """The runs without their bad trials, what was done, warnings, and who lost trials."""

    summaries: list[RunSummary]
    remarks: list[str]
    notes: list[str]
    subjects: set[Subject]


def without_bad_trials(
    summaries: Sequence[RunSummary], classes: Sequence[str], window: tuple[float, float]
) -> Screened:
    """``window`` spans those of all pipelines, so that they are scored on the same trials."""
    screened, places = [], defaultdict(list)
    n_trials, n_dropped = Counter[Subject](), Counter[Subject]()
    for summary in summaries:
        flaws, is_kept = _flaws(summary, classes, window), summary.reading.keeps_bad_trials
        for index, flaw in flaws.items():
            seconds = summary.cues[index] / summary.sfreq
            place = f"trial {index + 1}" if summary.is_cut else f"cue at {seconds:.2f} s"
            places[is_kept, flaw].append(f"{summary.run} ({place})")
        screened.append(summary if is_kept or not flaws else summary.without(flaws))
        n_trials[summary.run.subject] += sum(label in classes for label in summary.labels)
        n_dropped[summary.run.subject] += 0 if is_kept else len(flaws)
    remarks = [
        f"{counted(len(where), 'trial')} {'kept as asked' if is_kept else 'left out'}, {flaw}: "
        f"{listing(where, 3)}"
        for (is_kept, flaw), where in places.items()
    ]
    notes = []
    if hit := [subject for subject, count in n_dropped.items() if 2 * count > n_trials[subject]]:
        flaws_text = " or ".join(flaw for is_kept, flaw in places if not is_kept)
        notes.append(f"most trials of {subjects_text(hit)} are left out, {flaws_text}. {KEEP_THEM}")
    return Screened(screened, remarks, notes, set(+n_dropped))


def trials_across(
    summary: RunSummary,
    places: Sequence[Place],
    classes: Sequence[str],
    window: tuple[float, float],
) -> list[int]:
    """The cues whose trials hold a place. One between a cue and its window shifts that too."""
    span, cues = sample_range(window, summary.sfreq), np.asarray(summary.cues, int)
    samples = np.sort([place.sample for place in places])
    n_before = np.searchsorted(samples, cues + min(span.start, 0), "right")
    is_across = np.searchsorted(samples, cues + max(span.stop, 1)) > n_before
    return [i for i in np.flatnonzero(is_across).tolist() if summary.labels[i] in classes]


def _flaws(
    summary: RunSummary, classes: Sequence[str], window: tuple[float, float]
) -> dict[int, str]:
    """For the position of each cue whose trial is bad, the reason."""
    reading, span = summary.reading, sample_range(window, summary.sfreq)
    across = trials_across(summary, reading.breaks, classes, window)
    flaws, cues = dict.fromkeys(across, "with a gap or a pause inside"), np.asarray(summary.cues)
    for bad in reading.bad_spans:
        overlaps = (cues + span.start < bad.stop) & (bad.start < cues + span.stop)
        flaws |= dict.fromkeys(np.flatnonzero(overlaps).tolist(), "in a span that is marked as bad")
    flaws |= {index: event.flaw for index, event in enumerate(reading.cue_events) if event.flaw}
    return {index: flaws[index] for index in sorted(flaws) if summary.labels[index] in classes}
