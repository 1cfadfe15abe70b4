"""The MLflow UI over a store, on loopback."""

import json
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any
from urllib.request import ProxyHandler, Request, build_opener

from bciexp.errors import BciexpError, without_secrets
from bciexp.tracking.record import LAUNCHED_TAG
from bciexp.tracking.store import ENVIRONMENT, Store
from bciexp.tracking.view import runs_page

_HOST = "127.0.0.1"


def serve(store: Store, port: int, on_ready: Callable[[str], None]) -> None:
    """Run the UI until interrupted. ``on_ready`` gets the address of the latest runs."""
    if store.file is not None and not store.file.is_file():
        raise BciexpError(
            f"there is no MLflow store at {store}. Run an experiment from this folder first, "
            "or name the store with --tracking"
        )
    _require_free(port)
    command = [sys.executable, "-m", "mlflow", "server", "--host", _HOST, "--port", str(port)]
    command += ["--workers", "1", "--allowed-hosts", f"{_HOST}:{port},localhost:{port}"]
    command += ["--no-serve-artifacts", "--default-artifact-root", store.artifacts.as_uri()]
    # Other users can read a command line, and the store's URL may hold a password.
    ours = {"MLFLOW_BACKEND_STORE_URI": store.uri, "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    environment = ENVIRONMENT | dict(os.environ) | ours
    with tempfile.TemporaryFile("w+", errors="replace") as log:
        server = subprocess.Popen(
            command, env=environment, stdout=log, stderr=log, start_new_session=True
        )
        try:
            if address := _wait_for(server, f"http://{_HOST}:{port}"):
                on_ready(address)
                server.wait()
        finally:
            _stop(server)
        log.seek(0)
        cause = without_secrets("".join(log.readlines()[-5:]))
        raise BciexpError(f"the MLflow UI over {store} stopped:\n{cause}")


def _require_free(port: int) -> None:
    try:
        socket.create_server((_HOST, port)).close()
    except OSError as error:
        raise BciexpError(
            f"cannot listen on port {port}: {os.strerror(error.errno or 0)}. Choose another --port"
        ) from None


def _wait_for(server: subprocess.Popen[bytes], base: str) -> str | None:
    """Once the server answers, the page of the experiment that was launched last."""
    while server.poll() is None:
        try:
            experiments = _search(base, "experiments", max_results=1000)
            ids = [experiment["experiment_id"] for experiment in experiments]
            newest = [f"tags.`{LAUNCHED_TAG}` DESC"]
            runs = _search(base, "runs", experiment_ids=ids, order_by=newest, max_results=1)
        except OSError as error:
            if hasattr(error, "status"):  # it answers, so let the user see what it says
                return base
            time.sleep(0.25)
        else:
            return runs_page(base, runs[0]["info"]["experiment_id"]) if runs else base
    return None


def _search(base: str, kind: str, **query: Any) -> list[Any]:
    url, headers = f"{base}/api/2.0/mlflow/{kind}/search", {"Content-Type": "application/json"}
    request = Request(url, json.dumps(query).encode(), headers)
    with build_opener(ProxyHandler({})).open(request, timeout=30) as answer:
        return list(json.load(answer).get(kind, []))


def _stop(server: subprocess.Popen[bytes]) -> None:
    """End the server and the workers that it started, which share its process group."""
    with suppress(ProcessLookupError):
        if sys.platform == "win32":
            server.terminate()
        else:
            os.killpg(server.pid, signal.SIGTERM)
    server.wait()
