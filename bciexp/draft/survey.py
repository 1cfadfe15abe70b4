"""Settle how a draft reads a folder of a user's own files, from a sample of them.

The guesser's decisions come first. A draft then adds those that an experiment would not take unseen,
such as leaving out a damaged file, or cutting a long file into trials.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bciexp.data.archive import File
from bciexp.data.event_codes import GRAZ_CLASSES, code_key, relabelled
from bciexp.data.headsets import recognised_headset
from bciexp.data.parsed_files import ParsedFiles
from bciexp.data.path_patterns import pattern_regex
from bciexp.data.recording import Recording, Run, Subject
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
    find_cues,
    is_filler,
    usual_classes,
)
from bciexp.datasets.guessing.settings import Guess
from bciexp.datasets.subjects import SubjectSelector
from bciexp.datasets.user_files import Files
from bciexp.draft.paradigm import Design, design_of
from bciexp.errors import DataError, NoRecording, counted, listing
from bciexp.findings import Finding
from bciexp.paradigms.run_summary import summarise_recording
from bciexp.settings import from_settings

_TRIAL_STEP_S = 2
_LONG_STRETCH_S = 10  # a class that lasts this long holds several trials


@dataclass(frozen=True)
class Survey:
    """What a folder's sample shows.

    Attributes
    ----------
    guess : the settings, with all that the draft adds
    design : the paradigm, in the labels of the setting `events`
    others : why each other code of the sample is no class
    subjects : the subjects to use, if not all have the classes
    complete : the subjects whose files are all in the sample
    """

    guess: Guess
    design: Design
    others: Mapping[str, str]
    subjects: Sequence[Subject] | None
    complete: Sequence[Subject]


def survey(folder: Path, settings: Mapping[str, Any], subjects: Any, parsed: ParsedFiles) -> Survey:
    """Decide all but the user's ``settings``, or raise the first `OpenQuestion`."""
    files = from_settings(Files, {**settings, "root": folder})
    guess, recordings = _without_strays(FolderReader(files, parsed, files.given), subjects)
    _decide_signals(guess, list(recordings.values()))
    classes, others, classes_by_subject = _classes(guess, recordings)
    _decide_trials(guess, recordings, classes)

    events = guess.reader.options.events
    labels = (
        {code_key(code): label for code, label in events.items()} if events else _labels(classes)
    )
    labels = {code: labels[code] for code in classes}
    spare = list(
        dict.fromkeys(
            signal.channel_name
            for run in guess.runs()
            for signal in run.contents.signals
            if signal.is_spare and np.ptp(signal.samples) > 0
        )
    )
    channels = list(dict.fromkeys(name for one in recordings.values() for name in one.channels))
    is_listed = bool(guess.reader.options.channels)
    if not is_listed:
        guess.decide("channels", [*channels, *spare])
    if not (is_listed or guess.reader.options.bad_channels):
        guess.decide("bad_channels", "drop", "where a file marks one as bad, or lacks it")
    labelled = [relabelled(one, labels) for one in _recordings(guess).values()]
    design = design_of([one for one in labelled if one.cues], list(dict.fromkeys(labels.values())))
    if spare and not is_listed:  # an extra electrode is mostly for the visual cortex
        reason = f"remove {listing(spare)} if no electrode was plugged in there"
        guess.decide(
            "channels", *([channels] if design.name == "erp" else [[*channels, *spare], reason])
        )
    unsampled = {guess.subject_of(file) for file in set(guess.files) - set(guess.sample)}
    # If the runs differ in their classes, those outside the sample may have others still.
    are_all_seen = not unsampled or all(len({*one.labels}) in (0, len(labels)) for one in labelled)
    if not events and not (are_all_seen or guess.reader.options.has_labels):
        design = design._replace(
            classes=[code for code in labels if labels[code] in design.classes]
        )
        labels = {code: code for code in labels}
    elif not events:
        labels, design = _named_by_design(labels, design)
        guess.decide("events", labels)

    wanted = {code for code in labels if labels[code] in design.classes}
    lacking = [
        who
        for who, own in classes_by_subject.items()
        if {labels[c] for c in own & wanted} < {*design.classes}
    ]
    everyone = dict.fromkeys([*map(guess.subject_of, guess.files), *classes_by_subject])
    having = [subject for subject in everyone if subject not in lacking and subject != ""]
    if lacking and having and subjects is None:
        text = f"subject {listing(lacking)} lacks a class, and is left out"
        guess.findings.append(Finding("missing_class", text))
    complete = [subject or 1 for subject in classes_by_subject if subject not in unsampled]
    return Survey(guess, design, others, having if lacking and having else None, complete)


def _recordings(guess: Guess) -> dict[Run, Recording]:
    """Read the sample, with every event as a cue. A file with a fault is noted, and skipped."""
    recordings = {}
    for file in [file for file in guess.sample if file not in guess.faults]:
        try:
            for address, contents in guess.reader.contents(file).items():
                run = address._replace(subject=guess.subject_of(file, address.subject), path=file)
                recording = guess.reader.recording(file, contents)
                summarise_recording(recording, run, window=(0, 0))  # which checks it
                recordings[run] = recording
        except DataError as error:
            guess.faults[file] = error
    guess.raise_if_most_fail(guess.faults)
    return {run: recording for run, recording in recordings.items() if run.path not in guess.faults}


def _without_strays(reader: FolderReader, subjects: Any) -> tuple[Guess, dict[Run, Recording]]:
    """Guess, and again without the files that cannot be read or have other channels."""
    strays: dict[File, DataError] = {}
    given = reader.options.exclude or []
    while True:
        guess = Guess(
            reader.changed(exclude=[*given, *(_literal(reader.relative(one)) for one in strays)])
        )
        all_files = guess.files
        everyone = list(dict.fromkeys(map(guess.subject_of, all_files)))
        if subjects is not None and everyone != [""]:
            chosen = SubjectSelector("the folder", everyone).select(subjects)
            guess.keep([file for file in guess.files if guess.subject_of(file) in chosen])
        recordings = _recordings(guess)
        [(usual, _)] = Counter(tuple(one.channels) for one in recordings.values()).most_common(1)
        for run, recording in recordings.items():
            if isinstance(run.path, File) and 2 * len({*usual} & {*recording.channels}) <= len(
                usual
            ):
                cause = f"{run} has other channels than most: {listing(recording.channels, 4)}"
                guess.faults[run.path] = DataError(cause)
        if not guess.faults or len(strays) > len(guess.files):
            break
        strays |= guess.faults
    if guess.questions:
        raise guess.questions[0]
    guess.findings[:] = [
        Finding("excluded", f"left out: {error}")
        for error in strays.values()
        if not isinstance(error, NoRecording)
    ]
    _decide_paths(guess, given, all_files)
    return guess, recordings


def _decide_paths(guess: Guess, given: Sequence[str], files: Sequence[File]) -> None:
    """Write down a pattern and exclusions that give just the chosen files."""
    reader, paths = (
        guess.reader.changed(exclude=list(given)),
        list(map(guess.reader.relative, files)),
    )
    if not reader.options.pattern and not reader.fields(guess.files[0]):  # BIDS needs none
        pattern = _literal(paths[0]) if len(paths) == 1 else f"**/*{guess.files[0].suffix}"
        guess.decide("pattern", pattern)
        reader = reader.changed(pattern=pattern)
    used = {*files, *map(reader.events_file, files)}
    exclude = list(given)
    for file in guess.possible.readable if reader.options.pattern else guess.faults:
        path = _literal(reader.relative(file))
        if file not in used and reader.changed(exclude=exclude).wants(file):
            folder = path.rpartition("/")[0]
            general = [f"{path.partition('/')[0]}/**/*", f"{folder}/*", re.sub(r"\d+", "*", path)]
            fitting = (
                one
                for one in general
                if one.count("*") < 6 and not any(map(pattern_regex(one).fullmatch, paths))
            )
            exclude.append(next(fitting, path))
    guess.reader = guess.reader.changed(exclude=exclude or None)
    if exclude != list(given):
        guess.decide("exclude", exclude, "no recordings, copies, or files that cannot be read")


def _literal(path: str) -> str:
    return re.sub(r"[{}*]", "?", path)


def _decide_signals(guess: Guess, recordings: Sequence[Recording]) -> None:
    """Correct a unit in which no run could be EEG, and name the channels of a known cap."""
    options, first = guess.reader.options, next(guess.runs()).contents
    amplitudes = [
        amplitude_without_hum(one.signals, one.sfreq, channel_amplitudes(one.signals, one.sfreq))
        for one in recordings
    ]
    unit = likely_unit(float(np.median(amplitudes)), first.unit or "uV")
    if unit and not options.unit and not any(map(is_possible_amplitude, amplitudes)):
        guess.decide("unit", unit, f"in {first.unit or 'uV'}, these numbers could not be EEG")
    headset = recognised_headset([signal.name for signal in first.signals])
    n_numbered = sum(name[-1:].isdecimal() for name in recordings[0].channels)
    if (
        headset
        and n_numbered == len(headset.electrodes) > 0
        and not (options.channel_names or options.channels)
    ):
        guess.decide("channel_names", list(headset.electrodes), f"as on the {headset.name}'s cap")


def _classes(
    guess: Guess, recordings: Mapping[Run, Recording]
) -> tuple[list[str], dict[str, str], dict[Subject, set[str]]]:
    """Return the codes that are classes, why others are not, and each known subject's codes."""
    reader = guess.reader
    by_subject: dict[Subject, set[str]] = defaultdict(set)
    others: dict[str, str] = {}
    if reader.options.has_labels:
        for file in guess.files:
            by_subject[guess.subject_of(file)].add(code_key(reader.fields(file)["label"]))
        classes = sorted(set().union(*by_subject.values()))
    else:
        classes, others, _ = find_cues(
            [EventRun.of(run.subject, one) for run, one in recordings.items()]
        )
        unsampled = {guess.subject_of(file) for file in set(guess.files) - set(guess.sample)}
        for run, recording in recordings.items():
            if run.subject not in unsampled:
                by_subject[run.subject].update(map(code_key, recording.labels))
    if reader.options.events:
        return list(map(code_key, reader.options.events)), others, {}
    usual = usual_classes(by_subject.values(), classes)
    if not 1 < len(usual) <= MOST_CLASSES:
        raise _no_classes_error(guess, recordings)
    return (
        usual,
        others | dict.fromkeys(set(classes) - set(usual), "few subjects have it"),
        by_subject,
    )


def _no_classes_error(guess: Guess, recordings: Mapping[Run, Recording]) -> DataError:
    run, recording = next(iter(recordings.items()))
    *_, n_channels, n_samples = recording.signals.shape
    read = f"{run} has {counted(n_channels, 'channel')} of {n_samples / recording.sfreq:g} s"
    if "variable" in guess.reasons:
        read += f" (`variable`: {guess.reasons['variable']})"
    counts = Counter(
        code for one in recordings.values() for code in one.labels if code not in ("", "0")
    )
    events = (
        listing(f"{code} × {count}" for code, count in counts.most_common()) if counts else "none"
    )
    return DataError(
        f"{read}, but nothing gives two classes. The events are: {events}. Say where the classes "
        "are, with --set event_column=NAME, --set events_file=NAME, or {label} in --set "
        "pattern=PATTERN. Or name them, with --set 'events={CODE: LABEL, CODE: LABEL}'"
    )


def _decide_trials(
    guess: Guess, recordings: Mapping[Run, Recording], classes: Sequence[str]
) -> None:
    """Say where the trials start, if one label covers several."""
    options = guess.reader.options
    if options.every or options.cue or next(iter(recordings.values())).signals.ndim == 3:
        return
    if options.has_labels:
        guess.decide_cue()
    merged = min(filter(None, (merged_seconds(run.contents) for run in guess.runs())), default=0)
    lengths = [
        (end - event.sample) / one.sfreq if options.has_labels or event.length > one.sfreq else 0
        for one in recordings.values()
        for event, end in zip(
            one.reading.events, [*one.cues[1:], one.signals.shape[-1]], strict=False
        )
        if code_key(event.code) in classes
    ]
    if 0 < merged < _LONG_STRETCH_S and not options.has_labels:
        guess.decide("every", merged, "seconds; the labels last multiples of that")
    elif lengths and np.median(lengths) >= _LONG_STRETCH_S and not guess.reader.options.cue:
        guess.decide(
            "every", _TRIAL_STEP_S, "seconds; a class lasts long enough for several trials"
        )


def _labels(codes: Sequence[str]) -> dict[str, str]:
    """Name each class by GDF's standard, or by its code without the words that all codes share."""
    words = {code: re.split(r"[\s_/:]+", code) for code in codes}
    shared = set(filter(is_filler, set.intersection(*map(set, words.values()))))
    short = {code: "_".join(word for word in words[code] if word not in shared) for code in codes}
    if len(set(short.values())) < len(codes) or not all(
        name.replace("_", "").isalpha() for name in short.values()
    ):
        short = {}
    return {code: GRAZ_CLASSES.get(code) or short.get(code, code) for code in codes}


def _named_by_design(labels: dict[str, str], design: Design) -> tuple[dict[str, str], Design]:
    """Rename the classes that only have numbers, as targets or by their frequencies."""
    names = {label: label for label in labels.values()}
    numbered = [label for label in names if re.search(r"\d", label)]
    if design.name == "erp" and "rare" in design.reason and {*design.classes} <= {*numbered}:
        names |= zip(design.classes, ("nontarget", "target"), strict=True)
    for label in numbered if design.name == "ssvep" else ():
        hz = design.frequencies.get(label)
        names[label] = f"{hz:g}Hz" if hz else f"class_{label}"  # a bare number would be taken as Hz
    return {code: names[label] for code, label in labels.items()}, design._replace(
        classes=[names[label] for label in design.classes],
        frequencies={
            label: hz for label, hz in design.frequencies.items() if label not in numbered
        },
    )
