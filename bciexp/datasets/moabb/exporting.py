"""Our datasets, for MOABB's paradigms and evaluations."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from bciexp.data.recording import Recording, Subject, fingerprint
from bciexp.datasets.dataset import Dataset
from bciexp.hashing import digest


def to_moabb(
    dataset: Dataset,
    subjects: Subject | Iterable[Subject] | None = None,
    classes: Sequence[str] | None = None,
) -> Any:
    """The dataset as a MOABB ``BaseDataset``, by default with its usual classes.

    MOABB wants numbers, so other subjects get their place among the dataset's, from 1. Its SSVEP
    classes are frequencies, and its P300 classes are ``NonTarget`` and ``Target``. MOABB keeps
    results by a dataset's code, so that ends in a hash of the recordings, which are read for it.
    """
    from moabb.datasets.base import BaseDataset

    chosen = dataset.subjects() if subjects is None else dataset.select_subjects(subjects)
    known = dataset.known_subjects()
    numbered = {s if isinstance(s, int) else known.index(s) + 1: s for s in chosen}
    labels = [dataset.class_named(c) for c in classes or dataset.default_classes or dataset.classes]
    names = {c: f"{dataset.frequencies[c]:g}" if c in dataset.frequencies else c for c in labels}
    if dataset.paradigm == "erp" and len(labels) == 2:
        names = dict(zip(sorted(labels, key="target".__eq__), ("NonTarget", "Target"), strict=True))

    def sessions_of(_: Any, number: int) -> dict[str, dict[str, Any]]:
        sessions: dict[object, list[Any]] = defaultdict(list)
        for run in dataset.runs(numbered[number], labels):
            if names.keys() & set((recording := dataset.read(run)).labels):
                sessions[run.session].append(_raw(recording, names))
        return {
            str(i): {str(j): raw for j, raw in enumerate(raws)}
            for i, raws in enumerate(sessions.values())
        }

    mark = "Simulated" if dataset.simulated else ""
    code = mark + re.sub(r"[\W_]", "", dataset.name.title(), flags=re.ASCII)
    runs = [run for subject in chosen for run in dataset.runs(subject, labels)]
    contents = [[str(run[:3]), fingerprint(dataset.read(run))] for run in runs]
    code += f"-{digest(contents, list(names.items()), list(dataset.window))[:10]}"
    members = {
        "_get_single_subject_data": sessions_of,
        "data_path": lambda *_, **__: [],
        "__doc__": f"bciexp's {dataset.name}.",
    }
    return type(code, (BaseDataset,), members)(
        subjects=list(numbered),
        sessions_per_subject=min(len({r.session for r in dataset.runs(s, labels)}) for s in chosen),
        events={name: index + 1 for index, name in enumerate(names.values())},
        code=code,
        interval=list(dataset.window),
        paradigm={"ssvep": "ssvep", "erp": "p300"}.get(dataset.paradigm, "imagery"),
    )


def _raw(recording: Recording, names: dict[str, str]) -> Any:
    import mne

    signals, cues = np.asarray(recording.signals, float), np.asarray(recording.cues)
    if signals.ndim == 3:
        # Mirrored margins keep each trial's neighbours out of its filtered samples.
        margin = round(recording.sfreq)
        signals = np.pad(signals, ((0, 0), (0, 0), (margin, margin)), "reflect")
        cues = cues + margin + signals.shape[-1] * np.arange(len(signals))
        signals = np.hstack(list(signals))
    info = mne.create_info(list(recording.channels), recording.sfreq, "eeg")
    raw = mne.io.RawArray(signals * 1e-6, info, verbose="error")
    kept = [index for index, label in enumerate(recording.labels) if label in names]
    texts = [names[recording.labels[index]] for index in kept]
    return raw.set_annotations(mne.Annotations(cues[kept] / recording.sfreq, 0, texts))
