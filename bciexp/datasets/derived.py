"""Datasets that wrap other datasets.

`Renamed` implements the keys ``as`` and ``classes`` of a dataset in an experiment file. `Pooled`
joins datasets for the evaluation ``cross_dataset``, which trains on some and tests on another.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from bciexp.data.recording import Recording, Run, Subject
from bciexp.datasets.dataset import Dataset
from bciexp.dsp.filters import sample_range
from bciexp.errors import MissingFiles, SettingError
from bciexp.findings import Finding

# The attributes of a `Dataset` that a wrapper copies unchanged.
_TASK_ATTRIBUTES = ("paradigm", "window", "lead_s", "task_s")
_SUBJECT_ATTRIBUTES = ("classes_vary", "simulated", "simulated_subjects", "subject_doubt")


class Renamed(Dataset):
    """A dataset under another name, or with other names for its classes.

    Parameters
    ----------
    source : the dataset that holds the recordings
    labels : maps old class labels to new ones; an empty new label drops the class
    """

    def __init__(self, source: Dataset, name: str, labels: Mapping[str, str]) -> None:
        self.source = source
        self.name = name
        self._new_labels = {old: labels.get(old, old) for old in source.classes}
        self.classes = self._renamed(source.classes)
        self.default_classes = self._renamed(source.default_classes or source.classes)
        self.frequencies = {
            self._new_labels[old]: hz
            for old, hz in source.frequencies.items()
            if self._new_labels.get(old)
        }
        for attribute in (*_TASK_ATTRIBUTES, *_SUBJECT_ATTRIBUTES, "citation", "licence"):
            setattr(self, attribute, getattr(source, attribute))

    def subjects(self) -> list[Subject]:
        return self.source.subjects()

    def known_subjects(self) -> list[Subject]:
        return self.source.known_subjects()

    def runs(self, subject: Subject, classes: Sequence[str]) -> list[Run]:
        return self.source.runs(subject, self._source_classes(classes))

    def read(self, run: Run) -> Recording:
        return relabelled_as(self.source.read(run), self._new_labels)

    def findings(self, subjects: Sequence[Subject]) -> list[Finding]:
        return self.source.findings(subjects)

    def fetch(self, subjects: Sequence[Subject], classes: Sequence[str], *, verify: bool) -> int:
        return self.source.fetch(subjects, self._source_classes(classes), verify=verify)

    def briefly(self, message: str) -> str:
        return self.source.briefly(message)

    def lacking_all(self, errors: Mapping[Subject, MissingFiles]) -> MissingFiles:
        return self.source.lacking_all(errors)

    def class_named(self, name: str) -> str:
        """Find a class by name. One that was not renamed also keeps the source's aliases."""
        try:
            return super().class_named(name)
        except SettingError:
            label = class_or_none(self.source, name)
            if label and self._new_labels[label] == label:
                return label
            raise

    def _renamed(self, source_classes: Sequence[str]) -> list[str]:
        labels = (self._new_labels.get(old) for old in source_classes)
        return list(dict.fromkeys(label for label in labels if label))  # merged classes once

    def _source_classes(self, classes: Sequence[str]) -> list[str]:
        return [old for old, new in self._new_labels.items() if new in classes]


class Pooled(Dataset):
    """A dataset to test on, together with the subjects of other datasets to train on.

    The other datasets' subjects are called ``<dataset>/<subject>``, so no two people share an id.

    Parameters
    ----------
    members : each dataset with its chosen subjects
    tested : the name of the member to test on, which is also the name of the pool
    starts : by member name, when its trial window starts, in seconds after the cue
    """

    def __init__(
        self,
        members: Sequence[tuple[Dataset, Sequence[Subject]]],
        tested: str,
        starts: Mapping[str, float],
    ) -> None:
        self.name = tested
        self.starts = starts
        self.members = {member.name: member for member, _ in members}
        # For each id in the pool, the member and the subject's id there.
        self._origins = {
            self.id_of(member.name, subject): (member, subject)
            for member, subjects in members
            for subject in subjects
        }
        for attribute in ("classes", *_TASK_ATTRIBUTES):
            setattr(self, attribute, getattr(self.members[tested], attribute))
        datasets = self.members.values()
        self.classes_vary = any(member.classes_vary for member in datasets)
        self.simulated = any(member.simulated for member in datasets)
        self.simulated_subjects = [
            pool_id
            for pool_id, (member, subject) in self._origins.items()
            if subject in member.simulated_subjects
        ]
        citations = dict.fromkeys(member.citation for member in datasets if member.citation)
        self.citation = ". ".join(citations)
        self.subject_doubt = ". ".join(
            self._with_member_name(member, member.subject_doubt)
            for member in datasets
            if member.subject_doubt
        )

    @property
    def cues_agree(self) -> bool:
        """True if all members have the same window start and stimulus onset, relative to cues."""
        timings = {(self.starts[name], member.lead_s) for name, member in self.members.items()}
        return len(timings) == 1

    def cue_shift(self, subject: Subject, sfreq: float) -> int:
        """Return by how many samples to shift a subject's cues.

        All trials are cut with the tested dataset's window. The shift makes that window start where
        the window of the subject's own dataset would start.
        """
        tested_start, own_start = self.starts[self.name], self.starts[self.dataset_of(subject)]
        # `sample_range` rounds both times to samples as cutting does. The shift may be negative.
        samples_between = sample_range((tested_start, own_start), sfreq)
        return samples_between.stop - samples_between.start

    def id_of(self, dataset: str, subject: Subject) -> Subject:
        """Return the id that a member's subject has in the pool."""
        return subject if dataset == self.name else f"{dataset}/{subject}"

    def dataset_of(self, subject: Subject) -> str:
        """Return the name of the member that a pooled subject comes from."""
        return self._origins[subject][0].name

    def subjects_of(self, dataset: str) -> list[Subject]:
        """List a member's subjects, under the ids that they have in that member."""
        return [subject for member, subject in self._origins.values() if member.name == dataset]

    def subjects(self) -> list[Subject]:
        return list(self._origins)

    def runs(self, subject: Subject, classes: Sequence[str]) -> list[Run]:
        member, id_in_member = self._origins[subject]
        return [run._replace(subject=subject) for run in member.runs(id_in_member, classes)]

    def read(self, run: Run) -> Recording:
        member, id_in_member = self._origins[run.subject]
        return member.read(run._replace(subject=id_in_member))

    def findings(self, subjects: Sequence[Subject]) -> list[Finding]:
        return [
            replace(finding, text=self._with_member_name(member, finding.text))
            for member in self.members.values()
            for finding in member.findings(self.subjects_of(member.name))
        ]

    def briefly(self, message: str) -> str:
        return self.members[self.name].briefly(message)

    def _with_member_name(self, member: Dataset, text: str) -> str:
        return text if member.name == self.name else f"in {member.name}, {text}"


def source_of(dataset: Dataset) -> Dataset:
    """Return the dataset that holds the tested recordings, without any pooling or renaming."""
    if isinstance(dataset, Pooled):
        return source_of(dataset.members[dataset.name])
    return source_of(dataset.source) if isinstance(dataset, Renamed) else dataset


def class_or_none(dataset: Dataset, name: str) -> str | None:
    """Return the label of a class as `Dataset.class_named` does, or None if there is none."""
    try:
        return dataset.class_named(name)
    except SettingError:
        return None


def relabelled_as(recording: Recording, new_labels: Mapping[str, str]) -> Recording:
    """Rename classes in a recording's trials, events and continuously labelled periods."""

    def renamed(label: str) -> str:
        return new_labels.get(label, label)

    events = [event._replace(label=renamed(event.label)) for event in recording.reading.events]
    return replace(
        recording,
        labels=[renamed(str(label)) for label in recording.labels],
        periods=[period._replace(label=renamed(period.label)) for period in recording.periods],
        reading=replace(recording.reading, events=events),
    )
