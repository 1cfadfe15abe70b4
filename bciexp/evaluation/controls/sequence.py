"""Controls that read no signal: only the earlier labels, or when a trial was recorded."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import xlogy

from bciexp.data.recording import Subject
from bciexp.dsp import Array
from bciexp.evaluation.controls.base import Control, ControlContext, Features, Fold, Unsupported
from bciexp.paradigms.chronology import time_order

ORDER_UNKNOWN = "order unknown"
_MOST_EARLIER = 3
# A trial's place on a subject's timeline is its number in the run, plus multiples of these.
_RUN, _SESSION = 2**20, 2**40
_STRETCHES = (2, 6, _RUN // 2)  # trials on each side; the last is the whole run
_WIDER = (_RUN // 2, 3 * _RUN // 2, _SESSION // 2)  # the run, its neighbours too, the session


class _Sequence(Control):
    """
    Attributes
    ----------
    _places : (n_trials,), on the subject's timeline
    """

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
                own = rows[sessions == session]
                runs = pd.factorize(trials.facts["run"][own])[0]
                if runs.max() + 1 == len(own):  # files of one trial each make up one run
                    runs[:] = 0
                in_run = np.arange(len(own)) - runs.searchsorted(runs)
                self._places[own] = session * _SESSION + runs * _RUN + in_run

    def inputs(self, subject: Subject) -> list[object]:
        return [*super().inputs(subject), self._places[self.trials.rows[subject]].tolist()]


class LabelOrder(_Sequence):
    """What usually follows the last one to three labels of the run. BIC chooses how many."""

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
                has = np.flatnonzero(self._places[rows] % _RUN >= back)
                self._earlier[rows[has], back - 1] = rows[has - back]
            runs = pd.factorize(self._places[rows] // _RUN)[0]
            self._run_sizes[rows] = np.bincount(runs)[runs]

    def scores(self, features: Features, fold: Fold) -> Array:
        """One reading: (n_readings, n_test, n_classes). The fit knows no test trial's label."""
        train, test = fold.rows[fold.train], fold.rows[fold.test]
        base = len(self.trials.classes) + 1  # a sequence of labels is a number in this base
        known = np.append(self.trials.codes + 1, 0)  # 0 is unknown, and the row -1 finds it
        hidden = known.copy()
        hidden[test] = 0
        members, fits = np.eye(fold.n_classes)[fold.codes], []
        for length in range(1, _MOST_EARLIER + 1):
            digits = base ** np.arange(length)
            seen = hidden[self._earlier[train, :length]] @ digits
            asked = known[self._earlier[test, :length]] @ digits
            contexts, numbers = np.unique(np.concatenate([seen, asked]), return_inverse=True)
            counts = np.zeros((len(contexts), fold.n_classes))
            np.add.at(counts, numbers[: len(train)], members)
            totals = counts.sum(axis=1, keepdims=True)
            misfit = -2 * xlogy(counts, counts / np.maximum(totals, 1)).sum()
            size = np.count_nonzero(totals) * (fold.n_classes - 1)
            fits.append((misfit + size * np.log(len(train)), counts[numbers[len(train) :]]))
        counts = min(fits, key=lambda fit: fit[0])[1]
        return _normalised(counts / members.mean(axis=0) + 1)[None]

    def tilt(self) -> Array:
        """(n_trials, n_classes). A shuffled run is a pack of cards: what was drawn is rarer now."""
        trials, size = self.trials, len(self.trials.classes)
        drawn = np.vstack([np.eye(size)[trials.codes], np.zeros(size)])[self._earlier].sum(axis=1)
        shares, n_drawn = np.empty(drawn.shape), drawn.sum(axis=1, keepdims=True)
        for rows in trials.rows.values():
            shares[rows] = np.bincount(trials.codes[rows], minlength=size) / len(rows)
        left = np.maximum(shares * self._run_sizes[:, None] - drawn, 0)
        return np.asarray(np.where(n_drawn > 0, _normalised(left + 1e-12), shares) - shares)


class WhichRun(_Sequence):
    """The classes of the training trials nearby in time.

    Where a subject, session or run has none, those at the same place in the others count too.
    """

    name = "run"
    reads = "the run, session and place in time of a trial"

    def scores(self, features: Features, fold: Fold) -> Array:
        """One reading: (n_readings, n_test, n_classes)."""
        train, test = fold.rows[fold.train], fold.rows[fold.test]
        weights = np.eye(fold.n_classes)[fold.codes] / np.bincount(fold.codes)
        found = np.empty((len(test), fold.n_classes))
        for subject, rows in self.trials.by_subject(test):
            own = np.isin(train, self.trials.rows[subject])
            own = own if own.any() else ~own
            places, asked = self._places[train[own]], self._places[rows]
            nearby = _nearby(places, weights[own], asked)
            for whole in (_SESSION, _RUN):
                if (new := ~np.isin(asked // whole, places // whole)).any():
                    nearby[new] += _nearby(places % whole, weights[own], asked[new] % whole)
            found[test.searchsorted(rows)] = nearby
        return _normalised(found)[None]


def _nearby(places: Array, weights: Array, asked: Array) -> Array:
    """The class weights around each asked place, in the stretch that suits the training trials."""
    order = np.argsort(places, kind="stable")
    places, weights = places[order], weights[order]
    sums = np.vstack([np.zeros(weights.shape[1]), weights.cumsum(axis=0)])

    def within(centres: Array, width: int) -> Array:
        first, last = places.searchsorted(centres - width), places.searchsorted(centres + width + 1)
        return np.asarray(sums[last] - sums[first])

    def around(centres: Array, stretch: int) -> Array:
        """Where a stretch holds no trial, or a tie, ever wider ones decide."""
        found = np.full((len(centres), weights.shape[1]), 1e-12)
        for width, gain in zip((stretch, *_WIDER), (1, 1e-3, 1e-6, 1e-9), strict=True):
            # Trials at the very same place would give away any order that is used twice.
            inside = np.maximum(within(centres, width) - within(centres, 0), 0).round(12)
            found += gain * _normalised(inside + 1e-30)
        return found

    @cache
    def left_out_score(stretch: int) -> float:
        said = around(places, stretch).argmax(axis=1)
        return float(weights[np.arange(len(places)), said].sum())

    best = max(_STRETCHES[::-1], key=left_out_score)
    # Where classes alternate, a trial's neighbours are mostly of another class. That is no stretch.
    is_useful = left_out_score(best) > weights.sum() / weights.shape[1]
    return around(asked, best) if is_useful else np.ones((len(asked), weights.shape[1]))


def _normalised(weights: Array) -> Array:
    return np.asarray(weights / weights.sum(axis=-1, keepdims=True))
