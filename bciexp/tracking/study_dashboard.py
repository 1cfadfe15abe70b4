"""The server of `bciexp ui --studies`: optuna-dashboard, showing the hyperparameter searches.

Each search is an Optuna study. The studies are in a database, or in a folder with one journal
(Optuna's log file) for each study. The dashboard takes only one storage, so a folder's journals are
copied into one storage in memory.
"""

import logging
import threading
import warnings
from collections.abc import Callable
from contextlib import suppress
from copy import deepcopy
from pathlib import Path
from typing import Any

import optuna
from optuna.storages.journal import JournalFileBackend
from werkzeug.serving import make_server

from bciexp.cache_folder import cache_folder
from bciexp.errors import BciexpError, InstallError, cause_of, without_secrets
from bciexp.tracking.store import Store
from bciexp.tracking.ui_server import HOST, allowed_hosts, listen_on
from bciexp.tracking.views import LATEST_STORAGE_TAG


def latest_storage(store: Store) -> str:
    """Return where the latest command with a search kept its studies; by default the cache."""
    storage_by_launch_time = {0: ""}  # an empty storage means the cache
    if store.file is None or store.file.is_file():
        with suppress(Exception):  # if MLflow fails, fall back on the cache
            for experiment in store.connect().search_experiments():
                if LATEST_STORAGE_TAG in experiment.tags:
                    launch_time, _, storage = experiment.tags[LATEST_STORAGE_TAG].partition(" ")
                    storage_by_launch_time[int(launch_time)] = storage
    storage = storage_by_launch_time[max(storage_by_launch_time)]
    if "***" in storage:  # a password is masked before it is logged
        raise BciexpError(
            f"the studies are at {storage}. Give --storage that URL with its password"
        )
    return storage or str(cache_folder() / "studies")


def serve_studies(storage: str, port: int, on_ready: Callable[[str], None]) -> None:
    """Serve the dashboard until interrupted. ``storage`` is a folder or a database's URL."""
    try:
        from optuna_dashboard import wsgi
    except ImportError:
        raise InstallError("--studies needs its dashboard: pip install optuna-dashboard") from None
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    mirror = None if "://" in storage else JournalMirror(Path(storage).expanduser())
    dashboard = wsgi(mirror.storage if mirror else _open_database(storage))
    if mirror and mirror.refresh() == 0:
        raise BciexpError(
            f"there is no study in {storage}. Run `bciexp tune` first, or name the "
            "experiment's tuning.storage with --storage"
        )

    def app(request: dict[str, Any], start_response: Any) -> Any:
        if request.get("HTTP_HOST") not in allowed_hosts(port):
            start_response("403 Forbidden", [])
            return []
        if mirror and request["PATH_INFO"].startswith("/api/"):
            mirror.refresh()
        return dashboard(request, start_response)

    logging.getLogger("werkzeug").setLevel(logging.ERROR)  # otherwise it prints every request
    with listen_on(port) as listener:
        server = make_server(HOST, port, app, threaded=True, fd=listener.fileno())
        on_ready(f"http://{HOST}:{port}/dashboard")
        server.serve_forever()


class JournalMirror:
    """A copy of a folder's studies in one storage in memory. The journals are only read."""

    def __init__(self, folder: Path) -> None:
        self.storage = optuna.storages.InMemoryStorage()
        self._folder = folder
        self._n_bytes_copied: dict[Path, int] = {}
        self._lock = threading.Lock()

    def refresh(self) -> int:
        """Copy the search trials that are new, and return the number of studies."""
        with self._lock:
            for journal in sorted(self._folder.glob("*.log")):
                with suppress(Exception):  # the file is not a journal, or its study was deleted
                    self._copy_new_trials(journal)
            return len(self._n_bytes_copied)

    def _copy_new_trials(self, journal: Path) -> None:
        n_bytes = journal.stat().st_size
        if n_bytes == self._n_bytes_copied.get(journal, 0):
            return
        storage = optuna.storages.JournalStorage(JournalFileBackend(str(journal)))
        study = optuna.load_study(study_name=None, storage=storage)
        copy = optuna.create_study(
            storage=self.storage,
            study_name=study.study_name,
            directions=study.directions,
            load_if_exists=True,
        )
        if study.metric_names:
            with warnings.catch_warnings(action="ignore"):
                copy.set_metric_names(study.metric_names)
        n_copied = len(copy.get_trials(deepcopy=False))
        for trial in map(deepcopy, study.get_trials(deepcopy=False)[n_copied:]):
            # "attempt" is bciexp's full record of the trial. Show only two short fields of it.
            attempt = trial.user_attrs.pop("attempt", {})
            for name in ("channels", "error"):
                if attempt.get(name):
                    trial.user_attrs[name] = attempt[name]
            copy.add_trial(trial)
        self._n_bytes_copied[journal] = n_bytes


def _open_database(url: str) -> optuna.storages.BaseStorage:
    try:
        if url.startswith("sqlite:///"):
            Path(url.removeprefix("sqlite:///")).stat()  # raises, where SQLite would make a file
        return optuna.storages.RDBStorage(url, skip_table_creation=True)
    except Exception as error:  # each database driver has its own exception types
        cause = f"cannot open the studies at {without_secrets(url)} ({cause_of(error)})"
        raise BciexpError(f"{cause}. Check --storage") from None
