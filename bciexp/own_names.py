"""What ``own.NAME`` stands for: the things in the files of ``--code``, and objects from Python."""

import os
import re
import sys
import weakref
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from types import FunctionType, ModuleType
from typing import Any

from bciexp.code_files import SourceFile, files_loaded_with, load_file, plain_name
from bciexp.code_trace import is_local, merged_sources
from bciexp.errors import SettingError, listing
from bciexp.settings import match_key

_AMBIGUOUS = "in several files"  # in the place of an object, none of which is a text
_variable_names: dict[int, str] = {}  # of what the files offer, by its id


class OwnCode(dict[str, Any]):
    """A user's classes, instances and functions, by their ``own.NAME``.

    ``own`` lists files, which are run here, and objects.

    Attributes
    ----------
    objects : those that were passed themselves
    files : the modules of the files, and the local ones that they import, by their full names
    """

    def __init__(self, own: Sequence[Any] | str | os.PathLike[str] = ()) -> None:
        items = [own] if isinstance(own, str | os.PathLike) else own
        self.objects = [item for item in items if not isinstance(item, str | os.PathLike)]
        self.files: dict[str, SourceFile] = {}
        paths = (os.fspath(item) for item in items if isinstance(item, str | os.PathLike))
        for path in dict.fromkeys(paths):
            self._add_file(load_file(path))
        for name in filter(sys.modules.__contains__, self.files):  # what only an imported file has
            for key, item in _offered(sys.modules[name]):
                if isinstance(item, type | FunctionType) and item.__module__ == name:
                    self.setdefault(key, item)
        self.update({own_name(item): item for item in self.objects})

    @property
    def sources(self) -> dict[str, bytes]:
        return merged_sources({file.name: file.text} for file in self.files.values() if file.name)

    def _add_file(self, module: ModuleType) -> None:
        self.files |= files_loaded_with(module.__name__)
        for name, item in _offered(module):
            is_taken = name in self and _origin(self[name]) != _origin(item)
            self[name] = _AMBIGUOUS if is_taken else item
            if id(item) not in _variable_names or name == f"own.{getattr(item, '__name__', '')}":
                with suppress(TypeError):  # it takes no weak reference
                    weakref.finalize(item, _variable_names.pop, id(item), None)
                    _variable_names[id(item)] = name


def _offered(module: ModuleType) -> Iterator[tuple[str, Any]]:
    """Yield what a file offers. An experiment cannot reach just any import, such as `os.system`."""
    for name, item in vars(module).items():
        if name.startswith("_") or isinstance(item, ModuleType):
            continue
        home = str(getattr(item, "__module__", "builtins"))
        if home.startswith("bciexp."):
            is_offered = not isinstance(item, type | FunctionType)  # such as a step or a dataset
        else:
            can_learn = hasattr(item, "fit") or hasattr(item, "state_dict")
            is_offered = can_learn or isinstance(item, partial) or is_local(home)
        if is_offered:
            yield f"own.{name}", item


def _origin(item: Any) -> object:
    """Return what is equal for two files' copies of one class or function."""
    if not isinstance(item, type | FunctionType):
        return id(item)
    file = files_loaded_with(item.__module__).get(item.__module__)
    return file.path if file else plain_name(item.__module__), item.__qualname__


def own_name(item: Any) -> str:
    """Return the ``own.NAME`` of a class, a function or an instance."""
    return name_in_file(item) or "own." + getattr(item, "__name__", type(item).__name__)


def name_in_file(item: Any) -> str | None:
    """Return the ``own.NAME`` under which a file of ``--code`` offers this very object."""
    return _variable_names.get(id(item))


def is_own_name(name: Any) -> bool:
    return isinstance(name, str) and bool(re.fullmatch(r"own\.[\w<>]+", name))


def look_up_user_code(name: str, user_code: Mapping[str, Any]) -> Any:
    with suppress(SettingError):
        name = match_key(name, user_code)  # in any letter case, as for a built-in step
    bare_name = name.removeprefix("own.")
    if name in user_code:
        if isinstance(user_code[name], str):
            raise SettingError(f"several files of --code have a {bare_name}. Rename all but one")
        return user_code[name]
    files = [file.name for file in getattr(user_code, "files", {}).values() if file.is_entry]
    if files:
        names = listing((name.removeprefix("own.") for name in user_code), most=30)
        raise SettingError(
            f"{bare_name} is not in {listing(files)}, where --code found {names or 'nothing'}. "
            "Correct the name, or add a --code for its file"
        )
    raise SettingError(
        f"{name} stands for code of yours, which no experiment file can hold. Name its file with "
        f"--code FILE. From Python, pass the file or the object, as in own=[{bare_name}]"
    )
