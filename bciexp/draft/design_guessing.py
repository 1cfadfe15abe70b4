"""Guessing a study's design from the events that a folder scan has read.

The guesses are which event codes are classes, whether the study is an oddball experiment, and how
long a trial's window can be. ``drafting.py`` writes them into the experiment file.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np

from bciexp.data.event_codes import GRAZ_CLASSES, code_key
from bciexp.data.recording import RecordedEvent
from bciexp.draft.folder_scan import FolderScan
from bciexp.paradigms.account import EventCount
from bciexp.paradigms.layout import Span
from bciexp.paradigms.run_summary import RunSummary
from bciexp.paradigms.screening import MOST_LOST

MOST_CODES = 60
"""A draft lists at most so many event codes."""
_FEWEST_EVENTS = 5  # a rarer code is likely no class
_MOST_RARE_CODES = 12  # where all codes are rare, so many can still be the classes
_SHORTEST_STATE_S = 0.5  # a code that is shorter than this is a marker
_LONGEST_WINDOW_S = 4.0
_SHORTEST_WINDOW_BEFORE_GAP_S = 2.0  # no window is made shorter than this to end before a gap
_LONGEST_ODDBALL_STEP_S = 1.5
_FEWEST_TARGETS = 10

LabelsByCode = Mapping[str, str]
"""The class of each event code that is one, by the `code_key` of the code."""


def guess_labels(scan: FolderScan, events: Sequence[EventCount]) -> LabelsByCode:
    """Choose the codes that are likely classes, unless the user's `events` has done so."""
    usable = [event for event in events if event.is_used]
    if scan.files.events:
        return {code_key(event.code): event.fate for event in usable}
    frequent = [event for event in usable if event.count >= _FEWEST_EVENTS]
    rare_codes_count = len(frequent) < 2 and (
        len(usable) <= _MOST_RARE_CODES or scan.summaries[0].is_cut
    )
    candidates = usable if scan.files.has_labels or rare_codes_count else frequent
    codes = [event.code for event in candidates[:MOST_CODES]]
    # BrainVision also lists a person's responses and the experimenter's comments.
    stimuli = [code for code in codes if code.startswith("Stimulus/")]
    if len(stimuli) > 1:
        codes = stimuli
    if len(codes) == 1 and _is_zero_a_class(scan):
        codes.append("0")
    unit = "hz" if "{label}hz" in (scan.files.pattern or "").lower() else ""
    return {code_key(code): GRAZ_CLASSES.get(code, code_key(code) + unit) for code in codes}


def _is_zero_a_class(scan: FolderScan) -> bool:
    """Tell whether the code 0 alternates with a state that lasts, and not with brief markers."""
    durations_s = [
        (following.sample - event.sample) / summary.sfreq
        for summary in scan.summaries
        for event, following in pairwise(summary.reading.events)
        if following.code == "0"
    ]
    return len(durations_s) > 1 and bool(np.median(durations_s) >= _SHORTEST_STATE_S)


def oddball_codes(scan: FolderScan, labels: LabelsByCode) -> list[str]:
    """Return the common and then the rare code of an oddball experiment, or else nothing.

    Such an experiment has just two classes, one at most half as frequent, in quick succession.
    """
    has_two_classes = len(labels) == 2 and len(set(labels.values())) == 2
    if not has_two_classes or scan.summaries[0].is_cut or scan.files.has_labels:
        return []
    counts = Counter[str]()
    steps_s = []
    for summary in scan.summaries:
        events = _class_events(summary, labels)
        counts.update(code_key(event.code) for event in events)
        steps_s += (np.diff([event.sample for event in events]) / summary.sfreq).tolist()
    if len(counts) != 2:
        return []
    (common, n_common), (rare, n_rare) = counts.most_common()
    is_quick = bool(steps_s) and np.median(steps_s) < _LONGEST_ODDBALL_STEP_S
    is_oddball = is_quick and n_rare >= _FEWEST_TARGETS and n_common >= 2 * n_rare
    return [common, rare] if is_oddball else []


def guess_window(scan: FolderScan, labels: LabelsByCode) -> Span:
    """Choose the longest window of up to 4 s, in half seconds, that ends before the next cue.

    For nearly all cues it also ends before the next gap, and before the end of the run.
    """
    if scan.summaries[0].is_cut:
        return scan.files.window
    limits_s = [_LONGEST_WINDOW_S]
    unbroken_s = []  # for each cue, how long the recording goes on
    for summary in scan.summaries:
        cues = np.unique([event.sample for event in _class_events(summary, labels)])
        limits_s += (np.diff(cues) / summary.sfreq).tolist()
        gaps = [gap.sample for gap in summary.reading.breaks]
        next_gap = np.searchsorted(gaps, cues + _SHORTEST_WINDOW_BEFORE_GAP_S * summary.sfreq)
        stops = np.array([*gaps, summary.n_samples])[next_gap]
        unbroken_s += ((stops - cues) / summary.sfreq).tolist()
    if unbroken_s:  # the shortest few may be lost, well within what the screening allows
        limits_s.append(sorted(unbroken_s)[int(MOST_LOST / 2 * len(unbroken_s))])
    return 0, max(np.floor(2 * min(limits_s) + 1e-9) / 2, 0.5)


def _class_events(summary: RunSummary, labels: LabelsByCode) -> list[RecordedEvent]:
    events = summary.reading.events
    return [event for event in events if event.label and code_key(event.code) in labels]
