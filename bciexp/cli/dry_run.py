"""``--dry-run``."""

import math
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.console import Console


def print_work(
    console: "Console",
    file: Path,
    overrides: list[str],
    data: Path | None,
    jobs: int | None,
    device: str,
    *,
    nested: bool,
) -> None:
    from bciexp.execution.footprint import worker_bytes
    from bciexp.experiment.launch import launched
    from bciexp.experiment.setup import tuning_splits
    from bciexp.memory import size_text, total_memory
    from bciexp.reporting.console import describe, new_table
    from bciexp.tuning.space import TunedPipeline

    launch = launched(
        file, overrides, data, jobs, True, device, purpose="run" if nested else "tune"
    )
    with launch as (setup, pool):
        experiment, trials, n_folds = setup.experiment, setup.trials, len(setup.splits) * nested
        console.print(describe(setup.about()), end="\n\n", soft_wrap=True)
        table = new_table("pipeline", "steps", "trials a study", "fits", "memory", numbers_from=2)
        sizes = {p.name: worker_bytes(p, trials) for p in experiment.pipelines}
        for pipeline in experiment.pipelines if nested else experiment.tuned:
            cells = ["", f"{n_folds * pipeline.seeds:,}"]
            if isinstance(pipeline, TunedPipeline):
                n_inner = len(tuning_splits(experiment, trials, setup.splits, nested=nested))
                count = min(experiment.tuning.most_trials or math.inf, pipeline.size(trials.layout))
                cells = [f"{count:,.0f}", f"{n_folds * pipeline.seeds + count * n_inner:,.0f}"]
                if experiment.tuning.most_trials is None and experiment.tuning.seconds:
                    cells = [f"for {experiment.tuning.seconds:g} s", "-"]
            cells.append(size_text(sizes[pipeline.name]))
            table.add_row(pipeline.name, " > ".join(step.name for step in pipeline.steps), *cells)
        console.print(table)
        needed = pool.jobs * max(sizes.values())
        console.print(
            f"\nMemory is an estimate for one worker. {pool.jobs} at once need up to "
            f"{size_text(needed)}, of this machine's {size_text(total_memory())}."
            + " Lower --jobs."
            * (needed > total_memory()),
            soft_wrap=True,
        )
        console.print("The experiment and its data passed all checks. Nothing was fitted.")
