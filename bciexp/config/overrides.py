"""``--set`` into a list of datasets, and into a pipeline, which may be only a preset's name."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from bciexp.config.changes import TOP_LEVEL_KEYS
from bciexp.config.datasets import COMMON_SETTINGS, table_name
from bciexp.config.entries import KEYS, SOURCES
from bciexp.config.paths import assigned, leading_key
from bciexp.config.sections import look_up, section_mapping
from bciexp.datasets import DATASETS
from bciexp.errors import Place, SettingError, unknown
from bciexp.steps.presets import PRESETS


def expanded_paths(values: Any, words: Sequence[str]) -> list[Sequence[str]]:
    """In a list of datasets, a path may name one. If it does not, it is meant for each."""
    if not (names := _dataset_names(values, words)) or len(words) < 2 or words[1].isdecimal():
        return [words]
    if found := leading_key(words[1:], names):
        return [[words[0], str(names.index(found[0])), *found[1]]]
    if len(words) > 2 and words[2].casefold() in COMMON_SETTINGS:
        raise SettingError(f"the experiment has {unknown('dataset', words[1], names)}")
    return [[words[0], str(index), *words[1:]] for index in range(len(names))]


def overridden(values: Any, words: Sequence[str], new: Any) -> tuple[Any, Place]:
    """A copy of an experiment with ``new`` at the path, and the place that the path names."""
    found = leading_key(words, values) if isinstance(values, Mapping) else None
    names = _dataset_names(values, words)
    if found and len(words) == 1 and names:
        new = _with_entries_for_names(new, dict(zip(names, values[found[0]], strict=True)))
    if found is None or str(found[0]).casefold() != "pipelines" or not found[1]:
        return assigned(values, words, new)
    section, place = _in_section(values[found[0]], found[1], new)
    return {**values, found[0]: section}, (found[0], *place)


def _with_entries_for_names(new: Any, entries: Mapping[str, Any]) -> Any:
    """The name of one of the list's datasets stands for its entry, as it is written."""
    if isinstance(new, list):
        return [_with_entries_for_names(item, entries) for item in new]
    if not isinstance(new, str):
        return new
    if found := leading_key([new], entries):
        return entries[found[0]]
    try:
        look_up(DATASETS, new)
    except SettingError:
        raise SettingError(f"the experiment has {unknown('dataset', new, entries)}") from None
    return new


def _dataset_names(values: Any, words: Sequence[str]) -> list[str]:
    """Those of the list of datasets that a path leads into, if it does."""
    found = leading_key(words[:1], values) if isinstance(values, Mapping) else None
    if not found or str(found[0]).casefold() != "dataset":
        return []
    section = values[found[0]] if isinstance(values[found[0]], list | tuple) else ()
    return [table_name(section_mapping(item, "dataset")) for item in section]


def _in_section(section: Any, words: Sequence[str], new: Any) -> tuple[Any, Place]:
    if isinstance(section, list | tuple):
        return _in_list(list(section), words, new)
    named = {section: None} if isinstance(section, str) else dict(section or {})
    _require_pipeline(words, named)
    name, rest = leading_key(words, named) or (words[0], words[1:])
    named[name], place = _in_entry(str(name), named.get(name), rest, new)
    return named, (name, *place)


def _in_list(items: list[Any], words: Sequence[str], new: Any) -> tuple[Any, Place]:
    """A pipeline is found by its position or by its name. A new name is added."""
    names = [next(iter(item), "") if isinstance(item, Mapping) else str(item) for item in items]
    if not words[0].isdecimal() and (found := leading_key(words, names)):
        index = names.index(found[0])
    elif not words[0].isdecimal():
        _require_pipeline(words, names)
        index, items = len(items), [*items, {}]
    elif int(words[0]) < len(items) and words[1:]:
        index, words = int(words[0]), words[1:]
        words = words if leading_key(words, [names[index]]) else [names[index], *words]
    else:
        return assigned(items, words, new)
    items[index], place = _in_section(items[index], words, new)
    return items, (index, *place)


def _require_pipeline(words: Sequence[str], names: Collection[Any]) -> None:
    """A new name may get a preset or steps, but has no step yet to be changed."""
    is_change = len(words) > 2 and words[1].casefold() not in KEYS
    if is_change and not leading_key(words, [*names, *PRESETS]):
        raise SettingError(f"the experiment has {unknown('pipeline', words[0], names)}")


def _in_entry(name: str, entry: Any, words: Sequence[str], new: Any) -> tuple[Any, Place]:
    first = words[0].casefold() if words else ""
    is_whole = len(words) == 1 and first in SOURCES
    if not words or (isinstance(entry, list | tuple) and first.isdecimal()):
        return assigned(entry, words, new)
    if entry is None or isinstance(entry, str):
        preset = entry or (name if name.casefold() in PRESETS else None)
        entry = {} if is_whole or preset is None else {"preset": preset}
    elif not isinstance(entry, Mapping):
        entry = {"steps": entry}
    has_preset = any(str(key).casefold() in ("preset", "moabb") and entry[key] for key in entry)
    is_span = first in ("band", "window") and len(words) > 1 and not leading_key(words, entry)
    key, _ = leading_key(["set"], entry) or ("set", ())
    earlier = entry.get(key)
    # A `set` is applied to the entry, so it would undo a change that went into the entry itself.
    after_set = bool(earlier) and first in TOP_LEVEL_KEYS and not is_whole
    if first == "set" and len(words) > 1:
        words = words[1:]
    elif first in KEYS and not ((first == "steps" and has_preset) or is_span or after_set):
        return assigned(entry, words, new)
    path = ".".join(words)
    changes = dict(earlier) if isinstance(earlier, Mapping) else {}
    changes.pop(path, None)  # so that it comes last, and wins
    return {**entry, key: changes | {path: new}}, (key, path)
