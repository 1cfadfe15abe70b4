"""The order in which one subject's trials were recorded."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bciexp.dsp import Array


def time_order(facts: Mapping[str, Array] | pd.DataFrame, rows: Array | slice = np.s_[:]) -> Array:
    """The positions (n_trials,) of a subject's trials, earliest first.

    Numbered sessions and runs go by their numbers, and named ones as they are listed. Trials that
    were stored cut have no time, and keep their order.

    Parameters
    ----------
    facts : with the columns ``session``, ``run`` and ``time``
    rows : (n_trials,), the subject's among them; by default all

    >>> time_order({"session": ["pre", "pre", "post"], "run": [2, 1, 1], "time": [0, 0, 0]})
    array([1, 0, 2])
    """
    sessions, runs, times = (np.asarray(facts[key])[rows] for key in ("session", "run", "time"))
    by_session, by_run = _ranks(sessions), np.empty(len(runs), int)
    for session in range(by_session.max() + 1):
        by_run[by_session == session] = _ranks(runs[by_session == session])
    return np.lexsort((np.nan_to_num(times), by_run, by_session))


def is_numbered(names: Array) -> bool:
    """Whether sessions or runs (n,) say their order."""
    return all(str(name).isdecimal() for name in names)


def _ranks(names: Array) -> Array:
    codes, found = pd.factorize(names)
    if not is_numbered(found):
        return np.asarray(codes)
    return np.argsort(np.argsort([int(name) for name in found], kind="stable"))[codes]
