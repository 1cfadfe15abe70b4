"""The base class of the controls, and the functions that several controls share.

A *control* is a simple decoder of a confound, such as eye movements. It works in two stages. First
it computes features for each subject, without labels. Then, for each split, it fits a small decoder
on the training trials' features and scores the test trials.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.special import softmax

from bciexp.data.recording import Subject
from bciexp.dsp import Array
from bciexp.dsp.filters import sample_range
from bciexp.dsp.linear_classifiers import shrunk_discriminant
from bciexp.paradigms.layout import Span
from bciexp.paradigms.paradigm import Paradigm
from bciexp.paradigms.trials import Trials

ControlFeatures = Mapping[str, Array]
"""Named arrays with a row for each trial. No label goes into them."""
FittedDecoder = Callable[[Array], Array]
"""Maps some trials' features to their class probabilities (n_trials, n_classes)."""
RunLoader = Callable[[bool], list[Array]]
"""Loads one subject's runs. Its argument says whether to filter them causally."""


class Unsupported(Exception):
    """The data cannot support a control. The message says why."""


class ControlContext(NamedTuple):
    """What the controls know of an experiment."""

    trials: Trials
    paradigm: Paradigm
    span: Span  # (start, end) in seconds from the cue, covering the windows of all pipelines


class ControlFold(NamedTuple):
    """A split in the form that a control takes.

    Attributes
    ----------
    rows : sorted rows of the trial table. Row ``i`` of the features describes trial ``rows[i]``.
    train, test : indices into the features, and so into ``rows``
    codes : the training trials' classes, numbered from 0 with none left out
    """

    rows: Array
    train: Array
    test: Array
    codes: Array

    @property
    def n_classes(self) -> int:
        return int(self.codes.max()) + 1


class Control(ABC):
    """A decoder of one confound. The constructor raises `Unsupported` if its input is missing.

    Attributes
    ----------
    name : its name in an experiment file and in the tables
    reads : a phrase that names its input, for the report's methods
    reads_signals : whether it computes `features` from the signals. The cache then stores them.
    """

    name: ClassVar[str]
    reads_signals: ClassVar[bool] = True
    reads: str

    def __init__(self, context: ControlContext) -> None:
        self.trials = context.trials

    def inputs(self, subject: Subject) -> list[object]:
        """List the JSON values that determine a subject's features, for the cache key."""
        return [self.name, self.reads, self.trials.fingerprints[subject]]

    def features(self, subject: Subject, load: RunLoader) -> ControlFeatures:
        """Compute a subject's features. Override it if the control `reads_signals`."""
        return {}

    @abstractmethod
    def scores(self, features: ControlFeatures, fold: ControlFold) -> Array:
        """Fit on the training trials, and return class scores (n_windows, n_test, n_classes).

        The scores assume equal class priors. The first time window gives the control's result. Only
        the control ``cue`` scores a second window, from later in the trial.
        """

    def expected_bias(self) -> Array | None:
        """Return the bias that the control would have even in a properly randomized experiment.

        In a shuffled list with equally many trials of each class, "left" is a little less likely
        just after "left". The result (n_trials, n_classes) is each class's probability given the
        control's input, minus the class's overall frequency. None means no bias.
        """
        return None


def cut_padded(trials: Trials, subject: Subject, runs: list[Array], window: Span) -> Array:
    """Cut a subject's runs into trials (n_trials, n_channels, n_samples), as `Trials.cut` does.

    Where the window passes an end of the run, the run's first or last sample is repeated.
    """
    sfreq = trials.layout.sfreq
    window_offsets = sample_range(window, sfreq)
    cues_by_run = trials.cue_numbers(subject)  # the indices of the cues that are trials
    epochs = []
    for summary, run, cue_indices in zip(trials.summaries(subject), runs, cues_by_run, strict=True):
        for cue_index in cue_indices:
            signals = run[cue_index] if run.ndim == 3 else run  # a run with 3 axes holds epochs
            # Cues are samples at the file's rate, and the runs may have been resampled.
            start = round(summary.cues[cue_index] * sfreq / summary.sfreq) + window_offsets.start
            if 0 <= start <= signals.shape[-1] - len(window_offsets):
                epochs.append(signals[:, start : start + len(window_offsets)])
            else:
                samples = np.arange(start, start + len(window_offsets))
                epochs.append(signals.take(samples, axis=-1, mode="clip"))
    return np.stack(epochs)


def linear_decoder(training: Array, codes: Array) -> FittedDecoder:
    """Fit shrinkage LDA with equal priors on ``training`` (n_trials, n_features)."""
    class_sizes, centre = np.bincount(codes), training.mean(axis=0)
    weights, offsets = shrunk_discriminant(training - centre, codes, len(class_sizes))
    # Subtracting the log class sizes removes the class priors from the offsets.
    return lambda X: np.asarray(
        softmax((X - centre) @ weights + offsets - np.log(class_sizes), axis=1)
    )
