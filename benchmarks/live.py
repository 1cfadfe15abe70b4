"""How soon a search trial is in MLflow, and what a store costs the work: sound, slow or down.

python benchmarks/live.py --data datasets/physionet
"""

import argparse
import http.client
import os
import socket
import sqlite3
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
from measure import hardware, in_turns

EXPERIMENT = """
dataset: {name: physionet, subjects: 1-16}
paradigm: {name: motor_imagery, classes: [left_hand, right_hand]}
evaluation: loso
tuning: {trials: 200}
pipelines:
  mine:
    - channels: {keep: {search: subset, min: 4, max: 24}}
    - covariance
    - csp: {n_filters: {search: int, low: 2, high: 8}}
    - lda
"""
UNTRACKED = """
import bciexp, gc, sys
gc.set_threshold(50_000)  # as the command line does
bciexp.tune_experiment("e.yaml", data=sys.argv[1], out="out", tracking=False)
"""


def launch(data: Path, tracking: str | None, database: Path | None = None) -> dict[str, float]:
    """Seconds until the report is written and until the end, and the trials' delays."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "e.yaml").write_text(EXPERIMENT)
        command = ["-m", "bciexp", "tune", "e.yaml", "--data", data, "--out", "out"]
        command = [*command, "--tracking", tracking] if tracking else ["-c", UNTRACKED, data]
        environment = os.environ | {"BCIEXP_CACHE": f"{folder}/cache"}
        start, delays, children = time.time(), {}, set()
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        process = psutil.Popen([sys.executable, *command], cwd=folder, env=environment, **quiet)
        while process.poll() is None:
            time.sleep(0.2)
            with suppress(psutil.Error):
                children |= set(process.children())
            for run, end in ended_trials(folder / database, start) if database else ():
                delays.setdefault(run, time.time() - end / 1000)
        found = {"end": time.time() - start}
        found["written"] = (folder / "out/report.html").stat().st_mtime - start
        for child in children:  # a writer that goes on in the background would slow the next launch
            with suppress(psutil.Error):
                child.kill()
    if delays:
        found |= {"median delay": np.median([*delays.values()]), "worst": max(delays.values())}
    return found


def ended_trials(database: Path, since: float) -> list[tuple[str, int]]:
    query = "select run_uuid, end_time from runs where name like 'trial%' and end_time > ?"
    with (
        suppress(sqlite3.Error),
        closing(sqlite3.connect(f"file:{database}?mode=ro", uri=True)) as own,
    ):
        return own.execute(query, [1000 * since]).fetchall()
    return []


@contextmanager
def server(folder: Path) -> Iterator[int]:
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    command = [sys.executable, "-m", "mlflow", "server", "--host", "127.0.0.1", "--port", str(port)]
    command += ["--workers", "1", "--backend-store-uri", f"sqlite:///{folder}/server.db"]
    environment = os.environ | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    environment |= {"MLFLOW_DISABLE_TELEMETRY": "true"}
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, cwd=folder, env=environment, **quiet) as process:
        try:
            while process.poll() is None and not listens(port):
                time.sleep(0.2)
            yield port
        finally:
            process.terminate()


def listens(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def delayed(port: int, seconds: float) -> Iterator[int]:
    """A port that passes each request on after a while."""

    class Relay(BaseHTTPRequestHandler):
        def relay(self) -> None:
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            time.sleep(seconds)
            with closing(http.client.HTTPConnection("127.0.0.1", port)) as link, suppress(OSError):
                link.request(self.command, self.path, body, dict(self.headers))
                answer = link.getresponse()
                self.send_response_only(answer.status)
                self.end_headers()
                self.wfile.write(answer.read())

        do_GET = do_POST = do_PUT = relay

    with ThreadingHTTPServer(("127.0.0.1", 0), Relay) as relay:
        threading.Thread(target=relay.serve_forever, daemon=True).start()
        yield relay.server_port
        relay.shutdown()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        port = stack.enter_context(server(folder))
        silent = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        closed = stack.enter_context(socket.socket())
        closed.bind(("127.0.0.1", 0))
        stores = {
            "none": (None,),
            "embedded, new": ("mlruns", Path("mlruns/mlflow.db")),
            "a server": (f"http://127.0.0.1:{port}", folder / "server.db"),
            "1 s a call": (f"http://127.0.0.1:{stack.enter_context(delayed(port, 1))}",),
            "never answers": (f"http://127.0.0.1:{silent.getsockname()[1]}",),
            "down": (f"http://127.0.0.1:{closed.getsockname()[1]}",),
        }
        data = options.data.absolute()
        rounds = in_turns(lambda name: launch(data, *stores[name]), list(stores), options.repeats)
    table = pd.DataFrame({name: pd.DataFrame([*rounds[name]]).median() for name in stores}).T
    table["written / none"] = table["written"] / table["written"]["none"]
    print(f"{table.round(2).to_string()}\nMedians of {options.repeats}, on {hardware()}")


if __name__ == "__main__":
    main()
