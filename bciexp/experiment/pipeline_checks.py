"""Checking each pipeline against the trials and the splits, before the first fit.

Warnings and remarks are returned as findings. Errors are raised as a `SettingError` with a *place*,
a key path in the experiment file. ``under(*place)`` prefixes the path of errors raised in its
block. ``problems.under(*place)`` also catches them, so that `raise_any` reports them together.

A pipeline may have parallel branches. ``chains()`` lists the linear sequences of steps at its
leaves. A step *adapts* if it learns from the unlabelled trials of a subject or session.
"""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import takewhile

import numpy as np

from bciexp.config.experiment import Experiment, resolved_replay
from bciexp.dsp.filters import sample_range
from bciexp.engine.footprint import check_memory
from bciexp.errors import Place, Problems, SettingError, listing, under
from bciexp.evaluation.inner import nested_splits
from bciexp.evaluation.splits import Split
from bciexp.evaluation.training_size import CalibrationSplit
from bciexp.findings import Finding
from bciexp.neural.pretraining_checks import network_findings
from bciexp.online.excerpts import require_whole_runs, training_runs
from bciexp.online.fold_replay import needs_training_runs
from bciexp.online.preprocessing import Preprocessor
from bciexp.online.rule import Replay
from bciexp.online.windows import step_of
from bciexp.paradigms.trials import Trials
from bciexp.pipeline.adaptation import FEWEST_TRIALS
from bciexp.pipeline.checks import check_data, require_features
from bciexp.pipeline.fitted import FittedPipeline
from bciexp.pipeline.reach import reaches, read_window
from bciexp.pipeline.recipe import Recipe
from bciexp.pipeline.routing import unmet_requests
from bciexp.pipeline.rows import FACTS, CuedRun, OneSubject, Role, Rows, Training
from bciexp.pipeline.step import PersonalClassifier
from bciexp.pipeline.tree import Pipeline
from bciexp.pipeline.walk import Walk
from bciexp.steps.segments import mirror_findings
from bciexp.tuning.auto import Auto
from bciexp.tuning.electrode_sets import ElectrodeSets
from bciexp.tuning.tuned import TunedPipeline, tuning_of

_NOISE_TRIALS = 8  # random trials per class, for the dry run of a branch


@dataclass(frozen=True)
class PipelineChecker:
    """Checks the pipelines of one experiment."""

    experiment: Experiment
    trials: Trials
    search_splits: Sequence[Split]  # the inner splits of hyperparameter searches

    def check(self, pipeline: Pipeline, place: Place, splits: Sequence[Split]) -> list[Finding]:
        """Check a pipeline that will be fitted on ``splits``, and return what a user should know.

        Raises one `SettingError` that lists every problem.
        """
        if pipeline.is_ensemble:
            return self._check_ensemble(pipeline, place, splits)
        if isinstance(pipeline, TunedPipeline) and pipeline.space.parts:
            return self._check_whole_pipelines(pipeline, place, splits)
        problems = Problems()
        findings = []
        with problems.under():
            self._check_settings(pipeline, place)
            with under(*place):
                findings = self._findings(pipeline)
        is_tuned = isinstance(pipeline, TunedPipeline)
        # Few trials make a candidate of auto poor, or fail it, and the search deals with both.
        if not isinstance(getattr(pipeline, "space", None), Auto):
            with problems.under(*place):
                search_splits = self.search_splits if is_tuned else ()
                _require_trials_to_adapt(pipeline, self.trials, [*splits, *search_splits])
        problems.raise_any()
        return findings

    def _check_whole_pipelines(
        self, tuned: TunedPipeline, place: Place, splits: Sequence[Split]
    ) -> list[Finding]:
        """Check the candidates of a ``best_of``, or the pipeline whose electrodes are searched."""
        space = tuned.space
        with under(*place):
            tuned.check_sampler(
                tuning_of(tuned, self.experiment.tuning).sampler, self.trials.layout
            )
        problems = Problems()
        findings = []
        for part in [space.on_first_set] if isinstance(space, ElectrodeSets) else space.parts:
            with problems.under():
                part_splits = [*splits, *self.search_splits]
                findings += self.check(part, self._place_of(part, place), part_splits)
        problems.raise_any()
        return findings

    def _place_of(self, member: Pipeline, owner_place: Place) -> Place:
        """Locate a member. One that is also a pipeline of the experiment is located there."""
        if member in self.experiment.pipelines:
            return self.experiment.place_of[member.name]
        return *owner_place, *member.place

    def _check_ensemble(
        self, ensemble: Pipeline, place: Place, splits: Sequence[Split]
    ) -> list[Finding]:
        experiment, trials = self.experiment, self.trials
        inner_splits = []
        if ensemble.folds is not None:  # stacking, which fits the members on inner folds too
            try:
                inner_splits = nested_splits(trials.table, splits, ensemble.folds, experiment.seed)
            except SettingError as error:
                raise SettingError(error.problems[0].message, *place, "folds") from None
        problems = Problems()
        findings = []
        for member in ensemble.branches:
            is_top_level = member in experiment.pipelines
            with problems.under():
                with under(*place, "folds"):
                    fold_description = "an inner fold of the stack"
                    _require_trials_to_adapt(member, trials, inner_splits, fold_description)
                # A top-level member has its own check, which suffices if there are no inner splits.
                if inner_splits or not is_top_level:
                    findings += self.check(
                        member, self._place_of(member, place), [*splits, *inner_splits]
                    )
        problems.raise_any()
        return findings

    def _check_settings(self, pipeline: Pipeline, place: Place) -> None:
        experiment, trials = self.experiment, self.trials
        for variant in pipeline.variants():  # the pipeline, or samples from its search space
            with self._placing_errors(variant, place):
                check_data(variant, trials)
        with under(*place):
            check_memory(pipeline, trials)
            if isinstance(pipeline, TunedPipeline):
                sampler = tuning_of(pipeline, experiment.tuning).sampler
                pipeline.check_sampler(sampler, trials.layout)
                _require_searches_with_effect(pipeline)
            # Keyed by hash, so that identical chains are tried only once.
            causal_chains = {chain.key: chain for chain in pipeline.chains() if chain.causal}
            for chain in causal_chains.values():
                _try_user_steps_causally(chain, trials, experiment.seed)
            for branch in _third_party_branches(pipeline):
                require_features(branch, _output_kind(branch, trials))

    @contextmanager
    def _placing_errors(self, pipeline: Pipeline, place: Place) -> Iterator[None]:
        """Place errors at the pipeline, or at the paradigm if its band or window is at fault."""
        try:
            yield
        except SettingError as error:
            paradigm = self.experiment.paradigm
            faulty_key = error.problems[0].place
            is_paradigm_band = faulty_key == ("band",) and pipeline.band == paradigm.band
            is_paradigm_window = faulty_key == ("window",) and pipeline.window == paradigm.window
            error_place = ("paradigm",) if is_paradigm_band or is_paradigm_window else place
            with under(*error_place):
                raise

    def _findings(self, pipeline: Pipeline) -> list[Finding]:
        trials = self.trials
        findings = [
            *_unmet_request_warnings(pipeline),
            *_filters_past_the_cue(pipeline, trials),
            *_channels_picked_after_mixing(pipeline),
            *_bands_lost_by_resampling(pipeline, trials),
        ]
        return [
            *(finding.at(pipeline.name) for finding in findings),
            *mirror_findings(pipeline, trials, pairs=self.experiment.paradigm.pairs),
            *network_findings(pipeline, trials),
        ]


def check_replay(
    experiment: Experiment, trials: Trials, splits: Sequence[Split], *, tests: bool
) -> list[Finding]:
    """Check that the experiment's *replay*, a simulation of online decoding, can run.

    ``tests`` says whether test runs are replayed. If not, only training runs are, to choose a
    model's decision threshold.
    """
    replay = experiment.replay
    assert isinstance(replay, Replay)
    problems = Problems()
    not_causal = [pipeline.name for pipeline in experiment.pipelines if not pipeline.causal]
    if len(not_causal) == len(experiment.pipelines):
        problems.add("needs a causal pipeline. Remove `causal: false`", "replay")
    with problems.under("replay"):
        lowest_sfreq = min(summary.sfreq for summary in trials.read_runs)
        step_of(replay.every, lowest_sfreq)  # called only to validate the update interval
    with problems.under("replay"):
        require_whole_runs(trials, splits if tests else [])
        if needs_training_runs(replay, trials.dataset):
            for split in splits:  # raises if a split has no usable training run
                training_runs(trials, split, experiment.seed, replay, experiment.pipelines[0].span)
    first_trial = Rows(trials, np.zeros(1, int), "test")
    for pipeline in experiment.pipelines:
        with problems.under(*experiment.place_of[pipeline.name]):
            for chain in pipeline.chains() if pipeline.causal else []:
                # The constructor raises for any step that cannot work on a stream.
                Preprocessor(chain, first_trial, experiment.seed, trials.layout.sfreq)
    problems.raise_any()

    findings = []
    if not_causal:
        text = f"Not replayed, as they are not causal: {listing(not_causal)}"
        findings.append(Finding("not_replayed", text, "remark"))
    # `task` is a task's duration in seconds. It is a guess if neither user nor dataset gives it.
    default = resolved_replay(replace(replay, task=None), experiment.paradigm, experiment.dataset)
    is_task_guessed = not experiment.dataset.task_s and replay.task == default.task
    if is_task_guessed and not replay.cued:
        text = (
            f"replay takes each task to end {replay.task:g} s after its cue, and the person to be "
            "idle until the next. If they last longer, set replay.task"
        )
        findings.append(Finding("guessed_task_length", text))
    return findings


def _require_searches_with_effect(pipeline: TunedPipeline) -> None:
    """Refuse to search a setting that acts only on calibration trials: every value would tie."""
    classifiers = [variant.steps[-1] for variant in pipeline.variants()]
    calibrated_classifiers = [step for step in classifiers if step.is_a(PersonalClassifier)]
    for search in pipeline.space.searches:
        step_name, _, setting = search.name.partition(".")  # as in "csp.n_filters"
        steps = [step for step in calibrated_classifiers if step.name == step_name]
        # For each of these steps, the names of its settings that only calibration uses.
        calibration_only = (step.source.settings_for_labels(step.settings) for step in steps)
        if steps and all(setting in settings for settings in calibration_only):
            raise SettingError(
                f"{search.name} acts only on calibration trials, and a search is scored without "
                "any. Compare pipelines with fixed values under the calibration evaluation"
            )


def _try_user_steps_causally(chain: Pipeline, trials: Trials, seed: int) -> None:
    """Refuse a user's step that cannot be causal, by a dry run on the first few trials.

    A step that uses future data is refused by `Walk`, which executes the steps. An adapting step is
    refused here if it works on a batch of training trials, but not on test trials taken one by one.
    """
    first_subject_rows = next(iter(trials.rows.values()))
    first_rows = first_subject_rows[: 2 * FEWEST_TRIALS]  # twice the minimum for adapting
    walk = Walk(seed, checks_scopes=True)
    fitted = FittedPipeline(chain)

    def works(n_steps: int, role: Role) -> bool:
        try:
            with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
                output = walk.transform(fitted, n_steps, Rows(trials, first_rows, role))
        except SettingError:
            raise
        except Exception:  # any other failure is reported when the folds run
            return False
        return bool(np.isfinite(output.data).all())

    # Only the leading steps that need no labels can run without fitting.
    for number, step in enumerate(chain.steps[: chain.n_label_free], 1):
        if step.is_built_in or step.scope == "trial":  # built in, or sees one trial at a time
            continue
        # Run up to this step, and at least through the steps that come before epoching.
        n_steps = max(number, chain.n_continuous)
        if not works(n_steps, "test") and step.adapts and works(n_steps, "training"):
            raise SettingError(
                f"{step.name} cannot be causal: it fails on a subject's first trial, which has no "
                "earlier ones to adapt by. Let it take a single trial, or set `causal: false`",
                *step.place,
            )


def _third_party_branches(pipeline: Pipeline) -> list[Pipeline]:
    """List the branches that have a third-party step, and no step written by the user.

    The kind of a third-party step's output is known only by running it.
    """
    # Keying by place removes duplicates.
    branches = {
        branch.place: branch
        for node in pipeline.nodes()
        for branch in node.branches
        if any(step.is_library for step in branch.steps)
        and not any(step.has_own_code for step in branch.all_steps)
    }
    return list(branches.values())


def _output_kind(branch: Pipeline, trials: Trials) -> str | None:
    """Fit a branch on a few trials of noise, and return the kind of its output, if that works."""
    layout = trials.layout
    labels = np.repeat(trials.classes, _NOISE_TRIALS)
    span = sample_range(branch.span, layout.sfreq)
    noise = np.random.default_rng(0).normal(size=(len(labels), len(layout.channels), len(span)))
    cue_samples = [-span.start] * len(noise)  # counted from each trial's start
    run = CuedRun(noise, cue_samples, layout.sfreq)
    rows = Rows.all_of(OneSubject([run], layout, trials.classes), "training")
    training = Training(rows, labels, groups=None, unit=(), seed=0, inner_folds=lambda *_: [])
    try:
        with warnings.catch_warnings(action="ignore"):
            _, output = Walk(0).fit_transform(branch, len(branch.steps), training)
    except Exception:  # the failure is reported when the folds run
        return None
    return "band covariances" if output.data.ndim > 3 else output.layout.kind


def _require_trials_to_adapt(
    pipeline: Pipeline, trials: Trials, splits: Sequence[Split], fold: str = "a fold"
) -> None:
    """Refuse a split that leaves an adapting step too few trials of some subject or session."""
    adapting = {  # each distinct adapting step once
        (step.scope, step.name): step
        for step in reversed(pipeline.all_steps)
        if step.scope in ("subject", "session")
    }
    for step in adapting.values():
        smallest = _smallest_group(step, trials, splits, causal=pipeline.causal)
        if smallest is None or len(smallest) >= FEWEST_TRIALS:
            continue
        who = f"subject {smallest.fact('subject')[0]}"
        if step.scope == "session":
            who += f", session {smallest.fact('session')[0]}"
        advice = "Use fewer folds"
        if any(isinstance(split, CalibrationSplit) for split in splits):
            advice = "Choose evaluation.trials that leave as many on both"
        raise SettingError(
            f"{step.name} needs {FEWEST_TRIALS} trials of a {step.scope} on each side of a "
            f"split, but {fold} has {len(smallest)} of {who}. {advice}"
        )


def _smallest_group(
    step: Recipe, trials: Trials, splits: Sequence[Split], *, causal: bool
) -> Rows | None:
    """Find the fewest trials of one subject or session that the step would adapt to at once."""
    # `source_train` is `train` without the test subject's few calibration trials. Those need no
    # check if the step can adapt from a single trial.
    takes_one_trial = step.is_built_in and step.source.takes_one_trial
    sides = [split.source_train if takes_one_trial else split.train for split in splits]
    if not causal:  # a causal pipeline takes its test trials one at a time
        sides += [split.test for split in splits]
    group_by_scope = Rows.by_session if step.scope == "session" else Rows.each_subject
    groups = (group for rows in sides for group in group_by_scope(Rows(trials, rows, "test")))
    return min(groups, key=len, default=None)


def _unmet_request_warnings(pipeline: Pipeline) -> Iterator[Finding]:
    """Warn of metadata that a step asks for through scikit-learn's routing, and bciexp lacks."""
    offered = f"bciexp has {listing(FACTS)}, and groups for fit"
    for step in pipeline.all_steps:
        for request in unmet_requests(step.source):
            text = f"{step.name} asks for {request}, and will not get it. {offered}"
            yield Finding("unmet_request", text)


def _filters_past_the_cue(pipeline: Pipeline, trials: Trials) -> Iterator[Finding]:
    """Warn if a zero-phase filter leaks post-cue samples into a pre-cue window."""
    for chain in pipeline.chains():
        _, end = read_window(chain)
        if chain.causal or end > 0:
            continue
        for reach, name in reaches(chain, trials.layout):  # the seconds that a filter looks ahead
            if end + reach > 0:
                yield Finding(
                    "filter_past_the_cue",
                    f"{name} is zero-phase, and reaches {reach:.2g} s beyond the window's end, "
                    "past the cue. Remove `causal: false`",
                )


def _channels_picked_after_mixing(pipeline: Pipeline) -> Iterator[Finding]:
    """Remark if channels are selected after a spatial filter, which still needs them all."""
    for chain in pipeline.chains():
        mixing_step = None
        for step in takewhile(lambda step: step.is_built_in, chain.steps):
            if mixing_step and step.source.picks_channels:
                text = (
                    f"{mixing_step} draws on the channels that {step.name} leaves out, so it needs "
                    "more electrodes than n_channels says"
                )
                yield Finding("more_electrodes", text, "remark")
                return
            if not mixing_step and not step.source.channelwise:
                mixing_step = step.name


def _bands_lost_by_resampling(pipeline: Pipeline, trials: Trials) -> Iterator[Finding]:
    """Remark that a pipeline resamples below the band that the experiment asks for."""
    for chain in pipeline.chains():
        rate = min(layout.sfreq for layout in chain.layouts(trials.layout))
        if rate < trials.layout.sfreq and chain.band is not None and chain.band[1] > rate / 2:
            text = f"resampling to {rate:g} Hz removes the band above {rate / 2:g} Hz"
            yield Finding("band_lost", text, "remark")
