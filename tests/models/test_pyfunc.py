"""A model as MLflow loads and serves it."""

import os
import re
import socket
import sys
from pathlib import Path

import mlflow.pyfunc
import numpy as np
import pytest
import requests

from bciexp import BciexpError
from bciexp.models import pyfunc
from tests.support import (
    ROOT,
    client,
    fit,
    free_port,
    spec,
    started,
    wait_for,
)
from tests.support.models import TINY, raw_trials
from tests.support.searches import subset


@pytest.mark.slow
def test_mlflow_loads_lists_registers_and_serves_the_model(monkeypatch):
    experiment = spec(dataset=TINY, pipelines={"mine": subset(max=4)}, tuning={"trials": 3})
    model, (X, _, metadata) = fit(experiment, tracking=None), raw_trials()
    assert len(model.channels) <= 4
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{Path.cwd()}/mlruns/mlflow.db")
    loaded = mlflow.pyfunc.load_model(f"runs:/{model.about['run_id']}/model")
    assert loaded.predict(X).tolist() == model.predict(X).tolist()
    turned = {"trials": X[:, ::-1], "channels": metadata.attrs["channels"][::-1]}
    assert loaded.predict(turned).tolist() == model.predict(X).tolist()
    assert not [path for path in sys.path if Path(path).name == "code"]
    needs = Path(mlflow.pyfunc.get_model_dependencies(f"runs:/{model.about['run_id']}/model"))
    assert "scipy==" in needs.read_text() and not re.search("bciexp|torch", needs.read_text())

    [entry] = client().search_logged_models(["1"])
    assert (entry.status, entry.source_run_id) == ("READY", model.about["run_id"])
    signature = mlflow.models.get_model_info(entry.model_uri).signature
    assert [own.name for own in signature.params] == [
        "channels",
        "sfreq",
        "tmin",
        "session",
        "adapt",
    ]
    assert signature.inputs.inputs[0].shape == (-1, len(model.channels), X.shape[-1])
    mlflow.register_model(entry.model_uri, "decoder")
    # The server finds bciexp only in the model.
    Path("site").mkdir()
    Path("site/sitecustomize.py").write_text(
        f"import sys\nsys.path[:] = [p for p in sys.path if p != {str(ROOT)!r}]"
    )
    paths = {"PYTHONPATH": str(Path("site").absolute())}
    paths["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    port, wide = free_port(), raw_trials(window=(-1, 5))[0][:6, ::-1]
    serve = ["models", "serve", "-m", "models:/decoder/1", "--env-manager", "local"]
    serve += ["--host", "127.0.0.1", "--port", str(port)]

    def ask(**params):
        request = {"inputs": wide.tolist(), "params": params}
        return requests.post(f"http://127.0.0.1:{port}/invocations", json=request).json()

    with started(sys.executable, "-m", "mlflow", *serve, env=os.environ | paths) as server:
        wait_for(lambda: answers(port), server)
        assert "Pass its tmin" in ask()["message"]
        params = {"tmin": -1, "channels": list(turned["channels"])}
        assert ask(**params)["predictions"] == model.predict(wide, **params).tolist()


def answers(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def test_the_predictor_calibrates_and_ignores_the_signatures_defaults():
    model = fit(spec(dataset=TINY, replay=False), "transfer_ts", path="logged/data/m")
    X, y, _ = raw_trials()
    predictor = pyfunc._load_pyfunc(str(Path("logged/data/m").absolute()))
    defaults = {"channels": [], "sfreq": model.sfreq, "tmin": np.nan, "session": "", "adapt": False}
    request = {"trials": X, "calibration": X, "calibration_labels": y}
    expected = model.calibrate(X, y).predict(X)
    assert predictor.predict(request, defaults).tolist() == expected.tolist()
    adapted = predictor.predict(X, defaults | {"adapt": True})
    assert adapted.tolist() == model.predict(X, adapt=True).tolist()
    for faulty, cure in [({"X": X}, "'trials'"), ({"trials": X, "calibration_labels": y}, "'cal")]:
        with pytest.raises(BciexpError, match=f"under {cure}"):
            predictor.predict(faulty)
