"""`FoldModels`: the model of any fold of a finished run, which is fitted again when it is wanted.

A run keeps no fitted pipeline, as they would fill the memory. It keeps the splits and what each
fold's searches chose, so that the same fit can be repeated without searching again.
"""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from bciexp.dsp import Array
from bciexp.engine.cache import opened_cache
from bciexp.engine.outcome import Outcome
from bciexp.errors import BciexpError, listing, unknown
from bciexp.evaluation.splits import repeated
from bciexp.experiment.fit import fit_split
from bciexp.experiment.launch import LaunchOptions
from bciexp.experiment.plan import Plan
from bciexp.models.model import Model
from bciexp.neural.devices import check_spelling, find_devices
from bciexp.pipeline.context import in_context
from bciexp.pipeline.tree import Pipeline
from bciexp.settings import match_key
from bciexp.tuning.choosing import choose
from bciexp.tuning.history import History, Studied

_log = logging.getLogger("bciexp")


class _Kept(NamedTuple):
    """What is kept of a fold's outcome. ``predicted`` is None if the fold failed."""

    predicted: Array | None
    winner: Pipeline | None
    error: str


@dataclass(frozen=True)
class FoldModels:
    """The folds of one dataset. ``kept`` has each pipeline's, in the order of its outcomes."""

    plan: Plan
    options: LaunchOptions
    kept: Mapping[str, Sequence[_Kept]]

    @classmethod
    def of(
        cls, plan: Plan, options: LaunchOptions, outcomes: Mapping[int, Sequence[Outcome]]
    ) -> Self:
        """Keep what is needed of the outcomes, which are given by their pipeline's index."""
        pipelines = plan.experiment.pipelines
        kept = {
            pipelines[index].name: [_kept(pipelines[index], outcome) for outcome in its_outcomes]
            for index, its_outcomes in outcomes.items()
        }
        return cls(plan, replace(options, store=None), kept)

    def __call__(self, name: str, columns: Mapping[str, Any]) -> Model:
        """Fit the model of the one fold that has these values in the table ``scores``."""
        plan, options = self.plan, self.options
        by_name = {pipeline.name: pipeline for pipeline in plan.experiment.pipelines}
        pipeline = by_name[match_key(name, self.kept, "pipeline")]
        number = _only_fold(self._fold_table(pipeline), columns)
        kept, split = (
            self.kept[pipeline.name][number],
            repeated(plan.splits, pipeline.seeds)[number],
        )
        if kept.predicted is None:
            raise BciexpError(f"{pipeline.name} failed on this fold, with {kept.error}")
        plan = replace(plan, experiment=replace(plan.experiment, pipelines=(pipeline,)))
        devices = find_devices(check_spelling(options.device)) if pipeline.uses_device else ["cpu"]
        with opened_cache(options.resumes) as cache, in_context(offline=not options.may_download):
            work = plan.workload(None if options.plain else cache, devices=devices)
            winner = kept.winner or work.choose_in_fold(pipeline, split).pipeline
            model, prediction = fit_split(plan, work, winner, split)
        if n_changed := np.count_nonzero(prediction.predicted != kept.predicted):
            _log.warning(
                f"this model labels {n_changed} of the fold's {len(split.test)} test trials "
                f"otherwise than in the results. The training of {pipeline.name} does not repeat "
                "exactly, as with a step that ignores its random_state, or on another device"
            )
        return model

    def _fold_table(self, pipeline: Pipeline) -> pd.DataFrame:
        """Make a row for each test subject of each fold, with the fold's number as its index."""
        trials, first_seed = self.plan.trials, self.plan.experiment.seed
        sessions = trials.table["session"].to_numpy()
        rows, numbers = [], []
        for number, split in enumerate(repeated(self.plan.splits, pipeline.seeds)):
            for subject, tested in trials.by_subject(split.test):
                session = sessions[tested[0]] if len(set(sessions[tested])) == 1 else "all"
                ids = {"subject": subject, "session": session, "fold": split.fold}
                seed = first_seed + split.repeat
                rows.append({**split.condition, "seed": seed, **ids, "split_id": split.id})
                numbers.append(number)
        return pd.DataFrame(rows, index=numbers, dtype=object).map(str)


def _kept(pipeline: Pipeline, outcome: Outcome) -> _Kept:
    if outcome.prediction is None:
        return _Kept(None, None, outcome.error)
    studied = {**outcome.members, pipeline.name: outcome}
    histories: dict[str, History] = {k: v.search for k, v in studied.items() if v.search}
    try:
        winner = choose(pipeline, lambda _: lambda tuned: Studied(histories[tuned.name])).pipeline
    except KeyError:  # it had too few trials to search, or came from the cache under another name
        winner = None
    return _Kept(outcome.prediction.predicted.astype(np.int16), winner, "")


def _only_fold(table: pd.DataFrame, columns: Mapping[str, Any]) -> int:
    """Return the index of the rows that have these values, if they are all of one fold."""
    for column, value in columns.items():
        if column not in table:
            raise BciexpError(f"the folds have {unknown('column', column, table.columns)}")
        if str(value) not in set(table[column]):
            choices = listing(table[column].unique())
            raise BciexpError(f"no such fold has {column}={value!r}. Choose from: {choices}")
        table = table[table[column] == str(value)]
    if table.index.nunique() > 1:
        varying = [column for column in table if table[column].nunique() > 1]
        varying = [column for column in varying if column != "split_id"] or varying
        choices = "; ".join(f"{name}: {listing(table[name].unique(), 4)}" for name in varying)
        raise BciexpError(f"{table.index.nunique()} folds match. Say which, by {choices}")
    return int(table.index[0])
