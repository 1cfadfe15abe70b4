"""Reading the datasets of experiments, and turning their runs into `Trials`.

An experiment scores one dataset. Under the evaluation ``cross_dataset`` it also has ``others`` to
train on. Its ``entries`` are all of those datasets, each with its subjects and window.
"""

from collections.abc import Sequence
from dataclasses import replace

from bciexp.config.dataset_section import DatasetEntry
from bciexp.config.experiment import Experiment
from bciexp.datasets.derived import Pooled
from bciexp.engine.pool import Pool
from bciexp.paradigms.run_summary import RunSummary, summarise_run
from bciexp.paradigms.trials import Trials

Summaries = dict[str, list[RunSummary]]
"""The summary of every run that an experiment reads, by the name of its dataset."""


def read_recordings(
    experiments: Sequence[Experiment], pool: Pool, *, may_download: bool
) -> list[Summaries]:
    """Read and summarise each experiment's runs. A dataset that several share is read once.

    With ``may_download``, missing files are downloaded, but only for explicitly listed subjects.
    """
    # All folders are listed before any is read, so that a missing file is reported early.
    to_read = {}  # (dataset, its runs), by `_runs_key`
    for experiment in experiments:
        for entry in experiment.entries:
            key = _runs_key(experiment, entry)
            if key in to_read:
                continue
            dataset = entry.dataset
            if may_download and entry.subjects:
                dataset.fetch(entry.subjects, experiment.paradigm.classes or (), verify=False)
            subjects = entry.subjects or dataset.subjects()
            to_read[key] = dataset, experiment.paradigm.runs(dataset, subjects)
    summaries = {
        key: pool.collect("Reading recordings", summarise_run, dataset, dataset_runs)
        for key, (dataset, dataset_runs) in to_read.items()
    }
    return [
        {
            entry.dataset.name: summaries[_runs_key(experiment, entry)]
            for entry in experiment.entries
        }
        for experiment in experiments
    ]


def trials_of(experiment: Experiment, summaries: Summaries) -> Trials:
    """Make an experiment's trials. Under ``cross_dataset`` they include the training datasets'."""
    dataset, run_summaries = experiment.dataset, summaries[experiment.dataset.name]
    if experiment.others:
        dataset, run_summaries = _pooled(experiment, summaries)
    trials = experiment.paradigm.trials(dataset, run_summaries, experiment.windows)
    if experiment.shuffle_labels:
        trials.shuffle_labels(experiment.seed)
    return trials


def _runs_key(experiment: Experiment, entry: DatasetEntry) -> tuple[str, tuple[str, ...]]:
    """Identify a set of runs. Which runs of a dataset are read depends on the classes."""
    return entry.dataset.name, tuple(experiment.paradigm.classes or ())


def _pooled(experiment: Experiment, summaries: Summaries) -> tuple[Pooled, list[RunSummary]]:
    """Join an experiment's datasets. Training datasets' subjects get ids like ``physionet/1``."""
    members = []
    window_starts = {}  # seconds after the cue; needed to line up the datasets' trials
    for entry in experiment.entries:
        name = entry.dataset.name
        unique_subjects = list(dict.fromkeys(summary.run.subject for summary in summaries[name]))
        members.append((entry.dataset, unique_subjects))
        window_starts[name] = entry.window[0] if entry.window else 0
    pooled = Pooled(members, experiment.dataset.name, window_starts)
    renamed = [
        replace(summary, run=summary.run._replace(subject=pooled.id_of(name, summary.run.subject)))
        for name, run_summaries in summaries.items()
        for summary in run_summaries
    ]
    return pooled, renamed
