"""Scoring the *controls*: classifiers that try to decode the classes from non-brain signals.

A control first computes features from each subject's runs, which are cached. Then it is fitted and
scored on each split. The controls themselves are in `bciexp.evaluation.controls`.
"""

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from bciexp.data.recording import Subject
from bciexp.dsp import Array
from bciexp.engine.cache import Cache
from bciexp.errors import FATAL, described
from bciexp.evaluation.controls.base import Control, ControlFeatures, ControlFold
from bciexp.evaluation.splits import Split, subjects_in
from bciexp.hashing import digest
from bciexp.paradigms.trials import Trials

Answers = Array | str
"""A control's class scores (n_readings, n_test_trials, n_classes), or a message if it failed.

A *reading* is one classification of each trial. Reading 0 is the control's result. The cue control
may add reading 1, from later in the trial.

The test trials of all splits are concatenated. A class that a split does not train on scores NaN.
"""

_Load = Callable[[Subject, bool], list[Array]]
"""``load(subject, causal)`` returns the subject's runs, resampled causally or not."""


class ControlRunner:
    """Scores the controls on one dataset's trials. Without a cache, it stores nothing."""

    def __init__(self, trials: Trials, controls: Sequence[Control], cache: Cache | None) -> None:
        self._controls = controls
        self._trials = trials
        self._cache = cache

    def store_features(self, subject: Subject, load: _Load) -> None:
        """Cache a subject's features now, while ``load`` still has the runs in memory."""
        assert self._cache is not None
        for control in self._controls:
            if control.reads_signals and not self._cache.has(digest(control.inputs(subject))):
                # Any failure will recur in `answers`, which reports it.
                with suppress(Exception), warnings.catch_warnings(action="ignore"):
                    self._subject_features(control, subject, load)

    def answers(self, control: Control, splits: Sequence[Split]) -> Answers:
        """Fit and score a control on some splits, which all involve the same subjects."""
        subjects = subjects_in(self._trials, splits[0])
        trial_rows = np.concatenate([self._trials.rows[subject] for subject in subjects])
        try:
            with warnings.catch_warnings(action="ignore"):
                features = self._features(control, subjects)
                scores = [self._scores(control, features, trial_rows, split) for split in splits]
            return np.concatenate(scores, axis=1)
        except FATAL:
            raise
        except Exception as error:
            return f"it failed with {described(error)}"

    def key(self, control: Control, splits: Sequence[Split]) -> str:
        """Hash all that a control's answers on these splits depend on."""
        trials = self._trials
        subjects = subjects_in(trials, splits[0])
        class_codes = [trials.codes[trials.rows[subject]] for subject in subjects]
        inputs = [control.inputs(subject) for subject in subjects]
        return digest(inputs, [split.id for split in splits], trials.classes, *class_codes)

    def _features(self, control: Control, subjects: Sequence[Subject]) -> ControlFeatures:
        if not control.reads_signals:  # it works from the trials' metadata alone
            return {}
        by_subject = [self._subject_features(control, subject, self._load) for subject in subjects]
        return {
            name: np.concatenate([features[name] for features in by_subject])
            for name in by_subject[0]
        }

    def _subject_features(self, control: Control, subject: Subject, load: _Load) -> ControlFeatures:
        key = digest(control.inputs(subject))
        features: ControlFeatures | None = self._cache.get(key, dict) if self._cache else None
        if features is None:
            features = control.features(subject, partial(load, subject))
            if self._cache:
                self._cache.put(key, features)
        return features

    def _load(self, subject: Subject, causal: bool) -> list[Array]:
        return self._trials.load(subject, causal=causal)

    def _scores(
        self, control: Control, features: ControlFeatures, trial_rows: Array, split: Split
    ) -> Array:
        """Score one split. Row i of ``features`` is trial ``trial_rows[i]``, in sorted order."""
        trained_classes, codes = np.unique(self._trials.codes[split.train], return_inverse=True)
        train = trial_rows.searchsorted(split.train)  # as rows of `features`
        test = trial_rows.searchsorted(split.test)
        fold = ControlFold(trial_rows, train, test, codes)
        trained_class_scores = control.scores(features, fold)
        if not np.isfinite(trained_class_scores).all():
            raise ValueError("its class scores are not finite")
        # Widen the scores from the classes seen in training to all the classes.
        scores = np.full((*trained_class_scores.shape[:2], len(self._trials.classes)), np.nan)
        scores[..., trained_classes] = trained_class_scores
        return scores
