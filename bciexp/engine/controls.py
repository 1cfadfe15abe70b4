"""Scoring the controls, which try to tell the classes apart without the brain's signal.

A control first makes features of each subject's runs, and these are kept in the cache. Then it is
fitted and scored on each split. The controls themselves are in `bciexp.evaluation.controls`.
"""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from bciexp.data.recording import Subject
from bciexp.dsp import Array
from bciexp.engine.cache import Cache
from bciexp.errors import FATAL, described
from bciexp.evaluation.controls.base import Control, ControlFeatures, ControlFold, RunLoader
from bciexp.evaluation.splits import Split, subjects_in
from bciexp.hashing import digest
from bciexp.paradigms.trials import Trials

Answers = Array | str
"""A control's class scores (n_readings, n_tested, n_classes), or else the reason why it has none.

The scores are for the test trials of some splits, one split after another. A class that a split
does not train on has NaN.
"""


class ControlRunner:
    """Scores the controls on one dataset's trials. Without a cache, it stores nothing."""

    def __init__(self, trials: Trials, controls: Sequence[Control], cache: Cache | None) -> None:
        self.controls = controls
        self._trials = trials
        self._cache = cache

    def store_features(self, subject: Subject, load: RunLoader) -> None:
        """Put a subject's features into the cache, while ``load`` has the runs at hand."""
        assert self._cache is not None
        for control in self.controls:
            if control.reads_signals and not self._cache.has(digest(control.inputs(subject))):
                # A failure comes again in `answers`, which reports it.
                with suppress(Exception), warnings.catch_warnings(action="ignore"):
                    self._subject_features(control, subject, load)

    def answers(self, control: Control, splits: Sequence[Split]) -> Answers:
        """Fit and score a control on some splits, which all involve the same subjects."""
        subjects = subjects_in(self._trials, splits[0])
        rows = np.concatenate([self._trials.rows[subject] for subject in subjects])
        try:
            with warnings.catch_warnings(action="ignore"):
                features = self._features(control, subjects)
                scores = [self._scores(control, features, rows, split) for split in splits]
            return np.concatenate(scores, axis=1)
        except FATAL:
            raise
        except Exception as error:
            return f"it failed with {described(error)}"

    def key(self, control: Control, splits: Sequence[Split]) -> str:
        """Hash all that a control's answers on these splits depend on."""
        trials = self._trials
        subjects = subjects_in(trials, splits[0])
        labels = [trials.codes[trials.rows[subject]] for subject in subjects]
        inputs = [control.inputs(subject) for subject in subjects]
        return digest(inputs, [split.id for split in splits], trials.classes, *labels)

    def _features(self, control: Control, subjects: Sequence[Subject]) -> ControlFeatures:
        if not control.reads_signals:
            return {}
        parts = [
            self._subject_features(control, subject, partial(self._load, subject))
            for subject in subjects
        ]
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def _subject_features(
        self, control: Control, subject: Subject, load: RunLoader
    ) -> ControlFeatures:
        if self._cache is None:
            return control.features(subject, load)
        key = digest(control.inputs(subject))
        features: ControlFeatures | None = self._cache.get(key, dict)
        if features is None:
            features = control.features(subject, load)
            self._cache.put(key, features)
        return features

    def _load(self, subject: Subject, causal: bool) -> list[Array]:
        return self._trials.load(subject, causal=causal)

    def _scores(
        self, control: Control, features: ControlFeatures, rows: Array, split: Split
    ) -> Array:
        """Score one split. ``rows`` are the trials that the features are of."""
        trained_classes, codes = np.unique(self._trials.codes[split.train], return_inverse=True)
        fold = ControlFold(
            rows, rows.searchsorted(split.train), rows.searchsorted(split.test), codes
        )
        trained_scores = control.scores(features, fold)
        if not np.isfinite(trained_scores).all():
            raise ValueError("its class scores are not finite")
        scores = np.full((*trained_scores.shape[:2], len(self._trials.classes)), np.nan)
        scores[..., trained_classes] = trained_scores
        return scores
