"""Keeping Ctrl-C and other requests to stop out of the moments where they would do harm."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

STOPS = (signal.SIGINT, signal.SIGTERM)


@contextmanager
def signals_held() -> Iterator[None]:
    """A new worker would answer a signal with its parent's handler, and print a traceback."""
    with ExitStack() as stack:
        if os.name == "posix":
            before = signal.pthread_sigmask(signal.SIG_BLOCK, STOPS)
            stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, before)
        yield


@contextmanager
def handlers_delayed() -> Iterator[None]:
    """Answer a request to stop after the block, so that it raises nothing inside.

    A mask would not do: Python runs a handler in the main thread, whichever thread got the signal.
    """
    numbers = [*STOPS, signal.SIGHUP] if os.name == "posix" else list(STOPS)
    is_main = threading.current_thread() is threading.main_thread()
    arrived: list[int] = []
    try:
        with ExitStack() as stack:
            for number in numbers:
                if is_main and callable(handler := signal.getsignal(number)):
                    stack.callback(signal.signal, number, handler)
                    signal.signal(number, lambda own, _: arrived.append(own))
            yield
    finally:
        for own in arrived:
            signal.raise_signal(own)


@contextmanager
def stop_requests() -> Iterator[list[int]]:
    """Collect requests to stop, for a loop that ends by itself. A second one ends the process.

    An exception would be lost if it came inside a ``__del__``, and could cut a write short.
    """
    arrived: list[int] = []

    def collect(number: int, _: object) -> None:
        arrived.append(number)
        signal.signal(number, signal.SIG_DFL)

    with ExitStack() as stack:
        for number in STOPS:
            stack.callback(signal.signal, number, signal.signal(number, collect))
        yield arrived
