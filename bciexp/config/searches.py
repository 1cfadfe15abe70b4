"""Finding the ``{search: ...}`` entries of a pipeline."""

import re
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from inspect import Parameter
from typing import Any

from bciexp.config.entries import NO_STEP, branches_of
from bciexp.config.estimators import Own, is_own_name, own_item, parameters_of
from bciexp.config.python_steps import PythonStep, holds_search, is_search
from bciexp.config.steps import is_dotted
from bciexp.errors import Place, Problems, SettingError
from bciexp.pipeline.library import library_class
from bciexp.settings import match_key
from bciexp.spec.searches import Choice, IntRange, Range, Subset, read_dimension
from bciexp.steps import STEPS
from bciexp.tuning.dimensions import label
from bciexp.tuning.space import UNSET, Search

_EDGES = {"band": ("low", "high"), "window": ("start", "end")}


class SearchFinder:
    """Rebuilds a pipeline's entry with a `Search` in place of each search."""

    def __init__(self, own: Own) -> None:
        self._own = own
        self._names: Counter[str] = Counter()
        self._problems = Problems()

    def tree(self, entry: Mapping[str, Any], paradigm: Mapping[str, Any]) -> dict[str, Any]:
        """``paradigm`` has the band and the window that hold without tuning."""
        tree = self._entry(entry, (), "", paradigm)
        self._problems.raise_any()
        return tree

    def _entry(
        self, entry: Mapping[str, Any], place: Place, prefix: str, usual: Mapping[str, Any]
    ) -> dict[str, Any]:
        spans = {key: entry[key] for key in _EDGES if key in entry}
        tree = {
            key: self._value(value, (*place, key), prefix + key, _as_list(usual[key]))
            for key, value in spans.items()
        }
        usual = {**usual, **{key: span for key, span in spans.items() if not holds_search(span)}}
        steps = [
            self._step(step, (*place, "steps", index), prefix, f"step_{index + 1}", usual)
            for index, step in enumerate(entry["steps"])
        ]
        return tree | {"steps": steps}

    def _step(
        self, node: Any, place: Place, prefix: str, position: str, usual: Mapping[str, Any]
    ) -> Any:
        if is_search(node):

            def option(item: Any, at: Place) -> Any:
                return NO_STEP if item is None else self._step(item, at, prefix, position, usual)

            return self._search(node, place, prefix + position, UNSET, option)
        if (branches := branches_of(node)) is not None:
            found = [
                self._entry(branch, (*place, "union", index), f"{prefix}branch_{index + 1}.", usual)
                for index, branch in enumerate(branches)
            ]
            return {"union": found}
        if not isinstance(node, Mapping) or len(node) != 1 or not holds_search(node):
            return node
        [(spelled, settings)] = node.items()
        if not isinstance(settings, Mapping) or is_search(settings):
            cause = "a search stands for one setting, as in {n_filters: {search: int, ...}}"
            self._problems.add(cause, *place, str(spelled))
            return node
        (step, defaults), values = self._defaults(spelled), {}
        for key, value in settings.items():
            name = key
            with suppress(SettingError):  # a wrong name is reported when the pipeline is made
                name = match_key(key, defaults)
            at, untuned = (*place, str(spelled), key), defaults.get(name, UNSET)
            values[key] = self._value(value, at, f"{prefix}{step}.{name}", _as_list(untuned))
        return {spelled: values}

    def _defaults(self, spelled: Any) -> tuple[str, dict[str, Any]]:
        """A step's name in the names of searches, and its settings' defaults as far as known."""
        name, defaults = str(spelled).rpartition(".")[2], {}
        with suppress(SettingError):
            if isinstance(spelled, PythonStep):
                cls = spelled.cls
            elif is_own_name(spelled):
                cls = PythonStep(own_item(spelled, self._own)).cls
            elif is_dotted(spelled):
                name = (cls := library_class(spelled)).__name__
            else:
                name, cls = str(spelled).casefold(), STEPS[str(spelled)]
            defaults = parameters_of(cls)
        return name, {k: UNSET if v is Parameter.empty else v for k, v in defaults.items()}

    def _value(self, node: Any, place: Place, name: str, untuned: Any) -> Any:
        if is_search(node):
            return self._search(node, place, name, untuned)
        if isinstance(node, Mapping):
            return {k: self._value(v, (*place, k), f"{name}.{k}", UNSET) for k, v in node.items()}
        if not isinstance(node, list | tuple):
            return node
        edges = _EDGES.get(_outside_branches(name))
        parts = edges if edges and len(node) == 2 else range(len(node))
        usual = untuned if isinstance(untuned, list) and len(untuned) == len(node) else None
        return [
            self._value(item, (*place, i), f"{name}.{parts[i]}", usual[i] if usual else UNSET)
            for i, item in enumerate(node)
        ]

    def _search(
        self,
        node: Any,
        place: Place,
        name: str,
        untuned: Any,
        step_option: Callable[[Any, Place], Any] | None = None,
    ) -> Any:
        """A search for a whole step has ``step_option``, which rebuilds each of its options."""
        of_steps = step_option is not None
        self._names[name] += 1
        unique = name if self._names[name] == 1 else f"{name}_{self._names[name]}"
        with self._problems.under(*place):
            dimension = read_dimension(node)
            if of_steps and not isinstance(dimension, Choice):
                raise SettingError("a whole step can only be searched with `search: choice`")
            if isinstance(dimension, Range):
                untuned = untuned if dimension.holds(untuned) else UNSET
                if isinstance(dimension, IntRange) and untuned is not UNSET:
                    untuned = int(untuned)  # a band's edge is a float
                return Search(unique, place, dimension, node, untuned)
            if isinstance(dimension, Subset):
                if _outside_branches(unique) != "channels.keep" or "of" in place:
                    raise SettingError(
                        "a pipeline may have one subset search, and each branch one more, as "
                        "`channels: {keep: {search: subset}}`, outside any choice"
                    )
                return Search(unique.removesuffix(".keep"), place, dimension, node)
            labels = _labels(dimension.of, of_steps)
            options = {
                key: step_option(option, (*place, "of", i))
                if step_option
                else self._value(option, (*place, "of", i), name, untuned)
                for i, (key, option) in enumerate(zip(labels, dimension.of, strict=True))
            }
            pairs = zip(labels, dimension.of, strict=True)
            same = (key for key, option in pairs if _as_list(option) == untuned)
            untuned = labels[0] if of_steps else next(same, UNSET)
            return Search(unique, place, dimension, node, untuned, options)
        return None


def _outside_branches(name: str) -> str:
    return re.sub(r"^(branch_\d+\.)+", "", name)


def _labels(options: list[Any], of_steps: bool) -> list[Any]:
    """A short name for each option: a step's own, unless two options share it."""
    labels = [label(option) for option in options]
    if len(set(map(repr, options) if of_steps else labels)) < len(labels):
        raise SettingError("lists an option twice. Remove one", "of")
    if not of_steps:
        return labels
    names = [str(next(iter(o), "")) if isinstance(o, Mapping) else str(o) for o in options]
    return [name if names.count(name) == 1 else f"{name}_{i + 1}" for i, name in enumerate(names)]


def _as_list(value: Any) -> Any:
    return list(value) if isinstance(value, tuple) else value
