"""Kill a run, a study and a network at random moments, and check that nothing is lost or changed.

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
# The command, the experiment, and the table that must come out the same.
CASES = {
    "run": ("run", SEARCH + "tuning: {trials: 25}", "predictions.csv"),
    "tune": ("tune", SEARCH + "tuning: {trials: 300}", "search.csv"),
    "network": ("run", NETWORK, "predictions.csv"),
}


def launch(case: str, folder: Path, limit: float | None = None, *, whole: bool = False) -> bool:
    """Whether it ended by itself. ``whole`` kills its workers and MLflow's writer with it."""
    command, experiment, _ = CASES[case]
    (folder / "e.yaml").write_text(experiment)
    arguments = [sys.executable, "-m", "bciexp", command, "e.yaml", "--out", "out"]
    environment = os.environ | {"BCIEXP_CACHE": str(folder / "cache")}
    process = psutil.Popen(
        [*arguments, "--tracking", "mlruns"], cwd=folder, env=environment, stdout=subprocess.DEVNULL
    )
    with suppress(psutil.TimeoutExpired):
        if process.wait(limit):
            raise subprocess.SubprocessError(f"{arguments} failed")
        return True
    for own in [process, *(process.children(recursive=True) if whole else [])]:
        with suppress(psutil.NoSuchProcess):
            own.kill()
    process.wait()
    time.sleep(0.6)  # workers end once they see that their parent is gone
    return False


def saved(folder: Path) -> set[tuple[Path, object]]:
    """Every cache entry, and every whole line of a journal."""
    entries = {(path, path.stat().st_ino) for path in folder.glob("cache/v*/*.npz")}
    journals = folder.glob("cache/studies/*.log")
    return entries | {(p, line) for p in journals for line in p.read_bytes().split(b"\n")[:-1]}


def outcome(command: str, folder: Path) -> tuple[str, list[tuple[object, ...]]]:
    """The table, and each run with its status and how many values each of its metrics has."""
    table = pd.read_csv(folder / "out" / CASES[command][2])
    with closing(sqlite3.connect(folder / "mlruns/mlflow.db")) as store:
        query = "select name, status, key, count(*) from runs left join metrics using (run_uuid)"
        runs = sorted(store.execute(f"{query} group by run_uuid, key"), key=str)
    return table.loc[:, ~table.columns.str.endswith("_s")].to_csv(), runs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=20, help="of each command")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    options = parser.parse_args()
    rng = random.Random(options.seed)
    for command in options.cases:
        with tempfile.TemporaryDirectory() as folder:
            start = time.perf_counter()
            launch(command, Path(folder))
            seconds, expected = time.perf_counter() - start, outcome(command, Path(folder))
        kills = lost = finished = same = 0
        while kills < options.kills:
            with tempfile.TemporaryDirectory() as name:
                folder, kept = Path(name), set()
                while not launch(
                    command,
                    folder,
                    rng.uniform(1, 0.6 * seconds) if kills < options.kills else None,
                    whole=kills % 2 == 1,
                ):
                    kills, lost, kept = kills + 1, lost + len(kept - saved(folder)), saved(folder)
                lost += len(kept - saved(folder))
                finished, same = finished + 1, same + (outcome(command, folder) == expected)
        print(
            f"{command} ({seconds:.0f} s unbroken): {kills} kills, {lost} folds or trials lost; "
            f"{same} of {finished} resumed launches gave the unbroken scores and MLflow runs",
            flush=True,
        )


if __name__ == "__main__":
    main()
