"""Keeps Optuna studies in a storage, so that they resume and optuna-dashboard can open them.

By default each study has a *journal*: Optuna's append-only log file, which one process uses at a
time. With a database URL, several processes share a study. Each then *claims* the *point* (the
combination of settings) that it works on, and the others avoid that point. A `SearchTrial` is
bciexp's own record of an Optuna trial.
"""

import json
import os
import re
import secrets
import socket
import time
import uuid
import warnings
from base64 import b64decode, b64encode
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from copy import copy
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np
import optuna
import psutil
import sqlalchemy
from filelock import FileLock
from optuna.distributions import distribution_to_json, json_to_distribution
from optuna.storages.journal import JournalFileBackend
from optuna.trial import FrozenTrial, TrialState

from bciexp.dsp import Array
from bciexp.errors import StorageError, cause_of, without_secrets
from bciexp.tuning.history import SearchTrial

# The version of what bciexp stores in a study. Version 1 has the metric as a trial's value, all
# the sampler's params as its params, and no predictions.
FORMAT = 2

# The user attributes of a stored study, and of each of its trials.
_FORMAT_KEY = "bciexp.format"
_STUDY_ID_KEY = "bciexp.begun"
_CLAIM_PREFIX = "bciexp.claim."
_SEARCH_TRIAL_KEY = "attempt"
_TRANSIENT_KEY = "may_pass"  # the stored name of `is_transient`: a failure that a retry may fix
# A trial's system attributes, which optuna-dashboard does not show.
_VALUES_KEY = "bciexp.values"
_DISTRIBUTIONS_KEY = "bciexp.distributions"

_RIVAL_WAIT_S = 0.5  # for another process to withdraw its claim on the same point
_CREATION_WAIT_S = 5  # for another process to finish creating a study
_SYNC_EVERY_S = 1
_CONNECT_WAITS_S = (0.5, 1, 2)


def to_stored(
    trial: FrozenTrial, search_trial: SearchTrial, values: Array | None, subsets: Sequence[str]
) -> FrozenTrial:
    """Return an Optuna trial as it is stored: with its `SearchTrial` and its decision values.

    The params that only encode one of the ``subsets`` of channels mean nothing to a user, so they
    are put out of sight.
    """
    record = dict(vars(search_trial))
    record[_TRANSIENT_KEY] = record.pop("is_transient")
    prefixes = tuple(f"{name}." for name in subsets)
    hidden = [n for n in trial.params if n.startswith(prefixes) and not n.endswith(".size")]
    stored = copy(trial)
    if search_trial.state == "failed":
        stored.state = TrialState.FAIL
    stored.params = {name: value for name, value in trial.params.items() if name not in hidden}
    stored.distributions = {name: trial.distributions[name] for name in stored.params}
    stored.user_attrs = {_SEARCH_TRIAL_KEY: record}
    stored.system_attrs = {
        **{key: value for key, value in trial.system_attrs.items() if key != "fixed_params"},
        _DISTRIBUTIONS_KEY: {
            name: distribution_to_json(trial.distributions[name]) for name in hidden
        },
        _VALUES_KEY: "" if values is None else b64encode(values.astype("<f4").tobytes()).decode(),
    }
    return stored


def as_sampled(stored: FrozenTrial) -> FrozenTrial:
    """Undo `to_stored`, for the sampler."""
    search_trial = search_trial_of(stored)
    hidden = stored.system_attrs[_DISTRIBUTIONS_KEY]
    trial = copy(stored)
    trial.state = sampled_state(search_trial)
    trial.params = stored.params | {name: search_trial.params[name] for name in hidden}
    trial.distributions = stored.distributions | {
        n: json_to_distribution(hidden[n]) for n in hidden
    }
    trial.user_attrs = {}
    trial.system_attrs = stored.system_attrs | {_VALUES_KEY: ""}
    return trial


def sampled_state(trial: SearchTrial) -> TrialState:
    """Return the state in which the sampler learns most from a search trial.

    It ignores failed trials, and ranks pruned ones below all others. So a failure of the settings
    passes for pruned, and a pruned trial with an estimate of its score for complete.
    """
    if trial.smooth_score is not None:
        return TrialState.COMPLETE
    return TrialState.FAIL if trial.is_transient else TrialState.PRUNED


def values_of(stored: FrozenTrial, n_classes: int) -> Array:
    """Return a complete trial's decision values (n_classes, n_trials) on the inner folds."""
    return np.frombuffer(b64decode(stored.system_attrs[_VALUES_KEY]), "<f4").reshape(n_classes, -1)


def search_trial_of(trial: FrozenTrial) -> SearchTrial:
    """Return what `to_stored` has put on an Optuna trial."""
    values = dict(trial.user_attrs[_SEARCH_TRIAL_KEY])
    values["is_transient"] = values.pop(_TRANSIENT_KEY)
    return SearchTrial(**values)


class StoredStudy:
    """An open study. A search trial is added only when it has finished, so none is left half done.

    ``location`` is the journal's path or the database's URL, for messages.
    """

    def __init__(self, study: optuna.Study, location: str, *, is_shared: bool) -> None:
        self._study = study
        self._location = location
        self.is_shared = is_shared
        # Each process keeps its current claim in one user attribute, of this random name.
        self._our_claim_name = _CLAIM_PREFIX + uuid.uuid4().hex

    def name_objectives(self, names: Sequence[str]) -> None:
        """Label the objectives for optuna-dashboard."""
        with _as_storage_error(self._location), warnings.catch_warnings(action="ignore"):
            if self._study.metric_names is None:
                kind = "selection" if names[1:] else "smooth"
                self._study.set_metric_names([f"{kind} score ({names[0]})", *names[1:]])

    @property
    def study_id(self) -> str:
        """The study's random id, which differs even between studies of the same name."""
        with _as_storage_error(self._location):
            return str(self._study.user_attrs[_STUDY_ID_KEY])

    def finished(self) -> list[FrozenTrial]:
        """List the trials that bciexp has added, in the order of the storage."""
        with _as_storage_error(self._location):
            trials = self._study.get_trials(deepcopy=False)
        return [trial for trial in trials if _SEARCH_TRIAL_KEY in trial.user_attrs]

    def add(self, trial: FrozenTrial) -> None:
        with _as_storage_error(self._location):
            self._study.add_trial(trial)

    def claimed(self) -> dict[str, str]:
        """Return the claims of other live processes, as {point key: "bciexp.claim.<random id>"}.

        If several claim one point, it maps to the name that sorts first, which wins in `claim`.
        """
        if not self.is_shared:
            return {}
        with _as_storage_error(self._location):
            attributes = self._study.user_attrs
        name_by_point = {}
        for name in sorted(attributes, reverse=True):  # so that the lowest name is written last
            is_rival_claim = name.startswith(_CLAIM_PREFIX) and name != self._our_claim_name
            if is_rival_claim and not _is_dead(attributes[name]):
                point_key = attributes[name]["settings"]
                name_by_point[point_key] = name
        return name_by_point

    def claim(self, point_key: str) -> bool:
        """Claim a point for this process, and say whether no other works on it.

        If two processes claim a point at once, the claim whose name sorts first wins. The loser
        withdraws by claiming another point, and the winner waits for that. A rival that does not
        withdraw in time had claimed the point earlier and is working on it, so it keeps the point.
        """
        if not self.is_shared:
            return True
        claim = {"settings": point_key, "host": socket.gethostname(), "pid": os.getpid()}
        with _as_storage_error(self._location):
            self._study.set_user_attr(self._our_claim_name, claim)
        deadline = time.monotonic() + _RIVAL_WAIT_S
        while rival_claim_name := self.claimed().get(point_key):
            if rival_claim_name < self._our_claim_name or time.monotonic() > deadline:
                return False
            time.sleep(0.01)
        return True


@contextmanager
def stored_study(
    storage: str | None, name: str, directions: Sequence[optuna.study.StudyDirection]
) -> Iterator[StoredStudy]:
    """Open or make a study. ``storage`` is a URL, a folder for its journal, or None for memory."""
    is_url = "://" in str(storage)
    location = str(storage if is_url or storage is None else journal_path(storage, name))
    with ExitStack() as stack:
        with _as_storage_error(location):
            backend: optuna.storages.BaseStorage | None = None
            if is_url:
                backend = _open_database(location, stack)
            elif storage is not None:
                backend = _open_journal(Path(location), stack)
            study = _open_study(backend, name, directions, is_shared=is_url)
        yield StoredStudy(study, location, is_shared=is_url)


def journal_path(folder: str, study_name: str) -> Path:
    """Return a study's journal. A long name keeps its end, where its hash is."""
    stem = re.sub(r"[^\w-]+", "_", study_name, flags=re.ASCII)[-100:]
    return Path(folder).expanduser() / f"{stem}.log"


def _open_study(
    backend: optuna.storages.BaseStorage | None,
    name: str,
    directions: Sequence[optuna.study.StudyDirection],
    *,
    is_shared: bool,
) -> optuna.Study:
    try:
        study = optuna.create_study(storage=backend, study_name=name, directions=directions)
    except optuna.exceptions.DuplicatedStudyError:
        assert backend is not None
        study = optuna.load_study(storage=backend, study_name=name)
        # Another process may have just created the study, and not yet set its attributes.
        deadline = time.monotonic() + (_CREATION_WAIT_S if is_shared else 0)
        while _FORMAT_KEY not in study.user_attrs and time.monotonic() < deadline:
            time.sleep(0.05)
    # The format is set last, as other processes take it as the sign that the study is ready.
    attributes = study.user_attrs
    for key, value in {_STUDY_ID_KEY: uuid.uuid4().hex, _FORMAT_KEY: FORMAT}.items():
        if key not in attributes:
            study.set_user_attr(key, value)
    return study


@contextmanager
def _as_storage_error(location: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # each back end has its own exception types
        raise StorageError(
            f"cannot use the study at {without_secrets(location)} ({cause_of(error)}). "
            "Its finished search trials are kept: repair it, or choose another tuning.storage"
        ) from None


def _open_database(url: str, stack: ExitStack) -> optuna.storages.RDBStorage:
    """Connect to a database, which stays open until the stack closes.

    Processes that open a new database together race to make its tables, and Optuna does not retry.
    A lock settles that for SQLite. On a server, the losers wait for a random time and try again.
    """
    parsed = sqlalchemy.make_url(url)
    is_file = parsed.get_backend_name() == "sqlite" and parsed.database
    with FileLock(f"{parsed.database}.lock") if is_file else nullcontext():
        for wait_s in _CONNECT_WAITS_S:
            try:
                storage = optuna.storages.RDBStorage(url)
                break
            except (sqlalchemy.exc.DBAPIError, RuntimeError, AssertionError):
                # Not `random`: processes with the same seed would all wait equally long.
                time.sleep(secrets.SystemRandom().uniform(wait_s, 2 * wait_s))
        else:  # a last try, whose error is raised
            storage = optuna.storages.RDBStorage(url)
    stack.callback(storage.engine.dispose)
    stack.callback(storage.remove_session)
    return storage


def _open_journal(path: Path, stack: ExitStack) -> optuna.storages.JournalStorage:
    """Lock a journal until the stack closes, and cut off any damaged end.

    Optuna's own lock outlives a killed process by 30 s, but the OS frees a `FileLock` at once.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    stack.enter_context(FileLock(path.with_suffix(".lock")))
    with path.open("a+b") as stream:
        stream.seek(0)
        lines = stream.readlines()
        # Drop everything from the first bad line on; those search trials will run again. A kill can
        # only damage the last line, so after any other damage a copy is kept for the user.
        intact_lines = list(takewhile(_is_intact, lines))
        if len(intact_lines) < len(lines) - 1:
            path.with_suffix(".damaged").write_bytes(b"".join(lines))
        stream.truncate(sum(map(len, intact_lines)))
    return optuna.storages.JournalStorage(_LockedJournal(path))


def _is_intact(line: bytes) -> bool:
    try:
        return line.endswith(b"\n") and "op_code" in json.loads(line)  # in every Optuna entry
    except (ValueError, TypeError):
        return False


def _is_dead(claim: dict[str, Any]) -> bool:
    """Say whether a claim's process is gone, which can be known only on the same machine."""
    if claim["host"] != socket.gethostname():
        return False
    # A rival claim with our own pid is left over from an earlier study of this process.
    return claim["pid"] == os.getpid() or not psutil.pid_exists(claim["pid"])


class _LockedJournal(JournalFileBackend):
    """A journal that its process has locked already, and that calls ``fsync`` only now and then.

    Optuna's own class syncs after each line, which can take as long as a search trial. An unsynced
    line survives a killed process. Only a power cut loses it, and that trial then runs again.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(str(path))
        self._path = path
        self._last_sync = time.monotonic()

    def append_logs(self, logs: list[dict[str, Any]]) -> None:
        with self._path.open("ab") as stream:
            for log in logs:
                stream.write(json.dumps(log, separators=(",", ":")).encode() + b"\n")
            if time.monotonic() - self._last_sync > _SYNC_EVERY_S:
                stream.flush()
                os.fsync(stream.fileno())
                self._last_sync = time.monotonic()
