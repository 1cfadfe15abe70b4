"""`FoldGroup`: folds over one set of trials, so that they can be an axis of one computation.

Every fold sees all the group's trials, and gives a weight of zero to those that it does not train
on. A search's inner folds and the outer folds on a device are both computed in this way.
"""

from collections.abc import Sequence

import numpy as np

from bciexp.dsp import Array
from bciexp.evaluation.splits import Split
from bciexp.paradigms.trials import Trials
from bciexp.pipeline.rows import Rows
from bciexp.pipeline.tree import Pipeline


class FoldGroup:
    """Folds that divide the trials of the same subjects.

    Attributes
    ----------
    rows : the trials that any of the folds trains or tests on
    """

    def __init__(self, trials: Trials, splits: Sequence[Split]) -> None:
        sides = [side for split in splits for side in (split.train, split.test)]
        self.rows = Rows(trials, np.unique(np.concatenate(sides)), "training")
        self._labels = trials.labels
        # Whether every subject lies wholly on one side, training or test, of every split.
        n_trials = {subject: len(rows) for subject, rows in trials.by_subject(self.rows.index)}
        self._keeps_subjects_whole = all(
            len(rows) == n_trials[subject]
            for side in sides
            for subject, rows in trials.by_subject(side)
        )

    def has_one_input(self, chain: Pipeline) -> bool:
        """Say whether a chain's first fitted step gets the same data for a trial in every fold."""
        earlier_steps = chain.steps[: chain.n_label_free]
        if any(step.rejects_trials or not step.is_built_in for step in earlier_steps):
            return False
        if len(earlier_steps) == chain.n_split_free:
            return True
        # A step adapts to the subject, as alignment does, and must see the same trials in all
        # folds. That holds if no subject is split, and the step does not update trial by trial.
        return self._keeps_subjects_whole and not chain.causal

    def positions(self, rows: Array) -> Array:
        """Turn row numbers (n_trials,) of the whole trial table into positions within `rows`."""
        return self.rows.index.searchsorted(rows)

    def codes(self, train: Array, classes: Array) -> Array:
        """Give a fold's training trials their indices in the sorted ``classes``, and others -1.

        The result has an entry for each of `rows`. No other trial's label is read.
        """
        codes = np.full(len(self.rows), -1)
        codes[self.positions(train)] = classes.searchsorted(self._labels[train])
        return codes

    def has_classes(self, train: Array, classes: Array) -> bool:
        """Say whether a fold trains on exactly these sorted classes, which are two or more."""
        return len(classes) > 1 and set(self._labels[train].tolist()) == set(classes.tolist())
