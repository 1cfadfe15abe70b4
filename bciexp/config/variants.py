"""Spells out an entry whose ``preset`` names another pipeline of the file, its *base*.

Such a variant has all the keys of its base, unless it states them itself. Its ``set`` and its
``without`` come on top of the base's.
"""

from collections.abc import Mapping
from typing import Any

from bciexp.config.short_forms import DEFINING_KEYS, checked_entry
from bciexp.errors import SettingError, under
from bciexp.settings import match_key
from bciexp.steps.presets import PRESETS


def on_its_base(
    entry: Any, entries: Mapping[str, Any], ancestors: tuple[str, ...]
) -> tuple[Any, tuple[str, ...]]:
    """Return an entry with its base's keys, or unchanged if it has no base, and its bases' names.

    ``entries`` are the file's, by name. ``ancestors`` names the pipelines that this entry is part
    of, none of which can be its base. A name that a built-in preset has means that preset.
    """
    if not isinstance(entry, str | Mapping):
        return entry, ()
    keys = checked_entry({"preset": entry} if isinstance(entry, str) else entry)
    if keys.get("preset") is None:
        return entry, ()
    with under(*([] if isinstance(entry, str) else ["preset"])):
        name = match_key(keys.pop("preset"), {**PRESETS, **entries}, "preset")
        if name.casefold() in PRESETS:
            if name not in ancestors and _is_redefined(name, entries) and "without" in keys:
                raise SettingError(f"{name} is a preset and a pipeline of yours. Rename yours")
            return entry, ()
        if name in ancestors:
            raise SettingError(f"{name} would be made from itself. Name another pipeline")
        try:
            base, further = on_its_base(entries[name] or name, entries, (*ancestors, name))
            base = checked_entry({"preset": base} if isinstance(base, str) else base)
        except SettingError as error:
            raise SettingError(f"{name} has a fault: {error.problems[0].message}") from None
    if twice := base.keys() & keys.keys() & set(DEFINING_KEYS):
        raise SettingError(f"takes its {twice.pop()} from {name}. Remove these, or `preset`")
    changes = keys.get("set") or {}
    # A change that both make moves to the end, as the later of two changes wins.
    earlier = {path: new for path, new in (base.get("set") or {}).items() if path not in changes}
    both = {
        "set": earlier | changes,
        "without": [*base.get("without", ()), *keys.get("without", ())],
    }
    return base | keys | {key: value for key, value in both.items() if value}, (name, *further)


def preset_in_doubt(name: str, entry: Any, entries: Mapping[str, Any]) -> str:
    """Warn if an entry names a preset whose name the file has given to something else."""
    preset = checked_entry(entry).get("preset") if isinstance(entry, Mapping) else None
    if preset == name or preset not in PRESETS or not _is_redefined(preset, entries):
        return ""
    return f"{name} starts from the built-in {preset}, and not from your {preset}. Rename yours"


def _is_redefined(preset: str, entries: Mapping[str, Any]) -> bool:
    return entries.get(preset) not in (None, preset, {"preset": preset})
