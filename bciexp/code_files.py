"""Imports the files of ``--code`` from a copy in memory, with the local files that they import.

The copy is made once, and is all that ever runs, here and in the workers. So neither a later edit
nor a stale ``.pyc`` can come between a result and its key.

Each file's modules live in a package of their own, which is named after their content, and their
import statements are rewritten to look there. So they hide no installed module, and two versions
of a file can be in one process.
"""

import ast
import dis
import hashlib
import linecache
import os
import re
import sys
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import reduce
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import decode_source, find_spec, resolve_name, spec_from_file_location
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

from bciexp.errors import BciexpError, described

_PREFIX = "bciexp_own_"
_INIT = "__init__.py"


@dataclass(frozen=True)
class SourceFile(Loader):
    """The text of a module, from which it can be imported on any machine.

    Attributes
    ----------
    name : its path from the folder that holds its top package; "" for a folder without a file
    path : where the command found it. The module may look for its data beside that.
    aliases : the full name of each top-level module that its imports are redirected to
    is_entry : whether ``--code`` named it
    """

    name: str
    path: str
    text: bytes = b""
    aliases: Mapping[str, str] = field(default_factory=dict, compare=False)
    is_entry: bool = False

    def compiled(self) -> CodeType:
        tree = ast.parse(self.text, self.name)
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.module and not node.level:
                node.module = self._redirected(node.module)
            elif isinstance(node, ast.Import):
                node.names = [new for alias in node.names for new in self._imports_for(alias)]
        return compile(ast.fix_missing_locations(tree), self.name, "exec", dont_inherit=True)

    def exec_module(self, module: ModuleType) -> None:
        lines = decode_source(self.text).splitlines(keepends=True)
        linecache.cache[self.name] = len(self.text), None, lines, self.name  # for tracebacks
        exec(self.compiled(), vars(module))
        # After `Wide = make_net(64)`, the class is called Wide, so that it can be found by name.
        for name, item in vars(module).items() if module.__name__.startswith(_PREFIX) else ():
            is_own = isinstance(item, type | FunctionType) and _PREFIX in str(item.__module__)
            if is_own and not is_importable(item) and not name.startswith("_"):
                item.__module__, item.__name__, item.__qualname__ = module.__name__, name, name

    def _redirected(self, module: str) -> str:
        top, dot, rest = module.partition(".")
        return self.aliases.get(top, top) + dot + rest

    def _imports_for(self, alias: ast.alias) -> list[ast.alias]:
        top = alias.name.partition(".")[0]
        if top not in self.aliases:
            return [alias]
        # `import a.b` imports a.b, and then binds the name a.
        names = [alias.name] if alias.asname else [alias.name, top]
        return [ast.alias(self._redirected(name), alias.asname or top) for name in names]


class _Finder(MetaPathFinder):
    """Has Python import these modules from memory."""

    def __init__(self) -> None:
        self.files: dict[str, SourceFile] = {}

    def find_spec(self, name: str, *_: object, **__: object) -> ModuleSpec | None:
        if (file := self.files.get(name)) is None:
            return None
        path = Path(file.path)
        folders = [str(path.parent)] if path.name == _INIT else None
        return spec_from_file_location(name, path, loader=file, submodule_search_locations=folders)


_finder = _Finder()


def load_file(written: str | os.PathLike[str]) -> ModuleType:
    """Run a user's file afresh, and return it as a module. Any fault names its file and line."""
    path = Path(os.path.abspath(Path(written).expanduser()))  # noqa: PTH100 (links stay links)
    path = path / _INIT if (path / _INIT).is_file() else path
    if path.suffix != ".py":
        raise BciexpError(f"{written} is no Python file. Give --code a file that ends in .py")
    try:
        name, files = _Copier(path).copy()
    except OSError as error:
        shown = written if error.filename == str(path) else error.filename
        raise BciexpError(
            f"cannot read the code {shown}: {error.strerror}. Check the path"
        ) from None
    serve(files)
    try:
        return import_module(name)
    except (Exception, SystemExit) as error:
        advice = ""
        if isinstance(error, ModuleNotFoundError):
            advice = f". Install it, or put it beside {path.name}"
        elif isinstance(error, SystemExit):
            advice = '. Put what a script does under `if __name__ == "__main__":`'
        cause = plain_name(described(error))
        raise BciexpError(f"{line_of(error) or path.name}: {cause}{advice}") from error


def serve(files: Mapping[str, SourceFile]) -> None:
    """Let these modules be imported from memory, in place of any that have their names."""
    if _finder not in sys.meta_path:
        sys.meta_path.insert(0, _finder)
    _finder.files |= files
    for name in files:
        sys.modules.pop(name, None)


def serve_only(files: Mapping[str, SourceFile], *, afresh: bool) -> None:
    """In a worker, run a command's files if it has not, and forget those of earlier commands."""
    if afresh or not files.items() <= _finder.files.items():
        while _finder.files:
            sys.modules.pop(_finder.files.popitem()[0], None)
        serve(files)
    for name, file in files.items():
        if file.is_entry:
            import_module(name)


def files_loaded_with(module: str) -> dict[str, SourceFile]:
    """Return all the modules of the ``--code`` file that this one belongs to, if there is one."""
    top = module.partition(".")[0]
    files = _finder.files if top.startswith(_PREFIX) else {}
    return {name: file for name, file in files.items() if name.partition(".")[0] == top}


def plain_name(text: str) -> str:
    """Call the modules of ``--code`` in a text what their user calls them."""
    return re.sub(rf"{_PREFIX}[0-9a-f]+\.", "", text)


def located(error: BaseException) -> str:
    """Describe an error, after the line of a ``--code`` file that it came from, if it did."""
    return ": ".join(filter(None, [line_of(error), plain_name(described(error))]))


@contextmanager
def pointing_at_code() -> Iterator[None]:
    """Turn an error that comes from a ``--code`` file into one that names its line."""
    try:
        yield
    except Exception as error:
        if isinstance(error, BciexpError) or not line_of(error):
            raise
        raise BciexpError(located(error)) from error


def nested_code(code: CodeType) -> Iterator[CodeType]:
    """Yield some code, and that of each function and class in it, at any depth."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested_code(constant)


def imported_by(code: CodeType, package: str | None) -> Iterator[str]:
    """Name what the import statements of some code may load. ``from a import b`` may load a.b."""
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    for level, members, step in zip(steps, steps[1:], steps[2:], strict=False):
        if step.opname == "IMPORT_NAME":
            try:
                module = resolve_name("." * level.argval + step.argval, package)
            except ImportError:  # it fails in the same way if it is ever run
                continue
            yield module
            yield from (f"{module}.{name}" for name in members.argval or () if name != "*")


def is_importable(item: Any) -> bool:
    """Say whether a class or a function is what its module has under its name."""
    with suppress(AttributeError, KeyError):
        return reduce(getattr, item.__qualname__.split("."), sys.modules[item.__module__]) is item
    return False


def spec_of(top: str) -> ModuleSpec | None:
    """Find a top-level module as Python would, without importing it."""
    try:
        return find_spec(top)
    except (ImportError, ValueError):
        return None


def line_of(error: BaseException) -> str:
    """Return the innermost line of a ``--code`` file that an error passed, or ""."""
    lines = [
        f"{frame.f_code.co_filename}, line {number}"
        for frame, number in traceback.walk_tb(error.__traceback__)
        if str(frame.f_globals.get("__name__")).startswith(_PREFIX)
    ]
    return lines[-1] if lines else ""


class _Copier:
    """Reads a file and the local files that it imports. Modules are named from ``_root`` down."""

    def __init__(self, entry: Path) -> None:
        self._entry = entry
        self._root = entry.parent
        while (self._root / _INIT).is_file() and self._root != self._root.parent:
            self._root = self._root.parent
        self._files = {"": SourceFile("", str(self._root / _INIT))}
        self._local_names: dict[str, str] = {}  # {the name in an import statement: from the root}

    def copy(self) -> tuple[str, dict[str, SourceFile]]:
        """Return the full name of the entry's module, and all the modules by their full names."""
        folders = self._entry.parent.relative_to(self._root).parts
        stem = [] if self._entry.name == _INIT else [self._entry.stem.replace(".", "_")]
        entry = ".".join([*folders, *stem])
        self._read(entry, self._entry)
        self._add(".".join(folders))
        # `bciexp --help` imports this module, and `digest` would have it import NumPy.
        contents = repr([(file.name, file.text) for file in self._files.values()])
        package = _PREFIX + hashlib.sha256(contents.encode()).hexdigest()[:12]
        aliases = {top: f"{package}.{name}" for top, name in self._local_names.items()}
        return f"{package}.{entry}", {
            f"{package}.{name}".rstrip("."): replace(file, aliases=aliases, is_entry=name == entry)
            for name, file in self._files.items()
        }

    def _add(self, module: str) -> None:
        """Read a module and the packages above it, if they exist."""
        if module in self._files:
            return
        self._add(module.rpartition(".")[0])
        stem = self._root.joinpath(*module.split("."))
        if path := _module_file(stem):
            self._read(module, path)
        elif stem.is_dir():
            self._files[module] = SourceFile("", str(stem / _INIT))

    def _read(self, module: str, path: Path) -> None:
        file = SourceFile(path.relative_to(self._root).as_posix(), str(path), path.read_bytes())
        self._files[module] = file
        try:
            compiled = file.compiled()
        except (SyntaxError, ValueError) as error:
            line, cause = getattr(error, "lineno", None) or 1, getattr(error, "msg", error)
            raise BciexpError(
                f"{file.name}, line {line}: {type(error).__name__}: {cause}"
            ) from None
        package = ".".join([_PREFIX, *path.parent.relative_to(self._root).parts])
        for code in nested_code(compiled):
            for name in imported_by(code, package):
                top, dot, rest = name.partition(".")
                if top == _PREFIX:  # a relative import
                    self._add(rest)
                elif local_name := self._local_name(top):
                    self._local_names[top] = local_name
                    self._add(local_name + dot + rest)

    def _local_name(self, top: str) -> str | None:
        """Look for an import beside the entry, as for a script, and then beside its package."""
        for folder in (self._entry.parent, self._root) if top != "bciexp" else ():
            path = _module_file(folder / top)
            is_found = path or (folder / top).is_dir()
            # An installed module comes before a mere folder, and before an entry of its name.
            if is_found and path in (None, self._entry):
                origin = getattr(spec_of(top), "origin", None)
                is_found = origin is None or Path(origin).resolve() == self._entry.resolve()
            if is_found:
                return ".".join((folder / top).relative_to(self._root).parts)
        return None


def _module_file(stem: Path) -> Path | None:
    # Listing the folder tells `Net` from `net.py` also where the file system does not.
    if not stem.parent.is_dir() or not {stem.name, f"{stem.name}.py"} & {
        path.name for path in stem.parent.iterdir()
    }:
        return None
    return next(filter(Path.is_file, [stem / _INIT, stem.with_name(f"{stem.name}.py")]), None)
