"""Looking at an experiment's data, as it would be read. Nothing is fitted."""

import logging
from collections.abc import Sequence
from pathlib import Path

from bciexp.config.datasets import Data
from bciexp.config.spec import Experiment
from bciexp.engine.pool import Pool
from bciexp.engine.schedule import in_order
from bciexp.errors import BciexpError, under
from bciexp.experiment.launch import Spec, input_paths, new_pool, opened_experiment
from bciexp.experiment.reading import Recordings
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
    spec: Spec,
    out: Path,
    overrides: Sequence[str],
    data: Data,
    jobs: int | None,
    offline: bool,
) -> dict[str, list[Finding]]:
    """Write a page for each dataset that is scored, and give its findings by the page's name."""
    offline, pages, findings_of = offline or data is not None, {}, {}
    with opened_experiment(spec, overrides, data, offline) as parts, new_pool(jobs) as pool:
        names = [f"inspect-{file_stem(part.dataset.name)}.html" for part in parts]
        names = names if parts[1:] else ["inspect.html"]
        INSPECTION.check_folder(out, names, input_paths(spec, parts))
        recordings = Recordings(parts, may_download=not offline)
        for name, part in zip(names, parts, strict=True):
            summaries = recordings.summaries(part, part.entry, pool)
            pages[name], findings_of[name] = _inspected(part, summaries, pool)
    INSPECTION.write_folder(out, pages)
    return findings_of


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
    notes = [*trials.notes, *_obstacles(trials, paradigm.window)]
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
    subjects = in_order(pool, "Looking at subjects", summarise_subject, shown, list(trials.rows))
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
