"""Find the arrays of signals among the variables of a user's MAT file.

No standard lays these files out, so sizes and names decide. Each array that is found is one run,
and comes with the variables that may describe it. ``mat`` takes the rate, the channels and the
events from those.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from bciexp.dsp import Array
from bciexp.errors import DataError, NoRecording, listing, unknown
from bciexp.findings import Finding

ArraysByPath = dict[str, Array]
"""Arrays of numbers or of text, by their paths in the file, such as ``mrk.pos``."""

TIME_NAMES = r"times?|t"
_NO_SIGNALS = re.compile(rf"(?i)(.*\.)?({TIME_NAMES}|sampleinfo|trialinfo|trl|ica\w+)")
_SPLIT_PART = re.compile(r"(?i)_?(train(ing)?|test(ing)?|val(id(ation)?)?|eval)(?![a-z])_?")
_CLASS_NAME = re.compile(r"(?i)left|right|rest|feet|foot|tongue|idle")


class SignalArray(NamedTuple):
    """The signals of one run.

    Attributes
    ----------
    name : the array's path in the file
    data : the array as it is stored, with its axes in any order
    nearby : the variables that may describe it, nearest first
    label : its class, if the file has an array for each class
    findings : a warning, if another array might be the signals
    """

    name: str
    data: Array
    nearby: ArraysByPath
    label: str
    findings: list[Finding]


def signal_arrays_in(stored: dict[str, Any], wanted: str | None, file: object) -> list[SignalArray]:
    """Find the signals of each run among a file's variables. ``wanted`` is the setting `variable`.

    Runs are the structs of a cell array, or arrays of the same name in several structs or parts of
    a split, or an array for each class. Otherwise the largest array is the only run.
    """
    variables = dict(_flattened(stored))
    cells = [value for value in stored.values() if _is_cell_of_structs(value)]
    runs = [dict(_flattened(fields)) for fields in cells[0]] if len(cells) == 1 else []
    if not runs or not all(map(_possible_signals, runs)):
        return _choose_signals(variables, wanted, file)
    shared = {name: array for name, array in variables.items() if array.ndim < 2}
    return [array for run in runs for array in _choose_signals(shared | run, wanted, file)]


def variables_named(variables: ArraysByPath, pattern: str) -> ArraysByPath:
    """Select the variables whose path ends in a match, with or without a word such as train."""
    ending = re.compile(rf"(?i)(.*\.)?({pattern})")
    return {
        name: array
        for name, array in variables.items()
        if ending.fullmatch(name) or ending.fullmatch(_SPLIT_PART.sub("", name))
    }


def is_numeric(array: Array) -> bool:
    return array.dtype.kind in "biuf"


def is_text(array: Array) -> bool:
    return array.dtype.kind == "U"


def _is_cell_of_structs(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(item, dict) for item in value)


def _flattened(fields: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Array]]:
    """Yield every variable and field that is an array of numbers or of text, with its path."""
    for name, value in fields.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}.")
            continue
        with suppress(ValueError):  # cells of unlike shapes
            array = np.asarray(_cut_to_shortest(value) if isinstance(value, list) else value)
            if is_numeric(array):
                yield prefix + name, array
            elif is_text(array):
                yield prefix + name, np.char.strip(array)


def _cut_to_shortest(cells: list[Any]) -> list[Any]:
    """Cut arrays to one length. FieldTrip's trials may differ, and a window must fit them all."""
    if cells and all(isinstance(cell, np.ndarray) and cell.ndim and cell.size for cell in cells):
        length = min(cell.shape[-1] for cell in cells)
        return [cell[..., :length] for cell in cells]
    return cells


def _possible_signals(variables: ArraysByPath) -> ArraysByPath:
    possible = {}
    for name, array in variables.items():
        is_shaped_so = 2 <= array.ndim <= 5 and array.size and max(array.shape) >= 16
        if is_shaped_so and is_numeric(array) and not _NO_SIGNALS.fullmatch(name):
            possible[name] = array
    return possible


def _choose_signals(variables: ArraysByPath, wanted: str | None, file: object) -> list[SignalArray]:
    """Choose the largest array, and those that are other runs or other classes of the same kind."""
    arrays = _possible_signals(variables)
    if not arrays:
        cause = f"{file} holds {listing(variables) or 'nothing'}, but no array of signals"
        raise NoRecording(f"{cause}. If it is no recording, leave it out with `pattern`")
    allowed = variables_named(arrays, re.escape(wanted)) if wanted else arrays
    if not allowed:
        raise DataError(f"{file} has {unknown('array', wanted, arrays)}")
    largest = max(allowed, key=lambda name: arrays[name].size)
    large = [name for name in arrays if 10 * arrays[name].size > arrays[largest].size]
    candidates = [name for name in large if name in allowed]
    classes = [
        name
        for name in candidates
        if _CLASS_NAME.search(name) and arrays[name].ndim == arrays[largest].ndim
    ]
    is_by_class = len(classes) > 1 and largest in classes  # such as left and right
    if is_by_class:
        chosen = classes
    else:  # such as train.x and test.x, or x_train and x_test
        chosen = [name for name in candidates if _base_name(name) == _base_name(largest)]
    findings = []
    rivals = [name for name in large if name not in chosen]
    if rivals and not wanted:
        text = f"{listing(chosen)} is read, and not {listing(rivals)}. `variable` chooses"
        findings.append(Finding("guessed_variable", text))
    return [
        SignalArray(
            name=name,
            data=arrays[name],
            nearby=_nearby_variables(name, variables, large),
            label=_class_in(name) if is_by_class else "",
            findings=findings,
        )
        for name in chosen
    ]


def _nearby_variables(signal: str, variables: ArraysByPath, all_signals: list[str]) -> ArraysByPath:
    """Return the variables that may describe a signal, those of its own struct first.

    Those in another signal's struct, or of another part of a split, are left out.
    """
    home = _struct_of(signal)
    other_structs = tuple(
        f"{struct}."
        for struct in map(_struct_of, all_signals)
        if struct and not f"{home}.".startswith(f"{struct}.")
    )
    names = [
        name
        for name in variables
        if name not in all_signals
        and not name.startswith(other_structs)
        and _split_part(name) in ("", _split_part(signal))
    ]
    names.sort(key=lambda name: (_struct_of(name) != home, name.count(".")))
    return {name: variables[name] for name in names}


def _struct_of(path: str) -> str:
    return path.rpartition(".")[0]


def _split_part(path: str) -> str:
    """Return the first letters of train, test or the like, if a path has such a word."""
    match = _SPLIT_PART.search(path)
    return match[1].lower()[:3] if match else ""


def _base_name(path: str) -> str:
    """Return ``x`` for both ``train.X`` and ``x_test``."""
    return _SPLIT_PART.sub("", path.rpartition(".")[2]).lower()


def _class_in(path: str) -> str:
    """Return the last part of a path that names a class."""
    return next(part for part in reversed(path.split(".")) if _CLASS_NAME.search(part))
