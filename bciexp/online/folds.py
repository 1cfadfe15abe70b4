"""A fold's pipeline on its test runs as a stream, by a rule that its training runs have chosen."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, zip_longest

import numpy as np

from bciexp.data.electrodes import channel_indices
from bciexp.data.recording import Period
from bciexp.datasets import Dataset
from bciexp.datasets.continuous_part import has_continuous_part
from bciexp.datasets.derived import Pooled
from bciexp.errors import SettingError
from bciexp.evaluation.calibration import CalibrationSplit, calibrates
from bciexp.evaluation.folds import FoldRunner
from bciexp.evaluation.splits import Split
from bciexp.events import within
from bciexp.online.choosing import chosen_rule, temperature_of, threshold_after, with_temperature
from bciexp.online.excerpts import Excerpt, excerpts, inner_folds
from bciexp.online.options import Replay
from bciexp.online.replayed import Replayed, ReplayedRun, played
from bciexp.online.rule import Rule
from bciexp.online.scorer import Scorer, Streamable
from bciexp.online.truth import command_codes, truth_of
from bciexp.paradigms.layout import Span
from bciexp.paradigms.trials import Trials
from bciexp.pipeline.fitted import FittedPipeline
from bciexp.pipeline.rows import Rows
from bciexp.pipeline.tree import Pipeline

# Training runs are played for as long as the allowed rate takes to give so many false commands.
_ENOUGH_FALSE = 20
_FEWEST_MINUTES = 10.0
_NO_TRAINING_RUNS = (
    "has no continuous training runs to choose its threshold on that leave every class to train "
    "on. Give numbers for threshold, gather, dwell and refractory"
)


@dataclass(frozen=True)
class FoldReplayer:
    """Replays the folds of one experiment.

    Attributes
    ----------
    replay : after `Replay.resolved`
    most_fits : how many times a pipeline may be fitted again to choose its rule
    """

    runner: FoldRunner
    replay: Replay
    most_fits: int | None = None

    def run(self, pipeline: Pipeline, fitted: FittedPipeline, split: Split) -> Replayed:
        """``fitted`` is the ``pipeline`` after the split's training trials."""
        trials = self.runner.trials
        if isinstance(split, CalibrationSplit) and calibrates(split) and self.replay.learns:
            rule = self._rule_after_calibration(pipeline, fitted, split)
        else:
            rule = self.rule(pipeline, fitted, split)
        template = self._without_runs(pipeline, split, rule)
        tested = excerpts(trials, split, _reach(trials, self.replay, pipeline.span))
        return replace(template, runs=self._replayed_runs(fitted, tested, template))

    def rule(self, pipeline: Pipeline, fitted: FittedPipeline, split: Split) -> Rule:
        """Chosen on training runs alone, each decoded by a pipeline that was fitted without it."""
        trials, replay = self.runner.trials, self.replay
        template = self._without_runs(pipeline, split, replay.rule())
        if not needs_training_runs(replay, trials.dataset):
            return template.rule
        folds = training_runs(trials, split, self.runner.seed, replay, pipeline.span)[
            : self.most_fits
        ]
        by_fold = []
        for inner, held_out in folds:
            with within(aside=True):
                inner_fit = self.runner.fit(pipeline, replace(inner, repeat=split.repeat))
            inner_fit = inner_fit.with_batch_steps(fitted.batch_keys)
            by_fold.append(self._replayed_runs(inner_fit, held_out, template))
        chooses_temperature = replay.threshold == "auto" and replay.temperature is None
        if not (chooses_temperature and any(temperature_of(runs) > 1 for runs in by_fold)):
            return chosen_rule(replay, replace(template, runs=[*chain(*by_fold)]))
        # Fits on fewer trials may be far surer than the whole one, so each has its temperature.
        scaled = [run for runs in by_fold for run in with_temperature(runs)]
        rule = chosen_rule(replay, replace(template, runs=scaled))
        held_out = [subject for _, subjects in folds for subject in subjects]
        temperature = temperature_of(self._replayed_runs(fitted, held_out, template))
        return replace(rule, temperature=temperature)

    def _rule_after_calibration(
        self, pipeline: Pipeline, calibrated: FittedPipeline, split: CalibrationSplit
    ) -> Rule:
        """As a saved model has it: chosen on the other people, and then moved for this one."""
        runner, walk = self.runner, self.runner.walk()

        def calibrate(part: Rows) -> FittedPipeline:
            train = np.union1d(split.general, part.index)
            return runner.calibrate(walk, general, replace(split, train=train, first=part.index))

        with within(aside=True):
            general = runner.fit(pipeline, replace(split, train=split.general))
            general = general.with_batch_steps(calibrated.batch_keys)
            rule = self.rule(pipeline, general, split)
            if isinstance(self.replay.threshold, float):
                return rule
            rows = Rows(runner.trials, split.calibration, "test")
            threshold = threshold_after(rule.threshold, walk, general, rows, calibrate)
        return replace(rule, threshold=threshold)

    def _without_runs(self, pipeline: Pipeline, split: Split, rule: Rule) -> Replayed:
        trials, (start, end) = self.runner.trials, pipeline.span
        codes = command_codes(trials.classes, set(trials.labels[split.train].tolist()), rule.idle)
        return Replayed(trials.classes, tuple(codes.values()), end - start, rule, [])

    def _replayed_runs(
        self, fitted: FittedPipeline, subjects: Iterable[Sequence[Excerpt]], template: Replayed
    ) -> list[ReplayedRun]:
        trials, found = self.runner.trials, []
        decoder = Streamable(
            fitted, trials.layout, trials.classes, self.runner.seed, trials.layout.channels
        )
        for of_subject in subjects:
            dataset = trials.facts["dataset"][next(iter(of_subject[0].rows.values()))]
            scorer = Scorer(decoder, template.rule, of_subject[0].summary.run.subject, str(dataset))
            found += [self._replayed_run(scorer, excerpt, template) for excerpt in of_subject]
        return found

    def _replayed_run(self, scorer: Scorer, excerpt: Excerpt, template: Replayed) -> ReplayedRun:
        trials, (summary, samples, rows) = self.runner.trials, excerpt
        recording, first, row = trials.recording(summary), samples.start, min(rows.values())
        scorer.begin_run(summary.sfreq, summary.run.session, excerpt.run)
        if template.rule.cued:
            scorer.mark(summary.cues[number] - first for number in rows)
        places = channel_indices(trials.layout.channels, summary.channels)
        trace = played(scorer, recording, places, samples)
        inside = [number for number, cue in enumerate(summary.cues) if cue in samples]
        # The table's labels may be shuffled.
        labels = [str(trials.labels[rows[n]]) if n in rows else summary.labels[n] for n in inside]
        periods = [
            Period(max(start, first) - first, min(stop, samples.stop) - first, label)
            for start, stop, label in recording.periods
            if stop > first and start < samples.stop
        ]
        cues = [summary.cues[number] - first for number in inside]
        commands = {template.classes[code]: code for code in template.commands}
        dataset, replay = trials.dataset, self.replay
        if isinstance(dataset, Pooled) and (name := trials.facts["dataset"][row]) != dataset.name:
            dataset = dataset.members[name]
            replay = replace(replay, task=dataset.task_s or replay.task)
        truth = truth_of(cues, labels, periods, summary.sfreq, commands, replay, dataset.classes)
        return ReplayedRun(summary.run.subject, summary.run.session, excerpt.run, trace, truth)


def quick_rule(
    runner: FoldRunner, replay: Replay, pipeline: Pipeline, fitted: FittedPipeline, split: Split
) -> Rule:
    """`FoldReplayer.rule` for a fraction of its time, where no stream was asked for.

    A command needs a class to lead through the times of ``gather`` and ``dwell``. Windows that
    close overlap so much that one stands for all, so only one in each such time is decoded.
    """
    sparse = replay
    if (span := sum(replay.values("gather") + replay.values("dwell"))) > replay.every:
        sparse = replace(replay, every=span, gather=0.0, dwell=0.0)
    replayer = FoldReplayer(runner, sparse, most_fits=1 if pipeline.uses_device else None)
    rule = replayer.rule(pipeline, fitted, split)
    return replace(
        replay.rule(), threshold=rule.threshold, temperature=rule.temperature, gain=rule.gain
    )


def needs_training_runs(replay: Replay, dataset: Dataset) -> bool:
    """Whether a setting must be chosen, or else the gain for a competition's squared error."""
    return replay.learns or has_continuous_part(dataset)


def _reach(trials: Trials, replay: Replay, window: Span) -> Span:
    """The seconds before and after its cue that belong to a trial."""
    assert replay.task is not None
    return min(window[0], -trials.dataset.lead_s), max(window[1], replay.task + replay.grace)


def training_runs(
    trials: Trials, split: Split, seed: int, replay: Replay, window: Span
) -> list[tuple[Split, list[list[Excerpt]]]]:
    """Inner folds, each with those of its held-out runs that are played, by subject.

    Subjects differ more than their runs do, so each gives its first run before any gives a second.
    """
    rate, found = replay.false_per_minute, []
    minutes_left = max(_ENOUGH_FALSE / rate, _FEWEST_MINUTES) if rate else math.inf
    for inner in inner_folds(trials, split.general, split.unit, seed):
        subjects = list(excerpts(trials, inner, _reach(trials, replay, window)))
        taken: list[list[Excerpt]] = [[] for _ in subjects]
        for number, excerpt in _in_turn(subjects):
            if minutes_left > 0:
                taken[number].append(excerpt)
                minutes_left -= excerpt.minutes
        if any(taken):
            found.append((inner, list(filter(None, taken))))
        if minutes_left <= 0:
            break
    if not found:
        raise SettingError(_NO_TRAINING_RUNS)
    return found


def _in_turn(subjects: Sequence[Sequence[Excerpt]]) -> Iterator[tuple[int, Excerpt]]:
    for turn in zip_longest(*subjects):
        yield from ((number, excerpt) for number, excerpt in enumerate(turn) if excerpt is not None)
