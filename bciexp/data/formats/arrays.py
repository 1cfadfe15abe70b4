"""The one reader of arrays, from whichever kind of file they come.

The setting `variable` says which arrays are signals, and `axes` what their axes are. Each of them
is a run, continuous or cut into epochs. The variables near it give the rate, the channels and the
cues by their usual names, and each list that fits the run becomes a track of labels.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bciexp.data.archive import File
from bciexp.data.contents import Axis, Contents, ReadOptions, Signal
from bciexp.data.electrodes import electrode_of, numbered_channels
from bciexp.data.event_codes import REJECTED, code_text
from bciexp.data.formats.array_files import PICKLED, Variables
from bciexp.data.formats.table_header import headset_by_columns
from bciexp.data.path_patterns import pattern_regex
from bciexp.data.recording import (
    ADDRESS_NAMES,
    RecordedEvent,
    RecordingTime,
    Run,
    identifier,
    is_rate,
)
from bciexp.data.timestamps import (
    agreed_rate,
    are_timestamps,
    is_unix_time,
    time_breaks,
    unix_ticks_per_second,
    when_by_timestamps,
)
from bciexp.data.triggers import exact_codes, trigger_events
from bciexp.dsp import Array
from bciexp.dsp.arrays import plateaus
from bciexp.errors import DataError, NoRecording, counted, listing, unknown

# The usual names of variables, as regular expressions.
_LABELS = (
    r"y|y_dec|(class|true|trial)?_?labels?|class(es)?|targets?|trialinfo|events?\.type|e?type?|"
    r"mark(ers?|onsignal)|trig(gers?)?|(\w+_)?events?|event_?(type|code|id|label)s?|stim"
)
_RATE = r"fs|sfreq|s_?rate|sr|fsample|sampl(e|ing)_?(rate|freq(uency)?)(_hz)?|sampfreq"
_CHANNELS = r"(eeg_?)?(ch|chan|channel|electrode)s?_?(names?|labels?)?|clab|chanlocs\.labels|label"
_FLICKERS = r"(stim_?)?freq(uencie)?s"
_CUE_POSITIONS = r"e?pos|trial|t|onsets?|cues?|trig|events?[._](latency|samples?|onsets?)|mrk\.time"
_REJECTED_TRIALS = r"(is_?)?(art[ie]facts?|rejected|bad_?trials?)"
_CLASS_NAMES = r"class_?names?|classes"
_TIMES = r"time(_?stamp)?s?|t"
_NOT_SIGNALS = rf"{_TIMES}|sampleinfo|trialinfo|trl|ica\w+"

SUBSET_WORD = re.compile(r"(?i)_?(train(ing)?|test(ing)?|val(id(ation)?)?|eval)(?![a-z])_?")
_MOST_CHANNELS = 1000
_MOST_CODES = 100  # a longer list of distinct values holds no labels


class ArrayRun(NamedTuple):
    """One array of signals as it is stored, and the variables ``nearby``, nearest first."""

    name: str
    data: Array
    nearby: Variables

    def lists(self, pattern: str, kinds: str = "iuf") -> list[Array]:
        """Return the 1-D variables of these names that are as long as some axis."""
        lists = (array for array in _named(self.nearby, pattern).values() if array.ndim == 1)
        return [one for one in lists if one.dtype.kind in kinds and one.size in self.data.shape]

    @property
    def channels(self) -> list[str]:
        placed = [
            names for names in self.lists(".*", "U") if all(map(electrode_of, names.tolist()))
        ]
        names = (names.tolist() for names in [*self.lists(_CHANNELS, "U"), *placed])
        return next((one for one in names if len(set(one)) == len(one)), [])

    @property
    def flickers(self) -> list[float]:
        return next((hz.tolist() for hz in self.lists(_FLICKERS)), [])

    @property
    def times(self) -> Array | None:
        """A time for each sample, or for epochs perhaps (n_trials, n_samples)."""
        arrays = (array for array in _named(self.nearby, _TIMES).values() if _is_numeric(array))
        return next((a for a in arrays if a.shape[-1:] == (max(self.data.shape),)), None)

    def number(self, pattern: str) -> float | None:
        arrays = _named(self.nearby, pattern).values()
        return next((float(a) for a in arrays if _is_numeric(a) and not a.ndim), None)


def signal_arrays(variables: Variables, file: object, wanted: str | None = None) -> Variables:
    """Return the arrays that may be signals: the large ones among those that ``wanted`` names."""
    arrays = {
        name: array
        for name, array in variables.items()
        if _is_numeric(array) and 2 <= array.ndim <= 5 and array.size and max(array.shape) >= 16
        if not _is_named(name, _NOT_SIGNALS)
        if _as_codes(name, array) is array and not _is_event_matrix(array)
    }
    if not arrays:
        cause = f"{file} holds {_shapes(variables) or 'nothing'}, but no channels by samples"
        cure = _pickle_advice(variables) or "If it is no recording, list it in `exclude`"
        raise NoRecording(f"{cause}. {cure}")
    if wanted is None:  # a picture is made of bytes
        arrays = {name: a for name, a in arrays.items() if a.dtype.itemsize > 1} or arrays
    elif matched := {name: arrays[name] for name in arrays if _fields(name, wanted) is not None}:
        arrays = matched
    else:
        raise DataError(f"{file} has {unknown('array', wanted, arrays)}")
    largest = max(arrays, key=lambda name: arrays[name].size)
    return {
        name: array
        for name, array in arrays.items()
        if 10 * array.size > arrays[largest].size or short_name(name) == short_name(largest)
    }


def runs_in(variables: Variables, file: object, wanted: str | None) -> list[ArrayRun]:
    """Pair each array of signals with the variables that are of no other struct or subset."""
    arrays = signal_arrays(variables, file, wanted)
    owners = {*arrays, *(name.rpartition(".")[0] for name in signal_arrays(variables, file))}
    owners |= {name.rpartition(".")[0] for name in arrays}
    runs = []
    for name, array in arrays.items():
        own = _enclosing(f"{name}.")
        nearby = [
            other
            for other in variables
            if other not in arrays and owners.intersection(_enclosing(other)) <= own
            if _subset_of(other) in ("", _subset_of(name))
        ]
        nearby.sort(key=lambda other: (-len(own & _enclosing(other)), other.count(".")))
        runs.append(ArrayRun(name, array, {other: variables[other] for other in nearby}))
    return runs


def array_contents(variables: Variables, file: File, options: ReadOptions) -> list[Contents]:
    """Read a file's arrays of signals. If there are several, they are runs numbered from 1."""
    runs = runs_in(variables, file, options.variable)
    # Runs that differ only in a number are in order. The others get one id, which gives no order.
    are_in_order = len({re.sub(r"\d+", "", run.name) for run in runs}) == 1
    all_contents = []
    for number, run in enumerate(runs, 1):
        fields = _fields(run.name, options.variable or "*") or {}
        contents = _contents(run, file, options, fields.get("label", ""))
        n_ids = len(contents.events) if contents.is_cut else 1
        columns = []
        for key, names in ADDRESS_NAMES.items():
            stored = _named(run.nearby, names.pattern.removeprefix("(?i)")).values()
            ids = fields.get(key) or next((a for a in stored if a.shape in ((), (n_ids,))), "")
            ids = number if key == "run" and len(runs) > 1 else ids
            columns.append(map(identifier, np.broadcast_to(ids, n_ids)))
        addresses = list(map(Run, *columns))
        when = contents.when._replace(run_ids=("", addresses[0].run if are_in_order else 0))
        all_contents.append(replace(contents, addresses=addresses, when=when))
    return all_contents


def _contents(run: ArrayRun, file: File, options: ReadOptions, label: str) -> Contents:
    shape = run.data.shape
    by_length: list[Axis] = ["channel", "sample"] if shape[0] <= shape[1] else ["sample", "channel"]
    axes = options.axes or (by_length if len(shape) == 2 else ["trial", "channel", "sample"])
    data = _in_standard_order(run.data, axes, f"{file}: {run.name}")
    rows = [np.asarray(data[..., row, :], float) for row in range(data.shape[-2])]
    names = run.channels if len(run.channels) == len(rows) else numbered_channels(len(rows))
    times = run.times if run.times is not None and run.times.shape[-1] == data.shape[-1] else None
    if data.ndim == 2 and names != run.channels:  # a headset's library may have added other rows
        names = (headset_by_columns([row[:100] for row in rows]) or (None, names))[1]
        times = next(filter(are_timestamps, rows), times)
    clock = None if times is None else np.atleast_2d(times)[0]
    clock = None if clock is None else clock / (unix_ticks_per_second(clock) or 1)
    if is_rate(stated_rate := run.number(_RATE) or 0):
        sfreq, clock = stated_rate, clock if clock is not None and is_unix_time(clock) else None
    else:
        sfreq, clock, _ = agreed_rate(clock, file, options.sfreq)
    contents = Contents(
        file.suffix[1:].upper(),
        sfreq,
        [Signal(name, row, has_unit=False) for name, row in zip(names, rows, strict=True)],
        when=RecordingTime(is_by_class="class" in axes),
        is_rate_assumed=sfreq != stated_rate and clock is None,
    )
    if contents.is_cut:
        contents = _as_epochs(contents, run, axes, times)
    elif clock is not None:
        breaks = time_breaks(clock, sfreq)
        contents = replace(contents, times=clock, breaks=breaks, when=when_by_timestamps(clock))
    contents = _without_missing_values(contents)
    labels = {name: a for name, a in run.nearby.items() if not np.array_equal(a, names)}
    contents = with_labels(contents, labels, event_column=options.event_column)
    if label:  # the whole array is of one class, so any other labels give only the onsets
        cues = contents.tracks.get(contents.event_source) or contents.events
        onsets = [cue for cue in cues if not cue.why_no_class] or [RecordedEvent(0, "")]
        events = [onset._replace(code=label) for onset in onsets]
        contents = replace(contents, events=events, event_source="")
    if advice := _pickle_advice(run.nearby):
        return contents.with_remark("pickled_arrays", advice)
    return contents


def _in_standard_order(data: Array, axes: Sequence[Axis], name: str) -> Array:
    """Rearrange signals to (n_channels, n_samples), or to (n_trials, n_channels, n_samples).

    An axis of classes is merged into the trials, so that the classes cycle: A, B, C, A, B, C.
    """
    has_each_once = axes.count("channel") == axes.count("sample") == 1
    if len(axes) != data.ndim or not has_each_once or axes.count("class") > 1:
        raise DataError(
            f"{name} has the shape {data.shape}, so `axes` needs {data.ndim} names: channel and "
            "sample once, class at most once, and trial for the rest"
        )
    if (n_channels := data.shape[axes.index("channel")]) > _MOST_CHANNELS:
        raise DataError(f"{name} would have {n_channels} channels. Check `axes`, or `exclude` it")
    order = ("trial", "class", "channel", "sample")
    data = data.transpose(sorted(range(data.ndim), key=lambda index: order.index(axes[index])))
    return data if data.ndim == 2 else data.reshape(-1, *data.shape[-2:])


def _without_missing_values(contents: Contents) -> Contents:
    """Bridge each NaN, so that filters can run, and mark its epoch or its samples as bad."""
    is_missing = np.any([np.isnan(signal.samples) for signal in contents.signals], axis=0)
    if not 0 < is_missing.mean() < 0.5:  # more are refused later
        return contents
    signals = []
    for signal in contents.signals:
        bridged = pd.Series(signal.samples.ravel()).interpolate(limit_direction="both")
        signals.append(replace(signal, samples=bridged.to_numpy().reshape(signal.samples.shape)))
    if not contents.is_cut:
        edges = np.flatnonzero(np.diff(is_missing, prepend=False, append=False)).tolist()
        return replace(
            contents, signals=signals, bad_spans=list(map(range, edges[::2], edges[1::2]))
        )
    trials = zip(contents.events, is_missing.any(axis=1), strict=True)
    events = [event._replace(flaw="with missing values" * bool(is_bad)) for event, is_bad in trials]
    return replace(contents, signals=signals, events=events)


def _as_epochs(
    contents: Contents, run: ArrayRun, axes: Sequence[Axis], times: Array | None
) -> Contents:
    """Give each epoch an event: at time 0 if that is known, and of its class along an axis."""
    n_trials = len(contents.signals[0].samples)
    cues = np.full(n_trials, np.clip(-(run.number("tmin") or 0) * contents.sfreq, -1e9, 1e9))
    if times is not None and times.shape[:-1] in ((), (n_trials,)):
        passes_zero = (times[..., 0] < 0) & (times[..., -1] > 0)
        cues = np.where(passes_zero, np.abs(times).argmin(axis=-1), cues)
    classes = [""]
    if "class" in axes:
        numbers = range(1, run.data.shape[axes.index("class")] + 1)
        has_flickers = len(run.flickers) == len(numbers)
        classes = [f"{hz:g}Hz" for hz in run.flickers] if has_flickers else list(map(str, numbers))
    codes = classes * (n_trials // len(classes))
    samples = np.nan_to_num(cues).round().astype(int).tolist()
    return replace(contents, events=list(map(RecordedEvent, samples, codes)))


def with_labels(
    contents: Contents,
    variables: Variables,
    file: File | None = None,
    event_column: str | None = None,
) -> Contents:
    """Make a track of each variable that can label a run. If they are a ``file``'s, one must.

    That is one label for the whole run, for each epoch or each sample, or for each of its cues.
    """
    tracks: dict[str, list[RecordedEvent]] = {}
    usual = []
    for name in variables:
        is_usual = _is_named(name, _LABELS)
        is_asked = bool(event_column) and _fields(name, event_column or "") is not None
        key = event_column if is_asked and event_column else short_name(name)
        events = key not in tracks and _track(contents, name, variables, is_usual or is_asked)
        if events:
            tracks[key] = events
            usual += [key] * is_usual
    if file and not tracks:
        shapes = _shapes(variables)
        needs = counted(len(contents.events), "trial") if contents.is_cut else "a continuous run"
        cure = "Give one for each" if contents.is_cut else "Give it the columns `onset` and `label`"
        cure = _pickle_advice(variables) or cure
        raise DataError(f"{file} holds {shapes}, which are no labels for {needs}. {cure}")
    source = next(iter(usual or (tracks if file else ())), "")
    return replace(contents, tracks=tracks, event_source=source)


def _track(
    contents: Contents, name: str, variables: Variables, is_named: bool
) -> list[RecordedEvent]:
    values, sfreq = variables[name], contents.sfreq
    codes = _as_codes(name, values)
    cues: Sequence[RecordedEvent] = contents.events if contents.is_cut else []
    if _is_event_matrix(values):  # MNE's events count the samples from 0
        codes = values[:, -1]
        cues = cues or [RecordedEvent(int(at) - contents.first_sample, "") for at in values[:, 0]]
    if codes.ndim > 1 or codes.dtype.kind == "V" or not codes.size:
        return []
    if not is_named and len(np.unique(codes.ravel()[:100_000])) > _MOST_CODES:
        return []
    if not codes.ndim:
        cues = cues or [RecordedEvent(0, "")]
        codes = np.repeat(codes, len(cues))
    elif not cues and len(codes) == contents.n_samples:
        if _is_numeric(codes):
            return trigger_events(exact_codes(codes.astype(float)), name, sfreq)
        starts, codes, _ = plateaus(codes)
        cues = [RecordedEvent(sample, "") for sample in starts.tolist()]
    elif not cues:
        first = int(not contents.format.startswith(("NP", "H")))  # MATLAB counts from 1
        cues = [RecordedEvent(at - first, "") for at in _cues_for(name, variables, codes, sfreq)]
    return _labelled(cues, codes, name, variables) if len(cues) == len(codes) else []


def _cues_for(labels_name: str, variables: Variables, labels: Array, sfreq: float) -> list[int]:
    """Find the samples of the cues that go with a list of labels; [] if there are none."""
    for name, positions in _named(variables, _CUE_POSITIONS).items():
        fits = name != labels_name and _is_numeric(positions) and positions.shape == labels.shape
        # Values that all lie in the first second are more likely seconds or codes than samples.
        if fits and positions.min() >= 0 and sfreq < positions.max() < 1e12:
            # The Berlin toolbox's `mrk.time` is in milliseconds.
            samples = positions * (sfreq / 1000 if name.endswith("time") else 1.0)
            return list(np.round(samples).astype(int).tolist())
    return []


def _labelled(
    cues: Sequence[RecordedEvent], codes: Array, source: str, variables: Variables
) -> list[RecordedEvent]:
    """Give cues their codes, with the file's class names and rejection flags if it has them."""
    texts = ["" if text.lower() in ("nan", "n/a") else text for text in map(code_text, codes)]
    lists = (a for a in _named(variables, _CLASS_NAMES).values() if a.dtype.kind == "U" and a.ndim)
    names = list(next(lists, ()))
    class_names = {str(number): str(name) for number, name in enumerate(names, "0" not in texts)}
    if not set(texts) <= {"", *class_names}:  # the codes are not the numbers of those classes
        class_names = {}
    flags = (a for a in _named(variables, _REJECTED_TRIALS).values() if a.shape == codes.shape)
    rejections = next((a for a in flags if np.isin(a, (0, 1)).all()), np.zeros(len(texts)))
    return [
        cue._replace(
            code=code_text(class_names.get(text, text)),
            source=source,
            aliases=(text,) if class_names else (),
            flaw=REJECTED if is_rejected else cue.flaw,
        )
        for cue, text, is_rejected in zip(cues, texts, rejections, strict=True)
    ]


def label_counts(variables: Variables) -> list[int]:
    """Return the length of each list of which some values repeat, as labels do."""
    lists = {name: _as_codes(name, values) for name, values in variables.items()}
    lists |= {name: a[:, -1] for name, a in variables.items() if _is_event_matrix(a)}
    counts = {name: len(a) for name, a in lists.items() if a.ndim == 1 and len(set(a)) < len(a)}
    return list((_named(counts, _LABELS) or counts).values())


def _as_codes(name: str, values: Array) -> Array:
    """Reduce a matrix of labels to one code for each trial. Other arrays stay as they are."""
    if not (_is_numeric(values) and values.ndim == 2 and values.size):
        return values
    if name.endswith("trialinfo"):  # FieldTrip has the trigger's code in the first column
        return values[:, 0]
    rows = values if values.shape[0] >= values.shape[1] else values.T  # a row per trial
    is_one_hot = np.isin(rows[:100], (0, 1)).all() and (rows.sum(axis=1) == 1).all()
    return rows.argmax(axis=1) + 1 if is_one_hot else values


def _is_event_matrix(array: Array) -> bool:
    """Tell whether each row is a sample, perhaps a second number, and a code."""
    if not (_is_numeric(array) and array.ndim == 2 and array.shape[1] in (2, 3) and len(array) > 1):
        return False
    steps = np.diff(array[:, 0].astype(float))
    return bool((steps >= 0).all() and np.mean(steps) > 4 and not (array[:, 0] % 1).any())


def _fields(name: str, wanted: str) -> dict[str, str] | None:
    """Match a variable's path with a setting. ``y`` also matches ``mrk.y`` and ``y_train``."""
    if not re.search(r"[{*?]", wanted):
        return {} if _is_named(name, re.escape(wanted)) else None
    match = pattern_regex(wanted, "variable").fullmatch(name)
    return match and match.groupdict()


def _is_named(path: str, pattern: str) -> bool:
    """Tell whether a variable's path ends in such a name, with or without a subset's word."""
    ending = rf"(?i)(.*\.)?({pattern})"
    return bool(re.fullmatch(ending, path) or re.fullmatch(ending, SUBSET_WORD.sub("", path)))


def _named(variables: dict[str, Any], pattern: str) -> dict[str, Any]:
    return {name: value for name, value in variables.items() if _is_named(name, pattern)}


def short_name(path: str) -> str:
    """Return ``x`` for both ``train.x`` and ``x_test``."""
    name = path.rpartition(".")[2]
    return SUBSET_WORD.sub("", name) or name


def _enclosing(path: str) -> set[str]:
    return {"", *(path[: dot.start()] for dot in re.finditer(r"\.", path))}


def _subset_of(path: str) -> str:
    """Return the subset that a path names, or "". Three letters make train and training equal."""
    match = SUBSET_WORD.search(path)
    return match[1].lower()[:3] if match else ""


def _shapes(variables: Variables) -> str:
    return listing(f"{name} {values.shape}" for name, values in variables.items())


def _is_numeric(array: Array) -> bool:
    return array.dtype.kind in "biuf"


def _pickle_advice(variables: Variables) -> str:
    names = listing(name for name, array in variables.items() if array.dtype == PICKLED.dtype)
    cure = "Save numbers in arrays of one shape, and text with .astype(str)"
    return names and f"Python objects, as in {names}, are never unpickled. {cure}"
