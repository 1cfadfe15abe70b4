"""Names for datasets, paradigms, steps and evaluations."""

from collections.abc import Iterator
from importlib.metadata import EntryPoint, entry_points
from typing import Generic, TypeVar

from bciexp.errors import SettingError, unknown

T = TypeVar("T")


class Registry(Generic[T]):
    """Maps names to ``"module:attribute"`` targets, which are imported on first use.

    Other packages add names through the entry-point group ``bciexp.<kind>s``.
    They cannot replace a built-in one.
    """

    def __init__(self, kind: str, **targets: str) -> None:
        self.kind = kind
        self._group = f"bciexp.{kind}s"
        self._built_in: dict[str, EntryPoint] = {}
        self._loaded: dict[str, T] = {}
        self.add(**targets)

    def add(self, **targets: str) -> None:
        """Add built-in names."""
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
        """The registered spelling of a name that may differ in letter case."""
        key = str(name).strip().casefold()
        if key not in self._built_in and key not in self._loaded and key not in self._entries():
            raise SettingError(unknown(self.kind, name, self))
        return key

    def name_of(self, item: object) -> str | None:
        """The name of a built-in class, or None for any other."""
        target = f"{getattr(item, '__module__', '')}:{getattr(item, '__qualname__', '')}"
        return next((n for n, entry in self._built_in.items() if entry.value == target), None)

    def registered_name(self, item: type) -> str | None:
        """The name of a built-in class or of another package's, or None if it has none."""
        package = item.__module__.partition(".")[0]
        own = (n for n, e in self._entries().items() if e.module.partition(".")[0] == package)
        return next((name for name in own if self[name] is item), None)

    def _entries(self) -> dict[str, EntryPoint]:
        added = {entry.name.casefold(): entry for entry in entry_points(group=self._group)}
        return self._built_in | {n: entry for n, entry in added.items() if n not in self._built_in}
