"""Scoring the controls: each subject's features once, and then every split."""

import warnings
from collections.abc import Sequence
from contextlib import AbstractContextManager, suppress
from functools import partial

import numpy as np

from bciexp.data.recording import Subject
from bciexp.dsp import Array
from bciexp.engine.cache import Cache, Entry
from bciexp.errors import FATAL, described
from bciexp.evaluation.controls.base import Control, Features, Fold, Loader
from bciexp.evaluation.splits import Split, subjects_in
from bciexp.hashing import digest
from bciexp.paradigms.trials import Trials

Answers = Array | str
"""A control's class scores (n_readings, n_tested, n_classes) for the test trials of some splits,
one split after another; or else why it has none. A class that a split does not train on has NaN.
"""


class ControlRunner:
    """Without a cache, nothing is stored."""

    def __init__(self, trials: Trials, controls: Sequence[Control], cache: Cache | None) -> None:
        self.controls = controls
        self._trials = trials
        self._cache = cache

    def prepare(self, subject: Subject, load: Loader) -> None:
        """Store a subject's features, while its runs are at hand."""
        for control in (own for own in self.controls if own.reads_signals):
            if self._cache and digest(control.inputs(subject)) not in self._cache:
                with suppress(Exception), _quietly():  # it fails again in `answers`, which tells
                    self._features(control, subject, load)

    def answers(self, numbers: Sequence[int], splits: Sequence[Split]) -> list[Answers]:
        """Those of some controls, on splits that all involve the same subjects."""
        subjects, found = subjects_in(self._trials, splits[0]), list[Answers]()
        rows = np.concatenate([self._trials.rows[subject] for subject in subjects])
        for control in (self.controls[number] for number in numbers):
            try:
                with _quietly():
                    features = self._gathered(control, subjects)
                    scores = [self._scores(control, features, rows, own) for own in splits]
                found.append(np.concatenate(scores, axis=1))
            except FATAL:
                raise
            except Exception as error:
                found.append(f"it failed with {described(error)}")
        return found

    def key(self, control: Control, splits: Sequence[Split]) -> str:
        """A hash of all that its answers depend on."""
        trials, subjects = self._trials, subjects_in(self._trials, splits[0])
        labels = [trials.codes[trials.rows[subject]] for subject in subjects]
        inputs = [control.inputs(subject) for subject in subjects]
        return digest(inputs, [split.id for split in splits], trials.classes, *labels)

    def _gathered(self, control: Control, subjects: Sequence[Subject]) -> Features:
        if not control.reads_signals:
            return {}
        parts = [self._features(control, own, partial(self._load, own)) for own in subjects]
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def _features(self, control: Control, subject: Subject, load: Loader) -> Features:
        key = digest(control.inputs(subject))
        if self._cache and (entry := self._cache.get(key)):
            return entry.arrays
        features = control.features(subject, load)
        if self._cache:
            self._cache.put(key, Entry(features, {}))
        return features

    def _load(self, subject: Subject, causal: bool) -> list[Array]:
        return self._trials.load(subject, causal=causal)

    def _scores(self, control: Control, features: Features, rows: Array, split: Split) -> Array:
        trained, codes = np.unique(self._trials.codes[split.train], return_inverse=True)
        fold = Fold(rows, rows.searchsorted(split.train), rows.searchsorted(split.test), codes)
        if not np.isfinite(own := control.scores(features, fold)).all():
            raise ValueError("its class scores are not finite")
        scores = np.full((*own.shape[:2], len(self._trials.classes)), np.nan)
        scores[..., trained] = own
        return scores


def _quietly() -> AbstractContextManager[None]:
    return warnings.catch_warnings(action="ignore")
