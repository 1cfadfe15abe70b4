import gc
import logging
import os
import signal
import subprocess
import sys
from copy import deepcopy
from pathlib import Path

import pytest
from cachetools import LRUCache, cached
from filelock import FileLock
from hypothesis import settings
from threadpoolctl import threadpool_limits

from bciexp.cli import main
from bciexp.datasets.simulated.populations import SimulatedMotorImagery, SimulatedSSVEP
from bciexp.datasets.simulated.stand_in_files import write_stand_in
from bciexp.pipeline.measurements import latencies
from bciexp.tracking.store import ENVIRONMENT
from tests.support import blank_files

pytest.register_assert_rewrite("tests.headsets")
_STARTED_IN = Path.cwd()

# One job unless a test asks for more, as workers take seconds to start beside torch.
os.environ.update(
    ENVIRONMENT, LOKY_MAX_CPU_COUNT="1", OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1"
)
gc.set_threshold(100_000)
settings.register_profile("quick", max_examples=30, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True, scope="session")
def _one_thread():
    with threadpool_limits(1):
        yield


@pytest.fixture(autouse=True, scope="session")
def _simulate_once():
    """Most tests read the same few simulated runs. Each gets a copy."""
    memory = LRUCache(300 * 2**20, getsizeof=lambda recording: recording.signals.nbytes)

    def remembered(read):
        read = cached(memory)(read)
        return lambda dataset, run: deepcopy(read(dataset, run))

    with pytest.MonkeyPatch.context() as patch:
        for dataset in (SimulatedMotorImagery, SimulatedSSVEP):
            patch.setattr(dataset, "read", remembered(dataset.read))
        yield


@pytest.fixture(autouse=True)
def _isolated(tmp_path, monkeypatch):
    """Every test has its own working directory, and with it its own store and cache."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("BCIEXP_CACHE", str(tmp_path / "cache"))
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)
    monkeypatch.setattr(latencies, "__defaults__", (5,))  # in place of 100 trials


@pytest.fixture
def untimed(monkeypatch):
    """For tests that count a step's calls, to which the latency and the patterns would add."""
    monkeypatch.setattr("bciexp.engine.workload.pattern_details", lambda *_: {})
    monkeypatch.setattr("bciexp.engine.workload.details", lambda *_: {})


@pytest.fixture
def without_figures(monkeypatch):
    """For tests of tables and files, most of whose time would go to drawing."""
    monkeypatch.setattr("bciexp.report.figures.gallery.as_files", blank_files)


def _real(name):
    if not os.environ.get("BCIEXP_TEST_DATA"):
        pytest.skip("needs real recordings: set BCIEXP_TEST_DATA (see docs/development.md)")
    return _STARTED_IN / os.environ["BCIEXP_TEST_DATA"] / name


@pytest.fixture(scope="session")
def physionet():
    return _real("physionet")


@pytest.fixture(scope="session")
def kalunga():
    return _real("kalunga2016")


@pytest.fixture(scope="session")
def muse():
    if not (folder := _real("muse")).exists():
        pytest.skip("needs muse/ in BCIEXP_TEST_DATA (see docs/development.md)")
    return folder


@pytest.fixture(scope="session")
def shared_folder(tmp_path_factory, worker_id):
    """One for all of pytest's workers."""
    base = tmp_path_factory.getbasetemp()
    return base if worker_id == "master" else base.parent


@pytest.fixture(scope="session")
def stand_in(shared_folder):
    def folder(name):
        path = shared_folder / name.replace("ssvep", "mi")
        with FileLock(f"{path}.lock"):
            if not path.exists():
                write_stand_in(name, path)
        return path

    return folder


@pytest.fixture
def cli(capsys, monkeypatch):
    """Runs the command line in this process, and returns its status and output."""
    log = logging.getLogger("bciexp")
    monkeypatch.setattr(log, "handlers", [])
    monkeypatch.setattr(log, "propagate", True)
    handlers = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGHUP)}

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["bciexp", *map(str, arguments)])
        capsys.readouterr()
        with pytest.raises(SystemExit) as ended:
            main()
        out, err = capsys.readouterr()
        return subprocess.CompletedProcess(arguments, ended.value.code or 0, out, err)

    yield call
    for number, handler in handlers.items():
        signal.signal(number, handler)
