"""Meeting the data: everything that can be checked before the first fit."""

import logging
import subprocess
import sys
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import combinations
from pathlib import Path
from typing import Any, Literal

import numpy as np

from bciexp import __version__
from bciexp.datasets.base import Run, Subject, subject_ranges
from bciexp.errors import Place, Problems, SettingError, under
from bciexp.evaluation.blocks import by_subject
from bciexp.evaluation.folds import FoldRunner
from bciexp.evaluation.inner import inner_splits, whole_splits
from bciexp.evaluation.splits import Split
from bciexp.execution.cache import Cache
from bciexp.execution.engine import Engine
from bciexp.execution.footprint import check_memory
from bciexp.execution.pool import Pool
from bciexp.execution.schedule import read_runs
from bciexp.execution.work import Work
from bciexp.experiment.spec import Experiment
from bciexp.hashing import code_version, package_versions
from bciexp.neural.devices import find_devices
from bciexp.paradigms.trials import Trials
from bciexp.steps.pipeline import Pipeline
from bciexp.steps.spatial import FEW_SUBJECT_TRIALS, FEWEST_SUBJECT_TRIALS
from bciexp.tuning.space import TunedPipeline

_log = logging.getLogger("bciexp")
Purpose = Literal["run", "tune", "fit"]
_IMBALANCE = 1.2  # the commonest class's share over an equal share


@dataclass(frozen=True)
class Setup:
    """An experiment with its trials and its splits, known to be able to run."""

    experiment: Experiment
    trials: Trials
    splits: list[Split]
    devices: list[str]
    notes: list[str] = field(default_factory=list)

    def work(self, cache: Cache | None) -> Work:
        """What the workers need. Without a cache, they take the plain path."""
        experiment, trials, seed = self.experiment, self.trials, self.experiment.seed
        runner = (
            FoldRunner(trials, seed)
            if cache is None
            else Engine(trials, seed, cache, experiment.pipelines)
        )
        return Work(
            runner, experiment.pipelines, self.splits, experiment.tuning, cache, self.devices
        )

    def mark(self, subject: Subject) -> str:
        """From the hash of a subject's first trial: how a tuned file knows its data again."""
        return "x" + self.trials.table["digest"].iloc[self.trials.rows[subject][0]][:8]

    def about(self) -> dict[str, Any]:
        """What a reader needs to repeat the experiment."""
        trials = self.trials
        python = sys.version.split()[0]
        return {
            "experiment": self.experiment.resolved(list(trials.rows)),
            "simulated": trials.dataset.simulated,
            "n_subjects": len(trials.rows),
            "n_trials": len(trials.table),
            "classes": list(trials.classes),
            "citation": trials.dataset.citation,
            "n_folds": len(self.splits),
            "channels": list(trials.layout.channels),
            "sfreq": trials.layout.sfreq,
            "data_fingerprint": trials.fingerprint,
            "code_fingerprint": code_version(),
            "versions": {"python": python, "bciexp": __version__, **package_versions()},
            **_git_state(),
        }


def find_runs(experiment: Experiment, may_download: bool) -> list[Run]:
    """The runs to read. Missing files of subjects that are named are downloaded, if allowed."""
    dataset, subjects = experiment.dataset, experiment.subjects
    if may_download and subjects:
        dataset.fetch(subjects, experiment.paradigm.classes or (), verify=False)
    return experiment.paradigm.runs(dataset, subjects or dataset.subjects())


def set_up(
    experiment: Experiment, runs: list[Run], pool: Pool, purpose: Purpose, device: str
) -> Setup:
    """Read the recordings, make the splits, and check every pipeline against both."""
    devices = ["cpu"]
    if device != "cpu" and (device != "auto" or any(p.uses_device for p in experiment.pipelines)):
        [(_, devices)] = pool.map(_find_devices, None, [device])
    trials = experiment.paradigm.trials(
        experiment.dataset, read_runs(pool, experiment.dataset, runs)
    )
    if experiment.shuffle_labels:
        trials.shuffle_labels(experiment.seed)
    # A model is fitted on everything, so it can do without the evaluation's folds.
    lenient = purpose == "fit" and not experiment.tuned
    problems, notes, splits = Problems(), list(trials.notes), []
    with problems.under("evaluation"), suppress(*[SettingError] * lenient):
        pairs = list(combinations(trials.classes, 2)) if experiment.paradigm.pairs else []
        splits = experiment.evaluation.splits(trials.table, experiment.seed, pairs)
    inner: list[Split] = []
    if experiment.tuned and splits:
        with problems.under("tuning"):
            inner = tuning_splits(experiment, trials, splits, nested=purpose == "run")
    placed = list(zip(experiment.places, experiment.pipelines, strict=True))
    for place, pipeline in placed:
        with problems.under():
            _check_pipeline(experiment, place, pipeline, trials)
            if isinstance(pipeline, TunedPipeline):
                with under(*place):
                    pipeline.check_sampler(experiment.tuning.sampler, trials.layout)
        with problems.under(*place):
            own = splits + inner if isinstance(pipeline, TunedPipeline) else splits
            notes += _subject_scope_notes(pipeline, trials, [] if lenient else own)
            check_memory(pipeline, trials)
    problems.raise_any()
    for _ in pool.map(_load_libraries, placed, range(len(placed))):
        pass
    longest = max(v.window[1] - v.window[0] for p in experiment.pipelines for v in p.variants())
    if longest > (gap := trials.shortest_gap()) + 1e-9:
        notes.append(
            f"a window of {longest:g} s is longer than the {gap:g} s between two cues, so "
            "neighbouring trials share samples. Unless whole runs are held out, scores may be high"
        )
    marked = ("x" + trials.table["digest"].str[:8]).isin(experiment.chosen_on)
    if seen := trials.table["subject"][marked].unique().tolist():
        notes.append(
            f"these settings were chosen on subject {subject_ranges(seen)}, so scores there are "
            "too high. For a held-out score, run the file with the search in it"
        )
    shares = np.array(
        [np.bincount(trials.codes[rows]).max() / len(rows) for rows in trials.rows.values()]
    )
    present = np.array([len(np.unique(trials.codes[rows])) for rows in trials.rows.values()])
    if np.mean(shares * present) > _IMBALANCE:
        notes.append(
            f"the classes are imbalanced: naming each subject's commonest one scores "
            f"{shares.mean():.3f}. Read balanced_accuracy beside accuracy"
        )
    for note in notes:
        _log.warning(note)
    return Setup(experiment, trials, splits, devices, notes)


def tuning_splits(
    experiment: Experiment, trials: Trials, splits: list[Split], *, nested: bool
) -> list[Split]:
    """All the splits that score trials. Raises `SettingError` if the data does not allow them."""
    table, tuning = trials.table, experiment.tuning
    how = tuning.inner_folds, experiment.seed
    if nested:
        return [inner for s in splits for inner in inner_splits(table, s.train, s.unit, *how)]
    if splits[0].condition:
        raise SettingError(
            "`bciexp tune` needs one set of classes and of trials, not pairs or a curve"
        )
    if tuning.per_subject and "subject" in splits[0].unit:
        cause = "needs an evaluation inside each subject, such as within_subject"
        raise SettingError(cause, "per_subject")
    return whole_splits(table, splits, *how)


def _check_pipeline(
    experiment: Experiment, place: Place, pipeline: Pipeline, trials: Trials
) -> None:
    try:
        pipeline.check_data(trials)
    except SettingError as error:
        # A band or a window that comes from the paradigm is wrong there, and only once.
        inherited = [
            (key,)
            for key in ("band", "window")
            if getattr(pipeline, key) == getattr(experiment.paradigm, key)
        ]
        with under(*(("paradigm",) if error.problems[0].place in inherited else place)):
            raise


def _subject_scope_notes(pipeline: Pipeline, trials: Trials, splits: list[Split]) -> list[str]:
    if not pipeline.uses_test_trials or not splits:
        return []
    sides = (side for split in splits for side in (split.train, split.test))
    parts = (part for side in sides for part in by_subject(trials, side))
    subject, rows = min(parts, key=lambda part: len(part[1]))
    step = next(step.name for step in pipeline.all_steps if step.scope == "subject")
    if len(rows) < FEWEST_SUBJECT_TRIALS:
        raise SettingError(
            f"{step} needs {FEWEST_SUBJECT_TRIALS} trials of a subject on each side of a split, "
            f"but a fold has {len(rows)} of subject {subject}. Use fewer folds"
        )
    if len(rows) < FEW_SUBJECT_TRIALS:
        return [f"{pipeline.name}: {step} sees as few as {len(rows)} trials, so it will be noisy"]
    return []


def _find_devices(_: None, wanted: str) -> list[str]:
    """In a worker, which spares the parent torch's import and its memory."""
    return find_devices(wanted)


def _load_libraries(placed: list[tuple[Place, Pipeline]], index: int) -> None:
    place, pipeline = placed[index]
    with under(*place):
        pipeline.load_libraries()


def _git_state() -> dict[str, Any]:
    """The commit of the working directory, or else of a checkout of bciexp, if there is one."""
    checkout = Path(__file__).parents[2]
    for folder in [Path.cwd(), *([checkout] if (checkout / ".git").exists() else [])]:
        command = ["git", "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"]
        try:
            found = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=5)
        except (OSError, subprocess.TimeoutExpired):
            break
        if found.returncode == 0:
            commit, _, dirty = found.stdout.strip().partition("-")
            return {"git_commit": commit, "git_dirty": bool(dirty)}
    return {"git_commit": None, "git_dirty": None}
