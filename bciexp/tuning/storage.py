"""Where studies persist."""

import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import optuna
from filelock import FileLock
from optuna.storages.journal import JournalFileBackend

from bciexp.errors import StorageError, without_secrets

FORMAT = 1


@contextmanager
def stored_study(
    storage: str | None, name: str, directions: Sequence[optuna.study.StudyDirection]
) -> Iterator[optuna.Study]:
    """Open or make a study: at a URL, in its own journal in a folder, or for None in memory.

    Trials are added only once they have finished, so a killed one leaves no trace.
    """
    with ExitStack() as stack:
        try:
            backend: Any = storage
            if storage is not None and "://" not in storage:
                backend = _journal(journal_path(storage, name), stack)
            with ExitStack() as creating:
                if storage is not None and storage.startswith("sqlite:///"):
                    # Workers that open a new database together would race to make its tables.
                    creating.enter_context(FileLock(storage.removeprefix("sqlite:///") + ".lock"))
                if isinstance(backend, str):
                    backend = optuna.storages.RDBStorage(backend)
                    stack.callback(backend.engine.dispose)
                study = optuna.create_study(
                    storage=backend, study_name=name, directions=directions, load_if_exists=True
                )
            if "bciexp.format" not in study.user_attrs:
                study.set_user_attr("bciexp.format", FORMAT)
        except Exception as error:
            where = storage if "://" in str(storage) else journal_path(str(storage), name)
            cause = str(error).strip().partition("\n")[0]
            raise StorageError(
                without_secrets(f"cannot open the study at {where} ({cause}). ")
                + "Repair or remove it, or choose another tuning.storage"
            ) from None
        yield study


def journal_path(folder: str, name: str) -> Path:
    return Path(folder).expanduser() / (re.sub(r"[^\w-]+", "_", name)[-100:] + ".log")


def _journal(path: Path, stack: ExitStack) -> optuna.storages.JournalStorage:
    """Optuna's own lock outlives a killed process by 30 s; the system frees this one at once."""
    path.parent.mkdir(parents=True, exist_ok=True)
    stack.enter_context(FileLock(path.with_suffix(".lock")))
    lock: Any = _Held()
    with path.open("a+b") as stream:
        stream.seek(0)
        stream.truncate(stream.read().rfind(b"\n") + 1)  # a line that a kill cut short
    return optuna.storages.JournalStorage(JournalFileBackend(str(path), lock))


class _Held:
    """Stands for the lock that is held for as long as the study is open."""

    def acquire(self) -> bool:
        return True

    def release(self) -> None:
        pass
