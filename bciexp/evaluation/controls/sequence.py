"""Controls that guess a trial's class from the earlier labels or from its timing, without EEG.

They detect a design in which the class can be guessed, as when classes alternate or come in blocks.
Throughout, ``rows`` are row numbers of the trial table, and ``codes`` are class indices. A
control's ``reads`` describes its input in reports, and its scores are (1, n_test, n_classes).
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
_MAX_HISTORY = 3  # labels that `LabelOrder` looks back at

# A trial's *time* is an integer: session * _SESSION_STRIDE + run * _RUN_STRIDE + index in the run.
# So different runs lie far apart, and different sessions further still.
_RUN_STRIDE = 2**20
_SESSION_STRIDE = 2**40
# Neighbourhoods in time: 2 trials to each side, 6 trials, and the whole run.
_RADII = (2, 6, _RUN_STRIDE // 2)
# The weights of wider neighbourhoods, by radius: the run, the run with its two neighbours, and the
# session. They fall so steeply that each only breaks the ties of the one before.
_FALLBACK_WEIGHTS = {_RUN_STRIDE // 2: 1e-3, 3 * _RUN_STRIDE // 2: 1e-6, _SESSION_STRIDE // 2: 1e-9}


class _Sequence(Control):
    """A control that has each trial's integer time, as defined above, in ``_times``."""

    reads_signals = False

    def __init__(self, context: ControlContext) -> None:
        super().__init__(context)
        trials = context.trials
        if trials.unordered_subjects:
            raise Unsupported(ORDER_UNKNOWN)
        # `trials.rows` has each subject's rows, and `trials.facts` has the table's columns.
        self._times = np.empty(len(trials.table), np.int64)
        for rows in trials.rows.values():
            rows = rows[time_order(trials.facts, rows)]
            sessions = pd.factorize(trials.facts["session"][rows])[0]
            for session in range(sessions.max() + 1):
                session_rows = rows[sessions == session]
                runs = pd.factorize(trials.facts["run"][session_rows])[0]
                if runs.max() + 1 == len(session_rows):  # files of one trial each make up one run
                    runs[:] = 0
                run_starts = runs.searchsorted(runs)  # where each trial's run begins
                index_in_run = np.arange(len(session_rows)) - run_starts
                time_in_session = runs * _RUN_STRIDE + index_in_run
                self._times[session_rows] = session * _SESSION_STRIDE + time_in_session

    def inputs(self, subject: Subject) -> list[object]:
        return [*super().inputs(subject), self._times[self.trials.rows[subject]].tolist()]


class LabelOrder(_Sequence):
    """Guesses the class that usually follows the last one to three labels of the run."""

    name = "label_order"
    reads = "the earlier labels of the run"

    def __init__(self, context: ControlContext) -> None:
        super().__init__(context)
        trials = context.trials
        # The rows of each trial's predecessors in its run, the latest first; -1 if there is none.
        self._earlier = np.full((len(trials.table), _MAX_HISTORY), -1)
        self._run_sizes = np.empty(len(trials.table))
        for rows in trials.rows.values():
            rows = rows[np.argsort(self._times[rows])]
            for lag in range(1, _MAX_HISTORY + 1):
                with_predecessor = np.flatnonzero(self._times[rows] % _RUN_STRIDE >= lag)
                self._earlier[rows[with_predecessor], lag - 1] = rows[with_predecessor - lag]
            runs = pd.factorize(self._times[rows] // _RUN_STRIDE)[0]
            self._run_sizes[rows] = np.bincount(runs)[runs]

    def scores(self, features: ControlFeatures, fold: ControlFold) -> Array:
        """Count what follows each history of labels. BIC chooses how long the histories are.

        The counts use no test labels. A test trial's history may contain the labels of earlier
        test trials, because the subject would have seen those too.
        """
        train_rows, test_rows = fold.rows[fold.train], fold.rows[fold.test]
        # A history becomes one number, with a digit for each label: its code + 1, or 0 if unknown.
        # With 2 classes the base is 3, and the latest code 1 after a code 0 gives 2 + 1 * 3 = 5.
        digits = np.append(self.trials.codes + 1, 0)  # the row -1 (no predecessor) picks the 0
        training_digits = digits.copy()
        training_digits[test_rows] = 0
        base = len(self.trials.classes) + 1
        one_hot = np.eye(fold.n_classes)[fold.codes]

        counts_by_bic: dict[float, Array] = {}
        for length in range(1, _MAX_HISTORY + 1):
            place_values = base ** np.arange(length)
            train_histories = training_digits[self._earlier[train_rows, :length]] @ place_values
            test_histories = digits[self._earlier[test_rows, :length]] @ place_values
            histories, history_ids = np.unique(
                np.concatenate([train_histories, test_histories]), return_inverse=True
            )
            train_ids, test_ids = history_ids[: len(train_rows)], history_ids[len(train_rows) :]
            counts = np.zeros((len(histories), fold.n_classes))  # which class followed how often
            np.add.at(counts, train_ids, one_hot)
            totals = counts.sum(axis=1, keepdims=True)
            deviance = -2 * xlogy(counts, counts / np.maximum(totals, 1)).sum()
            n_parameters = np.count_nonzero(totals) * (fold.n_classes - 1)
            bic = deviance + n_parameters * np.log(len(train_rows))
            counts_by_bic.setdefault(bic, counts[test_ids])  # in a tie, the shorter history wins
        test_counts = counts_by_bic[min(counts_by_bic)]
        # Dividing by the class frequencies equalizes the priors, and adding 1 smooths the counts.
        return _normalised(test_counts / one_hot.mean(axis=0) + 1)[None]

    def expected_bias(self) -> Array:
        """Return how far the recent labels shift the class probabilities in a randomized run.

        A run draws its labels without replacement, so a class that just occurred is less likely.
        """
        trials = self.trials
        n_classes = len(trials.classes)
        # The appended row of zeros is picked by -1, a missing predecessor.
        one_hot = np.vstack([np.eye(n_classes)[trials.codes], np.zeros(n_classes)])
        recent_counts = one_hot[self._earlier].sum(axis=1)
        priors = np.empty(recent_counts.shape)
        for rows in trials.rows.values():
            priors[rows] = np.bincount(trials.codes[rows], minlength=n_classes) / len(rows)
        remaining_counts = np.maximum(priors * self._run_sizes[:, None] - recent_counts, 0)
        has_history = recent_counts.sum(axis=1, keepdims=True) > 0
        return np.where(has_history, _normalised(remaining_counts + 1e-12) - priors, 0.0)


class WhichRun(_Sequence):
    """Guesses the class of the training trials that are nearby in time.

    If a test trial's subject, session or run has no training trials, the trials at the same
    relative time in the other subjects, sessions or runs vote too.
    """

    name = "run"
    reads = "the run, session and place in time of a trial"

    def scores(self, features: ControlFeatures, fold: ControlFold) -> Array:
        train_rows, test_rows = fold.rows[fold.train], fold.rows[fold.test]
        # A training trial gives its own class 1 / class size, so every class's ballots sum to 1.
        ballots = np.eye(fold.n_classes)[fold.codes] / np.bincount(fold.codes)
        votes = np.empty((len(test_rows), fold.n_classes))
        for subject, rows in self.trials.by_subject(test_rows):
            is_voter = np.isin(train_rows, self.trials.rows[subject])
            if not is_voter.any():  # a new subject, so the others' trials vote
                is_voter[:] = True
            train_times, test_times = self._times[train_rows[is_voter]], self._times[rows]
            nearby = _nearby_votes(train_times, ballots[is_voter], test_times)
            for stride in (_SESSION_STRIDE, _RUN_STRIDE):
                # `time // stride` identifies the session or run, and `time % stride` is the time
                # within it.
                is_new = ~np.isin(test_times // stride, train_times // stride)
                if is_new.any():
                    nearby[is_new] += _nearby_votes(
                        train_times % stride, ballots[is_voter], test_times[is_new] % stride
                    )
            votes[test_rows.searchsorted(rows)] = nearby
        return _normalised(votes)[None]


def _nearby_votes(times: Array, ballots: Array, test_times: Array) -> Array:
    """Sum the ``ballots`` (n_train, n_classes) of the training trials near each test trial.

    The radius is chosen from `_RADII` by leave-one-out accuracy on the training trials.
    """
    order = np.argsort(times, kind="stable")
    times, ballots = times[order], ballots[order]
    cumulative = np.vstack([np.zeros(ballots.shape[1]), ballots.cumsum(axis=0)])

    def summed_within(centres: Array, radius: int) -> Array:
        first, last = times.searchsorted(centres - radius), times.searchsorted(centres + radius + 1)
        return np.asarray(cumulative[last] - cumulative[first])

    def votes_around(centres: Array, main_radius: int) -> Array:
        """Count the votes within a radius. Wider radii decide if there are no votes, or a tie."""
        votes = np.full((len(centres), ballots.shape[1]), 1e-12)  # no class gets exactly 0
        for radius, weight in [(main_radius, 1), *_FALLBACK_WEIGHTS.items()]:
            # Trials at exactly the same time are left out. They would reveal the label wherever a
            # sequence of labels is used twice.
            others = summed_within(centres, radius) - summed_within(centres, 0)
            inside = np.maximum(others, 0).round(12)  # removes the rounding errors of the sums
            votes += weight * _normalised(inside + 1e-30)  # uniform if there are no votes
        return votes

    @cache
    def leave_one_out_score(radius: int) -> float:
        guesses = votes_around(times, radius).argmax(axis=1)
        return float(ballots[np.arange(len(times)), guesses].sum())

    best_radius = max(_RADII[::-1], key=leave_one_out_score)  # in a tie, the widest
    # Where classes alternate, a trial's neighbours score below chance. Then all votes are equal.
    chance_score = ballots.sum() / ballots.shape[1]
    if leave_one_out_score(best_radius) > chance_score:
        return votes_around(test_times, best_radius)
    return np.ones((len(test_times), ballots.shape[1]))


def _normalised(weights: Array) -> Array:
    return np.asarray(weights / weights.sum(axis=-1, keepdims=True))
