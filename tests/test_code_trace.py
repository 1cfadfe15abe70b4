"""The keys of a user's objects: equal when they compute the same, and never otherwise."""

import os
import py_compile
import subprocess
import sys
from importlib import import_module, invalidate_caches, reload
from pathlib import Path

import numpy as np
import pytest
import torch
from sklearn.ensemble import RandomForestClassifier

from bciexp.code_trace import installed_version, trace_code
from bciexp.own_names import OwnCode
from tests.support import assert_same_predictions, class_scores, run, spec
from tests.support.own_code import TWO, edit, write_files

MODULE = """
    import enum, functools, logging, threading, typing
    from dataclasses import dataclass, field
    from pathlib import Path

    import numpy as np
    import pydantic
    import torch

    from bciexp.steps import LabelFreeStep

    EXPONENT, TABLE, WORDS = 1, np.arange(3.0), {"a", "b", "c"}
    HERE, LOG, LOCK = Path(__file__).parent, logging.getLogger(__name__), threading.Lock()
    Mode = enum.Enum("Mode", "FAST SLOW")

    class Pair(typing.NamedTuple):
        first: int = 1

    class Options(pydantic.BaseModel):
        size: int = 1

    @dataclass(frozen=True)
    class Sizes:
        widths: list = field(default_factory=list)

    @functools.lru_cache
    def exponent():
        import traced_late
        return EXPONENT * traced_late.FACTOR

    class Power(LabelFreeStep):
        gives = "features"
        offset = 0

        @functools.cached_property
        def rest(self):
            return HERE, LOG, LOCK, WORDS, TABLE, Mode.FAST, Pair(), Sizes(), Options(), np.log

        @torch.no_grad()
        def transform(self, X):
            return (X.var(axis=-1) + self.offset) ** exponent()

    def make(gain):
        class Made(Power):
            def transform(self, X):
                return gain * super().transform(X)
        return Made
    """


@pytest.fixture
def module(monkeypatch, tmp_path):
    """A user's module, imported in the ordinary way."""
    write_files({"traced.py": MODULE, "traced_late.py": "FACTOR = 1"})
    monkeypatch.syspath_prepend(tmp_path)
    yield import_module("traced")
    for name in ("traced", "traced_late"):
        sys.modules.pop(name, None)


def key(value):
    trace = trace_code(value)
    assert not trace.gap
    return trace.key


CHANGES = {
    "global": lambda m: setattr(m, "EXPONENT", 2),
    "array": lambda m: m.TABLE.fill(0),
    "set": lambda m: m.WORDS.pop(),
    "attribute": lambda m: setattr(m.Power, "offset", 1),
    "method": lambda m: setattr(m.Power, "transform", lambda self, X: X),
    "function": lambda m: setattr(m, "exponent", abs),
    "imported in a function": lambda m: setattr(sys.modules["traced_late"], "FACTOR", 2),
    "text": lambda m: (edit("traced_late.py", "1", "1 #"), reload(sys.modules["traced_late"])),
}


@pytest.mark.parametrize("change", CHANGES)
def test_what_is_changed_after_the_import_changes_the_key(module, change):
    before = key(module.Power())
    module.Power().transform(np.ones((1, 1, 2)))
    assert key(module.Power()) == before
    CHANGES[change](module)
    assert key(module.Power()) != before


def test_closures_settings_arrays_and_initial_weights_count(module):
    def network(seed, tied=False):
        torch.manual_seed(seed)
        net = torch.nn.Sequential(torch.nn.Linear(2, 2), torch.nn.Linear(2, 2), torch.nn.ReLU())
        net[1].weight = net[0].weight if tied else torch.nn.Parameter(net[0].weight.detach())
        return net

    def values():
        forests = [RandomForestClassifier(n, class_weight={"a": w}) for n, w in ((2, 1), (2, 2))]
        made = [module.make(gain) for gain in (1, 1.0, 2, np.ones(9999), np.arange(9999.0))]
        return [*forests, *made, network(0), network(1), network(0, tied=True)]

    keys = list(map(key, values()))
    assert keys == list(map(key, values())) and len(set(keys)) == len(keys)
    assert key(torch.nn.LazyLinear(2))


@pytest.mark.slow
def test_a_key_is_the_same_in_another_process_and_folder(module):
    write_files(
        {f"moved/{name}": Path(name).read_text() for name in ("traced.py", "traced_late.py")}
    )
    code = "import traced, bciexp.code_trace as c; print(c.trace_code(traced.make(2)()).key)"
    printed = subprocess.check_output([sys.executable, "-c", code], cwd="moved", text=True)
    assert printed.strip() == key(module.make(2)())


@pytest.mark.parametrize("how", ["edited after the import", "stale pyc"])
def test_a_file_that_is_not_what_runs_is_neither_a_key_nor_logged(module, how):
    py_compile.compile("traced.py")
    status = Path("traced.py").stat()
    edit("traced.py", "+ self.offset", "- self.offset")
    if how == "stale pyc":
        os.utime("traced.py", ns=(status.st_atime_ns, status.st_mtime_ns))
        reload(module)
    trace = trace_code(module.Power)
    assert "traced.py is no longer the text" in trace.gap and "traced.py" not in trace.sources


def test_an_imported_class_is_resumed_as_the_code_that_python_runs(module):
    def launch(**options):
        return run(spec(dataset=TWO, pipelines={"mine": [module.Power(), "lda"]}), **options)

    first = launch()
    edit("traced.py", "EXPONENT * traced", "0.1 * EXPONENT * traced")
    not_reloaded = launch()
    assert not_reloaded.about["n_reused"] == 2
    assert not_reloaded.about["own_code"] == first.about["own_code"]
    reload(module)
    reloaded = launch()
    assert not np.allclose(class_scores(reloaded), class_scores(first))
    assert_same_predictions(reloaded, launch(cache=False))


@pytest.mark.parametrize("names", [{}, {"__name__": "__main__"}], ids=["exec", "notebook"])
def test_code_without_a_source_is_never_reused(names, caplog):
    cell = "class Power(Base):\n gives = 'features'\n def transform(self, X): return X.var(axis=-1)"
    names = names | {"Base": import_module("bciexp.steps").LabelFreeStep}
    exec(cell, names)
    caplog.set_level("INFO", "bciexp")
    for _ in range(2):
        results = run(spec(dataset=TWO, pipelines={"mine": [names["Power"](), "lda"]}))
        assert results.about["n_reused"] == 0 and not results.tracebacks
    assert "mine is not kept for later launches, as the source of" in caplog.text


@pytest.mark.parametrize(
    "body", ["sys.argv[1]", "importlib.import_module('other')", "next(NUMBERS)"]
)
def test_what_cannot_be_foreseen_is_not_cached(body):
    text = f"import importlib, sys\nNUMBERS = (n for n in [1])\ndef f(): return {body}"
    write_files({"main.py": text})
    assert trace_code(OwnCode("main.py")["own.f"]).gap


@pytest.mark.parametrize("body", ["WIDTH", "globals()['WIDTH']", "eval('WIDTH')"])
def test_what_a_file_reads_as_it_is_imported_counts(monkeypatch, body):
    write_files({"main.py": f"import os\nWIDTH = os.environ['WIDTH']\ndef f(): return {body}"})
    keys = []
    for width in "121":
        monkeypatch.setenv("WIDTH", width)
        keys.append(key(OwnCode("main.py")["own.f"]))
    assert keys[0] == keys[2] != keys[1]


@pytest.mark.parametrize("folder", ["site-packages", "target"])
def test_the_version_and_the_build_of_an_imported_package_count(monkeypatch, folder):
    info = f"{folder}/other_name-1.dist-info"
    write_files(
        {
            f"{folder}/third.py": "",
            f"{info}/METADATA": "Metadata-Version: 2.1\nName: other-name\nVersion: 1\n",
            f"{info}/RECORD": "third.py,sha256=a,0\n",
            "main.py": "def unused(): import third\ndef f(): ...",
        }
    )
    monkeypatch.syspath_prepend(Path(folder).absolute())
    monkeypatch.setattr("bciexp.code_trace._distribution_names", lambda: {"third": ["other-name"]})

    def after_restart():
        installed_version.cache_clear(), invalidate_caches()
        return key(OwnCode("main.py")["own.f"])

    keys = [after_restart(), after_restart()]
    edit(f"{info}/METADATA", "\nVersion: 1", "\nVersion: 2")
    keys.append(after_restart())
    edit(f"{info}/RECORD", "=a", "=b")
    assert keys[0] == keys[1] and len({*keys, after_restart()}) == 3


def test_the_usual_imports_and_helpers_leave_a_file_cacheable():
    text = """
        import collections, functools, re, warnings
        from math import pi, sqrt
        from typing import Literal, Optional

        import pandas as pd
        import torch
        import torch.nn.functional as F
        from numpy import float32, linalg, mean, newaxis
        from numpy.random import default_rng
        from scipy.signal import butter
        from scipy.special import expit, logsumexp
        from scipy.stats import norm
        from sklearn.pipeline import make_pipeline
        from sklearn.svm import SVC
        from torch import relu
        from torch.nn.functional import gelu

        Kind = Optional[Literal["a"]]
        OTHERS = re.compile("a"), collections.defaultdict(list), range(3), slice(1), 1j, print
        MORE = torch.float32, torch.device("cpu"), functools.partial(butter, 4), float32(1)
        TABLE, MODEL = pd.DataFrame({"a": ["x", "y"], "b": [1, 2]}), make_pipeline(SVC())

        class Slots:
            __slots__ = ("a",)

        def everything():
            return globals()
        """
    write_files({"main.py": text})
    assert key(OwnCode("main.py")["own.everything"]) == key(OwnCode("main.py")["own.everything"])


SCRIPT = """
    import sys

    from bciexp import run_experiment
    from bciexp.steps import LabelFreeStep

    EXPONENT = float(sys.argv[1])

    class Power(LabelFreeStep):
        gives = "features"

        def transform(self, X):
            return X.var(axis=-1) ** EXPONENT

    pipelines = {"mine": [Power(), "lda"]}
    dataset = {"name": "simulated_mi", "n_subjects": 2, "n_channels": 8, "trials": 5}
    experiment = {"dataset": dataset, "evaluation": "loso", "pipelines": pipelines}
    about = run_experiment(experiment | {"controls": False}, tracking=False, jobs=1).about
    print(about["n_reused"], *about["own_code"])
    """


@pytest.mark.slow
def test_a_scripts_class_is_resumed_beside_a_new_pipeline_but_not_with_other_arguments():
    def launch(exponent):
        return subprocess.check_output([sys.executable, "script.py", exponent], text=True).split()

    write_files({"script.py": SCRIPT})
    assert launch("1") == ["0", "script.py"]
    edit("script.py", '{"mine"', '{"csp_lda": None, "mine"')
    assert launch("1")[0] == "2"
    assert launch("2")[0] == "2", "only the folds of csp_lda"
