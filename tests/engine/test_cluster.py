"""A real Dask cluster and a real PostgreSQL, on loopback or in network namespaces."""

import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import optuna
import pandas as pd
import pytest
from distributed import Client

from bciexp.engine.board import TaskBegan, TaskState
from bciexp.tuning.history import SearchTrialBegan, SearchTrialEnded, StudyBegan
from tests.support import (
    BCIEXP,
    ROOT,
    free_port,
    require,
    run,
    spec,
    started,
    stored,
    wait_for,
    write,
    write_physionet,
)
from tests.support.long_runs import LONG, all_runs, entries
from tests.support.own_code import CODE, ORDERS, PROJECT, edit, with_own, write_files
from tests.support.postgres import postgres_server
from tests.support.searches import FILTERS, SVM, searching, trials_of, tune

DASK = [sys.executable, "-m", "dask"]


@pytest.mark.slow
def test_a_cluster_gives_the_local_scores_even_when_a_worker_is_killed(cli, monkeypatch):
    write_physionet("data")
    experiment = LONG | {"dataset": {"name": "physionet", "root": "data"}}
    port = free_port()
    address, local = (
        f"tcp://127.0.0.1:{port}",
        ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
    )
    with ExitStack() as stack:
        elsewhere = {
            "cwd": stack.enter_context(tempfile.TemporaryDirectory()),
            "stderr": subprocess.DEVNULL,
        }
        scheduler = stack.enter_context(
            started(
                *DASK,
                "scheduler",
                "--port",
                str(port),
                "--scheduler-file",
                Path("s.json").absolute(),
                *local,
                **elsewhere,
            )
        )
        workers = [
            stack.enter_context(
                started(
                    *DASK,
                    "worker",
                    address,
                    "--nthreads",
                    str(n),
                    "--no-nanny",
                    *local,
                    **elsewhere,
                )
            )
            for n in (1, 2)
        ]
        wait_for(Path("s.json").exists, scheduler)
        with Client(address) as client:
            client.wait_for_workers(2, timeout=120)
        with started(
            *BCIEXP, "run", write(experiment), "--scheduler", address, "--out", "out"
        ) as launch:
            wait_for(lambda: len(entries()) > 8, launch)
            workers[0].kill()
            wait_for(lambda: stored("select 1 from metrics where key like 'overview/%'"), launch)
            assert launch.wait(180) == 0
        run(experiment, cache=False, out="local")
        assert Path("out/predictions.csv").read_text() == Path("local/predictions.csv").read_text()
        assert all_runs() == [("csp_lda", "FINISHED"), ("tuned", "FINISHED")]
        heard = []
        with monkeypatch.context() as patch:
            patch.setattr(TaskState, "update", lambda _, event: heard.append(type(event)))
            found = tune(experiment, scheduler="s.json")
        assert heard[:4] == [TaskBegan, StudyBegan, SearchTrialBegan, SearchTrialEnded]
        assert trials_of(found).equals(trials_of(tune(experiment, cache=False)))
        Path("data/S002/S002R08.edf").write_bytes(b"0       ")
        ended = cli("run", "study.yaml", "--scheduler", address)
        assert ended.returncode == 2 and "S002R08.edf ends inside its header" in ended.stderr

        monkeypatch.setattr("bciexp.engine.cluster._MOST_PAUSED_S", 0)
        with Client(address) as client:
            client.run(lambda dask_worker: setattr(dask_worker.memory_manager, "memory_limit", 1))
            states = lambda: [own["status"] for own in client.scheduler_info()["workers"].values()]  # noqa: E731
            wait_for(lambda: states() == ["paused"])
        ended = cli("run", "study.yaml", "--scheduler", address)
        assert ended.returncode == 1 and "a higher --memory-limit" in ended.stderr


# On a worker, a fit waits until all three have begun one, and for as long as the scene holds it.
WAITING_FIT = """
        import os, time

        if host := os.environ.get("HOST"):
            Path(f"fitting-{host}").touch()
            while len(list(Path().glob("fitting-*"))) < 3 or Path("hold").exists():
                time.sleep(0.05)
        self.classes_ ="""


@pytest.mark.slow
def test_three_hosts_without_the_users_file_give_the_local_scores_also_when_one_is_cut_off(
    monkeypatch,
):
    isolated = ["unshare", "--map-root-user", "--net", "--mount"]
    has_tools = all(map(shutil.which, ["unshare", "nsenter", "ip"]))
    probe = [*isolated, "sh", "-c", "ip link add hub type bridge && ip link add type veth"]
    require(
        "unshare and ip, to make namespaces", has_tools and not subprocess.run(probe).returncode
    )
    monkeypatch.delenv("HOST", raising=False)
    write_files(PROJECT)
    edit(CODE, "\n        self.classes_ =", WAITING_FIT)
    experiment = with_own(
        dataset="own.Lab",
        evaluation={"name": "within_subject", "folds": 4},
        pipelines={"searched": ["own.Power", ORDERS]},
        tuning={"trials": 2, "inner_folds": 2},
    )
    before = run(write(experiment), own=[CODE], cache=False).predictions.to_csv()
    scene = *isolated, sys.executable, "-m", "tests.engine.cluster_scene"
    with started(*scene, env=os.environ | {"PYTHONPATH": str(ROOT)}) as process:
        assert process.wait(600) == 0
    after = run(experiment, own=[CODE], cache=False).predictions.to_csv()
    assert Path("whole.csv").read_text() == before != after == Path("cut.csv").read_text()
    assert not list(Path("cache").glob("studies/*"))
    assert all(list(Path(f"cache-{number}/studies").iterdir()) for number in range(3))


def test_a_scheduler_that_is_not_there_exits_2(cli, monkeypatch):
    monkeypatch.setattr("bciexp.engine.cluster._CONNECT_S", 0.5)
    ended = cli("run", write(spec()), "--scheduler", f"127.0.0.1:{free_port()}")
    assert ended.returncode == 2 and "no Dask scheduler answers" in ended.stderr


@pytest.fixture
def postgres():
    with postgres_server() as url:
        yield url


@pytest.mark.slow
def test_two_processes_share_one_study_on_postgresql(postgres):
    file = write(searching(["covariance", FILTERS, SVM], 80, tuning={"storage": postgres}))
    launches = [
        subprocess.Popen(
            [*BCIEXP, "tune", file, "--jobs", "1", "--out", out],
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
        )
        for out in "ab"
    ]
    printed = [launch.communicate(timeout=240)[0] for launch in launches]
    assert [launch.returncode for launch in launches] == [0, 0], printed
    first, second = (pd.read_csv(f"{out}/search.csv") for out in "ab")
    assert len(first) == 80 and first.equals(second)
    # The two draw from the same seeds, so two different points may share a value.
    assert not first.filter(like="param_").duplicated().any()
    storage = optuna.storages.RDBStorage(postgres)
    study = optuna.load_study(study_name=None, storage=storage)
    stored, marks = study.trials, study.user_attrs
    storage.remove_session()  # the server does not stop while a connection is open
    storage.engine.dispose()
    assert len(stored) <= 81, "they shared the budget, but may end its last trial at once"
    assert sum(key.startswith("bciexp.claim") for key in marks) == 2, "both worked"
    assert len(all_runs()) == 81
    written = [
        path.read_bytes() for path in Path().rglob("*") if path.is_file() and path.name != file
    ]
    assert not any(b"hunter2" in content for content in [*written, *printed])
