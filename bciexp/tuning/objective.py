"""Scores one point on the inner folds, and prunes it if it is hopeless.

A `SearchTrial` is bciexp's record of an Optuna ``trial``. Only ``runner.trials`` are EEG trials.
"""

import warnings
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import optuna

from bciexp.dsp import Array
from bciexp.evaluation.folds import AllAtOnce, FoldRunner
from bciexp.evaluation.splits import Split
from bciexp.paradigms.layout import Span
from bciexp.pipeline.checks import check_data
from bciexp.pipeline.context import in_context
from bciexp.pipeline.fitted import FittedPipeline
from bciexp.pipeline.measurements import latencies
from bciexp.pipeline.prediction import Prediction
from bciexp.pipeline.side_by_side import side_by_side
from bciexp.pipeline.tree import Pipeline
from bciexp.progress_events import OneOf, within
from bciexp.spec.experiment import Tuning
from bciexp.tuning.descriptions import traits_of_candidate
from bciexp.tuning.history import SearchTrial
from bciexp.tuning.pruning import STEPS_PER_FOLD, PrunerName, paired_estimate
from bciexp.tuning.selection import Judge
from bciexp.tuning.tuned import TunedPipeline

_EPOCHS_BEFORE_PRUNING = 5


class Scored(NamedTuple):
    """A search trial that has ended. A complete one has its decision values on the inner folds."""

    trial: SearchTrial
    values: Array | None = None


@dataclass(frozen=True)
class Objective:
    """What a study maximises: the `Judge`'s smooth score on the inner ``splits``."""

    runner: FoldRunner
    pipeline: TunedPipeline
    splits: Sequence[Split]
    tuning: Tuning
    judge: Judge
    pruner: PrunerName

    def score(self, search_trial: SearchTrial, trial: optuna.Trial) -> Scored:
        """Add the scores to ``search_trial``. A network may raise `optuna.TrialPruned`."""
        space, point = self.pipeline.space, search_trial.settings
        pipeline = space.pipeline(point)
        if _bands_and_windows(pipeline) - self._already_checked:  # it has a new band or window
            check_data(pipeline, self.runner.trials)
        traits = traits_of_candidate(pipeline, point, self.runner.trials.layout)
        search_trial = replace(search_trial, traits=traits)
        # Of a portfolio, only the winner's warnings concern the user, and its own fit gives those.
        with warnings.catch_warnings(action="ignore") if space.shares_studies else nullcontext():
            predictions, fitted = self._predictions(pipeline, trial)

        values = self.judge.values_of(predictions)
        predicted = np.concatenate([prediction.predicted for prediction in predictions])
        search_trial = replace(
            search_trial,
            selection_score=self.judge.metric_of(values, predicted),
            channels=list(predictions[-1].channels),
            n_channels=max(len(prediction.channels) for prediction in predictions),
            fit_s=sum(prediction.fit_s for prediction in predictions) / len(predictions),
            predict_s=sum(prediction.predict_s for prediction in predictions) / len(predictions),
            latency=self._latency(fitted) if fitted and self._measures_latency else None,
        )
        if len(predictions) < len(self.splits):
            estimate = None if self.pruner == "median" else paired_estimate(trial)
            return Scored(replace(search_trial, state="pruned", smooth_score=estimate))
        if (held_out := space.known_values(point)) is not None:
            values = held_out.astype(np.float32)
            search_trial = replace(search_trial, selection_score=self.judge.metric_of(values))
        smooth_score = self.judge.smooth_score(values)
        return Scored(replace(search_trial, state="complete", smooth_score=smooth_score), values)

    def predict(self, pipeline: Pipeline, splits: Sequence[Split]) -> list[Prediction]:
        """Predict some of the inner folds, apart from any search trial."""
        if at_once := self._all_at_once(pipeline):
            return [at_once[self.splits.index(split)] for split in splits]
        return [self.runner.run(pipeline, split, is_outer=False)[1] for split in splits]

    def _predictions(
        self, pipeline: Pipeline, trial: optuna.Trial
    ) -> tuple[list[Prediction], FittedPipeline | None]:
        """Predict the inner folds until the trial is pruned. Also return the last fit, if any."""
        prunes = self.pruner is not None and not (
            self.pruner == "hopeless" and pipeline.has_network
        )
        # Some pipelines can be predicted on all folds in one batch. That gives no fitted pipeline,
        # so it is skipped if the latency must be timed.
        at_hand = (None if self._measures_latency else self._all_at_once(pipeline)) or []
        if not (at_hand or self._measures_latency or prunes):
            # No fold can be spared, so all may train their networks together.
            folds = [partial(self._predict, pipeline, trial, n) for n in range(len(self.splits))]
            at_hand = side_by_side(folds, self.runner.waiting_bytes(pipeline, self.splits))

        predictions: list[Prediction] = []
        fitted = None
        for fold in range(len(self.splits)):
            if self._measures_latency:
                fitted, prediction = self._run_fold(pipeline, trial, fold)
            else:
                prediction = at_hand[fold] if at_hand else self._predict(pipeline, trial, fold)
            predictions.append(prediction)
            if self.pruner and self._is_hopeless(trial, predictions) and prunes:
                break
        return predictions, fitted

    def _is_hopeless(self, trial: optuna.Trial, predictions: Sequence[Prediction]) -> bool:
        """Report the latest fold to the pruner, and ask it."""
        fold = len(predictions) - 1
        if self.pruner == "median":
            predicted = np.concatenate([prediction.predicted for prediction in predictions])
            mean_so_far = self.judge.metric_of(self.judge.values_of(predictions), predicted)
            trial.report(mean_so_far, (fold + 1) * STEPS_PER_FOLD - 1)
        else:  # Wilcoxon's test pairs the search trials subject by subject
            by_unit = self.judge.smooth_by_unit(self.judge.values_of(predictions[-1:]), fold)
            for unit, score in by_unit.items():
                trial.report(score, unit)
        is_too_early = fold == 0 and self.pruner != "hopeless"
        return not is_too_early and fold < len(self.splits) - 1 and trial.should_prune()

    def _run_fold(
        self, pipeline: Pipeline, trial: optuna.Trial, fold: int
    ) -> tuple[FittedPipeline, Prediction]:
        with (  # install the per-epoch pruning, and tag the progress events
            in_context(on_epoch=self._epoch_pruner(trial, fold)),
            within(inner_fold=OneOf(fold, len(self.splits))),
        ):
            return self.runner.run(pipeline, self.splits[fold], is_outer=False)

    def _predict(self, pipeline: Pipeline, trial: optuna.Trial, fold: int) -> Prediction:
        def compute() -> Prediction:
            return self._run_fold(pipeline, trial, fold)[1]

        if not self.pipeline.space.has_whole_pipelines:
            return compute()
        return self.runner.inner_prediction(pipeline, self.splits[fold], compute)

    def _epoch_pruner(self, trial: optuna.Trial, fold: int) -> Callable[[int, float], None] | None:
        """Return what a network calls after each epoch, with its validation accuracy.

        Epochs are not independent samples, so the Wilcoxon pruner cannot use them.
        """

        def on_epoch(epoch: int, accuracy: float) -> None:
            step_in_fold = min(epoch, STEPS_PER_FOLD - 2)  # the last step is the fold's score
            trial.report(accuracy, fold * STEPS_PER_FOLD + step_in_fold)
            if epoch >= _EPOCHS_BEFORE_PRUNING and trial.should_prune():
                raise optuna.TrialPruned

        return on_epoch if self.pruner == "median" else None

    @property
    def _measures_latency(self) -> bool:
        return "latency" in self.tuning.objectives

    def _latency(self, fitted: FittedPipeline) -> float:
        """Return the median time to predict one trial."""
        trials, seed = self.runner.trials, self.runner.seed
        return float(np.median(latencies(fitted, trials, self._first_run, seed, count=15)))

    @cached_property
    def _first_run(self) -> Array:
        """The signals of the first test subject's first run, along which latencies are timed."""
        first_row = min(split.test.min() for split in self.splits)
        [(subject, _)] = self.runner.trials.by_subject(np.array([first_row]))
        return self.runner.trials.first_run(subject)

    @cached_property
    def _all_at_once(self) -> AllAtOnce:
        return self.runner.all_at_once(self.splits)

    @cached_property
    def _already_checked(self) -> set[tuple[Span | None, Span]]:
        """The (band, window) pairs that were checked against the data before the search."""
        return _bands_and_windows(self.pipeline)


def _bands_and_windows(pipeline: Pipeline) -> set[tuple[Span | None, Span]]:
    return {(chain.band, chain.window) for chain in pipeline.chains()}
