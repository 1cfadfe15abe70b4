"""Decide the settings that a folder is not given, from its paths and a sample of its files.

Each step is skipped if its setting is given. So with all that a draft writes down, nothing is left
to guess. A likely decision gets a warning, and what the files cannot say is an `OpenQuestion`.
"""

import random
import re
from collections import ChainMap, Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property
from statistics import multimode
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from bciexp.data.archive import File
from bciexp.data.contents import Contents
from bciexp.data.electrodes import electrode_of
from bciexp.data.event_codes import code_key, has_codes
from bciexp.data.event_sources import level_of, with_events
from bciexp.data.formats.array_files import Variables
from bciexp.data.formats.arrays import ArrayRun, label_counts, runs_in, signal_arrays
from bciexp.data.formats.by_suffix import ARRAY_SUFFIXES, KNOWN_SUFFIXES
from bciexp.data.formats.sidecars import bids_entities
from bciexp.data.path_patterns import natural_key
from bciexp.data.recording import RecordedEvent, Subject, identifier
from bciexp.data.signal_kinds import is_trigger_name
from bciexp.data.signal_quality import Oddity, oddity_of
from bciexp.data.triggers import is_noise
from bciexp.datasets.folder_reader import FolderReader
from bciexp.datasets.guessing.array_layout import possible_axes, signal_names, variable_for
from bciexp.datasets.guessing.channels import is_stepwise, not_eeg, oddly_named
from bciexp.datasets.guessing.cues import Cues, EventRun, find_cues
from bciexp.datasets.guessing.events_files import events_files
from bciexp.datasets.guessing.patterns import (
    CLASS_WORD,
    announces_subject,
    guess_pattern,
    has_frequencies,
    values_of,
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

_Read = TypeVar("_Read")
_MOST_FILES = 32
_MOST_BYTES = 100_000_000  # the sample ends with the file that passes this, but has at least three
_MOST_FAULTS = 3  # if so many files fail before one is read, the others are not tried
_FEWEST_TRIALS = 5  # so many files without events, named by one word, are trials of a class
# The names of the columns and variables that hold classes, and of those that hold counts or ids.
_CLASSES = re.compile("(?i)label|class|stim|target|cond|state|direction|command|freq|task|cue|type")
_NO_CLASSES = re.compile(r"(?i)(sub(ject)?|session|run|block|trial|epoch)s?_?(id|no)?|.*index")


class _Source(NamedTuple):
    """The settings that lead to some events, what those are, and how clearly a name says so."""

    settings: dict[str, str]
    cues: Cues
    grade: int

    @property
    def name(self) -> str:
        return ["its own events", *self.settings.values()][-1]

    @property
    def rank(self) -> tuple[bool, bool, int]:
        return self.cues.is_sure, self.cues.has_class_words, self.grade


class Guess:
    """The settings of a folder, and how they were reached.

    With ``is_input``, the files are for a model. They need no classes, and get no pattern.

    Attributes
    ----------
    reader : it has the given settings and the decided ones
    files, all_files : the recordings that are looked at, and all, in the order of their paths
    reasons : why each decided setting has its value
    question : the axes, if they are open. An experiment takes the usual ones, and a draft asks.
    findings : a warning for each decision that is not sure
    faults : the error of each sampled file that cannot be read
    """

    def __init__(self, reader: FolderReader, *, is_input: bool = False) -> None:
        self.reader = reader
        self.reasons: dict[str, str] = {}
        self.question: OpenQuestion | None = None
        self.findings: list[Finding] = []
        self.faults: dict[File, DataError] = {}
        self._is_input = is_input
        self.possible = possible_recordings(reader.folder)
        with reader.parsed.holding():
            self._choose_files()
            if self.files[0].suffix in ARRAY_SUFFIXES:
                self._decide_arrays()
            with suppress(*[DataError] * is_input):  # a model can do without events
                self._decide_events()
                self._decide_channels([] if reader.options.channels else self.runs())

    @property
    def settings(self) -> dict[str, Any]:
        """The decided settings."""
        return {key: getattr(self.reader.options, key) for key in self.reasons}

    def decide(self, key: str, value: object, reason: str = "") -> None:
        self.reader = self.reader.changed(**{key: value})
        self.reasons[key] = reason

    def _doubt(self, key: str, value: object, cause: str) -> None:
        self.decide(key, value, cause)
        setting = f"`{key}: {OpenQuestion(cause, key, value).answer_text}`"
        text = f"{cause}. {setting} is a guess: set it, or correct it"
        self.findings.append(Finding("guessed_setting", text))

    # The files

    def _choose_files(self) -> None:
        reader, options = self.reader, self.reader.options
        files = [file for file in self.possible.readable if reader.wants(file)]
        tables = set(map(reader.events_file, files))
        files = [file for file in files if file not in tables] or files
        if not options.pattern or len({file.suffix for file in files}) > 1:
            files = recordings_among(files, reader)
        self.files = self.all_files = sorted(files, key=lambda f: natural_key(reader.relative(f)))
        if not files:
            raise self._nothing_found()
        tasks = Counter(entities.get("task") for entities in map(bids_entities, files) if entities)
        if len(tasks) > 1 and not options.pattern:  # imagery and movement must never be pooled
            cause = f"{reader.folder.root} holds the tasks {listing(sorted(map(str, tasks)))}"
            raise OpenQuestion(cause, "task", tasks.most_common(1)[0][0])
        self._guesses_pattern = not (self._is_input or options.pattern or tasks)
        if self._guesses_pattern and (pattern := guess_pattern(self.paths)):
            self._use_pattern(pattern)

    @property
    def paths(self) -> list[str]:
        return list(map(self.reader.relative, self.files))

    def _use_pattern(self, pattern: str) -> None:
        self.decide("pattern", pattern)
        self.keep(list(filter(self.reader.wants, self.files)))
        self.all_files = self.files

    def keep(self, files: list[File]) -> None:
        """Look only at these recordings from now on."""
        vars(self).pop("sample", None)
        self.files = files

    def _nothing_found(self) -> DataError:
        folder, options = self.reader.folder, self.reader.options
        readable, unreadable = (sorted(map(self.reader.relative, one)) for one in self.possible)
        if readable:
            wanted = options.pattern or options.task
            wanted = f"files like {wanted}" if wanted else "recordings that are not excluded"
            return folder.missing_error(f"{wanted}, but has {listing(readable, 3)}")
        if unreadable:
            cause = f"{folder.root} has {listing(unreadable, 3)}, in no format that is read"
            return DataError(f"{cause}. Export to one of these: {KNOWN_SUFFIXES}")
        return folder.missing_error("recordings")

    def unused_files(self) -> dict[str, str]:
        """For each path that may hold signals and is not read, say why it is not."""
        reader, options = self.reader, self.reader.options
        used = {*self.all_files, *map(reader.events_file, self.all_files)}
        used -= {file for file, error in self.faults.items() if isinstance(error, NoRecording)}
        reasons = dict.fromkeys(self.possible.unreadable, "in no format that is read")
        unwanted = "not matched by `pattern`" if options.pattern else "of another task"
        for kind in kinds_of([file for file in self.possible.readable if file not in used]):
            is_slow = kind[0].suffix in ARRAY_SUFFIXES and kind[0].size > _MOST_BYTES / 100
            is_other = not is_slow and not holds_signals(kind, reader)
            for file in kind:
                why = "a copy, or of another format" if reader.wants(file) else unwanted
                reasons[file] = NO_RECORDING if is_other else why
        reasons |= dict.fromkeys(filter(reader.excludes, reasons), EXCLUDED)
        by_path = {reader.relative(file): why for file, why in reasons.items() if file not in used}
        return {path: by_path[path] for path in sorted(by_path, key=natural_key)}

    def subject_doubt(self, are_named: bool) -> str:
        """Say why it is not known whose the files are. ``are_named`` is whether any has an id."""
        pattern = self.reader.options.pattern or ""
        if "pattern" in self.reasons and "{subject}" in pattern and not announces_subject(pattern):
            names = listing(dict.fromkeys(map(self.subject_of, self.files)), 4)
            cure = f'If they are, set `pattern: "{pattern}"`, and if not put {{session}} there'
            return f"{names} are taken for the names of people. {cure}"
        if are_named or len(self.files) < 2:
            return ""
        example, n_fields = re.subn(r"\{(session|run)\}", "{subject}", pattern, count=1)
        example = example if n_fields else f"{{subject}}/**/*{self.files[0].suffix}"
        return (
            f"nothing says whose the {len(self.files)} files are, so they count as one person's. "
            f"If they are of several, put {{subject}} in the dataset's `pattern`, as in {example}"
        )

    @cached_property
    def sample(self) -> list[File]:
        """The files to look into: one of each kind, the first subject's, and some of the others."""
        shuffled = random.Random(0).sample(self.files, len(self.files))
        first = self.subject_of(self.files[0])
        of_first = [file for file in shuffled if self.subject_of(file) == first]
        kinds = [kind[0] for kind in kinds_of(self.files)][: _MOST_FILES // 4]
        files = list(dict.fromkeys([*kinds, *of_first[: _MOST_FILES * 3 // 4], *shuffled]))
        sizes = np.cumsum([file.size for file in files[: _MOST_FILES - 1]])
        return files[: max(int(np.searchsorted(sizes, _MOST_BYTES)) + 1, 3)]

    def subject_of(self, file: File, in_file: Subject = "") -> Subject:
        return identifier(self.reader.fields(file).get("subject", in_file))

    def runs(self, **changes: Any) -> list[Contents]:
        """Return the sample's runs, with their events chosen."""
        reader = self.reader.changed(**changes)

        def read(file: File) -> list[Contents]:
            runs = reader.contents(file).values()
            return [with_events(run, reader.options, file) for run in runs]

        return [run for runs in self.tried(read, {} if changes else self.faults) for run in runs]

    def tried(self, read: Callable[[File], _Read], faults: dict[File, DataError]) -> list[_Read]:
        """Read each file of the sample. Note the ``faults``, and raise if most files have one."""
        values: list[_Read] = []
        faults.clear()
        for file in self.sample:
            try:
                values.append(read(file))
            except DataError as error:
                faults[file] = error
            errors = [error for error in faults.values() if not isinstance(error, NoRecording)]
            if len(errors) > (len(self.sample) / 2 if values else _MOST_FAULTS - 1):
                raise errors[0]
        if not values:
            raise next(iter(errors or faults.values()))
        return values

    def _decide_channels(self, runs: list[Contents]) -> None:
        left_out = dict(ChainMap(*map(not_eeg, runs)))
        self.reader = self.reader.changed(not_eeg=left_out)
        if names := sorted({name for run in runs for name in oddly_named(run)} - {*left_out}):
            cause = f"used, but perhaps no EEG: {listing(names)} (named unlike the other channels)"
            self.findings.append(Finding("odd_names", f"{cause}. List the EEG in `channels`"))

    # Arrays

    def _decide_arrays(self) -> None:
        def arrays_in(file: File) -> Variables:
            return signal_arrays(self.reader.variables(file), file, self.reader.options.variable)

        if not self.reader.options.variable and self.files[0].suffix != ".npy":  # which has one
            arrays = self.tried(arrays_in, {})
            names = list(map(signal_names, arrays))
            cause = f"the signals are taken from {listing(names[0], 4)}"
            if others := [name for name in arrays[0] if name not in names[0]]:
                self._doubt("variable", variable_for(names), f"{cause}, not {listing(others, 4)}")
            else:
                self.decide("variable", variable_for(names))
        if not self.reader.options.axes:
            self._decide_axes()

    def _decide_axes(self) -> None:
        named = next((template for template, grade in self._events_files if grade), None)
        reader = self.reader.changed(events_file=self.reader.options.events_file or named)

        def runs_of(file: File) -> list[tuple[ArrayRun, list[int]]]:
            counts = []
            with suppress(DataError):  # it is reported when the events are chosen
                if events_file := reader.events_file(file):
                    events = reader.events_in(events_file)
                    counts = (
                        label_counts(events) if isinstance(events, dict) else [len(events.rows)]
                    )
            runs = runs_in(reader.variables(file), file, reader.options.variable)
            return [(run, counts) for run in runs[:_MOST_FILES]]

        pairs = [pair for of_file in self.tried(runs_of, {}) for pair in of_file]
        ndim = max(multimode(run.data.ndim for run, _ in pairs))
        runs, counts = zip(*(pair for pair in pairs if pair[0].data.ndim == ndim), strict=True)
        if ndim == 2 and len({run.data.shape[0] < run.data.shape[1] for run in runs}) > 1:
            return  # they are stored both ways, and the longer axis is the samples
        axes, *others = map(list, possible_axes(runs, counts))
        meanings = " by ".join(map("{} ({})".format, runs[0].data.shape, axes))
        if others:
            cause = f"nothing in {self.sample[0]} shows whether {runs[0].name} is {meanings}"
            self.question = OpenQuestion(cause, "axes", axes)
            self._doubt("axes", axes, cause)
        else:
            self.decide("axes", axes, meanings)

    # Events

    @cached_property
    def _events_files(self) -> list[tuple[str, int]]:
        is_given = self.reader.options.events_file
        return [] if is_given else list(events_files(self.reader, self.sample))

    def _decide_events(self) -> None:
        """Take the first of: own events, a source named for events, the path, any other source."""
        options, has_file = self.reader.options, any(map(self.reader.events_file, self.files))
        if options.events_file and not has_file:
            cause = f"{self.files[0]} has no events file {options.events_file}"
            raise DataError(f"{cause}, beside it or in the root. Check the dataset's events_file")
        if (options.has_labels and not options.cue) or (options.event_column and has_file):
            return
        sources = []
        for source in self._sources():
            if not source.settings and source.cues.is_sure:
                return
            sources.append(source)
        best = max(sources, key=lambda source: source.rank, default=None)
        is_clear = best is not None and best.cues.is_sure and any(best.rank[1:])
        if (not is_clear and self._decide_labels(has_events=bool(best))) or not best:
            return
        for key, value in best.settings.items():
            cause = f"the classes {listing(best.cues.classes, 6)} are in {value}"
            rivals = [one for one in sources if one.settings.get(key) != value == best.name]
            cause += f", but others are in {listing(one.name for one in rivals)}" * bool(rivals)
            if any(one.rank == best.rank for one in rivals):
                raise OpenQuestion(f"in {self.sample[0]}, {cause}", key, value)
            (self.decide if is_clear else self._doubt)(key, value, cause)

    def _decide_labels(self, *, has_events: bool) -> bool:
        """Take the classes from the paths, if they name classes or if nothing else does."""
        pattern = guess_pattern(self.paths, has_labels=True) if self._guesses_pattern else None
        labels = sorted(values_of("label", self.paths, pattern))
        are_classes = any(map(CLASS_WORD.match, labels)) or has_frequencies(pattern)
        if not pattern or len(labels) < 2 or (has_events and not are_classes):
            return False
        if not are_classes:  # then they may be people or conditions, unless all have many of each
            cause = f"no file has classes, but the paths have {listing(labels, 6)}"
            least = max(len(values_of("subject", self.paths, pattern)), _FEWEST_TRIALS)
            if len(self.files) < least * len(labels) or self.runs()[0].is_cut:
                raise OpenQuestion(cause, "pattern", pattern)
            self._doubt("pattern", pattern, cause)
        self._use_pattern(pattern)
        self.decide_cue()
        return True

    def _sources(self) -> Iterator[_Source]:
        """Yield each source that has classes, or the given codes. A copy of another is left out."""
        codes = self.reader.options.cue or self.reader.options.events or ()
        seen, errors = set(), []
        for settings, grade in self._candidates():
            try:
                runs = self._event_runs(**settings)
            except DataError as error:
                errors += [error] * (grade > 0 and "event_column" not in settings)
                continue
            cues = Cues([*codes], {}) if codes else find_cues(runs)
            events = [e for run in runs for e in run.events if code_key(e.code) not in cues.others]
            numbers, _ = pd.factorize(pd.Index([event.code for event in events]))
            key = tuple(event.sample for event in events), numbers.tobytes()
            if (has_codes(events, codes) if codes else cues.has_classes) and key not in seen:
                seen.add(key)
                yield _Source(settings, cues, grade)
        if errors and not seen:
            raise errors[0]

    def _candidates(self) -> Iterator[tuple[dict[str, str], int]]:
        """Yield the settings of each source of events, and how clearly its name says so."""

        def in_file(events_file: dict[str, str], grade: int) -> Iterator[tuple[Any, int]]:
            yield events_file, grade
            names: dict[str, bool] = {}
            with suppress(DataError):
                for run in () if self.reader.options.event_column else self.runs(**events_file):
                    names |= _sources_in(run, with_signals=not events_file)
            for name in sorted(names, key=lambda name: not names[name]):
                yield events_file | {"event_column": name}, grade * names[name]

        yield from in_file({}, 1)
        for template, grade in self._events_files:
            yield from in_file({"events_file": template}, grade)

    def labelled_run(self, subject: Subject, file: File) -> EventRun:
        """Describe the events of a file whose path gives its class, without reading it."""
        label = code_key(self.reader.fields(file).get("label", ""))
        return EventRun(subject, [RecordedEvent(0, label, label=label)])

    def _event_runs(self, **changes: str) -> list[EventRun]:
        return [EventRun(None, run.events, run.sfreq, run.is_cut) for run in self.runs(**changes)]

    def decide_cue(self) -> None:
        """Where the path gives the class, start the trials at an event that every run has."""
        runs = self._event_runs()
        codes = find_cues(runs).classes
        later = ({code_key(event.code) for event in run.events if event.sample} for run in runs)
        if len(codes) in (1, 2) and not runs[0].is_cut and all(codes[0] in own for own in later):
            self.decide("cue", codes[:1], "the event that starts a trial")


def _sources_in(contents: Contents, *, with_signals: bool) -> dict[str, bool]:
    """List a run's tracks and the signals that may be triggers, and whether they are named so."""
    names = {name: bool(_CLASSES.search(name) or is_trigger_name(name)) for name in contents.tracks}
    for signal in contents.signals if with_signals and not contents.is_cut else ():
        if signal.read_error or signal.is_typed_trigger or signal.name in names:
            continue
        if signal.kind == "trigger":
            names |= {} if is_noise(level_of(signal)) else {signal.name: True}
        elif signal.kind in ("eeg", "other", "unsure") and not electrode_of(signal.name):
            are_codes = oddity_of(signal.samples) is Oddity.STEPS and not (signal.samples % 1).any()
            names |= {signal.name: False} if are_codes or is_stepwise(signal.samples) else {}
    names.pop(contents.event_source, None)
    return {name: is_named for name, is_named in names.items() if not _NO_CLASSES.fullmatch(name)}
