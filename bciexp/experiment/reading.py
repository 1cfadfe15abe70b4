"""From the datasets of an experiment to the trials that each is scored with."""

from collections.abc import Sequence
from dataclasses import replace

from bciexp.config.datasets import DatasetEntry
from bciexp.config.spec import Experiment
from bciexp.data.recording import Run
from bciexp.datasets.derived import Pooled
from bciexp.engine.pool import Pool
from bciexp.engine.schedule import read_runs
from bciexp.paradigms.run_summary import RunSummary
from bciexp.paradigms.trials import Trials

_Key = tuple[str, tuple[str, ...]]


class Recordings:
    """The runs that a launch needs. A dataset that serves several others is read once.

    With ``may_download``, the missing files of subjects that are named are downloaded.
    """

    def __init__(self, experiments: Sequence[Experiment], *, may_download: bool) -> None:
        self._runs: dict[_Key, list[Run]] = {}
        self._summaries: dict[_Key, list[RunSummary]] = {}
        for experiment in experiments:
            for entry in experiment.entries:
                if (key := _key(experiment, entry)) in self._runs:
                    continue
                dataset, subjects = entry.dataset, entry.subjects
                if may_download and subjects:
                    dataset.fetch(subjects, key[1], verify=False)
                self._runs[key] = experiment.paradigm.runs(dataset, subjects or dataset.subjects())

    def summaries(
        self, experiment: Experiment, entry: DatasetEntry, pool: Pool
    ) -> list[RunSummary]:
        if (key := _key(experiment, entry)) not in self._summaries:
            self._summaries[key] = read_runs(pool, entry.dataset, self._runs[key])
        return self._summaries[key]

    def trials(self, experiment: Experiment, pool: Pool) -> Trials:
        read = [(own, self.summaries(experiment, own, pool)) for own in experiment.entries]
        dataset, summaries = _pooled(experiment, read) if experiment.others else (None, read[0][1])
        trials = experiment.paradigm.trials(
            dataset or experiment.dataset, summaries, experiment.windows
        )
        if experiment.shuffle_labels:
            trials.shuffle_labels(experiment.seed)
        return trials


def _key(experiment: Experiment, entry: DatasetEntry) -> _Key:
    return entry.dataset.name, tuple(experiment.paradigm.classes or ())


def _pooled(
    experiment: Experiment, read: Sequence[tuple[DatasetEntry, list[RunSummary]]]
) -> tuple[Pooled, list[RunSummary]]:
    pooled = Pooled(
        [(e.dataset, list(dict.fromkeys(own.run.subject for own in runs))) for e, runs in read],
        experiment.dataset.name,
        {entry.dataset.name: (entry.window or (0, 1))[0] for entry, _ in read},
    )
    return pooled, [
        replace(own, run=own.run._replace(subject=pooled.id_of(e.dataset.name, own.run.subject)))
        for e, runs in read
        for own in runs
    ]
