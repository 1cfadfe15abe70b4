"""A `Pool` whose workers are those of a dask.distributed cluster, for ``--scheduler``."""

import logging
import os
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Container, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, chdir, suppress
from functools import partial
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple, Self

from bciexp.cache_folder import cache_folder
from bciexp.engine.pool import (
    C,
    ItemListener,
    PackedContext,
    Pool,
    R,
    T,
    adopt_context,
    call_in_worker,
    event_line,
    one_thread,
    read_event_line,
)
from bciexp.engine.workload import Workload
from bciexp.errors import BciexpError, InstallError, WorkerDied, without_secrets
from bciexp.hashing import code_version
from bciexp.memory import size_text
from bciexp.progress_events import ProgressEvent, listening

_CONNECT_S = 10
_CHECK_EVERY_S = 2  # for paused workers
_MOST_PAUSED_S = 120
_VISIBLE_GPUS = "CUDA_VISIBLE_DEVICES"
_MORE_MEMORY = "Start the workers with a higher --memory-limit, or fewer of them"
# Random seeds, warning filters and caches are per process, so a worker runs one call at a time.
_one_at_a_time = threading.Lock()
_log = logging.getLogger("bciexp")


class Cluster(Pool):
    """Maps functions over items on a Dask cluster, which repeats the calls of a worker that dies.

    ``address`` is the scheduler's, or the path of its ``.json`` file.
    """

    is_local = False

    def __init__(self, address: str) -> None:
        super().__init__(jobs=0)  # the workers are counted on connecting
        self._address = address
        self._last_check = self._last_working = time.monotonic()
        self._has_warned_of_pause = False

    def __enter__(self) -> Self:
        try:
            import distributed
        except ImportError:
            raise InstallError("--scheduler needs Dask: pip install 'bciexp[dask]'") from None
        is_file = self._address.endswith(".json")
        location = {"scheduler_file" if is_file else "address": self._address}
        try:
            if is_file:
                Path(self._address).stat()  # Dask would wait for a missing file forever
            self._client = distributed.Client(**location, timeout=_CONNECT_S, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            cause = f"no Dask scheduler answers at {self._address} ({error})"
            raise BciexpError(
                f"{without_secrets(cause)}. Start one, or check --scheduler"
            ) from None
        self.jobs = len(self._client.nthreads())  # one entry for each worker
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
        on_event: ItemListener | None = None,
        on_device: Container[int] = (),
    ) -> Iterator[tuple[int, R]]:
        import distributed

        packed = self._pack(context)
        # The context is submitted as a task, not scattered, so that Dask can restore it if a worker
        # dies. `bytes` serves as the identity function.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            context_future = self._client.submit(
                bytes, packed.content, key=f"bciexp-context-{packed.token}"
            )

        arrivals: SimpleQueue[Any] = SimpleQueue()  # serialised events (str) and finished futures
        topic = f"bciexp-{uuid.uuid4().hex}" if on_event else None
        if topic:
            # Dask delivers each event as (timestamp, line).
            self._client.subscribe_topic(topic, lambda stamped: arrivals.put(stamped[1]))
        visible_gpus = self._client.run(os.getenv, _VISIBLE_GPUS, on_error="ignore")
        origin = _Origin(code_version(), str(Path.cwd()), packed.token, topic, visible_gpus)
        index_of_pending = {}
        for index, item in enumerate(items):
            # Dask would take apart and rebuild the tuples and dataclasses among its own arguments.
            call = partial(_run, function, index, item, origin)
            # Earlier items get a higher priority. pure=False stops Dask from merging equal calls.
            future = self._client.submit(call, context_future, pure=False, priority=-index)
            future.add_done_callback(arrivals.put)
            index_of_pending[future] = index

        self._last_working = time.monotonic()
        try:
            while index_of_pending:
                arrival = self._next_arrival(arrivals)
                if not isinstance(arrival, str):
                    yield index_of_pending.pop(arrival), arrival.result()
                elif on_event:
                    on_event(*read_event_line(arrival))
        except (distributed.KilledWorker, CancelledError, ConnectionError) as error:
            raise WorkerDied(
                f"the cluster lost a task ({type(error).__name__}): its workers may lack memory, "
                "or its scheduler has stopped. Finished folds are kept: run the same command again"
            ) from None
        except ModuleNotFoundError as error:
            raise InstallError(f"a Dask worker lacks {error.name}. Install it there") from None

    def _next_arrival(self, arrivals: SimpleQueue[Any]) -> Any:
        while True:
            if time.monotonic() - self._last_check >= _CHECK_EVERY_S:
                self._check_for_pauses()
            with suppress(Empty):
                return arrivals.get(timeout=_CHECK_EVERY_S)

    def _worker_states(self) -> dict[str, Any]:
        """Ask the scheduler for the state of each worker, by its address."""
        try:
            return dict(self._client.sync(self._client.scheduler.identity)["workers"])
        except OSError:  # the scheduler has stopped, and the futures will raise that error
            return {}

    def _check_for_pauses(self) -> None:
        """Warn of paused workers, and raise if all of them stay paused and idle for too long.

        Dask gives no task to a worker that is near its memory limit, and says so only in its log.
        """
        workers = self._worker_states().values()
        self._last_check = time.monotonic()
        paused = [worker for worker in workers if worker.get("status") == "paused"]
        paused_still_computing = any(
            worker["metrics"].get("task_counts", {}).get("executing") for worker in paused
        )
        all_are_paused = bool(paused) and len(paused) == len(workers)
        if not all_are_paused or paused_still_computing:
            self._last_working = self._last_check
        if not paused:
            return
        cause = (
            f"Dask has paused {len(paused)} of its {len(workers)} workers near their memory limit "
            f"of {size_text(paused[0]['memory_limit'])}"
        )
        if self._last_check - self._last_working > _MOST_PAUSED_S:
            raise WorkerDied(f"{cause}. {_MORE_MEMORY}, and run the same command again")
        if not self._has_warned_of_pause:
            self._has_warned_of_pause = True
            _log.warning(f"{cause}, so they get no work. {_MORE_MEMORY}")


class _Origin(NamedTuple):
    """What a worker needs to know of the command that sends it a call.

    Attributes
    ----------
    token : the id of the pickled context
    topic : where to publish the events, if anyone listens
    visible_gpus : each worker's CUDA_VISIBLE_DEVICES, by its address
    """

    code_version: str
    working_folder: str
    token: str
    topic: str | None
    visible_gpus: dict[str, str | None]

    def rank(self, address: str) -> int:
        """Number a worker among those that see the same GPUs in the same order, to select its GPU.

        dask-cuda gives each worker another order, so there each takes its first.
        """
        host = address.rpartition(":")[0]
        alike = {
            other
            for other, gpus in self.visible_gpus.items()
            if other.startswith(f"{host}:") and gpus == self.visible_gpus.get(address)
        }
        return sorted(alike | {address}).index(address)


def _run(function: Callable[[Any, T], R], index: int, item: T, origin: _Origin, packed: bytes) -> R:
    """Run one item in a Dask worker, and publish its progress events."""
    import distributed

    if code_version() != origin.code_version:
        raise InstallError(
            "a Dask worker has another bciexp, or other numerical libraries, than this command, so "
            "its scores could differ. Start the workers from the same environment"
        )
    worker = distributed.get_worker()

    def publish(event: ProgressEvent) -> None:
        if origin.topic:
            worker.log_event(origin.topic, event_line(index, event))

    with _one_at_a_time, one_thread(), listening(publish), ExitStack() as stack:
        if Path(origin.working_folder).is_dir():  # so relative paths mean what they do to the user
            stack.enter_context(chdir(origin.working_folder))
        context = adopt_context(PackedContext(origin.token, packed), origin.rank(worker.address))
        if isinstance(context, Workload) and context.cache and context.resumes:
            has_own = os.environ.get("BCIEXP_CACHE")
            context.cache.use_folder(cache_folder() if has_own else context.cache.folder)
        return call_in_worker(function, context, item)
