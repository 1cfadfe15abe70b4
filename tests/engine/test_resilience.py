"""Kills, full disks, stores that fail, and limits."""

import os
import resource
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bciexp import BciexpError
from bciexp.atomic import process_mark
from bciexp.config.source import load
from bciexp.config.spec import parse
from bciexp.engine import footprint, memo
from bciexp.neural import Network
from tests.support import (
    BCIEXP,
    ROOT,
    assert_same_predictions,
    command,
    noise_dataset,
    run,
    spec,
    wait_for,
    write,
)
from tests.support.long_runs import LONG, all_runs, entries
from tests.support.searches import subset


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
    monkeypatch.setattr(memo, "MOST_RESIDENT", 0)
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
        "enter = pool.start_local_worker\n"
        "pool.start_local_worker = lambda *given: (time.sleep(1), enter(*given))\n"
        "with pool.Pool(2):\n"
        "    time.sleep(0.3)\n"
        "    sys.exit(2)\n"
    )
    ended = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (ended.returncode, ended.stderr) == (2, "")
