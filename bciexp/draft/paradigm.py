"""Draft the paradigm: the window from the trials' spacing, and its kind from events and signal."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from bciexp.data.recording import Recording, after_cues
from bciexp.datasets.guessing.cues import is_end
from bciexp.datasets.in_memory import default_window
from bciexp.draft.flicker import flicker_frequencies
from bciexp.dsp import Array
from bciexp.errors import DataError, listing
from bciexp.paradigms.built_in import CUE_S, ERP_WINDOW
from bciexp.paradigms.layout import Span

_SHORTEST_WINDOW_S, _LONGEST_WINDOW_S = 0.5, 4.0
_SHORTEST_TASK_S = 2.0  # a sooner event is taken for a part of the trial, unless named as its end
_QUICK_S = 1.5  # stimuli that follow each other sooner evoke responses, and leave no time for tasks
_SLOWEST_ODDBALL_S = 3.0
_MOST_SHORT_SHARE = 0.05  # of the trials, which may be too short for the window
_FREQUENCY = re.compile(r"(?i)\D*?(\d\d?(?:[._]\d+)?) ?(hz)?")
_NON_TARGET = re.compile(r"(?i)(non?|not)[-_ ]?target|standard|frequent")
_TARGET = re.compile(r"(?i)target|deviant|oddball|(?<![a-z])(odd|rare)(?![a-z])")


class Design(NamedTuple):
    """The drafted paradigm, with the reason for its name.

    Attributes
    ----------
    classes : the labels to decode. For ``erp``, the target comes second.
    frequencies : for ``ssvep``, the frequency of each class that has one
    """

    name: str
    reason: str
    window: Span
    classes: list[str]
    frequencies: Mapping[str, float]


def design_of(recordings: Sequence[Recording], classes: Sequence[str]) -> Design:
    """Choose the paradigm of runs whose cues are the trials of these classes."""
    start, end = _span_of_trials(recordings)
    as_named = {name: _FREQUENCY.fullmatch(name) for name in classes}
    named = {name: float(m[1].replace("_", ".")) for name, m in as_named.items() if m}
    named = {name: hz for name, hz in named.items() if hz >= 5}
    from_cue, window = (max(start, 0), end), (max(start, CUE_S if end >= CUE_S + 1 else 0), end)
    if len(named) > 1 and any("hz" in name or hz % 1 for name, hz in named.items()):
        return Design("ssvep", "the classes are frequencies", from_cue, [*classes], named)
    trials = _trials(recordings, classes, window)
    if found := flicker_frequencies(trials, recordings[0].sfreq, named):
        reason = "each class has a peak at its frequency. Check those against your stimuli"
        return Design("ssvep", reason, from_cue, [*classes], found)

    counts = Counter(label for recording in recordings for label in recording.labels)
    common, second, *_ = sorted(
        classes, key=lambda one: (not _NON_TARGET.search(one), -counts[one])
    )
    targets = [name for name in classes if erp_class(name) == "target"]
    is_oddball = counts[common] >= 2 * counts[second] >= 20 and end <= _SLOWEST_ODDBALL_S
    is_quick = len(classes) == 2 and end < _QUICK_S and recordings[0].signals.ndim == 2
    are_stimuli = any(len(set(recording.labels)) > 1 for recording in recordings)
    if (targets and _NON_TARGET.search(common)) or (are_stimuli and (is_oddball or is_quick)):
        reason = "one event is rare" if is_oddball else "the stimuli follow each other quickly"
        is_continuous = recordings[0].signals.ndim == 2 and counts.total() > len(recordings)
        window = ERP_WINDOW if is_continuous else (from_cue[0], min(end, ERP_WINDOW[1]))
        return Design("erp", reason, window, [common, *(targets or [second])[:1]], {})
    if end < _SHORTEST_WINDOW_S and recordings[0].signals.ndim == 2 and are_stimuli:
        raise DataError(
            f"the events {listing(classes)} come every {end:g} s, like a speller's flashes, and "
            "none says which are targets. Name a source of targets and non-targets with --set "
            "event_column=NAME, or label them with --set 'events={CODE: target, CODE: nontarget}'"
        )
    return Design("motor_imagery", "a lasting task, and no flicker", window, [*classes], {})


def erp_class(name: str) -> str:
    """Return "target" or "nontarget" if a name says which it is, and else ""."""
    return "nontarget" if _NON_TARGET.search(name) else "target" if _TARGET.search(name) else ""


def _span_of_trials(recordings: Sequence[Recording]) -> Span:
    """Return the seconds from the cue that nearly all trials cover, in round figures."""
    if recordings[0].signals.ndim == 3:
        starts, ends = zip(*(default_window(one) for one in recordings if one.cues), strict=True)
        return max(starts), min(ends)
    seconds = sorted(length for recording in recordings for length in _trial_seconds(recording))
    n_short = max(int(_MOST_SHORT_SHARE * len(seconds)), len(seconds) > 10)
    usual = min(seconds[n_short], _LONGEST_WINDOW_S)
    longest = min(usual, *(one for one in seconds if one >= 0.7 * usual))  # a little saves these
    step = 0.5 if longest >= 1 else 0.1
    return 0, max(round(float(np.floor(longest / step + 1e-9)) * step, 1), step)


def _trial_seconds(recording: Recording) -> list[float]:
    """Measure each trial up to the next cue, its own end, a gap, or the end of the run."""
    sfreq, reading = recording.sfreq, recording.reading
    cues = np.unique(recording.cues)
    slack = max(round(0.02 * sfreq), 1)  # a marker's jitter must not cost half a second
    ends = [*cues, *(event.sample for event in reading.events if is_end(event) and not event.label)]
    # What comes with every trial, by its code or at one lag, may end it. Responses do not.
    others = [event for event in reading.events if not event.label]
    onsets = np.array([event.sample for event in others], int)
    lags = ((onsets - cues[np.searchsorted(cues, onsets) - 1]) / sfreq).round(1).tolist()
    counts = Counter[object](lags) + Counter(event.code for event in others)
    usual = {key for key, count in counts.items() if count >= 0.9 * len(cues)}
    late_ends = [e.sample for e, lag in zip(others, lags, strict=True) if usual & {lag, e.code}]
    late_ends += [event.sample + event.length for event in reading.cue_events]
    late_ends += [gap.sample - slack for gap in reading.breaks]
    stops = np.full(len(cues), recording.signals.shape[-1])
    for samples, soonest in (ends, 2 * slack + 1), (late_ends, _SHORTEST_TASK_S * sfreq):
        ordered = np.sort([*samples, np.inf]) + slack
        stops = np.minimum(stops, ordered[np.searchsorted(ordered, cues + soonest)])
    return list(((stops - cues) / sfreq).tolist())


def _trials(
    recordings: Sequence[Recording], classes: Sequence[str], window: Span
) -> dict[str, Array]:
    """Cut the trials (n_trials, n_channels, n_samples) of each class, from runs like the first."""
    first = recordings[0]
    start, stop = (round(seconds * first.sfreq) for seconds in window)
    by_class = defaultdict(list)
    for recording in recordings:
        if (recording.sfreq, recording.channels) == (first.sfreq, first.channels):
            segments = after_cues(recording, range(len(first.channels)), stop)
            for label, segment in zip(recording.labels, segments, strict=True):
                if label in classes and segment.shape[-1] == stop > start + 2:
                    by_class[label].append(segment[:, start:])
    return {label: np.array(segments[:100]) for label, segments in by_class.items()}
