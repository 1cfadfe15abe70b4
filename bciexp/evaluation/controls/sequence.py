"""The controls that read no signal: only the earlier labels, or when a trial was recorded.

They show a design in which the class can be guessed, as when classes alternate or come in blocks.
"""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import xlogy

from bciexp.data.recording import Subject
from bciexp.dsp import Array
from bciexp.evaluation.controls.base import (
    Control,
    ControlContext,
    ControlFeatures,
    ControlFold,
    Unsupported,
)
from bciexp.paradigms.chronology import time_order

ORDER_UNKNOWN = "order unknown"
_MOST_EARLIER = 3  # labels that `LabelOrder` looks back at

# A trial's place on its subject's timeline is its number in the run, plus a multiple of _RUN for
# the run and of _SESSION for the session. So runs and sessions lie far apart.
_RUN = 2**20
_SESSION = 2**40
# Distances on that timeline, to each side.
_STRETCHES = (2, 6, _RUN // 2)  # 2 trials, 6 trials, the whole run
_WIDER = (_RUN // 2, 3 * _RUN // 2, _SESSION // 2)  # the run, its neighbours too, the session


class _Sequence(Control):
    """A control that knows each trial's place on its subject's timeline, in ``_places``."""

    reads_signals = False

    def __init__(self, context: ControlContext) -> None:
        super().__init__(context)
        trials = context.trials
        if trials.unordered_subjects:
            raise Unsupported(ORDER_UNKNOWN)
        self._places = np.empty(len(trials.table), np.int64)
        for rows in trials.rows.values():
            rows = rows[time_order(trials.facts, rows)]
            sessions = pd.factorize(trials.facts["session"][rows])[0]
            for session in range(sessions.max() + 1):
                session_rows = rows[sessions == session]
                runs = pd.factorize(trials.facts["run"][session_rows])[0]
                if runs.max() + 1 == len(session_rows):  # files of one trial each make up one run
                    runs[:] = 0
                in_run = np.arange(len(session_rows)) - runs.searchsorted(runs)
                self._places[session_rows] = session * _SESSION + runs * _RUN + in_run

    def inputs(self, subject: Subject) -> list[object]:
        return [*super().inputs(subject), self._places[self.trials.rows[subject]].tolist()]


class LabelOrder(_Sequence):
    """Guesses the class that usually follows the last one to three labels of the run."""

    name = "label_order"
    reads = "the earlier labels of the run"

    def __init__(self, context: ControlContext) -> None:
        super().__init__(context)
        trials = context.trials
        self._earlier = np.full((len(trials.table), _MOST_EARLIER), -1)  # rows, the latest first
        self._run_sizes = np.empty(len(trials.table))
        for rows in trials.rows.values():
            rows = rows[np.argsort(self._places[rows])]
            for back in range(1, _MOST_EARLIER + 1):
                reaching = np.flatnonzero(self._places[rows] % _RUN >= back)
                self._earlier[rows[reaching], back - 1] = rows[reaching - back]
            runs = pd.factorize(self._places[rows] // _RUN)[0]
            self._run_sizes[rows] = np.bincount(runs)[runs]

    def scores(self, features: ControlFeatures, fold: ControlFold) -> Array:
        """Count what follows each history of labels. BIC chooses how long the histories are.

        The counts know no test trial's label. A test trial's own history does, as a user would.
        """
        train, test = fold.rows[fold.train], fold.rows[fold.test]
        # Labels are digits from 1, and 0 is an unknown one. The row -1 finds the appended 0.
        digits = np.append(self.trials.codes + 1, 0)
        training_digits = digits.copy()
        training_digits[test] = 0
        base = len(self.trials.classes) + 1
        one_hot = np.eye(fold.n_classes)[fold.codes]

        counts_by_bic: dict[float, Array] = {}
        for length in range(1, _MOST_EARLIER + 1):
            powers = base ** np.arange(length)  # they turn a history into one number
            train_histories = training_digits[self._earlier[train, :length]] @ powers
            test_histories = digits[self._earlier[test, :length]] @ powers
            histories, numbers = np.unique(
                np.concatenate([train_histories, test_histories]), return_inverse=True
            )
            counts = np.zeros((len(histories), fold.n_classes))
            np.add.at(counts, numbers[: len(train)], one_hot)
            totals = counts.sum(axis=1, keepdims=True)
            deviance = -2 * xlogy(counts, counts / np.maximum(totals, 1)).sum()
            n_parameters = np.count_nonzero(totals) * (fold.n_classes - 1)
            bic = deviance + n_parameters * np.log(len(train))
            counts_by_bic.setdefault(bic, counts[numbers[len(train) :]])
        test_counts = counts_by_bic[min(counts_by_bic)]
        return _normalised(test_counts / one_hot.mean(axis=0) + 1)[None]

    def tilt(self) -> Array:
        """A shuffled run is like a pack of cards: a class that was just drawn is rarer now."""
        trials = self.trials
        n_classes = len(trials.classes)
        one_hot = np.vstack([np.eye(n_classes)[trials.codes], np.zeros(n_classes)])
        drawn = one_hot[self._earlier].sum(axis=1)
        shares = np.empty(drawn.shape)
        for rows in trials.rows.values():
            shares[rows] = np.bincount(trials.codes[rows], minlength=n_classes) / len(rows)
        left = np.maximum(shares * self._run_sizes[:, None] - drawn, 0)
        has_history = drawn.sum(axis=1, keepdims=True) > 0
        return np.asarray(np.where(has_history, _normalised(left + 1e-12), shares) - shares)


class WhichRun(_Sequence):
    """Guesses the class of the training trials that are nearby in time.

    Where a subject, session or run has none, trials at the same place in the others count too.
    """

    name = "run"
    reads = "the run, session and place in time of a trial"

    def scores(self, features: ControlFeatures, fold: ControlFold) -> Array:
        train, test = fold.rows[fold.train], fold.rows[fold.test]
        weights = np.eye(fold.n_classes)[fold.codes] / np.bincount(fold.codes)
        votes = np.empty((len(test), fold.n_classes))
        for subject, rows in self.trials.by_subject(test):
            is_used = np.isin(train, self.trials.rows[subject])
            if not is_used.any():  # a new subject, so the others' trials vote
                is_used[:] = True
            train_places, test_places = self._places[train[is_used]], self._places[rows]
            nearby = _nearby_votes(train_places, weights[is_used], test_places)
            for period in (_SESSION, _RUN):
                is_new = ~np.isin(test_places // period, train_places // period)
                if is_new.any():
                    nearby[is_new] += _nearby_votes(
                        train_places % period, weights[is_used], test_places[is_new] % period
                    )
            votes[test.searchsorted(rows)] = nearby
        return _normalised(votes)[None]


def _nearby_votes(places: Array, weights: Array, test_places: Array) -> Array:
    """Sum the class ``weights`` (n_train, n_classes) of the training trials near each test trial.

    How near is chosen among `_STRETCHES`, by leaving out each training trial in turn.
    """
    order = np.argsort(places, kind="stable")
    places, weights = places[order], weights[order]
    sums = np.vstack([np.zeros(weights.shape[1]), weights.cumsum(axis=0)])

    def summed_within(centres: Array, width: int) -> Array:
        first, last = places.searchsorted(centres - width), places.searchsorted(centres + width + 1)
        return np.asarray(sums[last] - sums[first])

    def votes_around(centres: Array, stretch: int) -> Array:
        """Count the votes in a stretch. If it holds no trial, or a tie, wider ones decide."""
        votes = np.full((len(centres), weights.shape[1]), 1e-12)
        for width, gain in zip((stretch, *_WIDER), (1, 1e-3, 1e-6, 1e-9), strict=True):
            # Trials at the very same place would give away any order that is used twice.
            inside = np.maximum(summed_within(centres, width) - summed_within(centres, 0), 0).round(
                12
            )
            votes += gain * _normalised(inside + 1e-30)
        return votes

    @cache
    def left_out_score(stretch: int) -> float:
        guesses = votes_around(places, stretch).argmax(axis=1)
        return float(weights[np.arange(len(places)), guesses].sum())

    best = max(_STRETCHES[::-1], key=left_out_score)
    # Where classes alternate, a trial's neighbours are mostly of another class. That is no stretch.
    is_useful = left_out_score(best) > weights.sum() / weights.shape[1]
    return (
        votes_around(test_places, best)
        if is_useful
        else np.ones((len(test_places), weights.shape[1]))
    )


def _normalised(weights: Array) -> Array:
    return np.asarray(weights / weights.sum(axis=-1, keepdims=True))
