"""From an entry's band, window and steps, with no search among them, to a pipeline."""

from collections.abc import Mapping, Sequence
from typing import Any

from bciexp.config.entries import NO_STEP, branches_of
from bciexp.config.estimators import Own
from bciexp.config.python_steps import unpacked
from bciexp.config.steps import parse_step
from bciexp.errors import Place, Problems, SettingError
from bciexp.pipeline.recipe import Recipe
from bciexp.pipeline.tree import Pipeline
from bciexp.settings import Band, Setting, Window, check_settings

MOST_CHAINS = 200
_SPANS = {"band": Setting(Band | None), "window": Setting(Window)}


class _Branch:
    """A branch as written: without the steps before its union, and with only its own spans."""

    def __init__(self, entry: Mapping[str, Any], own: Own, place: Place) -> None:
        problems, self.place = Problems(), place
        self.items: list[Recipe | list[_Branch]] = []
        with problems.under(*place):
            known = {key: setting for key, setting in _SPANS.items() if key in entry}
            self.spans = check_settings(known, {key: entry[key] for key in known})
        for index, step in enumerate(entry["steps"]):
            at = (*place, "steps", index)
            if (branches := branches_of(step)) is not None:
                self.items.append(union := [])
                for number, branch in enumerate(branches):
                    with problems.under():
                        union.append(_Branch(branch, own, (*at, "union", number)))
            elif step is not NO_STEP:
                with problems.under(*at):
                    self.items += [parse_step(part, own, at) for part in unpacked(step)]
        problems.raise_any()

    def n_chains(self) -> int:
        count = 1
        for union in (item for item in self.items if isinstance(item, list)):
            count *= sum(branch.n_chains() for branch in union)
        return count


def make_tree(
    name: str, seeds: int, causal: bool, own: Own, place: Place, entry: Mapping[str, Any]
) -> Pipeline:
    """``place`` is that of a member in its ensemble."""
    root = _Branch(entry, own, ())
    if (count := root.n_chains()) > MOST_CHAINS:
        cause = f"its unions make {count:,} branches, and the most is {MOST_CHAINS}. Use fewer"
        raise SettingError(cause, "steps")
    return _pipeline(name, root.items, {**root.spans, "causal": causal}, place, seeds)


def _pipeline(
    name: str,
    items: Sequence[Recipe | list[_Branch]],
    spans: Mapping[str, Any],
    place: Place,
    seeds: int = 1,
) -> Pipeline:
    """Each branch of the last union gets all that comes before it, in its own band and window."""
    after = max((i + 1 for i, item in enumerate(items) if isinstance(item, list)), default=0)
    union = items[after - 1] if after else []
    assert isinstance(union, list)
    branches = tuple(
        _pipeline(
            name, [*items[: after - 1], *branch.items], {**spans, **branch.spans}, branch.place
        )
        for branch in union
    )
    steps = tuple(item for item in items[after:] if isinstance(item, Recipe))
    return Pipeline(
        name,
        steps,
        spans["band"],
        spans["window"],
        branches=branches,
        join="union" if branches else None,
        seeds=seeds,
        causal=spans["causal"],
        place=place,
    )
