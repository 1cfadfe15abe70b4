"""Replaying a fold's test runs as a stream, with a rule that is tuned on its training runs.

A `Rule` is the threshold and timing that turn class scores into commands. `bciexp fit` uses the
same code to choose a saved model's rule. The test runs never influence the rule.

An `Excerpt` is a continuous stretch of one recording. A `Replayed` holds the decoded runs, each
with its ``trace`` (the scores of every window) and its ``truth`` (what the person was asked to do).
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from bciexp.data.recording import Period, Recording, Run
from bciexp.datasets import Dataset
from bciexp.datasets.continuous_part import has_continuous_part
from bciexp.datasets.derived import Pooled
from bciexp.evaluation.folds import FoldRunner
from bciexp.evaluation.splits import Split
from bciexp.evaluation.training_size import CalibrationSplit, calibrates
from bciexp.online.decoder import Decoder
from bciexp.online.excerpts import Excerpt, tested_excerpts, training_runs
from bciexp.online.replay import (
    Replayed,
    ReplayedRun,
    Truth,
    command_codes,
    replay_recording,
    truth_of,
)
from bciexp.online.rule import Replay, Rule
from bciexp.online.stream import Stream
from bciexp.online.thresholds import (
    chosen_rule,
    temperature_of,
    threshold_after_calibration,
    with_temperature,
)
from bciexp.pipeline.fitted import FittedPipeline
from bciexp.pipeline.rows import Rows
from bciexp.pipeline.tree import Pipeline
from bciexp.progress_events import within


@dataclass(frozen=True)
class FoldReplayer:
    """Replays the folds of one experiment.

    The methods take both the unfitted ``pipeline`` and its ``fitted`` form for the split.

    Attributes
    ----------
    replay : the experiment's ``replay`` settings, with the defaults filled in
    most_fits : the maximum number of extra fits for choosing a rule; None for no limit
    """

    runner: FoldRunner
    replay: Replay
    most_fits: int | None = None

    def run(self, pipeline: Pipeline, fitted: FittedPipeline, split: Split) -> Replayed:
        """Choose a rule, and play the split's test runs."""
        # With calibration, a rule that must be tuned is tuned on the other people.
        if isinstance(split, CalibrationSplit) and calibrates(split) and self.replay.learns:
            rule = self._rule_after_calibration(pipeline, fitted, split)
        else:
            rule = self.rule(pipeline, fitted, split)
        template = self._template(pipeline, split, rule)
        tested = tested_excerpts(self.runner.trials, split, self.replay, pipeline.span)
        return replace(template, runs=self._play(fitted, tested, template))

    def rule(self, pipeline: Pipeline, fitted: FittedPipeline, split: Split) -> Rule:
        """Choose a rule on training runs, each decoded by a pipeline that was fitted without it."""
        runner, replay = self.runner, self.replay
        if not needs_training_runs(replay, runner.trials.dataset):
            return replay.rule()
        template = self._template(pipeline, split, replay.rule())
        folds = training_runs(runner.trials, split, runner.seed, replay, pipeline.span)
        folds = folds[: self.most_fits]
        runs_by_fold = []
        for fold in folds:
            with within(is_inner_fit=True):
                inner_fit = runner.fit(pipeline, replace(fold.split, repeat=split.repeat))
            # Copy the outer fit's finding of which steps depend on the other trials of a batch.
            inner_fit = inner_fit.with_batch_steps(fitted.batch_keys)
            runs_by_fold.append(self._play(inner_fit, fold.by_subject, template))

        # A temperature above 1 softens scores that are too confident for a threshold to separate.
        may_fit_temperature = replay.threshold == "auto" and replay.temperature is None
        if not (may_fit_temperature and any(temperature_of(runs) > 1 for runs in runs_by_fold)):
            return chosen_rule(replay, replace(template, runs=list(chain(*runs_by_fold))))
        # Inner fits may be far more confident than the outer fit, so each gets its own temperature.
        scaled = list(chain(*map(with_temperature, runs_by_fold)))
        rule = chosen_rule(replay, replace(template, runs=scaled))
        held_out = chain.from_iterable(fold.by_subject for fold in folds)
        return replace(rule, temperature=temperature_of(self._play(fitted, held_out, template)))

    def _rule_after_calibration(
        self, pipeline: Pipeline, calibrated: FittedPipeline, split: CalibrationSplit
    ) -> Rule:
        """Choose a rule on the other people, and rescale its threshold for the new person."""
        runner = self.runner
        walk = runner.walk()

        def calibrate(learnt: Rows) -> FittedPipeline:
            train = np.union1d(split.source_train, learnt.index)
            return runner.calibrate(walk, general, replace(split, train=train, first=learnt.index))

        with within(is_inner_fit=True):
            general = runner.fit(pipeline, replace(split, train=split.source_train))
            general = general.with_batch_steps(calibrated.batch_keys)
            rule = self.rule(pipeline, general, split)
            if isinstance(self.replay.threshold, float):  # the user gave it
                return rule
            rows = Rows(runner.trials, split.calibration, "test")
            threshold = threshold_after_calibration(rule.threshold, walk, general, rows, calibrate)
        return replace(rule, threshold=threshold)

    def _template(self, pipeline: Pipeline, split: Split, rule: Rule) -> Replayed:
        """Return a `Replayed` with the fold's classes, commands and rule, but no runs yet."""
        trials = self.runner.trials
        trained = set(trials.labels[split.train].tolist())
        commands = command_codes(trials.classes, trained, rule.idle)
        start_s, end_s = pipeline.span
        return Replayed(trials.classes, tuple(commands.values()), end_s - start_s, rule, runs=[])

    def _play(
        self, fitted: FittedPipeline, by_subject: Iterable[Sequence[Excerpt]], template: Replayed
    ) -> list[ReplayedRun]:
        """Play each subject's excerpts in order, carrying the adaptation from one to the next."""
        trials = self.runner.trials
        decoder = Decoder(
            fitted=fitted, layout=trials.layout, classes=trials.classes, seed=self.runner.seed
        )
        replayed = []
        for excerpts in by_subject:
            stream = None
            for excerpt in excerpts:
                summary = excerpt.summary
                run = Run(summary.run.subject, summary.run.session, excerpt.run)
                stream = Stream(
                    decoder,
                    template.rule,
                    sfreq=summary.sfreq,
                    channels=summary.channels,
                    run=run,
                    dataset=self._dataset_name(excerpt),
                    previous=stream,
                )
                recording = trials.recording(summary)
                cues = (
                    [summary.cues[number] for number in excerpt.rows] if template.rule.cued else []
                )
                trace = replay_recording(stream, recording, excerpt.samples, cues)
                truth = self._truth(excerpt, recording, template)
                replayed.append(ReplayedRun(run.subject, run.session, run.run, trace, truth))
        return replayed

    def _dataset_name(self, excerpt: Excerpt) -> str:
        return str(self.runner.trials.facts["dataset"][excerpt.first_row])

    def _truth(self, excerpt: Excerpt, recording: Recording, template: Replayed) -> Truth:
        """Work out the truth of an excerpt, in seconds from its first sample."""
        trials = self.runner.trials
        summary, samples, rows = excerpt
        first = samples.start
        numbers = [number for number, cue in enumerate(summary.cues) if cue in samples]
        cues = [summary.cues[number] - first for number in numbers]
        # Prefer the labels in the table of trials, because those may have been shuffled on purpose.
        labels = [str(trials.labels[rows[n]]) if n in rows else summary.labels[n] for n in numbers]
        periods = [
            Period(max(start, first) - first, min(stop, samples.stop) - first, label)
            for start, stop, label in recording.periods
            if stop > first and start < samples.stop
        ]
        dataset, replay = trials.dataset, self.replay
        name = self._dataset_name(excerpt)
        if isinstance(dataset, Pooled) and name != dataset.name:  # an extra dataset for training
            dataset = dataset.members[name]
            replay = replace(replay, task=dataset.task_s or replay.task)
        return truth_of(
            cues,
            labels,
            periods,
            sfreq=summary.sfreq,
            commands={template.classes[code]: code for code in template.commands},
            replay=replay,
            classes=dataset.classes,
        )


def quick_rule(
    runner: FoldRunner, replay: Replay, pipeline: Pipeline, fitted: FittedPipeline, split: Split
) -> Rule:
    """Approximate `FoldReplayer.rule` quickly, for an experiment without ``replay`` settings.

    A command needs one class to win for ``gather`` plus ``dwell`` seconds. The windows in such a
    period overlap heavily, so only one window per period is scored.
    """
    sparse = replay
    period_s = sum(replay.values("gather") + replay.values("dwell"))
    if period_s > replay.every:
        sparse = replace(replay, every=period_s, gather=0.0, dwell=0.0)
    # Pipelines that use a torch device are slow to fit, so they get one inner fit.
    replayer = FoldReplayer(runner, sparse, most_fits=1 if pipeline.uses_device else None)
    rule = replayer.rule(pipeline, fitted, split)
    return replace(
        replay.rule(), threshold=rule.threshold, temperature=rule.temperature, gain=rule.gain
    )


def needs_training_runs(replay: Replay, dataset: Dataset) -> bool:
    """Tell whether a setting must be tuned, or the gain for a dataset with continuous scoring."""
    return replay.learns or has_continuous_part(dataset)
