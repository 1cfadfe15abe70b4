"""Registries, which map the names in an experiment file to classes.

Datasets, paradigms, steps and evaluations each have a `Registry` in their package's
``__init__.py``. A *section* of the file, such as ``evaluation: {name: loso}``, names one registered
class and gives its settings.
"""

from collections.abc import Iterator, Mapping
from importlib.metadata import EntryPoint, entry_points
from typing import Any, Generic, TypeVar

from bciexp.errors import SettingError, joined, under, unknown
from bciexp.own_names import is_own_name, look_up_user_code
from bciexp.settings import from_settings, json_safe

T = TypeVar("T")
Base = TypeVar("Base")


class Registry(Generic[T]):
    """Maps names to ``"module:attribute"`` targets, which are imported on first use.

    Other packages add names through the entry-point group ``bciexp.<kind>s``.
    These plug-ins cannot replace a built-in name.
    """

    def __init__(self, kind: str, **targets: str) -> None:
        self.kind = kind
        self._group = f"bciexp.{kind}s"
        self._built_in: dict[str, EntryPoint] = {}
        self._loaded: dict[str, T] = {}
        self.add(**targets)

    def add(self, **targets: str) -> None:
        for name, target in targets.items():
            self._built_in[name] = EntryPoint(name, target, self._group)

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries())

    def __getitem__(self, name: str) -> T:
        name = self.canonical(name)
        if name not in self._loaded:
            self._loaded[name] = (self._built_in.get(name) or self._entries()[name]).load()
        return self._loaded[name]

    def canonical(self, name: object) -> str:
        """Return the registered spelling of a name that may differ in letter case."""
        key = str(name).strip().casefold()
        # `_entries` scans the installed packages, which is slow, so it is asked last.
        if key in self._built_in or key in self._loaded or key in self._entries():
            return key
        raise SettingError(unknown(self.kind, name, self))

    def look_up(self, name: object) -> tuple[str, T]:
        """Return the registered spelling of a section's ``name``, and its class."""
        with under("name"):
            return self.canonical(name), self[str(name)]

    def look_up_any(self, name: Any, base: type, user_code: Mapping[str, Any]) -> tuple[str, Any]:
        """Like `look_up`, but ``own.NAME`` gives a user's subclass or instance of ``base``."""
        if not is_own_name(name):
            return self.look_up(name)
        with under("name"):
            item = look_up_user_code(name, user_code)
            if not issubclass(item if isinstance(item, type) else type(item), base):
                cure = f"Derive it from bciexp's {base.__name__}"
                raise SettingError(f"{name} is no {self.kind}. {cure}")
            if lacking := sorted(getattr(item, "__abstractmethods__", ())):
                raise SettingError(f"{name} lacks {joined(lacking)}. Define that")
        return name, item

    def build(
        self: "Registry[type[Base]]", section: Any, base: type, user_code: Mapping[str, Any] = {}
    ) -> tuple[str, Base]:
        """Return a section's name and the object that it describes.

        From Python, the section may already be an instance of ``base``, which is returned as it is.
        """
        if isinstance(section, base):
            instance: Any = section  # for the type checker
            return self.built_in_name(type(section)) or type(section).__name__, instance
        settings = section_mapping(section, self.kind)
        name, item = self.look_up_any(settings.pop("name"), base, user_code)
        if isinstance(item, type):
            return name, from_settings(item, settings)
        # The stored section of a user's instance repeats its settings.
        for key, value in settings.items():
            if value != json_safe(getattr(item, key, None)):
                raise SettingError(f"{name} is an instance. Name its class, to set this", key)
        return name, item

    def built_in_name(self, cls: type) -> str | None:
        """Return a class's name if it is built in, or else None. No plug-in is imported."""
        target = f"{cls.__module__}:{cls.__qualname__}"
        return next((name for name, entry in self._built_in.items() if entry.value == target), None)

    def registered_name(self, cls: type) -> str | None:
        """Like `built_in_name`, but also search the plug-ins, which may import one."""
        package = cls.__module__.partition(".")[0]
        for name, entry in self._entries().items():
            # Only the entries of the class's own package are imported.
            if entry.module.partition(".")[0] == package and self[name] is cls:
                return name
        return None

    def _entries(self) -> dict[str, EntryPoint]:
        """Return the built-in entries, and then those found in the installed packages."""
        plug_ins = {entry.name.casefold(): entry for entry in entry_points(group=self._group)}
        added = {name: entry for name, entry in plug_ins.items() if name not in self._built_in}
        return self._built_in | added


def section_mapping(section: Any, kind: str) -> dict[str, Any]:
    """Return a section as a new dict with a ``name``. A bare ``x`` is short for ``{name: x}``."""
    if not isinstance(section, Mapping):
        section = {"name": section}
    # Lower-case the keys that are needed before the class is known: `name`, and three keys of a
    # dataset's section. The other keys are matched against the class's settings later.
    early_keys = ("name", "subjects", "root", "as")
    settings = {
        key.lower() if str(key).lower() in early_keys else key: value
        for key, value in section.items()
    }
    if settings.get("name") is None:
        raise SettingError(f"needs a name, as in `{kind}: {{name: ...}}`")
    return settings
