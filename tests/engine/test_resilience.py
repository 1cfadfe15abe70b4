"""Kills, full disks, stores that fail, and limits."""

import logging
import os
import resource
import signal
import socket
import sqlite3
import subprocess
import sys
import tempfile
from contextlib import ExitStack, closing, suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
import requests
from hypothesis import given, settings
from hypothesis import strategies as st
from mlflow import MlflowClient

from bciexp import BciexpError
from bciexp.atomic import process_mark
from bciexp.config.source import load
from bciexp.config.spec import parse
from bciexp.engine import footprint, gathering
from bciexp.neural import Network
from bciexp.tracking.store import Store
from bciexp.tracking.uploads import upload_earlier
from tests.support import (
    BCIEXP,
    ROOT,
    assert_same_predictions,
    client,
    command,
    free_port,
    logged,
    noise_dataset,
    run,
    spec,
    started,
    stored,
    wait_for,
    write,
)
from tests.support.long_runs import LONG, all_runs, entries
from tests.support.searches import subset, tune


@pytest.mark.slow
def test_kills_at_seeded_moments_lose_nothing():
    arguments = [*BCIEXP, "run", write(LONG), "--jobs", "2", "--out", "out"]
    kept, rng = {}, np.random.default_rng(0)
    for way in ("kill", "worker", "term"):
        with subprocess.Popen(arguments, stderr=subprocess.PIPE, text=True) as process:
            target = len(kept) + rng.integers(4, 10)
            wait_for(lambda target=target: len(entries()) >= target, process)
            victim = psutil.Process(process.pid).children()[-1] if way == "worker" else process
            victim.send_signal(signal.SIGTERM if way == "term" else signal.SIGKILL)
            assert "Traceback" not in process.communicate(timeout=120)[1] and process.returncode
        assert kept.items() <= entries().items(), "a finished fold was lost or made again"
        kept = entries()
    subprocess.run(arguments, check=True)
    assert kept.items() <= entries().items()
    unbroken = run(LONG, cache=False, out="unbroken")
    assert Path("out/predictions.csv").read_text() == Path("unbroken/predictions.csv").read_text()
    assert pd.read_csv("out/search.csv")["channels"].equals(unbroken.search["channels"])
    assert all_runs() == [("csp_lda", "FINISHED"), ("tuned", "FINISHED")]


@pytest.mark.slow
def test_a_death_at_any_call_to_the_store_leaves_no_open_run_and_no_twin(cli):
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
    while n_deaths < 60 and list(Path("cache").rglob("*.zip")):
        with suppress(Death):
            upload_earlier(Store.at(None), Mortal(n_deaths // 3 + 1), pytest.fail)
        n_deaths += 1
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
    assert len(list(Path("cache").rglob("*.zip"))) == 1


@pytest.mark.slow
def test_after_a_full_disk_the_same_command_ends_right():
    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))

    experiment = LONG | {"evaluation": "loso", "tuning": {"trials": 9}}
    arguments = "run", write(experiment), "--jobs", 1, "--out", "out"
    ended = command(
        *arguments, preexec_fn=small_disk, env=os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}
    )
    assert (
        ended.returncode == 2
        and "File too large" in ended.stderr
        and "Traceback" not in ended.stderr
    )
    assert_same_predictions(run(experiment, tracking=None), run(experiment, cache=False))
    assert all_runs() == [("csp_lda", "FINISHED"), ("tuned", "FINISHED")]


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


def test_what_a_killed_launch_left_is_swept(monkeypatch):
    code = "from bciexp.atomic import process_mark; print(process_mark())"
    mark = subprocess.check_output([sys.executable, "-c", code], text=True, cwd=ROOT).strip()
    monkeypatch.setattr(tempfile, "tempdir", str(Path.cwd()))
    litter = [f"cache/v1/.{mark}.part", f"cache/outbox/a/.{mark}.part", f"cache/scratch/{mark}/a"]
    litter += [f"bciexp-{mark}-a/v1/a", stale := f"cache/v1/.{'a' * 32}.part"]
    in_use = [f"cache/v1/.{'b' * 32}.part", f"cache/scratch/{process_mark()}/a"]
    for path in map(Path, litter + in_use):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
    os.utime(stale, (0, 0))
    run(), run(cache=False)
    assert [path for path in litter + in_use if Path(path).exists()] == in_use


@pytest.mark.parametrize("holds", [None, "v1", "mine"])
def test_other_users_cannot_read_the_cache(holds):
    if holds:
        Path("cache", holds).mkdir(parents=True)
        for path in (Path("cache"), Path("cache", holds)):
            path.chmod(0o755)
    run(spec(pipelines={"few": subset()}, tuning={"trials": 1}))
    modes = {p.name: p.stat().st_mode & 0o777 for p in [Path("cache"), *Path("cache").iterdir()]}
    still_open = {name for name, mode in modes.items() if mode != 0o700}
    assert {"v1", "studies"} < modes.keys()
    assert still_open == ({"cache", "mine"} if holds == "mine" else set())


def test_a_damaged_journal_is_recomputed():
    experiment = LONG | {"evaluation": "loso"}
    first = run(experiment)
    for path in Path("cache").rglob("*.npz"):
        path.unlink()
    for path in Path("cache/studies").glob("*.log"):
        path.write_bytes(
            path.read_bytes().replace(b'"op_code":4', b"\0\0", 2).replace(b'"op_code": 4', b"\0", 2)
        )
    assert run(experiment).search["channels"].equals(first.search["channels"])
    assert len(list(Path("cache/studies").glob("*.damaged"))) == 2


def contents(run):
    info, data = run.info, run.data
    tags = {k: v for k, v in data.tags.items() if k not in ("mlflow.parentRunId", "bciexp.writer")}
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


def test_the_cache_keeps_to_its_limit_and_clears_only_its_own(monkeypatch, cli):
    run()
    mine = Path("cache/v1/mine.npz")
    mine.write_bytes(b"mine")
    assert "6 files" in cli("cache").stdout
    monkeypatch.setenv("BCIEXP_CACHE_LIMIT", "30 kB")
    run(spec(seed=1))
    assert 4 < sum(path.stat().st_size for path in entries()) <= 30_004
    assert run(spec(seed=1)).about["n_reused"] == 3, "the newest are kept"
    assert cli("cache", "clear").returncode == 0 and list(entries()) == [mine]
    monkeypatch.setenv("BCIEXP_CACHE_LIMIT", "lots")
    assert cli("cache", "info").returncode == 2


def test_a_huge_request_is_refused_with_its_size(physionet, monkeypatch, cli):
    file = write(
        spec(dataset={"name": "physionet", "subjects": "1-2"}, paradigm={"window": [0, 1000]})
    )
    ended = cli("run", file, "--data", physionet, "--jobs", 1)
    assert ended.returncode == 2 and "would need 7.4 GB for 90 trials" in ended.stderr
    assert "MB" in cli("run", write(spec()), "--dry-run", "--jobs", 1).stdout
    monkeypatch.setattr(footprint, "total_memory", lambda: 1e8)
    with pytest.raises(BciexpError, match=r"would need about .* this machine has 100 MB"):
        run()


def test_a_network_reads_a_large_fold_from_a_memory_map(monkeypatch):
    experiment = spec(
        dataset=noise_dataset(), pipelines={"net": Network(model="FastEEGNet", epochs=1)}
    )
    expected, kinds, fit = run(experiment, cache=False), [], Network.fit
    monkeypatch.setattr(gathering, "MOST_RESIDENT", 0)
    monkeypatch.setattr(
        Network, "fit", lambda self, X, *a, **k: (kinds.append(type(X)), fit(self, X, *a, **k))[1]
    )
    assert_same_predictions(run(experiment, cache=False), expected)
    assert kinds == [np.memmap] * 3


@pytest.mark.parametrize("name", ["papers/mtc_aic3_mi", "physionet_channels", "braindecode_models"])
@pytest.mark.slow
def test_a_cut_or_altered_experiment_file_is_an_experiment_or_an_error(name):
    content = (ROOT / f"experiments/{name}.yaml").read_bytes()

    @settings(max_examples=150)
    @given(
        st.integers(0, len(content)),
        st.integers(0, 400),
        st.binary(max_size=1) | st.sampled_from([b"[", b"*", b": ", b"null", b"1e999"]),
    )
    def altered(start, length, new):
        Path("a.yaml").write_bytes(
            content[:start] + new + content[start + length % (2 + length % 3 * 400) :]
        )
        try:
            source = load("a.yaml", [])
            with source.locating():
                assert parse(source.values, "a", None)[0].pipelines
        except BciexpError as error:
            assert "a.yaml" in str(error)

    altered()


def test_a_worker_that_is_ended_while_it_starts_says_nothing():
    code = (
        "import signal, sys, time\n"
        "from bciexp.engine import pool\n"
        "signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))\n"
        "enter = pool._enter_worker\n"
        "pool._enter_worker = lambda *given: (time.sleep(1), enter(*given))\n"
        "with pool.Pool(2):\n"
        "    time.sleep(0.3)\n"
        "    sys.exit(2)\n"
    )
    ended = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (ended.returncode, ended.stderr) == (2, "")
