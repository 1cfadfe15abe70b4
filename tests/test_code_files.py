"""Importing a user's files from memory."""

import os
import py_compile
import sys
from pathlib import Path

import pytest

from bciexp import BciexpError
from bciexp.code_files import load_file
from bciexp.own_names import OwnCode
from tests.support.own_code import edit, write_files

IMPORTS = {
    "plain": "import lib.deep.leaf\ndef value(): return lib.deep.leaf.VALUE",
    "as": "import os, lib.deep.leaf as leaf\ndef value(): return leaf.VALUE",
    "from": "from lib.deep import leaf\ndef value(): return leaf.VALUE",
    "star": "from lib.deep.leaf import *\ndef value(): return VALUE",
    "relative": "from .lib.deep.leaf import VALUE\ndef value(): return VALUE",
    "through another": "from lib import middle\ndef value(): return middle.value()",
    "in a function": "def value():\n from lib.deep.leaf import VALUE\n return VALUE",
    "in a method": "class A:\n def f():\n  import lib.deep.leaf as m\n  return m.VALUE\nvalue=A.f",
}
LIBRARY = {
    "p/lib/__init__.py": "",
    "p/lib/middle.py": "def value():\n from .deep import leaf\n return leaf.VALUE",
    "p/lib/deep/leaf.py": "VALUE = 1",  # in a folder without __init__.py
    "p/unused.py": "raise SystemExit",
}


@pytest.mark.parametrize("form", IMPORTS)
def test_what_runs_is_the_text_as_it_was_loaded(form):
    write_files(LIBRARY | {"p/main.py": IMPORTS[form]})
    first = OwnCode(["p/main.py"])
    assert "lib/deep/leaf.py" in first.sources and "unused.py" not in first.sources
    old = load_file("p/main.py")
    edit("p/lib/deep/leaf.py", "1", "2")
    new = load_file("p/main.py")
    Path("p/lib/deep/leaf.py").unlink()
    assert (old.value(), new.value()) == (1, 2)
    assert "lib" not in sys.modules and not list(Path().rglob("*.pyc"))


def test_a_stale_pyc_is_not_used():
    write_files({"main.py": "from helper import VALUE", "helper.py": "VALUE = 1"})
    py_compile.compile("helper.py")
    status = Path("helper.py").stat()
    edit("helper.py", "1", "2")
    os.utime("helper.py", ns=(status.st_atime_ns, status.st_mtime_ns))
    assert load_file("main.py").VALUE == 2


@pytest.mark.parametrize("name", ["random", "numpy", "my-net", "my net", "net.v2", "bciexp"])
def test_a_file_may_have_any_name_and_hides_no_module(name):
    text = "import random, numpy, bciexp\nVALUE = random.Random, numpy.ndarray, bciexp.load_model"
    write_files({f"{name}.py": text, "random/notes.txt": ""})
    modules = [sys.modules[name] for name in ("random", "numpy", "bciexp")]
    expected = modules[0].Random, modules[1].ndarray, modules[2].load_model
    assert expected == load_file(f"{name}.py").VALUE
    assert modules == [sys.modules[name] for name in ("random", "numpy", "bciexp")]


def test_a_file_in_a_package_imports_its_neighbours_in_every_way_as_one_module():
    main = (
        "import leaf\nfrom . import leaf as b\nfrom pack.sub import leaf as c\nfrom .. import TOP"
    )
    files = {
        "__init__.py": "TOP = 1",
        "sub/__init__.py": "",
        "sub/leaf.py": "",
        "sub/main.py": main,
    }
    write_files({f"pack/{name}": text for name, text in files.items()})
    module = load_file("pack/sub/main.py")
    assert module.leaf is module.b is module.c and module.TOP == load_file("pack").TOP == 1
    assert set(OwnCode("pack/sub/main.py").sources) == {f"pack/{name}" for name in files}


def test_two_projects_keep_their_own_helpers():
    for name in "ab":
        text = f"from helper import VALUE\nclass Of_{name}:\n value = VALUE"
        write_files({f"{name}/main.py": text, f"{name}/helper.py": f"VALUE = {name!r}"})
    code = OwnCode(["a/main.py", "b/main.py"])
    assert (code["own.Of_a"].value, code["own.Of_b"].value) == ("a", "b")
    assert list(code.sources) == ["2/helper.py", "2/main.py", "helper.py", "main.py"]


@pytest.mark.parametrize("content", [b"x = 1\0", b"\n\nx = '\xff'", b"return 1"])
def test_a_file_that_python_cannot_read_is_named(content):
    Path("main.py").write_bytes(content)
    with pytest.raises(BciexpError, match=r"^main.py, line \d: (Syntax|Value)Error"):
        load_file("main.py")
