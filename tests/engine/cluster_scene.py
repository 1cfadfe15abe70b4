"""A Dask cluster of three hosts, for `test_cluster.py` to run in a network namespace.

The scheduler and the launches are in that namespace. Each worker has another, joined to it by a
cable, with a cache of its own and an empty folder in the place of the user's project.
"""

import os
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

from tests.support import run, started, wait_for
from tests.support.own_code import CODE, edit

HUB = "10.77.0.1"
ADDRESS = f"tcp://{HUB}:8786"
DASK = [sys.executable, "-m", "dask"]
NO_PAGE = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
# Dask would take longer to give up on a worker that has fallen silent.
IMPATIENT = {
    "DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP": "11s",
    "DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "10s",
}


def ip(line, inside=None):
    entering = ["nsenter", "--net", "--target", str(inside.pid)] if inside else []
    subprocess.run([*entering, "ip", *line.split()], check=True)


def start_worker(stack, number):
    host = f"10.77.0.1{number}"
    script = 'mount -t tmpfs none project && touch "ready-$HOST" && read _ && exec "$@"'
    isolated = "unshare", "--net", "--mount", "sh", "-c", script, "sh"
    worker = *DASK, "worker", ADDRESS, "--nthreads", "1", "--no-nanny", "--host", host, *NO_PAGE
    variables = os.environ | {"HOST": str(number), "BCIEXP_CACHE": f"{Path.cwd()}/cache-{number}"}
    process = stack.enter_context(started(*isolated, *worker, env=variables, stdin=subprocess.PIPE))
    wait_for(Path(f"ready-{number}").exists, process)
    assert not Path(f"/proc/{process.pid}/root{Path(CODE).absolute()}").exists()
    ip(f"link add cable{number} master hub up type veth peer name eth0 netns {process.pid}")
    for line in ("link set lo up", f"address add {host}/24 dev eth0", "link set eth0 up"):
        ip(line, inside=process)
    print(file=process.stdin, flush=True)


def join_late(stack):
    """Start the third worker in mid-run. The others' fits wait for its first."""
    wait_for(lambda: list(Path().glob("fitting-*")))
    start_worker(stack, 2)


def cut_off():
    """Pull the first worker's cable while all three are in a fit."""
    wait_for(lambda: len(list(Path().glob("fitting-*"))) == 3)
    ip("link set cable0 down")
    Path("hold").unlink()


def launch(name):
    results = run("study.yaml", own=[CODE], scheduler=ADDRESS)
    assert results.about["n_reused"] == 0 and not results.tracebacks
    results.predictions.to_csv(name)


def main():
    os.environ.update(IMPATIENT)
    for line in ("link set lo up", "link add hub up type bridge", f"address add {HUB}/24 dev hub"):
        ip(line)
    with ExitStack() as stack, ThreadPoolExecutor() as meanwhile:
        stack.enter_context(started(*DASK, "scheduler", "--port", "8786", "--host", HUB, *NO_PAGE))
        start_worker(stack, 0)
        start_worker(stack, 1)
        joined = meanwhile.submit(join_late, stack)
        wait_for(lambda: socket.socket().connect_ex((HUB, 8786)) == 0)
        launch("whole.csv")
        joined.result()

        edit("project/maths/constants.py", "0.5", "0.1")  # the workers have served the old one
        for path in Path().glob("fitting-*"):
            path.unlink()
        Path("hold").touch()
        cut = meanwhile.submit(cut_off)
        launch("cut.csv")
        cut.result()


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # so that the cluster is stopped too
    main()
