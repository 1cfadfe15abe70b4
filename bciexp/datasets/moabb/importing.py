"""MOABB's datasets, as ``moabb:<Class>``."""

import re
import uuid
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from cachetools import LRUCache

from bciexp.data.amplitudes import (
    channel_sizes,
    is_possible,
    likely_unit,
    size_note,
    size_without_hum,
)
from bciexp.data.appearance import AT_CUES
from bciexp.data.bad_channels import MARKED, without_bad_channels
from bciexp.data.channel_choice import jumping_at_cues
from bciexp.data.download import UNTRUSTED
from bciexp.data.electrodes import pin_names, standard_name
from bciexp.data.events import REJECTED, marked_spans
from bciexp.data.mne_files import annotated_events, to_recording
from bciexp.data.options import BadChannels, BadTrials, Options
from bciexp.data.recording import Event, Reading, Recording, Run, Subject, When
from bciexp.data.units import MICROVOLTS, Unit
from bciexp.datasets.dataset import Dataset
from bciexp.datasets.moabb.offline import Offline, data_folder, moabb_environment
from bciexp.dsp import Array
from bciexp.errors import DataError, SettingError
from bciexp.hashing import digest
from bciexp.settings import match_key

_PARADIGMS = {"imagery": "motor_imagery", "ssvep": "ssvep", "p300": "erp"}
_FAULTS = {
    "BNCI2015_004": "has wrong class names and a window that is mostly fixation. Use bnci2015_004",
    "BNCI2003_004": "is ten times too large and lacks the test trials. Use bcic3_4a",
}
_TRUE_UNITS: dict[str, Unit] = {"Kalunga2016": "mV"}
# MOABB does not list these runs in the order of recording, which their files' names give.
_RUN_NUMBERS = {"PhysionetMI": r"(?i)R(\d+)\.edf$"}
# Without the list of files that MOABB asks its host for, these are found by their names.
_FILE_PATTERNS = {"Stieger2021": "MNE-Stieger2021-data/S{subject}_Session_*.mat"}
_last_subject: LRUCache[str, dict[Run, Recording]] = LRUCache(1)


class MoabbDataset(Dataset):
    """An imagery, SSVEP or P300 dataset of MOABB, read by MOABB.

    Parameters
    ----------
    root : what MOABB knows as MNE_DATA; by default the folder that MNE is set to use, or
        else datasets/moabb
    options : the arguments of MOABB's class
    unit : of the numbers that MOABB reads, where it has that wrong
    bad_channels : what to do with those that are marked as bad, or that jump at the cues
    bad_trials : what to do with those that are marked as bad
    """

    source: str

    def __init__(
        self,
        root: Path | None = None,
        *,
        options: dict[str, Any] | None = None,
        unit: Unit | None = None,
        bad_channels: BadChannels = "drop",
        bad_trials: BadTrials = "drop",
    ) -> None:
        if self.source in _FAULTS:
            raise SettingError(f"MOABB's {self.source} {_FAULTS[self.source]}")
        self.root = root
        self.unit = unit or _TRUE_UNITS.get(self.source)
        self.bad_channels = bad_channels
        self.bad_trials = bad_trials
        self.simulated = self.source.startswith("Fake")
        # Without a seed, a fake dataset would differ at every reading.
        self.options = ({"seed": 0} if self.simulated else {}) | (options or {})
        theirs = self._moabb_dataset()
        if theirs.paradigm not in _PARADIGMS:
            cause = f"{self.name} is a {theirs.paradigm} dataset, not imagery, SSVEP or P300"
            raise SettingError(cause)
        self.paradigm = _PARADIGMS[theirs.paradigm]
        self.classes = tuple(name.lower() for name in theirs.event_id)
        start, end = map(float, theirs.interval)
        # Times count from the start of MOABB's interval, as its tmin and tmax do.
        self.window, self.lead_s = (0.0, end - start), max(start, 0.0)
        if self.paradigm == "ssvep":
            self.frequencies = {
                c: float(c) for c in self.classes if re.fullmatch(r"\d+(\.\d+)?", c)
            }
            self.default_classes = tuple(self.frequencies)
        elif self.paradigm == "erp":  # but an evoked wave is timed from its stimulus
            self.window, self.lead_s = (start, end), 0.0
            if {"nontarget", "target"} <= set(self.classes):
                self.default_classes = ("nontarget", "target")
        self.citation = f"doi:{theirs.doi}" if theirs.doi else ""
        self._instance_id = uuid.uuid4().hex
        self._subjects = list(theirs.subject_list)

    def subjects(self) -> list[Subject]:
        return self._subjects

    def runs(self, subject: Subject, classes: Sequence[str]) -> list[Run]:
        return list(self._recordings(subject))

    def read(self, run: Run) -> Recording:
        return self._recordings(run.subject)[run]

    def remarks(self, subjects: Sequence[Subject]) -> list[str]:
        remarks = []
        if self.unit:
            remarks.append(f"the numbers of {self.source} are read in {self.unit}")
        if self.source in _FILE_PATTERNS:
            remarks.append(
                f"of {self.source}, the sessions are read whose files are here. To be sure of all: "
                f"bciexp datasets fetch {self.name}"
            )
        return remarks

    def fetch(self, subjects: Sequence[Subject], classes: Sequence[str], *, verify: bool) -> int:
        if not self.simulated:
            data_folder(self.root).mkdir(parents=True, exist_ok=True)
        for subject in subjects:
            if verify or not self._files_here(subject):
                self._recordings(subject, offline=False)
        return 0

    def _moabb_dataset(self) -> Any:
        try:
            with warnings.catch_warnings(action="ignore"):
                return _classes()[self.source](**self.options)
        except (TypeError, ValueError) as error:
            raise SettingError(f"MOABB refuses them: {error}", "options") from None

    def _recordings(self, subject: Subject, *, offline: bool = True) -> dict[Run, Recording]:
        """MOABB reads a subject whole, so the last one is kept."""
        key = digest(self.source, repr(self.options), str(self.root), subject, self._instance_id)
        if key not in _last_subject:
            theirs = self._moabb_dataset()
            if offline and (files := self._files_here(subject)):
                theirs.data_path = lambda *_, **__: files
            try:
                with (
                    moabb_environment(self.root, offline),
                    warnings.catch_warnings(action="ignore"),
                ):
                    sessions = theirs.get_data([subject])[subject]
            except (Offline, Exception) as error:
                raise DataError(self._failure(subject, error)) from None
            _last_subject[key] = {
                Run(subject, session, run): self._recording(theirs, raw)
                for session, runs in sessions.items()
                for run, raw in runs.items()
            }
        return _last_subject[key]

    def _files_here(self, subject: Subject) -> list[str]:
        if self.source not in _FILE_PATTERNS:
            return []
        found = data_folder(self.root).glob(_FILE_PATTERNS[self.source].format(subject=subject))
        return sorted(map(str, found), key=lambda name: (len(name), name))

    def _failure(self, subject: Subject, error: BaseException) -> str:
        import requests

        where = f" --data {self.root}" if self.root else ""
        opening = f"MOABB cannot read subject {subject} of {self.source}"
        command = f"bciexp datasets fetch {self.name} --subjects {subject}{where}"
        if isinstance(error, requests.exceptions.SSLError):
            return f"{opening}: {UNTRUSTED}"
        has_folder = data_folder(self.root).is_dir()
        asked_for_a_list = isinstance(error, Offline) and not error.wanted_a_file
        if asked_for_a_list and has_folder and self.source not in _FILE_PATTERNS:
            return (
                f"{opening}: it asks the network first, even where the files are here, and bciexp "
                f"reads offline. Run this once, which keeps a list from Figshare: {command}. For "
                "another host, hand MOABB's get_data() to bciexp.datasets.from_mne"
            )
        absent = (isinstance(error, Offline) or not has_folder) and not self.simulated
        return f"{opening}: {'its files are not here' if absent else error}. Download it: {command}"

    def _recording(self, theirs: Any, raw: Any) -> Recording:
        names = {name: name.lower() for name in theirs.event_id}
        microvolts = MICROVOLTS[self.unit] if self.unit else theirs.unit_factor
        annotations = annotated_events(raw)
        found = to_recording(raw, [event[:2] for event in annotations], names, microvolts)
        start, end = theirs.interval
        is_rejected = _in_bad_spans(raw, np.array(found.cues, int), end - start)
        # MOABB has moved its annotations from the stimuli to the start of the interval.
        moved = int(start * found.sfreq)
        stimuli = [
            Event(cue - moved, label, flaw=REJECTED if is_bad else "")
            for cue, label, is_bad in zip(found.cues, found.labels, is_rejected, strict=True)
        ]
        number = re.search(_RUN_NUMBERS.get(self.source, "(?!)"), str(raw.filenames[0]))
        sizes, notes = channel_sizes(found.signals, found.sfreq), []
        if not is_possible(size := size_without_hum(found.signals, found.sfreq, sizes)):
            notes.append(size_note(size, likely_unit(size * 1e6 / microvolts, "V")))
        pins = pin_names(found.channels)
        recording = replace(
            found,
            channels=[pins.get(name, name) for name in found.channels],
            cues=[event.sample for event in stimuli] if self.paradigm == "erp" else found.cues,
            # One that it moved to before the recording has lost its time.
            labels=[
                "" if cue <= 0 and start < 0 else label
                for cue, label in zip(found.cues, found.labels, strict=True)
            ],
            notes=notes,
            reading=Reading(
                cue_events=stimuli,
                when=When(run_ids=(number[1], "")) if number else None,
                bad_spans=marked_spans(annotations, list(names)),
                keeps_bad_trials=self.bad_trials == "keep",
            ),
        )
        jumping = jumping_at_cues(dict(enumerate(found.signals)), stimuli, found.sfreq)
        marked = set(map(standard_name, raw.info["bads"]))
        bad = {recording.channels[row]: f"it {AT_CUES}" for row in jumping}
        bad |= {pins.get(name, name): MARKED for name in found.channels if name in marked}
        return without_bad_channels(
            recording, bad, Options(bad_channels=self.bad_channels), self.name
        )


def _in_bad_spans(raw: Any, starts: Array, seconds: float) -> Array:
    """Which epochs MNE rejects for an annotation that starts with "bad"."""
    notes, sfreq = raw.annotations, raw.info["sfreq"]
    is_bad = np.array([text.lower().startswith("bad") for text in notes.description], bool)
    onsets = notes.onset[is_bad] - raw.first_samp / sfreq
    first, last = starts[:, None] / sfreq, (starts[:, None] + round(seconds * sfreq) + 1) / sfreq
    return np.asarray(((onsets < last) & (onsets + notes.duration[is_bad] > first)).any(axis=1))


@cache
def moabb_class(name: str) -> type[Dataset]:
    source = match_key(name, _classes(), "MOABB dataset")
    attributes = {"name": f"moabb:{source}", "source": source, "__doc__": MoabbDataset.__doc__}
    return type(source, (MoabbDataset,), attributes)


def _classes() -> Mapping[str, Any]:
    with warnings.catch_warnings(action="ignore"):
        from moabb.datasets import fake, utils

    return {cls.__name__: cls for cls in [*utils.dataset_list, fake.FakeDataset]}
