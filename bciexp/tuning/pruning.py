"""The pruners, which end a search trial that is doing badly before its last inner fold."""

import warnings
from statistics import fmean, median
from typing import Literal

import optuna
from optuna.trial import FrozenTrial, TrialState

PrunerName = Literal["median", "wilcoxon", "hopeless"] | None
"""A value of ``tuning.pruner``, or ``hopeless``: the default among whole pipelines."""

STEPS_PER_FOLD = 10_000
"""How many of Optuna's reporting steps each inner fold has under the median pruner.

Epoch e of fold f is reported at the step ``f * STEPS_PER_FOLD + e``, and the fold's own score at
the last of the fold's steps.
"""

_TRIALS_BEFORE_PRUNING = 5
# A candidate that is only worse than the best may still help a blend. So by default it must be far
# worse, which fewer than 10 subjects can never show.
_P_THRESHOLDS = {"wilcoxon": 0.15, "hopeless": 0.001}
_FEWEST_PAIRS = {"wilcoxon": 2, "hopeless": 10}


def pruner_named(name: PrunerName) -> optuna.pruners.BasePruner:
    if name not in _P_THRESHOLDS:
        return _BelowMedian()  # which is never asked if the name is None
    with warnings.catch_warnings(action="ignore"):
        return optuna.pruners.WilcoxonPruner(
            p_threshold=_P_THRESHOLDS[name], n_startup_steps=_FEWEST_PAIRS[name]
        )


def paired_estimate(trial: optuna.Trial) -> float:
    """Estimate a pruned trial's score: the best one's, less its lead on the subjects of both.

    Optuna advises giving the sampler such an estimate, as it learns little from a pruned trial.
    """
    best = trial.study.best_trial
    reported = trial.study.get_trials(deepcopy=False)[trial.number].intermediate_values
    lead = fmean(best.intermediate_values[step] - value for step, value in reported.items())
    return float(best.values[0] - max(lead, 1e-6))


class _BelowMedian(optuna.pruners.BasePruner):
    """Prunes a trial whose score is below the median score of the complete trials at that step.

    Optuna's `MedianPruner` uses a trial's best step, so one easy first fold would protect a trial
    from ever being pruned.
    """

    def prune(self, study: optuna.Study, trial: FrozenTrial) -> bool:
        complete = study.get_trials(deepcopy=False, states=[TrialState.COMPLETE])
        step = trial.last_step
        if step is None or len(complete) < _TRIALS_BEFORE_PRUNING:
            return False
        others = [_score_at(other, step) for other in complete if step in other.intermediate_values]
        return bool(others) and _score_at(trial, step) < median(others)


def _score_at(trial: FrozenTrial, step: int) -> float:
    """At a fold's last step, return the mean so far. Within a fold, its best epoch's score."""
    values = trial.intermediate_values
    step_in_fold = step % STEPS_PER_FOLD
    if step_in_fold == STEPS_PER_FOLD - 1:
        return values[step]
    fold_start = step - step_in_fold
    return max(value for earlier, value in values.items() if fold_start <= earlier <= step)
