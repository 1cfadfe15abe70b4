"""The base class of the controls, and the means that several of them use.

A control works in two stages. It computes features for each subject once, without labels. Then for
each split it fits a small decoder on the training trials' features, and scores the test trials.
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
RunLoader = Callable[[bool], list[Array]]
"""Loads one subject's runs. Its argument is the ``causal`` of `Trials.load`."""


class Unsupported(Exception):
    """The data cannot support a control. The message says why."""


class ControlContext(NamedTuple):
    """What the controls know of an experiment.

    Attributes
    ----------
    span : the seconds around a cue that hold the paradigm's window and every pipeline's
    """

    trials: Trials
    paradigm: Paradigm
    span: Span


class ControlFold(NamedTuple):
    """A split in the form that a control takes.

    Attributes
    ----------
    rows : the rows of the trial table that the features belong to
    train, test : positions in ``rows``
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
    """A decoder of one possible shortcut. Without data for it, creating it raises `Unsupported`.

    Attributes
    ----------
    name : its name in an experiment file and in the tables
    reads : what it is given, in words for the report
    reads_signals : true if it has `features`, which the cache then stores
    """

    name: ClassVar[str]
    reads_signals: ClassVar[bool] = True
    reads: str

    def __init__(self, context: ControlContext) -> None:
        self.trials = context.trials

    def inputs(self, subject: Subject) -> list[object]:
        """List what the control uses of a subject, but the labels, as JSON for cache keys."""
        return [self.name, self.reads, self.trials.fingerprints[subject]]

    def features(self, subject: Subject, load: RunLoader) -> ControlFeatures:
        """Compute the features of a subject's trials."""
        return {}

    @abstractmethod
    def scores(self, features: ControlFeatures, fold: ControlFold) -> Array:
        """Fit on the training trials, and return class scores (n_readings, n_test, n_classes).

        The scores take all classes to be equally common. The first reading is the control's answer.
        Only `Cue` has a second, from later in the trial.
        """

    def tilt(self) -> Array | None:
        """Return what the control would know of each trial's class even in a fair experiment.

        That is (n_trials, n_classes), each class's chance less its share, or None for nothing.
        """
        return None


def cut_padded(trials: Trials, subject: Subject, runs: list[Array], window: Span) -> Array:
    """Cut a subject's runs into trials (n_trials, n_channels, n_samples), as `Trials.cut` does.

    Where the window passes an end of the run, the run's first or last sample is repeated.
    """
    sfreq = trials.layout.sfreq
    span = sample_range(window, sfreq)
    cue_numbers = trials.cue_numbers(subject)
    cut = []
    for summary, run, numbers in zip(trials.summaries(subject), runs, cue_numbers, strict=True):
        for number in numbers:
            signals = run[number] if run.ndim == 3 else run  # 3 axes, if it was stored cut
            first = round(summary.cues[number] * sfreq / summary.sfreq) + span.start
            if 0 <= first <= signals.shape[-1] - len(span):
                cut.append(signals[:, first : first + len(span)])
            else:
                cut.append(signals.take(np.arange(first, first + len(span)), axis=-1, mode="clip"))
    return np.stack(cut)


def linear_decoder(training: Array, codes: Array) -> Callable[[Array], Array]:
    """Fit shrinkage LDA with equal priors on ``training`` (n_trials, n_features) and its ``codes``.

    The returned function maps features to probabilities (n_trials, n_classes).
    """
    counts, centre = np.bincount(codes), training.mean(axis=0)
    weights, offsets = shrunk_discriminant(training - centre, codes, len(counts))
    return lambda X: np.asarray(softmax((X - centre) @ weights + offsets - np.log(counts), axis=1))
