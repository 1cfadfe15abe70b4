"""Builds a runnable `Pipeline` from its spec, and checks the names and settings of its steps.

The spec is the parsed *entry* under ``pipelines:`` in an experiment file, with any search spaces
already replaced by values. Each step becomes a `Recipe`: its class and its checked settings.

A *chain* is a list of steps with a band and a window. A *union* is a step that runs several chains
as branches, and joins their features. The steps before a union are copied into each branch, so
``[a, union: [b, c], d]`` becomes the branches ``[a, b]`` and ``[a, c]``, followed by ``d``.

`runnable_entry` goes the other way, and turns a tuned pipeline into an entry for ``best.yaml``.
In an entry, ``own.NAME`` refers to a user's class or object, from ``--code`` or from Python.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bciexp.building.estimators import (
    AS_ARRAY,
    PythonStep,
    UserCode,
    configure,
    is_estimator,
    library_estimator,
    require_cloneable_settings,
    require_mapping,
    resolve_settings,
    unpack_pipeline,
)
from bciexp.errors import Place, Problems, SettingError, under
from bciexp.neural import Network
from bciexp.neural.architectures import is_module
from bciexp.own_names import is_own_name, look_up_user_code, name_in_file, own_name
from bciexp.paradigms.paradigm import Paradigm
from bciexp.pipeline.library import in_packages, is_helper_class, library_class, public_name
from bciexp.pipeline.recipe import Recipe
from bciexp.pipeline.routing import has_own_requests, requests_of
from bciexp.pipeline.step import Step
from bciexp.pipeline.tree import Pipeline
from bciexp.settings import (
    Band,
    Setting,
    Window,
    check_settings,
    is_json,
    json_safe,
    match_key,
    parameters_of,
    settings_of,
    shown,
)
from bciexp.spec.pipelines import (
    PARADIGM_KEYS,
    ChainItem,
    ChainSpec,
    StepSpec,
    UnionSpec,
)
from bciexp.steps import STEPS, PickChannels, SensorimotorChannels

MOST_CHAINS = 200
"""The most branches of a pipeline's unions, and the most members of an ensemble."""

_BAND_AND_WINDOW = {"band": Setting(Band | None), "window": Setting(Window)}
_STACK_CLASSIFIER = StepSpec("logistic_regression")
_DEFAULT_STACK_FOLDS = 5


class Builder:
    """Builds the pipelines of one entry of an experiment.

    It remembers the recipes of the steps that it has seen, so a search trial checks only the steps
    whose settings it changes. For an ensemble's member, ``place`` is its key path in the entry.
    """

    def __init__(self, name: str, user_code: UserCode, place: Place = ()) -> None:
        self.name = name
        self._user_code = user_code
        self._place = place
        self._last_built: dict[Place, tuple[StepSpec, list[Recipe]]] = {}

    def pipeline(self, chain: ChainSpec) -> Pipeline:
        """Build a chain, and raise all its faults together. The steps' order is not checked."""
        problems = Problems()
        for inner_chain in chain.chains():
            with problems.under():  # records a SettingError, and goes on
                _checked_band_and_window(inner_chain)
        for step in chain.all_steps():
            with problems.under():
                self.recipes(step)
        problems.raise_any()
        if (count := _count_branches(chain)) > MOST_CHAINS:
            cause = f"its unions make {count:,} branches, and the most is {MOST_CHAINS}. Use fewer"
            raise SettingError(cause, "steps")
        pipeline = self._chain(chain, earlier_steps=(), inherited={})
        return replace(pipeline, seeds=chain.seeds, place=self._place)

    def recipes(self, step: StepSpec) -> list[Recipe]:
        """Return a step's recipe. A scikit-learn pipeline gives one for each of its steps."""
        last_step, recipes = self._last_built.get(step.place, (None, []))
        if step is not last_step:
            with under(*step.place):
                recipes = [replace(recipe, place=step.place) for recipe in self._new_recipes(step)]
            self._last_built[step.place] = step, recipes
        return recipes

    def step_class(self, step: StepSpec) -> type:
        """Return the class of a named step, or raise a `SettingError` if there is none."""
        if isinstance(step.code, PythonStep):
            return step.code.cls
        if is_own_name(step.name):
            return PythonStep(look_up_user_code(step.name, self._user_code)).cls
        return library_class(step.name) if is_dotted(step.name) else STEPS[step.name]

    def _chain(
        self, chain: ChainSpec, earlier_steps: Sequence[ChainItem], inherited: Mapping[str, Any]
    ) -> Pipeline:
        """Build a chain after ``earlier_steps``, splitting it at its last union.

        ``inherited`` has the band and the window of the enclosing chain, if there is one.
        """
        band_and_window = {**inherited, **_checked_band_and_window(chain)}
        steps = [*earlier_steps, *chain.steps]
        tail: list[Recipe] = []  # the steps after the last union
        while steps and isinstance(steps[-1], StepSpec):
            tail = self.recipes(steps[-1]) + tail
            steps.pop()
        branches: tuple[Pipeline, ...] = ()
        if steps and isinstance(union := steps[-1], UnionSpec):
            head = steps[:-1]  # the steps before the union, which each branch starts with
            branches = tuple(self._chain(each, head, band_and_window) for each in union.branches)
        return Pipeline(
            self.name,
            tuple(tail),
            band_and_window["band"],
            band_and_window["window"],
            branches=branches,
            join="union" if branches else None,
            causal=chain.causal,
            place=chain.place,
        )

    def _new_recipes(self, step: StepSpec) -> list[Recipe]:
        """Make the recipes of a Python object, an ``own.NAME``, a dotted or a registered name."""
        if not step.name:  # a bare Python object, which is in `step.code`
            return list(map(self._from_instance, unpack_pipeline(step.code)))
        if isinstance(step.code, PythonStep):  # a Python object with settings to change
            with under(step.name):
                return [self._from_python(step.code.item, require_mapping(step.settings))]
        if is_own_name(step.name):
            name, item = step.name, look_up_user_code(step.name, self._user_code)
        elif is_dotted(step.name):
            return [self._from_library(step)]
        elif f"own.{step.name}" in self._user_code and step.name.casefold() not in STEPS:
            raise SettingError(f"{step.name} is in your code. Write own.{step.name}")
        else:
            name, item = STEPS.canonical(step.name), STEPS[step.name]
            if isinstance(item, type) and issubclass(item, Step):
                with under(step.name):
                    return [self._from_step_class(name, item, step.settings)]
        if is_module(item):
            raise SettingError(f"{name} is a torch module. Write `network: {{model: {name}}}`")
        if not (hasattr(item, "fit") or hasattr(item, "transform")):
            raise SettingError(f"{name} is no step. Make it a Step or a scikit-learn estimator")
        with under(step.name):
            recipe = self._from_python(item, require_mapping(step.settings))
        if recipe.is_built_in:  # an instance of a built-in step
            return [recipe]
        return [replace(recipe, name=name.removeprefix("own."), written_as=name)]

    def _from_instance(self, item: Any) -> Recipe:
        """Make the recipe of a Python object that stands in a list of steps."""
        if is_module(item):  # a torch module
            item = Network(model=item)
        if isinstance(item, type):
            raise SettingError(f"is a class. Pass an instance: {item.__name__}()")
        if not is_estimator(item):
            raise SettingError(
                f"must be a step's name, or `name: {{setting: value}}`, not {shown(item)}. "
                "Indent settings below their step"
            )
        return self._from_python(item, {})

    def _from_library(self, step: StepSpec) -> Recipe:
        estimator = library_estimator(step.name, step.settings, self._user_code)
        allowed = parameters_of(type(estimator))
        settings = {match_key(key, allowed): value for key, value in step.settings.items()}
        # Put the user's objects in place of their `own.NAME`s. The cache then sees that this step
        # depends on their code.
        settings = resolve_settings(settings, self._user_code, libraries=False)
        name = f"{step.name.rpartition('.')[0].lower()}.{type(estimator).__name__}"
        return Recipe(name, estimator, settings, is_library=True, requests=requests_of(estimator))

    def _from_python(self, item: Any, changes: Mapping[str, Any]) -> Recipe:
        """Make the recipe of a class or an instance, with some of its settings changed."""
        name, cls = str(PythonStep(item)), PythonStep(item).cls
        is_instance = item is not cls
        if is_instance:
            require_cloneable_settings(item)
        if not issubclass(cls, Step):
            estimator = configure(item, changes, self._user_code)
            if not is_instance:  # every fold clones it, so try that now
                estimator = configure(estimator, {}, self._user_code)
            return Recipe(name, estimator, requests=requests_of(estimator))
        if not is_instance:
            return self._from_step_class(name, cls, changes)
        changed_keys = {str(key).casefold() for key in changes}
        kept_keys = [key for key in settings_of(cls) if key.casefold() not in changed_keys]
        settings = {**{key: getattr(item, key) for key in kept_keys}, **changes}
        return self._from_step_class(name, cls, settings, instance=item)

    def _from_step_class(
        self, name: str, cls: type[Step], written: Any, instance: Step | None = None
    ) -> Recipe:
        """Make the recipe of a `Step` class, with any metadata-routing requests of ``instance``."""
        try:
            allowed = settings_of(cls)
        except NameError as error:
            cause = f"the types of its arguments must exist when it runs, but {error}"
            raise SettingError(f"{cause}. Import that") from None
        written = require_mapping(written, allowed)
        resolved = resolve_settings(written, self._user_code, libraries=False)
        settings = check_settings(allowed, resolved)
        recipe = Recipe(name, cls, settings, files_hash=cls.files_hash(settings))
        if recipe.is_built_in:  # built-in steps do not use scikit-learn's metadata routing
            return recipe
        estimator = cls(**settings) if instance is None else instance
        return replace(recipe, requests=requests_of(estimator))

    def ensemble(self, members: Sequence[Pipeline], entry: Mapping[str, Any]) -> Pipeline:
        """Join pipelines, already built, into an ensemble that votes, blends or stacks."""
        is_stack = entry.get("by") == "stack"
        return Pipeline(
            self.name,
            tuple(self.recipes(_STACK_CLASSIFIER)) if is_stack else (),
            members[0].band,
            members[0].window,
            branches=tuple(members),
            join="stack" if is_stack else "vote",
            weights=_blend_weights(entry, len(members)),
            folds=entry.get("folds", _DEFAULT_STACK_FOLDS) if is_stack else None,
            seeds=entry.get("seeds", 1),
            causal=all(member.causal for member in members),
            place=self._place,
        )


def _blend_weights(entry: Mapping[str, Any], n_members: int) -> tuple[float, ...]:
    if entry.get("by") != "blend":
        return ()
    weights = tuple(entry.get("weights") or [1 / n_members] * n_members)
    if len(weights) != n_members:
        raise SettingError(f"has {len(weights)} for {n_members} members. Give one each", "weights")
    return weights


def on_electrodes(pipeline: Pipeline, electrodes: Sequence[str]) -> Pipeline:
    """Start each chain by keeping these electrodes, in place of any ``sensorimotor_channels``."""
    if not electrodes:
        return pipeline
    if pipeline.branches:
        branches = (on_electrodes(branch, electrodes) for branch in pipeline.branches)
        return replace(pipeline, branches=tuple(branches))
    settings = check_settings(settings_of(PickChannels), {"keep": list(electrodes)})
    others = (step for step in pipeline.steps if step.source is not SensorimotorChannels)
    return replace(pipeline, steps=(Recipe("channels", PickChannels, settings), *others))


def is_dotted(name: str) -> bool:
    """Say whether a name is an import path (``sklearn.svm.SVC``), and not a registered step's."""
    return "." in name and (in_packages(name) or name.strip().casefold() not in STEPS)


def _checked_band_and_window(chain: ChainSpec) -> dict[str, Any]:
    with under(*chain.place):
        return check_settings(
            {key: _BAND_AND_WINDOW[key] for key in chain.band_and_window}, chain.band_and_window
        )


def _count_branches(chain: ChainSpec) -> int:
    """Count the paths through a chain. Consecutive unions multiply their numbers of branches."""
    unions = [step for step in chain.steps if isinstance(step, UnionSpec)]
    return math.prod(sum(map(_count_branches, union.branches)) for union in unions)


def runnable_entry(pipeline: Pipeline, paradigm: Paradigm) -> dict[str, Any]:
    """Return the entry that builds the pipeline again, as JSON values.

    Values that equal the paradigm's are left out, so that they follow later changes to it.
    """
    paradigm_values = json_safe({key: getattr(paradigm, key) for key in PARADIGM_KEYS})
    return _without_inherited(pipeline.to_spec(_runnable_step).to_json(), paradigm_values)


def _without_inherited(entry: Mapping[str, Any], inherited: Mapping[str, Any]) -> dict[str, Any]:
    """Remove from an entry, its members and its branches the values that they inherit anyway."""
    if "ensemble" in entry:
        # An ensemble's band, window and `causal` are derived from its members, so they are dropped.
        kept = {key: value for key, value in entry.items() if key not in inherited}
        members = entry["ensemble"].items()
        return kept | {"ensemble": {name: _without_inherited(m, inherited) for name, m in members}}
    kept = {k: value for k, value in entry.items() if k not in inherited or value != inherited[k]}
    handed_down = {key: entry.get(key, value) for key, value in inherited.items()}
    steps = []
    for step in entry["steps"]:
        branches = [_without_inherited(branch, handed_down) for branch in step.get("union", ())]
        steps.append({"union": branches} if branches else step)
    return kept | {"steps": steps}


def _runnable_step(step: Recipe) -> StepSpec:
    if step.is_library or step.is_built_in:
        return StepSpec(step.name, runnable_value(step.settings, keeps_arrays=False))
    if step.is_step_class:
        name = step.written_as or STEPS.registered_name(step.source) or own_name(step.source)
        return StepSpec(name, runnable_value(step.settings, keeps_arrays=True))
    return _runnable_estimator(step.source, step.written_as)


def _runnable_estimator(estimator: Any, written_as: str = "") -> StepSpec:
    defaults = parameters_of(type(estimator))
    settings = {name: getattr(estimator, name, default) for name, default in defaults.items()}
    dotted_name = public_name(type(estimator))
    # scikit-learn's metadata requests are set on the instance, so a dotted name would lose them.
    if dotted_name is None or has_own_requests(estimator):
        name = written_as or own_name(type(estimator))
        return StepSpec(name, runnable_value(settings, keeps_arrays=True))
    changed = {key: value for key, value in settings.items() if repr(value) != repr(defaults[key])}
    return StepSpec(dotted_name, runnable_value(changed, keeps_arrays=False))


def runnable_value(value: Any, *, keeps_arrays: bool) -> Any:
    """Convert a setting to JSON values.

    An array becomes a list. With ``keeps_arrays`` it becomes ``{as_array: list}``, which is read
    back as an array.
    """
    if isinstance(value, Mapping):
        return {k: runnable_value(item, keeps_arrays=keeps_arrays) for k, item in value.items()}
    if isinstance(value, list | tuple):
        return [runnable_value(item, keeps_arrays=keeps_arrays) for item in value]
    if isinstance(value, np.ndarray) and keeps_arrays:
        return {AS_ARRAY: value.tolist()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if is_json(value):
        return value
    has_settings = hasattr(value, "get_params") or is_helper_class(type(value))
    if isinstance(value, type) or name_in_file(value) or not has_settings:
        return own_name(value)
    estimator = _runnable_estimator(value)
    return {estimator.name: estimator.settings}
