"""A user's MAT file, which no standard lays out.

``mat_file`` opens it, and ``mat_signals`` finds its arrays of signals. Here, the variables beside
each array are searched by their usual names for the rate, the channels, the labels and the cues.
The lengths of those show what the array's axes mean.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bciexp.data.archive import File
from bciexp.data.contents import WHOLE_FILE, Axis, Contents, ReadOptions, Signal, no_rate_error
from bciexp.data.electrodes import numbered_channels
from bciexp.data.event_codes import REJECTED, code_text
from bciexp.data.formats.mat_file import read_variables, require_safe_mat
from bciexp.data.formats.mat_signals import (
    TIME_NAMES,
    ArraysByPath,
    SignalArray,
    is_numeric,
    is_text,
    signal_arrays_in,
    variables_named,
)
from bciexp.data.formats.through_mne import opened_for_library
from bciexp.data.recording import Advice, RecordedEvent, RecordingTime, Run, is_rate
from bciexp.data.triggers import trigger_events
from bciexp.data.units import MICROVOLTS
from bciexp.dsp import Array
from bciexp.errors import DataError, unknown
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


def read_mat(file: File, options: ReadOptions) -> dict[Run, Contents]:
    """Read the runs of a file. Several are numbered from 1."""
    file.require_fits_in_memory()
    with opened_for_library(file, "Copy it again, or save it with -v7", "MAT") as path:
        require_safe_mat(path)
        variables = read_variables(path)
    arrays = signal_arrays_in(variables, options.variable, file)
    if len(arrays) == 1:
        return {WHOLE_FILE: _contents(arrays[0], file, options)}
    # The cells of a list have an order in time. Variables such as left and right have none.
    are_in_order = len({array.name for array in arrays}) == 1
    runs = {}
    for number, array in enumerate(arrays, 1):
        contents = _contents(array, file, options)
        when = contents.when._replace(run_ids=("", number if are_in_order else 0))
        runs[Run("", "", number)] = replace(contents, when=when)
    return runs


def _contents(array: SignalArray, file: File, options: ReadOptions) -> Contents:
    shape = array.data.shape
    stated_rate = _stated_rate(array.nearby)
    sfreq = stated_rate or options.sfreq
    if not sfreq:
        raise no_rate_error(f"{file} has {array.name} of the shape {shape}, but no rate such as fs")
    names = _channel_names(array)
    flickers = _flicker_frequencies(array)
    label_lists = _label_lists(array.nearby, options.event_column, names, file)

    findings = list(array.findings)
    advice = {}
    axes = options.axes
    if axes is None:
        axes, is_sure = guessed_axes(
            shape,
            n_channels=len(names or options.channel_names or ()),
            label_counts=[len(codes) for codes in label_lists.values()],
            n_classes=len(flickers),
        )
        if not is_sure:
            meaning = " by ".join(
                f"{size} ({axis})" for size, axis in zip(shape, axes, strict=True)
            )
            guess = f"{array.name} is taken to be {meaning}"
            findings.append(Finding("guessed_axes", f"{guess}. If it is not, set `axes`"))
            advice["axes"] = Advice(axes, guess)

    data = _in_standard_order(array.data, axes, f"{file}: {array.name}")
    if len(names) != data.shape[-2]:
        names = numbered_channels(data.shape[-2])
    scale = MICROVOLTS[options.unit or "uV"]
    contents = Contents(
        "MAT",
        sfreq,
        signals=[
            Signal(name, np.multiply(data[..., row, :], scale, dtype=float), scale=scale)
            for row, name in enumerate(names)
        ],
        when=RecordingTime(is_by_class="class" in axes),
        findings=findings,
        advice=advice,
        is_rate_assumed=stated_rate is None,
    )
    if not contents.is_cut:
        return _with_cues_of_run(contents, array, label_lists)
    classes = _classes_on_axis(shape, axes, flickers)
    return _with_labels_of_trials(contents, array, label_lists, classes)


def _stated_rate(nearby: ArraysByPath) -> float | None:
    for value in variables_named(nearby, _RATE).values():
        if is_numeric(value) and value.ndim == 0 and is_rate(float(value)):
            return float(value)
    return None


def _channel_names(array: SignalArray) -> list[str]:
    """Find a list of distinct names that is as long as an axis of the signals, if any."""
    for names in variables_named(array.nearby, _CHANNELS).values():
        is_list = is_text(names) and names.ndim == 1
        if is_list and len(set(names)) == len(names) and len(names) in array.data.shape:
            return list(names.tolist())
    return []


def _flicker_frequencies(array: SignalArray) -> list[float]:
    """Find a list of SSVEP frequencies that is as long as an axis of the signals, if any."""
    for values in variables_named(array.nearby, _FLICKER_FREQUENCIES).values():
        if is_numeric(values) and values.ndim == 1 and len(values) in array.data.shape:
            return list(values)
    return []


def _label_lists(
    nearby: ArraysByPath, asked_for: str | None, channel_names: list[str], file: object
) -> ArraysByPath:
    """Find the lists (n,) that may hold the classes, best first, or the one that is asked for."""
    label_lists = {}
    for name, values in variables_named(nearby, re.escape(asked_for or "") or _LABELS).items():
        codes = _as_codes(name, values)
        # FieldTrip calls its channels' names `label`.
        if codes.ndim == 1 and not (channel_names and codes.tolist() == channel_names):
            label_lists[name] = codes
    if asked_for and not label_lists:
        lists = (name for name, values in nearby.items() if _as_codes(name, values).ndim == 1)
        raise DataError(f"{file} has {unknown('list of labels', asked_for, lists)}")
    return label_lists


def _as_codes(name: str, values: Array) -> Array:
    """Reduce a matrix of labels to one code for each trial. Other arrays stay as they are."""
    if not (is_numeric(values) and values.ndim == 2 and values.size):
        return values
    if name.endswith("trialinfo"):  # FieldTrip has the trigger's code in the first column
        return values[:, 0]
    rows = values if values.shape[0] >= values.shape[1] else values.T
    is_one_hot = np.isin(rows, (0, 1)).all() and (rows.sum(axis=1) == 1).all()
    return rows.argmax(axis=1) + 1 if is_one_hot else values


def guessed_axes(
    shape: Sequence[int], *, n_channels: int, label_counts: Sequence[int], n_classes: int = 0
) -> tuple[list[Axis], bool]:
    """Guess what each axis of the signals is, and say whether the guess is sure.

    The counts are those of the file's channel names, lists of labels and classes, or 0 if unknown.

    >>> guessed_axes((12, 8, 1114, 15), n_channels=0, label_counts=[])
    (['class', 'channel', 'sample', 'trial'], False)
    >>> guessed_axes((500, 22, 288), n_channels=0, label_counts=[288])
    (['sample', 'channel', 'trial'], True)
    """
    axes: list[Axis] = ["trial"] * len(shape)
    free = list(range(len(shape)))
    is_sure = len(shape) == 2

    def assign(index: int, axis: Axis) -> None:
        axes[index] = axis
        free.remove(index)

    fit_labels = [index for index in free if shape[index] in label_counts]
    if len(shape) == 3 and fit_labels:  # trials come first in Python, and last in MATLAB
        assign(0 if 0 in fit_labels else fit_labels[-1], "trial")
        is_sure = len(fit_labels) == 1
    fit_names = [index for index in free if shape[index] == n_channels]
    if fit_names:
        assign(fit_names[0], "channel")
    longest = max(free, key=lambda index: shape[index])
    assign(longest, "sample")
    if not fit_names:  # the axis nearest to the samples, and of two the earlier
        assign(min(free, key=lambda index: abs(index - longest)), "channel")
    fit_classes = [index for index in free if shape[index] == n_classes]
    if fit_classes or len(free) > 1:
        assign((fit_classes or free)[0], "class")
    return axes, is_sure


def _in_standard_order(data: Array, axes: Sequence[Axis], name: str) -> Array:
    """Rearrange signals to (n_channels, n_samples), or to (n_trials, n_channels, n_samples).

    With an axis of classes, the trials come as in a block design: each class once, then each again.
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
    shape: Sequence[int], axes: Sequence[Axis], flickers: list[float]
) -> list[str]:
    """Name the classes along an axis by their frequencies, or else by number; [""] without one."""
    if "class" not in axes:
        return [""]
    n_classes = shape[axes.index("class")]
    if n_classes == len(flickers):
        return [f"{hz:g}Hz" for hz in flickers]
    return [str(number) for number in range(1, n_classes + 1)]


def _with_labels_of_trials(
    contents: Contents, array: SignalArray, label_lists: ArraysByPath, classes: list[str]
) -> Contents:
    """Give each cut trial its event. The ``classes`` of an axis count if no list has its label."""
    n_trials, n_samples = contents.signals[0].samples.shape
    source = next((name for name, codes in label_lists.items() if len(codes) == n_trials), "")
    codes: Sequence[Any] | Array
    if array.label:
        codes = [array.label] * n_trials
    elif source:
        codes = label_lists[source]
    else:
        codes = classes * (n_trials // len(classes))
    cues = np.zeros(n_trials, int)
    for times in variables_named(array.nearby, TIME_NAMES).values():
        if is_numeric(times) and times.shape in ((n_samples,), (n_trials, n_samples)):
            passes_zero = (times[..., 0] < 0) & (times[..., -1] > 0)
            cues += np.where(passes_zero, np.abs(times).argmin(axis=-1), 0)
            break
    events = _events(cues.tolist(), codes, source, array.nearby)
    return replace(contents, events=events, event_source=source)


def _with_cues_of_run(
    contents: Contents, array: SignalArray, label_lists: ArraysByPath
) -> Contents:
    """Give a continuous run its events: from a code for each sample, or from a list of cues."""
    for source, codes in label_lists.items():
        if len(codes) == contents.n_samples and is_numeric(codes):
            level = codes.astype(float)
            if not array.label:
                trigger = Signal(source, level, "trigger", "a trigger signal")
                return replace(contents, signals=[*contents.signals, trigger])
            changes = trigger_events(level, source, contents.sfreq)
            events = [
                event._replace(code=array.label) for event in changes if not event.why_no_class
            ]
            return replace(contents, events=events, event_source=source)
        if cues := _cues_for(source, len(codes), array.nearby, contents.sfreq):
            events = _events(cues, codes, source, array.nearby)
            return replace(contents, events=events, event_source=source)
    return replace(contents, events=[RecordedEvent(0, array.label)] if array.label else [])


def _cues_for(labels_name: str, n_labels: int, nearby: ArraysByPath, sfreq: float) -> list[int]:
    """Find the positions that go with a list of labels, as samples from 0; or return none."""
    for name, positions in variables_named(nearby, _CUE_POSITIONS).items():
        fits = name != labels_name and is_numeric(positions) and positions.shape == (n_labels,)
        if fits and n_labels and positions.min() >= 0 and sfreq < positions.max() < 1e12:
            # The Berlin toolbox gives milliseconds. Others count samples, from 1.
            samples = positions * (sfreq / 1000 if name.endswith("time") else 1.0) - 1
            return list(np.round(samples).astype(int).tolist())
    return []


def _events(
    samples: Sequence[int], codes: Sequence[Any] | Array, source: str, nearby: ArraysByPath
) -> list[RecordedEvent]:
    """Make events, with any names of classes and marks of rejected trials in the file."""
    texts = ["" if code != code else code_text(code) for code in codes]  # NaN is no label
    class_names = _class_names(nearby)
    if not set(texts) - {""} <= set(class_names):
        class_names = {}
    rejections = _rejections(nearby, len(texts))
    return [
        RecordedEvent(
            sample,
            code_text(class_names.get(text, text)),
            source,
            aliases=(text,) if class_names else (),
            flaw=REJECTED if is_rejected else "",
        )
        for sample, text, is_rejected in zip(samples, texts, rejections, strict=True)
    ]


def _class_names(nearby: ArraysByPath) -> dict[str, str]:
    """Map the codes 1, 2 and so on to the names in the file's list of classes, if it has one."""
    for names in variables_named(nearby, _CLASS_NAMES).values():
        if is_text(names) and names.ndim == 1:
            return {str(number): name for number, name in enumerate(names, 1)}
    return {}


def _rejections(nearby: ArraysByPath, n_trials: int) -> list[bool]:
    """Tell for each trial whether the file marks it as rejected."""
    for marks in variables_named(nearby, _REJECTED_TRIALS).values():
        if is_numeric(marks) and marks.shape == (n_trials,) and np.isin(marks, (0, 1)).all():
            return list(map(bool, marks))
    return [False] * n_trials
