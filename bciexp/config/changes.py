"""Applies ``set`` and ``without`` of a pipeline's *entry* (its mapping in the experiment file).

``set`` maps dotted paths to new values. There are two kinds of path:

- by name, such as ``csp.n_filters``: it changes every ``csp`` step, in branches and members too;
- from the entry, such as ``steps[1].csp.n_filters`` or ``band[0]``: it changes that one value.

A path is split into words, such as ``["band", "0"]``. These resolve to a `Place`, the tuple of
actual keys and indices, such as ``("band", 0)``. ``--set`` uses the public functions too.

``without`` names steps to drop, in branches and members too, or whole members. They go
after ``set`` is applied.
"""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from bciexp.building.estimators import PythonStep, is_estimator
from bciexp.errors import Place, Problems, SettingError, under, unknown
from bciexp.spec.searches import is_search

ENTRY_PATH_STARTS = ("steps", "band", "window", "causal", "seeds")
"""A path that starts with one of these words is from the entry, and any other is by name."""
_DROPPED = object()  # stands for a step that `without` removes


class Changes:
    """The ``set`` and ``without`` of one entry. Of two changes to one setting, the later wins.

    Call `apply_to_entry`, then `apply_to_steps` for each list of steps in the entry or in its
    members, and at last `require_all_applied`.
    """

    def __init__(self, changes: Mapping[str, Any] | None, without: Sequence[str] = ()) -> None:
        self._changes = dict(changes or {})
        self._without = without
        self._dropped: set[str] = set()
        self._applied: set[str] = set()
        self._path_of_place: dict[Place, str] = {}
        # For each path from the entry, its `_route`: the nested values, such as steps, it enters.
        self._routes: dict[str, list[tuple[Any, Place]]] = {}
        self._step_names: dict[str, None] = {}  # an ordered set, for error messages

    def __bool__(self) -> bool:
        return bool(self._changes or self._without)

    def apply_to_entry(self, entry: dict[str, Any]) -> dict[str, Any]:
        """Return a copy of the entry, changed by all the paths from the entry."""
        places = {}
        for path, value in self._changes.items():
            words = split_path(path)
            if not match_start(words, ENTRY_PATH_STARTS):
                continue
            words[0] = words[0].casefold()
            with under("set", path):
                if words[0] == "steps" and "steps" not in entry:
                    raise SettingError("this pipeline has no steps of its own. Name the step")
                changed_entry, places[path] = assign(entry, words, value)
                _require_right_step(entry, places[path])
            entry = changed_entry
            self._path_of_place[places[path]] = path
            self._applied.add(path)
        self._routes = {path: list(_route(entry, place)) for path, place in places.items()}
        return entry

    def apply_to_steps(self, steps: Sequence[Any], place: Place) -> list[Any]:
        """Apply the paths by name to a list of steps, whose location in the entry is ``place``."""
        changed = (self._apply_to_step(step, (*place, index)) for index, step in enumerate(steps))
        return [step for step in changed if step is not _DROPPED]

    def drops(self, *spellings: str) -> bool:
        """Say whether ``without`` names a step or a member that is spelled in one of these ways."""
        dropped = {
            word for word in self._without if word.casefold() in map(str.casefold, spellings)
        }
        self._dropped |= dropped
        return bool(dropped)

    def require_all_applied(self) -> None:
        """Refuse a change that has found no step of its name."""
        problems = Problems()
        for path in self._changes:
            if path not in self._applied:
                name = path.rpartition(".")[0] or path
                cause = f"this pipeline has {unknown('step', name, self._step_names)}"
                problems.add(cause, "set", path)
        for name in self._without:
            if name not in self._dropped:
                cause = f"this pipeline has {unknown('step', name, self._step_names)}"
                problems.add(cause, "without")
        problems.raise_any()

    @contextmanager
    def locating(self) -> Iterator[None]:
        """Report an error in a changed value at the line of its change in ``set``."""
        try:
            yield
        except SettingError as error:
            error.move(self._place_in_file)
            raise

    def _place_in_file(self, place: Place) -> Place:
        for changed_place, path in reversed(self._path_of_place.items()):
            if place[: len(changed_place)] == changed_place:
                return "set", path
        return place

    def _apply_to_step(self, step: Any, place: Place) -> Any:
        if is_search(step):  # a choice between steps, which are listed under `of`
            key, _ = match_start(["of"], step) or ("of", ())  # as the file spells it
            if not isinstance(step.get(key), list):
                return step  # malformed, which is reported when the search is read
            options = self.apply_to_steps(step[key], (*place, "of"))
            has_lost_all = len(options) < len(step[key]) and all(o is None for o in options)
            return _DROPPED if has_lost_all else {**step, key: options}
        if isinstance(step, Mapping) and len(step) == 1:
            [(name, settings)] = step.items()
        elif isinstance(step, str) or is_estimator(step):
            name, settings = step if isinstance(step, str) else PythonStep(step), None
        else:  # no name to match
            return step
        if name != "union":
            step = self._apply_to_settings(step, name, settings, place)
            return _DROPPED if self.drops(str(name), str(name).rpartition(".")[2]) else step
        branches = []
        for index, branch in enumerate(settings):
            steps = self.apply_to_steps(branch["steps"], (*place, "union", index, "steps"))
            if steps:
                branches.append(branch | {"steps": steps})
        return {"union": branches} if branches else _DROPPED

    def _apply_to_settings(self, step: Any, name: Any, settings: Any, place: Place) -> Any:
        """Return ``{name: settings}`` with the changes that name it, or ``step`` if none does."""
        short_name = str(name).rpartition(".")[2]  # SVC for sklearn.svm.SVC
        self._step_names[short_name] = None
        is_changed = False
        for path, value in self._changes.items():
            settings = self._reapply_entry_path(path, step, name, settings)
            match = match_start(split_path(path), [str(name), short_name])
            if match is None:
                continue
            with under("set", path):
                for words, item in _assignments(short_name, match.rest, value):
                    settings, setting_place = assign(settings, words, item)
                    self._path_of_place[*place, str(name), *setting_place] = path
            self._applied.add(path)
            is_changed = True
        return {name: settings} if is_changed else step

    def _reapply_entry_path(self, path: str, step: Any, name: Any, settings: Any) -> Any:
        """Assign a change to ``settings`` again, if its path is from the entry and enters ``step``.

        Such paths were applied first, but the later change must win. Without this, an earlier
        ``csp.n_filters`` would overwrite ``steps[1].csp.n_filters``.
        """
        for entered, rest in self._routes.get(path, ()):
            if entered is step and isinstance(step, Mapping):
                reapplied, _ = assign({name: settings}, list(map(str, rest)), self._changes[path])
                settings = reapplied.get(name) if isinstance(reapplied, Mapping) else None
        return settings


def _require_right_step(entry: Mapping[str, Any], place: Place) -> None:
    """Refuse a path such as ``steps[1].svm.C`` if the step at that index is not ``svm``."""
    for value, rest in _route(entry, place):
        value_place = place[: len(place) - len(rest)]
        is_step = value_place[-2:-1] == ("steps",)  # the place ends in ("steps", index)
        if is_step and rest and isinstance(value, str | Mapping):
            names = [value] if isinstance(value, str) else list(value)
            if len(names) == 1 and rest[0] != names[0]:
                step_path = f"steps[{value_place[-1]}]"
                cure = f"Write {step_path}.{names[0]}.SETTING"
                raise SettingError(f"{step_path} is {names[0]}, not {rest[0]}. {cure}")


def _assignments(name: str, words: Sequence[str], value: Any) -> list[tuple[Sequence[str], Any]]:
    """List the (words, value) pairs to assign in a step. ``csp: {a: 1, b: 2}`` gives two pairs."""
    if words:
        return [(words, value)]
    if not isinstance(value, Mapping) or not value or is_search(value):
        raise SettingError(f"must name a setting of the step, as in {name}.SETTING: VALUE")
    return [(split_path(str(path)), item) for path, item in value.items()]


class KeyMatch(NamedTuple):
    """A key with which a path starts, and the words of the path after it."""

    key: Any
    rest: Sequence[str]


def split_path(path: str) -> list[str]:
    """Split a dotted path into its words.

    >>> split_path("mine.steps[2].csp")
    ['mine', 'steps', '2', 'csp']
    """
    return [word for word in re.split(r"[.\[\]]", path.strip()) if word]


def match_start(words: Sequence[str], keys: Iterable[Any]) -> KeyMatch | None:
    """Find the longest key that a path starts with, in any letter case. A key may hold dots.

    >>> match_start(["sklearn", "svm", "svc", "C"], ["lda", "sklearn.svm.SVC"])
    KeyMatch(key='sklearn.svm.SVC', rest=['C'])
    """
    folded = [word.casefold() for word in words]
    matches = []
    for key in keys:
        key_words = split_path(str(key).casefold())
        if key_words and folded[: len(key_words)] == key_words:
            matches.append(KeyMatch(key, words[len(key_words) :]))
    return min(matches, key=lambda match: len(match.rest), default=None)


def assign(values: Any, words: Sequence[str], new: Any) -> tuple[Any, Place]:
    """Return a copy of ``values`` with ``new`` at the path, and the place that the path names."""
    if not words:
        return new, ()
    if isinstance(values, list | tuple):
        if not words[0].isdecimal() or int(words[0]) >= len(values):
            raise SettingError(f"{words[0]!r} must be a position from 0 to {len(values) - 1}")
        items, index = list(values), int(words[0])
        items[index], place = assign(items[index], words[1:], new)
        return items, (index, *place)
    if isinstance(values, str):
        # The short forms: `csp` stands for `csp: {}`, and `loso` for `{name: loso}`.
        values = {values: None} if match_start(words, [values]) else {"name": values}
    mapping = dict(values) if isinstance(values, Mapping) else {}
    key, rest = match_start(words, mapping) or (words[0], words[1:])
    mapping[key], place = assign(mapping.get(key), rest, new)
    return mapping, (key, *place)


def _route(values: Any, place: Place) -> Iterator[tuple[Any, Place]]:
    """Yield each nested value on the path to ``place``, with the keys that remain after it.

    For ("band", 0), it yields (entry, ("band", 0)), then (band, (0,)), then (low edge, ()).
    """
    yield values, place
    children = dict(enumerate(values)) if isinstance(values, list | tuple) else values
    if place and isinstance(children, Mapping) and place[0] in children:
        yield from _route(children[place[0]], place[1:])
