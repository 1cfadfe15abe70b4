"""The MLflow UI over a store, on loopback."""

import json
import os
import warnings
from collections.abc import Callable
from importlib.resources import files
from pathlib import Path
from typing import Any

from bciexp.errors import BciexpError, cause_of
from bciexp.loopback import HOST, listening
from bciexp.tracking.record import LAUNCHED_TAG
from bciexp.tracking.store import Store, quiet_mlflow
from bciexp.tracking.view import LATEST_TAG, SCORES, runs_page, state_of


def serve(store: Store, port: int, on_ready: Callable[[str], None]) -> None:
    """Run the UI until interrupted. ``on_ready`` gets the address of the latest runs."""
    if store.file is not None and not store.file.is_file():
        raise BciexpError(
            f"there is no MLflow store at {store}. Run an experiment from this folder first, "
            "or name the store with --tracking"
        )
    with listening(port) as socket:
        # These are what `mlflow server` hands its workers. Its process would only add an import.
        os.environ |= {
            "_MLFLOW_SERVER_FILE_STORE": store.url,
            "_MLFLOW_SERVER_REGISTRY_STORE": store.url,
            "_MLFLOW_SERVER_ARTIFACT_ROOT": store.artifacts.as_uri(),
            "MLFLOW_SERVER_ALLOWED_HOSTS": f"{HOST}:{port},localhost:{port}",
            "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
        }
        try:
            client = store.connect()
            latest = _latest_page(client.search_experiments())
        except Exception as error:  # MLflow passes on the errors of its many back ends
            raise BciexpError(f"cannot open {store} ({cause_of(error)}). Check the store") from None

        import uvicorn

        options = uvicorn.Config(_app(client), log_level="critical", timeout_graceful_shutdown=2)
        on_ready(f"http://{HOST}:{port}/{latest}")
        uvicorn.Server(options).run([socket])


def _app(client: Any) -> Any:
    """MLflow's own, whose first page also has the script that opens it on our views."""
    mlflow = quiet_mlflow()
    with warnings.catch_warnings(action="ignore"):
        from mlflow.server import app as pages
        from mlflow.server.fastapi_app import app

    script = files("bciexp.tracking").joinpath("landing.js").read_text("utf-8")
    index = Path(mlflow.__file__).parent / "server/js/build/index.html"

    def first_page() -> str:
        experiments = client.search_experiments()
        views = {own.experiment_id: state_of(own.tags, _view(own)) for own in experiments}
        facts = json.dumps([_latest_page(experiments), views]).replace("<", "\\u003c")
        added = f"<head><script>({script})(...{facts})</script>"
        return index.read_text("utf-8").replace("<head>", added, 1)

    if index.is_file() and "serve" in pages.view_functions:
        pages.view_functions["serve"] = first_page
    return app


def _view(experiment: Any) -> str:
    return str(experiment.tags.get(LATEST_TAG, SCORES))


def _latest_page(experiments: list[Any]) -> str:
    """That of the experiment that was launched last. Empty if none is ours."""
    if not (ours := [own for own in experiments if state_of(own.tags, _view(own))]):
        return ""
    latest = max(ours, key=lambda own: int(own.tags.get(LAUNCHED_TAG, own.creation_time or 0)))
    return runs_page(latest.experiment_id, _view(latest))
