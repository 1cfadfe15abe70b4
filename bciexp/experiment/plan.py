"""The plan: an experiment with its trials and its splits, checked against them.

`make_plans` is the step between reading the recordings and the first fit. All errors are collected
here and raised together. There is one plan for each dataset that is scored.
"""

import subprocess
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from pathlib import Path
from typing import Any, Literal

import numpy as np

from bciexp.code_trace import merged_sources, trace_code
from bciexp.config.experiment import Experiment
from bciexp.datasets.derived import source_of
from bciexp.engine.cache import Cache
from bciexp.engine.workload import Workload
from bciexp.errors import Problems, SettingError, under
from bciexp.evaluation.conditions import (
    CALIBRATION_TRIALS,
    condition_columns,
    with_tidy_conditions,
)
from bciexp.evaluation.controls import plan_controls
from bciexp.evaluation.controls.base import Control
from bciexp.evaluation.inner import TooFewForInnerFolds, nested_splits, whole_splits
from bciexp.evaluation.splits import Split
from bciexp.experiment.design_checks import (
    design_findings,
    imbalances,
    require_evaluation_fits_data,
    require_scored_model,
    require_tested_classes,
    require_unseen_trials,
    twice_counted_subjects,
)
from bciexp.experiment.pipeline_checks import PipelineChecker, check_replay
from bciexp.experiment.skipping import (
    errors_on_dataset,
    require_every_pipeline_used,
    require_some_pipeline,
    skip_reasons,
    without_pipelines,
)
from bciexp.findings import Finding, lines
from bciexp.hashing import code_version, digest, package_versions
from bciexp.neural.pretraining_checks import require_unseen_dataset
from bciexp.paradigms.trials import Trials, subjects_by_dataset
from bciexp.pipeline.tree import Pipeline
from bciexp.results.described_steps import describe_user_steps
from bciexp.spec.record import Record, TrainingDataset
from bciexp.tuning.auto import Auto
from bciexp.tuning.tuned import TunedPipeline
from bciexp.version import __version__

Purpose = Literal["run", "tune", "fit"]
"""The command that a plan is for: scoring the folds, tuning on all the data, or fitting a model."""


@dataclass(frozen=True, eq=False)
class Plan:
    """An experiment on one dataset, ready to be carried out.

    Attributes
    ----------
    experiment : without the pipelines that were skipped, and with its metric chosen
    splits : the train/test splits. For `bciexp fit`, empty if the data cannot be split.
    findings : the warnings and remarks about the data and the design
    search_splits : the inner splits of the searches over all the data, in `bciexp tune` and `fit`.
        Empty for `bciexp run`, where each fold makes its own.
    """

    experiment: Experiment
    trials: Trials
    splits: list[Split]
    findings: list[Finding]
    search_splits: Sequence[Split] = ()

    @property
    def dataset_name(self) -> str:
        return self.experiment.dataset.name

    @property
    def warnings(self) -> list[Finding]:
        return [finding for finding in self.findings if finding.level == "warning"]

    @cached_property
    def controls(self) -> tuple[list[Control], dict[str, str]]:
        """The control analyses that the data supports, and the reason for each skipped one."""
        experiment = self.experiment
        return plan_controls(
            experiment.controls, self.trials, experiment.paradigm, experiment.pipelines
        )

    @cached_property
    def own_sources(self) -> dict[str, bytes]:
        """The text of the user's files of code, by their relative names."""
        experiment = self.experiment
        datasets = [source_of(entry.dataset) for entry in experiment.entries]
        classes = list(map(type, [*datasets, experiment.evaluation]))
        of_pipelines = (pipeline.own_sources for pipeline in experiment.pipelines)
        return merged_sources(
            [experiment.given_sources, *of_pipelines, trace_code(classes).sources]
        )

    def with_searches(self, change: Callable[[TunedPipeline], Pipeline]) -> "Plan":
        return replace(self, experiment=self.experiment.with_searches(change))

    def model_split(self) -> Split:
        """Return the split for a final model, which trains on all trials.

        It tests on the first subject's trials, which only checks that the model can predict.
        """
        rows = np.arange(len(self.trials.table))
        _, first_rows = self.trials.by_subject(rows)[0]
        # Inner splits hold out the same groups as the evaluation does, such as subjects.
        held_out_unit = self.splits[0].unit if self.splits else ()
        return Split(fold=0, train=rows, test=first_rows, unit=held_out_unit)

    def workload(self, cache: Cache | None, **options: Any) -> Workload:
        """Return what the engine needs of this plan. ``options`` are fields of `Workload`."""
        experiment = self.experiment
        return Workload(
            trials=self.trials,
            splits=self.splits,
            pipelines=experiment.pipelines,
            seed=experiment.seed,
            tuning=experiment.tuning,
            metric=str(experiment.metric),
            replay=experiment.replay or None,
            cache=cache,
            **options,
        )

    def record(self) -> Record:
        """Describe the experiment, the data and the code, to be stored with the results."""
        experiment, trials = self.experiment, self.trials
        subjects = subjects_by_dataset(trials)
        n_trials = trials.table["dataset"].value_counts()
        trained_on = {
            entry.dataset.name: TrainingDataset(
                n_subjects=len(subjects[entry.dataset.name]),
                n_trials=int(n_trials[entry.dataset.name]),
                window=list(entry.window or ()),
            )
            for entry in experiment.others  # the training datasets of `cross_dataset`
        }
        git_commit, git_dirty = _git_state()
        return Record(
            experiment=experiment.spec(subjects),
            simulated=trials.dataset.simulated,
            n_subjects=len(subjects[self.dataset_name]),
            n_trials=int(n_trials[self.dataset_name]),
            trained_on=trained_on,
            skipped=skip_reasons(experiment),
            classes=list(trials.classes),
            citation=trials.dataset.citation,
            n_folds=len(self.splits),
            conditions=condition_columns(self.splits),
            channels=list(trials.layout.channels),
            sfreq=trials.layout.sfreq,
            stored_cut=trials.stored_cut,
            data_fingerprint=trials.fingerprint,
            reading=lines(self.findings, "remark"),
            descriptions=describe_user_steps(experiment.pipelines),
            code_fingerprint=code_version(),
            versions={"python": sys.version.split()[0], "bciexp": __version__} | package_versions(),
            git_commit=git_commit,
            git_dirty=git_dirty,
            own_code={name: digest(text) for name, text in self.own_sources.items()},
            own_sources=self.own_sources,
        )


def make_plans(
    experiments: Sequence[Experiment], all_trials: Sequence[Trials], purpose: Purpose
) -> list[Plan]:
    """Split each dataset's trials, and check its experiment against the trials and the splits.

    With several datasets, a pipeline that does not suit one of them is skipped there.
    """
    datasets = list(zip(experiments, all_trials, strict=True))
    has_several = len(datasets) > 1
    is_imbalanced = any(imbalances(experiment, trials) for experiment, trials in datasets)
    default_metric = "balanced_accuracy" if is_imbalanced else "accuracy"
    plans = []
    for experiment, trials in datasets:
        with errors_on_dataset(experiment, is_one_of_several=has_several):
            experiment = experiment.with_metric(default_metric)
            plan = _checked_plan(experiment, trials, purpose, may_skip=has_several)
        plan.findings.extend(twice_counted_subjects(experiment, trials, datasets))
        plans.append(plan)
    require_every_pipeline_used([plan.experiment for plan in plans])
    return plans


def _checked_plan(
    experiment: Experiment, trials: Trials, purpose: Purpose, *, may_skip: bool
) -> Plan:
    """Make one dataset's plan, or raise one `SettingError` with all that cannot work.

    With ``may_skip``, a pipeline or a replay that does not suit the data is left out instead.
    """
    problems = Problems()  # its `under(key)` catches an error, and places it at that key
    splits = []
    # `bciexp fit` trains on all trials. Unless it tunes, it ignores a failure to make the folds.
    needs_splits = purpose != "fit" or bool(experiment.tuned)
    with problems.under("evaluation") if needs_splits else suppress(SettingError):
        require_evaluation_fits_data(experiment, trials)
        pairs = list(combinations(trials.classes, 2)) if experiment.paradigm.pairs else []
        splits = experiment.evaluation.splits(trials.table, experiment.seed, pairs)
        splits = with_tidy_conditions(splits)
    findings = [*trials.findings, *experiment.findings]
    n_train = int(np.median([len(split.source_train) for split in splits] or [len(trials.table)]))
    experiment = experiment.with_searches(
        lambda tuned: replace(tuned, space=tuned.space.suited(trials, n_train))
    )
    plan = Plan(experiment, trials, splits, findings)

    splits_to_fit = _splits_to_fit(plan, purpose, problems)
    search_splits = []
    if experiment.tuned and splits:
        with problems.under("tuning"):
            try:
                search_splits = _search_splits(plan, purpose)
            except TooFewForInnerFolds:
                if purpose == "tune" or not all(
                    isinstance(t.space, Auto) for t in experiment.tuned
                ):
                    raise
                text = (
                    "auto takes its first candidate where there are too few trials for inner folds"
                )
                findings.append(Finding("nothing_searched", text, "remark"))

    checker = PipelineChecker(experiment, trials, search_splits)
    problems_of_skipped = {}
    for pipeline in experiment.pipelines:
        place = experiment.place_of[pipeline.name]
        with problems.under():
            try:
                findings += checker.check(pipeline, place, splits_to_fit)
                if purpose != "fit":
                    with under(*place):  # adds the path to an error, without catching it
                        require_unseen_dataset(pipeline, trials)
            except SettingError as error:
                if not (may_skip or pipeline.name in experiment.optional):
                    raise
                problems_of_skipped[pipeline.name] = error.problems
    problems.raise_any()
    experiment = without_pipelines(experiment, problems_of_skipped)
    require_some_pipeline(experiment)

    if experiment.replay and purpose != "tune":  # replay decodes runs as a simulated live stream
        # Trials from files of epochs have no time within a run, so they cannot be replayed.
        is_epoched = bool(splits) and trials.table["time"].iloc[splits[0].test].isna().all()
        if may_skip and is_epoched:
            experiment = replace(experiment, replay=None)
            text = "Nothing is replayed, as the test trials are stored cut"
            findings.append(Finding("not_replayed", text, "remark"))
        else:
            findings += check_replay(experiment, trials, splits_to_fit, tests=purpose == "run")
    findings += design_findings(experiment, trials, splits)
    unique_findings = list(dict.fromkeys(findings))
    kept_search_splits = () if purpose == "run" else search_splits  # nested splits are large
    return Plan(experiment, trials, splits, unique_findings, kept_search_splits)


def _splits_to_fit(plan: Plan, purpose: Purpose, problems: Problems) -> list[Split]:
    """Return the splits that the command fits pipelines on, and add any faults to ``problems``."""
    experiment, trials, splits = plan.experiment, plan.trials, plan.splits
    if purpose == "run" and splits:
        with problems.under("evaluation"):
            require_tested_classes(trials, splits)
        with problems.under("chosen_on"):  # the section in which `bciexp tune` lists its trials
            require_unseen_trials(experiment, trials, splits)
        return splits
    if purpose == "fit":
        model_split = plan.model_split()
        with problems.under():
            require_scored_model(experiment, trials, splits)
        return [model_split]
    return []  # `bciexp tune` fits only on the splits of its searches


def _search_splits(plan: Plan, purpose: Purpose) -> list[Split]:
    """Return the inner splits of the hyperparameter searches, or raise `SettingError`.

    `bciexp run` searches inside each training fold, `tune` and `fit` once over all the data.
    """
    table, tuning, seed = plan.trials.table, plan.experiment.tuning, plan.experiment.seed
    if purpose == "run":
        return nested_splits(table, plan.splits, tuning.inner_folds, seed)
    # A condition is a variant of the evaluation, such as a class pair or a training size. One
    # search cannot serve several variants, unless they differ only in calibration trials.
    if plan.splits[0].condition.keys() - {CALIBRATION_TRIALS}:
        raise SettingError(
            "a search over all the data needs one set of classes and of trials, not pairs, a "
            "curve or other conditions. Remove those for `bciexp tune` and `bciexp fit`"
        )
    if tuning.per_subject and "subject" in plan.splits[0].unit:
        cause = "needs an evaluation inside each subject, such as within_subject"
        raise SettingError(cause, "per_subject")
    return whole_splits(table, plan.splits, tuning.inner_folds, seed)


def _git_state() -> tuple[str | None, bool | None]:
    """Return the commit of the working directory, or else of bciexp, and whether it is dirty."""
    checkout = Path(__file__).parents[2]
    # Excluding all tags makes git print "<hash>" or "<hash>-dirty".
    command = ["git", "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"]
    folders = [Path.cwd(), checkout] if (checkout / ".git").exists() else [Path.cwd()]
    for folder in folders:
        try:
            git = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=5)
        except (OSError, subprocess.TimeoutExpired):
            break
        if git.returncode == 0:
            commit, _, dirty = git.stdout.strip().partition("-")
            return commit, bool(dirty)
    return None, None
