"""Kill a run, a study and a network at random moments, and check that nothing is lost or doubled.

Each command is started again after each kill, until it ends by itself. Its table and its MLflow
runs must then be those of a launch that was never killed.

python benchmarks/kills.py
"""

import argparse
import os
import random
import sqlite3
import subprocess
import sys
import tempfile
import time
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import psutil

SEARCH = """
dataset: {name: simulated_mi, subjects: 1-6}
pipelines: [csp_lda, ts_lr, tuned_channels_csp_lda]
evaluation: within_subject
"""
NETWORK = """
dataset: {name: simulated_mi, subjects: 1-2}
pipelines: {net: [{network: {model: LogPowerNet, epochs: 300, validation: null}}]}
evaluation: loso
controls: false
"""


class Case(NamedTuple):
    """A command and its experiment. ``table`` is the result file that must come out the same."""

    command: str
    experiment: str
    table: str


CASES = {
    "run": Case("run", SEARCH + "tuning: {trials: 25}", "predictions.csv"),
    "tune": Case("tune", SEARCH + "tuning: {trials: 300}", "search.csv"),
    "network": Case("run", NETWORK, "predictions.csv"),
}


def launch(
    case: Case, folder: Path, kill_after_s: float | None = None, *, kill_children: bool = False
) -> bool:
    """Run a case's command in a folder, and say whether it ended before it was due to be killed.

    Its children are its workers and the process that uploads to MLflow.
    """
    (folder / "e.yaml").write_text(case.experiment)
    arguments = [sys.executable, "-m", "bciexp", case.command, "e.yaml"]
    arguments += ["--out", "out", "--tracking", "mlruns"]
    environment = os.environ | {"BCIEXP_CACHE": str(folder / "cache")}
    process = psutil.Popen(arguments, cwd=folder, env=environment, stdout=subprocess.DEVNULL)
    with suppress(psutil.TimeoutExpired):
        if process.wait(kill_after_s):
            raise subprocess.SubprocessError(f"{arguments} failed")
        return True
    children = process.children(recursive=True) if kill_children else []
    for victim in [process, *children]:
        with suppress(psutil.NoSuchProcess):
            victim.kill()
    process.wait()
    time.sleep(0.6)  # workers end once they see that their parent is gone
    return False


def saved_work(folder: Path) -> set[tuple[Path, object]]:
    """Identify every cache entry, and every whole line of a study's journal."""
    saved: set[tuple[Path, object]] = set()
    for entry in folder.glob("cache/v*/*.np[yz]"):
        saved.add((entry, entry.stat().st_ino))  # an entry that is made again has another inode
    for journal in folder.glob("cache/studies/*.log"):
        saved.update((journal, line) for line in journal.read_bytes().split(b"\n")[:-1])
    return saved


def results(case: Case, folder: Path) -> tuple[str, list[tuple[object, ...]]]:
    """Return the table without its times, and each run's status and number of values by metric."""
    table = pd.read_csv(folder / "out" / case.table)
    with closing(sqlite3.connect(folder / "mlruns/mlflow.db")) as store:
        query = "select name, status, key, count(*) from runs left join metrics using (run_uuid)"
        runs = sorted(store.execute(f"{query} group by run_uuid, key"), key=str)
    return table.loc[:, ~table.columns.str.endswith("_s")].to_csv(), runs


def check(case: Case, most_kills: int, rng: random.Random) -> str:
    """Kill a case's command so many times, and describe what became of its work."""
    with tempfile.TemporaryDirectory() as name:
        start = time.perf_counter()
        launch(case, Path(name))
        unbroken_s = time.perf_counter() - start
        unbroken_results = results(case, Path(name))

    n_kills = n_lost = n_finished = n_same = 0
    while n_kills < most_kills:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            has_finished = False
            while not has_finished:
                saved_before = saved_work(folder)
                kill_after_s = rng.uniform(1, 0.6 * unbroken_s) if n_kills < most_kills else None
                has_finished = launch(case, folder, kill_after_s, kill_children=n_kills % 2 == 1)
                n_kills += not has_finished
                n_lost += len(saved_before - saved_work(folder))
            n_finished += 1
            n_same += results(case, folder) == unbroken_results
    return (
        f"({unbroken_s:.0f} s unbroken): {n_kills} kills, {n_lost} folds or trials lost; "
        f"{n_same} of {n_finished} resumed launches gave the unbroken scores and MLflow runs"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=20, help="of each command")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    options = parser.parse_args()
    rng = random.Random(options.seed)
    for name in options.cases:
        print(name, check(CASES[name], options.kills, rng), flush=True)


if __name__ == "__main__":
    main()
