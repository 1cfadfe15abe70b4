"""Local worker processes."""

import subprocess
import sys

import pytest

SCRIPT = """
import multiprocessing.connection, operator, sys, threading
from bciexp.engine.pool import Pool

sent, send = [], multiprocessing.connection.Connection._send_bytes
multiprocessing.connection.Connection._send_bytes = lambda c, b: (sent.append(len(b)), send(c, b))
if sys.argv[1] == "loky":  # a second thread rules out forking
    threading.Thread(target=threading.Event().wait, daemon=True).start()
with Pool(2) as pool:
    for context in (bytes([1]) * 10**6, bytes([2]) * 10**6):
        for _ in range(2):
            found = dict(pool.map(operator.getitem, context, range(50)))
            assert found == dict.fromkeys(range(50), context[0])
print(round(sum(sent) / 1e6))
"""


@pytest.mark.parametrize("start", ["fork", "loky"])
def test_each_worker_is_sent_each_context_once(start):
    assert subprocess.check_output([sys.executable, "-c", SCRIPT, start], text=True) == "4\n"


INTERRUPTED = """
import itertools, operator, signal, sys, threading, time
from bciexp.engine.pool import Pool

def interrupt_at(moment):
    count = itertools.count()
    def watch(frame, event, function):
        name = function.__qualname__ if event == "c_return" else ""
        if name in ("RLock.acquire", "RLock.__enter__") and next(count) == moment:
            signal.raise_signal(signal.SIGINT)
    return watch

signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
if sys.argv[1] == "loky":
    threading.Thread(target=threading.Event().wait, daemon=True).start()
for moment in (0, 20, 40):
    try:
        with Pool(2) as pool:
            sys.setprofile(interrupt_at(moment))
            list(pool.map(operator.call, time.sleep, [0.1] * 50))
    except KeyboardInterrupt:
        sys.setprofile(None)
        print(moment)
"""


@pytest.mark.parametrize("start", ["fork", "loky"])
def test_an_interrupt_that_comes_while_a_lock_is_held_ends_the_pool(start):
    script = [sys.executable, "-c", INTERRUPTED, start]
    assert subprocess.check_output(script, text=True, timeout=90).split() == ["0", "20", "40"]
