"""Ending hopeless search trials."""

import warnings
from statistics import median

import optuna
from optuna.trial import FrozenTrial, TrialState

STEPS = 10_000
"""Optuna's steps for each fold: one for each epoch, and the last for the running mean."""
_FEWEST_TRIALS = 5


def pruner_named(name: str | None) -> optuna.pruners.BasePruner:
    if name != "wilcoxon":
        return _BelowMedian()
    with warnings.catch_warnings(action="ignore"):
        return optuna.pruners.WilcoxonPruner(p_threshold=0.15)


class _BelowMedian(optuna.pruners.BasePruner):
    """Prunes a trial that stands below the median of where the complete ones stood at that step.

    Optuna's own judges a trial by its best step, so one easy first fold would save it for good.
    """

    def prune(self, study: optuna.Study, trial: FrozenTrial) -> bool:
        complete = study.get_trials(deepcopy=False, states=[TrialState.COMPLETE])
        if (step := trial.last_step) is None or len(complete) < _FEWEST_TRIALS:
            return False
        others = [_standing(own, step) for own in complete if step in own.intermediate_values]
        return bool(others) and _standing(trial, step) < median(others)


def _standing(trial: FrozenTrial, step: int) -> float:
    """The running mean; or within a fold the best epoch so far, as that is the one that is kept."""
    values = trial.intermediate_values
    if step % STEPS == STEPS - 1:
        return values[step]
    return max(value for at, value in values.items() if step - step % STEPS <= at <= step)
