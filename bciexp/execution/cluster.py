"""The same tasks on a dask.distributed cluster."""

import logging
import os
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, chdir
from pathlib import Path
from typing import Any, Self

from bciexp.errors import BciexpError, InstallError, WorkerDied, without_secrets
from bciexp.execution.pool import C, Pool, R, T, call_packed, one_thread
from bciexp.hashing import code_version

_log = logging.getLogger("bciexp")
_CONNECT_S = 10
# Seeds, warnings and the engine's memory belong to the whole process, so its threads take turns.
_one_at_a_time = threading.Lock()


class Cluster(Pool):
    """A worker gets each context once. Dask repeats the tasks of a worker that dies."""

    is_local = False

    def __init__(self, address: str) -> None:
        super().__init__(0)
        self._address = address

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
            _log.warning("the Dask scheduler has no worker yet. The work starts when one joins")
        return self

    def __exit__(self, *_: object) -> None:
        self._client.close()

    def map(
        self, function: Callable[[C, T], R], context: C, items: Sequence[T]
    ) -> Iterator[tuple[int, R]]:
        import distributed

        token, packed = self._pack(context)
        # A task in place of scattered data, so that Dask can make it again after any loss.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            shared = self._client.submit(bytes, packed, key=f"bciexp-context-{token}")
        where = code_version(), os.fspath(Path.cwd())
        futures = {
            self._client.submit(
                _call, function, token, shared, _Item(item), *where, pure=False, priority=-index
            ): index
            for index, item in enumerate(items)
        }
        try:
            for future in distributed.as_completed(list(futures), loop=self._client.loop):
                yield futures.pop(future), future.result()
        except (distributed.KilledWorker, CancelledError, ConnectionError) as error:
            raise WorkerDied(
                f"the cluster lost a task ({type(error).__name__}): its workers may lack memory, "
                "or its scheduler has stopped. Finished folds are kept: run the same command again"
            ) from None
        except ModuleNotFoundError as error:
            raise InstallError(f"a Dask worker lacks {error.name}. Install it there") from None


class _Item:
    """Hides a task's item from Dask, which would rebuild the tuples and dataclasses in it."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _call(
    function: Callable[[Any, T], R], token: str, packed: bytes, item: _Item, version: str, cwd: str
) -> R:
    if code_version() != version:
        raise InstallError(
            "a Dask worker has another bciexp, or other numerical libraries, than this command, so "
            "its scores could differ. Start the workers from the same environment"
        )
    with _one_at_a_time, one_thread(), ExitStack() as stack:
        if Path(cwd).is_dir():  # so that relative paths mean what they mean to the user
            stack.enter_context(chdir(cwd))
        return call_packed(function, token, packed, item.value)
