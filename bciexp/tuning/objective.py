"""Scores one combination of settings on the inner folds, and prunes it if it is hopeless.

A `SearchTrial` is bciexp's record of an Optuna ``trial``. Only ``runner.trials`` are EEG trials.
"""

import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from statistics import median

import numpy as np
import optuna
from optuna.trial import FrozenTrial, TrialState

from bciexp.data.recording import Subject
from bciexp.dsp import Array
from bciexp.evaluation.folds import AllAtOnce, FoldRunner
from bciexp.evaluation.metrics import metric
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
from bciexp.tuning.history import SearchTrial
from bciexp.tuning.space import TunedPipeline

STEPS_PER_FOLD = 10_000
"""How many of Optuna's reporting steps each inner fold has.

Epoch e of fold f is reported at the step ``f * STEPS_PER_FOLD + e``, and the fold's own score at
the last of the fold's steps.
"""

_EPOCHS_BEFORE_PRUNING = 5
_TRIALS_BEFORE_PRUNING = 5


@dataclass(frozen=True)
class Objective:
    """What a study maximises: the mean over subjects of the metric on the inner ``splits``."""

    runner: FoldRunner
    pipeline: TunedPipeline
    splits: Sequence[Split]
    tuning: Tuning

    def score(self, search_trial: SearchTrial, trial: optuna.Trial) -> SearchTrial:
        """Return ``search_trial`` with its scores, or raise `optuna.TrialPruned`."""
        pipeline = self.pipeline.space.pipeline(search_trial.settings)
        if _bands_and_windows(pipeline) - self._already_checked:  # it has a new band or window
            check_data(pipeline, self.runner.trials)
        measures_latency = "latency" in self.tuning.objectives
        # Some pipelines can be predicted on all folds in one batch. That gives no fitted pipeline,
        # so it is skipped if the latency must be timed. Without a batch, the loop fits each fold.
        predictions = (None if measures_latency else self._all_at_once(pipeline)) or []
        if not (predictions or measures_latency or self.tuning.pruner):
            # No fold can be spared, so all may train their networks together.
            folds = [partial(self._predict, pipeline, trial, n) for n in range(len(self.splits))]
            predictions = side_by_side(folds, self.runner.waiting_bytes(pipeline, self.splits))

        scores_by_subject: dict[Subject, list[float]] = defaultdict(list)
        for fold, split in enumerate(self.splits):
            if fold == len(predictions):  # this fold has no prediction yet
                fitted, prediction = self._run_fold(pipeline, trial, fold)
                predictions.append(prediction)
            fold_scores = self._subject_scores(split, predictions[fold])
            for subject, score in fold_scores.items():
                scores_by_subject[subject].append(score)
            subject_means = [sum(scores) / len(scores) for scores in scores_by_subject.values()]
            # Rounded, so that equal scores tie whatever order they were summed in.
            mean_so_far = round(float(np.mean(subject_means)), 12)
            self._prune_after_fold(trial, fold, list(fold_scores.values()), mean_so_far)

        return replace(
            search_trial,
            state="complete",
            selection_score=mean_so_far,
            channels=list(predictions[-1].channels),
            n_channels=max(len(prediction.channels) for prediction in predictions),
            fit_s=float(np.mean([prediction.fit_s for prediction in predictions])),
            predict_s=float(np.mean([prediction.predict_s for prediction in predictions])),
            latency=self._latency(fitted) if measures_latency else None,
        )

    def _run_fold(
        self, pipeline: Pipeline, trial: optuna.Trial, fold: int
    ) -> tuple[FittedPipeline, Prediction]:
        with (  # install the per-epoch pruning, and tag the progress events
            in_context(on_epoch=self._epoch_pruner(trial, fold)),
            within(inner_fold=OneOf(fold, len(self.splits))),
        ):
            return self.runner.run(pipeline, self.splits[fold], is_outer=False)

    def _predict(self, pipeline: Pipeline, trial: optuna.Trial, fold: int) -> Prediction:
        return self._run_fold(pipeline, trial, fold)[1]

    def _subject_scores(self, split: Split, prediction: Prediction) -> dict[Subject, float]:
        trials = self.runner.trials
        scores = {}
        for subject, rows in trials.by_subject(split.test):
            indices = np.searchsorted(split.test, rows)  # the subject's trials within the test set
            predicted, class_scores = prediction.predicted[indices], prediction.scores[indices]
            true_codes = trials.codes[rows]
            scores[subject] = metric(self.tuning.metric, true_codes, predicted, class_scores)
            if math.isnan(scores[subject]):
                raise ValueError(f"{self.tuning.metric} is undefined on an inner fold")
        return scores

    def _prune_after_fold(
        self, trial: optuna.Trial, fold: int, fold_scores: list[float], mean_so_far: float
    ) -> None:
        if not self.tuning.pruner:
            return
        # Wilcoxon's test pairs the search trials fold by fold, so it needs each fold's own score.
        value = float(np.mean(fold_scores)) if self.tuning.pruner == "wilcoxon" else mean_so_far
        trial.report(value, (fold + 1) * STEPS_PER_FOLD - 1)
        is_first_or_last = fold in (0, len(self.splits) - 1)  # too early or too late to prune
        if not is_first_or_last and trial.should_prune():
            raise optuna.TrialPruned

    def _epoch_pruner(self, trial: optuna.Trial, fold: int) -> Callable[[int, float], None] | None:
        """Return what a network calls after each epoch, with its validation accuracy.

        Epochs are not independent samples, so the Wilcoxon pruner cannot use them.
        """

        def on_epoch(epoch: int, accuracy: float) -> None:
            step_in_fold = min(epoch, STEPS_PER_FOLD - 2)  # the last step is the fold's score
            trial.report(accuracy, fold * STEPS_PER_FOLD + step_in_fold)
            if epoch >= _EPOCHS_BEFORE_PRUNING and trial.should_prune():
                raise optuna.TrialPruned

        return on_epoch if self.tuning.pruner == "median" else None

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


def pruner_named(name: str | None) -> optuna.pruners.BasePruner:
    """Return the pruner of ``tuning.pruner``. For None, `Objective` never consults it."""
    if name != "wilcoxon":
        return _BelowMedian()
    with warnings.catch_warnings(action="ignore"):
        return optuna.pruners.WilcoxonPruner(p_threshold=0.15)


class _BelowMedian(optuna.pruners.BasePruner):
    """Prunes a trial whose score is below the median score of the complete trials at that step.

    Optuna's `MedianPruner` uses a trial's best step, so one easy first fold would protect a trial
    from ever being pruned.
    """

    def prune(self, study: optuna.Study, trial: FrozenTrial) -> bool:
        complete = study.get_trials(deepcopy=False, states=[TrialState.COMPLETE])
        step = trial.last_step
        if step is None or len(complete) < _TRIALS_BEFORE_PRUNING:
            return False
        others = [_score_at(other, step) for other in complete if step in other.intermediate_values]
        return bool(others) and _score_at(trial, step) < median(others)


def _score_at(trial: FrozenTrial, step: int) -> float:
    """At a fold's last step, return the mean so far. Within a fold, its best epoch's score."""
    values = trial.intermediate_values
    step_in_fold = step % STEPS_PER_FOLD
    if step_in_fold == STEPS_PER_FOLD - 1:
        return values[step]
    fold_start = step - step_in_fold
    return max(value for earlier, value in values.items() if fold_start <= earlier <= step)
