"""Stores that are down, slow or locked, disks that are full, and uploads that are cut short."""

import logging
import os
import resource
import socket
import sqlite3
import sys
from contextlib import ExitStack, closing, suppress
from pathlib import Path

import pandas as pd
import pytest
import requests
from mlflow import MlflowClient

from bciexp.tracking.store import Store
from bciexp.tracking.sync import sync_store
from tests.support import (
    client,
    command,
    free_port,
    logged,
    run,
    spec,
    started,
    stored,
    wait_for,
    write,
)
from tests.support.long_runs import all_runs
from tests.support.searches import subset, tune


@pytest.mark.slow
def test_a_death_at_any_call_to_the_store_leaves_no_open_run_and_no_twin(cli, caplog):
    class Death(BaseException):
        """Nothing handles it, as nothing handles kill -9."""

    class Mortal:
        def __init__(self, n_calls):
            self.left = n_calls

        def __getattr__(self, name):
            # Reading changes nothing, and the way past the client is a single transaction.
            if not name.startswith(("get", "search", "_")):
                self.left -= 1
                if self.left < 0:
                    raise Death
            return getattr(whole, name)

    Path("mlruns/mlflow.db").mkdir(parents=True)
    run(spec(pipelines=["csp_lda", "csp_svm"]), tracking=None, cache=False)
    tune(spec(pipelines={"few": subset()}, tuning={"trials": 2}), tracking=None)
    Path("mlruns/mlflow.db").rmdir()
    whole, n_deaths = Store.at(None).connect(), 0
    caplog.clear()
    while n_deaths < 60 and list(Path("cache").rglob("*.spool")):
        with suppress(Death), pytest.MonkeyPatch.context() as patch:
            patch.setattr(Store, "connect", lambda _, n=n_deaths // 3 + 1: Mortal(n))
            sync_store(Store.at(None))
        n_deaths += 1
    assert not caplog.text
    assert n_deaths > 6 and "Uploaded 0 runs" in cli("sync").stdout
    names = ["csp_lda", "csp_svm", "trial 0", "trial 1", "tune few"]
    assert logged() == [(name, "FINISHED") for name in names]
    assert not stored("select 1 from metrics group by run_uuid, key, step having count(*) > 1")
    assert stored("select count(*) from metrics where key = 'accuracy'") == [(4,)]


def test_a_store_that_never_answers_holds_nothing_up(caplog, monkeypatch):
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_TIMEOUT", "3600")
    caplog.set_level(logging.INFO, "bciexp")
    with socket.create_server(("127.0.0.1", 0)) as silent:
        results = run(tracking=f"http://127.0.0.1:{silent.getsockname()[1]}", out="out")
    assert Path("out/report.html").exists() and not results.run_ids
    assert "the upload goes on in the background" in caplog.text
    assert len(list(Path("cache").rglob("*.spool"))) == 1


@pytest.mark.slow
def test_results_that_nothing_holds_are_said_to_be_lost():
    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))

    options = {"preexec_fn": small_disk, "env": os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}}
    ended = command("run", write(spec()), "--jobs", 1, **options)
    assert ended.returncode == 1 and "csp_lda" in ended.stdout, ended.stderr
    assert "the runs are not logged" in ended.stderr and "nothing holds these" in ended.stderr
    assert "sync" not in ended.stderr and "Runs:" not in ended.stdout


@pytest.mark.parametrize(("flags", "status"), [([], 1), (["--out", "out"], 0)])
@pytest.mark.slow
def test_without_a_store_and_an_outbox_only_out_holds_the_results(cli, flags, status):
    Path("mlruns/mlflow.db").mkdir(parents=True)
    Path("cache").mkdir()
    Path("cache/outbox").write_text("a file where the outbox should be")
    ended = cli("run", write(spec()), "--jobs", 1, *flags)
    assert ended.returncode == status and "the runs are not logged" in ended.stderr


def contents(run):
    info, data = run.info, run.data
    of_launch = "mlflow.parentRunId", "bciexp.writer", "launch", "bciexp.order"
    tags = {name: value for name, value in data.tags.items() if name not in of_launch}
    times = info.start_time, info.end_time
    return info.run_name, info.status, info.user_id, times, data.params, data.metrics, tags


@pytest.mark.slow
def test_a_server_that_stops_in_mid_run_costs_no_result(monkeypatch):
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
    monkeypatch.setenv("MLFLOW_SERVER_ENABLE_JOB_EXECUTION", "false")
    port = free_port()
    uri, secret = f"http://127.0.0.1:{port}", f"http://ada:hunter2@127.0.0.1:{port}"
    server = [sys.executable, "-m", "mlflow", "server", "--host", "127.0.0.1", "--port", str(port)]
    server += ["--workers", "1", "--backend-store-uri", "sqlite:///server.db"]

    def answers(path):
        with suppress(requests.ConnectionError):
            return requests.get(f"{uri}/{path}").ok

    # One pipeline stands for long work: it waits until the test lets it go.
    code = (
        "import sys, time, pathlib, bciexp\n"
        "from sklearn.dummy import DummyClassifier\n"
        "class Slow(DummyClassifier):\n"
        "    def fit(self, X, y):\n"
        "        while not pathlib.Path('go').exists(): time.sleep(0.05)\n"
        "        return super().fit(X, y)\n"
        f"bciexp.run_experiment({spec()!r} | {{'pipelines': {{'slow': Slow(), 'csp_lda': None}}}},"
        f" jobs=1, out='out', tracking={secret!r})"
    )
    with Path("log").open("w") as log, ExitStack() as stack:
        with started(*server) as process:
            wait_for(lambda: answers("health"), process)
            launch = stack.enter_context(started(sys.executable, "-c", code, stderr=log))
            wait_for(
                lambda: answers(
                    "api/2.0/mlflow/experiments/get-by-name?experiment_name=experiment"
                ),
                launch,
            )
        wait_for(lambda: "MLflow at" in Path("log").read_text(), launch)
        Path("go").touch()
        assert launch.wait() == 0 and len(pd.read_csv("out/scores.csv")) == 6
    assert Path("log").read_text().count("MLflow at") == 1
    assert not [p for p in Path().rglob("*") if p.is_file() and b"hunter2" in p.read_bytes()]
    with started(*server) as process:
        wait_for(lambda: answers("health"), process)
        later = run(spec(pipelines=["ts_lr"]), tracking=uri)
        assert all_runs(uri) == [(name, "FINISHED") for name in ("csp_lda", "slow", "ts_lr")]
        assert "scores.csv" in [
            a.path for a in MlflowClient(uri).list_artifacts(later.run_ids["ts_lr"])
        ]
        # A database gets its search trials past MLflow's client, and a server through it.
        study = spec(name="study", pipelines={"few": subset()}, tuning={"trials": 3})
        found = []
        for place, own in ((uri, MlflowClient(uri)), (None, None)):
            parent = tune(study, tracking=place).run_ids["tune few"]
            own, query = own or client(), f"tags.mlflow.parentRunId = '{parent}'"
            runs = own.search_runs([own.get_run(parent).info.experiment_id], query)
            found.append([contents(child) for child in runs])
        assert found[0] == found[1] and len(found[0]) == 3


@pytest.mark.slow
def test_a_locked_store_is_owed_its_runs(caplog, cli):
    caplog.set_level(logging.INFO, "bciexp")
    run(tracking=None)
    with closing(sqlite3.connect("mlruns/mlflow.db")) as store:
        store.execute("begin immediate")
        results = run(spec(pipelines=["ts_lr"]), tracking=None)
    assert not results.run_ids and caplog.text.count("MLflow at") == 1 and "locked" in caplog.text
    assert cli("report", "experiment").returncode == 0 and len(all_runs()) == 2
