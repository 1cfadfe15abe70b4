"""Context managers that postpone Ctrl-C and SIGTERM where they would do harm."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


@contextmanager
def signals_blocked() -> Iterator[None]:
    """Block the stop signals while worker processes are started.

    The workers inherit the signal mask. A new worker would otherwise handle a signal with its
    parent's handler, and print a traceback.
    """
    with ExitStack() as stack:
        if os.name == "posix":
            old_mask = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
            stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, old_mask)
        yield


@contextmanager
def handlers_delayed() -> Iterator[None]:
    """Run the handlers of stop signals after the block, so that they raise nothing inside it.

    A signal mask is not enough: it covers one thread, and Python runs the handler in the main
    thread even if another thread received the signal.
    """
    # SIGHUP, sent when the terminal closes, exists only on POSIX.
    numbers = [*STOP_SIGNALS, signal.SIGHUP] if os.name == "posix" else list(STOP_SIGNALS)
    is_main_thread = threading.current_thread() is threading.main_thread()
    delayed: list[int] = []

    def delay(number: int, _: object) -> None:
        delayed.append(number)

    try:
        with ExitStack() as stack:
            for number in numbers:
                handler = signal.getsignal(number)
                # Only the main thread may set handlers. SIG_DFL and SIG_IGN raise nothing anyway.
                if is_main_thread and callable(handler):
                    stack.callback(signal.signal, number, handler)
                    signal.signal(number, delay)
            yield
    finally:
        for delayed_number in delayed:
            signal.raise_signal(delayed_number)


@contextmanager
def stop_requests() -> Iterator[list[int]]:
    """Yield a list that collects stop signals, for a loop that polls the list and ends cleanly.

    A `KeyboardInterrupt` would be lost inside a ``__del__``, and could cut a write short. A second
    signal of the same kind ends the process at once.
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
