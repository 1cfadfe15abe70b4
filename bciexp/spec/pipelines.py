"""A pipeline as data: the names of its steps and their settings, with no step class imported.

Each pipeline of an experiment file (an *entry*) is read into such a *spec*. A runnable `Pipeline`
is built from the spec, which is also stored in the record of the results. For example, the entry
``{steps: [csp, lda]}`` becomes ``ChainSpec(steps=(StepSpec("csp"), StepSpec("lda")))``.

Any value in a spec may be a `Search`, such as ``{search: int, low: 2, high: 8}``, which tuning
replaces by a value. A ``place`` is the path of keys to a value in the file, for error messages.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Literal

from bciexp.errors import Place, Problems, SettingError
from bciexp.settings import json_safe
from bciexp.spec.searches import Choice, Search, holds_search, is_search, read_dimension

INHERITED: Any = ...
"""Marks a branch's band or window as not given, so that the enclosing pipeline's applies.

None cannot serve for this, as a band of None means "no filter".
"""

PARADIGM_KEYS = ("band", "window", "causal")
"""The values that a pipeline takes from the paradigm, unless it has its own."""

_SEARCH_KEYS = ("keep", "trials", "channels", "n_channels")


@dataclass(frozen=True)
class StepSpec:
    """One step, by name.

    Attributes
    ----------
    name : a registered name, a library's dotted name, or ``own.NAME`` for a user's code. It is
        empty if the list of steps holds a Python object instead of a name.
    code : the Python object, if the step was passed in from Python. It is never stored.
    """

    name: str
    settings: Mapping[str, Any] = field(default_factory=dict)
    _: KW_ONLY
    code: Any = field(default=None, compare=False)
    place: Place = field(default=(), compare=False)


@dataclass(frozen=True)
class UnionSpec:
    """A step that runs several branches and joins their features."""

    branches: tuple["ChainSpec", ...]


@dataclass(frozen=True)
class StepChoice(Search):
    """A search among whole steps. Each option is a `ChainItem`, or None for no step at all."""


ChainItem = StepSpec | UnionSpec | StepChoice


@dataclass(frozen=True, kw_only=True)
class _Pipeline:
    """What a chain and an ensemble have in common.

    Attributes
    ----------
    band : [low, high] in Hz, or None for no filter. In a branch it may be `INHERITED`.
    window : [start, end] in seconds from the cue. In a branch it may be `INHERITED`.
    causal : whether a test trial's result depends on nothing after its window
    seeds : how many times each fold is fitted, each time with another seed
    keep, trials : the most members of its search's winner, and that search's own budget
    channels : the only electrodes that a search may use. A fixed pipeline has a step for them.
    n_channels : the number of electrodes that are searched for, before any other search
    """

    band: Any = INHERITED
    window: Any = INHERITED
    causal: bool = False
    seeds: int = 1
    keep: int | None = None
    trials: int | None = None
    channels: Sequence[str] | None = None
    n_channels: int | None = None
    place: Place = field(default=(), compare=False)

    @property
    def band_and_window(self) -> dict[str, Any]:
        """Its ``band`` and its ``window`` by those names, without any that it inherits."""
        both = {"band": self.band, "window": self.window}
        return {key: span for key, span in both.items() if span is not INHERITED}

    @property
    def is_searched(self) -> bool:
        """Whether there is a search anywhere in it, in members and branches too."""
        return any(map(_is_a_search, _walk(self)))

    def all_steps(self) -> list[StepSpec]:
        """List every step that it can run: in members, branches and the options of choices too."""
        return [node for node in _walk(self) if isinstance(node, StepSpec)]

    def chains(self) -> list["ChainSpec"]:
        """List every chain in it at any depth: itself, its members and its unions' branches."""
        return [node for node in _walk(self) if isinstance(node, ChainSpec)]

    def to_json(self) -> dict[str, Any]:
        """Return the pipeline in the form of an entry of an experiment file."""
        return dict(json_safe(as_written(self)))


@dataclass(frozen=True, kw_only=True)
class ChainSpec(_Pipeline):
    """Steps that run one after the other: a whole pipeline, or a branch of a union."""

    steps: tuple[ChainItem, ...]
    grid: bool = False  # whether to try every point of its searches, whatever `tuning` says


@dataclass(frozen=True, kw_only=True)
class AutoSpec(ChainSpec):
    """The preset ``auto``, whose steps are left to its search. ``networks``: if one takes part."""

    steps: tuple[ChainItem, ...] = ()
    networks: bool = False


@dataclass(frozen=True, kw_only=True)
class EnsembleSpec(_Pipeline):
    """Whole pipelines whose class scores are joined. Its band and window are its first member's.

    Attributes
    ----------
    by : ``vote`` averages the members' scores, ``blend`` sums their decision values times the
        ``weights``, and ``stack`` fits a classifier to them. ``best_of`` searches among them.
    folds : for ``stack``, the maximum number of inner folds
    """

    members: Mapping[str, "PipelineSpec"]
    by: Literal["vote", "blend", "stack", "best_of"] = "vote"
    weights: Sequence[float] = ()
    folds: int | None = None


PipelineSpec = ChainSpec | EnsembleSpec


def _is_a_search(node: Any) -> bool:
    if isinstance(node, _Pipeline) and node.n_channels:
        return True
    return isinstance(node, Search | AutoSpec) or getattr(node, "by", None) == "best_of"


def searches_in(node: Any, *, nested: bool = True) -> Iterator[Search]:
    """Yield the searches in any part of a spec. ``nested`` includes those inside choices."""
    return (part for part in _walk(node, into_options=nested) if isinstance(part, Search))


def substitute(node: Any, value_of: Callable[[Search], Any]) -> Any:
    """Return a part of a spec with each search replaced by what ``value_of`` returns for it.

    For a choice, ``value_of`` returns one of its options, and is then asked about the searches
    inside that option. A step that has no search is returned as the same object.
    """
    match node:
        case Search():
            return substitute(value_of(node), value_of)
        case ChainSpec():
            band = substitute(node.band, value_of)
            window = substitute(node.window, value_of)
            steps = [substitute(step, value_of) for step in node.steps]
            present_steps = tuple(filter(None, steps))  # a choice may have picked "no step"
            return replace(node, band=band, window=window, steps=present_steps)
        case UnionSpec():
            return UnionSpec(tuple(substitute(branch, value_of) for branch in node.branches))
        case StepSpec() if holds_search(node.settings):
            return replace(node, settings=substitute(node.settings, value_of))
        case dict() if holds_search(node):
            return {key: substitute(item, value_of) for key, item in node.items()}
        case list() if holds_search(node):
            return [substitute(item, value_of) for item in node]
    return node


def _walk(node: Any, *, into_options: bool = True) -> Iterator[Any]:
    """Yield a part of a spec and everything inside it, in the order of the file."""
    yield node
    children: Any = ()
    match node:
        case EnsembleSpec():
            children = node.members.values()
        case ChainSpec():
            children = [node.band, node.window, *node.steps]
        case UnionSpec():
            children = node.branches
        case StepSpec():
            children = [node.settings]
        case Search() if into_options:
            children = node.options
        case dict():
            children = node.values()
        case list():
            children = node
    for child in children:
        yield from _walk(child, into_options=into_options)


def as_written(node: Any) -> Any:
    """Return any part of a spec as the plain values that a file would have for it."""
    match node:
        case EnsembleSpec(by="best_of"):
            return {**_written_common_keys(node), "best_of": as_written(node.members)}
        case EnsembleSpec():
            given = {"by": node.by, "weights": list(node.weights), "folds": node.folds}
            stated = {key: value for key, value in given.items() if value}
            return {**_written_common_keys(node), **stated, "ensemble": as_written(node.members)}
        case AutoSpec():
            return {**_written_common_keys(node), "preset": "auto", "networks": node.networks}
        case ChainSpec():
            grid = {"grid": True} if node.grid else {}
            return {**_written_common_keys(node), **grid, "steps": as_written(node.steps)}
        case UnionSpec():
            branches = [
                branch.band_and_window | {"steps": branch.steps} for branch in node.branches
            ]
            return {"union": as_written(branches)}
        case StepSpec():
            return {node.name: as_written(node.settings)}
        case Search():
            return node.written
        case Mapping():
            return {key: as_written(item) for key, item in node.items()}
        case list() | tuple():
            return list(map(as_written, node))
    return node


def _written_common_keys(pipeline: PipelineSpec) -> dict[str, Any]:
    seeds = {"seeds": pipeline.seeds} if pipeline.seeds > 1 else {}
    return {
        **as_written(pipeline.band_and_window),
        "causal": pipeline.causal,
        **seeds,
        **search_keys(pipeline),
    }


def search_keys(pipeline: PipelineSpec) -> dict[str, Any]:
    """Return those of its ``keep``, ``trials``, ``channels`` and ``n_channels`` that are given."""
    return {key: value for key in _SEARCH_KEYS if (value := getattr(pipeline, key))}


def read_pipeline(entry: Mapping[str, Any]) -> PipelineSpec:
    """Read a pipeline that a record has stored, which is the result of ``to_json``."""
    other_keys = (*PARADIGM_KEYS, *_SEARCH_KEYS, "seeds", "by", "weights", "folds", "networks")
    others = {key: entry[key] for key in other_keys if key in entry}
    if "steps" in entry:
        chain = _Reader(entry, is_stored=True).whole_chain()
        return replace(chain, **{key: entry[key] for key in _SEARCH_KEYS if key in entry})
    if "preset" in entry:
        return AutoSpec(**others)
    if "best_of" in entry:
        others["by"] = "best_of"
    written = entry.get("best_of") or entry["ensemble"]
    return EnsembleSpec(members={name: read_pipeline(written[name]) for name in written}, **others)


def read_chain(entry: Mapping[str, Any]) -> ChainSpec:
    """Read an entry whose presets and short forms are expanded. Raise all its faults together."""
    return _Reader(entry, is_stored=False).whole_chain()


class _Reader:
    """Turns one entry into a spec, and collects all faults. A stored entry is a record's."""

    def __init__(self, entry: Mapping[str, Any], *, is_stored: bool) -> None:
        self._entry = entry
        self._is_stored = is_stored
        self._problems = Problems()

    def whole_chain(self) -> ChainSpec:
        chain = self._chain(self._entry, ())
        self._problems.raise_any()
        return replace(
            chain, seeds=self._entry.get("seeds", 1), grid=self._entry.get("grid", False)
        )

    def _chain(self, entry: Mapping[str, Any], place: Place) -> ChainSpec:
        band = self._value(entry.get("band", INHERITED), (*place, "band"))
        window = self._value(entry.get("window", INHERITED), (*place, "window"))
        steps = [self._step(step, (*place, "steps", i)) for i, step in enumerate(entry["steps"])]
        return ChainSpec(
            band=band,
            window=window,
            causal=self._entry.get("causal", False),  # a branch takes this from the whole pipeline
            steps=tuple(filter(None, steps)),  # a faulty step is None
            place=place,
        )

    def _step(self, step: Any, place: Place) -> Any:
        """Read a `ChainItem`, or record a fault and return None.

        A step is a search, a name, ``{name: settings}``, or a Python object. Anything else is also
        kept as an object, and is refused when the pipeline is built.
        """
        if self._is_search(step):
            return self._search(step, place, is_step=True)
        if isinstance(step, str) and step:
            return StepSpec(step, place=place)
        if not isinstance(step, Mapping) or len(step) != 1:
            return StepSpec("", code=step, place=place)
        [(key, settings)] = step.items()
        if key == "union":
            branches = (self._chain(b, (*place, "union", i)) for i, b in enumerate(settings))
            return UnionSpec(tuple(branches))
        name = str(key)
        lists_a_search = isinstance(settings, list | tuple) and holds_search(settings)
        if self._is_search(settings) or lists_a_search:
            cause = "a search stands for one setting, as in {n_filters: {search: int, ...}}"
            self._problems.add(cause, *place, name)
            return None
        settings = self._value({} if settings is None else settings, (*place, name))
        code = None if isinstance(key, str) else key  # from Python, the key may be a class
        return StepSpec(name, settings, code=code, place=place)

    def _value(self, value: Any, place: Place) -> Any:
        """Replace each ``{search: ...}`` mapping in a value by a `Search`."""
        if self._is_search(value):
            return self._search(value, place, is_step=False)
        if not holds_search(value):
            return value
        if isinstance(value, Mapping):
            return {key: self._value(item, (*place, key)) for key, item in value.items()}
        return [self._value(item, (*place, index)) for index, item in enumerate(value)]

    def _is_search(self, value: Any) -> bool:
        if not is_search(value):
            return False
        if not self._is_stored:
            return True
        # A record lists all the settings of a user's estimator, and one may be called `search`. So
        # a stored mapping counts as a search only if it is a valid one.
        try:
            read_dimension(value)
        except SettingError:
            return False
        return True

    def _search(self, written: Mapping[str, Any], place: Place, *, is_step: bool) -> Search | None:
        with self._problems.under(*place):
            dimension = read_dimension(written)  # the values to search, such as a range or a choice
            if not isinstance(dimension, Choice):
                if is_step:
                    raise SettingError("a whole step can only be searched with `search: choice`")
                return Search(written, dimension, place=place)
            read_option = self._step if is_step else self._value
            options = tuple(
                None if option is None else read_option(option, (*place, "of", index))
                for index, option in enumerate(dimension.of)
            )
            search_class = StepChoice if is_step else Search
            return search_class(written, dimension, options, place)
        return None  # reached after a fault, which `under` has recorded and suppressed


Extent = tuple[float | None, float | None] | Literal["searched"] | None
"""A band in Hz or a window in seconds. None, for the whole or for one end, means no limit."""


@dataclass(frozen=True)
class StepDescription:
    """What a report needs to know of a step, for its methods paragraph and its citations.

    A record keeps this for each user-defined step, whose class a later report may not have.

    Attributes
    ----------
    phrase : its text in the methods paragraph, as a template with ``{setting}`` fields
    words : replacement texts for some values of those settings
    defaults : the settings that it has unless a pipeline gives others
    citations : the sources of its method
    is_network : whether it is a neural network
    band : the frequencies that it lets through
    default_band : the band that it uses if neither its settings nor the pipeline give one
    window : the part of each trial that it keeps
    """

    phrase: str
    words: dict[str, str] = field(default_factory=dict)
    defaults: dict[str, Any] = field(default_factory=dict)
    citations: tuple[str, ...] = ()
    is_network: bool = False
    band: Extent = None
    default_band: Extent = None
    window: Extent = None
