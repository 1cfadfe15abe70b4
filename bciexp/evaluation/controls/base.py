"""What every control does."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.special import softmax

from bciexp.data.recording import Subject
from bciexp.dsp import Array
from bciexp.dsp.discriminant import shrunk_discriminant
from bciexp.dsp.filters import sample_range
from bciexp.paradigms.base import Paradigm
from bciexp.paradigms.trials import Span, Trials

Features = Mapping[str, Array]
"""Arrays (n_trials, ...) by name. No label shapes them."""
Loader = Callable[[bool], list[Array]]
"""Gives a subject's runs as `Trials.load` does, from its ``causal``."""


class Unsupported(Exception):
    """Why the data cannot support a control."""


class ControlContext(NamedTuple):
    """What the controls know of an experiment.

    Attributes
    ----------
    span : holds the paradigm's window and those of all pipelines
    """

    trials: Trials
    paradigm: Paradigm
    span: Span


class Fold(NamedTuple):
    """A split, as a control gets it.

    Attributes
    ----------
    rows : (n_trials,), the rows of the trial table that the features are of
    train, test : positions among those
    codes : (n_train,), the training trials' classes, numbered from 0 with none left out
    """

    rows: Array
    train: Array
    test: Array
    codes: Array

    @property
    def n_classes(self) -> int:
        return int(self.codes.max()) + 1


class Control(ABC):
    """Its constructor raises `Unsupported` if it has nothing to read.

    Attributes
    ----------
    reads : what it is given, in words
    reads_signals : whether it has `features`, which are worth storing
    """

    name: ClassVar[str]
    reads_signals: ClassVar[bool] = True
    reads: str

    def __init__(self, context: ControlContext) -> None:
        self.trials = context.trials

    def inputs(self, subject: Subject) -> list[object]:
        """JSON values that stand for all that it uses of a subject, but the labels."""
        return [self.name, self.reads, self.trials.fingerprints[subject]]

    def features(self, subject: Subject, load: Loader) -> Features:
        return {}

    @abstractmethod
    def scores(self, features: Features, fold: Fold) -> Array:
        """Class scores (n_readings, n_test, n_classes), as if all classes were equally common.

        The first reading is the control's answer. `Cue` has a second.
        """

    def tilt(self) -> Array | None:
        """(n_trials, n_classes): what it knows of each class's chance even in a fair experiment."""
        return None


def cut_padded(trials: Trials, subject: Subject, runs: list[Array], window: Span) -> Array:
    """As `Trials.cut`, but beyond a run's ends its first and last values go on.

    From ``runs`` (..., n_channels, n_samples) to (n_trials, n_channels, n_samples).
    """
    sfreq, found = trials.layout.sfreq, []
    span, numbers = sample_range(window, sfreq), trials.cue_numbers(subject)
    for summary, run, kept in zip(trials.summaries(subject), runs, numbers, strict=True):
        for index in kept:
            own = run[index] if run.ndim == 3 else run
            first = round(summary.cues[index] * sfreq / summary.sfreq) + span.start
            if 0 <= first <= own.shape[-1] - len(span):
                found.append(own[:, first : first + len(span)])
            else:
                found.append(own.take(np.arange(first, first + len(span)), axis=-1, mode="clip"))
    return np.stack(found)


def linear_decoder(training: Array, codes: Array) -> Callable[[Array], Array]:
    """Shrinkage LDA with equal priors, from ``training`` (n_trials, n_features) and ``codes``.

    It gives probabilities (n_trials, n_classes).
    """
    counts, centre = np.bincount(codes), training.mean(axis=0)
    weights, offsets = shrunk_discriminant(training - centre, codes, len(counts))
    return lambda X: np.asarray(softmax((X - centre) @ weights + offsets - np.log(counts), axis=1))
