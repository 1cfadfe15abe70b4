"""optuna-dashboard over a folder of journals, or over a database, on loopback."""

import json
import threading
import warnings
from collections.abc import Callable
from contextlib import suppress
from copy import deepcopy
from pathlib import Path
from socketserver import ThreadingMixIn
from typing import Any
from wsgiref.simple_server import WSGIRequestHandler, WSGIServer

import optuna
from optuna.storages.journal import BaseJournalBackend

from bciexp.errors import BciexpError, InstallError, cause_of, without_secrets
from bciexp.folders import cache_folder
from bciexp.loopback import HOST, listening
from bciexp.tracking.store import Store
from bciexp.tracking.view import LATEST_STORAGE_TAG


def latest_storage(store: Store) -> str:
    """Where the latest launch with a search kept its studies; by default in the cache."""
    found = ["0 "]
    if store.file is None or store.file.is_file():
        with suppress(Exception):  # the studies do not need MLflow
            found += [
                e.tags.get(LATEST_STORAGE_TAG, "0 ") for e in store.connect().search_experiments()
            ]
    storage = max(found, key=lambda own: int(own.partition(" ")[0])).partition(" ")[2]
    if "***" in storage:
        raise BciexpError(
            f"the studies are at {storage}. Give --storage that URL with its password"
        )
    return storage or str(cache_folder() / "studies")


def serve_studies(storage: str, port: int, on_ready: Callable[[str], None]) -> None:
    """Run until interrupted. ``storage`` is a folder of journals, or a database's URL."""
    try:
        from optuna_dashboard import wsgi
    except ImportError:
        raise InstallError("--studies needs its dashboard: pip install optuna-dashboard") from None
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    mirror = None if "://" in storage else Mirror(Path(storage).expanduser())
    pages = wsgi(mirror.storage if mirror else _database(storage))
    if mirror and not mirror.refresh():
        raise BciexpError(
            f"there is no study in {storage}. Run `bciexp tune` first, or name the "
            "experiment's tuning.storage with --storage"
        )

    def app(request: dict[str, Any], answer: Any) -> Any:
        # Another site's page could otherwise reach it under that site's own name.
        if request.get("HTTP_HOST") not in (f"{HOST}:{port}", f"localhost:{port}"):
            answer("403 Forbidden", [])
            return []
        if mirror and request["PATH_INFO"].startswith("/api/"):
            mirror.refresh()
        return pages(request, answer)

    with _Server((HOST, port), _QuietHandler, bind_and_activate=False) as server:
        server.socket.close()
        server.socket, server.server_name, server.server_port = listening(port), HOST, port
        server.setup_environ()
        server.set_app(app)
        on_ready(f"http://{HOST}:{port}/dashboard")
        server.serve_forever()


class Mirror:
    """Every journal's study in one storage in memory. The journals are only read, and may grow."""

    def __init__(self, folder: Path) -> None:
        self.storage = optuna.storages.InMemoryStorage()
        self._folder = folder
        self._seen: dict[Path, tuple[int, int]] = {}  # a journal's size, and its trials so far
        self._lock = threading.Lock()

    def refresh(self) -> int:
        """Take in what is new, and return the number of journals."""
        with self._lock:
            for path in sorted(self._folder.glob("*.log")):
                with suppress(Exception):  # it is no journal, or the user has removed its study
                    self._take_in(path)
            return len(self._seen)

    def _take_in(self, path: Path) -> None:
        size, (known, count) = path.stat().st_size, self._seen.get(path, (0, 0))
        if size == known:
            return
        study = optuna.load_study(
            study_name=None, storage=optuna.storages.JournalStorage(_ReadOnlyJournal(path))
        )
        copy = optuna.create_study(
            storage=self.storage,
            study_name=study.study_name,
            directions=study.directions,
            load_if_exists=True,
        )
        if study.metric_names:
            with warnings.catch_warnings(action="ignore"):
                copy.set_metric_names(study.metric_names)
        trials = study.get_trials(deepcopy=False)
        for trial in map(deepcopy, trials[count:]):
            attempt = trial.user_attrs.pop("attempt", {})
            trial.user_attrs |= {k: attempt[k] for k in ("channels", "error") if attempt.get(k)}
            copy.add_trial(trial)
        self._seen[path] = size, len(trials)


class _ReadOnlyJournal(BaseJournalBackend):
    """A journal's whole lines, as they are now."""

    def __init__(self, path: Path) -> None:
        self._logs = []
        with suppress(ValueError):
            for line in path.read_bytes().split(b"\n")[:-1]:
                self._logs.append(json.loads(line))

    def read_logs(self, log_number_from: int) -> list[dict[str, Any]]:
        return self._logs[log_number_from:]

    def append_logs(self, logs: list[dict[str, Any]]) -> None:
        raise PermissionError("a journal is only read here")


def _database(url: str) -> optuna.storages.BaseStorage:
    try:
        if url.startswith("sqlite:///"):
            Path(url.removeprefix("sqlite:///")).stat()
        return optuna.storages.RDBStorage(url, skip_table_creation=True)
    except Exception as error:  # each back end has its own kinds
        cause = f"cannot open the studies at {without_secrets(url)} ({cause_of(error)})"
        raise BciexpError(f"{cause}. Check --storage") from None


class _Server(ThreadingMixIn, WSGIServer):
    daemon_threads = True


class _QuietHandler(WSGIRequestHandler):
    def log_message(self, format: str, *args: Any) -> None:
        pass
