"""Drafting an experiment from a look at a folder."""

import json
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from bciexp.datasets import DATASETS
from bciexp.datasets.base import Dataset
from bciexp.datasets.files import Files
from bciexp.datasets.folder import FolderDataset
from bciexp.datasets.in_memory import usual_window
from bciexp.datasets.patterns import guessed
from bciexp.errors import BciexpError, listing
from bciexp.io import bids
from bciexp.io.events import code_text
from bciexp.io.readers import suffix_of
from bciexp.io.recording import Recording

_FEWEST_EVENTS, _MOST_READ = 5, 8


def draft(folder: Path, sfreq: float | None = None) -> str:
    """The text of an experiment file, with comments on what was guessed."""
    if (known := _known_dataset(folder)) is not None:
        pipelines = "[cca, fbcca, fbcca_svm]" if known.paradigm == "ssvep" else "[csp_lda, ts_lr]"
        return _text(
            folder,
            [f"name: {known.name}"],
            [] if known.paradigm == "ssvep" else ["band: [8, 32]"],
            5,
            pipelines,
        )
    files = Files(folder, sfreq=sfreq)
    found = files.recordings()
    kinds = Counter(map(suffix_of, found)).most_common(1)
    own = [file for file in found if suffix_of(file) == kinds[0][0]]
    pattern = None if not own or bids.entities(own[0]) else guessed(list(map(files.relative, own)))
    tasks = Counter(named.get("task") for file in own if (named := bids.entities(file)))
    task = tasks.most_common(1)[0][0] if len(tasks) > 1 else None
    files = Files(folder, pattern=pattern, sfreq=sfreq, task=task)
    runs = files.runs(files.subjects()[0], ())[:_MOST_READ]
    recordings = [files.as_stored(run) for run in runs]
    counts = Counter(label for recording in recordings for label in recording.labels if label)
    usable = {label for run in runs for label in files.read(run).labels}
    chosen = [
        c
        for c in sorted(counts)
        if counts[c] >= _FEWEST_EVENTS and code_text(c).casefold() in usable
    ]
    lines = ["name: files", *([f"pattern: {_quoted(pattern)}"] if pattern else [])]
    lines[-1] += f"   # subjects {_comment(listing(files.subjects(), 8))}"
    if len(files.subjects()) > 1 and files.is_subject_a_file():
        lines.append("# Each file is a subject of its own. If a person has several, add a pattern.")
    lines += [f"task: {_quoted(task)}   # of {listing(tasks)}"] if task else []
    lines += [f"sfreq: {sfreq:g}"] if sfreq else []
    lines.append("events:   # code: label. Name your classes, and remove the other lines.")
    for code, count in sorted(counts.most_common(40)):
        line = f"{_quoted(code)}: {_quoted(code.lower())}   # {count} in the first subject"
        lines.append(f"  {line}" if code in chosen else f"  # {line}")
    first = recordings[0]
    names = _comment(listing(first.channels))
    lines.append(f"# {len(first.channels)} channels at {first.sfreq:g} Hz: {names}")
    window = _window(recordings, chosen)
    paradigm = [
        f"band: [8, {min(32, int(0.45 * first.sfreq))}]   # Hz; a usual band for motor imagery",
        f"window: [{window[0]:.10g}, {window[1]:.10g}]   # seconds from each event; a guess",
    ]
    folds = min([5, *(counts[code] for code in chosen)])
    return _text(folder, lines, paradigm, folds, "[csp_lda, ts_lr]")


def _known_dataset(folder: Path) -> Dataset | None:
    for name in DATASETS:
        if issubclass(cls := DATASETS[name], FolderDataset) and cls is not Files:
            with suppress(BciexpError):
                if (dataset := cls(folder)).subjects():
                    return dataset
    return None


def _window(recordings: Sequence[Recording], codes: Sequence[str]) -> tuple[float, float]:
    """Up to 4 s that end before the next event and before the end of every run."""
    if recordings[0].signals.ndim == 3:
        return usual_window(recordings[0])
    room = [4.0]
    for own in recordings:
        cues = sorted(
            {cue for cue, code in zip(own.cues, own.labels, strict=True) if code in codes}
        )
        room += (np.diff([*cues, own.signals.shape[-1]]) / own.sfreq).tolist()
    return 0, max(np.floor(2 * min(room)) / 2, 0.5)


def _text(folder: Path, dataset: list[str], paradigm: list[str], folds: int, pipelines: str) -> str:
    dataset.insert(1, f"root: {_quoted(folder.as_posix())}")
    lines = [
        "# Drafted by `bciexp init --from`. Check it, then try `bciexp run --dry-run`.",
        f"name: {_quoted(folder.resolve().name or 'experiment')}",
        "dataset:",
        *(f"  {line}" for line in dataset),
        *(["paradigm:"] if paradigm else []),
        *(f"  {line}" for line in paradigm),
        f"evaluation: {{name: within_subject, folds: {folds}}}   # or loso, for new subjects",
        f"pipelines: {pipelines}",
    ]
    return "\n".join(lines) + "\n"


def _quoted(text: Any) -> str:
    return json.dumps(text, ensure_ascii=False)


def _comment(text: str) -> str:
    return _quoted(text)[1:-1]
