"""Names each hyperparameter search in a pipeline, for Optuna and for the result tables.

Examples are ``csp.n_filters``, ``band.low``, ``lda_or_svm`` for a choice among steps, and
``branch_1.csp.n_filters`` inside a union of branches.

Each search also gets its *untuned* value: what the setting would be without the search. Optuna
tries the untuned values first.
"""

import json
import re
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from inspect import Parameter
from typing import Any

from bciexp.building.builder import Builder, is_dotted
from bciexp.errors import Place, Problems, SettingError
from bciexp.own_names import is_own_name
from bciexp.settings import json_safe, match_key, parameters_of
from bciexp.spec.pipelines import ChainItem, ChainSpec, StepChoice, StepSpec, UnionSpec
from bciexp.spec.searches import Choice, Dimension, IntRange, Range, Search, Subset, holds_search

UNSET: Any = ...
"""Stands for a missing untuned value. None cannot serve, as it is a valid value of a setting."""

_MOST_NAMED_STEPS = 3
_EDGE_NAMES = {"band": ("low", "high"), "window": ("start", "end")}


@dataclass(frozen=True, eq=False)
class NamedSearch:
    """A `Search` with the name and the values that Optuna needs.

    Attributes
    ----------
    place : the path of keys to the search in the file
    dimension : the range, the options or the channels that are searched
    untuned : a number, or for a choice the label of an option, or `UNSET`
    options : for a choice, maps labels to options. Optuna stores the label, a JSON scalar.
    """

    name: str
    place: Place
    dimension: Dimension
    untuned: Any = UNSET
    options: Mapping[Any, Any] = field(default_factory=dict)

    @property
    def default(self) -> Any:
        """The untuned value if there is one, else a choice's first label or a range's low end.

        The upper edge of a band or a window takes the high end, to keep the span widest.
        """
        if self.untuned is not UNSET:
            return self.untuned
        if isinstance(self.dimension, Range):
            low, high, _ = self.dimension.samples()  # its lowest, highest and an inner value
            return high if self.name.endswith(("band.high", "window.end")) else low
        return next(iter(self.options), None)


def name_searches(
    chain: ChainSpec, builder: Builder, paradigm_spans: Mapping[str, Any]
) -> list[NamedSearch]:
    """List the searches in a chain (a sequence of steps) in file order. Refuse misplaced ones.

    ``paradigm_spans`` has the paradigm's ``band`` and ``window``: the untuned values for searches
    over those.
    """
    namer = _Namer(builder)
    namer.visit_chain(chain, prefix="", outer_spans=paradigm_spans)
    namer.problems.raise_any()
    return namer.searches


class _Namer:
    """Visits a pipeline's spec, passing down the name so far and the untuned value."""

    def __init__(self, builder: Builder) -> None:
        self.searches: list[NamedSearch] = []
        self.problems = Problems()
        self._builder = builder
        self._name_counts: Counter[str] = Counter()

    def visit_chain(self, chain: ChainSpec, prefix: str, outer_spans: Mapping[str, Any]) -> None:
        spans = dict(outer_spans)
        for key, span in chain.band_and_window.items():
            if holds_search(span):
                self._visit_value(span, prefix + key, outer_spans[key])
            else:  # a fixed value, which the chain's branches inherit
                spans[key] = span
        for step in chain.steps:
            self._visit_step(step, prefix, spans)

    def _visit_step(self, step: ChainItem | None, prefix: str, spans: Mapping[str, Any]) -> None:
        match step:
            case UnionSpec():
                for index, branch in enumerate(step.branches, 1):
                    self.visit_chain(branch, f"{prefix}branch_{index}.", spans)
            case StepChoice():
                self._add(step, prefix + _choice_name(step), UNSET)
                for option in step.options:
                    self._visit_step(option, prefix, spans)
            case StepSpec() if holds_search(step.settings):
                step_name, defaults = self._name_and_defaults(step)
                for key, value in step.settings.items():
                    with suppress(SettingError):  # the builder reports a wrong key
                        key = match_key(key, defaults)  # corrects the letter case
                    self._visit_value(value, f"{prefix}{step_name}.{key}", defaults.get(key, UNSET))

    def _name_and_defaults(self, step: StepSpec) -> tuple[str, dict[str, Any]]:
        """Return the name that prefixes a step's searches, and the defaults of its settings."""
        name = step.name.rpartition(".")[2]
        try:
            cls = self._builder.step_class(step)
        except SettingError:  # the builder reports an unknown step
            return name, {}
        is_user_code = step.code is not None or is_own_name(step.name)
        if not is_user_code:  # normalise the spelling of a library's class or a built-in step
            name = cls.__name__ if is_dotted(step.name) else step.name.casefold()
        defaults = parameters_of(cls).items()
        return name, {key: UNSET if value is Parameter.empty else value for key, value in defaults}

    def _visit_value(self, value: Any, name: str, untuned: Any) -> None:
        untuned = _as_list(untuned)
        match value:
            case Search():
                self._add(value, name, untuned)
                for option in value.options:  # an option may hold further searches
                    self._visit_value(option, name, untuned)
            case dict():
                for key, item in value.items():
                    self._visit_value(item, f"{name}.{key}", UNSET)
            case list():
                # The two items of a band or a window get names. Other items get their index.
                edge_names = _EDGE_NAMES.get(_without_branches(name)) if len(value) == 2 else None
                has_defaults = isinstance(untuned, list) and len(untuned) == len(value)
                for index, item in enumerate(value):
                    item_name = f"{name}.{edge_names[index] if edge_names else index}"
                    self._visit_value(item, item_name, untuned[index] if has_defaults else UNSET)

    def _add(self, search: Search, name: str, untuned: Any) -> None:
        self._name_counts[name] += 1
        if self._name_counts[name] > 1:  # a repeated step gives csp.n_filters_2
            name = f"{name}_{self._name_counts[name]}"
        with self.problems.under(*search.place):
            self.searches.append(_named(search, name, untuned))


def _named(search: Search, name: str, untuned: Any) -> NamedSearch:
    """Make a `NamedSearch`. An untuned value that the search cannot draw becomes `UNSET`."""
    dimension, place = search.dimension, search.place
    if isinstance(dimension, Range):
        if not dimension.holds(untuned):
            untuned = UNSET
        elif isinstance(dimension, IntRange):
            untuned = int(untuned)  # a band's edge is a float
        return NamedSearch(name, place, dimension, untuned)
    if isinstance(dimension, Subset):
        is_inside_choice = "of" in place  # a choice lists its options under the key `of`
        if _without_branches(name) != "channels.keep" or is_inside_choice:
            raise SettingError(
                "a pipeline may have one subset search, and each branch one more, as "
                "`channels: {keep: {search: subset}}`, outside any choice"
            )
        return NamedSearch(name.removesuffix(".keep"), place, dimension)
    if isinstance(search, StepChoice):
        labels = _step_labels(dimension)
        untuned_label = labels[0]  # a step has no default, so the first option is tried first
    else:
        labels = _value_labels(dimension)
        pairs = zip(labels, dimension.of, strict=True)
        matching = [(label, option) for label, option in pairs if _as_list(option) == untuned]
        matching.sort(key=lambda pair: type(pair[1]) is not type(untuned))  # 1.0 before 1 for 1.0
        untuned_label = matching[0][0] if matching else UNSET
    options = dict(zip(labels, search.options, strict=True))
    return NamedSearch(name, place, dimension, untuned_label, options)


def _value_labels(choice: Choice) -> list[Any]:
    """Label a plain value by itself, and any other by its JSON text.

    Python and Optuna take 1, 1.0 and true for equal, but an estimator may not. So such options are
    labelled by their text too.
    """
    texts = [json.dumps(json_safe(option)) for option in choice.of]
    _require_distinct(texts)
    labels = [
        option if isinstance(option, str | int | float | None) else text
        for option, text in zip(choice.of, texts, strict=True)
    ]
    return labels if len(set(labels)) == len(labels) else texts


def _step_labels(choice: Choice) -> list[Any]:
    """Label a step by its name, plus its position in the list if several options share it."""
    _require_distinct(list(map(repr, choice.of)))
    names = _step_names(choice)
    return [name if names.count(name) == 1 else f"{name}_{n}" for n, name in enumerate(names, 1)]


def _step_names(choice: Choice) -> list[str]:
    # A step is written as `name` or as `{name: settings}`, and no step as null.
    steps = ("none" if step is None else step for step in choice.of)
    return [str(next(iter(step), "") if isinstance(step, Mapping) else step) for step in steps]


def _choice_name(search: StepChoice) -> str:
    """Name a choice among steps after them, as in ``lda_or_svm``."""
    assert isinstance(search.dimension, Choice)
    bare_names = (re.split(r"[^\w.]", name)[0] for name in _step_names(search.dimension))
    names = list(dict.fromkeys(name.rpartition(".")[2] for name in bare_names))
    return "_or_".join(names if len(names) <= _MOST_NAMED_STEPS else [*names[:2], "other"])


def _require_distinct(options: list[Any]) -> None:
    if len(set(options)) < len(options):
        raise SettingError("lists an option twice. Remove one", "of")


def _without_branches(name: str) -> str:
    return re.sub(r"^(branch_\d+\.)+", "", name)


def _as_list(value: Any) -> Any:
    return list(value) if isinstance(value, tuple) else value
