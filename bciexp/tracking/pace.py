"""How quickly a store answers."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from statistics import median
from typing import Any

_SLOW_CALL_S, _LONGEST_CALL_S, _LONGEST_TRANSFER_S = 0.25, 5, 120
_TRANSFERS = ("log_artifacts", "log_model_artifacts")


class Pace:
    """Times one thread's calls to a store, so that another thread can ask whether it is slow."""

    def __init__(self) -> None:
        self._recent: deque[float] = deque([0.0], maxlen=7)
        self._deadline: float | None = None

    @contextmanager
    def timing(self, *, is_transfer: bool = False, is_lock: bool = False) -> Iterator[None]:
        """Neither a transfer nor the wait for a lock says anything of the pace."""
        start = time.monotonic()
        self._deadline = start + (_LONGEST_TRANSFER_S if is_transfer else _LONGEST_CALL_S)
        try:
            yield
        finally:
            self._deadline = None
            if not (is_transfer or is_lock):
                self._recent.append(time.monotonic() - start)

    def is_slow(self, *, patience: float = 0) -> bool:
        """With ``patience``, only if a call is so many seconds overdue."""
        is_overdue = time.monotonic() > (self._deadline or float("inf")) + patience
        return is_overdue or (not patience and median(self._recent.copy()) > _SLOW_CALL_S)

    def timed(self, client: Any) -> Any:
        return _Timed(client, self)


class _Timed:
    def __init__(self, client: Any, pace: Pace) -> None:
        self._client, self._pace = client, pace

    def __getattr__(self, name: str) -> Any:
        found: Callable[..., Any] = getattr(self._client, name)

        def call(*arguments: Any, **keywords: Any) -> Any:
            with self._pace.timing(is_transfer=name in _TRANSFERS):
                return found(*arguments, **keywords)

        return found if name.startswith("_") else call
