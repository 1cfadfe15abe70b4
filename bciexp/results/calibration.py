"""Transfer beside a model of the calibration trials alone."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bciexp.engine.outcome import Outcome
from bciexp.errors import counted
from bciexp.evaluation.calibration import CONDITION
from bciexp.evaluation.metrics import METRICS, metrics
from bciexp.evaluation.splits import Split
from bciexp.paradigms.trials import Trials
from bciexp.results.wording import score_text

ALONE = {name: f"{name}_alone" for name in METRICS}


def with_alone(
    scores: pd.DataFrame, trials: Trials, folds: Sequence[Split], outcomes: Sequence[Outcome]
) -> pd.DataFrame:
    """A pipeline's table of scores, which has a row for each fold, with the `ALONE` columns."""
    rows = [
        metrics(trials.codes[split.test], own.alone.predicted, own.alone.scores)
        if own.alone
        else {}
        for split, own in zip(folds, outcomes, strict=True)
    ]
    return scores.join(pd.DataFrame(rows, columns=list(ALONE), dtype=float).rename(columns=ALONE))


def alone_summary(scores: pd.DataFrame, metric: str) -> dict[str, float]:
    """The means over subjects, unless one has no model; and how many do better without transfer."""
    if ALONE[metric] not in scores:
        return {}
    means = scores.groupby("subject")[[*ALONE, *ALONE.values()]].mean()
    if scores[["accuracy", ALONE["accuracy"]]].isna().any(axis=None):
        return dict.fromkeys([*ALONE.values(), "n_harmed"], math.nan)
    n_harmed = int(np.sum(means[metric] < means[ALONE[metric]] - 1e-9))
    return {name: means[name].mean() for name in ALONE.values()} | {"n_harmed": n_harmed}


def harmed_text(row: Mapping[str, Any]) -> str:
    return "-" if math.isnan(row["n_harmed"]) else f"{row['n_harmed']:.0f} of {row['n_subjects']}"


def calibration_sentences(summary: pd.DataFrame, leader: str, metric: str) -> list[str]:
    """What the most calibration trials bring to the leader. With class pairs, it says nothing."""
    if "n_harmed" not in summary or "classes" in summary:
        return []
    rows = summary[summary["pipeline"] == leader].set_index(CONDITION)
    most, sentences = rows.loc[count := rows.index.max()], []
    score = f"With {counted(count, 'calibration trial')}, {leader} scores "
    score += score_text(most[metric], metric)
    if count and not math.isnan(none := rows[metric].get(0, math.nan)):
        sentences.append(f"{score}, and with none {score_text(none, metric)}.")
    if not math.isnan(most["n_harmed"]):
        sentences = sentences or [f"{score}."]
        sentences.append(
            f"A model of those trials alone scores {score_text(most[ALONE[metric]], metric)}. "
            f"Transfer harms {harmed_text(most)} subjects, who do better with that model."
        )
    return [" ".join(sentences)] if sentences else []
