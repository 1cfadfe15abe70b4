"""Trials whose window runs off their recording, as when the recorder stops just after a cue."""

from collections import Counter
from collections.abc import Sequence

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
