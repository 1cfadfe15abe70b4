"""``--dry-run``: check an experiment against its data, and print the work that it would take."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from rich.console import Console

from bciexp.engine.footprint import worker_bytes
from bciexp.evaluation.inner import nested_splits
from bciexp.experiment.launch import LaunchOptions, launched
from bciexp.experiment.plan import Plan, Purpose
from bciexp.memory import size_text, total_memory
from bciexp.pipeline.tree import Pipeline
from bciexp.report.pages import dataset_description
from bciexp.report.terminal import new_console, new_table
from bciexp.tuning.space import tuned_in, tuning_of


def print_work(file: Path, options: LaunchOptions, purpose: Purpose) -> None:
    """Print the fits and the memory that `run` or `tune` needs. Nothing is fitted or downloaded."""
    console = new_console()
    with launched(file, replace(options, offline=True, scheduler=None), purpose) as launch:
        for plan in launch.plans:  # one for each dataset
            _say(console, dataset_description(plan.record()) + "\n")
            _print_pipelines(console, plan, purpose, launch.pool.jobs)
            if purpose == "run":
                _print_replay_and_controls(console, plan)
            if len(launch.plans) > 1:
                console.print()
        console.print("The experiment and its data passed all checks. Nothing was fitted.")


def _print_pipelines(console: Console, plan: Plan, purpose: Purpose, jobs: int) -> None:
    experiment = plan.experiment
    pipelines = experiment.pipelines if purpose == "run" else experiment.tuned
    bytes_per_worker = [worker_bytes(pipeline, plan.trials) for pipeline in pipelines]
    table = new_table("pipeline", "steps", "search trials", "fits", "memory", numbers_from=2)
    for pipeline, n_bytes in zip(pipelines, bytes_per_worker, strict=True):
        search_trials, fits = _work_cells(plan, pipeline, purpose)
        table.add_row(pipeline.name, _outline(pipeline), search_trials, fits, size_text(n_bytes))
    console.print(table)
    needed = jobs * max(bytes_per_worker)
    advice = " Lower --jobs." if needed > total_memory() else ""
    _say(
        console,
        f"\nMemory is an estimate for one worker. {jobs} at once need up to {size_text(needed)}, "
        f"of this machine's {size_text(total_memory())}.{advice}",
    )


def _work_cells(plan: Plan, pipeline: Pipeline, purpose: Purpose) -> tuple[str, str]:
    """Return a pipeline's number of search trials and of fits, as cells of the table."""
    experiment = plan.experiment
    n_folds = len(plan.splits) if purpose == "run" else 0  # `tune` has no outer folds
    n_fits = n_folds * pipeline.seeds * _fits_per_fold(pipeline, experiment.pipelines)
    # Hyperparameter searches belong to the pipeline itself or to members of its ensemble. A member
    # that is also a top-level pipeline is counted in its own table row.
    searched = [
        tuned
        for tuned in tuned_in(pipeline)
        if tuned is pipeline or tuned not in experiment.pipelines
    ]
    if not searched:
        return "", f"{n_fits:,}"
    tuning = tuning_of(pipeline, experiment.tuning)
    if tuning.most_trials is None and tuning.seconds:  # limited by time, so the fits are unknown
        return f"for {tuning.seconds:g} s", "-"
    trial_counts = []
    for tuned in searched:
        budget = tuning_of(tuned, experiment.tuning).most_trials or math.inf
        trial_counts.append(min(budget, tuned.size(plan.trials.layout)))
    inner_splits = plan.search_splits or nested_splits(
        plan.trials.table, plan.splits, experiment.tuning.inner_folds, experiment.seed
    )
    n_search_fits = sum(trial_counts) * len(inner_splits)
    return f"{max(trial_counts):,.0f}", f"{n_fits + n_search_fits:,.0f}"


def _print_replay_and_controls(console: Console, plan: Plan) -> None:
    """Say whether test runs are replayed as a stream, and which checks for confounds run."""
    if replay := plan.experiment.replay:
        # The "rule" turns a stream's decisions into commands, and may be tuned on training runs.
        extra_fits = (
            " Choosing their rule takes up to 3 more fits a fold." if replay.needs_tuning else ""
        )
        _say(console, f"Causal pipelines are replayed too.{extra_fits}")
    if plan.experiment.controls:
        supported, skipped = plan.controls
        console.print(f"Controls: {', '.join(control.name for control in supported) or 'none'}.")
        for name, reason in skipped.items():
            _say(console, f"The control {name} will be skipped: {reason}.")


def _fits_per_fold(pipeline: Pipeline, top_level: Sequence[Pipeline]) -> int:
    """Return an upper bound on a pipeline's number of fits in one fold.

    An ensemble reuses the fit of any member that is among the ``top_level`` pipelines.
    """
    if not pipeline.is_ensemble:
        return 1
    members = pipeline.branches
    member_fits = sum(
        _fits_per_fold(member, top_level) for member in members if member not in top_level
    )
    if pipeline.folds is None:  # a voting ensemble, which has no inner folds
        return member_fits
    # Stacking fits its final classifier once, and refits all members in each inner fold.
    inner_fits = pipeline.folds * sum(_fits_per_fold(member, ()) for member in members)
    return 1 + member_fits + inner_fits


def _outline(pipeline: Pipeline) -> str:
    """Summarise a pipeline on one line, as in ``vote of a, b`` or ``(csp | welch) > lda``."""
    if pipeline.is_ensemble:
        return f"{pipeline.join} of {', '.join(member.name for member in pipeline.branches)}"
    union = [f"({' | '.join(map(_outline, pipeline.branches))})"] if pipeline.branches else []
    return " > ".join([*union, *(step.name for step in pipeline.steps)])


def _say(console: Console, text: str) -> None:
    """Print a sentence. Wrap it on a terminal, but keep it on one line in a pipe or a file."""
    console.print(text, soft_wrap=not console.is_terminal)
