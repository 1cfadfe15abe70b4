"""Recordings among the variables of a MAT file, which no standard lays out."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bciexp.dsp import Array
from bciexp.errors import DataError, listing, unknown
from bciexp.io.archive import File
from bciexp.io.contents import WHOLE, Contents, Signal
from bciexp.io.events import code_text
from bciexp.io.mat_axes import as_trials, guessed_axes
from bciexp.io.mat_files import checked_mat, variables_of
from bciexp.io.mne_files import reading
from bciexp.io.options import Options, no_rate
from bciexp.io.recording import Advice, Event, Run
from bciexp.io.units import MICROVOLTS

Variables = dict[str, Any]
"""By their paths, such as ``mrk.pos``."""

_RATE = r"fs|sfreq|s_?rate|sr|fsample|sampl(e|ing)_?(rate|freq(uency)?)|sampfreq"
_NAMES = r"(ch|chan|channel|electrode)s?_?(names?|labels?)?|clab|chanlocs\.labels|label"
_LABELS = r"y|y_dec|(class|true|trial)?_?labels?|classes|targets?|trialinfo|events?\.type|typ"
_LEVELS = rf"{_LABELS}|markers?|trig(gers?)?|events?|stim"
_POSITIONS = r"pos|trial|t|onsets?|cues?|trig|events?\.latency"
_CLASS_NAMES = r"class_?names?|classes"
_TIMES = r"times?|t"


def read_mat(file: File, options: Options) -> dict[Run, Contents]:
    """A cell array of structs with a signal in each holds several runs."""
    file.require_fit()
    with reading(file, "Copy it again, or save it with -v7", "MAT") as path:
        checked_mat(path)
        top = variables_of(path)
    lists = [own for value in top.values() if (own := _structs(value))]
    runs = [dict(_flattened(own)) for own in lists[0]] if len(lists) == 1 else []
    if not runs or not all(map(_arrays, runs)):
        return {WHOLE: _contents(dict(_flattened(top)), file, options)}
    shared = {name: value for name, value in _flattened(top) if np.ndim(value) < 2}
    found = (_contents(shared | own, file, options) for own in runs)
    return {Run("", "", number): own for number, own in enumerate(found, 1)}


def _contents(variables: Variables, file: File, options: Options) -> Contents:
    name, notes = _signal_name(variables, file, options.variable)
    data = variables[name]
    rest = {key: own for key, own in variables.items() if key != name}
    rates = [float(own) for _, own in _named(rest, _RATE) if _is_numeric(own) and not own.ndim]
    if not (sfreq := next((own for own in rates if 0 < own < 1e6), options.sfreq)):
        raise no_rate(f"{file} has {name} of the shape {data.shape}, but no rate such as fs")
    texts = (own for _, own in _named(rest, _NAMES) if _is_text(own) and own.ndim == 1)
    names = next((own.tolist() for own in texts if len(set(own)) == len(own) in data.shape), None)
    n_channels = len(names or options.channel_names or ())
    asked = options.event_column and re.escape(options.event_column)
    vectors = [(key, _codes(own)) for key, own in _named(rest, asked or _LEVELS) if own.ndim]
    vectors = [(key, own) for key, own in vectors if own.ndim == 1 and own.tolist() != names]
    if asked and not vectors:
        raise DataError(f"{file} has {unknown('list of labels', options.event_column, rest)}")
    axes, is_sure = options.axes, True
    if axes is None:
        axes, is_sure = guessed_axes(data.shape, n_channels, [len(own) for _, own in vectors])
    data, classes = as_trials(data, axes, f"{file}: {name}")
    if not is_sure:
        shape = " by ".join(f"{n} ({a})" for n, a in zip(variables[name].shape, axes, strict=True))
        notes.append(f"{name} is taken to be {shape}. If it is not, set `axes`")
    if names is None or len(names) != data.shape[-2]:
        names = [f"Ch{index + 1}" for index in range(data.shape[-2])]
    scale = MICROVOLTS[options.unit or "uV"]
    signals = [
        Signal(own, np.multiply(data[..., index, :], scale, dtype=float), scale=scale)
        for index, own in enumerate(names)
    ]
    advice = {} if is_sure else {"axes": Advice(axes, f"a guess for {variables[name].shape}")}
    contents = Contents("MAT", sfreq, signals, notes=notes, advice=advice)
    if contents.is_cut:
        return _with_labels(contents, rest, vectors, classes)
    return _with_cues(contents, rest, vectors)


def _with_labels(
    contents: Contents, rest: Variables, vectors: Sequence[tuple[str, Array]], classes: Array | None
) -> Contents:
    count = len(contents.signals[0].samples)
    fitting = [(key, own) for key, own in vectors if len(own) == count]
    source, codes = fitting[0] if fitting else ("", [""] * count if classes is None else classes)
    cue = 0
    for _, times in _named(rest, _TIMES):
        if _is_numeric(times) and times.shape[-1:] == (contents.n_samples,):
            first = times.reshape(-1, contents.n_samples)[0]
            cue = int(np.abs(first).argmin()) if first[0] < 0 < first[-1] else 0
    return replace(contents, events=_events([cue] * count, codes, source, rest), source=source)


def _with_cues(
    contents: Contents, rest: Variables, vectors: Sequence[tuple[str, Array]]
) -> Contents:
    """From positions that count from 1 with a label for each, or from a code for every sample."""
    for source, codes in vectors:
        if len(codes) == contents.n_samples and _is_numeric(codes):
            trigger = Signal(source, codes.astype(float), "trigger", "a trigger signal")
            return replace(contents, signals=[*contents.signals, trigger])
        for key, own in _named(rest, _POSITIONS):
            fits = key != source and _is_numeric(own) and own.shape == codes.shape and own.size
            if fits and own.min() >= 0 and contents.sfreq < own.max() < 1e12:
                events = _events(np.round(own - 1.0).astype(int).tolist(), codes, source, rest)
                return replace(contents, events=events, source=source)
    return contents


def _events(samples: Sequence[int], codes: Any, source: str, rest: Variables) -> list[Event]:
    """Where the classes have names, 1 is the first of them."""
    named = (own for _, own in _named(rest, _CLASS_NAMES) if _is_text(own) and own.ndim == 1)
    names = {str(number): name for number, name in enumerate(next(named, []), 1)}
    texts = ["" if code != code else code_text(code) for code in codes]
    if not set(texts) - {""} <= set(names):
        names = {}
    return [
        Event(sample, code_text(names.get(text, text)), source, (text,) if names else ())
        for sample, text in zip(samples, texts, strict=True)
    ]


def _signal_name(variables: Variables, file: File, wanted: str | None) -> tuple[str, list[str]]:
    arrays = _arrays(variables)
    if wanted:
        if not (found := next(_named(arrays, re.escape(wanted)), None)):
            raise DataError(f"{file} has {unknown('array', wanted, arrays)}")
        return found[0], []
    if not arrays:
        cause = f"{file} holds {listing(variables) or 'nothing'}, but no array of signals"
        raise DataError(f"{cause}. If it is no recording, leave it out with `pattern`")
    largest = max(arrays, key=lambda name: arrays[name].size)
    if rivals := [n for n in arrays if n != largest and 10 * arrays[n].size > arrays[largest].size]:
        return largest, [f"{largest} is read, and not {listing(rivals)}. `variable` chooses"]
    return largest, []


def _arrays(variables: Variables) -> Variables:
    return {
        name: own
        for name, own in variables.items()
        if _is_numeric(own) and 2 <= own.ndim <= 5 and own.size and max(own.shape) >= 16
        if not re.fullmatch(rf"(?i)(.*\.)?({_TIMES}|sampleinfo|trl|ica\w+)", name)
    }


def _codes(values: Array) -> Array:
    """A matrix with a single 1 for each trial gives that one's position, from 1."""
    if _is_numeric(values) and values.ndim == 2:
        rows = values if values.shape[0] >= values.shape[1] else values.T
        is_marks = np.isin(rows, (0, 1)).all() and (rows.sum(axis=1) == 1).all()
        return rows.argmax(axis=1) + 1 if is_marks else values
    return values


def _named(variables: Variables, pattern: str) -> Iterator[tuple[str, Array]]:
    """Those whose name, or the end of whose path, matches."""
    ending = re.compile(rf"(?i)(.*\.)?({pattern})")
    return ((name, own) for name, own in variables.items() if ending.fullmatch(name))


def _flattened(mapping: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Array]]:
    """Every variable and field that is an array of numbers or of text. Like cells are stacked."""
    for name, value in mapping.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}.")
        elif (
            not isinstance(value, list)
            or len({np.shape(v) for v in value if not isinstance(v, list)}) == 1
        ):
            try:
                array = np.asarray(value)
            except ValueError:
                continue
            if array.dtype.kind in "biufU":
                yield prefix + name, np.char.strip(array) if _is_text(array) else array


def _structs(value: Any) -> list[dict[str, Any]]:
    is_structs = isinstance(value, list) and all(isinstance(own, dict) for own in value)
    return value if is_structs else []


def _is_numeric(value: Array) -> bool:
    return value.dtype.kind in "biuf"


def _is_text(value: Array) -> bool:
    return value.dtype.kind == "U"
