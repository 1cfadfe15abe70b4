"""Finding the signals among the variables of a MAT file, and what belongs to each."""

import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from bciexp.dsp import Array
from bciexp.errors import DataError, NoRecording, listing, unknown

Variables = dict[str, Array]
"""By their paths, such as ``mrk.pos``."""

TIMES = r"times?|t"
_SPLIT_PART = re.compile(r"(?i)_?(train(ing)?|test(ing)?|val(id(ation)?)?|eval)(?![a-z])_?")
_CLASS = re.compile(r"(?i)left|right|rest|feet|foot|tongue|idle")


class SignalArray(NamedTuple):
    """An array of signals.

    Attributes
    ----------
    data : (...), as it is stored
    nearby : the variables that may describe it, nearest first
    label : its class, where each class has an array
    """

    name: str
    data: Array
    nearby: Variables
    label: str = ""
    notes: tuple[str, ...] = ()


def signal_arrays_in(top: dict[str, Any], wanted: str | None, file: object) -> list[SignalArray]:
    """One for each run.

    Runs are the structs of a cell array, or arrays of the same name in several structs or parts of
    a split, or an array for each class. Otherwise the largest array is the only run.
    """
    variables = dict(_flattened(top))
    cells = [own for own in top.values() if isinstance(own, list) and own]
    cells = [own for own in cells if all(isinstance(item, dict) for item in own)]
    runs = [dict(_flattened(own)) for own in cells[0]] if len(cells) == 1 else []
    if runs and all(map(_possible_signals, runs)):
        shared = {name: own for name, own in variables.items() if own.ndim < 2}
        return [source for own in runs for source in _signal_arrays(shared | own, wanted, file)]
    return _signal_arrays(variables, wanted, file)


def variables_named(variables: Variables, pattern: str) -> Iterator[tuple[str, Array]]:
    """Those whose name, or the end of whose path, matches. Each is an array (...) as stored."""
    ending = re.compile(rf"(?i)(.*\.)?({pattern})")
    for name, own in variables.items():
        if ending.fullmatch(name) or ending.fullmatch(_SPLIT_PART.sub("", name)):
            yield name, own


def is_numeric(value: Array) -> bool:
    """Whether an array (...) holds numbers."""
    return value.dtype.kind in "biuf"


def is_text(value: Array) -> bool:
    """Whether an array (...) holds text."""
    return value.dtype.kind == "U"


def _signal_arrays(variables: Variables, wanted: str | None, file: object) -> list[SignalArray]:
    if not (arrays := _possible_signals(variables)):
        cause = f"{file} holds {listing(variables) or 'nothing'}, but no array of signals"
        raise NoRecording(f"{cause}. If it is no recording, leave it out with `pattern`")
    pool = dict(variables_named(arrays, re.escape(wanted))) if wanted else arrays
    if not pool:
        raise DataError(f"{file} has {unknown('array', wanted, arrays)}")
    first = max(pool, key=lambda name: pool[name].size)
    large = [name for name in arrays if 10 * arrays[name].size > arrays[first].size]
    # Such as train.x and test.x, or x_train and x_test; or left and right.
    alike = [n for n in pool if n in large and _base_name(n) == _base_name(first)]
    classes = [
        n for n in pool if n in large and _CLASS.search(n) and pool[n].ndim == pool[first].ndim
    ]
    is_by_class = len(classes) > 1 and first in classes
    chosen = classes if is_by_class else alike
    rivals = [] if wanted else [name for name in large if name not in chosen]
    note = f"{listing(chosen)} is read, and not {listing(rivals)}. `variable` chooses"
    return [
        SignalArray(
            name,
            arrays[name],
            _nearby(name, variables, large),
            _class_in(name) if is_by_class else "",
            (note,) if rivals else (),
        )
        for name in chosen
    ]


def _nearby(signal: str, variables: Variables, signals: list[str]) -> Variables:
    """The variables that may describe a signal, those of its own struct first.

    Those in another signal's struct, or of another part of a split, are left out.
    """
    home = signal.rpartition(".")[0]
    homes = {name.rpartition(".")[0] for name in signals}
    others = tuple(f"{own}." for own in homes if own and not f"{home}.".startswith(f"{own}."))
    names = [
        name
        for name in variables
        if name not in signals
        and not name.startswith(others)
        and _split_part(name) in ("", _split_part(signal))
    ]
    names.sort(key=lambda name: (name.rpartition(".")[0] != home, name.count(".")))
    return {name: variables[name] for name in names}


def _split_part(name: str) -> str:
    """The first letters of train, test or the like, if the name has such a word."""
    return found[1].lower()[:3] if (found := _SPLIT_PART.search(name)) else ""


def _base_name(name: str) -> str:
    """``x`` for both ``train.X`` and ``x_test``."""
    return _SPLIT_PART.sub("", name.rpartition(".")[2]).lower()


def _class_in(name: str) -> str:
    return next(own for own in reversed(name.split(".")) if _CLASS.search(own))


def _possible_signals(variables: Variables) -> Variables:
    return {
        name: own
        for name, own in variables.items()
        if is_numeric(own) and 2 <= own.ndim <= 5 and own.size and max(own.shape) >= 16
        if not re.fullmatch(rf"(?i)(.*\.)?({TIMES}|sampleinfo|trialinfo|trl|ica\w+)", name)
    }


def _flattened(mapping: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Array]]:
    """Every variable and field that is an array of numbers or of text."""
    for name, value in mapping.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}.")
            continue
        with suppress(ValueError):  # cells of unlike shapes
            array = np.asarray(_to_shortest(value) if isinstance(value, list) else value)
            if is_numeric(array) or is_text(array):
                yield prefix + name, np.char.strip(array) if is_text(array) else array


def _to_shortest(cells: list[Any]) -> list[Any]:
    """FieldTrip's trials may differ in length. No window can use more than all of them have."""
    if cells and all(isinstance(own, np.ndarray) and own.ndim and own.size for own in cells):
        length = min(own.shape[-1] for own in cells)
        return [own[..., :length] for own in cells]
    return cells
