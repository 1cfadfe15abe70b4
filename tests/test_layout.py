"""The shape of the package: its layers, its names and its docstrings."""

import ast
import graphlib
import re
from collections import defaultdict
from itertools import product

import pytest

from tests.support import ROOT

TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text()
    )
    for path in (ROOT / "bciexp").rglob("*.py")
}
FRONT_DOORS = ("bciexp", "bciexp.__main__")


def imports_of(tree):
    """The modules that it names: in any import statement, wherever that stands, or in a string."""
    names = set()
    docstrings = {node.value for node in ast.walk(tree) if isinstance(node, ast.Expr)}
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            below = (f"{node.module}.{alias.name}" for alias in node.names)
            names |= {name if name in TREES else node.module for name in below}
        elif isinstance(node, ast.Constant) and node not in docstrings:
            names.add(str(node.value).partition(":")[0])
    # The bare name is also that of the logger and of the command.
    bare = any(isinstance(n, ast.ImportFrom) and n.module == "bciexp" for n in ast.walk(tree))
    return {name for name in names if name in TREES and (name != "bciexp" or bare)}


def layers():
    table = (ROOT / "docs/development.md").read_text().partition("## Layout")[2].partition("##")[0]
    return re.findall(r"^\| `(\w+)` \|", table, re.MULTILINE)


def test_it_sees_every_way_to_import():
    source = """
        def late():
            import bciexp.cli.options
            from bciexp.report import console
            import_module("bciexp.tracking.store")
        STEPS.add(network="bciexp.neural.network:Network")
    """
    found = imports_of(ast.parse(re.sub(r"(?m)^ {8}", "", source)))
    assert {name.split(".")[1] for name in found} == {"cli", "report", "tracking", "neural"}


def test_the_docs_list_every_package():
    packages = {path.parent.name for path in (ROOT / "bciexp").glob("*/__init__.py")}
    assert sorted(layers()) == sorted(packages)


def test_imports_point_up_the_layout():
    """The modules beside the packages come before them all."""
    order = layers()

    def depth(module):
        package = module.split(".")[1] if module not in FRONT_DOORS else None
        return order.index(package) if package in order else -1 if package else len(order)

    pairs = (pair for name, tree in TREES.items() for pair in product([name], imports_of(tree)))
    assert not [(name, target) for name, target in pairs if depth(target) > depth(name)]


def test_no_files_import_each_other_in_a_circle():
    graph = {name: imports_of(tree) - {name} for name, tree in TREES.items()}
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        pytest.fail(" <- ".join(error.args[1]))


def public_functions(body, prefix):
    for node in body:
        if isinstance(node, ast.ClassDef) and not node.name.startswith("_"):
            yield from public_functions(node.body, f"{prefix}.{node.name}")
        elif isinstance(node, ast.FunctionDef) and not node.name.startswith("_"):
            yield f"{prefix}.{node.name}", node


def test_every_public_function_of_array_maths_gives_its_shapes():
    lacking = []
    for module, tree in TREES.items():
        if not module.startswith(("bciexp.dsp.", "bciexp.neural.modules.")):
            continue
        for name, node in public_functions(tree.body, module):
            hints = " ".join(map(ast.unparse, [node.args, node.returns or ast.Constant(None)]))
            shape = r"\((\.\.\.|n|n_\w+|rank|length|count)\b[^()]*,|\(\.\.\.[,)]"
            if re.search(r"\b(Array|AnyArray|Tensor)\b", hints) and not re.search(
                shape, ast.get_docstring(node) or ""
            ):
                lacking.append(name)
    assert not lacking, "\n".join(lacking)


def test_no_module_imports_a_private_name_of_another():
    private = [
        (module, alias.name)
        for module, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.ImportFrom) and node.module in TREES
        for alias in node.names
        if alias.name.startswith("_") and not alias.name.endswith("__")
    ]
    assert not private


def test_a_name_belongs_to_one_class():
    """The torch modules are named after the steps that they mirror."""
    modules_of = defaultdict(list)
    for module, tree in TREES.items():
        for node in tree.body if not module.startswith("bciexp.neural.modules") else ():
            if isinstance(node, ast.ClassDef) and not node.name.startswith("_"):
                modules_of[node.name].append(module)
    assert not {name: modules for name, modules in modules_of.items() if len(modules) > 1}
