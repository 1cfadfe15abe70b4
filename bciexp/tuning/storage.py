"""Where studies persist, and how several processes share one."""

import json
import os
import re
import socket
import time
import uuid
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from itertools import takewhile
from pathlib import Path
from typing import Any

import optuna
import psutil
import sqlalchemy
from filelock import FileLock
from optuna.storages.journal import JournalFileBackend
from optuna.trial import FrozenTrial

from bciexp.errors import StorageError, cause_of, without_secrets

FORMAT = 1
_CLAIM, _BEGUN = "bciexp.claim.", "bciexp.begun"
_GIVING_WAY_S = 0.5


class StoredStudy:
    """Trials are added only once they have finished, so a killed one leaves no trace.

    In a database, each process says which settings it is working on, and the others avoid those.
    A journal has one process at a time.
    """

    def __init__(self, study: optuna.Study, where: str, *, shared: bool) -> None:
        self._study = study
        self._where = where
        self._shared = shared
        self._owner = uuid.uuid4().hex

    def name_objectives(self, names: Sequence[str]) -> None:
        """For optuna-dashboard."""
        with _as_storage_error(self._where), warnings.catch_warnings(action="ignore"):
            if self._study.metric_names is None:
                self._study.set_metric_names([f"selection score ({names[0]})", *names[1:]])

    @property
    def begun(self) -> str:
        """A mark that no other study has, even one of the same name."""
        with _as_storage_error(self._where):
            return str(self._study.user_attrs[_BEGUN])

    def finished(self) -> list[FrozenTrial]:
        with _as_storage_error(self._where):
            trials = self._study.get_trials(deepcopy=False)
        return [trial for trial in trials if "attempt" in trial.user_attrs]

    def add(self, trial: FrozenTrial) -> None:
        with _as_storage_error(self._where):
            self._study.add_trial(trial)

    def claimed(self) -> dict[str, str]:
        """The settings that other processes work on, as keys, each with its owner."""
        if not self._shared:
            return {}
        with _as_storage_error(self._where):
            claims = {k: v for k, v in self._study.user_attrs.items() if k.startswith(_CLAIM)}
        return {
            claim["settings"]: name
            for name, claim in sorted(claims.items(), reverse=True)
            if name != _CLAIM + self._owner and not _is_dead(claim)
        }

    def claim(self, settings: str) -> bool:
        """Whether no other process works on these settings.

        Of two that claim them at once, one gives way and the other waits for that. A rival that
        stays has claimed them earlier.
        """
        if not self._shared:
            return True
        claim = {"settings": settings, "host": socket.gethostname(), "pid": os.getpid()}
        with _as_storage_error(self._where):
            self._study.set_user_attr(_CLAIM + self._owner, claim)
        deadline = time.monotonic() + _GIVING_WAY_S
        while rival := self.claimed().get(settings):
            if rival < _CLAIM + self._owner or time.monotonic() > deadline:
                return False
            time.sleep(0.01)
        return True


@contextmanager
def stored_study(
    storage: str | None, name: str, directions: Sequence[optuna.study.StudyDirection]
) -> Iterator[StoredStudy]:
    """Open or make a study: at a URL, in its own journal in a folder, or for None in memory."""
    is_url = "://" in str(storage)
    where = str(storage if is_url or storage is None else journal_path(storage, name))
    with ExitStack() as stack:
        with _as_storage_error(where):
            backend: Any = None
            if storage is not None:
                backend = _database(storage, stack) if is_url else _journal(Path(where), stack)
            study = _opened(backend, name, directions, shared=is_url)
        yield StoredStudy(study, where, shared=is_url)


def _opened(
    backend: Any, name: str, directions: Sequence[optuna.study.StudyDirection], *, shared: bool
) -> optuna.Study:
    try:
        study = optuna.create_study(storage=backend, study_name=name, directions=directions)
    except optuna.exceptions.DuplicatedStudyError:
        study = optuna.load_study(storage=backend, study_name=name)
        # Another process may have just made it, and be about to mark it.
        deadline = time.monotonic() + (5 if shared else 0)
        while "bciexp.format" not in study.user_attrs and time.monotonic() < deadline:
            time.sleep(0.05)
    known = study.user_attrs
    for key, value in {_BEGUN: uuid.uuid4().hex, "bciexp.format": FORMAT}.items():
        if key not in known:
            study.set_user_attr(key, value)
    return study


def journal_path(folder: str, name: str) -> Path:
    return Path(folder).expanduser() / (
        re.sub(r"[^\w-]+", "_", name, flags=re.ASCII)[-100:] + ".log"
    )


@contextmanager
def _as_storage_error(where: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # each back end has its own kinds
        raise StorageError(
            f"cannot use the study at {without_secrets(where)} ({cause_of(error)}). "
            "Its finished search trials are kept: repair it, or choose another tuning.storage"
        ) from None


def _database(url: str, stack: ExitStack) -> optuna.storages.RDBStorage:
    """Processes that open a new database together race to make its tables."""
    file = url.removeprefix("sqlite:///")
    with FileLock(f"{file}.lock") if file != url else nullcontext():
        for wait in (0.5, 1, 2):
            try:
                storage = optuna.storages.RDBStorage(url)
                break
            except (sqlalchemy.exc.DBAPIError, RuntimeError, AssertionError):
                time.sleep(wait * (1 + os.getpid() % 7 / 7))
        else:
            storage = optuna.storages.RDBStorage(url)
    stack.callback(storage.engine.dispose)
    stack.callback(storage.remove_session)
    return storage


def _journal(path: Path, stack: ExitStack) -> optuna.storages.JournalStorage:
    """Optuna's own lock outlives a killed process by 30 s; the system frees this one at once."""
    path.parent.mkdir(parents=True, exist_ok=True)
    stack.enter_context(FileLock(path.with_suffix(".lock")))
    with path.open("a+b") as stream:
        stream.seek(0)
        lines = stream.readlines()
        # Trials are a line each and repeatable, so those from a cut or damaged line on run again.
        if len(whole := list(takewhile(_is_whole, lines))) < len(lines) - 1:
            path.with_suffix(".damaged").write_bytes(b"".join(lines))
        stream.truncate(sum(map(len, whole)))
    return optuna.storages.JournalStorage(_Journal(path))


def _is_whole(line: bytes) -> bool:
    try:
        return line.endswith(b"\n") and "op_code" in json.loads(line)
    except (ValueError, TypeError):
        return False


def _is_dead(claim: dict[str, Any]) -> bool:
    """Only a process on this machine can be known to be gone."""
    if claim["host"] != socket.gethostname():
        return False
    return claim["pid"] == os.getpid() or not psutil.pid_exists(claim["pid"])


class _Journal(JournalFileBackend):
    """One that is locked for as long as the study is open.

    A line is safe from a kill once it is written. Optuna's own waits for the disk after each,
    which can take as long as a search trial. This waits at most once a second: a trial that a
    power cut loses runs again.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(str(path))
        self._path, self._synced = path, time.monotonic()

    def append_logs(self, logs: list[dict[str, Any]]) -> None:
        with self._path.open("ab") as stream:
            for log in logs:
                stream.write(json.dumps(log, separators=(",", ":")).encode() + b"\n")
            if time.monotonic() - self._synced > 1:
                stream.flush()
                os.fsync(stream.fileno())
                self._synced = time.monotonic()
