"""``--dry-run``: check an experiment against its data, and print the work that it would take."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from rich.console import Console

from bciexp.config.experiment_file import PathOrMapping
from bciexp.engine.footprint import worker_bytes
from bciexp.experiment.budget import Budget
from bciexp.experiment.forecast import Forecast
from bciexp.experiment.launch import LaunchOptions, launched
from bciexp.experiment.plan import Plan, Purpose
from bciexp.memory import size_text, total_memory
from bciexp.pipeline.tree import Pipeline
from bciexp.report.pages import dataset_description
from bciexp.report.pipeline_prose import settings_text
from bciexp.report.terminal import new_console, new_table
from bciexp.results.number_text import rough_duration_text
from bciexp.spec.pipelines import ChainSpec, StepChoice, StepSpec, UnionSpec
from bciexp.spec.searches import holds_search
from bciexp.tuning.electrode_sets import ElectrodeSets
from bciexp.tuning.tuned import TunedPipeline


def print_work(file: PathOrMapping, options: LaunchOptions, purpose: Purpose) -> None:
    """Print the fits, the memory and the time that `run` or `tune` needs. Nothing is kept."""
    console = new_console()
    options = replace(options, offline=True, scheduler=None, cache=False, plain=False)
    with launched(file, options, purpose) as launch:
        budget = Budget(launch, purpose) if options.minutes else None
        if budget:
            launch, forecasts = budget.launch, budget.forecasts
            n_trials, whole_s = budget.expected_trials(), budget.expected_s()
        else:
            n_trials, whole_s = None, time.time() - options.started
            parts = zip(launch.plans, launch.open_workloads(), strict=True)
            forecasts = [Forecast(plan, work, launch.pool, purpose) for plan, work in parts]
            whole_s += sum(forecast.launch_s(n_trials=None) for forecast in forecasts)
        for plan, forecast in zip(launch.plans, forecasts, strict=True):  # one for each dataset
            _say(console, dataset_description(plan.record()) + "\n")
            _print_pipelines(console, plan, forecast, n_trials, launch.pool.jobs)
            if purpose == "run":
                _print_replay_and_controls(console, plan)
            if len(launch.plans) > 1:
                console.print()
        _say(
            console,
            f"From an empty cache, the launch would take about {rough_duration_text(whole_s)}, "
            "to judge by a few fits on a sample.",
        )
        console.print("The experiment and its data passed all checks. Nothing was scored.")


def _print_pipelines(
    console: Console, plan: Plan, forecast: Forecast, n_trials: int | None, jobs: int
) -> None:
    pipelines = forecast.pipelines
    bytes_per_worker = [worker_bytes(pipeline, plan.trials) for pipeline in pipelines]
    headers = "pipeline", "steps", "search trials", "fits", "memory", "time"
    table = new_table(*headers, numbers_from=2)
    for pipeline, n_bytes in zip(pipelines, bytes_per_worker, strict=True):
        cells = *_work_cells(plan, forecast, pipeline, n_trials), size_text(n_bytes)
        seconds = forecast.whole_s(pipeline, n_trials)
        table.add_row(pipeline.name, _outline(pipeline), *cells, rough_duration_text(seconds))
    console.print(table)
    needed = jobs * max(bytes_per_worker)
    advice = " Lower --jobs." if needed > total_memory() else ""
    _say(
        console,
        f"\nMemory is an estimate for one worker. {jobs} at once need up to {size_text(needed)}, "
        f"of this machine's {size_text(total_memory())}.{advice}",
    )


def _work_cells(
    plan: Plan, forecast: Forecast, pipeline: Pipeline, n_trials: int | None
) -> tuple[str, str]:
    """Return a pipeline's number of search trials and of fits, as cells of the table."""
    experiment = plan.experiment
    n_fits = len(forecast.outer) * pipeline.seeds * _fits_per_fold(pipeline, experiment.pipelines)
    searches = forecast.searches_of(pipeline)
    if not searches:
        return "", f"{n_fits:,}"
    counts = [forecast.n_points(tuned, n_trials) for tuned in searches]
    if experiment.tuning.seconds and not experiment.tuning.trials and not n_trials:
        return f"for {experiment.tuning.seconds:g} s", "-"  # so the fits are unknown
    for tuned, count in zip(searches, counts, strict=True):
        n_fits += int(count) * forecast.studies(tuned).n_inner_folds
    return f"{max(counts):,.0f}", f"{n_fits:,}"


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
    if isinstance(pipeline, TunedPipeline):
        return pipeline.most_members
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
    if not isinstance(pipeline, TunedPipeline):
        return _chain_outline(pipeline.spec)
    space = pipeline.space
    if isinstance(space, ElectrodeSets):
        return f"{space.subset.min} searched electrodes > {_outline(space.base)}"
    if space.has_whole_pipelines:
        return f"best of {', '.join(map(space.label, space.starts))}"
    return _chain_outline(pipeline.spec)


def _chain_outline(node: Any) -> str:
    """Name the steps of a spec, with every choice among them and every searched setting."""
    match node:
        case ChainSpec():
            spans = _searched_settings(node.band_and_window)
            return " > ".join([*([spans] if spans else []), *map(_chain_outline, node.steps)])
        case UnionSpec():
            return f"({' | '.join(map(_chain_outline, node.branches))})"
        case StepChoice():
            return " or ".join(map(_chain_outline, node.options))
        case StepSpec() if searched := _searched_settings(node.settings):
            return f"{node.name} ({searched})"
    return node.name if node else "none"


def _searched_settings(settings: Mapping[str, Any]) -> str:
    searched = {name: value for name, value in settings.items() if holds_search(value)}
    return settings_text(searched).replace(" (searched)", "")


def _say(console: Console, text: str) -> None:
    """Print a sentence. Wrap it on a terminal, but keep it on one line in a pipe or a file."""
    console.print(text, soft_wrap=not console.is_terminal)
