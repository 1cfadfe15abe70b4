"""The trials of studies, as tables."""

import json
from collections.abc import Sequence
from typing import Any

import pandas as pd

from bciexp.evaluation.blocks import by_subject
from bciexp.evaluation.history import Attempt, History
from bciexp.evaluation.outcome import Outcome
from bciexp.evaluation.splits import Split
from bciexp.paradigms.trials import Trials


def search_table(history: History, **identity: Any) -> pd.DataFrame:
    """A row per trial of one study, which ``identity`` names in the first columns."""
    best = None if history.failure else history.best
    front = {attempt.number for attempt in history.front}
    several = len(history.objectives) > 1
    rows = [
        {
            **identity,
            "trial": attempt.number,
            "state": attempt.state,
            "chosen": attempt is best,
            **({"pareto": attempt.number in front} if several else {}),
            **numbers_of(attempt),
            "channels": " ".join(attempt.channels),
            **{f"param_{name}": _cell(value) for name, value in params_of(attempt).items()},
            "error": attempt.error,
            "study": history.study,
        }
        for attempt in history.attempts
    ]
    return pd.DataFrame(rows)


def nested_search_table(
    name: str, trials: Trials, splits: Sequence[Split], outcomes: Sequence[Outcome]
) -> pd.DataFrame:
    """A row per trial of the study inside each fold."""
    return stacked(
        [
            search_table(
                outcome.search,
                pipeline=name,
                subject=" ".join(str(subject) for subject, _ in by_subject(trials, split.test)),
                fold=split.fold,
                split_id=split.id,
                **split.condition,
                simulated=trials.dataset.simulated,
            )
            for split, outcome in zip(splits, outcomes, strict=True)
            if outcome.search
        ]
    )


def importance_table(name: str, histories: Sequence[History]) -> pd.DataFrame:
    """Each param's importance, as a mean over the studies that have one."""
    means = pd.DataFrame([h.importance for h in histories if h.importance]).fillna(0).mean()
    return pd.DataFrame({"pipeline": name, "param": means.index, "importance": means.to_numpy()})


def numbers_of(attempt: Attempt) -> dict[str, float]:
    """What was measured of a trial; NaN where nothing was."""
    values = {
        "selection_score": attempt.selection_score,
        "n_channels": attempt.n_channels,
        "fit_s": attempt.fit_s,
        "predict_s": attempt.predict_s,
        "latency_s": attempt.latency,
        "trial_s": attempt.seconds,
    }
    return {key: float("nan") if value is None else value for key, value in values.items()}


def params_of(attempt: Attempt) -> dict[str, Any]:
    """The settings, with the numbers that encode a channel subset in place of the subset."""
    return attempt.params | {k: v for k, v in attempt.settings.items() if k != "channels"}


def stacked(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The rows of all the tables. With no table, there is still a ``pipeline`` column."""
    filled = [table for table in tables if len(table)] or tables
    return pd.concat(filled, ignore_index=True) if filled else pd.DataFrame({"pipeline": []})


def _cell(value: Any) -> Any:
    return json.dumps(value) if value is None or isinstance(value, list) else value
