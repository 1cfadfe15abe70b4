"""Replaying a fold's test runs as a stream, with a rule that is tuned on its training runs.

A `Rule` is the threshold and timing that turn class scores into commands. It is tuned by an inner
cross-validation, so the test runs never influence it. `bciexp fit` tunes a saved model's rule too.
An `Excerpt` is a continuous stretch of one recording, which is decoded into a `ReplayedRun`.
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
    most_fits : the maximum number of inner folds to fit when choosing a rule; None for no limit
    """

    runner: FoldRunner
    replay: Replay
    most_fits: int | None = None

    def run(self, pipeline: Pipeline, fitted: FittedPipeline, split: Split) -> Replayed:
        """Choose a rule, and play the split's test runs."""
        has_settings_to_tune = self.replay.needs_tuning
        if isinstance(split, CalibrationSplit) and calibrates(split) and has_settings_to_tune:
            rule = self._rule_after_calibration(pipeline, fitted, split)
        else:
            rule = self.rule(pipeline, fitted, split)
        excerpts = tested_excerpts(self.runner.trials, split, self.replay, pipeline.span)
        return self._play(fitted, split, rule, excerpts)

    def rule(self, pipeline: Pipeline, fitted: FittedPipeline, split: Split) -> Rule:
        """Choose a rule on training runs, each decoded by a pipeline that was fitted without it."""
        runner, replay = self.runner, self.replay
        untuned = replay.rule()
        if not needs_training_runs(replay, runner.trials.dataset):
            return untuned
        inner_folds = training_runs(runner.trials, split, runner.seed, replay, pipeline.span)
        inner_folds = inner_folds[: self.most_fits]
        inner_results = []
        for fold in inner_folds:
            with within(is_inner_fit=True):  # tags the progress events
                inner_fit = runner.fit(pipeline, replace(fold.split, repeat=split.repeat))
            # Only the outer fit was tested for steps whose output depends on the other trials of a
            # batch, so copy its result.
            inner_fit = inner_fit.with_batch_steps(fitted.batch_keys)
            inner_results.append(self._play(inner_fit, split, untuned, fold.by_subject))

        # A temperature above 1 softens scores that are too confident for a threshold to separate.
        may_soften = replay.threshold == "auto" and replay.temperature is None
        softens = may_soften and any(temperature_of(result) > 1 for result in inner_results)
        if not softens:
            return chosen_rule(replay, _joined(inner_results))
        # Inner fits may be far more confident than `fitted`, the outer fit. So the threshold is
        # tuned with each inner fit's own temperature, and the final rule takes the outer fit's.
        rule = chosen_rule(replay, _joined(list(map(with_temperature, inner_results))))
        held_out = chain.from_iterable(fold.by_subject for fold in inner_folds)
        outer_result = self._play(fitted, split, untuned, held_out)
        return replace(rule, temperature=temperature_of(outer_result))

    def _rule_after_calibration(
        self, pipeline: Pipeline, calibrated: FittedPipeline, split: CalibrationSplit
    ) -> Rule:
        """Choose a rule on the other subjects, and rescale its threshold for the test subject."""
        runner = self.runner
        walk = runner.walk()

        def calibrate(calibration_rows: Rows) -> FittedPipeline:
            # `source_train` is the other subjects' trials, and `first` the calibration trials.
            train = np.union1d(split.source_train, calibration_rows.index)
            return runner.calibrate(
                walk, uncalibrated, replace(split, train=train, first=calibration_rows.index)
            )

        with within(is_inner_fit=True):
            uncalibrated = runner.fit(pipeline, replace(split, train=split.source_train))
            uncalibrated = uncalibrated.with_batch_steps(calibrated.batch_keys)
            rule = self.rule(pipeline, uncalibrated, split)
            if isinstance(self.replay.threshold, float):  # the user has fixed the threshold
                return rule
            rows = Rows(runner.trials, split.calibration, "test")
            threshold = threshold_after_calibration(
                rule.threshold, walk, uncalibrated, rows, calibrate
            )
        return replace(rule, threshold=threshold)

    def _play(
        self, fitted: FittedPipeline, split: Split, rule: Rule, by_subject: Iterable[list[Excerpt]]
    ) -> Replayed:
        """Play each subject's excerpts in order, carrying the adaptation from one to the next."""
        trials = self.runner.trials
        commands = command_codes(trials.classes, set(trials.labels[split.train]), rule.idle)
        decoder = Decoder(
            fitted=fitted, layout=trials.layout, classes=trials.classes, seed=self.runner.seed
        )
        replayed_runs = []
        for excerpts in by_subject:
            stream = None
            for excerpt in excerpts:
                summary = excerpt.summary
                run = Run(summary.run.subject, summary.run.session, excerpt.run)
                dataset_name = str(trials.facts["dataset"][excerpt.first_row])
                stream = Stream(
                    decoder,
                    rule,
                    sfreq=summary.sfreq,
                    channels=summary.channels,
                    run=run,
                    dataset=dataset_name,
                    previous=stream,
                )
                recording = trials.recording(summary)
                cues = [summary.cues[index] for index in excerpt.rows] if rule.cued else []
                trace = replay_recording(stream, recording, excerpt.samples, cues)
                truth = self._truth(excerpt, recording, dataset_name, commands)
                replayed_runs.append(ReplayedRun(run.subject, run.session, run.run, trace, truth))
        start_s, end_s = decoder.window
        window_s = end_s - start_s
        return Replayed(trials.classes, tuple(commands.values()), window_s, rule, replayed_runs)

    def _truth(
        self, excerpt: Excerpt, recording: Recording, dataset_name: str, commands: dict[str, int]
    ) -> Truth:
        """Work out what the person was asked to do, in seconds from the excerpt's start."""
        trials = self.runner.trials
        summary, samples, row_of_cue = excerpt
        origin = samples.start
        cue_indices = [i for i, cue in enumerate(summary.cues) if cue in samples]
        cues = [summary.cues[i] - origin for i in cue_indices]
        # Prefer the trial table's labels to the file's, as `shuffle_labels` may have permuted them.
        labels = [
            str(trials.labels[row_of_cue[i]]) if i in row_of_cue else summary.labels[i]
            for i in cue_indices
        ]
        periods = [  # cropped to the excerpt
            Period(max(start, origin) - origin, min(stop, samples.stop) - origin, label)
            for start, stop, label in recording.periods
            if stop > origin and start < samples.stop
        ]
        dataset, replay = trials.dataset, self.replay
        if isinstance(dataset, Pooled) and dataset_name != dataset.name:  # a training-only dataset
            dataset = dataset.members[dataset_name]
            replay = replace(replay, task=dataset.task_s or replay.task)
        return truth_of(
            cues,
            labels,
            periods,
            sfreq=summary.sfreq,
            commands=commands,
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
    sparse_replay = replay
    period_s = sum([*replay.values("gather"), *replay.values("dwell")])
    if period_s > replay.every:  # the seconds between decisions
        sparse_replay = replace(replay, every=period_s, gather=0.0, dwell=0.0)
    # Pipelines that use a torch device are slow to fit, so they get one inner fit.
    replayer = FoldReplayer(runner, sparse_replay, most_fits=1 if pipeline.uses_device else None)
    rule = replayer.rule(pipeline, fitted, split)
    return replace(
        replay.rule(), threshold=rule.threshold, temperature=rule.temperature, gain=rule.gain
    )


def needs_training_runs(replay: Replay, dataset: Dataset) -> bool:
    """Tell whether anything in the rule must be tuned on training runs.

    A dataset with a label for every sample always needs the gain of the control signal tuned.
    """
    return replay.needs_tuning or has_continuous_part(dataset)


def _joined(parts: Sequence[Replayed]) -> Replayed:
    return replace(parts[0], runs=[run for part in parts for run in part.runs])
