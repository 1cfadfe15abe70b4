"""Read a user's MAT file, guessing its structure from the shapes and names of its variables.

Each array of signals is one run, either continuous or cut into epochs. The other variables are
searched by their usual names for the rate, the channels, the labels and the cues. Their lengths
show what the array's axes mean.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bciexp.data.archive import File
from bciexp.data.contents import WHOLE_FILE, Axis, Contents, ReadOptions, Signal, no_rate_error
from bciexp.data.electrodes import numbered_channels
from bciexp.data.event_codes import REJECTED, code_text
from bciexp.data.formats.mat_file import read_variables, require_safe_mat
from bciexp.data.formats.through_mne import opened_for_library
from bciexp.data.recording import MICROVOLTS, Advice, RecordedEvent, RecordingTime, Run, is_rate
from bciexp.data.triggers import trigger_events
from bciexp.dsp import Array
from bciexp.errors import DataError, NoRecording, listing, unknown
from bciexp.findings import Finding

# The usual names of variables, as regular expressions.
_RATE = r"fs|sfreq|s_?rate|sr|fsample|sampl(e|ing)_?(rate|freq(uency)?)|sampfreq"
_CHANNELS = r"(ch|chan|channel|electrode)s?_?(names?|labels?)?|clab|chanlocs\.labels|label"
_FLICKER_FREQUENCIES = r"(stim_?)?freq(uencie)?s"
_LABELS = (
    r"y|y_dec|(class|true|trial)?_?labels?|classes|targets?|trialinfo|events?\.type|typ|markers?|"
    r"trig(gers?)?|(\w+_)?events?|stim"
)
_CUE_POSITIONS = r"pos|trial|t|onsets?|cues?|trig|events?\.latency|mrk\.time"
_REJECTED_TRIALS = r"(is_?)?(art[ie]facts?|rejected|bad_?trials?)"
_CLASS_NAMES = r"class_?names?|classes"
_TIMES = r"times?|t"

_ArraysByPath = dict[str, Array]
"""Arrays of numbers or of text, by their paths in the file, such as ``mrk.pos``."""

_NOT_SIGNALS = re.compile(rf"(?i)(.*\.)?({_TIMES}|sampleinfo|trialinfo|trl|ica\w+)")
_SUBSET_WORD = re.compile(r"(?i)_?(train(ing)?|test(ing)?|val(id(ation)?)?|eval)(?![a-z])_?")
_CLASS_WORD = re.compile(r"(?i)left|right|rest|feet|foot|tongue|idle")
_MAX_AXES = 5
_MIN_SAMPLES = 16
_LARGE_SIZE_RATIO = 10  # an array within this factor of the largest may be another run
_MAX_POSITION = 1e12  # a larger number cannot be a sample index


class _MatRun(NamedTuple):
    """One run as the file has it: an array of signals, and the variables around it.

    Attributes
    ----------
    name : the array's path in the file, such as ``data.left.x``
    data : the array as it is stored, with its axes in any order
    nearby : the variables that may describe it, nearest first
    label : its class if the file has an array for each class, else ""
    findings : a warning, if another array might be the signals
    """

    name: str
    data: Array
    nearby: _ArraysByPath
    label: str
    findings: list[Finding]

    def numbers_named(self, pattern: str) -> list[Array]:
        return list(filter(_is_numeric, _variables_named(self.nearby, pattern).values()))

    def lists_of_text_named(self, pattern: str) -> list[list[str]]:
        arrays = _variables_named(self.nearby, pattern).values()
        return [array.tolist() for array in arrays if array.dtype.kind == "U" and array.ndim == 1]


def read_mat(file: File, options: ReadOptions) -> dict[Run, Contents]:
    """Read the runs of a file. If there are several, they are numbered from 1."""
    file.require_fits_in_memory()
    with opened_for_library(file, "Copy it again, or save it with -v7", "MAT") as path:
        require_safe_mat(path)
        variables = read_variables(path)
    mat_runs = _runs_in(variables, options.variable, file)
    if len(mat_runs) == 1:
        return {WHOLE_FILE: _contents(mat_runs[0], file, options)}
    # Runs from one cell array share a name, and are in time order. Separate variables, such as
    # left and right, have no known order. Giving them all the same id, 0, says so.
    are_in_order = len({mat_run.name for mat_run in mat_runs}) == 1
    contents_by_run = {}
    for number, mat_run in enumerate(mat_runs, 1):
        contents = _contents(mat_run, file, options)
        id_in_path, id_in_file = "", number if are_in_order else 0
        when = contents.when._replace(run_ids=(id_in_path, id_in_file))
        contents_by_run[Run(subject="", session="", run=number)] = replace(contents, when=when)
    return contents_by_run


def _contents(mat_run: _MatRun, file: File, options: ReadOptions) -> Contents:
    shape = mat_run.data.shape
    rates = (float(value) for value in mat_run.numbers_named(_RATE) if value.ndim == 0)
    stated_rate = next(filter(is_rate, rates), None)
    sfreq = stated_rate or options.sfreq
    if not sfreq:
        raise no_rate_error(
            f"{file} has {mat_run.name} of the shape {shape}, but no rate such as fs"
        )
    # Accept a list of channels or of SSVEP frequencies only if it is as long as some axis.
    # Channel names must also be distinct.
    name_lists = (names for names in mat_run.lists_of_text_named(_CHANNELS) if len(names) in shape)
    channel_names = next((names for names in name_lists if len(set(names)) == len(names)), [])
    frequency_lists = (hz for hz in mat_run.numbers_named(_FLICKER_FREQUENCIES) if hz.ndim == 1)
    flicker_hz = next((list(hz) for hz in frequency_lists if len(hz) in shape), [])
    label_lists = _label_lists(mat_run.nearby, options.event_column, channel_names, file)

    findings = list(mat_run.findings)
    advice = {}
    axes = options.axes
    if axes is None:
        axes, is_sure = _guessed_axes(
            shape,
            n_channels=len(channel_names or options.channel_names or ()),
            label_counts=[len(codes) for codes in label_lists.values()],
            n_classes=len(flicker_hz),
        )
        if not is_sure:
            meanings = (f"{size} ({axis})" for size, axis in zip(shape, axes, strict=True))
            guess = f"{mat_run.name} is taken to be {' by '.join(meanings)}"
            findings.append(Finding("guessed_axes", f"{guess}. If it is not, set `axes`"))
            advice["axes"] = Advice(axes, guess)

    data = _in_standard_order(mat_run.data, axes, f"{file}: {mat_run.name}")
    if len(channel_names) != data.shape[-2]:
        channel_names = numbered_channels(data.shape[-2])
    scale = MICROVOLTS[options.unit or "uV"]
    contents = Contents(
        "MAT",
        sfreq,
        signals=[
            Signal(name, np.multiply(data[..., row, :], scale, dtype=float), scale=scale)
            for row, name in enumerate(channel_names)
        ],
        when=RecordingTime(is_by_class="class" in axes),
        findings=findings,
        advice=advice,
        is_rate_assumed=stated_rate is None,
    )
    if not contents.is_cut:
        return _with_continuous_cues(contents, mat_run, label_lists)
    classes = _classes_on_axis(shape, axes, flicker_hz)
    return _with_epoch_labels(contents, mat_run, label_lists, classes)


def _label_lists(
    nearby: _ArraysByPath, event_column: str | None, channel_names: list[str], file: object
) -> _ArraysByPath:
    """Find the 1-D arrays that may hold class labels, nearest first.

    If the setting ``event_column`` names one, only that name is searched for.
    """
    label_lists = {}
    pattern = re.escape(event_column) if event_column else _LABELS
    for name, values in _variables_named(nearby, pattern).items():
        codes = _as_codes(name, values)
        # Skip the channel names, which FieldTrip stores as `label`.
        if codes.ndim == 1 and not (channel_names and codes.tolist() == channel_names):
            label_lists[name] = codes
    if event_column and not label_lists:
        lists = (name for name, values in nearby.items() if _as_codes(name, values).ndim == 1)
        raise DataError(f"{file} has {unknown('list of labels', event_column, lists)}")
    return label_lists


def _as_codes(name: str, values: Array) -> Array:
    """Reduce a matrix of labels to one code for each trial. Other arrays stay as they are."""
    if not (_is_numeric(values) and values.ndim == 2 and values.size):
        return values
    if name.endswith("trialinfo"):  # FieldTrip has the trigger's code in the first column
        return values[:, 0]
    rows = values if values.shape[0] >= values.shape[1] else values.T  # a row per trial
    is_one_hot = np.isin(rows, (0, 1)).all() and (rows.sum(axis=1) == 1).all()
    return rows.argmax(axis=1) + 1 if is_one_hot else values


def _guessed_axes(
    shape: Sequence[int], *, n_channels: int, label_counts: Sequence[int], n_classes: int = 0
) -> tuple[list[Axis], bool]:
    """Guess what each axis of the signals is, and say whether the guess is sure.

    An axis is recognised by its length: ``n_channels``, ``n_classes`` (each 0 if unknown), or the
    length of a list of labels (``label_counts``). The longest remaining axis is the samples.

    >>> _guessed_axes((12, 8, 1114, 15), n_channels=0, label_counts=[])
    (['class', 'channel', 'sample', 'trial'], False)
    >>> _guessed_axes((500, 22, 288), n_channels=0, label_counts=[288])
    (['sample', 'channel', 'trial'], True)
    """
    axes: list[Axis] = ["trial"] * len(shape)
    unassigned = list(range(len(shape)))
    is_sure = len(shape) == 2

    def assign(index: int, axis: Axis) -> None:
        axes[index] = axis
        unassigned.remove(index)

    label_matches = [index for index in unassigned if shape[index] in label_counts]
    if len(shape) == 3 and label_matches:  # trials come first in Python, and last in MATLAB
        assign(0 if 0 in label_matches else label_matches[-1], "trial")
        is_sure = len(label_matches) == 1
    channel_matches = [index for index in unassigned if shape[index] == n_channels]
    if channel_matches:
        assign(channel_matches[0], "channel")
    longest = max(unassigned, key=lambda index: shape[index])
    assign(longest, "sample")
    if not channel_matches:  # take the axis next to the samples, the earlier one in a tie
        assign(min(unassigned, key=lambda index: abs(index - longest)), "channel")
    class_matches = [index for index in unassigned if shape[index] == n_classes]
    if class_matches or len(unassigned) > 1:
        assign((class_matches or unassigned)[0], "class")
    return axes, is_sure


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
    order = ("trial", "class", "channel", "sample")
    data = data.transpose(sorted(range(data.ndim), key=lambda index: order.index(axes[index])))
    return data if data.ndim == 2 else data.reshape(-1, *data.shape[-2:])


def _classes_on_axis(
    shape: Sequence[int], axes: Sequence[Axis], flicker_hz: list[float]
) -> list[str]:
    """Name the classes along an axis by their frequencies, or else by number; [""] if no axis."""
    if "class" not in axes:
        return [""]
    n_classes = shape[axes.index("class")]
    if n_classes == len(flicker_hz):
        return [f"{hz:g}Hz" for hz in flicker_hz]
    return [str(number) for number in range(1, n_classes + 1)]


def _with_epoch_labels(
    contents: Contents, mat_run: _MatRun, label_lists: _ArraysByPath, classes: list[str]
) -> Contents:
    """Give each epoch its event.

    The label is the whole run's class, or else from a list with one label per trial, or else from
    ``classes``, the names along the class axis.
    """
    n_trials, n_samples = contents.signals[0].samples.shape
    labels_name = next((name for name, codes in label_lists.items() if len(codes) == n_trials), "")
    codes: Sequence[Any] | Array
    if mat_run.label:
        codes = [mat_run.label] * n_trials
    elif labels_name:
        codes = label_lists[labels_name]
    else:
        codes = classes * (n_trials // len(classes))
    # The cue is at time 0 if a time axis passes through 0, and otherwise at the epoch's start.
    cues = np.zeros(n_trials, int)
    for times in mat_run.numbers_named(_TIMES):
        if times.shape in ((n_samples,), (n_trials, n_samples)):
            passes_zero = (times[..., 0] < 0) & (times[..., -1] > 0)
            cues += np.where(passes_zero, np.abs(times).argmin(axis=-1), 0)
            break
    events = _events(cues.tolist(), codes, labels_name, mat_run)
    return replace(contents, events=events, event_source=labels_name)


def _with_continuous_cues(
    contents: Contents, mat_run: _MatRun, label_lists: _ArraysByPath
) -> Contents:
    """Give a continuous run its events: from a code for each sample, or from a list of cues."""
    for labels_name, codes in label_lists.items():
        if len(codes) == contents.n_samples and _is_numeric(codes):
            trigger_values = codes.astype(float)
            if not mat_run.label:  # the events are extracted later, as from any trigger
                trigger = Signal(labels_name, trigger_values, "trigger", "a trigger signal")
                return replace(contents, signals=[*contents.signals, trigger])
            # The whole array is one class, so the trigger gives only the onsets.
            changes = trigger_events(trigger_values, labels_name, contents.sfreq)
            onsets = [change for change in changes if not change.why_no_class]
            events = [onset._replace(code=mat_run.label) for onset in onsets]
            return replace(contents, events=events, event_source=labels_name)
        if cues := _cues_for(labels_name, len(codes), mat_run.nearby, contents.sfreq):
            events = _events(cues, codes, labels_name, mat_run)
            return replace(contents, events=events, event_source=labels_name)
    return replace(contents, events=[RecordedEvent(0, mat_run.label)] if mat_run.label else [])


def _cues_for(labels_name: str, n_labels: int, nearby: _ArraysByPath, sfreq: float) -> list[int]:
    """Find the cues that go with a list of labels, as samples from 0; [] if there are none."""
    for name, positions in _variables_named(nearby, _CUE_POSITIONS).items():
        if name == labels_name or not _is_numeric(positions) or positions.shape != (n_labels,):
            continue
        # Values that all lie in the first second are more likely seconds or codes than samples.
        if n_labels and positions.min() >= 0 and sfreq < positions.max() < _MAX_POSITION:
            # The Berlin toolbox's `mrk.time` is in milliseconds. Others count samples, from 1.
            samples = positions * (sfreq / 1000 if name.endswith("time") else 1.0) - 1
            return list(np.round(samples).astype(int).tolist())
    return []


def _events(
    samples: Sequence[int], codes: Sequence[Any] | Array, labels_name: str, mat_run: _MatRun
) -> list[RecordedEvent]:
    """Make events, using the file's class names and rejection flags if it has them."""
    texts = ["" if code != code else code_text(code) for code in codes]  # NaN != NaN
    names = next(iter(mat_run.lists_of_text_named(_CLASS_NAMES)), [])
    class_names = {str(number): name for number, name in enumerate(names, 1)}
    if not set(texts) <= {"", *class_names}:  # the codes are not the numbers of those classes
        class_names = {}
    rejections = np.zeros(len(texts))
    for flags in mat_run.numbers_named(_REJECTED_TRIALS):
        if flags.shape == rejections.shape and np.isin(flags, (0, 1)).all():
            rejections = flags
            break
    return [
        RecordedEvent(
            sample,
            code_text(class_names.get(text, text)),
            labels_name,
            aliases=(text,) if class_names else (),
            flaw=REJECTED if is_rejected else "",
        )
        for sample, text, is_rejected in zip(samples, texts, rejections, strict=True)
    ]


def _runs_in(stored: dict[str, Any], wanted: str | None, file: object) -> list[_MatRun]:
    """Find the runs among a file's variables. ``wanted`` is the setting `variable`.

    If the file has one cell array of structs, and they all hold signals, each struct is searched on
    its own. Otherwise the file is searched as a whole.
    """
    variables = dict(_flattened(stored))
    # A cell array is read as a list, and a struct as a dict.
    cell_arrays = [value for value in stored.values() if isinstance(value, list) and value]
    of_structs = [cells for cells in cell_arrays if all(isinstance(cell, dict) for cell in cells)]
    structs = [dict(_flattened(cell)) for cell in of_structs[0]] if len(of_structs) == 1 else []
    if structs and all(map(_possible_signals, structs)):
        shared = {name: array for name, array in variables.items() if array.ndim < 2}  # such as fs
        return [run for struct in structs for run in _choose_runs(shared | struct, wanted, file)]
    return _choose_runs(variables, wanted, file)


def _variables_named(variables: _ArraysByPath, pattern: str) -> _ArraysByPath:
    """Select the variables whose name matches. For ``y``: ``y``, ``mrk.y`` and ``y_train``."""
    ending = re.compile(rf"(?i)(.*\.)?({pattern})")
    return {
        name: array
        for name, array in variables.items()
        if ending.fullmatch(name) or ending.fullmatch(_SUBSET_WORD.sub("", name))
    }


def _is_numeric(array: Array) -> bool:
    return array.dtype.kind in "biuf"


def _flattened(fields: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Array]]:
    """Yield every variable and field that is an array of numbers or of text, with its path."""
    for name, value in fields.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}.")
            continue
        with suppress(ValueError):  # cells of unlike shapes
            array = np.asarray(_cut_to_shortest(value) if isinstance(value, list) else value)
            if _is_numeric(array):
                yield prefix + name, array
            elif array.dtype.kind == "U":
                yield prefix + name, np.char.strip(array)


def _cut_to_shortest(cells: list[Any]) -> list[Any]:
    """Crop arrays to the shortest, so that they stack. FieldTrip's trials may differ in length."""
    if cells and all(isinstance(cell, np.ndarray) and cell.ndim and cell.size for cell in cells):
        length = min(cell.shape[-1] for cell in cells)
        return [cell[..., :length] for cell in cells]
    return cells


def _possible_signals(variables: _ArraysByPath) -> _ArraysByPath:
    return {
        name: array
        for name, array in variables.items()
        if 2 <= array.ndim <= _MAX_AXES and array.size and max(array.shape) >= _MIN_SAMPLES
        if _is_numeric(array) and not _NOT_SIGNALS.fullmatch(name)
    }


def _choose_runs(variables: _ArraysByPath, wanted: str | None, file: object) -> list[_MatRun]:
    """Take the largest array as a run, with any of similar size that belong with it.

    Those are the arrays of other classes (``left``, ``right``), or else the arrays of the same name
    in other structs or subsets (``train.x``, ``test.x``, or ``x_train``, ``x_test``).
    """
    arrays = _possible_signals(variables)
    if not arrays:
        cause = f"{file} holds {listing(variables) or 'nothing'}, but no array of signals"
        raise NoRecording(f"{cause}. If it is no recording, leave it out with `pattern`")
    allowed = _variables_named(arrays, re.escape(wanted)) if wanted else arrays
    if not allowed:
        raise DataError(f"{file} has {unknown('array', wanted, arrays)}")
    largest = max(allowed, key=lambda name: arrays[name].size)
    size, ndim = arrays[largest].size, arrays[largest].ndim
    large = [name for name in arrays if _LARGE_SIZE_RATIO * arrays[name].size > size]
    large_allowed = [name for name in large if name in allowed]
    named_by_class = [
        name for name in large_allowed if _CLASS_WORD.search(name) and arrays[name].ndim == ndim
    ]
    is_by_class = len(named_by_class) > 1 and largest in named_by_class
    if is_by_class:
        chosen = named_by_class
    else:
        chosen = [name for name in large_allowed if _base_name(name) == _base_name(largest)]
    findings = []
    passed_over = [name for name in large if name not in chosen]
    if passed_over and not wanted:
        text = f"{listing(chosen)} is read, and not {listing(passed_over)}. `variable` chooses"
        findings.append(Finding("guessed_variable", text))
    runs = []
    for name in chosen:
        # The label is the last part of the path with a class word: `left` in `data.left.x`.
        label = list(filter(_CLASS_WORD.search, name.split(".")))[-1] if is_by_class else ""
        nearby = _nearby_variables(name, variables, large)
        runs.append(_MatRun(name, arrays[name], nearby, label, findings))
    return runs


def _nearby_variables(
    signal_path: str, variables: _ArraysByPath, all_signal_paths: list[str]
) -> _ArraysByPath:
    """Return the variables that may describe a signal, those of its own struct first.

    Those in another signal's struct, or of another subset (train, test), are left out.
    """
    own_struct = _struct_of(signal_path)
    # The path prefixes of the other signals' structs, except those that enclose this signal.
    other_structs = tuple(
        f"{struct}."
        for struct in map(_struct_of, all_signal_paths)
        if struct and not f"{own_struct}.".startswith(f"{struct}.")
    )
    names = [
        name
        for name in variables
        if name not in all_signal_paths
        and not name.startswith(other_structs)
        and _subset_of(name) in ("", _subset_of(signal_path))
    ]
    names.sort(key=lambda name: (_struct_of(name) != own_struct, name.count(".")))
    return {name: variables[name] for name in names}


def _struct_of(path: str) -> str:
    return path.rpartition(".")[0]


def _subset_of(path: str) -> str:
    """Return the subset that a path names, or "". Three letters make train and training equal."""
    match = _SUBSET_WORD.search(path)
    return match[1].lower()[:3] if match else ""


def _base_name(path: str) -> str:
    """Return ``x`` for both ``train.X`` and ``x_test``."""
    return _SUBSET_WORD.sub("", path.rpartition(".")[2]).lower()
