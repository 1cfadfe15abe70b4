"""The cache on disk: its entries, their damage, and its limit."""

import os
import resource
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from bciexp import BciexpError
from bciexp.atomic import process_mark
from bciexp.data.recording import Reading, RecordingTime
from bciexp.engine.cache import Cache, size_limit
from tests.support import (
    ROOT,
    assert_same_predictions,
    class_scores,
    noise_dataset,
    recording,
    run,
    spec,
    write_physionet,
)
from tests.support.long_runs import entries
from tests.support.searches import subset


def test_the_cache_is_never_stale():
    dataset = {"name": "physionet", "root": str(write_physionet("data"))}
    base = spec(dataset=dataset, evaluation="within_subject")
    changes = [
        "seed=0",
        "paradigm.band=[8, 20]",
        "paradigm.window=[0, 2]",
        "paradigm.classes=[right_hand, left_hand]",
        "seed=1",
        "evaluation.folds=2",
        "evaluation.by=trial",
        "paradigm.causal=false",
        "dataset.subjects=2",
        "pipelines={csp_lda: [covariance, {csp: {n_filters: 2}}, lda]}",
        "seed=0",
    ]
    for change in changes:
        assert_same_predictions(
            run(base, overrides=[change]), run(base, overrides=[change], cache=False)
        )
    before = run(base)
    write_physionet("data", [2], runs=[8], seed=1)
    after = run(base)
    assert_same_predictions(after, run(base, cache=False))
    assert after.about["n_reused"] == 3
    assert after.about["data_fingerprint"] != before.about["data_fingerprint"]


def test_nothing_is_reused_once_the_order_of_the_trials_is_in_doubt():
    dataset = noise_dataset(n_subjects=2, gain=1.2)
    runs = {(3, 1, label): replace(recording(ord(label)), labels=[label] * 20) for label in "ab"}
    dataset.recordings |= runs
    experiment = spec(dataset=dataset, pipelines=["aligned_csp_lda"])
    in_order = run(experiment)
    undated = Reading(when=RecordingTime())
    dataset.recordings |= {key: replace(same, reading=undated) for key, same in runs.items()}
    in_doubt = run(experiment, cache=False)
    assert not np.allclose(class_scores(in_order), class_scores(in_doubt))
    assert_same_predictions(run(experiment), in_doubt)


def test_a_damaged_cache_entry_is_recomputed():
    first = run()
    entries = sorted(Path("cache").rglob("*.npy"))
    assert len(entries) == 6
    for index, path in enumerate(entries):
        content = bytearray(path.read_bytes())
        content[content.index(b"NUMPY") + 130] ^= 0xFF  # just past an array's header
        path.write_bytes(content[: -100 if index % 2 else None])
    again = run()
    assert again.about["n_reused"] == 0
    assert_same_predictions(first, again)


def test_no_cache_keeps_nothing():
    run(cache=False)
    assert not Path("cache").exists()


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


def test_the_cache_keeps_to_its_limit_and_clears_only_its_own(monkeypatch, cli):
    run()
    mine = Path("cache/v1/mine.npy")
    mine.write_bytes(b"mine")
    assert "6 files" in cli("cache").stdout
    monkeypatch.setenv("BCIEXP_CACHE_LIMIT", "30 kB")
    run(spec(seed=1))
    assert 4 < sum(path.stat().st_size for path in entries()) <= 30_004
    assert run(spec(seed=1)).about["n_reused"] == 3, "the newest are kept"
    assert cli("cache", "clear").returncode == 0 and list(entries()) == [mine]
    monkeypatch.setenv("BCIEXP_CACHE_LIMIT", "lots")
    assert cli("cache", "info").returncode == 2


LARGE = np.arange(60_000.0).reshape(200, 300)


def only_entry():
    [path] = Path("cache").rglob("*.npy")
    return path


def test_arrays_come_back_as_they_were_and_may_be_changed():
    arrays = {
        "rows": LARGE,
        "fortran": np.asfortranarray(LARGE.reshape(20, 10, 300)),
        "strided": LARGE[::2, ::3].astype(">f4").T,
        "scalar": np.array(3),
        "empty": np.empty((0, 4)),
        "text": np.array(["left", "right"]),
    }
    cache = Cache(Path("cache"))
    cache.put("key", arrays)
    for _ in range(2):
        loaded = cache.get("key", dict)
        assert list(loaded) == list(arrays) and loaded["fortran"].flags.f_contiguous
        for name, array in arrays.items():
            np.testing.assert_array_equal(loaded[name], array, strict=True)
            loaded[name][...] = 0  # a reader's changes reach no later one


def test_no_changed_or_missing_byte_gives_another_value():
    cache = Cache(Path("cache"))
    cache.put("key", {"first": np.arange(4.0), "second": np.ones(2, int), "number": 7})
    content, expected = only_entry().read_bytes(), repr(cache.get("key", dict))
    for position in range(len(content)):
        flipped = bytearray(content)
        flipped[position] ^= 1
        for damaged in (flipped, content[:position]):
            only_entry().write_bytes(damaged)
            assert repr(cache.get("key", dict)) in ("None", expected)


def test_an_entry_under_another_keys_name_is_not_taken():
    cache = Cache(Path("cache"))
    cache.put("first", LARGE)
    content = only_entry().read_bytes()
    cache.remove("first", "lasting")
    cache.put("second", LARGE + 1)
    only_entry().write_bytes(content)
    assert cache.has("second") and cache.get("second", np.ndarray) is None


def test_an_array_that_only_pickle_could_hold_is_not_stored():
    cache = Cache(Path("cache"))
    cache.put("key", np.array([{}], object))
    assert not cache.has("key")


def test_a_failed_write_is_one_warning_with_its_cause(caplog):
    cache = Cache(Path("cache"))
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (400_000, limits[1]))
    try:
        cache.put("first", LARGE)
        cache.put("second", LARGE)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert caplog.text.count("File too large") == 1 and not list(Path("cache/v1").iterdir())


def test_entries_of_an_earlier_release_count_and_are_cleared(cli):
    Cache(Path("cache"))
    (old := Path(f"cache/v1/{'a' * 32}.npz")).write_bytes(b"old")
    assert "Removed 1 files" in cli("cache", "clear").stdout and not old.exists()


@pytest.mark.parametrize(
    ("text", "expected"),
    [("", 20 * 10**9), ("1GiB", 2**30), (" 1.5 gb ", 15 * 10**8), ("500", 500)],
)
def test_the_limit_is_read_in_decimal_and_binary_units(monkeypatch, text, expected):
    monkeypatch.setenv("BCIEXP_CACHE_LIMIT", text)
    assert size_limit() == expected


@pytest.mark.parametrize("text", ["1,5 GB", "-1", "1.2.3GB", "2 GB each", "3 parsecs"])
def test_a_limit_that_is_no_size_is_refused(monkeypatch, text):
    monkeypatch.setenv("BCIEXP_CACHE_LIMIT", text)
    with pytest.raises(BciexpError, match="must be a size such as 20GB"):
        size_limit()
