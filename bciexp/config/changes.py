"""A pipeline's ``set``: changes to the settings of its steps, wherever those stand."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from bciexp.config.entries import branches_of
from bciexp.config.paths import assigned, leading_key, values_along, words_of
from bciexp.config.python_steps import PythonStep, is_estimator, is_search
from bciexp.errors import Place, Problems, SettingError, under, unknown

TOP_LEVEL_KEYS = ("steps", "band", "window", "causal", "seeds")
"""A change whose path starts with one of these is to the entry itself, and names no step."""


class Changes:
    """``STEP.SETTING: value`` changes every step of that name, in branches and members too.

    Of two changes to one setting, the later wins.
    """

    def __init__(self, written: Mapping[str, Any] | None) -> None:
        self._written = dict(written or {})
        self._targets: dict[Place, str] = {}
        self._paths: dict[str, list[tuple[Any, Place]]] = {}
        self._used: set[str] = set()
        self._step_names: dict[str, None] = {}

    def __bool__(self) -> bool:
        return bool(self._written)

    def to_entry(self, entry: dict[str, Any]) -> dict[str, Any]:
        """With the changes whose path starts at the entry, such as ``steps[1].csp.n_filters``."""
        places = {}
        for key, value in self._written.items():
            if leading_key(words := words_of(key), TOP_LEVEL_KEYS):
                with under("set", key):
                    if words[0].casefold() == "steps" and "steps" not in entry:
                        raise SettingError("an ensemble has no steps of its own. Name the step")
                    before, words = entry, [words[0].casefold(), *words[1:]]
                    entry, places[key] = assigned(entry, words, value)
                    _require_step(before, places[key])
                self._targets[places[key]] = key
                self._used.add(key)
        self._paths = {key: list(values_along(entry, place)) for key, place in places.items()}
        return entry

    def to_steps(self, steps: Sequence[Any], place: Place) -> list[Any]:
        """A `step_list` with the changes that name its steps. ``place`` is its own in the entry."""
        return [self._to_step(step, (*place, index)) for index, step in enumerate(steps)]

    def require_targets(self) -> None:
        """Every change must have found a step."""
        problems = Problems()
        for key in (key for key in self._written if key not in self._used):
            named = key.rpartition(".")[0] or key
            cause = f"this pipeline has {unknown('step', named, self._step_names)}"
            problems.add(cause, "set", key)
        problems.raise_any()

    @contextmanager
    def locating(self) -> Iterator[None]:
        """Report a wrong value that a change has put in at the line of that change."""
        try:
            yield
        except SettingError as error:
            error.problems = [p._replace(place=self._origin(p.place)) for p in error.problems]
            raise

    def _origin(self, place: Place) -> Place:
        keys = [key for at, key in self._targets.items() if place[: len(at)] == at]
        return ("set", keys[-1]) if keys else place

    def _to_step(self, step: Any, place: Place) -> Any:
        if (branches := branches_of(step)) is not None:
            changed = (
                branch
                | {"steps": self.to_steps(branch["steps"], (*place, "union", index, "steps"))}
                for index, branch in enumerate(branches)
            )
            return {"union": list(changed)}
        if is_search(step):
            return {
                key: self.to_steps(value, (*place, "of")) if isinstance(value, list) else value
                for key, value in step.items()
            }
        if is_estimator(step):
            return self._to_settings(PythonStep(step), None, place) or step
        if isinstance(step, str):
            return self._to_settings(step, None, place) or step
        if isinstance(step, Mapping) and len(step) == 1:
            [(name, settings)] = step.items()
            return self._to_settings(name, settings, place, step) or step
        return step

    def _to_settings(
        self, name: Any, settings: Any, place: Place, step: Any = None
    ) -> dict[Any, Any] | None:
        """The changed step, or None if no change names it."""
        spellings, is_changed = (str(name), str(name).rpartition(".")[2]), False
        self._step_names[spellings[1]] = None
        for key, value in self._written.items():
            # A change by position is made again in its turn, over the earlier ones by name.
            for node, rest in self._paths.get(key, ()) if step else ():
                if node is step:
                    again = assigned({name: settings}, list(map(str, rest)), value)[0]
                    settings = again.get(name) if isinstance(again, Mapping) else None
            if (found := leading_key(words_of(key), spellings)) is None:
                continue
            with under("set", key):
                for words, new in _assignments(spellings[1], found[1], value):
                    settings, below = assigned(settings, words, new)
                    self._targets[*place, str(name), *below] = key
            self._used.add(key)
            is_changed = True
        return {name: settings} if is_changed else None


def _require_step(entry: Mapping[str, Any], place: Place) -> None:
    """After a step's position, a path must name the step that stands there."""
    for step, rest in values_along(entry, place):
        position = place[: len(place) - len(rest)]
        names = [step] if isinstance(step, str) else step if isinstance(step, Mapping) else []
        is_step = position[-2:-1] == ("steps",) and len(names) == 1
        if is_step and rest and rest[0] not in names:
            [name], path = names, f"steps[{position[-1]}]"
            raise SettingError(f"{path} is {name}, not {rest[0]}. Write {path}.{name}.SETTING")


def _assignments(step: str, words: Sequence[str], value: Any) -> list[tuple[Sequence[str], Any]]:
    if words:
        return [(words, value)]
    if not isinstance(value, Mapping) or not value or is_search(value):
        raise SettingError(f"must name a setting of the step, as in {step}.SETTING: VALUE")
    return [(words_of(str(key)), item) for key, item in value.items()]
