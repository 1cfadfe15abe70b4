"""The same tasks on a dask.distributed cluster."""

import json
import logging
import os
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, chdir, suppress
from functools import partial
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple, Self

from bciexp.engine.pool import C, Pool, R, T, call_packed, one_thread
from bciexp.errors import BciexpError, InstallError, WorkerDied, without_secrets
from bciexp.events import Event, Listener, heard_by
from bciexp.hashing import code_version
from bciexp.memory import size_text

_log = logging.getLogger("bciexp")
_CONNECT_S = 10
_LOOK_EVERY_S, _MOST_PAUSED_S = 2, 120
_MORE_MEMORY = "Start the workers with a higher --memory-limit, or fewer of them"
# Seeds, warnings and the engine's memory belong to the whole process, so its threads take turns.
_one_at_a_time = threading.Lock()


class Cluster(Pool):
    """A worker gets each context once. Dask repeats the tasks of a worker that dies."""

    is_local = False

    def __init__(self, address: str) -> None:
        super().__init__(0)
        self._address = address
        self._looked = self._some_ran = time.monotonic()
        self._told_of_pause = False

    def __enter__(self) -> Self:
        try:
            import distributed
        except ImportError:
            raise InstallError("--scheduler needs Dask: pip install 'bciexp[dask]'") from None
        where = {"scheduler_file" if self._address.endswith(".json") else "address": self._address}
        try:
            if "scheduler_file" in where:
                Path(self._address).stat()
            self._client = distributed.Client(**where, timeout=_CONNECT_S, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            cause = f"no Dask scheduler answers at {self._address} ({error})"
            raise BciexpError(
                f"{without_secrets(cause)}. Start one, or check --scheduler"
            ) from None
        self.jobs = len(self._client.nthreads())
        if not self.jobs:
            _log.info("The Dask scheduler has no worker yet. The work starts when one joins")
        return self

    def __exit__(self, *_: object) -> None:
        self._client.close()

    def map(
        self,
        function: Callable[[C, T], R],
        context: C,
        items: Sequence[T],
        listener: Listener | None = None,
    ) -> Iterator[tuple[int, R]]:
        import distributed

        token, packed = self._pack(context)
        # A task in place of scattered data, so that Dask can make it again after any loss.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            shared = self._client.submit(bytes, packed, key=f"bciexp-context-{token}")
        topic = f"bciexp-{uuid.uuid4().hex}" if listener else ""
        origin = _Item(_Origin(code_version(), os.fspath(Path.cwd()), topic, list(self._states())))
        arrived: SimpleQueue[Any] = SimpleQueue()
        if topic:
            self._client.subscribe_topic(topic, lambda event: arrived.put(event[1]))
        futures = {
            self._client.submit(
                _call, function, token, shared, _Item(item), origin, pure=False, priority=-index
            ): index
            for index, item in enumerate(items)
        }
        for future in futures:
            future.add_done_callback(arrived.put)
        self._some_ran = time.monotonic()
        try:
            while futures:
                if not isinstance(news := self._next(arrived), str):
                    yield futures.pop(news), news.result()
                elif listener:
                    listener(json.loads(news))
        except (distributed.KilledWorker, CancelledError, ConnectionError) as error:
            raise WorkerDied(
                f"the cluster lost a task ({type(error).__name__}): its workers may lack memory, "
                "or its scheduler has stopped. Finished folds are kept: run the same command again"
            ) from None
        except ModuleNotFoundError as error:
            raise InstallError(f"a Dask worker lacks {error.name}. Install it there") from None

    def _next(self, arrived: SimpleQueue[Any]) -> Any:
        """An event as text, or a future that has ended."""
        while True:
            if time.monotonic() - self._looked >= _LOOK_EVERY_S:
                self._look_for_pauses()
            with suppress(Empty):
                return arrived.get(timeout=_LOOK_EVERY_S)

    def _states(self) -> dict[str, Any]:
        found: dict[str, Any] = {}
        with suppress(OSError):  # the tasks tell of a scheduler that has stopped
            found = self._client.sync(self._client.scheduler.identity)["workers"]
        return found

    def _look_for_pauses(self) -> None:
        """Dask gives no task to a worker that is near its memory limit, and tells only its log."""
        workers, self._looked = self._states().values(), time.monotonic()
        paused = [own for own in workers if own.get("status") == "paused"]
        if len(paused) < len(workers) or not paused:
            self._some_ran = self._looked
        if not paused:
            return
        cause = (
            f"Dask has paused {len(paused)} of its {len(workers)} workers near their memory limit "
            f"of {size_text(paused[0]['memory_limit'])}"
        )
        busy = (own["metrics"].get("task_counts", {}).get("executing") for own in paused)
        if any(busy):
            self._some_ran = self._looked
        if self._looked - self._some_ran > _MOST_PAUSED_S:
            raise WorkerDied(f"{cause}. {_MORE_MEMORY}, and run the same command again")
        if not self._told_of_pause:
            self._told_of_pause = True
            _log.warning(f"{cause}, so they get no work. {_MORE_MEMORY}")


class _Origin(NamedTuple):
    """What a task is told of the command. ``topic`` is for its events, if they are heard."""

    version: str
    cwd: str
    topic: str
    workers: Sequence[str]


class _Item:
    """Hides a task's item from Dask, which would rebuild the tuples and dataclasses in it."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _call(
    function: Callable[[Any, T], R], token: str, packed: bytes, item: _Item, origin: _Item
) -> R:
    import distributed

    version, cwd, topic, workers = origin.value
    if code_version() != version:
        raise InstallError(
            "a Dask worker has another bciexp, or other numerical libraries, than this command, so "
            "its scores could differ. Start the workers from the same environment"
        )
    worker = distributed.get_worker()
    host = worker.address.rpartition(":")[0]
    neighbours = sorted({worker.address, *(a for a in workers if a.startswith(f"{host}:"))})
    listener = partial(_publish, worker, topic) if topic else None
    with _one_at_a_time, one_thread(), heard_by(listener), ExitStack() as stack:
        if Path(cwd).is_dir():  # so that relative paths mean what they mean to the user
            stack.enter_context(chdir(cwd))
        return call_packed(function, token, packed, item.value, neighbours.index(worker.address))


def _publish(worker: Any, topic: str, event: Event) -> None:
    worker.log_event(topic, json.dumps(event))
