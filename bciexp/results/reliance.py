"""Who takes a shortcut: each pipeline's accuracy where a control is right and where it is wrong."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bciexp.dsp import Array
from bciexp.evaluation.statistics import ALPHA, association, holm, one_sided_p, share_interval
from bciexp.paradigms.built_in import CUE_S
from bciexp.pipeline.tree import Pipeline
from bciexp.results.controls import ScoredControl
from bciexp.steps.reach import felt_span, read_window

LEANS, LITTLE, NO_SIGN = "leans", "little sign of it", "no sign of it"
UNCLEAR, CANNOT_TELL = "too few trials to tell", "the control is too rarely wrong to tell"
MAY_LAST = "it may last into the window"
OUTSIDE, LASTING = "outside its window", "lasts like imagery"
COLUMNS = [
    *("dataset", "pipeline", "control", "accuracy_where_right", "accuracy_where_wrong", "leans"),
    *("right_low", "right_high", "wrong_low", "wrong_high", "n_right", "n_wrong"),
    *("p", "finding", "simulated"),
]
# Two decoders of the same trials fail together now and then, as when attention lapses. So a
# pipeline must lose this much of its lead over chance where the control is wrong.
_LEAST_LOSS = 1 / 3
SURE = 0.01  # an experiment tests many pipelines, whose findings must not depend on each other
_FEWEST_WRONG, _FEW_WRONG_SHARE = 10, 0.15


def reliance_rows(
    pipeline: Pipeline, is_right: Array, controls: Sequence[ScoredControl]
) -> list[dict[str, Any]]:
    """One pipeline's row for each of the controls that are above chance.

    ``is_right`` (n_tested,) is for the rows of `ScoredControl.tested`, as a mean over its seeds.
    """
    rows = [_compared(is_right, own) for own in controls]
    for row, own, p in zip(rows, controls, holm(np.array([row["p"] for row in rows])), strict=True):
        trials = own.control.trials
        row |= {"dataset": trials.dataset.name, "pipeline": pipeline.name, "p": p}
        settled = _by_window(pipeline, own, row) if row["control"] == "cue" else ""
        row["finding"] = settled or _finding(row, own.chance)
        row |= {"leans": row["finding"] == LEANS, "simulated": trials.dataset.simulated}
    return rows


def reliance_table(rows: Sequence[Mapping[str, Any]] = ()) -> pd.DataFrame:
    return pd.DataFrame(list(rows), columns=COLUMNS).astype({"leans": bool})


def _compared(is_right: Array, scored: ScoredControl) -> dict[str, Any]:
    trials, control_is_right = scored.control.trials, scored.is_right[0]
    subjects = scored.subjects
    rows, numbers, counts = np.unique(scored.tested, return_inverse=True, return_counts=True)
    row: dict[str, Any] = {"control": scored.control.name}
    for side, mask in (("right", control_is_right), ("wrong", ~control_is_right)):
        own, n_trials = subjects[scored.tested], np.sum(mask / counts[numbers])
        found = share_interval(np.bincount(own, is_right * mask), np.bincount(own, mask), n_trials)
        row |= {f"accuracy_where_{side}": found.mean, f"n_{side}": round(n_trials)}
        row |= {f"{side}_low": found.low, f"{side}_high": found.high}
    # Both do well for the same subjects, and may favour the same class. Neither is reliance.
    strata = subjects[rows] * len(trials.classes) + trials.codes[rows]
    ours, its = (
        (np.bincount(numbers, own) / counts)[:, None] for own in (is_right, control_is_right)
    )
    together, spread = association(ours, its, strata), association(its, its, strata).excess
    row["p"] = one_sided_p(together.excess, together.variance)
    return row | {"gap": together.excess / spread if spread > 1e-9 else 0.0}


def _finding(row: Mapping[str, Any], chance: float) -> str:
    lead = row["accuracy_where_right"] - chance
    loss = min(row["gap"], row["accuracy_where_right"] - row["accuracy_where_wrong"])
    if (is_large := loss >= _LEAST_LOSS * lead > 0) and row["p"] < SURE:
        return LEANS
    if not row["right_low"] > chance:  # it has no score to account for
        return NO_SIGN
    if row["control"] == "before_cue":  # on other samples, the two fail apart whatever they read
        own_lead = row["n_right"] / (row["n_right"] + row["n_wrong"]) - chance
        return MAY_LAST if own_lead >= _LEAST_LOSS * lead else LITTLE
    is_rare = row["n_wrong"] < _FEW_WRONG_SHARE * (row["n_right"] + row["n_wrong"])
    if row["n_wrong"] < _FEWEST_WRONG or (is_rare and row["wrong_low"] <= chance):
        return CANNOT_TELL
    return UNCLEAR if is_large else LITTLE if row["p"] < ALPHA else NO_SIGN


def _by_window(pipeline: Pipeline, scored: ScoredControl, row: Mapping[str, Any]) -> str:
    """What a pipeline's place in time says of its use of the cue, if anything."""
    chains, layout = pipeline.chains(), scored.control.trials.layout
    windows, spans = map(read_window, chains), (felt_span(chain, layout) for chain in chains)
    ends = [end for start, end in windows if start < CUE_S and end > 0]
    # A filter's reach is that of its faintest echo, so it must get to the middle.
    if not (ends or any(start < CUE_S / 2 < end for start, end in spans)):
        return OUTSIDE
    if scored.lasts():
        return LASTING
    has_nothing_later = len(ends) == len(chains) and max(ends) <= CUE_S
    return LEANS if has_nothing_later and row["right_low"] > scored.chance else ""
