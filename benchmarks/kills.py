"""Kill a run and a study at random moments, and check that nothing is lost or changed.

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

EXPERIMENT = """
dataset: {name: simulated_mi, subjects: 1-6}
pipelines: [csp_lda, ts_lr, tuned_channels_csp_lda]
evaluation: within_subject
"""
CASES = {
    "run": ("tuning.trials=25", "predictions.csv"),
    "tune": ("tuning.trials=120", "search.csv"),
}


def launch(command: str, folder: Path, limit: float | None = None) -> bool:
    """Whether it ended by itself."""
    (folder / "e.yaml").write_text(EXPERIMENT)
    arguments = [sys.executable, "-m", "bciexp", command, "e.yaml", "--out", "out"]
    arguments += ["--tracking", "mlruns", "--set", CASES[command][0]]
    environment = os.environ | {"BCIEXP_CACHE": str(folder / "cache")}
    with suppress(subprocess.TimeoutExpired):  # which sends SIGKILL
        options = {"cwd": folder, "env": environment, "stdout": subprocess.DEVNULL}
        return subprocess.run(arguments, timeout=limit, check=True, **options).returncode == 0
    time.sleep(0.6)  # workers end once they see that their parent is gone
    return False


def saved(folder: Path) -> set[tuple[Path, object]]:
    """Every cache entry, and every whole line of a journal."""
    entries = {(path, path.stat().st_ino) for path in folder.glob("cache/v*/*.npz")}
    journals = folder.glob("cache/studies/*.log")
    return entries | {(p, line) for p in journals for line in p.read_bytes().split(b"\n")[:-1]}


def outcome(command: str, folder: Path) -> tuple[str, list[tuple[str, str]]]:
    table = pd.read_csv(folder / "out" / CASES[command][1])
    with closing(sqlite3.connect(folder / "mlruns/mlflow.db")) as store:
        runs = sorted(store.execute("select name, status from runs"))
    return table.loc[:, ~table.columns.str.endswith("_s")].to_csv(), runs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=20, help="of each command")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    rng = random.Random(options.seed)
    for command in CASES:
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
