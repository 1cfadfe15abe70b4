"""One Optuna study over some splits."""

import math
import re
import time
import uuid
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from itertools import count
from typing import Any

import numpy as np
import optuna
from optuna.study import StudyDirection
from optuna.trial import FrozenTrial, TrialState

from bciexp.data.recording import Subject
from bciexp.dsp import Array
from bciexp.errors import FATAL, described
from bciexp.evaluation.folds import AllAtOnce, FoldRunner
from bciexp.evaluation.metrics import metric
from bciexp.evaluation.splits import Split
from bciexp.events import Event, announce, overheard_by, within
from bciexp.hashing import code_version, digest
from bciexp.paradigms.layout import Span
from bciexp.pipeline.checks import check_data
from bciexp.pipeline.context import clock, in_context, run_context
from bciexp.pipeline.latency import latencies
from bciexp.pipeline.tree import Pipeline
from bciexp.spec.experiment import Tuning
from bciexp.spec.searches import Subset
from bciexp.tuning.channels import ChannelSampler
from bciexp.tuning.history import History, SearchTrial
from bciexp.tuning.proposals import Proposer, key_of
from bciexp.tuning.pruning import STEPS, pruner_named
from bciexp.tuning.space import Settings, TunedPipeline
from bciexp.tuning.storage import StoredStudy, stored_study

_STATES = {"complete": TrialState.COMPLETE, "pruned": TrialState.PRUNED, "failed": TrialState.FAIL}
_GRACE_EPOCHS = 5


@dataclass(frozen=True)
class Study:
    """A search that sees the trials of ``splits``, and no others."""

    runner: FoldRunner
    pipeline: TunedPipeline
    splits: Sequence[Split]
    tuning: Tuning
    title: str

    def run(self, storage: str | None) -> History:
        """Search until the budget is spent, going on from the trials in ``storage``.

        Trials whose failure may have passed, as a lack of memory does, are tried again. A study
        that an earlier launch ended with nothing but failures is begun anew, under a name with a
        number.
        """
        name = self.name
        for number in count(2):
            history, n_new = self._resume(storage, name)
            if n_new or not history.failure:
                break
            name = f"{self.name} {number}"
        return history

    def _resume(self, storage: str | None, name: str) -> tuple[History, int]:
        """The study of this name, and how many of its trials were not there yet."""
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        live, proposer = self._in_memory()
        tried: list[SearchTrial] = []
        own: set[str] = set()
        with stored_study(storage, name, live.directions) as stored:
            stored.name_objectives(self.tuning.objectives)
            announce("study", name=name, begun=(begun := stored.begun))
            latest = {_key(trial): trial for trial in stored.finished()}
            has_winner = any(trial.state == TrialState.COMPLETE for trial in latest.values())
            n_read = 0
            while True:
                # Ours come back from the storage too, so every process counts the same trials.
                for trial in stored.finished()[n_read:]:
                    n_read, key = n_read + 1, _key(trial)
                    if self._is_budget_spent(tried) or not proposer.mark(
                        _search_trial(trial).settings
                    ):
                        continue
                    is_earlier = key not in own
                    # One that was tried again keeps its place in the order.
                    if (
                        key in latest
                        and _search_trial(trial := latest[key]).may_pass
                        and has_winner
                    ):
                        trial, is_earlier = (
                            self._retry(_search_trial(trial), len(tried), stored),
                            False,
                        )
                    tried.append(replace(_search_trial(trial), number=len(tried)))
                    if key not in own:
                        live.add_trial(trial)
                    announce("trial", found=vars(tried[-1]), is_earlier=is_earlier)
                if self._is_budget_spent(tried) or not (
                    proposal := _claim_next(live, proposer, stored)
                ):
                    break
                # Another process may have ended these settings, and its claim, since the last look.
                if key_of(proposal[1]) in map(_key, stored.finished()[n_read:]):
                    live.tell(proposal[0], state=TrialState.FAIL)
                    continue
                own.add(_key(new := self._run_trial(live, *proposal, len(tried))))
                # Other processes may have spent the budget.
                others = {_key(trial) for trial in stored.finished()[n_read:]} - latest.keys()
                if len(tried) + len(others) < (self.tuning.most_trials or math.inf):
                    stored.add(new)
        return History(name, self.tuning.objectives, tried, _importance(live), begun), len(own)

    def _in_memory(self) -> tuple[optuna.Study, Proposer]:
        """Sampling makes a dozen calls a trial, so it works in memory; storage gets one call."""
        directions = [StudyDirection.MAXIMIZE]
        directions += [StudyDirection.MINIMIZE] * (len(self.tuning.objectives) - 1)
        live = optuna.create_study(directions=directions, pruner=pruner_named(self.tuning.pruner))
        sampler, seed = self.tuning.sampler, self.runner.seed
        return live, Proposer(live, self.pipeline.space, self._channels, sampler, seed)

    def _retry(self, failed: SearchTrial, number: int, stored: StoredStudy) -> FrozenTrial:
        apart, proposer = self._in_memory()
        trial = proposer.again(failed.settings, failed.params)
        stored.add(ended := self._run_trial(apart, trial, failed.settings, number))
        return ended

    @cached_property
    def name(self) -> str:
        """It ends in a hash of all that the trials depend on, so no stale study is resumed."""
        trials = self.runner.trials
        sides = [
            np.searchsorted(self._rows, side) for s in self.splits for side in (s.train, s.test)
        ]
        key = digest(
            self.pipeline.key if self.pipeline.is_cacheable else uuid.uuid4().hex,
            self.tuning.method,
            run_context().device.partition(":")[0],
            [trials.fingerprints[subject] for subject, _ in trials.by_subject(self._rows)],
            trials.table.iloc[self._rows].astype(str).to_numpy().tolist(),
            *sides,
            self.splits[0].unit,
            trials.classes,
            self.runner.seed,
            code_version(),
        )
        return f"{self.title} {key[:16]}"

    def _is_budget_spent(self, tried: Sequence[SearchTrial]) -> bool:
        if len(tried) >= (self.tuning.most_trials or math.inf):
            return True
        return sum(searched.seconds for searched in tried) >= (self.tuning.seconds or math.inf)

    def _run_trial(
        self, live: optuna.Study, trial: optuna.Trial, settings: Settings, number: int
    ) -> FrozenTrial:
        start, curves = clock(), dict[str, list[list[float]]]()
        searched = SearchTrial(number, "running", settings, 0, trial.params, started=time.time())
        try:
            with within(trying=vars(searched)), overheard_by(partial(_note_epoch, curves)):
                found = self._evaluate(trial, settings)
        except FATAL:
            raise
        except Exception as error:
            found = {"state": "failed", "error": described(error), "may_pass": _may_pass(error)}
        searched = replace(
            searched, seconds=clock() - start, ended=time.time(), curves=curves, **found
        )
        if drafts := run_context().drafts:
            drafts.clear()
        trial.set_user_attr("attempt", asdict(searched))
        values = None
        if searched.state == "complete":
            values = [found["selection_score"], *searched.costs(self.tuning.objectives)[1:]]
        return live.tell(trial, values, _STATES[searched.state])

    def _evaluate(self, trial: optuna.Trial, settings: Settings) -> dict[str, Any]:
        trials, pipeline = self.runner.trials, self.pipeline.space.pipeline(settings)
        if not _spans(pipeline) <= self._checked_spans:
            check_data(pipeline, trials)
        scores: dict[Subject, list[float]] = defaultdict(list)
        has_latency = "latency" in self.tuning.objectives  # which needs a fitted pipeline
        predictions = (None if has_latency else self._all_at_once(pipeline)) or []
        for step, split in enumerate(self.splits):
            if step == len(predictions):
                try:
                    with (
                        in_context(on_epoch=self._epoch_pruner(trial, step)),
                        within(inner=step, n_inner=len(self.splits)),
                    ):
                        fitted, found = self.runner.run(pipeline, split, is_outer=False)
                except optuna.TrialPruned:
                    return {"state": "pruned"}
                predictions.append(found)
            found, in_fold = predictions[step], []
            for subject, rows in trials.by_subject(split.test):
                own = np.searchsorted(split.test, rows)
                answers = trials.codes[rows], found.predicted[own], found.scores[own]
                if math.isnan(value := metric(self.tuning.metric, *answers)):
                    raise ValueError(f"{self.tuning.metric} is undefined on an inner fold")
                scores[subject].append(value)
                in_fold.append(value)
            # Rounded, so that equal scores tie whatever order they were summed in.
            score = round(float(np.mean([sum(v) / len(v) for v in scores.values()])), 12)
            if self.tuning.pruner:
                paired = self.tuning.pruner == "wilcoxon"
                trial.report(float(np.mean(in_fold)) if paired else score, (step + 1) * STEPS - 1)
                if 0 < step < len(self.splits) - 1 and trial.should_prune():
                    return {"state": "pruned"}
        latency = None
        if has_latency:
            latency = float(
                np.median(latencies(fitted, trials, self._first_run, self.runner.seed, 15))
            )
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
            trial.report(accuracy, fold * STEPS + min(epoch, STEPS - 2))
            if epoch >= _GRACE_EPOCHS and trial.should_prune():
                raise optuna.TrialPruned

        return on_epoch if self.tuning.pruner == "median" else None

    @cached_property
    def _all_at_once(self) -> AllAtOnce:
        return self.runner.all_at_once(self.splits)

    @cached_property
    def _channels(self) -> dict[str, ChannelSampler]:
        space, trials, samplers = self.pipeline.space, self.runner.trials, {}
        candidates = space.candidates(trials.layout)
        for search in space.subsets:
            assert isinstance(search.dimension, Subset)
            before = space.before_subset(search)
            training = self.runner.training_block(before, self._rows, self.splits[0].unit)
            own = candidates[search.name], search.dimension.encoding
            samplers[search.name] = ChannelSampler(*own, training, trials)
        return samplers

    @cached_property
    def _checked_spans(self) -> set[tuple[Span | None, Span]]:
        return _spans(self.pipeline)

    @cached_property
    def _rows(self) -> Array:
        return np.unique(np.concatenate([split.test for split in self.splits]))

    @cached_property
    def _first_run(self) -> Array:
        trials = self.runner.trials
        return trials.first_run(trials.by_subject(self._rows)[0][0])


def _claim_next(
    live: optuna.Study, proposer: Proposer, stored: StoredStudy
) -> tuple[optuna.Trial, Settings] | None:
    """New settings that no other process works on, claimed for this one; None if none is left."""
    while proposal := proposer.propose(stored.claimed()):
        if stored.claim(key_of(proposal[1])):
            return proposal
        live.tell(proposal[0], state=TrialState.FAIL)
    return proposer.propose(())  # what is left may be claimed by a process that has died


def _search_trial(trial: FrozenTrial) -> SearchTrial:
    """Our record, which Optuna's trial carries."""
    return SearchTrial(**trial.user_attrs["attempt"])


def _key(trial: FrozenTrial) -> str:
    return key_of(trial.user_attrs["attempt"]["settings"])


def _may_pass(error: Exception) -> bool:
    """Whether its cause may be gone at the next launch.

    A device's faults raise a RuntimeError, but so do a network's wrong shapes, so its text decides.
    """
    is_device = isinstance(error, RuntimeError) and re.search(r"(?i)cuda|mps|memory", str(error))
    return isinstance(error, MemoryError | OSError) or bool(is_device)


def _note_epoch(curves: dict[str, list[list[float]]], event: Event) -> None:
    if event["kind"] == "epoch" and not event.get("aside"):
        step = event["inner"] * event["epochs"] + event["epoch"] - 1
        for name, value in event["values"].items():
            if not (points := curves.setdefault(name, [])) or step > points[-1][0]:
                points.append([step, value])


def _spans(pipeline: Pipeline) -> set[tuple[Span | None, Span]]:
    return {(chain.band, chain.window) for chain in pipeline.chains()}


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
