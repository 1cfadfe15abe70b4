"""Times a pipeline's fit on a sample of the trials, so that a launch's duration can be forecast.

The sample is a few subjects of the first split. Nothing is scored, and no test label is read.
"""

from collections.abc import Sequence
from dataclasses import replace
from time import perf_counter
from typing import NamedTuple

import numpy as np

from bciexp.data.recording import Subject
from bciexp.engine.outcome import Outcome
from bciexp.engine.pool import Pool
from bciexp.engine.workload import Workload
from bciexp.evaluation.splits import Split
from bciexp.pipeline.tree import Pipeline
from bciexp.progress_events import EpochEnded, ProgressEvent, listening

_SAMPLE_TRIALS = 250  # subjects are added to the sample's training side until it has so many
_MOST_TRAINING_S = 1.5  # after this, the rest of a network's training is extrapolated


class Pace(NamedTuple):
    """A pipeline's seconds for each trial, on one core. Both are 0 if it fails.

    Attributes
    ----------
    once_s : of the work that all folds share, such as filtering
    fold_s : of the work in each fold, whether the trial trains or is tested there
    """

    once_s: float = 0.0
    fold_s: float = 0.0


def measure_paces(
    pool: Pool, work: Workload, pipelines: Sequence[Pipeline], split: Split
) -> list[Pace]:
    """Time pipelines that have no search and no members, on a sample of a split."""
    work = replace(work, pipelines=pipelines, splits=[split], controls=(), resumes=False)
    sample = _sample(work, split)
    subjects = [s for s, _ in work.trials.by_subject(np.union1d(sample.train, sample.test))]
    n_read = sum(len(work.trials.rows[subject]) for subject in subjects)
    filtering_s = sum(pool.collect("Timing", _filtering_seconds, work, subjects))
    indices = range(len(pipelines))
    on_device = [index for index in indices if pipelines[index].uses_device]
    seconds = dict(pool.map(_fit_seconds, (work, sample), indices, on_device=on_device))
    n_used = len(sample.train) + len(sample.test)
    return [
        Pace(filtering_s / len(pipelines) / n_read + (cold - warm) / n_used, warm / n_used)
        for cold, warm in map(seconds.__getitem__, indices)
    ]


def _sample(work: Workload, split: Split) -> Split:
    by_subject = [rows for _, rows in work.trials.by_subject(split.source_train)]
    n_subjects = np.searchsorted(np.cumsum(list(map(len, by_subject))), _SAMPLE_TRIALS) + 1
    _, tested = work.trials.by_subject(split.test)[0]
    return Split(0, np.concatenate(by_subject[: max(int(n_subjects), 2)]), tested, split.unit)


def _filtering_seconds(work: Workload, subject: Subject) -> float:
    for pipeline in work.pipelines:
        pipeline.load_libraries()
    start = perf_counter()
    work.store_trials(subject, range(len(work.pipelines)))
    return perf_counter() - start


def _fit_seconds(context: tuple[Workload, Split], index: int) -> tuple[float, float]:
    """Return the seconds of a first fit and test, and of one that finds the shared work done."""
    work, sample = context
    pipeline = work.pipelines[index]
    seconds: list[float] = []

    def fit_twice() -> Outcome:
        for repeat in range(1 if pipeline.has_network else 2):
            stopwatch = _Stopwatch()
            try:
                with listening(stopwatch):
                    work.runner.run(pipeline, replace(sample, repeat=repeat), is_outer=False)
                seconds.append(perf_counter() - stopwatch.start)
            except _LongEnough as stop:
                seconds.append(stop.whole_seconds)
        return Outcome()

    if work.attempt(pipeline, fit_twice).error:  # its folds will fail as quickly, and say why
        return 0.0, 0.0
    return seconds[0], min(seconds)


class _LongEnough(BaseException):
    """Ends a training. Being no `Exception`, it is not taken for a failure of the network."""

    def __init__(self, whole_seconds: float) -> None:
        self.whole_seconds = whole_seconds


class _Stopwatch:
    """A listener that stops a long training once its pace is known."""

    def __init__(self) -> None:
        self.start = perf_counter()
        self._first: tuple[float, int] | None = None  # the time and the number of an epoch

    def __call__(self, event: ProgressEvent) -> None:
        if not isinstance(event, EpochEnded):
            return
        now = perf_counter()
        first_time, first_epoch = self._first = self._first or (now, event.epoch)
        if now - first_time > _MOST_TRAINING_S and event.epoch > first_epoch:
            epoch_s = (now - first_time) / (event.epoch - first_epoch)
            raise _LongEnough(now - self.start + epoch_s * (event.n_epochs - event.epoch))
