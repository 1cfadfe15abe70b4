"""Looking at an experiment's data, as it would be read. Nothing is fitted."""

import logging
from collections.abc import Sequence
from pathlib import Path

from bciexp.errors import BciexpError, under
from bciexp.execution.schedule import in_order, read_runs
from bciexp.experiment.launch import PathLike, Spec, new_pool, opened_experiment
from bciexp.experiment.setup import find_runs
from bciexp.inspection.findings import Finding, findings
from bciexp.inspection.overview import Overview
from bciexp.inspection.page import inspection_page
from bciexp.inspection.subject import scene_of, view_of
from bciexp.paradigms.trials import Trials, trial_layout
from bciexp.progress import stage
from bciexp.reporting.files import output_folder, write_files

_log = logging.getLogger("bciexp")
PAGE = "inspect.html"


def inspect_experiment(
    spec: Spec,
    out: Path,
    overrides: Sequence[str],
    data: PathLike | None,
    jobs: int | None,
    offline: bool,
) -> list[Finding]:
    """Write the page. What would stop a run, but leaves the data to be seen, is only a warning."""
    offline = offline or data is not None
    with opened_experiment(spec, overrides, data, offline) as experiment, new_pool(jobs) as pool:
        dataset, paradigm, folder = experiment.dataset, experiment.paradigm, output_folder(out)
        assert paradigm.window is not None
        summaries = read_runs(pool, dataset, find_runs(experiment, may_download=not offline))
        classes = paradigm.classes or ()
        filled = {own.run.subject for own in summaries if set(own.labels) & set(classes)}
        shown = [own for own in summaries if own.run.subject in filled] or summaries
        trials = Trials(dataset, classes, shown, paradigm.flickers(), experiment.windows)
        notes = [*trials.notes, *_obstacles(trials, paradigm.window)]
        notes += [
            f"subject {own} has no trial of these classes"
            for own in dict.fromkeys(s.run.subject for s in summaries)
            if own not in filled
        ]
        for note in notes:
            _log.warning(note)
        scene = scene_of(trials, paradigm.window)
        with under("paradigm"):
            if not scene.window[0] < scene.window[1]:
                trials.check_window(paradigm.window)
            trial_layout(trials.layout, scene.window)
        views = in_order(pool, "Looking at subjects", view_of, scene, list(trials.rows))
    with stage("Drawing"):
        overview = Overview(scene, views)
        found = findings(overview)
        about = {
            "experiment": {"name": experiment.name, "shuffle_labels": False},
            "simulated": dataset.simulated,
        }
        write_files(folder, {PAGE: inspection_page(overview, about, found, notes)})
    return found


def _obstacles(trials: Trials, window: tuple[float, float]) -> list[str]:
    found = []
    for check in (trials.require_every_class, lambda: trials.check_window(window)):
        try:
            check()
        except BciexpError as error:
            found.append(f"a run would stop, as {str(error).removeprefix('window: ')}")
    return found
