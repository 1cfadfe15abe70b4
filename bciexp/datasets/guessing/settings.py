"""Decide the settings that a folder is not given, from its paths and a sample of its files.

Each step is skipped if its setting is given. So with all that a draft writes down, nothing is left
to guess. A decision is *sure*, *likely* or *open*. `bciexp init` asks about the open ones, and an
experiment that relies on any but a sure one gets a warning.
"""

import random
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import pandas as pd

from bciexp.data.archive import File
from bciexp.data.contents import Contents
from bciexp.data.electrodes import electrode_of
from bciexp.data.event_codes import code_key, has_codes
from bciexp.data.event_sources import level_of, with_events
from bciexp.data.formats.arrays import label_counts, runs_in, signal_arrays
from bciexp.data.formats.by_suffix import ARRAY_SUFFIXES, KNOWN_SUFFIXES
from bciexp.data.formats.sidecars import bids_entities
from bciexp.data.formats.table_columns import EVENT_COLUMN
from bciexp.data.path_patterns import natural_key
from bciexp.data.recording import Subject, identifier
from bciexp.data.signal_kinds import is_trigger_name
from bciexp.data.signal_quality import Oddity, oddity_of
from bciexp.data.triggers import is_noise
from bciexp.datasets.folder_reader import FolderReader
from bciexp.datasets.guessing.array_layout import possible_axes, signal_names, variable_for
from bciexp.datasets.guessing.channels import not_eeg
from bciexp.datasets.guessing.cues import Cues, EventRun, find_cues
from bciexp.datasets.guessing.events_files import events_files
from bciexp.datasets.guessing.patterns import (
    CLASS_WORD,
    announces_subject,
    guess_pattern,
    with_subject_field,
)
from bciexp.datasets.guessing.recordings import (
    holds_signals,
    kinds_of,
    possible_recordings,
    recordings_among,
)
from bciexp.errors import DataError, NoRecording, OpenQuestion, listing
from bciexp.findings import Finding

EXCLUDED, NO_RECORDING = "in `exclude`", "no recording"
"""Reasons to leave a file out that need no second look."""

_MOST_FILES = 32
_MOST_BYTES = 100_000_000  # the sample ends with the file that passes this, but has at least three
_MOST_FAULTS = 3  # if so many files fail before one is read, the others are not tried


class SampledRun(NamedTuple):
    """One run of a sampled file, with its events chosen."""

    file: File
    subject: Subject
    contents: Contents


class _Source(NamedTuple):
    """The settings that lead to some events, what those are, and whether a name says events."""

    settings: dict[str, str]
    cues: Cues
    is_named: bool


class Guess:
    """The settings of a folder, and how they were reached.

    With ``is_input``, the files are for a model. They need no classes, and get no pattern.

    Attributes
    ----------
    reader : it has the given settings and the decided ones
    files : the recordings, in the order of their paths
    reasons : why each decided setting has its value
    questions : the open decisions
    findings : a warning for each decision that is not sure
    faults : the error of each sampled file that cannot be read
    """

    def __init__(self, reader: FolderReader, *, is_input: bool = False) -> None:
        self.reader = reader
        self.reasons: dict[str, str] = {}
        self.questions: list[OpenQuestion] = []
        self.findings: list[Finding] = []
        self.faults: dict[File, DataError] = {}
        self._guesses_pattern = not (is_input or reader.options.pattern)
        self.possible = possible_recordings(reader.folder)
        self._choose_files()
        with reader.parsed.holding():
            if self.files[0].suffix in ARRAY_SUFFIXES:
                self._decide_arrays()
            self._decide_events(is_input)
            if not reader.options.channels:
                reasons = (not_eeg(run.contents).items() for run in self.runs())
                self.reader = self.reader.changed(
                    not_eeg=dict(item for one in reasons for item in one)
                )

    @property
    def settings(self) -> dict[str, Any]:
        """The decided settings."""
        return {key: getattr(self.reader.options, key) for key in self.reasons}

    def decide(self, key: str, value: object, reason: str = "") -> None:
        self.reader = self.reader.changed(**{key: value})
        self.reasons[key] = reason

    def _doubt(self, cause: str, key: str, value: object, *, is_open: bool) -> None:
        self.decide(key, value, cause)
        question = OpenQuestion(cause, key, value)
        self.questions += [question] * is_open
        text = f"{cause}. `{key}: {question.answer_text}` is a guess: set it, or correct it"
        self.findings.append(Finding("guessed_setting", text))

    # The files

    def _choose_files(self) -> None:
        reader, options = self.reader, self.reader.options
        files = [file for file in self.possible.readable if reader.wants(file)]
        tables = set(map(reader.events_file, files))
        files = [file for file in files if file not in tables] or files
        if not options.pattern or len({file.suffix for file in files}) > 1:
            files = recordings_among(files, reader)
        self.files = sorted(files, key=lambda file: natural_key(reader.relative(file)))
        if not files:
            raise self._nothing_found()
        tasks = Counter(entities.get("task") for entities in map(bids_entities, files) if entities)
        if len(tasks) > 1 and not options.pattern:  # imagery and movement must never be pooled
            cause = f"{reader.folder.root} holds the tasks {listing(sorted(map(str, tasks)))}"
            raise OpenQuestion(cause, "task", tasks.most_common(1)[0][0])
        self._guesses_pattern &= not tasks
        if self._guesses_pattern and (pattern := guess_pattern(self.paths)):
            self._use_pattern(pattern)

    @property
    def paths(self) -> list[str]:
        return list(map(self.reader.relative, self.files))

    def _use_pattern(self, pattern: str) -> None:
        self.decide("pattern", pattern)
        self.keep(list(filter(self.reader.wants, self.files)))

    def keep(self, files: list[File]) -> None:
        """Narrow the recordings to these."""
        if files != self.files:
            vars(self).pop("sample", None)
        self.files = files

    def _nothing_found(self) -> DataError:
        folder, options = self.reader.folder, self.reader.options
        readable, unreadable = (sorted(map(self.reader.relative, one)) for one in self.possible)
        if readable:
            wanted = options.pattern or options.task or "*"
            return folder.missing_error(f"files like {wanted}, but has {listing(readable, 3)}")
        if unreadable:
            cause = f"{folder.root} has {listing(unreadable, 3)}, in no format that is read"
            return DataError(f"{cause}. Export to one of these: {KNOWN_SUFFIXES}")
        return folder.missing_error("recordings")

    def unused_files(self) -> dict[str, str]:
        """For each path that may hold signals and is not read, say why it is not."""
        reader, options = self.reader, self.reader.options
        used = {*self.files, *map(reader.events_file, self.files)}
        used -= {file for file in self.faults if isinstance(self.faults[file], NoRecording)}
        reasons = dict.fromkeys(self.possible.unreadable, "in no format that is read")
        for kind in kinds_of([file for file in self.possible.readable if file not in used]):
            is_small = max(file.size for file in kind) < _MOST_BYTES / 100
            is_other = (is_small or kind[0].suffix not in ARRAY_SUFFIXES) and not holds_signals(
                kind, reader
            )
            for file in kind:
                if not reader.changed(pattern=None, task=None).wants(file):
                    reasons[file] = EXCLUDED
                elif is_other or reader.wants(file):
                    reasons[file] = NO_RECORDING if is_other else "a copy, or of another format"
                else:
                    reasons[file] = (
                        "not matched by `pattern`" if options.pattern else "of another task"
                    )
        by_path = {reader.relative(file): why for file, why in reasons.items() if file not in used}
        return {path: by_path[path] for path in sorted(by_path, key=natural_key)}

    def subject_doubt(self, are_named: bool) -> str:
        """Say why it is not known whose the files are. ``are_named`` is whether any has an id."""
        pattern = self.reader.options.pattern or ""
        if "pattern" in self.reasons and "{subject}" in pattern and not announces_subject(pattern):
            names = listing(dict.fromkeys(map(self.subject_of, self.files)), 4)
            cure = f'If they are, set `pattern: "{pattern}"`, and if not put {{session}} for {{subject}}'
            return f"{names} are taken for the names of people. {cure}"
        if are_named or len(self.files) < 2:
            return ""
        example = with_subject_field(pattern or guess_pattern(self.paths), self.paths)
        return (
            f"nothing says whose the {len(self.files)} files are, so they count as runs of one person. "
            f"If they are of several, put {{subject}} in the dataset's `pattern`, as in {example}"
        )

    @cached_property
    def sample(self) -> list[File]:
        """The files to look into: one of each kind, the first subject's, and some of the others."""
        shuffled = random.Random(0).sample(self.files, len(self.files))
        first = self.subject_of(self.files[0])
        of_first = [file for file in shuffled if self.subject_of(file) == first]
        kinds = [kind[0] for kind in kinds_of(self.files)][: _MOST_FILES // 4]
        sample: list[File] = []
        for file in dict.fromkeys([*kinds, *of_first[: _MOST_FILES * 3 // 4], *shuffled]):
            if len(sample) < 3 or sum(one.size for one in sample) < _MOST_BYTES:
                sample.append(file)
            if len(sample) == _MOST_FILES:
                break
        return sample

    def subject_of(self, file: File, in_file: Subject = "") -> Subject:
        return identifier(self.reader.fields(file).get("subject", in_file))

    def runs(self, **changes: Any) -> Iterator[SampledRun]:
        """Yield the runs of the sample. Faults are noted, and raised if most files have one."""
        reader = self.reader.changed(**changes)
        faults: dict[File, DataError] = {}
        for n_tried, file in enumerate(self.sample, 1):
            try:
                for address, contents in reader.contents(file).items():
                    contents = with_events(contents, reader.options, file)
                    yield SampledRun(file, self.subject_of(file, address.subject), contents)
            except DataError as error:
                faults[file] = error
            errors = [error for error in faults.values() if not isinstance(error, NoRecording)]
            if len(faults) == n_tried and len(errors) == _MOST_FAULTS:
                raise errors[0]
        if not changes:
            self.faults = faults
        self.raise_if_most_fail(faults)

    def raise_if_most_fail(self, faults: Mapping[File, DataError]) -> None:
        errors = [error for error in faults.values() if not isinstance(error, NoRecording)]
        if len(faults) == len(self.sample) or 2 * len(errors) > len(self.sample):
            raise next(iter(errors or faults.values()))

    # Arrays

    def _decide_arrays(self) -> None:
        options = self.reader.options
        has_variable = options.variable or self.files[0].suffix == ".npy"  # which holds one array
        if has_variable and options.axes:
            return
        arrays_by_file = {}
        for file in self.sample:
            with suppress(DataError):  # it is reported when the file's runs are read
                variables = self.reader.variables(file)
                arrays_by_file[file] = signal_arrays(variables, options.variable, file), variables
        if arrays_by_file and not has_variable:
            names = [signal_names(arrays) for arrays, _ in arrays_by_file.values()]
            arrays, variables = next(iter(arrays_by_file.values()))
            others = [
                name for name in variables if variables[name].ndim > 1 and name not in names[0]
            ]
            reason = f"{listing(names[0], 4)} is read" + f", and not {listing(others, 4)}" * bool(
                others
            )
            if len(arrays) > len(names[0]):
                self._doubt(reason, "variable", variable_for(names), is_open=False)
            else:
                self.decide("variable", variable_for(names), reason)
        if arrays_by_file and not options.axes:
            self._decide_axes(list(arrays_by_file))

    def _decide_axes(self, files: Sequence[File]) -> None:
        reader = self.reader
        named = (template for template, is_named in self._events_files if is_named)
        reader = reader.changed(events_file=reader.options.events_file or next(named, None))
        runs, counts = [], []
        for file in files:
            beside: list[int] = []
            with suppress(DataError):
                if events_file := reader.events_file(file):
                    events = reader.events_in(events_file)
                    beside = (
                        label_counts(events) if isinstance(events, dict) else [len(events.rows)]
                    )
            for run in runs_in(reader.variables(file), reader.options.variable, file)[:_MOST_FILES]:
                runs.append(run)
                counts.append(beside)
        shape = runs[0].data.shape
        if len(shape) == 2 and len({run.data.shape[0] < run.data.shape[1] for run in runs}) > 1:
            return  # they are stored both ways, and the longer axis is the samples
        axes, *others = possible_axes(runs, counts)
        meanings = " by ".join(f"{size} ({axis})" for size, axis in zip(shape, axes, strict=True))
        if others:
            cause = f"nothing in {files[0]} shows whether {runs[0].name} is {meanings}"
            self._doubt(cause, "axes", list(axes), is_open=True)
        else:
            self.decide("axes", list(axes), meanings)

    # Events

    @cached_property
    def _events_files(self) -> list[tuple[str, bool]]:
        return (
            [] if self.reader.options.events_file else list(events_files(self.reader, self.sample))
        )

    def _decide_events(self, is_input: bool) -> None:
        """Take the first of: own events, a source named for events, the path, any other source."""
        options = self.reader.options
        if (
            options.events_file
            and not is_input
            and not any(map(self.reader.events_file, self.files))
        ):
            cause = f"{self.files[0]} has no events file {options.events_file}, beside it or in the root"
            raise DataError(f"{cause}. Check the dataset's events_file")
        if (options.has_labels and not options.cue) or (
            options.event_column and options.events_file
        ):
            return
        codes = options.cue or options.events or ()
        with suppress(DataError):  # an `event_column` may be in a file of events
            if codes and any(has_codes(run.contents.events, codes) for run in self.runs()):
                return
        pattern = self._guesses_pattern and guess_pattern(self.paths, has_labels=True)
        pattern = pattern if pattern and "{label}" in pattern else None
        sources = []
        for source in self._sources():
            if not source.settings and source.cues.is_sure:
                return
            sources.append(source)
        named = [source for source in sources if source.is_named and source.cues.is_sure]
        if pattern and not named:
            labels = {
                self.reader.changed(pattern=pattern).fields(file).get("label")
                for file in self.files
            }
            if not sources or any(CLASS_WORD.match(label or "") for label in labels):
                self._use_pattern(pattern)
                self.decide_cue()
                return
        best, *rivals = named or sources or [_Source({}, Cues([], {}), True)]
        for key, value in best.settings.items():
            cause = f"the classes {listing(best.cues.classes, 6)} are in {value}"
            if key == list(best.settings)[-1] and (rivals or not best.is_named):
                others = listing(
                    list(rival.settings.values() or ["its own events"])[-1] for rival in rivals
                )
                cause += f", but others are in {others}" * bool(rivals)
                self._doubt(cause, key, value, is_open=bool(rivals))
            else:
                self.decide(key, value, cause)

    def _sources(self) -> Iterator[_Source]:
        """Yield each source that has classes, or the given codes. A copy of another is left out."""
        options = self.reader.options
        codes = options.cue or options.events or ()
        seen = set()
        errors = []
        for settings, is_named in self._candidates():
            try:
                runs = [EventRun.of(run.subject, run.contents) for run in self.runs(**settings)]
            except DataError as error:
                errors += [error] * (is_named and "event_column" not in settings)
                continue
            cues = find_cues(runs)
            if codes:
                is_given = any(has_codes(run.events, codes) for run in runs)
                cues = Cues(list(codes) * is_given, {})
            events = [e for run in runs for e in run.events if code_key(e.code) not in cues.others]
            numbers, _ = pd.factorize(pd.Index([event.code for event in events]))
            key = tuple(event.sample for event in events), numbers.tobytes()
            if (cues.classes if codes else cues.has_classes) and key not in seen:
                seen.add(key)
                yield _Source(settings, cues, is_named)
        if errors and not seen:
            raise errors[0]

    def _candidates(self) -> Iterator[tuple[dict[str, str], bool]]:
        """Yield the settings of each source of events, and whether its name says that it is one."""

        def in_file(events_file: dict[str, str], is_named: bool) -> Iterator[tuple[Any, bool]]:
            yield events_file, is_named
            names: dict[str, bool] = {}
            with suppress(DataError):
                for run in () if self.reader.options.event_column else self.runs(**events_file):
                    names |= _sources_in(run.contents, with_signals=not events_file)
            for name in sorted(names, key=lambda name: not names[name]):
                yield events_file | {"event_column": name}, is_named and names[name]

        yield from in_file({}, True)
        for template, is_named in self._events_files:
            yield from in_file({"events_file": template}, is_named)

    def decide_cue(self) -> None:
        """Where the path gives the class, start the trials at an event that every run has."""
        runs = [EventRun.of(run.subject, run.contents) for run in self.runs()]
        cues = find_cues(runs)
        if cues.classes and not runs[0].is_cut and len(cues.classes) <= 2:
            code = cues.classes[0]
            if all(any(code_key(e.code) == code and e.sample for e in run.events) for run in runs):
                self.decide("cue", [code], "the event that starts a trial")


def _sources_in(contents: Contents, *, with_signals: bool) -> dict[str, bool]:
    """List a run's tracks and the signals that may be triggers, and whether they are named so."""
    names = {
        name: bool(EVENT_COLUMN.fullmatch(name) or is_trigger_name(name))
        for name in contents.tracks
    }
    for signal in contents.signals if with_signals and not contents.is_cut else ():
        if signal.read_error or signal.is_typed_trigger or signal.name in names:
            continue
        if signal.kind == "trigger":
            names |= {} if is_noise(level_of(signal)) else {signal.name: True}
        elif signal.kind in ("eeg", "other", "unsure") and not electrode_of(signal.name):
            names |= {signal.name: False} if oddity_of(signal.samples) is Oddity.STEPS else {}
    return {name: names[name] for name in names if name != contents.event_source}
