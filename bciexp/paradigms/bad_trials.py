"""Trials that their file marks as bad, or that hold a gap or a pause."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bciexp.data.recording import Place, Subject
from bciexp.datasets.base import subjects_text
from bciexp.dsp.filters import sample_range
from bciexp.errors import counted, listing
from bciexp.paradigms.run_summary import RunSummary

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
