"""Adapters from MOABB's datasets (``moabb:<Class>``) to bciexp's, and back (`to_moabb`).

MOABB reads the files, always offline except in ``fetch``. Each of its MNE objects then becomes a
`Recording`, with the trials that MOABB itself would cut. MOABB takes seconds to import, so it is
imported inside the functions that need it.

A MOABB dataset's ``interval``, such as [2, 6], is a trial's span in seconds from its *stimulus*.
MOABB moves each annotation from the stimulus to the start of that interval. The annotation becomes
our *cue*, except for P300, where the stimulus does.
"""

import re
import uuid
import warnings
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from importlib.util import find_spec
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from cachetools import LRUCache

from bciexp.data.contents import BadChannels, BadTrials, ReadOptions
from bciexp.data.conversion import with_bad_channels_handled
from bciexp.data.download import UNTRUSTED
from bciexp.data.electrodes import pin_names, standard_name
from bciexp.data.event_codes import REJECTED, marked_spans
from bciexp.data.formats.through_mne import annotated_events, published_recording
from bciexp.data.recording import (
    ADDRESS,
    MICROVOLTS,
    Reading,
    RecordedEvent,
    Recording,
    RecordingTime,
    Run,
    Subject,
    VoltageUnit,
    fingerprint,
)
from bciexp.data.signal_quality import (
    amplitude_without_hum,
    channel_amplitudes,
    is_possible_amplitude,
    jumping_at_cues,
    likely_unit,
    scale_finding,
)
from bciexp.datasets.dataset import Dataset
from bciexp.datasets.moabb_offline import Offline, data_folder, moabb_environment
from bciexp.dsp import Array
from bciexp.errors import DataError, SettingError
from bciexp.findings import Finding
from bciexp.hashing import digest
from bciexp.settings import match_key

_OUR_PARADIGMS = {"imagery": "motor_imagery", "ssvep": "ssvep", "p300": "erp"}

# Workarounds for some of MOABB's datasets, by class name.
# Datasets that MOABB reads wrongly are refused, with the reason.
_MISREAD = {
    "BNCI2015_004": "has wrong class names and a window that is mostly fixation. Use bnci2015_004",
    "BNCI2003_004": "is ten times too large and lacks the test trials. Use bcic3_4a",
}
_TRUE_UNITS: dict[str, VoltageUnit] = {"Kalunga2016": "mV"}
# MOABB lists these runs out of order. The pattern finds the run's number in its file name.
_RUN_NUMBER_PATTERNS = {"PhysionetMI": r"(?i)R(\d+)\.edf$"}
# MOABB would ask a server for the list of these files, so they are found by a glob instead.
_FILE_GLOBS = {"Stieger2021": "MNE-Stieger2021-data/S{subject}_Session_*.mat"}

# MOABB reads all runs of a subject at once, so the most recent subject is cached.
_last_subject_cache: LRUCache[tuple[str, Subject], dict[Run, Recording]] = LRUCache(1)


class MoabbDataset(Dataset):
    """An imagery, SSVEP or P300 dataset of MOABB, read by MOABB.

    Parameters
    ----------
    root : MOABB's data folder (MNE_DATA); by default the folder that MNE is set to use, or
        else datasets/moabb
    options : the arguments of MOABB's class
    unit : the true unit of the numbers that MOABB reads, if MOABB assumes a wrong one
    bad_channels : what to do with channels that are marked as bad, or that jump at the cues
    bad_trials : what to do with trials that are marked as bad
    """

    class_name: str
    """The name of MOABB's class. `moabb_class` makes a subclass for each."""

    def __init__(
        self,
        root: Path | None = None,
        *,
        options: dict[str, Any] | None = None,
        unit: VoltageUnit | None = None,
        bad_channels: BadChannels = "drop",
        bad_trials: BadTrials = "drop",
    ) -> None:
        if self.class_name in _MISREAD:
            raise SettingError(f"MOABB's {self.class_name} {_MISREAD[self.class_name]}")
        self.root = root
        self.unit = unit or _TRUE_UNITS.get(self.class_name)
        self.bad_channels = bad_channels
        self.bad_trials = bad_trials
        self.simulated = self.class_name.startswith("Fake")
        # Without a seed, a fake dataset would differ at every reading.
        self.options = ({"seed": 0} if self.simulated else {}) | (options or {})
        self._instance_id = uuid.uuid4().hex  # part of the cache key

        moabb_dataset = self._open_in_moabb()
        if moabb_dataset.paradigm not in _OUR_PARADIGMS:
            cause = f"{self.name} is a {moabb_dataset.paradigm} dataset, not imagery, SSVEP or P300"
            raise SettingError(cause)
        self.paradigm = _OUR_PARADIGMS[moabb_dataset.paradigm]
        self.classes = tuple(name.lower() for name in moabb_dataset.event_id)
        self.citation = f"doi:{moabb_dataset.doi}" if moabb_dataset.doi else ""
        self._subjects = list(moabb_dataset.subject_list)
        start, end = map(float, moabb_dataset.interval)
        if self.paradigm == "erp":  # an evoked wave is timed from its stimulus
            self.window = start, end
            if {"nontarget", "target"} <= set(self.classes):
                self.default_classes = ("nontarget", "target")
        else:  # times count from the start of MOABB's interval, as its tmin and tmax do
            self.window = 0.0, end - start
            self.lead_s = max(start, 0.0)  # how long before time 0 the task began
        if self.paradigm == "ssvep":
            flickering = [label for label in self.classes if re.fullmatch(r"\d+(\.\d+)?", label)]
            self.frequencies = {label: float(label) for label in flickering}
            self.default_classes = tuple(self.frequencies)

    def subjects(self) -> list[Subject]:
        return self._subjects

    def runs(self, subject: Subject, classes: Sequence[str]) -> list[Run]:
        return list(self._recordings(subject))

    def read(self, run: Run) -> Recording:
        return self._recordings(run.subject)[run]

    def findings(self, subjects: Sequence[Subject]) -> list[Finding]:
        findings = []
        if self.unit:
            text = f"the numbers of {self.class_name} are read in {self.unit}"
            findings.append(Finding("unit", text, "remark"))
        if self.class_name in _FILE_GLOBS:
            text = (
                f"of {self.class_name}, the sessions are read whose files are here. To be sure of "
                f"all: bciexp datasets fetch {self.name}"
            )
            findings.append(Finding("missing_files", text, "remark"))
        return findings

    def fetch(self, subjects: Sequence[Subject], classes: Sequence[str], *, verify: bool) -> int:
        """Make MOABB download each subject by reading it. Return 0: MOABB counts no files."""
        if not self.simulated:
            data_folder(self.root).mkdir(parents=True, exist_ok=True)
        for subject in subjects:
            if verify or not self._globbed_files(subject):
                self._recordings(subject, offline=False)
        return 0

    def _open_in_moabb(self) -> Any:
        try:
            with warnings.catch_warnings(action="ignore"):
                return _moabb_classes()[self.class_name](**self.options)
        except (TypeError, ValueError) as error:
            raise SettingError(f"MOABB refuses them: {error}", "options") from None

    def _recordings(self, subject: Subject, *, offline: bool = True) -> dict[Run, Recording]:
        key = self._instance_id, subject
        if key not in _last_subject_cache:
            moabb_dataset = self._open_in_moabb()
            if offline and (files := self._globbed_files(subject)):
                moabb_dataset.data_path = lambda *_, **__: files  # replaces MOABB's online lookup
            try:
                with (
                    moabb_environment(self.root, offline=offline),
                    warnings.catch_warnings(action="ignore"),
                ):
                    sessions = moabb_dataset.get_data([subject])[subject]
            except (Offline, Exception) as error:  # `Offline`: MOABB tried to use the network
                raise DataError(self._failure_message(subject, error)) from None
            _last_subject_cache[key] = {
                Run(subject, session, run): self._as_recording(raw, moabb_dataset)
                for session, runs in sessions.items()
                for run, raw in runs.items()
            }
        return _last_subject_cache[key]

    def _globbed_files(self, subject: Subject) -> list[str]:
        if self.class_name not in _FILE_GLOBS:
            return []
        pattern = _FILE_GLOBS[self.class_name].format(subject=subject)
        paths = map(str, data_folder(self.root).glob(pattern))
        return sorted(paths, key=lambda path: (len(path), path))  # session 2 before session 10

    def _failure_message(self, subject: Subject, error: BaseException) -> str:
        import requests

        opening = f"MOABB cannot read subject {subject} of {self.class_name}"
        if isinstance(error, requests.exceptions.SSLError):
            return f"{opening}: {UNTRUSTED}"
        command = f"bciexp datasets fetch {self.name} --subjects {subject}"
        if self.root:
            command += f" --data {self.root}"
        has_folder = data_folder(self.root).is_dir()
        asked_server_for_file_list = isinstance(error, Offline) and not error.wanted_a_file
        if asked_server_for_file_list and has_folder and self.class_name not in _FILE_GLOBS:
            return (
                f"{opening}: it asks the network first, even where the files are here, and bciexp "
                f"reads offline. Run this once, which keeps a list from Figshare: {command}. For "
                "another host, hand MOABB's get_data() to bciexp.datasets.from_mne"
            )
        lacks_files = (isinstance(error, Offline) or not has_folder) and not self.simulated
        cause = "its files are not here" if lacks_files else error
        return f"{opening}: {cause}. Download it: {command}"

    def _as_recording(self, raw: Any, moabb_dataset: Any) -> Recording:
        """Convert one of the MNE objects that MOABB has read."""
        labels_by_code = {name: name.lower() for name in moabb_dataset.event_id}
        microvolts_per_unit = MICROVOLTS[self.unit] if self.unit else moabb_dataset.unit_factor
        annotations = annotated_events(raw)
        events = [(event.sample, event.code) for event in annotations]
        converted = published_recording(raw, events, labels_by_code, microvolts_per_unit)
        stimuli = _stimuli(converted, raw, moabb_dataset.interval)
        # An annotation moved to before the recording is clipped to 0, so leave it unlabelled.
        starts_before_stimulus = moabb_dataset.interval[0] < 0
        labels = [
            "" if starts_before_stimulus and cue <= 0 else label
            for cue, label in zip(converted.cues, converted.labels, strict=True)
        ]
        renamed_pins = pin_names(converted.channels)  # BioSemi's socket C3 is not electrode C3
        channels = [renamed_pins.get(name, name) for name in converted.channels]
        recording = replace(
            converted,
            channels=channels,
            cues=[event.sample for event in stimuli] if self.paradigm == "erp" else converted.cues,
            labels=labels,
            findings=_amplitude_findings(converted, microvolts_per_unit),
            reading=Reading(
                cue_events=stimuli,
                when=self._recording_time(raw),
                bad_spans=marked_spans(annotations, list(labels_by_code)),
                keeps_bad_trials=self.bad_trials == "keep",
            ),
        )
        bads = set(map(standard_name, raw.info["bads"]))
        signals_by_name = dict(zip(channels, converted.signals, strict=True))
        return with_bad_channels_handled(
            recording,
            ReadOptions(bad_channels=self.bad_channels),
            self.name,
            marked=[renamed_pins.get(name, name) for name in converted.channels if name in bads],
            # A channel that jumps at every stimulus has a trigger leaking into it.
            jumping=jumping_at_cues(signals_by_name, stimuli, converted.sfreq),
        )

    def _recording_time(self, raw: Any) -> RecordingTime | None:
        """Give the run's number in its file's name, where MOABB's order of runs is wrong."""
        if self.class_name not in _RUN_NUMBER_PATTERNS:
            return None
        match = re.search(_RUN_NUMBER_PATTERNS[self.class_name], str(raw.filenames[0]))
        return RecordingTime(run_ids=(match[1], "")) if match else None


def _stimuli(recording: Recording, raw: Any, interval: Sequence[float]) -> list[RecordedEvent]:
    """Return the stimulus of each cue, marked as rejected if MOABB would drop its trial."""
    start, end = interval
    is_rejected = _overlap_bad_annotations(raw, np.array(recording.cues, int), end - start)
    shift = int(start * recording.sfreq)
    return [
        RecordedEvent(cue - shift, label, flaw=REJECTED if is_bad else "")
        for cue, label, is_bad in zip(recording.cues, recording.labels, is_rejected, strict=True)
    ]


def _overlap_bad_annotations(raw: Any, starts: Array, duration_s: float) -> Array:
    """Tell which epochs (n_epochs,) MNE rejects, for an annotation that starts with "bad"."""
    annotations = raw.annotations
    sfreq = raw.info["sfreq"]
    is_bad = np.array([text.lower().startswith("bad") for text in annotations.description], bool)
    bad_starts = annotations.onset[is_bad] - raw.first_samp / sfreq
    bad_ends = bad_starts + annotations.duration[is_bad]
    epoch_starts = starts[:, None] / sfreq
    epoch_ends = (starts[:, None] + round(duration_s * sfreq) + 1) / sfreq  # tmax is inclusive
    return np.asarray(((bad_starts < epoch_ends) & (bad_ends > epoch_starts)).any(axis=1))


def _amplitude_findings(recording: Recording, microvolts_per_unit: float) -> list[Finding]:
    """Warn if the amplitude is implausible for EEG, which suggests a wrong unit."""
    amplitudes = channel_amplitudes(recording.signals, recording.sfreq)
    amplitude = amplitude_without_hum(recording.signals, recording.sfreq, amplitudes)
    if is_possible_amplitude(amplitude):
        return []
    # Undo the assumed unit, and ask which unit would make the stored numbers plausible.
    microvolts_if_stored_in_volts = amplitude * 1e6 / microvolts_per_unit
    return [scale_finding(amplitude, likely_unit(microvolts_if_stored_in_volts, "V"))]


@cache
def moabb_class(name: str) -> type[Dataset]:
    """Make the bciexp class for one of MOABB's datasets, named in any letter case."""
    class_name = match_key(name, _moabb_classes(), "MOABB dataset")
    names = {"name": f"moabb:{class_name}", "class_name": class_name}
    return type(class_name, (MoabbDataset,), {**names, "__doc__": MoabbDataset.__doc__})


def _moabb_classes() -> Mapping[str, Any]:
    with warnings.catch_warnings(action="ignore"):
        from moabb.datasets import fake, utils

    return {cls.__name__: cls for cls in [*utils.dataset_list, fake.FakeDataset]}


def moabb_name_like(name: str) -> str | None:
    """Find the MOABB dataset whose name differs from this one only in case and punctuation.

    This runs for every misspelt dataset name, and importing MOABB takes seconds. So the class
    names are parsed from the source of ``moabb/datasets/__init__.py``.

    >>> [moabb_name_like(name) for name in ("bnci2014-001", "BNCI2014001", "physionett")]
    ['BNCI2014_001', 'BNCI2014_001', None]
    """
    package = find_spec("moabb")
    if package is None or package.origin is None:
        return None
    index = Path(package.origin).parent / "datasets" / "__init__.py"
    text = index.read_text("utf-8") if index.is_file() else ""
    imported = re.findall(r"(?m)^from \.\S* import (\([^)]*\)|.*)", text)
    class_names = sorted(re.findall(r"\b[A-Z]\w+", " ".join(imported)))
    return {_letters_and_digits(cls): cls for cls in class_names}.get(_letters_and_digits(name))


def _letters_and_digits(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


# Our datasets as MOABB's


def to_moabb(
    dataset: Dataset,
    subjects: Subject | Iterable[Subject] | None = None,
    classes: Sequence[str] | None = None,
) -> Any:
    """Wrap a dataset as a MOABB ``BaseDataset``, by default with its usual classes.

    MOABB needs integer subjects, so any other id becomes its 1-based index in the dataset. If two
    subjects would then share a number, every id becomes its index. SSVEP classes become
    frequencies, and P300 classes ``NonTarget`` and ``Target``. MOABB caches results by a dataset's
    ``code``, so all recordings are read here and their hash is added to the code.
    """
    from moabb.datasets.base import BaseDataset

    subjects = dataset.subjects() if subjects is None else dataset.select_subjects(subjects)
    all_subjects = dataset.known_subjects()
    subject_by_number = {
        subject if isinstance(subject, int) else all_subjects.index(subject) + 1: subject
        for subject in subjects
    }
    if len(subject_by_number) < len(subjects):  # an index equals another subject's id
        subject_by_number = {all_subjects.index(subject) + 1: subject for subject in subjects}
    classes = classes or dataset.default_classes or dataset.classes
    labels = [dataset.class_named(name) for name in classes]
    event_names = _event_names(dataset, labels)
    runs_by_subject = {subject: dataset.runs(subject, labels) for subject in subjects}
    code = _dataset_code(dataset, chain.from_iterable(runs_by_subject.values()), event_names)

    def read_subject(_: Any, number: int) -> dict[str, dict[str, Any]]:
        return _raws_by_session(dataset, runs_by_subject[subject_by_number[number]], event_names)

    # These two methods are what MOABB asks a dataset's class to implement.
    namespace = {
        "_get_single_subject_data": read_subject,
        "data_path": lambda *_, **__: [],
        "__doc__": f"bciexp's {dataset.name}.",
    }
    n_sessions = [len({run.session for run in runs}) for runs in runs_by_subject.values()]
    return type(code, (BaseDataset,), namespace)(
        subjects=list(subject_by_number),
        sessions_per_subject=min(n_sessions),
        events={name: number for number, name in enumerate(event_names.values(), 1)},
        code=code,
        interval=list(dataset.window),
        paradigm={"ssvep": "ssvep", "erp": "p300"}.get(dataset.paradigm, "imagery"),
    )


def _event_names(dataset: Dataset, labels: Sequence[str]) -> dict[str, str]:
    """Give each of our labels the name that MOABB's paradigms expect."""
    if dataset.paradigm == "erp" and len(labels) == 2:
        # A class named "target" is the target. Otherwise the second class is.
        nontarget, target = sorted(labels, key=lambda label: label == "target")
        return {nontarget: "NonTarget", target: "Target"}
    frequencies = dataset.frequencies
    return {label: f"{frequencies[label]:g}" if label in frequencies else label for label in labels}


def _dataset_code(dataset: Dataset, runs: Iterable[Run], event_names: Mapping[str, str]) -> str:
    """Make a name such as ``Physionet-3fa9c01b2e``, which differs if the recordings do."""
    name = re.sub(r"[\W_]", "", dataset.name.title(), flags=re.ASCII)
    contents = [[str(run[: len(ADDRESS)]), fingerprint(dataset.read(run))] for run in runs]
    content_hash = digest(contents, list(event_names.items()), list(dataset.window))
    return f"{'Simulated' if dataset.simulated else ''}{name}-{content_hash[:10]}"


def _raws_by_session(
    dataset: Dataset, runs: Iterable[Run], event_names: Mapping[str, str]
) -> dict[str, dict[str, Any]]:
    """Read a subject's runs as MNE objects. MOABB wants sessions and runs numbered from "0"."""
    sessions: dict[object, dict[str, Any]] = defaultdict(dict)
    for run in runs:
        recording = dataset.read(run)
        if any(label in event_names for label in recording.labels):
            raws = sessions[run.session]
            raws[str(len(raws))] = _as_raw(recording, event_names)
    return {str(number): raws for number, raws in enumerate(sessions.values())}


def _as_raw(recording: Recording, event_names: Mapping[str, str]) -> Any:
    """Make an MNE ``Raw`` with an annotation at each cue. Epochs are joined end to end."""
    import mne

    signals = np.asarray(recording.signals, float)
    cues = np.asarray(recording.cues)
    if signals.ndim == 3:
        # Mirrored margins of 1 s keep each trial's neighbours out of its filtered samples.
        # They are longer if the cue lies further before its epoch, as MNE drops a cue outside.
        margin = max(round(recording.sfreq), -cues.min())
        signals = np.pad(signals, ((0, 0), (0, 0), (margin, margin)), "reflect")
        cues = cues + margin + signals.shape[-1] * np.arange(len(signals))
        signals = np.hstack(list(signals))
    info = mne.create_info(list(recording.channels), recording.sfreq, "eeg")
    raw = mne.io.RawArray(signals * 1e-6, info, verbose="error")  # microvolts to volts
    kept = [index for index, label in enumerate(recording.labels) if label in event_names]
    texts = [event_names[recording.labels[index]] for index in kept]
    return raw.set_annotations(mne.Annotations(cues[kept] / recording.sfreq, 0, texts))
