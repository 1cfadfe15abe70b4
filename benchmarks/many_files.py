"""Measure the time to draft an experiment for 100 and for 1,000 small files, a trial in each.

python benchmarks/many_files.py
"""

import os
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd
from measure import ONE_THREAD, hardware, measure
from scipy.io import savemat

from bciexp.draft.drafting import draft

SFREQ, COUNTS, REPEATS = 250, (100, 1000), 3
WRITERS: dict[str, Callable[[Path, np.ndarray], object]] = {
    "csv": lambda path, trial: np.savetxt(path, trial.T, "%.2f", ","),
    "npy": np.save,
    "mat": lambda path, trial: savemat(path, {"eeg": trial}),
}


def write(folder: Path, suffix: str, n_files: int) -> None:
    """Write simulated trials of 8 channels and 2 s, of five subjects and two classes."""
    rng = np.random.default_rng(0)
    for number in range(n_files):
        path = folder / f"S{number % 5}" / ("left", "right")[number % 2] / f"{number}.{suffix}"
        path.parent.mkdir(parents=True, exist_ok=True)
        WRITERS[suffix](path, rng.normal(0, 20, (8, 2 * SFREQ)))


def command_seconds(folder: Path) -> float:
    command = [sys.executable, "-m", "bciexp", "init", "--from", folder, "--set", f"sfreq={SFREQ}"]
    with tempfile.TemporaryDirectory() as empty:
        return measure(command, Path(empty), os.environ | ONE_THREAD, memory=False).seconds


def seconds_without_imports(folder: Path) -> float:
    start = time.perf_counter()
    draft(folder, {"sfreq": SFREQ}, lambda question: sys.exit(str(question)))
    return time.perf_counter() - start


def main() -> None:
    rows = []
    for suffix in WRITERS:
        with tempfile.TemporaryDirectory() as root:
            folders = [Path(root, str(count)) for count in COUNTS]
            for folder, count in zip(folders, COUNTS, strict=True):
                write(folder, suffix, count)
            for timer in command_seconds, seconds_without_imports:
                few, many = (median(timer(one) for _ in range(REPEATS)) for one in folders)
                rows.append((suffix, timer.__name__, few, many, many / few))
    print(hardware())
    table = pd.DataFrame(rows, columns=["format", "time", *map(str, COUNTS), "ratio"])
    print(table.round(2).to_string(index=False))


if __name__ == "__main__":
    main()
