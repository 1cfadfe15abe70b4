"""Finding the ``{search: ...}`` entries of a pipeline."""

from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from bciexp.errors import Place, Problems, SettingError, under
from bciexp.paradigms.trials import Span
from bciexp.settings import check_settings, match_key, settings_of
from bciexp.steps import STEPS
from bciexp.tuning.dimensions import Choice, IntRange, LogRange, Range, Subset, label
from bciexp.tuning.space import UNSET, Search

KINDS: dict[str, type[Range | Choice | Subset]] = {
    "int": IntRange,
    "float": Range,
    "log": LogRange,
    "choice": Choice,
    "subset": Subset,
}
_EDGES = {"band": ("low", "high"), "window": ("start", "end")}


class SearchFinder:
    """Rebuilds a pipeline's entry with a `Search` in place of each search."""

    def __init__(self) -> None:
        self._names: Counter[str] = Counter()
        self._problems = Problems()

    def tree(self, entry: Mapping[str, Any], band: Span | None, window: Span) -> dict[str, Any]:
        """``band`` and ``window`` are the paradigm's, and so the untuned ones."""
        tree = {
            key: self._value(entry[key], (key,), key, list(usual) if usual else None)
            for key, usual in (("band", band), ("window", window))
        }
        tree["steps"] = steps = entry["steps"]
        if isinstance(steps, list | tuple):
            tree["steps"] = [self._step(step, ("steps", i)) for i, step in enumerate(steps)]
        self._problems.raise_any()
        return tree

    def _step(self, node: Any, place: Place) -> Any:
        if _is_search(node):
            return self._search(node, place, f"step_{int(place[1]) + 1}", UNSET, of_steps=True)
        if not isinstance(node, Mapping) or len(node) != 1:
            return node
        [(spelled, settings)] = node.items()
        if not isinstance(settings, Mapping):
            return node
        step, found = str(spelled).casefold(), {}
        for key, value in settings.items():
            name, untuned = key, UNSET
            with suppress(SettingError):  # a wrong name is reported when the pipeline is made
                known = settings_of(STEPS[step])
                name = match_key(key, known)
                untuned = UNSET if known[name].required else known[name].default
            found[key] = self._value(value, (*place, spelled, key), f"{step}.{name}", untuned)
        return {spelled: found}

    def _value(self, node: Any, place: Place, name: str, untuned: Any) -> Any:
        if _is_search(node):
            return self._search(node, place, name, untuned, of_steps=False)
        if isinstance(node, Mapping):
            return {k: self._value(v, (*place, k), f"{name}.{k}", UNSET) for k, v in node.items()}
        if not isinstance(node, list | tuple):
            return node
        parts = _EDGES[name] if name in _EDGES and len(node) == 2 else range(len(node))
        usual = untuned if isinstance(untuned, list) and len(untuned) == len(node) else None
        return [
            self._value(item, (*place, i), f"{name}.{parts[i]}", usual[i] if usual else UNSET)
            for i, item in enumerate(node)
        ]

    def _search(self, node: Any, place: Place, name: str, untuned: Any, *, of_steps: bool) -> Any:
        self._names[name] += 1
        unique = name if self._names[name] == 1 else f"{name}_{self._names[name]}"
        with self._problems.under(*place):
            dimension = _dimension(node)
            if of_steps and not isinstance(dimension, Choice):
                raise SettingError("a whole step can only be searched with `search: choice`")
            if isinstance(dimension, Range):
                untuned = untuned if dimension.holds(untuned) else UNSET
                if isinstance(dimension, IntRange) and untuned is not UNSET:
                    untuned = int(untuned)  # a band's edge is a float
                return Search(unique, place, dimension, node, untuned)
            if isinstance(dimension, Subset):
                if unique != "channels.keep" or len(place) != 4:
                    raise SettingError(
                        "a pipeline may have one subset search, as `channels: {keep: {search: "
                        "subset}}`, outside any choice"
                    )
                return Search("channels", place, dimension, node)
            labels = _labels(dimension.of, of_steps)
            options = {
                key: self._step(option, (*place, "of", i))
                if of_steps
                else self._value(option, (*place, "of", i), name, untuned)
                for i, (key, option) in enumerate(zip(labels, dimension.of, strict=True))
            }
            pairs = zip(labels, dimension.of, strict=True)
            same = (key for key, option in pairs if _as_list(option) == untuned)
            untuned = labels[0] if of_steps else next(same, UNSET)
            return Search(unique, place, dimension, node, untuned, options)
        return None


def _is_search(node: Any) -> bool:
    return isinstance(node, Mapping) and any(str(key).casefold() == "search" for key in node)


def _dimension(node: Mapping[str, Any]) -> Range | Choice | Subset:
    given = {str(key).casefold(): value for key, value in node.items()}
    with under("search"):
        cls = KINDS[match_key(given.pop("search"), KINDS, "kind of search")]
    return cls(**check_settings(settings_of(cls), given))


def _labels(options: list[Any], of_steps: bool) -> list[Any]:
    """A short name for each option: a step's own, unless two options share it."""
    labels = [label(option) for option in options]
    if len(set(labels)) < len(labels):
        raise SettingError("lists an option twice. Remove one", "of")
    if not of_steps:
        return labels
    names = [str(next(iter(o), "")) if isinstance(o, Mapping) else str(o) for o in options]
    return [name if names.count(name) == 1 else f"{name}_{i + 1}" for i, name in enumerate(names)]


def _as_list(value: Any) -> Any:
    return list(value) if isinstance(value, tuple) else value
