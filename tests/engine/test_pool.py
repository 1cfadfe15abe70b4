"""Local worker processes."""

import subprocess
import sys
from collections import defaultdict

import pytest

from bciexp.engine.pool import Pool
from bciexp.progress_events import EpochEnded, announce, within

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


def test_a_worker_that_is_ended_while_it_starts_says_nothing():
    code = (
        "import signal, sys, time\n"
        "from bciexp.engine import pool\n"
        "signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))\n"
        "enter = pool.start_local_worker\n"
        "pool.start_local_worker = lambda *given: (time.sleep(1), enter(*given))\n"
        "with pool.Pool(2):\n"
        "    time.sleep(0.3)\n"
        "    sys.exit(2)\n"
    )
    ended = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (ended.returncode, ended.stderr) == (2, "")


def announce_epochs(n_epochs, item):
    for epoch in range(1, n_epochs + 1):
        with within(member=item):
            announce(EpochEnded(epoch, n_epochs, {"train_loss": 1 / epoch}))
    return item.upper()


@pytest.mark.parametrize("jobs", [1, 2])
def test_an_items_events_arrive_whole_in_order_and_before_its_result(jobs):
    items, events = ["a", "b", "c"], defaultdict(list)
    with Pool(jobs) as pool:
        # So many that they fill the socket, and are cut between two reads.
        ended = pool.map(announce_epochs, 1000, items, lambda n, event: events[n].append(event))
        for index, result in ended:
            assert result == items[index].upper()
            assert [event.epoch for event in events[index]] == list(range(1, 1001))
            assert {event.context.member for event in events[index]} == {items[index]}
    assert len(events) == 3
