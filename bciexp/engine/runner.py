"""The default, fast way to run a fold. It gives the results of ``--plain``, which shares no work.

1. A `SharedMemo` caches the output of steps that pipelines or folds share.
2. `covariance_first` computes a pipeline's covariance as early as possible.
3. A search that ends in CSP and LDA computes all its inner folds at once, as a leading axis of
   the arrays. With few channels, the overhead of separate calls would outweigh the arithmetic.
4. `device_folds` fits a torch CSP step for many outer folds at once, before they are run.

A *chain* is a pipeline without branches.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from itertools import groupby

import numpy as np
from cachetools import LRUCache
from scipy.special import softmax

from bciexp.data.recording import Subject
from bciexp.dsp import Array
from bciexp.dsp.covariance import stored_by_entry
from bciexp.dsp.csp import class_means, log_variance
from bciexp.dsp.linear_classifiers import linear_discriminant
from bciexp.engine.cache import Cache, Lifetime
from bciexp.engine.controls import ControlRunner
from bciexp.engine.covariance_first import covariance_first
from bciexp.engine.device_folds import SharedFit, fit_on_device, shared_fits
from bciexp.engine.fold_group import FoldGroup
from bciexp.engine.footprint import training_bytes
from bciexp.engine.memo import SharedMemo, chains_as_run, storage_points
from bciexp.evaluation.folds import AllAtOnce, FoldRunner
from bciexp.evaluation.splits import Split, subjects_in
from bciexp.hashing import digest
from bciexp.paradigms.trials import Trials
from bciexp.pipeline.block import Block
from bciexp.pipeline.context import clock, credit, run_context
from bciexp.pipeline.fitted import FittedPipeline
from bciexp.pipeline.prediction import Prediction
from bciexp.pipeline.tree import Pipeline
from bciexp.pipeline.walk import Walk
from bciexp.steps.classifiers import LDA
from bciexp.steps.csp import CSP, TRCSP
from bciexp.tuning.tuned import tuned_in

_MAX_CACHED_BYTES = 2**26  # the total over all the `_InnerFolds` of an experiment


class SharingRunner(FoldRunner):
    """A `FoldRunner` that computes nothing twice. Its results differ only by rounding."""

    def __init__(
        self,
        trials: Trials,
        seed: int,
        cache: Cache,
        pipelines: Sequence[Pipeline],
        splits: Sequence[Split],
    ) -> None:
        self._shared_memo = SharedMemo(trials, cache, pipelines, splits)
        self._cache = cache
        self._rewritten: LRUCache[Pipeline, Pipeline] = LRUCache(64)
        super().__init__(trials, seed, self._shared_memo)

    def as_run(self, pipeline: Pipeline) -> Pipeline:
        """Return the equivalent, faster pipeline that is actually run."""
        if pipeline not in self._rewritten:
            self._rewritten[pipeline] = covariance_first(pipeline)
        return self._rewritten[pipeline]

    def prepare(self, pipeline: Pipeline, splits: Sequence[Split]) -> None:
        """Fit each chain's torch CSP step for all these folds, and keep that until next time."""
        self._shared_memo.prepared.clear()
        if not pipeline.uses_device or tuned_in(pipeline):
            return
        if any(step.rejects_trials for step in pipeline.all_steps):  # the training trials change
            return
        for chain in self.as_run(pipeline).chains():
            for fits in shared_fits(self.trials, chain, splits):
                # What fails here fails again in its fold, which reports it.
                with suppress(Exception), warnings.catch_warnings(action="ignore"):
                    self._prepare_fits(chain, fits)

    def _prepare_fits(self, chain: Pipeline, fits: Sequence[SharedFit]) -> None:
        """Put a batch's fitted steps and features where the walks of its folds will look."""
        walk = self.walk(is_outer=True)
        index = chain.n_label_free
        prepared = self._shared_memo.prepared
        for split, step, trained, tested in fit_on_device(walk, self.trials, chain, fits):
            training = self._training(split.train, split.unit, split.repeat)
            fitted = FittedPipeline(
                chain, estimators={index: step}, key=training.key, trained=training.classes
            )
            prepared[walk.fit_key(chain, index + 1, training)] = fitted, trained
            if tested is not None:
                prepared[walk.output_key(fitted, index + 1, tested.rows)] = tested

    def waiting_bytes(self, pipeline: Pipeline, splits: Sequence[Split]) -> float:
        """Estimate that memory for a pipeline with a network. Only those gain from waiting."""
        if not pipeline.has_network:
            return math.inf
        return training_bytes(pipeline, self.trials, max(len(split.train) for split in splits))

    def all_at_once(self, splits: Sequence[Split]) -> AllAtOnce:
        """Return a function that predicts in all these folds at once, or gives None if it cannot.

        The folds must have no calibration trials.
        """
        # Every fold of a group processes all the group's trials. The folds are therefore grouped by
        # their subjects: a single group would cost the square of the number of subjects.
        by_subjects = groupby(splits, lambda split: subjects_in(self.trials, split))
        groups = [_InnerFolds(self.trials, list(group)) for _, group in by_subjects]

        def predict(pipeline: Pipeline) -> list[Prediction] | None:
            chain = self.as_run(pipeline)
            if not all(group.suits(chain) for group in groups):
                return None
            predictions = []
            for group in groups:
                if (group_predictions := group.predictions(self.walk(), chain)) is None:
                    return None
                predictions += group_predictions
            return predictions

        return predict

    def inner_prediction(
        self, pipeline: Pipeline, split: Split, compute: Callable[[], Prediction]
    ) -> Prediction:
        """Keep it on disk, for every ``best_of`` and ``auto`` that has the same candidate."""
        device = run_context().device.partition(":")[0] if pipeline.uses_device else "cpu"
        key = digest("inner", pipeline.key, split.key, self._table_key, self.seed, device)
        lifetime: Lifetime = "lasting" if pipeline.is_cacheable else "launch"
        if prediction := self._cache.get(key, Prediction, lifetime):
            credit(prediction.fit_s + prediction.predict_s)  # sharing shortens no reported time
            return prediction
        prediction = compute()
        self._cache.put(key, prediction, lifetime)
        return prediction

    @cached_property
    def _table_key(self) -> str:
        """A hash of all the trials, their labels and their order."""
        trials = self.trials
        table = trials.table.astype(str).to_numpy().tolist()
        return digest(
            trials.fingerprint, trials.classes, table, sorted(map(str, trials.unordered_subjects))
        )

    def store_trials(
        self, subject: Subject, pipelines: Sequence[Pipeline], controls: ControlRunner
    ) -> None:
        """Put into the cache what some pipelines and the controls need of a subject.

        The subject's runs are read once, and its trials are cut once for each band and window.
        """
        # Chains with the same key at this step share their epochs. Sorting makes them consecutive.
        chains = sorted(chains_as_run(pipelines), key=lambda chain: chain.keys[chain.n_continuous])
        with self._shared_memo.holding_one_subject():
            for chain in chains:
                with suppress(Exception):  # it fails again in its fold, which reports it
                    for n_steps, rows in self._shared_memo.missing_on_disk(chain, subject):
                        self.walk().transform(FittedPipeline(chain), n_steps, rows)
            self._shared_memo.drop_held_blocks()
            controls.store_features(subject, partial(self._shared_memo.raw_signals, self.trials))


class _InnerFolds(FoldGroup):
    """A search's inner folds, whose CSP and LDA are computed at once."""

    def __init__(self, trials: Trials, splits: Sequence[Split]) -> None:
        super().__init__(trials, splits)
        self._test_positions = [self.positions(split.test) for split in splits]
        self._classes = np.unique(trials.labels[splits[0].train])
        self._score_columns = np.array([trials.classes.index(name) for name in self._classes])
        self._codes = np.array([self.codes(split.train, self._classes) for split in splits])
        # Batching needs the same classes in every fold, and more trials than classes.
        self._labels_allow_batching = all(
            self.has_classes(split.train, self._classes) and len(split.train) > len(self._classes)
            for split in splits
        )

        # A search's chains mostly start with the same steps, so the output of those is kept.
        self._cached_blocks: dict[str, Block] = {}
        self._max_bytes_per_trial = _MAX_CACHED_BYTES / len(trials.table)

    def suits(self, chain: Pipeline) -> bool:
        """Say whether a chain ends in plain CSP and LDA, after steps that no fold changes."""
        if not self._labels_allow_batching or chain.branches:
            return False
        if chain.n_label_free != len(chain.steps) - 2:  # only the last two steps may need labels
            return False
        csp, lda = chain.steps[-2:]
        is_one_vs_rest_csp = csp.source is CSP and csp.settings["multiclass"] == "rest"
        can_batch_csp = is_one_vs_rest_csp or csp.source is TRCSP
        can_batch_lda = lda.source is LDA and lda.settings["shrinkage"] is None
        return can_batch_csp and can_batch_lda and self.has_one_input(chain)

    def predictions(self, walk: Walk, chain: Pipeline) -> list[Prediction] | None:
        """Predict in each fold, for a chain that passed `suits`. Return None if batching fails."""
        block = self._before_csp(walk, chain)
        if block.n_segments > 1 or block.layout.kind != "covariances":  # need one matrix per trial
            return None
        start = clock()
        csp = chain.steps[-2].build(block.layout, 0)  # 0 is a seed, which CSP does not use
        logits = self._logits(csp, block.data)
        if logits is None:
            return None
        # Each fold reports the time of the whole batch, so batching never understates a time.
        shared_seconds = clock() - start
        seconds_per_trial = block.seconds / len(block.rows)

        predictions = []
        for fold, test_positions in enumerate(self._test_positions):
            test_logits = logits[fold, test_positions]
            scores = np.full((len(test_positions), len(block.rows.source.classes)), np.nan)
            scores[:, self._score_columns] = softmax(test_logits, axis=1)
            n_train = int(np.count_nonzero(self._codes[fold] >= 0))
            predictions.append(
                Prediction(
                    predicted=self._score_columns[test_logits.argmax(axis=1)],
                    scores=scores,
                    has_probabilities=True,
                    fit_s=seconds_per_trial * n_train + shared_seconds,
                    predict_s=seconds_per_trial * len(test_positions) + shared_seconds,
                    channels=block.layout.electrodes,
                    n_train=n_train,
                    findings=block.findings,
                )
            )
        return predictions

    def _before_csp(self, walk: Walk, chain: Pipeline) -> Block:
        """Return all the group's trials after the chain's steps that need no labels."""
        unfitted = FittedPipeline(chain)
        # The earliest output that the memo stores, usually the covariance, is shared the most.
        n_shared_steps = min(storage_points(chain))
        key = chain.keys[n_shared_steps]
        if key not in self._cached_blocks:
            # One subject's size shows whether all the trials can be kept in memory.
            one_subject = walk.transform(unfitted, n_shared_steps, self.rows.each_subject()[0])
            if one_subject.data.nbytes / len(one_subject.rows) > self._max_bytes_per_trial:
                return walk.transform(unfitted, chain.n_label_free, self.rows)
            block = walk.transform(unfitted, n_shared_steps, self.rows)
            if block.layout.kind == "covariances":  # this memory order makes picking channels fast
                block = replace(block, data=stored_by_entry(block.data))
            self._cached_blocks = {key: block}
        return walk.finish_label_free(chain, n_shared_steps, self._cached_blocks[key])

    def _logits(self, csp: CSP | TRCSP, covariances: Array) -> Array | None:
        """Fit each fold, and score all trials by it: (n_folds, n_trials, n_classes).

        Return None for non-finite or rank-deficient data, which is left to the ordinary steps.
        """
        n_classes = len(self._classes)
        means = class_means(covariances, self._codes, n_classes)
        if not np.isfinite(means).all():
            return None
        filters = csp.find_filters(means)  # (n_folds, n_channels, n_filters)
        if not filters.any(axis=1).all():  # a filter of zeros shows a lack of rank
            return None
        by_fold = log_variance(covariances, filters, csp.relative).swapaxes(0, 1)
        features = np.ascontiguousarray(by_fold, dtype=float)  # (n_folds, n_trials, n_filters)
        weights, offsets = linear_discriminant(features, self._codes, n_classes)
        return np.asarray(features @ weights + offsets[:, None])
