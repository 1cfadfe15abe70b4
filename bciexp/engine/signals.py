"""Keeping Ctrl-C and other requests to stop out of the moments where they would do harm."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


@contextmanager
def signals_blocked() -> Iterator[None]:
    """Block requests to stop while worker processes are started, which inherit the block.

    A new worker would otherwise answer one with its parent's handler, and print a traceback.
    """
    with ExitStack() as stack:
        if os.name == "posix":
            old_mask = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
            stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, old_mask)
        yield


@contextmanager
def handlers_delayed() -> Iterator[None]:
    """Answer a request to stop after the block, so that it raises nothing inside.

    A mask would not do: Python runs a handler in the main thread, whichever thread got the signal.
    """
    numbers = [*STOP_SIGNALS, signal.SIGHUP] if os.name == "posix" else list(STOP_SIGNALS)
    is_main_thread = threading.current_thread() is threading.main_thread()
    delayed: list[int] = []

    def delay(number: int, _: object) -> None:
        delayed.append(number)

    try:
        with ExitStack() as stack:
            for number in numbers:
                handler = signal.getsignal(number)
                if is_main_thread and callable(handler):
                    stack.callback(signal.signal, number, handler)
                    signal.signal(number, delay)
            yield
    finally:
        for delayed_number in delayed:
            signal.raise_signal(delayed_number)


@contextmanager
def stop_requests() -> Iterator[list[int]]:
    """Collect requests to stop in a list, for a loop that looks at it and ends by itself.

    An exception would be lost if it came inside a ``__del__``, and could cut a write short. A
    second request ends the process at once.
    """
    requests: list[int] = []

    def collect(number: int, _: object) -> None:
        requests.append(number)
        signal.signal(number, signal.SIG_DFL)

    with ExitStack() as stack:
        for number in STOP_SIGNALS:
            old_handler = signal.signal(number, collect)
            stack.callback(signal.signal, number, old_handler)
        yield requests
