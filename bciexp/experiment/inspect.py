"""`bciexp inspect`: plot an experiment's data, read as `bciexp run` would. Nothing is fitted."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from bciexp.config.experiment import Experiment
from bciexp.config.experiment_file import PathOrMapping
from bciexp.engine.pool import Pool
from bciexp.errors import BciexpError, under
from bciexp.experiment.launch import (
    LaunchOptions,
    input_paths,
    lazy_cache,
    new_pool,
    opened_experiment,
)
from bciexp.experiment.reading import read_recordings
from bciexp.findings import Finding, lines
from bciexp.inspection.diagnosis import diagnose
from bciexp.inspection.overview import Overview
from bciexp.inspection.page import inspection_html
from bciexp.inspection.subject import shown_trials, summarise_subject
from bciexp.outputs import INSPECTION
from bciexp.paradigms.layout import trial_layout
from bciexp.paradigms.run_summary import RunSummary
from bciexp.paradigms.trials import Trials
from bciexp.progress import stage
from bciexp.report.table_files import file_stem

_log = logging.getLogger("bciexp")


def inspect_experiment(
    source: PathOrMapping, out: Path, options: LaunchOptions
) -> dict[str, list[Finding]]:
    """Write an HTML page into ``out`` for each dataset, and return the findings by file name."""
    pages, findings_by_page = {}, {}
    with (
        lazy_cache(options),
        opened_experiment(source, options) as experiments,
        new_pool(options) as pool,
    ):
        file_names = ["inspect.html"]
        if len(experiments) > 1:
            datasets = (experiment.dataset.name for experiment in experiments)
            file_names = [f"inspect-{file_stem(dataset)}.html" for dataset in datasets]
        INSPECTION.check_folder(out, file_names, input_paths(source, experiments))
        # `others` are the training datasets of cross_dataset. They get no page, so skip them.
        tested_only = [replace(experiment, others=()) for experiment in experiments]
        summaries = read_recordings(tested_only, pool, may_download=options.may_download)
        for name, experiment, by_dataset in zip(file_names, experiments, summaries, strict=True):
            runs = by_dataset[experiment.dataset.name]
            pages[name], findings_by_page[name] = _inspect_dataset(experiment, runs, pool)
    INSPECTION.write_folder(out, pages)
    return findings_by_page


def _inspect_dataset(
    experiment: Experiment, summaries: Sequence[RunSummary], pool: Pool
) -> tuple[str, list[Finding]]:
    """Return a dataset's page and findings. Errors that stop `bciexp run` only warn here."""
    paradigm = experiment.paradigm
    assert paradigm.window is not None
    classes = set(paradigm.classes or ())
    usable_subjects = {
        summary.run.subject for summary in summaries if classes & set(summary.labels)
    }
    usable_runs = [summary for summary in summaries if summary.run.subject in usable_subjects]
    # If no subject has trials, pass on all runs, so that `paradigm.trials` can explain why.
    trials = paradigm.trials(
        experiment.dataset, usable_runs or summaries, experiment.windows, require_every_class=False
    )
    errors = list(_errors_that_would_stop_a_run(trials, paradigm.window))
    for subject in dict.fromkeys(summary.run.subject for summary in summaries):
        if subject not in usable_subjects:
            errors.append(f"subject {subject} has no trial of these classes. Leave it out")
    warnings = lines(trials.findings, "warning")
    warnings += [f"a run would stop, as {error}" for error in errors]
    for warning in warnings:
        _log.warning(warning)

    shown = shown_trials(trials, paradigm.window)  # its window is cut to fit the recordings
    # Both calls are made only for their errors, raised if the window leaves nothing to draw.
    with under("paradigm"):  # the errors then point at this section of the file
        start, end = shown.window
        if not start < end:
            trials.check_window(paradigm.window)
        trial_layout(trials.layout, shown.window)
    subject_summaries = pool.collect(
        "Looking at subjects", summarise_subject, shown, list(trials.rows)
    )
    with stage("Drawing"):
        overview = Overview(shown, subject_summaries)
        findings = diagnose(overview)
        page = inspection_html(
            overview, title=experiment.name, findings=findings, warnings=warnings
        )
    return page, findings


def _errors_that_would_stop_a_run(trials: Trials, window: tuple[float, float]) -> Iterator[str]:
    """Yield the errors of `bciexp run` for a missing class or a window that does not fit."""
    for check in (trials.require_every_class, lambda: trials.check_window(window)):
        try:
            check()
        except BciexpError as error:
            yield str(error).removeprefix("window: ")
