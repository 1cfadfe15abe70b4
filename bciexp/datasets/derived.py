"""Datasets made of others: one under other names, and several as one."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from bciexp.data.recording import Recording, Run, Subject
from bciexp.datasets.dataset import Dataset
from bciexp.errors import MissingFiles, SettingError, unknown


class Renamed(Dataset):
    """A dataset with a name, and names of classes, that an experiment has given it.

    Parameters
    ----------
    labels : the new label of some of its classes; an empty one leaves the class out
    """

    def __init__(self, source: Dataset, name: str, labels: Mapping[str, str]) -> None:
        self.source = source
        self.name = name
        self._labels = {own: labels.get(own, own) for own in source.classes}
        self.classes = self._renamed(source.classes)
        self.default_classes = self._renamed(source.default_classes or source.classes)
        self.frequencies = {
            new: hz for own, hz in source.frequencies.items() if (new := self._labels.get(own))
        }
        self.classes_vary, self.paradigm = source.classes_vary, source.paradigm
        self.window, self.lead_s, self.task_s = source.window, source.lead_s, source.task_s
        self.simulated, self.simulated_subjects = source.simulated, source.simulated_subjects
        self.citation, self.licence = source.citation, source.licence
        self.subject_doubt = source.subject_doubt

    def subjects(self) -> list[Subject]:
        return self.source.subjects()

    def known_subjects(self) -> list[Subject]:
        return self.source.known_subjects()

    def runs(self, subject: Subject, classes: Sequence[str]) -> list[Run]:
        return self.source.runs(subject, self._source_classes(classes))

    def read(self, run: Run) -> Recording:
        return relabelled_as(self.source.read(run), self._labels)

    def notes(self, subjects: Sequence[Subject]) -> list[str]:
        return self.source.notes(subjects)

    def remarks(self, subjects: Sequence[Subject]) -> list[str]:
        return self.source.remarks(subjects)

    def fetch(self, subjects: Sequence[Subject], classes: Sequence[str], *, verify: bool) -> int:
        return self.source.fetch(subjects, self._source_classes(classes), verify=verify)

    def briefly(self, message: str) -> str:
        return self.source.briefly(message)

    def lacking_all(self, errors: Mapping[Subject, MissingFiles]) -> MissingFiles:
        return self.source.lacking_all(errors)

    def class_named(self, name: str) -> str:
        """A class that keeps its label may also be spelled as its dataset allows."""
        try:
            return super().class_named(name)
        except SettingError:
            if (own := class_or_none(self.source, name)) and self._labels[own] == own:
                return own
        raise SettingError(f"{self.name} has {unknown('class', name, self.classes)}")

    def _renamed(self, classes: Sequence[str]) -> list[str]:
        return list(dict.fromkeys(filter(None, map(self._labels.get, classes))))

    def _source_classes(self, classes: Sequence[str]) -> list[str]:
        return [own for own, new in self._labels.items() if new in classes]


class Pooled(Dataset):
    """A dataset to test on, with the subjects of others to train on.

    Those are called ``<dataset>/<subject>``, so that no two people share an id.

    Parameters
    ----------
    members : each dataset with its chosen subjects
    tested : the name of one of them, which is also this one's
    starts : by name, the seconds from a dataset's cues to the start of its window
    """

    def __init__(
        self,
        members: Sequence[tuple[Dataset, Sequence[Subject]]],
        tested: str,
        starts: Mapping[str, float],
    ) -> None:
        self.name = tested
        self.starts = starts
        self.members = {dataset.name: dataset for dataset, _ in members}
        self._origins = {
            self.id_of(dataset.name, subject): (dataset, subject)
            for dataset, subjects in members
            for subject in subjects
        }
        own, datasets = self.members[tested], self.members.values()
        self.classes, self.paradigm = own.classes, own.paradigm
        self.window, self.lead_s, self.task_s = own.window, own.lead_s, own.task_s
        self.classes_vary = any(dataset.classes_vary for dataset in datasets)
        self.simulated = any(dataset.simulated for dataset in datasets)
        self.simulated_subjects = [
            key
            for key, (dataset, subject) in self._origins.items()
            if subject in dataset.simulated_subjects
        ]
        self.citation = ". ".join(dict.fromkeys(own.citation for own in datasets if own.citation))
        self.subject_doubt = ". ".join(self._of_members(lambda member: [member.subject_doubt]))

    @property
    def cues_agree(self) -> bool:
        """Whether a time before or after the cue means the same in all."""
        return len({(self.starts[name], own.lead_s) for name, own in self.members.items()}) == 1

    def id_of(self, dataset: str, subject: Subject) -> Subject:
        return subject if dataset == self.name else f"{dataset}/{subject}"

    def dataset_of(self, subject: Subject) -> str:
        return self._origins[subject][0].name

    def subjects_of(self, dataset: str) -> list[Subject]:
        """By their own ids."""
        return [subject for own, subject in self._origins.values() if own.name == dataset]

    def subjects(self) -> list[Subject]:
        return list(self._origins)

    def runs(self, subject: Subject, classes: Sequence[str]) -> list[Run]:
        dataset, own = self._origins[subject]
        return [run._replace(subject=subject) for run in dataset.runs(own, classes)]

    def read(self, run: Run) -> Recording:
        dataset, own = self._origins[run.subject]
        return dataset.read(run._replace(subject=own))

    def notes(self, subjects: Sequence[Subject]) -> list[str]:
        return self._of_members(lambda member: member.notes(self.subjects_of(member.name)))

    def remarks(self, subjects: Sequence[Subject]) -> list[str]:
        return self._of_members(lambda member: member.remarks(self.subjects_of(member.name)))

    def _of_members(self, lines_of: Callable[[Dataset], list[str]]) -> list[str]:
        return [
            line if name == self.name else f"in {name}, {line}"
            for name, member in self.members.items()
            for line in filter(None, lines_of(member))
        ]

    def briefly(self, message: str) -> str:
        return self.members[self.name].briefly(message)


def source_of(dataset: Dataset) -> Dataset:
    """The dataset that is tested, under its own name."""
    if isinstance(dataset, Pooled):
        return source_of(dataset.members[dataset.name])
    return source_of(dataset.source) if isinstance(dataset, Renamed) else dataset


def class_or_none(dataset: Dataset, name: str) -> str | None:
    try:
        return dataset.class_named(name)
    except SettingError:
        return None


def relabelled_as(recording: Recording, labels: Mapping[str, str]) -> Recording:
    """With a new label for some of its classes."""
    reading = recording.reading
    events = [own._replace(label=labels.get(own.label, own.label)) for own in reading.events]
    renamed = [labels.get(own, own) for own in map(str, recording.labels)]
    periods = [own._replace(label=labels.get(own.label, own.label)) for own in recording.periods]
    reading = replace(reading, events=events)
    return replace(recording, labels=renamed, periods=periods, reading=reading)
