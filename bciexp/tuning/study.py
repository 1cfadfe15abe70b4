"""One Optuna study over some splits."""

import math
import uuid
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from itertools import count
from time import perf_counter
from typing import Any

import numpy as np
import optuna
from optuna.study import StudyDirection
from optuna.trial import FrozenTrial, TrialState

from bciexp.dsp import Array
from bciexp.errors import FATAL
from bciexp.evaluation.blocks import by_subject
from bciexp.evaluation.folds import FoldRunner
from bciexp.evaluation.history import Attempt, History
from bciexp.evaluation.metrics import metrics
from bciexp.evaluation.outcome import described
from bciexp.evaluation.splits import Split
from bciexp.hashing import code_version, digest
from bciexp.io.recording import Subject
from bciexp.steps.surroundings import surrounded, surroundings
from bciexp.tuning.channels import ChannelSampler
from bciexp.tuning.dimensions import Subset
from bciexp.tuning.options import Tuning
from bciexp.tuning.proposals import Proposer, key_of
from bciexp.tuning.space import Settings, TunedPipeline
from bciexp.tuning.storage import StoredStudy, stored_study

_STATES = {"complete": TrialState.COMPLETE, "pruned": TrialState.PRUNED, "failed": TrialState.FAIL}
_STEPS = 10_000  # Optuna's steps for each fold: one for each epoch, and the last for its score
_GRACE_EPOCHS = 5


@dataclass(frozen=True)
class Study:
    """A search that sees the trials of ``splits``, and no others."""

    runner: FoldRunner
    pipeline: TunedPipeline
    splits: Sequence[Split]
    tuning: Tuning
    title: str

    def run(self, storage: str | None, on_trial: Callable[[], None] = lambda: None) -> History:
        """Search until the budget is spent, going on from the trials in ``storage``.

        A study that an earlier launch ended with nothing but failures is begun anew, under a name
        with a number. The cause may have passed, as a lack of memory does.
        """
        name = self.name
        for number in count(2):
            history, n_new = self._resume(storage, name, on_trial)
            if n_new or not history.failure:
                break
            name = f"{self.name} {number}"
        return history

    def _resume(
        self, storage: str | None, name: str, on_trial: Callable[[], None]
    ) -> tuple[History, int]:
        """The study of this name, and how many of its trials were not there yet."""
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        directions = [StudyDirection.MAXIMIZE]
        directions += [StudyDirection.MINIMIZE] * (len(self.tuning.objectives) - 1)
        # Sampling makes a dozen calls a trial, so it works in memory; storage gets one call.
        live = optuna.create_study(directions=directions, pruner=self._pruner())
        proposer = Proposer(
            live, self.pipeline.space, self._channels(), self.tuning.sampler, self.runner.seed
        )
        attempts: list[Attempt] = []
        own: set[str] = set()
        with stored_study(storage, name, directions) as stored:
            n_read = 0
            while True:
                # Ours come back from the storage too, so every process counts the same trials.
                for trial in stored.finished()[n_read:]:
                    n_read, attempt = n_read + 1, Attempt(**trial.user_attrs["attempt"])
                    if not self._spent(attempts) and proposer.mark(attempt.settings):
                        attempts.append(replace(attempt, number=len(attempts)))
                        if key_of(attempt.settings) not in own:
                            live.add_trial(trial)
                        on_trial()
                new = None if self._spent(attempts) else self._next(live, proposer, stored)
                if new is None:
                    break
                own.add(key_of(new.user_attrs["attempt"]["settings"]))
                n_others = len(stored.finished()) - n_read  # they may have spent the budget
                if len(attempts) + n_others < (self.tuning.most_trials or math.inf):
                    stored.add(new)
        return History(name, self.tuning.objectives, attempts, _importance(live)), len(own)

    @cached_property
    def name(self) -> str:
        """It ends in a hash of all that the trials depend on, so no stale study is resumed."""
        trials = self.runner.trials
        sides = [
            np.searchsorted(self._rows, side) for s in self.splits for side in (s.train, s.test)
        ]
        key = digest(
            self.pipeline.key if self.pipeline.built_in else uuid.uuid4().hex,
            self.tuning.method,
            surroundings().device.partition(":")[0],
            [trials.fingerprints[subject] for subject, _ in by_subject(trials, self._rows)],
            trials.table.iloc[self._rows].astype(str).to_numpy().tolist(),
            *sides,
            self.splits[0].unit,
            self.runner.seed,
            code_version(),
        )
        return f"{self.title} {key[:16]}"

    def _spent(self, attempts: Sequence[Attempt]) -> bool:
        if len(attempts) >= (self.tuning.most_trials or math.inf):
            return True
        return sum(attempt.seconds for attempt in attempts) >= (self.tuning.seconds or math.inf)

    def _next(
        self, live: optuna.Study, proposer: Proposer, stored: StoredStudy
    ) -> FrozenTrial | None:
        start = perf_counter()
        while proposal := proposer.propose(stored.claimed()):
            if stored.claim(key_of(proposal[1])):
                break
            live.tell(proposal[0], state=TrialState.FAIL)
        # What is left may be claimed by a process that has died.
        if (proposal := proposal or proposer.propose(())) is None:
            return None
        trial, settings = proposal
        try:
            found = self._evaluate(trial, settings)
        except FATAL:
            raise
        except Exception as error:
            found = {"state": "failed", "error": described(error)}
        attempt = Attempt(trial.number, settings=settings, seconds=0, params=trial.params, **found)
        attempt = replace(attempt, seconds=perf_counter() - start)
        trial.set_user_attr("attempt", asdict(attempt))
        values = None
        if attempt.state == "complete":
            values = [found["selection_score"], *attempt.costs(self.tuning.objectives)[1:]]
        return live.tell(trial, values, _STATES[attempt.state])

    def _evaluate(self, trial: optuna.Trial, settings: Settings) -> dict[str, Any]:
        trials, pipeline = self.runner.trials, self.pipeline.space.pipeline(settings)
        if (pipeline.band, pipeline.window) != (self.pipeline.band, self.pipeline.window):
            pipeline.check_data(trials)
        scores: dict[Subject, list[float]] = defaultdict(list)
        predictions = []
        for step, split in enumerate(self.splits):
            try:
                with surrounded(on_epoch=self._epoch_pruner(trial, step)):
                    predictions.append(found := self.runner.predict(pipeline, split))
            except optuna.TrialPruned:
                return {"state": "pruned"}
            in_fold = []
            for subject, rows in by_subject(trials, split.test):
                own = np.searchsorted(split.test, rows)
                measured = metrics(trials.codes[rows], found.predicted[own], found.scores[own])
                if math.isnan(value := measured[self.tuning.metric]):
                    raise ValueError(f"{self.tuning.metric} is undefined on an inner fold")
                scores[subject].append(value)
                in_fold.append(value)
            # Rounded, so that equal scores tie whatever order they were summed in.
            score = round(float(np.mean([sum(v) / len(v) for v in scores.values()])), 12)
            if self.tuning.pruner:
                paired = self.tuning.pruner == "wilcoxon"
                trial.report(float(np.mean(in_fold)) if paired else score, (step + 1) * _STEPS - 1)
                if 0 < step < len(self.splits) - 1 and trial.should_prune():
                    return {"state": "pruned"}
        latency = None
        if "latency" in self.tuning.objectives:
            latency = float(np.median(self.runner.chain(pipeline, found).latencies(self._raw, 15)))
        return {
            "state": "complete",
            "selection_score": score,
            "channels": list(found.channels),
            "n_channels": max(len(prediction.channels) for prediction in predictions),
            "fit_s": float(np.mean([prediction.fit_s for prediction in predictions])),
            "predict_s": float(np.mean([prediction.predict_s for prediction in predictions])),
            "latency": latency,
        }

    def _epoch_pruner(self, trial: optuna.Trial, fold: int) -> Callable[[int, float], None] | None:
        """Epochs are no independent cases, so only the median pruner can judge by them."""

        def on_epoch(epoch: int, accuracy: float) -> None:
            trial.report(accuracy, fold * _STEPS + min(epoch, _STEPS - 2))
            if epoch >= _GRACE_EPOCHS and trial.should_prune():
                raise optuna.TrialPruned

        return on_epoch if self.tuning.pruner == "median" else None

    def _channels(self) -> ChannelSampler | None:
        space, trials = self.pipeline.space, self.runner.trials
        if space.subset is None or (candidates := space.candidates(trials.layout)) is None:
            return None
        assert isinstance(space.subset.dimension, Subset)
        training = self.runner.training_block(
            space.before_subset(), self._rows, self.splits[0].unit
        )
        return ChannelSampler(candidates, space.subset.dimension.encoding, training, trials)

    def _pruner(self) -> optuna.pruners.BasePruner:
        with warnings.catch_warnings(action="ignore"):
            if self.tuning.pruner == "wilcoxon":
                return optuna.pruners.WilcoxonPruner(p_threshold=0.15)
        return optuna.pruners.MedianPruner()

    @cached_property
    def _rows(self) -> Array:
        return np.unique(np.concatenate([split.test for split in self.splits]))

    @cached_property
    def _raw(self) -> Array:
        trials = self.runner.trials
        return trials.load(by_subject(trials, self._rows)[0][0])[0]


def _importance(study: optuna.Study) -> dict[str, float]:
    """Each param's share in making the best trials the best, by PED-ANOVA."""
    complete = study.get_trials(deepcopy=False, states=[TrialState.COMPLETE])
    if len(complete) < 10 or len({trial.values[0] for trial in complete}) < 2:
        return {}
    with warnings.catch_warnings(action="ignore"):
        evaluator = optuna.importance.PedAnovaImportanceEvaluator(target_quantile=0.25)
        found = optuna.importance.get_param_importances(
            study, evaluator=evaluator, target=lambda trial: -trial.values[0]
        )
    return {name: float(share) for name, share in found.items()}
