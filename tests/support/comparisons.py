"""Comparisons and verdicts from bare scores, with no experiment behind them."""

import numpy as np
import pandas as pd

from bciexp.results.comparisons import Comparison
from bciexp.results.shortcuts import Shortcuts
from bciexp.results.tables import controls_table, reliance_table
from bciexp.results.verdict import Verdict

ALIKE = {"band": "[8, 32]", "window": "[0, 3]", "causal": False, "target_use": "none"}
ALIKE |= {"family": "classical", "uses_unlabelled_test": False}
BASE, WOBBLE = np.linspace(0.6, 0.8, 10), np.tile([0.05, -0.05], 5)
UNCHECKED = Shortcuts(controls_table(), reliance_table())


def comparison_of(accuracies, one_subject=False, majority=0.5, n_trials=100, **options):
    """From each pipeline's accuracies (n_units,) or (n_seeds, n_units), on n_trials a unit."""
    rows = [
        {"pipeline": name, "subject": 1 if one_subject else unit, "fold": unit, "accuracy": value}
        | {"session": "1", "split_id": str(unit), "error": "", "n_train": 4 * n_trials}
        | {"n_test": n_trials, "seed": seed}
        | dict.fromkeys(("balanced_accuracy", "roc_auc"), value - majority + 0.5)
        for name, values in accuracies.items()
        for (seed, unit), value in np.ndenumerate(np.atleast_2d(values))
    ]
    scores = pd.DataFrame(rows)
    labels = np.arange(n_trials) < majority * n_trials
    trials = pd.DataFrame({"trial": range(n_trials), "label": labels, "predicted": labels})
    folds = scores.drop_duplicates("split_id").assign(run=lambda table: table["fold"])
    predictions = folds.merge(trials, how="cross")
    return Comparison(
        all_scores=scores,
        predictions_of=lambda _: predictions,
        guessing=0.5,
        majority=majority,
        **options,
    )


def verdict_of(accuracies, traits=None, shuffled=False, shortcuts=UNCHECKED, **options):
    return Verdict(
        comparison=comparison_of(accuracies, **options),
        traits={name: ALIKE | (traits or {}).get(name, {}) for name in accuracies},
        shortcuts=shortcuts,
        shuffled=shuffled,
    )


def in_full(verdict):
    """Return the lines and the details of a verdict, or of `Results`, as one text."""
    if hasattr(verdict, "lines"):
        return " ".join([*verdict.lines(), *verdict.details()])
    return f"{verdict.verdict} {verdict.details}"
