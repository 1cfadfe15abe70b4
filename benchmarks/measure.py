"""Wall time and peak memory of a whole process tree."""

import compileall
import os
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import psutil

ROOT = Path(__file__).resolve().parents[1]
EXPERIMENTS = ROOT / "experiments"
RELEASE = "3e07185"
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Cost(NamedTuple):
    """Memory is the peak of the sum over all processes. PSS counts shared pages once, RSS not."""

    seconds: float
    pss_mb: float
    rss_mb: float


def measure(
    command: Sequence[object], folder: Path, environment: dict[str, str], *, memory: bool = True
) -> Cost:
    """Looking at the ``memory`` takes a few percent of a core. Without, its figures are 0."""
    pss = rss = 0
    command = list(map(str, command))
    # An installed package is compiled, so a checkout may keep its bytecode too.
    environment = {k: v for k, v in environment.items() if k != "PYTHONDONTWRITEBYTECODE"}
    with tempfile.TemporaryFile("w+") as log:
        start = time.perf_counter()
        process = subprocess.Popen(command, cwd=folder, env=environment, stdout=log, stderr=log)
        while memory and process.poll() is None:
            with suppress(psutil.Error):
                first = psutil.Process(process.pid)
                sizes = [p.memory_full_info() for p in [first, *first.children(recursive=True)]]
                rss = max(rss, sum(size.rss for size in sizes))
                pss = max(pss, sum(getattr(size, "pss", size.rss) for size in sizes))
            with suppress(subprocess.TimeoutExpired):
                process.wait(0.25)
        status, seconds = process.wait(), time.perf_counter() - start
        if status:
            log.seek(0)
            raise subprocess.SubprocessError(f"{command} failed:\n{log.read()[-3000:]}")
    return Cost(seconds, pss / 1e6, rss / 1e6)


def cold(
    arguments: Sequence[object],
    folder: Path | None = None,
    *,
    code: Path = ROOT,
    memory: bool = False,
) -> Cost:
    """A bciexp command with its cache and its MLflow store in a folder, by default a new one."""
    if folder is None:
        with tempfile.TemporaryDirectory() as name:
            return cold(arguments, Path(name), code=code, memory=memory)
    environment = os.environ | {"BCIEXP_CACHE": str(folder / "cache"), "PYTHONPATH": str(code)}
    command = [sys.executable, "-m", "bciexp", *arguments, "--tracking", "mlruns"]
    return measure(command, folder, environment, memory=memory)


def as_in_moabb(evaluation: str) -> str:
    """For ``--set``: the evaluation with MOABB's shuffled folds, where it splits a subject."""
    return f"evaluation={{name: {evaluation}{', by: trial' * evaluation.startswith('within')}}}"


def checked_out(commit: str, folder: Path) -> Path:
    """The package as it was at a commit, compiled, for `cold`."""
    folder.mkdir(exist_ok=True)
    archive = subprocess.check_output(["git", "archive", commit, "bciexp"], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    compileall.compile_dir(folder, quiet=1)
    return folder


def in_turns(seconds: Callable[[str], float], sides: Sequence[str], count: int) -> pd.DataFrame:
    """A row of times for each pair of launches. The sides take turns to go first."""
    orders = (sides[:: (-1) ** n] for n in range(count))
    return pd.DataFrame({side: seconds(side) for side in order} for order in orders)


def hardware() -> str:
    return f"{psutil.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}"
