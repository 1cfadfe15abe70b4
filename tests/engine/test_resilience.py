"""A launch that is killed, or whose disk fails, ends right when it is run again."""

import os
import resource
import signal
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest

from tests.support import (
    BCIEXP,
    assert_same_predictions,
    command,
    run,
    wait_for,
    write,
)
from tests.support.long_runs import LONG, all_runs, entries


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


def test_a_damaged_journal_is_recomputed():
    experiment = LONG | {"evaluation": "loso"}
    first = run(experiment)
    for path in Path("cache").rglob("*.npy"):
        path.unlink()
    for path in Path("cache/studies").glob("*.log"):
        path.write_bytes(
            path.read_bytes().replace(b'"op_code":4', b"\0\0", 2).replace(b'"op_code": 4', b"\0", 2)
        )
    assert run(experiment).search["channels"].equals(first.search["channels"])
    assert len(list(Path("cache/studies").glob("*.damaged"))) == 2
