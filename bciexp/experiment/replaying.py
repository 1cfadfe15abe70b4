"""Whether an experiment's pipelines, data and splits allow its replay."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bciexp.config.spec import Experiment, resolved_replay
from bciexp.datasets.continuous_part import has_unread_continuous_part
from bciexp.errors import Problems, SettingError, listing
from bciexp.evaluation.across import Holdout
from bciexp.evaluation.splits import Split
from bciexp.experiment.cautions import Notes
from bciexp.online.excerpts import require_whole_runs
from bciexp.online.folds import needs_training_runs, training_runs
from bciexp.online.options import Replay
from bciexp.online.preprocessing import Preprocessor
from bciexp.online.schedule import step_of
from bciexp.paradigms.trials import Trials
from bciexp.pipeline.rows import Rows


def check_replay(
    experiment: Experiment, trials: Trials, splits: Sequence[Split], notes: Notes, *, tests: bool
) -> None:
    """Raise `SettingError` with all that cannot work, and add the rest to the ``notes``.

    Without ``tests``, the splits only train.
    """
    replay, problems = experiment.replay, Problems()
    assert isinstance(replay, Replay)
    others = [own.name for own in experiment.pipelines if not own.causal]
    if len(others) == len(experiment.pipelines):
        problems.add("needs a causal pipeline. Remove `causal: false`", "replay")
    with problems.under("replay"):
        step_of(replay.every, min(summary.sfreq for summary in trials.read_runs))
    with problems.under("replay"):
        require_whole_runs(trials, splits if tests else [])
        for split in splits if needs_training_runs(replay, trials.dataset) else []:
            training_runs(trials, split, experiment.seed, replay, experiment.pipelines[0].span)
    first = Rows(trials, np.zeros(1, int), "test")
    for place, pipeline in zip(experiment.places, experiment.pipelines, strict=True):
        with problems.under(*place):
            for chain in pipeline.chains() if pipeline.causal else []:
                Preprocessor(chain, first, experiment.seed, trials.layout.sfreq)
    problems.raise_any()
    if others:
        notes.remarks.append(f"Not replayed, as they are not causal: {listing(others)}")
    notes.warnings.extend(_task_notes(experiment, replay))


def require_test_part(experiment: Experiment) -> None:
    """Some datasets' official test parts are continuous, and are read only on demand."""
    dataset = experiment.dataset
    if has_unread_continuous_part(dataset) and isinstance(experiment.evaluation, Holdout):
        raise SettingError(
            f"the test part of {dataset.name} is continuous, and has no trials. Score "
            "it as a stream: add `replay: true`"
        )


def _task_notes(experiment: Experiment, replay: Replay) -> list[str]:
    default = resolved_replay(replace(replay, task=None), experiment.paradigm, experiment.dataset)
    if replay.cued or experiment.dataset.task_s or replay.task != default.task:
        return []
    return [
        f"replay takes each task to end {replay.task:g} s after its cue, and the person to be idle "
        "until the next. If they last longer, set replay.task"
    ]
