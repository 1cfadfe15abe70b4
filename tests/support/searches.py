"""Experiments with a search in them."""

from bciexp import tune_experiment
from tests.support import spec

FILTERS = {"csp": {"n_filters": {"search": "int", "low": 1, "high": 8}}}
SVM = {"svm": {"C": {"search": "log", "low": 0.01, "high": 100}}}
TRIAL = ["trial", "state", "selection_score", "channels"]


def subset(**options):
    return [{"channels": {"keep": {"search": "subset", **options}}}, "covariance", "csp", "lda"]


def searching(steps, trials=8, **changes):
    tuning = {"trials": trials, **changes.pop("tuning", {})}
    return spec(pipelines={"mine": steps}, tuning=tuning, **changes)


def tune(experiment, *, jobs=1, tracking=False, **options):
    return tune_experiment(experiment, jobs=jobs, tracking=tracking, **options)


def trials_of(found):
    return found.search[[*TRIAL, *found.search.filter(like="param_")]]
