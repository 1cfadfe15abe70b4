"""Which moments of a new recording a model is to label.

A user's file may have any events. `inputs.py` reads it with all of them, and the functions here
keep those that are cues. Each cue is labelled with its class where that is known, and else with "".
"""

import logging
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

from bciexp.data.event_codes import labelled_events, relabelled, with_only_trials
from bciexp.data.recording import Recording, Run
from bciexp.datasets.user_files import Files
from bciexp.dsp.filters import sample_range
from bciexp.errors import BciexpError, DataError, listing
from bciexp.findings import Finding
from bciexp.online.rule import IDLE_NAMES
from bciexp.paradigms.layout import Span

_log = logging.getLogger("bciexp")


def read_with_cues(
    files: Files, run: Run, class_of_code: Mapping[str, str], events: Sequence[str]
) -> Recording:
    """Read a run with its cues: the named ``events``, or those of a known class, or else all."""
    stored = files.as_stored(run)
    classes = _event_labels(stored, class_of_code)
    if files.is_class_a_file:  # a class that the model does not know is passed over later
        labels = [name or code for name, code in zip(classes, stored.labels, strict=True)]
        return replace(stored, labels=labels)
    if any(classes) and not events:  # an event without a code is a trial of unknown class
        is_cue = [bool(name or not code) for name, code in zip(classes, stored.labels, strict=True)]
    else:
        is_cue = _named_or_all_events(stored, run, events)
    if stored.signals.ndim == 2:  # a cue's class may be a second event at the same sample
        pairs = list(zip(stored.cues, classes, strict=True))
        class_at = {cue: name for cue, name in pairs if name}
        classes = [name or class_at.get(cue, "") for cue, name in pairs]
    positions = [position for position, kept in enumerate(is_cue) if kept]
    return with_only_trials(replace(stored, labels=classes), positions)


def read_with_known_cues(files: Files, run: Run, class_of_code: Mapping[str, str]) -> Recording:
    """Read a run with only the events that name a class or rest. It may have none."""
    meanings = {name: name for name in IDLE_NAMES} | dict(class_of_code)
    return relabelled(_read_with_or_without_events(files, run), meanings)


def read_with_all_events(files: Files, run: Run) -> Recording:
    """Read a run with its events named by the reader's setting, or else as the file spells them."""
    recording = relabelled(_read_with_or_without_events(files, run), files.events)
    if files.events:
        return recording
    codes = [event.code for event in recording.reading.events if event.label]
    return replace(recording, labels=codes)


def with_even_cues(recording: Recording, window: Span, every: float) -> Recording:
    """Replace a recording's cues by one at every so many seconds, wherever the window fits."""
    span = sample_range(window, recording.sfreq)
    n_samples = recording.signals.shape[-1]
    step = every * recording.sfreq
    if recording.signals.ndim == 3 or n_samples < len(span) or not 1 <= step < math.inf:
        raise BciexpError(
            "--every needs a continuous run as long as the window, and a step of a sample or more"
        )
    n_cues = int((n_samples - len(span)) / step) + 1
    cues = [round(index * step) - span.start for index in range(n_cues)]
    return replace(recording, cues=cues, labels=[""] * n_cues, parts=None, runs=None)


def _read_with_or_without_events(files: Files, run: Run) -> Recording:
    """Read a run that may lack the events of training, and even the column that held them."""
    try:
        return files.as_stored(run)
    except DataError as error:
        options = files.options
        files.options = replace(options, needs_events=False, event_column=None)
        try:
            recording = files.as_stored(run)
        finally:
            files.options = options
        finding = Finding("no_events", f"it is read without events: {error}")
        return replace(recording, findings=[*recording.findings, finding])


def _event_labels(stored: Recording, meanings: Mapping[str, str]) -> list[str]:
    """Label each event by ``meanings``. Without any, its label is its code, if it may be a cue."""
    events = labelled_events(stored, meanings)
    return [event.label if meanings or not event.why_no_class else "" for event in events]


def _named_or_all_events(stored: Recording, run: Run, events: Sequence[str]) -> list[bool]:
    """Tell which of a run's events are cues: the named ``events``, or all if none is named."""
    if stored.signals.ndim == 3 and not events:
        return [True] * len(stored.cues)
    matches = _event_labels(stored, {code: code for code in events})
    codes = listing(Counter(filter(None, stored.labels)))
    if not any(matches):
        cure = f"Its events are {codes}" if codes else "Label a window every S seconds: --every S"
        wanted = f"event {listing(events)}" if events else "event"
        raise DataError(f"{run} has no {wanted} to take as a cue. {cure}")
    if not events:
        _log.warning(f"{run}: all its events ({codes}) are taken as cues. --events chooses some")
    if absent := [code for code in events if code not in matches]:
        _log.warning(f"{run} has no event {listing(absent)}. Its events are {codes}")
    return list(map(bool, matches))
