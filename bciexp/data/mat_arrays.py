"""Recordings among the variables of a MAT file, which no standard lays out."""

from dataclasses import replace

import numpy as np

from bciexp.data.archive import File
from bciexp.data.contents import WHOLE, Contents, Signal
from bciexp.data.electrodes import numbered_channels
from bciexp.data.mat_axes import as_trials, guessed_axes
from bciexp.data.mat_events import label_lists, with_cues, with_labels
from bciexp.data.mat_files import require_sound_mat, variables_of
from bciexp.data.mat_variables import (
    SignalArray,
    is_numeric,
    is_text,
    signal_arrays_in,
    variables_named,
)
from bciexp.data.mne_files import path_for_library
from bciexp.data.options import ReadOptions, no_rate
from bciexp.data.recording import Advice, RecordingTime, Run, is_rate
from bciexp.data.units import MICROVOLTS

_RATE = r"fs|sfreq|s_?rate|sr|fsample|sampl(e|ing)_?(rate|freq(uency)?)|sampfreq"
_NAMES = r"(ch|chan|channel|electrode)s?_?(names?|labels?)?|clab|chanlocs\.labels|label"
_FLICKERS = r"(stim_?)?freq(uencie)?s"


def read_mat(file: File, options: ReadOptions) -> dict[Run, Contents]:
    file.require_fits_in_memory()
    with path_for_library(file, "Copy it again, or save it with -v7", "MAT") as path:
        require_sound_mat(path)
        top = variables_of(path)
    arrays = signal_arrays_in(top, options.variable, file)
    runs = [_contents(array, file, options) for array in arrays]
    if len(runs) == 1:
        return {WHOLE: runs[0]}
    # The cells of a list have an order. Variables such as left and right have none.
    is_list = len({array.name for array in arrays}) == 1
    return {
        Run("", "", number): replace(run, when=run.when._replace(run_ids=("", is_list * number)))
        for number, run in enumerate(runs, 1)
    }


def _contents(array: SignalArray, file: File, options: ReadOptions) -> Contents:
    shape, nearby, notes = array.data.shape, array.nearby, list(array.notes)
    rates = [
        float(own) for _, own in variables_named(nearby, _RATE) if is_numeric(own) and not own.ndim
    ]
    stated = next(filter(is_rate, rates), None)
    if not (sfreq := stated or options.sfreq):
        raise no_rate(f"{file} has {array.name} of the shape {shape}, but no rate such as fs")
    texts = (own for _, own in variables_named(nearby, _NAMES) if is_text(own) and own.ndim == 1)
    names = next((own.tolist() for own in texts if len(set(own)) == len(own) in shape), None)
    numbers = (
        own for _, own in variables_named(nearby, _FLICKERS) if is_numeric(own) and own.ndim == 1
    )
    flickers = next((own for own in numbers if len(own) in shape), np.empty(0))
    labels = label_lists(nearby, options.event_column, names, file)
    axes, is_sure = options.axes, True
    if axes is None:
        n_channels = len(names or options.channel_names or ())
        axes, is_sure = guessed_axes(
            shape, n_channels, [len(own) for _, own in labels], len(flickers)
        )
    data, classes = as_trials(array.data, axes, f"{file}: {array.name}")
    if classes is not None and classes.max() == len(flickers):
        classes = np.array([f"{flickers[number - 1]:g}Hz" for number in classes])
    meaning = " by ".join(f"{n} ({axis})" for n, axis in zip(shape, axes, strict=True))
    guess = f"{array.name} is taken to be {meaning}"
    if names is None or len(names) != data.shape[-2]:
        names = numbered_channels(data.shape[-2])
    scale = MICROVOLTS[options.unit or "uV"]
    signals = [
        Signal(own, np.multiply(data[..., index, :], scale, dtype=float), scale=scale)
        for index, own in enumerate(names)
    ]
    contents = Contents(
        "MAT",
        sfreq,
        signals,
        when=RecordingTime(is_by_class=classes is not None),
        notes=notes if is_sure else [*notes, f"{guess}. If it is not, set `axes`"],
        advice={} if is_sure else {"axes": Advice(axes, guess)},
        is_rate_assumed=stated is None,
    )
    if contents.is_cut:
        return with_labels(contents, array, labels, classes)
    return with_cues(contents, array, labels)
