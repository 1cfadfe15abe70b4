"""The search trials of studies, as tables."""

import json
from collections.abc import Sequence
from typing import Any

import pandas as pd

from bciexp.engine.outcome import Outcome
from bciexp.evaluation.splits import Split
from bciexp.paradigms.trials import Trials
from bciexp.results.tables import by_member
from bciexp.tuning.history import History, SearchTrial


def search_table(history: History, **identity: Any) -> pd.DataFrame:
    """A row per search trial of one study, which ``identity`` names in the first columns."""
    best = None if history.failure else history.best
    front = {trial.number for trial in history.front}
    several = len(history.objectives) > 1
    rows = [
        {
            **identity,
            "trial": trial.number,
            "state": trial.state,
            "chosen": trial is best,
            **({"pareto": trial.number in front} if several else {}),
            **numbers_of(trial),
            "channels": " ".join(trial.channels),
            **{f"param_{name}": _cell(value) for name, value in params_of(trial).items()},
            "error": trial.error,
            "study": history.study,
        }
        for trial in history.trials
    ]
    return pd.DataFrame(rows)


def nested_search_table(
    name: str, trials: Trials, splits: Sequence[Split], outcomes: Sequence[Outcome]
) -> pd.DataFrame:
    """A row per search trial of the study inside each fold."""
    return stacked(
        [
            search_table(
                own.search,
                pipeline=name,
                **member,
                subject=" ".join(str(subject) for subject, _ in trials.by_subject(split.test)),
                fold=split.fold,
                split_id=split.id,
                **split.condition,
                simulated=trials.dataset.simulated,
            )
            for split, outcome in zip(splits, outcomes, strict=True)
            for member, own in by_member(outcome)
            if own.search
        ]
    )


def importance_table(name: str, histories: Sequence[History], prefix: str = "") -> pd.DataFrame:
    """Each param's importance, as a mean over the studies that have one."""
    means = pd.DataFrame([h.importance for h in histories if h.importance]).fillna(0).mean()
    params = [f"{prefix}{param}" for param in means.index]
    return pd.DataFrame({"pipeline": name, "param": params, "importance": means.to_numpy()})


def numbers_of(trial: SearchTrial) -> dict[str, float]:
    """What was measured of a trial; NaN where nothing was."""
    values = {
        "selection_score": trial.selection_score,
        "n_channels": trial.n_channels,
        "fit_s": trial.fit_s,
        "predict_s": trial.predict_s,
        "latency_s": trial.latency,
        "trial_s": trial.seconds,
    }
    return {key: float("nan") if value is None else value for key, value in values.items()}


def params_of(trial: SearchTrial) -> dict[str, Any]:
    """The settings, with the numbers that encode a channel subset in place of the subset."""
    return trial.params | {k: v for k, v in trial.settings.items() if k != "channels"}


def stacked(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The rows of all the tables. With no table, there is still a ``pipeline`` column."""
    filled = [table for table in tables if len(table)] or tables
    return pd.concat(filled, ignore_index=True) if filled else pd.DataFrame({"pipeline": []})


def _cell(value: Any) -> Any:
    return json.dumps(value) if value is None or isinstance(value, list) else value
