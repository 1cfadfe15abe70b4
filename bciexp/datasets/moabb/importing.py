"""MOABB's datasets, as ``moabb:<Class>``."""

import os
import re
import sys
import threading
import uuid
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from cachetools import LRUCache

from bciexp.datasets.base import Dataset
from bciexp.errors import DataError, SettingError
from bciexp.hashing import digest
from bciexp.io.mne_files import annotated_events, to_recording
from bciexp.io.recording import Recording, Run, Subject
from bciexp.settings import match_key

_PARADIGMS = {"imagery": "motor_imagery", "ssvep": "ssvep"}
_FAULTS = {
    "BNCI2015_004": "has wrong class names and a window that is mostly fixation. Use bnci2015_004",
    "BNCI2003_004": "is ten times too large and lacks the test trials. Use bcic3_4a",
}
_last_subject: LRUCache[str, dict[Run, Recording]] = LRUCache(1)
_offline = threading.local()


class MoabbDataset(Dataset):
    """An imagery or SSVEP dataset of MOABB, read by MOABB.

    Parameters
    ----------
    root : what MOABB knows as MNE_DATA; by default the folder that MNE is set to use, or
        else datasets/moabb
    options : the arguments of MOABB's class
    """

    source: str

    def __init__(self, root: Path | None = None, *, options: dict[str, Any] | None = None) -> None:
        self.root = root
        self.simulated = self.source.startswith("Fake")
        # Without a seed, a fake dataset would differ at every reading.
        self.options = ({"seed": 0} if self.simulated else {}) | (options or {})
        theirs = self._theirs()
        if theirs.paradigm not in _PARADIGMS:
            raise SettingError(f"{self.name} is a {theirs.paradigm} dataset, not imagery or SSVEP")
        self.paradigm = _PARADIGMS[theirs.paradigm]
        self.classes = tuple(name.lower() for name in theirs.event_id)
        if self.paradigm == "ssvep":
            self.frequencies = {
                c: float(c) for c in self.classes if re.fullmatch(r"\d+(\.\d+)?", c)
            }
            self.default_classes = tuple(self.frequencies)
        self.window = (0.0, float(theirs.interval[1] - theirs.interval[0]))
        self.citation = f"doi:{theirs.doi}" if theirs.doi else ""
        self._opened = uuid.uuid4().hex
        self._subjects = list(theirs.subject_list)

    def subjects(self) -> list[Subject]:
        return self._subjects

    def runs(self, subject: Subject, classes: Sequence[str]) -> list[Run]:
        return list(self._recordings(subject))

    def read(self, run: Run) -> Recording:
        return self._recordings(run.subject)[run]

    def notes(self, subjects: Sequence[Subject]) -> list[str]:
        return [f"MOABB's {self.source} {_FAULTS[self.source]}"] if self.source in _FAULTS else []

    def fetch(self, subjects: Sequence[Subject], classes: Sequence[str], *, verify: bool) -> int:
        if not self.simulated:
            _folder(self.root).mkdir(parents=True, exist_ok=True)
        for subject in subjects:
            self._recordings(subject, offline=False)
        return 0

    def _theirs(self) -> Any:
        try:
            with warnings.catch_warnings(action="ignore"):
                return _classes()[self.source](**self.options)
        except (TypeError, ValueError) as error:
            raise SettingError(f"MOABB refuses them: {error}", "options") from None

    def _recordings(self, subject: Subject, *, offline: bool = True) -> dict[Run, Recording]:
        """MOABB reads a subject whole, so the last one is kept."""
        key = digest(self.source, repr(self.options), str(self.root), subject, self._opened)
        if key not in _last_subject:
            theirs = self._theirs()
            try:
                with _configured(self.root, offline), warnings.catch_warnings(action="ignore"):
                    sessions = theirs.get_data([subject])[subject]
            except (_Offline, Exception) as error:
                where = f" --data {self.root}" if self.root else ""
                absent = isinstance(error, _Offline) or not _folder(self.root).is_dir()
                cause = "its files are not here" if absent and not self.simulated else error
                raise DataError(
                    f"MOABB cannot read subject {subject} of {self.source}: {cause}. Download it: "
                    f"bciexp datasets fetch {self.name} --subjects {subject}{where}"
                ) from None
            names = {name: name.lower() for name in theirs.event_id}
            _last_subject[key] = {
                Run(subject, session, run): to_recording(
                    raw, annotated_events(raw), names, theirs.unit_factor
                )
                for session, runs in sessions.items()
                for run, raw in runs.items()
            }
        return _last_subject[key]


@cache
def moabb_class(name: str) -> type[Dataset]:
    source = match_key(name, _classes(), "MOABB dataset")
    attributes = {"name": f"moabb:{source}", "source": source, "__doc__": MoabbDataset.__doc__}
    return type(source, (MoabbDataset,), attributes)


def _classes() -> Mapping[str, Any]:
    with warnings.catch_warnings(action="ignore"):
        from moabb.datasets import fake, utils

    return {cls.__name__: cls for cls in [*utils.dataset_list, fake.FakeDataset]}


class _Offline(BaseException):
    """Not an `Exception`, which MOABB's downloader would catch and try again."""


def _folder(root: Path | None) -> Path:
    """Left to itself, MOABB would make a folder and a settings file in the user's home."""
    import mne

    usual = Path.home() / "mne_data"
    default = usual if usual.is_dir() else Path("datasets", "moabb")
    return Path(root or mne.get_config("MNE_DATA") or default).expanduser().absolute()


@contextmanager
def _configured(root: Path | None, offline: bool) -> Iterator[None]:
    """MOABB has no switch against downloads, so this thread's connections are refused."""
    import mne

    # A setting for one dataset would override MNE_DATA, and with it the root that was asked for.
    own = [key for key in mne.get_config() if re.fullmatch(r"MNE_DATASETS_\w+_PATH", key)]
    changes = dict.fromkeys(["MNE_DATA", *own * bool(root)], str(_folder(root)))
    # Its default provider goes to the network even when the files are here.
    changes["MOABB_DOWNLOAD_PROVIDER"] = os.environ.get("MOABB_DOWNLOAD_PROVIDER", "upstream")
    before = dict(os.environ)
    os.environ.update(changes)
    _watch_sockets()
    _offline.on = offline
    try:
        yield
    finally:
        _offline.on = False
        for name in changes:
            os.environ.pop(name, None)
            os.environ.update({name: before[name]} if name in before else {})


@cache
def _watch_sockets() -> None:
    def refuse(event: str, _: object) -> None:
        if event in ("socket.getaddrinfo", "socket.connect") and getattr(_offline, "on", False):
            raise _Offline

    sys.addaudithook(refuse)
