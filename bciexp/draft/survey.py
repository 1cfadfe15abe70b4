"""Settle how a draft reads a folder of a user's own files, from a sample of them.

The guesser's decisions come first. A draft adds those that an experiment would not take unseen,
such as leaving out a damaged file, or cutting a long file into trials.
"""

import re
from collections import Counter
from collections.abc import Container, Iterator, Mapping, Sequence
from itertools import chain
from pathlib import Path
from posixpath import dirname
from statistics import mode
from typing import Any, NamedTuple, cast

import numpy as np

from bciexp.data.archive import File
from bciexp.data.event_codes import GRAZ_CLASSES, code_key, has_codes, relabelled
from bciexp.data.headsets import recognised_headset
from bciexp.data.parsed_files import ParsedFiles
from bciexp.data.path_patterns import pattern_regex
from bciexp.data.recording import RecordedEvent, Recording, Run, Subject
from bciexp.data.signal_quality import (
    amplitude_without_hum,
    channel_amplitudes,
    is_possible_amplitude,
    likely_unit,
)
from bciexp.datasets.folder_reader import FolderReader, merged_seconds
from bciexp.datasets.guessing.cues import (
    MOST_CLASSES,
    EventRun,
    codes_by_subject,
    find_cues,
    is_filler,
)
from bciexp.datasets.guessing.patterns import has_frequencies
from bciexp.datasets.guessing.settings import Guess
from bciexp.datasets.subjects import SubjectSelector
from bciexp.datasets.user_files import Files
from bciexp.draft.paradigm import Design, design_of, erp_class
from bciexp.errors import DataError, NoRecording, OpenQuestion, counted, listing
from bciexp.findings import Finding
from bciexp.paradigms.run_summary import summarise_recording
from bciexp.settings import from_settings

_TRIAL_STEP_S = 2
_LONG_STRETCH_S = 8.5  # a class that lasts this long holds several trials


class Survey(NamedTuple):
    """What a folder's sample shows.

    Attributes
    ----------
    guess : the settings, with all that the draft adds
    design : the paradigm, in the labels of the setting `events`
    others : why each other code of the sample is no class
    subjects : the subjects to use; empty if all have the classes
    complete : the subjects whose files are all in the sample
    """

    guess: Guess
    design: Design
    others: Mapping[str, str]
    subjects: Sequence[Subject]
    complete: Sequence[Subject]


def survey(folder: Path, settings: Mapping[str, Any], subjects: Any, parsed: ParsedFiles) -> Survey:
    """Decide all but the user's ``settings``, or raise the first `OpenQuestion`."""
    files = from_settings(Files, {**settings, "root": folder})
    guess, recordings = _without_strays(FolderReader(files, parsed, files.given), subjects)
    given = guess.reader.options
    unsampled = set(map(guess.subject_of, set(guess.files) - set(guess.sample)))
    if given.has_labels:
        runs = [guess.labelled_run(guess.subject_of(file), file) for file in guess.files]
    else:
        whole = {run: None if run.subject in unsampled else run.subject for run in recordings}
        runs = [EventRun.of(whole[run], recording) for run, recording in recordings.items()]
    cues = find_cues(runs)
    tasks = [code for code in cues.classes if code not in cues.others]
    are_given = any(has_codes(run.events, given.events or ()) for run in runs)
    if not (are_given if given.events else 1 < len(tasks) <= MOST_CLASSES):
        raise _no_classes_error(guess, recordings)
    if not (given.events or cues.is_sure or cues.has_class_words):
        cause = f"in {guess.sample[0]}, {listing(tasks)} may be classes, or parts of one trial"
        raise OpenQuestion(cause, "events", _labels(tasks))
    labels = {code_key(code): label for code, label in (given.events or _labels(tasks)).items()}
    if has_frequencies(given.pattern) and not given.events:
        labels = {code: f"{code}hz" for code in labels}
    _decide_signals(guess, list(recordings.values()))
    _decide_trials(guess, recordings, labels)
    design = _design(guess, labels)

    # If the runs differ in their classes, those outside the sample may have others still.
    in_runs = ({labels.get(code_key(event.code)) for event in run.events} - {None} for run in runs)
    are_all_seen = not unsampled or all(len(own) in (0, len(labels)) for own in in_runs)
    wanted = {code for code in labels if labels[code] in design.classes}
    if not given.events and (are_all_seen or given.has_labels):
        labels, design = _named_by_design(labels, design)
        guess.decide("events", labels)
    elif not given.events:
        design = design._replace(classes=sorted(wanted))
    lacking = [
        who for who, own in codes_by_subject(runs).items() if wanted - own and not given.events
    ]
    everyone = dict.fromkeys([*map(guess.subject_of, guess.files), *(run[0] for run in recordings)])
    having = [subject for subject in everyone if subject not in (*lacking, "")] if lacking else []
    if having and subjects is None:
        text = f"subject {listing(lacking)} lacks a class, and is left out"
        guess.findings.append(Finding("missing_class", text))
    complete = [subject or 1 for subject in everyone if subject not in {*unsampled, *lacking}]
    return Survey(guess, design, cues.others, having, complete)


def _recordings(guess: Guess) -> dict[Run, Recording]:
    """Read the sample, with every event as a cue. A file with a fault is noted, and skipped."""

    def read(file: File) -> Iterator[tuple[Run, Recording]]:
        for address, contents in guess.reader.contents(file).items():
            run = address._replace(subject=guess.subject_of(file, address.subject), path=file)
            recording = guess.reader.recording(file, contents)
            summarise_recording(recording, run, window=(0, 0))  # which checks it
            yield run, recording

    return dict(chain(*guess.tried(lambda file: list(read(file)), guess.faults)))


def _without_strays(reader: FolderReader, subjects: Any) -> tuple[Guess, dict[Run, Recording]]:
    """Guess, and again without the files that cannot be read or have other channels."""
    strays: dict[File, DataError] = {}
    given = reader.options.exclude or []
    while True:
        guess = Guess(reader.changed(exclude=[*given, *(_literal(reader, one) for one in strays)]))
        everyone = list(dict.fromkeys(map(guess.subject_of, guess.files)))
        if subjects is not None and everyone != [""]:
            chosen = SubjectSelector("the folder", everyone).select(subjects)
            guess.keep([file for file in guess.files if guess.subject_of(file) in chosen])
        recordings = _recordings(guess)
        usual = mode(frozenset(one.channels) for one in recordings.values())
        for run, recording in recordings.items():
            if 2 * len(usual & {*recording.channels}) <= len(usual):
                cause = f"{run} has other channels than most: {listing(recording.channels, 4)}"
                guess.faults[cast(File, run.path)] = DataError(cause)
        if not guess.faults or len(strays) > len(guess.files):
            break
        strays |= guess.faults
    if guess.question:
        raise guess.question
    errors = (error for error in strays.values() if not isinstance(error, NoRecording))
    guess.findings += [Finding("excluded", f"left out: {error}") for error in errors]
    _decide_paths(guess, given)
    return guess, recordings


def _decide_paths(guess: Guess, given: Sequence[str]) -> None:
    """Write down a pattern and exclusions that give just the chosen files."""
    files = guess.all_files
    paths, exclude = list(map(guess.reader.relative, files)), list(given)
    if not guess.reader.options.pattern and not guess.reader.fields(files[0]):  # BIDS needs none
        guess.decide("pattern", "**/" * ("/" in "".join(paths)) + f"*{files[0].suffix}")
    reader = guess.reader
    others = [
        one for one in guess.possible.readable if reader.options.pattern or reader.excludes(one)
    ]
    for file in sorted(set(others) - {*files, *map(reader.events_file, files)}):
        if reader.changed(exclude=exclude).wants(file):
            path = _literal(reader, file)
            wider = [f"{path.split('/')[0]}/**/*", f"{dirname(path)}/*", re.sub(r"\d+", "*", path)]
            regexes = {one: pattern_regex(one) for one in wider if one.count("*") < 6}
            fitting = (
                one
                for one, regex in regexes.items()
                if regex.fullmatch(path) and not any(map(regex.fullmatch, paths))
            )
            exclude.append(next(fitting, path))
    reason = "no recordings, copies, or files that cannot be read" * (exclude != list(given))
    guess.decide("exclude", exclude or None, reason)


def _literal(reader: FolderReader, file: File) -> str:
    return re.sub(r"[{}*]", "?", reader.relative(file))


def _decide_signals(guess: Guess, recordings: Sequence[Recording]) -> None:
    """Correct a unit in which no run could be EEG, and name the channels of a known cap."""
    options, first = guess.reader.options, guess.runs()[0]
    amplitudes = [
        amplitude_without_hum(one.signals, one.sfreq, channel_amplitudes(one.signals, one.sfreq))
        for one in recordings
    ]
    unit = likely_unit(float(np.median(amplitudes)), first.unit or "uV")
    if unit and not options.unit and not any(map(is_possible_amplitude, amplitudes)):
        guess.decide("unit", unit, f"in {first.unit or 'uV'}, these numbers could not be EEG")
    headset = recognised_headset([signal.name for signal in first.signals])
    names = headset.electrodes if headset else ()
    n_numbered = sum(name[-1:].isdecimal() for name in recordings[0].channels)
    if names and n_numbered == len(names) and not (options.channel_names or options.channels):
        guess.decide("channel_names", list(names), "as on this headset's cap")


def _design(guess: Guess, labels: Mapping[str, str]) -> Design:
    """List the channels, and choose the paradigm. A spare input is mostly for the visual cortex."""
    options = guess.reader.options
    channels: list[str] = []
    if not options.channels:
        signals = (signal for run in guess.runs() for signal in run.signals)
        spare = sorted(
            {one.channel_name for one in signals if one.is_spare and np.ptp(one.samples)}
        )
        names = (name for recording in _recordings(guess).values() for name in recording.channels)
        channels = list(dict.fromkeys(names))
        reason = f"remove {listing(spare)} if no electrode was plugged in there" * bool(spare)
        guess.decide("channels", [*channels, *spare], reason)
        if not options.bad_channels:
            guess.decide("bad_channels", "drop", "where a file marks one as bad, or lacks it")
    labelled = [relabelled(recording, labels) for recording in _recordings(guess).values()]
    design = design_of([one for one in labelled if one.cues], list(dict.fromkeys(labels.values())))
    if design.name == "erp" and not options.channels:
        guess.decide("channels", channels)
    return design


def _no_classes_error(guess: Guess, recordings: Mapping[Run, Recording]) -> DataError:
    run, recording = next(iter(recordings.items()))
    *_, n_channels, n_samples = recording.signals.shape
    read = f"{run} has {counted(n_channels, 'channel')} of {n_samples / recording.sfreq:g} s"
    if variable := guess.reader.options.variable:
        read += f" in its `variable` {variable}"
    counts = Counter(code for one in recordings.values() for code in one.labels if code.strip("0"))
    events = listing(f"{code} × {count}" for code, count in counts.most_common()) or "none"
    pickled = "".join(f"{one.text}. " for one in recording.findings if one.kind == "pickled_arrays")
    return DataError(
        f"{read}, but nothing gives two classes. The events are: {events}. {pickled}Say where the "
        "classes are, with --set event_column=NAME, --set events_file=NAME, or {label} in --set "
        "pattern=PATTERN. Or name them, with --set 'events={CODE: LABEL, CODE: LABEL}'"
    )


def _decide_trials(
    guess: Guess, recordings: Mapping[Run, Recording], codes: Container[str]
) -> None:
    """Say where the trials start, if one label covers several."""
    options = guess.reader.options
    if options.has_labels and not (options.every or options.cue):
        guess.decide_cue()
    if options.every or guess.reader.options.cue or (runs := guess.runs())[0].is_cut:
        return
    merged = min(filter(None, map(merged_seconds, runs)), default=0)
    lengths = [
        (end - event.sample) / one.sfreq * (options.has_labels or _lasts_until(event, end))
        for one in recordings.values()
        for event, end in zip(one.reading.events, [*one.cues[1:], len(one.signals.T)], strict=False)
        if code_key(event.code) in codes
    ]
    if 0 < merged < _LONG_STRETCH_S and not options.has_labels:
        guess.decide("every", merged, "seconds; the labels last multiples of that")
    elif lengths and np.median(lengths) >= _LONG_STRETCH_S:
        guess.decide("every", _TRIAL_STEP_S, "seconds; a class lasts for several trials")


def _lasts_until(event: RecordedEvent, sample: int) -> bool:
    return event.length >= 0.95 * (sample - event.sample)


def _labels(codes: Sequence[str]) -> dict[str, str]:
    """Name each class as a target or not, by GDF's standard, or without words that all share."""
    kinds = {code: erp_class(code) for code in codes}
    if set(kinds.values()) == {"target", "nontarget"}:
        return kinds
    words = {code: re.findall(r"[^\s_/:#{}\",]+", code) for code in codes}
    shared = set(filter(is_filler, set.intersection(*map(set, words.values()))))
    short = {code: "_".join(word for word in words[code] if word not in shared) for code in codes}
    are_words = all(name.replace("_", "").isalpha() for name in short.values())
    is_shortened = are_words and len(set(short.values())) == len(codes)
    return {code: GRAZ_CLASSES.get(code, short[code] if is_shortened else code) for code in codes}


def _named_by_design(labels: dict[str, str], design: Design) -> tuple[dict[str, str], Design]:
    """Rename the classes that only have numbers, as targets or by their frequencies."""
    names = {label: label for label in labels.values()}
    numbered = [label for label in names if re.search(r"\d", label)]
    if design.name == "erp" and "rare" in design.reason and {*design.classes} <= {*numbered}:
        names |= zip(design.classes, ("nontarget", "target"), strict=True)
    for label in numbered if design.name == "ssvep" else ():
        hz = design.frequencies.get(label)
        names[label] = f"{hz:g}Hz" if hz else f"class_{label}"  # a bare number would be taken as Hz
    frequencies = {label: hz for label, hz in design.frequencies.items() if label not in numbered}
    design = design._replace(
        classes=[names[one] for one in design.classes], frequencies=frequencies
    )
    return {code: names[label] for code, label in labels.items()}, design
