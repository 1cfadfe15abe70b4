"""Local worker processes."""

import subprocess
import sys

import pytest

SCRIPT = """
import multiprocessing.connection, operator, sys, threading
from bciexp.execution.pool import Pool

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
