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
    from bciexp.experiment.launch import launched
    from bciexp.experiment.setup import tuning_splits
    from bciexp.reporting.console import describe, new_table
    from bciexp.tuning.space import TunedPipeline

    with launched(file, overrides, data, jobs, offline=True, nested=nested, device=device) as (
        setup,
        _,
    ):
        experiment, trials, n_folds = setup.experiment, setup.trials, len(setup.splits) * nested
        console.print(describe(setup.about()), end="\n\n", soft_wrap=True)
        table = new_table("pipeline", "steps", "trials a study", "fits", numbers_from=2)
        for pipeline in experiment.pipelines if nested else experiment.tuned:
            cells = ["", f"{n_folds * pipeline.seeds:,}"]
            if isinstance(pipeline, TunedPipeline):
                n_inner = len(tuning_splits(experiment, trials, setup.splits, nested=nested))
                count = min(experiment.tuning.most_trials or math.inf, pipeline.size(trials.layout))
                cells = [f"{count:,.0f}", f"{n_folds * pipeline.seeds + count * n_inner:,.0f}"]
                if experiment.tuning.most_trials is None and experiment.tuning.seconds:
                    cells = [f"for {experiment.tuning.seconds:g} s", "-"]
            table.add_row(pipeline.name, " > ".join(step.name for step in pipeline.steps), *cells)
        console.print(table)
        console.print("\nThe experiment and its data passed all checks. Nothing was fitted.")
