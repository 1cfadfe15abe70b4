"""Traces all that a user's object computes with, so that the cache can tell when it changes.

A module is *local* if it is neither installed nor one of bciexp's own numerical libraries. The key
of an object is a hash of three things:

- the text of the local modules that it reaches, and of those that they import;
- the versions of the installed packages that it or they use;
- what it reaches in memory: its attributes, its classes, their functions' bytecode and closures,
  and the globals that those read. This shows what no text does, such as a patched attribute.

The text of the running script is left out, as it also holds the experiment.
"""

import copyreg
import dis
import inspect
import io
import os
import re
import sys
import sysconfig
import threading
from collections import deque
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, lru_cache
from importlib import import_module
from importlib.metadata import distributions, packages_distributions
from pathlib import Path, PurePath
from types import CellType, CodeType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from bciexp.code_files import (
    SourceFile,
    files_loaded_with,
    imported_by,
    is_importable,
    nested_code,
    plain_name,
    spec_of,
)
from bciexp.hashing import NUMERICAL_PACKAGES, digest

_MAIN = "__main__"
_IN_EVERY_KEY = {"bciexp", "sklearn", *NUMERICAL_PACKAGES}  # through `code_version`
# What Python or a library keeps on a class or a module, and fills in at unforeseeable times.
_BOOKKEEPING = re.compile(
    r"_abc_impl|__(dict|weakref|doc|module|slotnames|firstlineno|signature|builtins|cached|loader"
    r"|spec|file|path|package|warningregistry|annotat\w+|dataclass_\w+|pydantic_\w+)__"
)
_UNTRACEABLE_NAMES = {
    *("argv", "parse_args", "parse_known_args"),
    *("__import__", "import_module", "spec_from_file_location", "run_path"),
}
_READING_ANY_GLOBAL = {"globals", "eval", "exec"}
_WITHOUT_STATE = (type(threading.Lock()), type(threading.RLock()), io.IOBase)
_IS_HEAP_TYPE = 1 << 9  # the flag of a class that a running program has made

_read_files: dict[str, tuple[object, SourceFile]] = {}


@dataclass(frozen=True)
class CodeTrace:
    """What an object depends on.

    Attributes
    ----------
    sources : the text of its local files, by their relative names
    versions : by import name, the `installed_version` of each package that it uses
    gap : why the key may miss a change, or "" if it does not
    """

    key: str = ""
    sources: Mapping[str, bytes] = field(default_factory=dict)
    versions: Mapping[str, str] = field(default_factory=dict)
    gap: str = ""


class Binding(NamedTuple):
    """An attribute of a local module or class, with a hash of its value."""

    owner: Any
    name: str
    hashed: str


def bound_value(owner: Any, name: str) -> Any:
    """Return an attribute as it is stored, and not as a descriptor would give it."""
    return owner.__bases__ if name == "__bases__" else vars(owner).get(name, ...)


def trace_code(value: object) -> CodeTrace:
    """Trace a class, a function, an instance or a module, or any collection of them."""
    tracer = Tracer()
    hashed = tracer.follow(value)
    texts = [(name, digest(f.text)) for name, f in sorted(tracer.files.items()) if name != _MAIN]
    bindings = [(binding.name, binding.hashed) for binding in tracer.bindings]
    key = digest(hashed, bindings, texts, sorted(tracer.versions.items()))
    true_files = (file for name, file in tracer.files.items() if name not in tracer.edited)
    sources = merged_sources({file.name: file.text} for file in true_files if file.name)
    return CodeTrace(key, sources, tracer.versions, tracer.gap)


def merged_sources(parts: Iterable[Mapping[str, bytes]]) -> dict[str, bytes]:
    """Join files by name. A second file of a name goes into a numbered folder."""
    merged: dict[str, bytes] = {}
    for name, text in (item for part in parts for item in part.items()):
        free_name, number = name, 1
        while merged.setdefault(free_name, text) != text:
            number += 1
            free_name = f"{number}/{name}"
    return dict(sorted(merged.items()))


def is_local(module: object) -> bool:
    """Say whether a module's name is that of a user's code. The module need not be imported."""
    top = str(module).partition(".")[0]
    if top in _IN_EVERY_KEY:
        return False
    if top == _MAIN or files_loaded_with(top):
        return True
    spec = spec_of(top)
    if spec is None:  # a module that was made by hand has no spec
        return top in sys.modules and not top.startswith("_cython")
    paths = [spec.origin] if spec.has_location else spec.submodule_search_locations or ()
    return not all(_is_installed(top, str(path)) for path in paths)


@cache
def installed_version(top: str) -> str:
    """Return a package's version, with its files' checksums, which tell two builds of one apart."""
    found = list(distributions(name=top))
    if not found and spec_of(top):
        names = _distribution_names().get(top, ())
        found = [each for name in sorted(set(names)) for each in distributions(name=name)]
    records = (line for each in found for line in (each.read_text("RECORD") or "").splitlines())
    checksums = sorted(line for line in records if line.startswith(top) and ".py," in line)
    if not checksums and (spec := spec_of(top)):  # it was not installed by pip
        folders = map(Path, spec.submodule_search_locations or ())
        files = sorted(file for folder in folders for file in folder.rglob("*.py"))
        files = files or list(filter(Path.is_file, [Path(str(spec.origin))]))
        checksums = [digest(file.read_bytes()) for file in files]
    return " ".join([*(each.version for each in found), digest(checksums)])


_distribution_names = cache(packages_distributions)


@cache
def _is_installed(top: str, location: str) -> bool:
    """Say whether a top-level module's file or folder is Python's, or one that pip has written."""
    path = Path(location.removesuffix("__init__.py"))
    in_packages = bool({"site-packages", "dist-packages"} & set(path.parts))
    if in_packages or path.is_relative_to(sysconfig.get_path("stdlib")):
        return True
    records = (record.read_text() for record in path.parent.glob("*.dist-info/RECORD"))
    return any(re.search(rf"^{re.escape(top)}[./]", text, re.MULTILINE) for text in records)


def _file_of(module: ModuleType) -> SourceFile | None:
    """Return a module's text as it was first seen, which later edits do not change."""
    name, spec = module.__name__, getattr(module, "__spec__", None)
    if isinstance(loader := getattr(spec, "loader", None), SourceFile):
        return loader
    if name not in _read_files or _read_files[name][0] is not spec:  # reloading makes a new spec
        if path := getattr(module, "__file__", None):
            if not (path.endswith(".py") and Path(path).is_file()):
                return None
            depth = plain_name(name).count(".") + 1 + path.endswith("__init__.py")
            relative = "/".join(Path(path).parts[-depth:])
            _read_files[name] = spec, SourceFile(relative, path, Path(path).read_bytes())
        elif folders := list(getattr(module, "__path__", ())):
            _read_files[name] = spec, SourceFile("", str(Path(folders[0], "__init__.py")))
        else:
            return None
    return _read_files[name][1]


@lru_cache(1024)
def _compiled(name: str, text: bytes) -> list[CodeType]:
    """List the code of a module, and then of all that is in it. A broken module has none."""
    try:
        return list(nested_code(compile(text, name, "exec", dont_inherit=True)))
    except (SyntaxError, ValueError):
        return []


@lru_cache(4096)
def _imports(code: CodeType, package: str | None) -> list[str]:
    return list(imported_by(code, package))


@lru_cache(4096)
def _globals_read(code: CodeType) -> list[str]:
    steps = (step for inner in nested_code(code) for step in dis.get_instructions(inner))
    return sorted({step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")})


class Tracer:
    """Follows objects through memory.

    A local module or class is described by its name, and its attributes are followed later, each
    as a `Binding` with a hash of its own. So a worker can tell which of them it has otherwise.

    Attributes
    ----------
    files : the local modules, by name
    edited : those of them whose file is not what Python runs
    folders : the folders of their top packages, which are left out of the paths that are hashed
    """

    def __init__(self, folders: Iterable[str] = ()) -> None:
        self.files: dict[str, SourceFile] = {}
        self.edited: set[str] = set()
        self.folders = list(folders)
        self.versions: dict[str, str] = {}
        self.bindings: list[Binding] = []
        self.gap = ""
        self._is_local: dict[str, bool] = {}
        self._pending: deque[tuple[Any, str]] = deque()
        self._queued: set[tuple[int, str]] = set()
        self._seen: dict[int, tuple[int, object]] = {}

    def follow(self, value: object) -> str:
        """Hash a value, and then all the bindings that it reaches."""
        hashed = self.hashed(value)
        while self._pending:
            owner, name = self._pending.popleft()
            self.bindings.append(Binding(owner, name, self.hashed(bound_value(owner, name))))
        return hashed

    def hashed(self, value: object) -> str:
        """Hash a value without the bindings that it reaches. Return "" if it cannot be done."""
        earlier_gap, self.gap, self._seen = self.gap, "", {}
        hashed = ""
        try:
            hashed = digest(self._described(value))
        except Exception as error:  # an object can raise anything when it is asked for its state
            self.gap = f"it holds an object whose state cannot be read ({error})"
        hashed, self.gap = "" if self.gap else hashed, earlier_gap or self.gap
        return hashed

    def _described(self, value: Any) -> Any:
        """Turn a value into JSON that is equal in every process."""
        cls = type(value)
        if value is None or cls in (bool, int, float):
            return value
        if cls is str or isinstance(value, PurePath):
            return [cls.__name__, self._without_folder(str(value))]
        if cls in (bytes, bytearray):
            return ["bytes", digest(bytes(value))]
        if cls is tuple:
            return ["tuple", *map(self._described, value)]
        if cls in (set, frozenset):
            return ["set", *sorted(digest(self._described(item)) for item in value)]
        if cls is np.ndarray and not value.dtype.hasobject:
            return ["array", str(value.dtype), value.shape, digest(value.tobytes())]
        if isinstance(value, ModuleType):
            if self._note_module(value.__name__):
                self._queue(value, vars(value))
            return ["module", value.__name__]
        if isinstance(value, type | FunctionType) and (name := self._by_name(value)):
            return ["name", name]
        if id(value) in self._seen:  # shared, or in a cycle
            return ["again", self._seen[id(value)][0]]
        self._seen[id(value)] = len(self._seen), value  # holding it keeps its id from being reused
        return [self._described(cls), *map(self._described, self._parts(value))]

    def _by_name(self, item: Any) -> str:
        """Name a library's class or function, or a local class, if its name leads to it."""
        is_compiled = isinstance(item, type) and not item.__flags__ & _IS_HEAP_TYPE
        if not (is_compiled or is_importable(item)):
            return ""
        if self._note_module(item.__module__):
            if isinstance(item, FunctionType):
                self._queue(sys.modules[item.__module__], [item.__qualname__.partition(".")[0]])
                return ""
            self._queue(item, ["__bases__", *vars(item)])
        return f"{item.__module__}.{item.__qualname__}"

    def _parts(self, value: Any) -> Iterable[Any]:
        """List all that makes up a value, apart from its class."""
        if type(value) is list:
            return value
        if type(value) in (dict, MappingProxyType):
            return list(value.items())
        if isinstance(value, type):  # one that a function has made
            self._note_module(value.__module__)
            attributes = [item for item in vars(value).items() if not _BOOKKEEPING.match(item[0])]
            return value.__qualname__, value.__bases__, *attributes
        if isinstance(value, FunctionType):
            return self._function_parts(value)
        if isinstance(value, CodeType):
            names = value.co_names, value.co_varnames, value.co_freevars, value.co_cellvars
            counts = value.co_argcount, value.co_kwonlyargcount, value.co_flags
            return value.co_code, value.co_exceptiontable, value.co_consts, names, counts
        if isinstance(value, CellType):
            with suppress(ValueError):  # it is empty
                return [value.cell_contents]
            return ()
        if isinstance(value, MethodType | staticmethod | classmethod):
            return value.__func__, getattr(value, "__self__", None)
        if isinstance(value, property):
            return value.fget, value.fset
        if inspect.isgetsetdescriptor(value) or inspect.ismemberdescriptor(value):
            return [value.__name__]
        if (torch := sys.modules.get("torch")) and isinstance(value, torch.Tensor):
            if torch.nn.parameter.is_lazy(value):
                return ()
            content = value.detach().cpu().contiguous().flatten().view(torch.uint8).numpy()
            return str(value.dtype), tuple(value.shape), value.requires_grad, content
        return self._state(value)

    def _state(self, value: Any) -> Iterable[Any]:
        """List what pickle would store of an object."""
        if "__wrapped__" in getattr(value, "__dict__", ()) and not is_local(type(value).__module__):
            return [value.__wrapped__]  # such as a function under `lru_cache`
        try:
            reducer = copyreg.dispatch_table.get(type(value))
            state = reducer(value) if reducer else value.__reduce_ex__(4)
        except TypeError:
            if isinstance(value, _WITHOUT_STATE):
                return ()
            raise
        if isinstance(state, str):  # the name of a global
            return state, sys.modules.get(getattr(value, "__module__", None) or "")
        return *state[:3], *(list(items or ()) for items in state[3:5])

    def _function_parts(self, function: FunctionType) -> Iterable[Any]:
        code, home = function.__code__, str(function.__globals__.get("__name__"))
        state = function.__defaults__, function.__kwdefaults__, function.__closure__
        module = sys.modules.get(home)
        if module is None or vars(module) is not function.__globals__:
            if not home.startswith("namedtuple_"):
                self.gap = f"the source of {code.co_qualname} cannot be found"
        elif self._note_module(home):
            self._follow_names(code, module)
        else:  # a library's wrapper, whose closure has the function inside it
            return home, code.co_qualname, *state
        return home, code, *state, vars(function)

    def _follow_names(self, code: CodeType, module: ModuleType) -> None:
        """Follow the globals that a local function reads, and the modules that it imports."""
        file = self.files.get(module.__name__)
        if file and code.co_filename == file.path and code not in _compiled(file.name, file.text):
            self.edited.add(module.__name__)
            self.gap = f"{file.name} is no longer the text that Python imported"
        names = _globals_read(code)
        self._queue(module, vars(module) if _READING_ANY_GLOBAL.intersection(names) else names)
        for inner in nested_code(code):
            for name in _UNTRACEABLE_NAMES.intersection(inner.co_names):
                self.gap = f"{code.co_qualname} uses {name}, whose result cannot be foreseen"
            for name in _imports(inner, module.__package__):
                if not is_local(name):
                    self._note_module(name)
                    continue
                # Import it now, so that what is hashed is what will run.
                try:
                    self._described(import_module(name))
                except (Exception, SystemExit) as error:
                    if not (isinstance(error, ModuleNotFoundError) and error.name == name):
                        self.gap = f"{plain_name(name)} does not import"

    def _note_module(self, name: str) -> bool:
        """Note a module's text and imports, or its package's version. Say whether it is local."""
        if name not in self._is_local:
            self._is_local[name] = is_local(name)
            top = str(name).partition(".")[0]
            if self._is_local[name]:
                self._note_file(name)
            elif top not in _IN_EVERY_KEY and top not in sys.stdlib_module_names:
                self.versions[top] = installed_version(top)
        if self._is_local[name] and name not in self.files:
            self.gap = f"the source of the module {plain_name(name)} cannot be found"
        return self._is_local[name]

    def _note_file(self, name: str) -> None:
        loaded_together = files_loaded_with(name)
        file = loaded_together.get(name) or (name in sys.modules and _file_of(sys.modules[name]))
        if not file:
            return
        self.files[name] = file
        folder = str(Path(file.path)).removesuffix(str(Path(file.name))).rstrip(os.sep)
        if file.name and folder and folder not in self.folders:
            self.folders.append(folder)
        if name == _MAIN:
            return
        parent = name.rpartition(".")[0]
        for other in filter(None, [parent, *loaded_together]):
            self._note_module(other)
        package = name if file.path.endswith("__init__.py") else parent
        for depth, code in enumerate(_compiled(file.name, file.text)):
            for other in _imports(code, package):
                if other.partition(".")[0] in file.aliases:  # it was loaded together with this
                    continue
                # What a function imports is followed only if the function is.
                if not is_local(other) or (not depth and other in sys.modules):
                    self._note_module(other)

    def _queue(self, owner: Any, names: Iterable[str]) -> None:
        for name in list(names):
            if (id(owner), name) in self._queued or _BOOKKEEPING.fullmatch(name):
                continue
            self._queued.add((id(owner), name))
            if name in vars(owner) or name == "__bases__":
                self._pending.append((owner, name))

    def _without_folder(self, text: str) -> str:
        """Cut a local folder from a path, so that moving the code keeps its key."""
        for number, folder in enumerate(self.folders):
            if text == folder or text.startswith(folder + os.sep):
                return f"<{number}>{text.removeprefix(folder)}"
        return text
