"""The docs' examples, and the shape of the package."""

import inspect
import json
import re
from functools import cached_property
from importlib import import_module
from types import FunctionType

import jsonschema
import nbformat
import pytest
from nbclient import NotebookClient
from typer.main import get_command

from bciexp.cli import app
from bciexp.config.experiment_file import load
from bciexp.datasets import DATASETS
from bciexp.evaluation import EVALUATIONS
from bciexp.steps import STEPS
from bciexp.steps.presets import PRESETS
from tests.manual import Command, actions
from tests.support import ROOT, examples, run, spec, write

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def page_id(page):
    return page.relative_to(ROOT).as_posix().removeprefix("docs/")


@pytest.mark.parametrize("page", [p for p in PAGES if examples(p, "yaml")], ids=page_id)
@pytest.mark.slow
def test_yaml_examples_run(page):
    for example in examples(page, "yaml"):
        assert run(write(example)).summary["accuracy"].notna().all()


@pytest.mark.parametrize("page", [p for p in PAGES if examples(p, "python")], ids=page_id)
@pytest.mark.slow
def test_python_examples_run(page, caplog):
    exec("\n".join(examples(page, "python")), {"__name__": "__main__"})
    assert not [record for record in caplog.records if record.levelname == "ERROR"]


def test_the_guides_name_only_commands_and_flags_that_exist():
    """Their shell blocks are not run: some need a server or a stream, and all would take long."""
    for page in (ROOT / "docs/how-to").glob("*.md"):
        commands = [a.words for a in actions(page.read_text()) if isinstance(a, Command)]
        for words in (words[1:] for words in commands if words[0] == "bciexp"):
            command = get_command(app)
            while hasattr(command, "commands"):
                command = command.commands[words.pop(0)]
            flags = {flag for param in command.params for flag in param.opts + param.secondary_opts}
            assert {word for word in words if word.startswith("--")} <= flags, (page.name, words)


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+)[#)]", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)


def test_every_name_is_in_the_docs():
    text = "".join(page.read_text() for page in PAGES)
    assert not [n for n in [*DATASETS, *STEPS, *PRESETS, *EVALUATIONS] if f"`{n}`" not in text]


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.stem)
@pytest.mark.slow
def test_notebooks_run(path):
    notebook = nbformat.read(path, 4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": "."}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/svg+xml" in output.get("data", {}) for output in outputs)
    assert " failed " not in str([output.get("text") for output in outputs])


def test_the_schema_takes_the_shipped_files_and_refuses_a_typo(cli):
    shipped = json.loads((ROOT / "docs/experiment.schema.json").read_text())
    current = json.loads(cli("schema").stdout)
    names = [set(re.findall(r"\w+", json.dumps(schema))) for schema in (shipped, current)]
    assert names[0] == names[1], "run: bciexp schema > docs/experiment.schema.json"
    validator = jsonschema.Draft7Validator(shipped)
    texts = [path.read_text() for path in ROOT.glob("experiments/**/*.yaml")]
    for text in [*texts, *(example for page in PAGES for example in examples(page, "yaml"))]:
        validator.validate(load(write(text), []).values)
    assert not validator.is_valid(spec(pipelines={"a": [{"csp": {"n_filter": 2}}]}))


@pytest.mark.parametrize("page", sorted((ROOT / "docs/api").glob("*.md")), ids=lambda p: p.stem)
def test_public_members_have_the_docstring_that_puts_them_on_their_page(page):
    package = import_module(re.search(r"^::: (\S+)", page.read_text(), re.MULTILINE)[1])
    classes = [own for name in package.__all__ if inspect.isclass(own := getattr(package, name))]
    lacking = {
        f"{cls.__name__}.{name}"
        for cls in classes
        for base in cls.__mro__
        if base is cls or (package.__name__ == "bciexp" and base.__module__.startswith("bciexp"))
        for name, member in vars(base).items()
        if isinstance(member, FunctionType | property | cached_property | classmethod)
        and not name.startswith("_")
        and not inspect.getdoc(getattr(cls, name))
    }
    assert not lacking
