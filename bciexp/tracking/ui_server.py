"""The server of `bciexp ui`: MLflow's UI over a store, on a port that only this machine can reach.

A view is a saved layout of the table of runs, and its state is that layout as JSON. MLflow has no
public way to open an experiment on a view. So MLflow's server runs in this process, and its index
page gets a script, ``landing.js``, which stores the states in the browser. Nor has MLflow a way to
round the numbers in its table, so the server rounds those that it sends to its pages.
"""

import json
import os
import socket
import warnings
from collections.abc import Callable, Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any

from bciexp.errors import BciexpError, cause_of
from bciexp.tracking.run_record import LAUNCHED_TAG, METRIC_TAG
from bciexp.tracking.store import Store
from bciexp.tracking.views import LATEST_VIEW_TAG, SCORES, saved_state

HOST = "127.0.0.1"
_LANDING_PATH = "/bciexp-landing"  # `landing.js` asks here whether its arguments have changed
# Only MLflow's pages use these paths. Its clients have others, and get the exact numbers.
_PATHS_OF_RUNS = ("/ajax-api/2.0/mlflow/runs/get", "/ajax-api/2.0/mlflow/runs/search")


def listen_on(port: int) -> socket.socket:
    try:
        return socket.create_server((HOST, port))
    except OSError as error:
        raise BciexpError(
            f"cannot listen on port {port}: {os.strerror(error.errno or 0)}. Choose another --port"
        ) from None


def allowed_hosts(port: int) -> list[str]:
    """List the ``Host`` headers to accept. Refusing others protects against DNS rebinding."""
    return [f"{HOST}:{port}", f"localhost:{port}"]


def serve_runs(store: Store, port: int, on_ready: Callable[[str], None]) -> None:
    """Serve the UI until interrupted. ``on_ready`` gets its address."""
    if store.file is not None and not store.file.is_file():
        raise BciexpError(
            f"there is no MLflow store at {store}. Try again once an experiment from this folder "
            "has read its data, or name the store with --tracking"
        )
    with listen_on(port) as listener:
        # MLflow's web app reads its settings from these variables, as under `mlflow server`.
        os.environ |= {
            "_MLFLOW_SERVER_FILE_STORE": store.url,
            "_MLFLOW_SERVER_REGISTRY_STORE": store.url,
            "_MLFLOW_SERVER_ARTIFACT_ROOT": store.artifacts.as_uri(),
            "MLFLOW_SERVER_ALLOWED_HOSTS": ",".join(allowed_hosts(port)),
            "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
        }
        try:
            client = store.connect()
            client.search_experiments(max_results=1)
        except Exception as error:  # MLflow passes on the errors of its many back ends
            raise BciexpError(f"cannot open {store} ({cause_of(error)}). Check the store") from None

        import uvicorn

        app = _app_with_landing_script(client)
        options = uvicorn.Config(app, log_level="critical", timeout_graceful_shutdown=2)
        on_ready(f"http://{HOST}:{port}/")
        uvicorn.Server(options).run([listener])


def _app_with_landing_script(client: Any) -> Any:
    """Return MLflow's web app, with ``landing.js`` added to its index page."""
    with warnings.catch_warnings(action="ignore"):
        from flask import request
        from mlflow.server import app as flask_app
        from mlflow.server.fastapi_app import app

    script = files("bciexp.tracking").joinpath("landing.js").read_text("utf-8")
    index_page = Path(str(flask_app.static_folder), "index.html")

    @flask_app.before_request
    def serve_index_page() -> Any:
        if request.path not in ("/", _LANDING_PATH):
            return None
        experiments = client.search_experiments()
        states = {experiment.experiment_id: _latest_state(experiment) for experiment in experiments}
        launched = max(map(_launch_time, experiments), default=0)
        # A "<" in a setting's name must not end the script.
        landing = json.dumps([_latest_page(experiments), states, launched]).replace("<", "\\u003c")
        if request.path == _LANDING_PATH:
            return landing, {"Content-Type": "application/json"}
        # The script is one function expression.
        head = f'<head><script>({script})({landing}, "{_LANDING_PATH}")</script>'
        return index_page.read_text("utf-8").replace("<head>", head, 1)

    @flask_app.after_request
    def present_runs(response: Any) -> Any:
        if request.path in _PATHS_OF_RUNS and response.status_code == 200:
            answer = response.get_json()
            for run in [answer["run"]] if "run" in answer else answer.get("runs", []):
                _present_metrics(run["data"])
            response.set_data(json.dumps(answer))
        return response

    return app


def _present_metrics(data: dict[str, Any]) -> None:
    """Round the metrics of a run's JSON, and put first the one that ranks it.

    MLflow's Compare page opens on the first. In the store that may be another: after a change of
    the experiment's metric, in the run of an earlier release, or in any database but SQLite.
    """
    tags = {tag["key"]: tag["value"] for tag in data.get("tags", [])}
    metrics = data.get("metrics", [])
    metrics.sort(key=lambda metric: metric["key"] != tags.get(METRIC_TAG, "accuracy"))
    for metric in metrics:
        if isinstance(value := metric["value"], float):  # NaN comes as text
            metric["value"] = round(value) if abs(value) >= 1000 else float(f"{value:.4g}")


def _launch_time(experiment: Any) -> int:
    return int(experiment.tags.get(LAUNCHED_TAG, experiment.creation_time or 0))


def _latest_view(experiment: Any) -> str:
    """Name the view of the command that last logged to an experiment."""
    return str(experiment.tags.get(LATEST_VIEW_TAG, SCORES))


def _latest_state(experiment: Any) -> dict[str, Any]:
    return saved_state(experiment.tags, _latest_view(experiment))


def _latest_page(experiments: Sequence[Any]) -> str:
    """Return the address fragment of the experiment that bciexp logged to last, or else ``""``."""
    with_views = [experiment for experiment in experiments if _latest_state(experiment)]
    if not with_views:
        return ""
    latest = max(with_views, key=_launch_time)
    query = f"workflowType=machine_learning&viewStateShareKey={_latest_view(latest)}"
    return f"#/experiments/{latest.experiment_id}/runs?{query}"
