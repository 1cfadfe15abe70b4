"""`to_moabb`: a bciexp dataset in the form that MOABB's paradigms and evaluations take."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from bciexp.data.recording import Recording, Subject, fingerprint
from bciexp.datasets.dataset import Dataset
from bciexp.hashing import digest

_MOABB_PARADIGMS = {"ssvep": "ssvep", "erp": "p300"}  # any other is "imagery"


def to_moabb(
    dataset: Dataset,
    subjects: Subject | Iterable[Subject] | None = None,
    classes: Sequence[str] | None = None,
) -> Any:
    """Wrap a dataset as a MOABB ``BaseDataset``, by default with its usual classes.

    MOABB wants numbers, so other subjects get their place among the dataset's, from 1. Its SSVEP
    classes are frequencies, and its P300 classes are ``NonTarget`` and ``Target``. MOABB keeps
    results by a dataset's code, so that ends in a hash of the recordings, which are read for it.
    """
    from moabb.datasets.base import BaseDataset

    subjects = dataset.subjects() if subjects is None else dataset.select_subjects(subjects)
    all_subjects = dataset.known_subjects()
    subject_by_number = {
        subject if isinstance(subject, int) else all_subjects.index(subject) + 1: subject
        for subject in subjects
    }
    classes = classes or dataset.default_classes or dataset.classes
    labels = [dataset.class_named(name) for name in classes]
    event_names = _event_names(dataset, labels)
    code = _dataset_code(dataset, subjects, labels, event_names)

    def read_subject(_: Any, number: int) -> dict[str, dict[str, Any]]:
        return _raws_by_session(dataset, subject_by_number[number], labels, event_names)

    # These two methods are what MOABB asks a dataset's class to implement.
    members = {
        "_get_single_subject_data": read_subject,
        "data_path": lambda *_, **__: [],
        "__doc__": f"bciexp's {dataset.name}.",
    }
    session_counts = [
        len({run.session for run in dataset.runs(subject, labels)}) for subject in subjects
    ]
    return type(code, (BaseDataset,), members)(
        subjects=list(subject_by_number),
        sessions_per_subject=min(session_counts),
        events={name: number for number, name in enumerate(event_names.values(), 1)},
        code=code,
        interval=list(dataset.window),
        paradigm=_MOABB_PARADIGMS.get(dataset.paradigm, "imagery"),
    )


def _event_names(dataset: Dataset, labels: Sequence[str]) -> dict[str, str]:
    """Give each of our labels the name that MOABB's paradigms expect."""
    if dataset.paradigm == "erp" and len(labels) == 2:
        nontarget, target = sorted(labels, key=lambda label: label == "target")
        return {nontarget: "NonTarget", target: "Target"}
    frequencies = dataset.frequencies
    return {label: f"{frequencies[label]:g}" if label in frequencies else label for label in labels}


def _dataset_code(
    dataset: Dataset,
    subjects: Sequence[Subject],
    labels: Sequence[str],
    event_names: Mapping[str, str],
) -> str:
    """Make a name such as ``Physionet-3fa9c01b2e``, which differs if the recordings do."""
    name = re.sub(r"[\W_]", "", dataset.name.title(), flags=re.ASCII)
    runs = [run for subject in subjects for run in dataset.runs(subject, labels)]
    contents = [
        [str((run.subject, run.session, run.run)), fingerprint(dataset.read(run))] for run in runs
    ]
    key = digest(contents, list(event_names.items()), list(dataset.window))
    return f"{'Simulated' if dataset.simulated else ''}{name}-{key[:10]}"


def _raws_by_session(
    dataset: Dataset, subject: Subject, labels: Sequence[str], event_names: Mapping[str, str]
) -> dict[str, dict[str, Any]]:
    """Read a subject's runs as MNE objects. MOABB wants sessions and runs numbered from "0"."""
    sessions: dict[object, dict[str, Any]] = defaultdict(dict)
    for run in dataset.runs(subject, labels):
        recording = dataset.read(run)
        if any(label in event_names for label in recording.labels):
            raws = sessions[run.session]
            raws[str(len(raws))] = _as_raw(recording, event_names)
    return {str(number): raws for number, raws in enumerate(sessions.values())}


def _as_raw(recording: Recording, event_names: Mapping[str, str]) -> Any:
    """Make an MNE ``Raw`` with an annotation at each cue. Cut trials are joined end to end."""
    import mne

    signals = np.asarray(recording.signals, float)
    cues = np.asarray(recording.cues)
    if signals.ndim == 3:
        # Mirrored margins of 1 s keep each trial's neighbours out of its filtered samples.
        margin = round(recording.sfreq)
        signals = np.pad(signals, ((0, 0), (0, 0), (margin, margin)), "reflect")
        cues = cues + margin + signals.shape[-1] * np.arange(len(signals))
        signals = np.hstack(list(signals))
    info = mne.create_info(list(recording.channels), recording.sfreq, "eeg")
    raw = mne.io.RawArray(signals * 1e-6, info, verbose="error")
    kept = [index for index, label in enumerate(recording.labels) if label in event_names]
    texts = [event_names[recording.labels[index]] for index in kept]
    return raw.set_annotations(mne.Annotations(cues[kept] / recording.sfreq, 0, texts))
