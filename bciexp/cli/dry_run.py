"""``--dry-run``."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.console import Console

    from bciexp.experiment.setup import Setup
    from bciexp.pipeline.tree import Pipeline


def print_work(
    file: Path,
    overrides: list[str],
    data: dict[str, str] | None,
    jobs: int | None,
    device: str,
    out: Path | None,
    *,
    nested: bool,
) -> None:
    """``nested`` is for `bciexp run`, which tunes inside each fold, where `tune` does so once."""
    from bciexp.experiment.launch import launched
    from bciexp.report.terminal import new_console

    console = new_console()
    launch = launched(
        file, overrides, data, jobs, True, device, purpose="run" if nested else "tune", out=out
    )
    with launch as (setups, pool):
        for setup in setups:
            _print_setup(setup, pool.jobs, console, nested=nested)
            console.print(end="\n" if len(setups) > 1 else "")
        console.print("The experiment and its data passed all checks. Nothing was fitted.")


def _print_setup(setup: "Setup", jobs: int, console: "Console", *, nested: bool) -> None:
    from bciexp.engine.footprint import worker_bytes
    from bciexp.evaluation.controls import plan_controls
    from bciexp.experiment.setup import tuning_splits
    from bciexp.memory import size_text, total_memory
    from bciexp.report.console import describe
    from bciexp.report.terminal import new_table
    from bciexp.tuning.space import tuned_in, tuning_of

    experiment, trials = setup.experiment, setup.trials
    n_folds = len(setup.splits) if nested else 0
    console.print(describe(setup.about()), end="\n\n", soft_wrap=not console.is_terminal)
    table = new_table("pipeline", "steps", "search trials", "fits", "memory", numbers_from=2)
    shown = experiment.pipelines if nested else experiment.tuned
    sizes = {pipeline.name: worker_bytes(pipeline, trials) for pipeline in shown}
    for pipeline in shown:
        n_fits = n_folds * pipeline.seeds * _fits_a_fold(pipeline, experiment.pipelines)
        cells = ["", f"{n_fits:,}"]
        tuned = [p for p in tuned_in(pipeline) if p is pipeline or p not in experiment.pipelines]
        if tuned:
            n_inner = len(tuning_splits(experiment, trials, setup.splits, nested=nested))
            tuning = tuning_of(pipeline, experiment.tuning)
            counts = [
                min(
                    tuning_of(searched, experiment.tuning).most_trials or math.inf,
                    searched.size(trials.layout),
                )
                for searched in tuned
            ]
            cells = [f"{max(counts):,.0f}", f"{n_fits + sum(counts) * n_inner:,.0f}"]
            if tuning.most_trials is None and tuning.seconds:
                cells = [f"for {tuning.seconds:g} s", "-"]
        cells.append(size_text(sizes[pipeline.name]))
        table.add_row(pipeline.name, _outline(pipeline), *cells)
    console.print(table)
    needed = jobs * max(sizes.values())
    console.print(
        f"\nMemory is an estimate for one worker. {jobs} at once need up to "
        f"{size_text(needed)}, of this machine's {size_text(total_memory())}."
        + (" Lower --jobs." if needed > total_memory() else ""),
        soft_wrap=not console.is_terminal,
    )
    if nested and experiment.replay:
        text = "Causal pipelines are replayed too."
        if experiment.replay.learns:
            text += " Choosing their rule takes up to 3 more fits a fold."
        console.print(text, soft_wrap=True)
    if nested and experiment.controls:
        supported, skipped = plan_controls(
            experiment.controls, trials, experiment.paradigm, experiment.pipelines
        )
        console.print(f"Controls: {', '.join(control.name for control in supported) or 'none'}.")
        for name, reason in skipped.items():
            console.print(
                f"The control {name} will be skipped: {reason}.",
                soft_wrap=not console.is_terminal,
            )


def _fits_a_fold(pipeline: "Pipeline", scored: Sequence["Pipeline"]) -> int:
    """At most. Members that are ``scored`` in their own right are not fitted on the fold again."""
    if not pipeline.is_ensemble:
        return 1
    members = pipeline.branches
    outer = sum(_fits_a_fold(member, scored) for member in members if member not in scored)
    if pipeline.folds is None:
        return outer
    return 1 + outer + pipeline.folds * sum(_fits_a_fold(member, ()) for member in members)


def _outline(pipeline: "Pipeline") -> str:
    if pipeline.is_ensemble:
        return f"{pipeline.join} of {', '.join(member.name for member in pipeline.branches)}"
    union = [f"({' | '.join(map(_outline, pipeline.branches))})"] if pipeline.branches else []
    return " > ".join([*union, *(step.name for step in pipeline.steps)])
