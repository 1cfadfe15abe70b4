"""Sections that name a registered class and give its settings."""

from collections.abc import Mapping
from typing import Any, TypeVar

from bciexp.errors import SettingError, under
from bciexp.registry import Registry
from bciexp.settings import from_settings
from bciexp.settings import has_key as has_key  # SHIM

T = TypeVar("T")


def parse_section(registry: Registry[type[T]], section: Any, base: type[Any]) -> tuple[str, T]:
    """Its name, and an instance. From Python, the section may be an instance of ``base``."""
    if isinstance(section, base):
        return registry.name_of(type(section)) or type(section).__name__, section
    given = section_mapping(section, registry.kind)
    name, cls = look_up(registry, given.pop("name"))
    return name, from_settings(cls, given)


def look_up(registry: Registry[T], name: Any) -> tuple[str, T]:
    with under("name"):
        return registry.canonical(name), registry[name]


def section_mapping(section: Any, kind: str) -> dict[str, Any]:
    """A section as a new mapping with a ``name``, which a bare name is short for."""
    if not isinstance(section, Mapping):
        section = {"name": section}
    fixed = ("name", "subjects", "root", "as")
    given = {k.lower() if str(k).lower() in fixed else k: v for k, v in section.items()}
    if given.get("name") is None:
        raise SettingError(f"needs a name, as in `{kind}: {{name: ...}}`")
    return given
