"""Local workers run the code that the command has, whatever is on the disk by then."""

import operator
import subprocess
import sys
from functools import partial
from importlib import import_module
from pathlib import Path

import pytest
import torch  # noqa: F401 (with it, workers are spawned)

from bciexp import BciexpError
from bciexp.code_trace import trace_code
from bciexp.engine.pool import Pool
from bciexp.own_names import OwnCode
from tests.support import run, write
from tests.support.own_code import CODE, ORDERS, PROJECT, edit, with_own, write_files

MODULE = """
    import os

    GAIN, NOTHING = 1, object()

    class Scale:
        offset = 0

        def __call__(self, x, missing=NOTHING):
            import sent_late

            assert missing is NOTHING
            return self.shifted(GAIN * sent_late.FACTOR * x)

        def shifted(self, x):
            return x + self.offset

    def by_process(x, pid=os.getpid()):
        return pid

    def remembering(x, seen=[]):
        seen.append(x)
        return x
    """
SPOILING = 'Path("project/maths/constants.py").write_text("EXPONENT = 9")'


@pytest.fixture(scope="module")
def pool():
    with Pool(2) as spawned:
        yield spawned


def called(pool, function):
    return pool.collect("", operator.call, function, [1, 2])


@pytest.mark.slow
def test_spawned_workers_get_each_version_of_a_file(pool):
    write_files({"p/sent.py": MODULE, "p/sent_late.py": "FACTOR = 1"})
    for factor in (1, 2, 1):
        Path("p/sent_late.py").write_text(f"FACTOR = {factor}")
        scale = OwnCode("p/sent.py")["own.Scale"]()
        Path("p/sent_late.py").write_text("FACTOR = 100")  # while the launch runs
        assert called(pool, scale) == [factor, 2 * factor]
    with pytest.raises(BciexpError, match=r"^sent.py, line 12: TypeError"):
        pool.collect("", operator.call, OwnCode("p/sent.py")["own.Scale"](), [None])


@pytest.mark.slow
def test_spawned_workers_get_an_imported_module_as_it_is_in_memory(pool, monkeypatch, tmp_path):
    write_files({"sent.py": MODULE, "sent_late.py": "FACTOR = 1"})
    monkeypatch.syspath_prepend(tmp_path)
    sent = import_module("sent")
    assert not trace_code(sent.Scale).gap
    edit("sent.py", "x + self.offset", "1000")
    Path("sent_late.py").unlink()
    sent.GAIN, sent.Scale.offset = 10, 0.5
    assert called(pool, sent.Scale()) == [10.5, 20.5]
    sent.GAIN, sent.Scale.shifted = 1, eval("lambda self, x: -x")
    assert called(pool, sent.Scale()) == [-1, -2]
    for _ in range(2):  # the workers' own lists have grown by the second time
        assert called(pool, partial(sent.remembering)) == [1, 2]
    with pytest.raises(BciexpError, match=r"sent.by_process is not the same when a worker"):
        called(pool, sent.by_process)


@pytest.mark.slow
def test_forked_workers_give_the_scores_of_one_process():
    write_files(PROJECT)
    # The file is edited once the launch has read it, and before any step has imported it.
    edit(CODE, "        return [1, 2, 3]", f"        {SPOILING}\n        return [1, 2, 3]")
    pipelines = {"mine": ["own.Power", ORDERS]}
    file = write(with_own(dataset="own.Lab", pipelines=pipelines, tuning={"trials": 2}))
    launch = f"bciexp.run_experiment({file!r}, own={CODE!r}, jobs=2, tracking=False)"
    script = f"import bciexp; {launch}.predictions.to_csv('forked.csv')"
    subprocess.run([sys.executable, "-c", script], check=True)  # without torch, so it forks
    edit("project/maths/constants.py", "9", "0.5")
    assert Path("forked.csv").read_text() == run(file, own=CODE, cache=False).predictions.to_csv()
