"""The tables of searches, and the results of `bciexp tune`.

A *study* is one hyperparameter search, as in Optuna, and a `History` is its record. Each candidate
that it tries is a *search trial*, and the best is the *winner*. `bciexp run` has a study inside
each fold, and `bciexp tune` one over all the data.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bciexp.data.recording import Subject
from bciexp.engine.outcome import Outcome
from bciexp.errors import BciexpError
from bciexp.findings import Finding
from bciexp.paradigms.trials import Trials
from bciexp.results.tables import stacked, with_shuffled_column
from bciexp.spec.experiment import Tuning
from bciexp.spec.record import Record
from bciexp.tuning.descriptions import TRAITS
from bciexp.tuning.history import History, SearchTrial, shown_settings
from bciexp.tuning.tuned import setting_text

_MOST_WARNINGS = 3  # for each pipeline


@dataclass(frozen=True, eq=False, kw_only=True)
class StudyResults:
    """The results of `bciexp tune`. The public class `bciexp.Winners` presents them.

    Attributes
    ----------
    search, candidates, importance, channels, errors : as in `bciexp.Winners`
    experiment_files : experiment files with the winning settings, as text by file name
    """

    record: Record
    search: pd.DataFrame
    candidates: pd.DataFrame
    importance: pd.DataFrame
    channels: pd.DataFrame
    experiment_files: dict[str, str]
    errors: dict[str, str]
    findings: list[Finding]

    @property
    def tuning(self) -> Tuning:
        assert self.record.experiment.tuning, "an experiment with a search has this section"
        return self.record.experiment.tuning

    @property
    def best(self) -> pd.DataFrame:
        """The row of each winner's best member, with the selection score of the whole winner."""
        chosen = self.search[self.search["chosen"]]
        return chosen.assign(selection_score=chosen["winner_score"])

    @property
    def front(self) -> pd.DataFrame:
        return self.search[self.search["pareto"]] if "pareto" in self.search else self.best


def tabulate_studies(
    *,
    record: Record,
    trials: Trials,
    outcomes: Mapping[str, Mapping[Subject | None, Outcome]],
    findings: Sequence[Finding],
    experiment_files: Mapping[str, str],
) -> StudyResults:
    """Make the results of `bciexp tune`. Raise if no study got as far as a search trial.

    Parameters
    ----------
    outcomes : each study's outcome, by pipeline name and then subject (None for all subjects)
    findings : the warnings from the checks before the searches
    """
    search_tables, candidate_tables, importance_tables, channel_tables = [], [], [], []
    errors = {}
    findings = list(findings)
    for pipeline, by_subject in outcomes.items():
        successful = []
        for subject, outcome in by_subject.items():
            if outcome.error:
                study = pipeline if subject is None else f"{pipeline}, subject {subject}"
                errors[study] = outcome.error
            elif outcome.search:
                successful.append(outcome.search)
            if outcome.search:  # a failed study's search trials are listed too
                id_columns = {
                    "pipeline": pipeline,
                    "subject": "all" if subject is None else subject,
                    "simulated": record.simulated,
                }
                search_tables.append(search_table(outcome.search, id_columns))
                in_no_fold = {"pipeline": pipeline, "fold": "all"} | id_columns
                candidate_tables.append(candidate_table(outcome.search, in_no_fold))
        importance_tables.append(importance_table(pipeline, successful))
        winning_channels = [channels_of_winner(history) for history in successful]
        channel_tables.append(channel_table(pipeline, trials, winning_channels))
        findings += outcome_findings(pipeline, list(by_subject.values()), unit="studies")
    if not search_tables:
        # The CLI prefixes "error: " to the first line only, so add it to the other lines here.
        raise BciexpError("\nerror: ".join(f"{study}: {cause}" for study, cause in errors.items()))
    shuffled = record.experiment.shuffle_labels
    return StudyResults(
        record=record,
        search=with_shuffled_column(stacked(search_tables), shuffled=shuffled),
        candidates=with_shuffled_column(stacked(candidate_tables), shuffled=shuffled),
        importance=stacked(importance_tables),
        channels=stacked(channel_tables),
        experiment_files=dict(experiment_files),
        errors=errors,
        findings=findings,
    )


def outcome_findings(pipeline: str, outcomes: Sequence[Outcome], *, unit: str) -> list[Finding]:
    """Collect the findings of run-time checks of steps, Python warnings, and failed trials.

    ``unit`` is the plural noun for the outcomes in a message: ``folds`` or ``studies``.
    """
    predictions = [outcome.prediction for outcome in outcomes if outcome.prediction]
    probe_texts = [finding.text for prediction in predictions for finding in prediction.warnings]
    findings = [Finding("probe", text).at(pipeline) for text in dict.fromkeys(probe_texts)]

    warning_counts = Counter(message for outcome in outcomes for message in outcome.warnings)
    for message, count in warning_counts.most_common(_MOST_WARNINGS):
        place = f"{pipeline}, in {count} of {len(outcomes)} {unit}"
        findings.append(Finding("python_warning", message).at(place))

    # Skip failed outcomes, such as a study with no successful trial: they are reported as errors.
    studies = [study for outcome in outcomes if not outcome.error for study in outcome.searches]
    search_trials = [trial for study in studies for trial in study.trials]
    errors = [trial.error for trial in search_trials if trial.error]
    if errors:
        text = f"{len(errors)} of {len(search_trials)} search trials failed, the first with "
        findings.append(Finding("failed_search_trials", text + errors[0]).at(pipeline))
    return findings


def search_table(history: History, identity: Mapping[str, Any]) -> pd.DataFrame:
    """Make a row for each search trial of one study. ``identity`` gives the first columns."""
    winner = history.winner
    front = {trial.number for trial in history.front}
    rows = []
    for trial in history.trials:
        is_chosen = winner is not None and trial is history.best
        row = {**identity, "trial": trial.number, "state": trial.state, "chosen": is_chosen}
        if len(history.objectives) > 1:
            row["pareto"] = trial.number in front
        row |= {"weight": _weight(history, trial), **search_trial_numbers(trial)}
        row["winner_score"] = winner.selection_score if winner and is_chosen else math.nan
        row["corrected_score"] = winner.corrected_score if winner and is_chosen else math.nan
        row["channels"] = " ".join(trial.channels)
        for name, value in shown_settings(trial).items():
            if name != "channels":
                needs_text = value is None or isinstance(value, list | bool)
                row[f"param_{name}"] = setting_text(value) if needs_text else value
        rows.append(row | {"error": trial.error, "study": history.study})
    return pd.DataFrame(rows)


def candidate_table(history: History, identity: Mapping[str, Any]) -> pd.DataFrame:
    """Say of each search trial of one study what it is in words, and its share in the winner."""
    rows = []
    for trial in history.trials:
        numbers = search_trial_numbers(trial)
        rows.append(
            {
                **identity,
                "candidate": trial.label,
                "selection_score": numbers["selection_score"],
                "weight": _weight(history, trial),
                "smooth_score": numbers["smooth_score"],
                "state": trial.state,
                **{trait: trial.traits.get(trait, "") for trait in TRAITS},
            }
        )
    return pd.DataFrame(rows)


def winning_shares(candidates: pd.DataFrame) -> dict[str, pd.Series]:
    """For each trait in which candidates differ, give each value's mean share of the winners."""
    scored = candidates[candidates["state"] != "failed"]
    total = scored["weight"].sum()
    return {
        trait: (scored.groupby(trait)["weight"].sum() / total).sort_values(
            ascending=False, kind="stable"
        )
        for trait in TRAITS
        if total and scored[trait].nunique() > 1
    }


def winning_text(candidates: pd.DataFrame) -> dict[str, str]:
    """Write the largest `winning_shares`, as in ``{"model": "tangent (80%); csp (20%)"}``."""
    return {
        trait: "; ".join(f"{name} ({share:.0%})" for name, share in shares[shares > 0][:3].items())
        for trait, shares in winning_shares(candidates).items()
    }


def channels_of_winner(history: History) -> list[str]:
    assert history.winner
    return [name for number in history.winner.shares for name in history.trials[number].channels]


def _weight(history: History, trial: SearchTrial) -> float:
    return history.winner.shares.get(trial.number, 0.0) if history.winner else 0.0


def search_trial_numbers(trial: SearchTrial) -> dict[str, float]:
    """Return what was measured of a search trial, by column. What was not measured is NaN."""
    numbers = {
        "selection_score": trial.selection_score,
        "smooth_score": trial.smooth_score,
        "n_channels": trial.n_channels,
        "fit_s": trial.fit_s,
        "predict_s": trial.predict_s,
        "latency_s": trial.latency,
        "trial_s": trial.seconds,
    }
    return {column: math.nan if value is None else value for column, value in numbers.items()}


def importance_table(pipeline: str, histories: Sequence[History], prefix: str = "") -> pd.DataFrame:
    """Average each param's importance over the studies. ``prefix`` goes before its name."""
    importances = [history.importance for history in histories if history.importance]
    means = pd.DataFrame(importances).fillna(0).mean()
    params = [f"{prefix}{param}" for param in means.index]
    return pd.DataFrame({"pipeline": pipeline, "param": params, "importance": means.to_numpy()})


def channel_table(pipeline: str, trials: Trials, choices: Sequence[Sequence[str]]) -> pd.DataFrame:
    """Count how often each channel was selected. ``choices`` has a list per fold or study.

    The table has no rows if no channel was ever left out.
    """
    channels = trials.layout.channels
    counts = np.zeros(len(channels), int)
    for choice, n_times in Counter(map(tuple, choices)).items():
        counts += n_times * np.array([channel in choice for channel in channels])
    table = pd.DataFrame({"pipeline": pipeline, "channel": channels, "n_chosen": counts})
    table["share"] = counts / max(len(choices), 1)
    has_channel_selection = counts.any() and counts.min() < len(choices)
    return table if has_channel_selection else table[:0]
