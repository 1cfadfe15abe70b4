"""Looking at an experiment's data, as it would be read. Nothing is fitted."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from bciexp.config.experiment import Experiment
from bciexp.config.experiment_file import PathOrMapping
from bciexp.engine.pool import Pool
from bciexp.errors import BciexpError, under
from bciexp.experiment.launch import LaunchOptions, input_paths, new_pool, opened_experiment
from bciexp.experiment.reading import read_datasets
from bciexp.findings import lines
from bciexp.inspection.findings import Finding, findings
from bciexp.inspection.overview import Overview
from bciexp.inspection.page import inspection_page
from bciexp.inspection.subject import shown_trials, summarise_subject
from bciexp.outputs import INSPECTION
from bciexp.paradigms.layout import trial_layout
from bciexp.paradigms.run_summary import RunSummary
from bciexp.paradigms.trials import Trials
from bciexp.progress import stage
from bciexp.report.files import file_stem

_log = logging.getLogger("bciexp")


def inspect_experiment(
    source: PathOrMapping, out: Path, options: LaunchOptions
) -> dict[str, list[Finding]]:
    """Write a page into ``out`` for each scored dataset, and return the findings by page name."""
    pages, findings_by_page = {}, {}
    with opened_experiment(source, options) as experiments, new_pool(options.jobs) as pool:
        names = ["inspect.html"]
        if len(experiments) > 1:
            datasets = (experiment.dataset.name for experiment in experiments)
            names = [f"inspect-{file_stem(dataset)}.html" for dataset in datasets]
        INSPECTION.check_folder(out, names, input_paths(source, experiments))
        # The training datasets of cross_dataset have no page, and so are not read.
        alone = [replace(experiment, others=()) for experiment in experiments]
        summaries = read_datasets(alone, pool, may_download=options.may_download)
        for name, experiment, runs in zip(names, experiments, summaries, strict=True):
            page, page_findings = _inspected(experiment, runs[experiment.dataset.name], pool)
            pages[name], findings_by_page[name] = page, page_findings
    INSPECTION.write_folder(out, pages)
    return findings_by_page


def _inspected(
    experiment: Experiment, summaries: Sequence[RunSummary], pool: Pool
) -> tuple[str, list[Finding]]:
    """Give the page and its findings. What would only stop a run is a warning here."""
    dataset, paradigm = experiment.dataset, experiment.paradigm
    assert paradigm.window is not None
    classes = paradigm.classes or ()
    filled = {own.run.subject for own in summaries if set(own.labels) & set(classes)}
    with_trials = [own for own in summaries if own.run.subject in filled] or summaries
    trials = paradigm.trials(dataset, with_trials, experiment.windows, require_every_class=False)
    notes = [*lines(trials.findings, "warning"), *_obstacles(trials, paradigm.window)]
    notes += [
        f"a run would stop, as subject {own} has no trial of these classes. Leave it out"
        for own in dict.fromkeys(s.run.subject for s in summaries)
        if own not in filled
    ]
    for note in notes:
        _log.warning(note)
    shown = shown_trials(trials, paradigm.window)
    with under("paradigm"):
        if not shown.window[0] < shown.window[1]:
            trials.check_window(paradigm.window)
        trial_layout(trials.layout, shown.window)
    subjects = pool.collect("Looking at subjects", summarise_subject, shown, list(trials.rows))
    with stage("Drawing"):
        overview = Overview(shown, subjects)
        found = findings(overview)
        about = {
            "experiment": {"name": experiment.name, "shuffle_labels": False},
            "simulated": dataset.simulated,
        }
        return inspection_page(overview, about, found, notes), found


def _obstacles(trials: Trials, window: tuple[float, float]) -> list[str]:
    found = []
    for check in (trials.require_every_class, lambda: trials.check_window(window)):
        try:
            check()
        except BciexpError as error:
            found.append(f"a run would stop, as {str(error).removeprefix('window: ')}")
    return found
