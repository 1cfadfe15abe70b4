"""Checking one pipeline against the recordings and the splits."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from bciexp.config.spec import Experiment
from bciexp.dsp.filters import sample_range
from bciexp.engine.footprint import check_memory
from bciexp.errors import Place, Problems, SettingError, under
from bciexp.evaluation.inner import nested_splits
from bciexp.evaluation.splits import Split
from bciexp.evaluation.training_size import CalibrationSplit
from bciexp.experiment.cautions import Notes, note_pipeline
from bciexp.experiment.pretraining import check_intake
from bciexp.paradigms.trials import Trials
from bciexp.pipeline.adaptation import FEWEST_TRIALS
from bciexp.pipeline.checks import check_data, require_features
from bciexp.pipeline.fitted import FittedPipeline
from bciexp.pipeline.personal import PersonalClassifier
from bciexp.pipeline.rows import Role, Rows, Training
from bciexp.pipeline.source import CuedRun, OneSubject
from bciexp.pipeline.tree import Pipeline
from bciexp.pipeline.walk import Walk
from bciexp.tuning.space import TunedPipeline, tuning_of

_NOISE_TRIALS = 8  # of each class


def check_pipeline(
    experiment: Experiment,
    place: Place,
    pipeline: Pipeline,
    trials: Trials,
    folds: Sequence[Split],
    search_folds: Sequence[Split],
    notes: Notes,
) -> None:
    """Raise `SettingError` with all that cannot work, and add the rest to the ``notes``.

    Parameters
    ----------
    folds : those that the pipeline is fitted on
    search_folds : those that score its search trials, if it has a search
    """
    if pipeline.is_ensemble:
        _check_ensemble(experiment, place, pipeline, trials, folds, search_folds, notes)
        return
    problems = Problems()
    with problems.under():
        _check_settings(experiment, place, pipeline, trials)
        with under(*place):
            note_pipeline(notes, pipeline, trials, pairs=experiment.paradigm.pairs)
            check_intake(notes, pipeline, trials)
    with problems.under(*place):
        searched = search_folds if isinstance(pipeline, TunedPipeline) else ()
        _require_trials_to_adapt(pipeline, trials, [*folds, *searched])
    problems.raise_any()


def _check_ensemble(
    experiment: Experiment,
    place: Place,
    ensemble: Pipeline,
    trials: Trials,
    folds: Sequence[Split],
    search_folds: Sequence[Split],
    notes: Notes,
) -> None:
    problems, inner = Problems(), []
    if ensemble.folds is not None:
        try:
            inner = nested_splits(trials.table, folds, ensemble.folds, experiment.seed)
        except SettingError as error:
            raise SettingError(error.problems[0].message, *place, "folds") from None
    for member in ensemble.branches:
        # One that is a pipeline of the experiment has its faults told at its own place.
        is_named = member in experiment.pipelines
        at = experiment.places[experiment.pipelines.index(member)] if is_named else None
        with problems.under():
            with under(*place, "folds"):
                _require_trials_to_adapt(member, trials, inner, "an inner fold of the stack")
            own = at or (*place, *member.place)
            if inner or not is_named:
                fitted_on = [*folds, *inner]
                check_pipeline(experiment, own, member, trials, fitted_on, search_folds, notes)
    problems.raise_any()


def _check_settings(
    experiment: Experiment, place: Place, pipeline: Pipeline, trials: Trials
) -> None:
    for variant in pipeline.variants():
        with _placing_errors(experiment, place, variant):
            check_data(variant, trials)
    with under(*place):
        check_memory(pipeline, trials)
        if isinstance(pipeline, TunedPipeline):
            pipeline.check_sampler(tuning_of(pipeline, experiment.tuning).sampler, trials.layout)
            _check_searchable(pipeline)
        for chain in {chain.key: chain for chain in pipeline.chains() if chain.causal}.values():
            _check_causal(chain, trials, experiment.seed)
        for branch in _library_branches(pipeline):
            require_features(branch, _output_kind(branch, trials))


def _check_searchable(pipeline: TunedPipeline) -> None:
    """Search trials are scored without calibration trials, so some settings would all tie."""
    endings = [variant.steps[-1] for variant in pipeline.variants()]
    personal = [step for step in endings if step.is_a(PersonalClassifier)]
    for search in pipeline.space.searches:
        name, _, setting = search.name.partition(".")
        steps = [step for step in personal if step.name == name]
        if steps and all(setting in step.source._only_for_labels(step.settings) for step in steps):
            raise SettingError(
                f"{search.name} acts only on calibration trials, and a search is scored without "
                "any. Compare pipelines with fixed values under the calibration evaluation"
            )


def _check_causal(chain: Pipeline, trials: Trials, seed: int) -> None:
    """Try a user's recording and adapting steps on the first subject's first trials."""
    steps = enumerate(chain.steps[: chain.n_label_free], 1)
    doubtful = [(n, step) for n, step in steps if not step.is_ours and step.scope != "trial"]
    first = next(iter(trials.rows.values()))[: 2 * FEWEST_TRIALS]
    walk, fitted = Walk(seed, checks_scopes=True), FittedPipeline(chain)

    def works(n: int, role: Role) -> bool:
        try:
            with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
                block = walk.transform(fitted, n, Rows(trials, first, role))
        except SettingError:
            raise
        except Exception:  # if it fails either way, its folds will tell
            return False
        return bool(np.isfinite(block.data).all())

    for n, step in doubtful:
        n = max(n, chain.n_continuous)
        if not works(n, "test") and step.adapts and works(n, "training"):
            raise SettingError(
                f"{step.name} cannot be causal: it fails on a subject's first trial, which has no "
                "earlier ones to adapt by. Let it take a single trial, or set `causal: false`",
                *step.place,
            )


@contextmanager
def _placing_errors(experiment: Experiment, place: Place, pipeline: Pipeline) -> Iterator[None]:
    """Errors get the pipeline's place, or the paradigm's if the band or window is from there."""
    try:
        yield
    except SettingError as error:
        paradigm = experiment.paradigm
        same = [(k,) for k in ("band", "window") if getattr(pipeline, k) == getattr(paradigm, k)]
        with under(*(("paradigm",) if error.problems[0].place in same else place)):
            raise


def _library_branches(pipeline: Pipeline) -> list[Pipeline]:
    """Branches whose output only a run can show, and that hold none of a user's code."""
    branches = (branch for node in pipeline.nodes() for branch in node.branches)
    unknown = (b for b in branches if b.is_cacheable and any(s.is_library for s in b.steps))
    return list({branch.place: branch for branch in unknown}.values())


def _output_kind(branch: Pipeline, trials: Trials) -> str | None:
    """What a branch gives for a few trials of noise; None if it cannot be fitted on those."""
    layout, labels = trials.layout, np.repeat(trials.classes, _NOISE_TRIALS)
    span = sample_range(branch.span, layout.sfreq)
    noise = np.random.default_rng(0).normal(size=(len(labels), len(layout.channels), len(span)))
    run = CuedRun(noise, [-span.start] * len(noise), layout.sfreq)
    rows = Rows.all_of(OneSubject([run], layout, trials.classes), "training")
    training = Training(rows, labels, None, (), 0, lambda *_: [])
    try:
        with warnings.catch_warnings(action="ignore"):
            block = Walk(0).fit_transform(branch, len(branch.steps), training)[1]
    except Exception:  # its folds will tell
        return None
    is_bands = block.data.ndim > 3
    return "band covariances" if is_bands else block.layout.kind


def _require_trials_to_adapt(
    pipeline: Pipeline, trials: Trials, splits: Sequence[Split], fold: str = "a fold"
) -> None:
    """A causal pipeline takes its test trials one at a time, so any number of those will do."""
    adapting = (step for step in pipeline.all_steps[::-1] if step.scope in ("subject", "session"))
    for step in {(step.scope, step.name): step for step in adapting}.values():
        # Calibration trials may be few, and some steps do not mind.
        is_lenient = step.is_ours and getattr(step.source, "_takes_one_trial", False)
        trained = (own.source_train if is_lenient else own.train for own in splits)
        tested = () if pipeline.causal else (own.test for own in splits)
        sides = (Rows(trials, side, "test") for side in (*trained, *tested))
        parts = (
            part
            for side in sides
            for part in (side.by_session() if step.scope == "session" else side.each_subject())
        )
        if (fewest := min(parts, key=len, default=None)) is None:
            continue
        if len(fewest) < FEWEST_TRIALS:
            who = f"subject {fewest.fact('subject')[0]}"
            who += f", session {fewest.fact('session')[0]}" if step.scope == "session" else ""
            cure = "Use fewer folds"
            if any(isinstance(own, CalibrationSplit) for own in splits):
                cure = "Choose evaluation.trials that leave as many on both"
            raise SettingError(
                f"{step.name} needs {FEWEST_TRIALS} trials of a {step.scope} on each side of a "
                f"split, but {fold} has {len(fewest)} of {who}. {cure}"
            )
