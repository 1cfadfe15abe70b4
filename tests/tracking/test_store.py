"""Where a store is, and how it is opened."""

import os
import subprocess
import sys
from pathlib import Path
from urllib.parse import quote

import pandas as pd
import pytest

from bciexp import BciexpError
from bciexp.atomic import Swap, checksum, temporary_path
from bciexp.tracking.store import Store
from tests.support import (
    BCIEXP,
    ROOT,
    client,
    logged,
    run,
    spec,
    write,
)


def test_ways_to_name_a_store():
    here = Path.cwd()
    assert Store.at("runs").file == here / "runs/mlflow.db"
    assert Store.at("a.db").file == Store.at("sqlite:///a.db").file == here / "a.db"
    assert str(Store.at("postgresql+psycopg://ada:pw@localhost/x")).endswith("://***@localhost/x")
    with pytest.raises(BciexpError, match="cannot track to file:///x"):
        Store.at("file:///x")


@pytest.mark.parametrize("name", ["a%20b", "what? #1"])
def test_a_store_stays_in_its_folder_whatever_its_name_and_opens_after_a_move(cli, name):
    first = run(tracking=f"{name}/mlruns")
    assert sorted(path.name for path in Path().iterdir()) == sorted([name, "cache"])
    assert Store.at(f"sqlite:///{quote(name)}/mlruns/mlflow.db") == Store.at(f"{name}/mlruns")
    Path(name).rename("moved")
    run(spec(pipelines=["ts_lr"]), tracking="moved/mlruns")
    assert not Path(name).exists()
    assert client("moved/mlruns").list_artifacts(first.run_ids["csp_lda"])
    assert cli("report", "experiment", "--tracking", "moved/mlruns", "--out", "out").returncode == 0
    assert pd.read_csv("out/summary.csv")["pipeline"].tolist() == ["csp_lda", "ts_lr"]


@pytest.mark.slow
def test_launches_that_open_one_new_store_together_all_succeed():
    file = write(spec(name="together"))
    launches = [
        subprocess.Popen([*BCIEXP, "run", file, "--jobs", "1", "--set", f"seed={seed}"])
        for seed in range(3)
    ]
    assert [launch.wait() for launch in launches] == [0, 0, 0]
    assert logged() == [("csp_lda", "FINISHED")] * 3


@pytest.mark.slow
def test_telemetry_is_switched_off(tmp_path):
    code = (
        "from bciexp.tracking.store import Store\n"
        f"Store.at({str(tmp_path)!r}).connect()\n"
        "import os, mlflow.telemetry as t\n"
        "print(os.environ['MLFLOW_DISABLE_TELEMETRY'], t.get_telemetry_client())"
    )
    clean = {k: v for k, v in os.environ.items() if not k.startswith("MLFLOW")}
    # From the repository's root, where the datasets folder looks like a package.
    printed = subprocess.check_output([sys.executable, "-c", code], env=clean, text=True, cwd=ROOT)
    assert printed.split() == ["true", "None"]


def test_opening_a_store_brings_back_the_files_that_a_killed_write_beside_it_had_moved():
    Path("scores.csv").write_text("old")
    killed = Swap(temporary_path(Path()))
    killed.add({"scores.csv": "new", "taken.csv": "new"})
    Path("taken.csv").write_text("this stops the swap half way")
    with pytest.raises(FileExistsError):
        killed.commit({"scores.csv": checksum(Path("scores.csv"))})
    [hidden] = Path().glob(".*.part")
    os.utime(hidden, (0, 0))
    Store.at("mlflow.db").connect()
    assert Path("scores.csv").read_text() == "old" and not hidden.exists()
