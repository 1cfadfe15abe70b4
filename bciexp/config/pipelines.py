"""The ``pipelines`` section of an experiment."""

from collections.abc import Mapping
from functools import partial
from typing import Annotated, Any

from pydantic import Field
from sklearn.base import clone
from sklearn.pipeline import Pipeline as SklearnPipeline

from bciexp.config.searches import SearchFinder
from bciexp.errors import Place, Problems, SettingError, under
from bciexp.neural import Network
from bciexp.neural.models import is_module
from bciexp.paradigms.trials import Span
from bciexp.settings import Band, Setting, Window, check_settings, match_key, settings_of, shown
from bciexp.steps import STEPS
from bciexp.steps.base import Step
from bciexp.steps.pipeline import Pipeline
from bciexp.steps.presets import PRESETS
from bciexp.steps.recipe import Recipe
from bciexp.tuning.space import Space, TunedPipeline, as_written, searches_in

_LONGEST_NAME = 200
_SEEDS = Setting(Annotated[int, Field(ge=1, le=1000)], 1)
_SPANS = {"band": Setting(Band | None), "window": Setting(Window)}


def parse_pipelines(section: Any, band: Span | None, window: Span) -> dict[Place, Pipeline]:
    """The pipelines, by their place in the section. ``band`` and ``window`` are the paradigm's."""
    problems = Problems()
    pipelines: dict[Place, Pipeline] = {}
    for place, name, entry in _entries(section):
        with problems.under(*place):
            if not name.strip() or len(name) > _LONGEST_NAME or not name.isprintable():
                raise SettingError(f"a name needs 1 to {_LONGEST_NAME} characters on one line")
            if any(other.name == name for other in pipelines.values()):
                raise SettingError(f"two pipelines are named {name!r}. Remove or rename one")
            pipelines[place] = parse_pipeline(name, entry, band, window)
    problems.raise_any()
    return pipelines


def parse_pipeline(name: str, entry: Any, band: Span | None, window: Span) -> Pipeline:
    """From a preset's name, a list of steps, an estimator, or a mapping with one of those."""
    entry = _expanded(name, entry, band, window)
    tree = SearchFinder().tree(entry, band, window)
    space = Space(tree, partial(_make, name, entry["seeds"]))
    if not space.searches:
        return space.make(tree)
    untuned = space.variants[0]
    return TunedPipeline(
        name, untuned.steps, untuned.band, untuned.window, space, seeds=untuned.seeds
    )


def unparse_pipeline(pipeline: Pipeline) -> dict[str, Any]:
    """A pipeline as a file would give it. Outside its searches, every default is spelled out."""
    seeds = {"seeds": pipeline.seeds} if pipeline.seeds > 1 else {}
    if not isinstance(pipeline, TunedPipeline):
        steps = list(map(_unparse_step, pipeline.steps))
        return {"band": pipeline.band, "window": pipeline.window, **seeds, "steps": steps}
    tree = pipeline.space.tree
    steps = [
        as_written(step) if any(searches_in(step)) else _unparse_step(_parse_step(step))
        for step in tree["steps"]
        if step is not None
    ]
    return {**as_written(tree), **seeds, "steps": steps}


def _expanded(name: str, entry: Any, band: Span | None, window: Span) -> dict[str, Any]:
    """An entry's ``band``, ``window`` and ``steps``, with the preset's and the paradigm's added."""
    if entry is None or isinstance(entry, str):
        entry = PRESETS[match_key(entry or name, PRESETS, "preset")]
    elif not isinstance(entry, Mapping):
        entry = {"steps": entry}
    known = dict.fromkeys(("steps", "band", "window"), Setting(Any, ...))
    own = check_settings({"preset": Setting(str | None, None), "seeds": _SEEDS, **known}, entry)
    own = {key: value for key, value in own.items() if value is not ...}
    preset = own.pop("preset")
    if (preset is None) == (own.get("steps") is None):
        raise SettingError("needs either 'steps' or 'preset'")
    if preset is not None:
        with under("preset"):
            preset = PRESETS[match_key(preset, PRESETS, "preset")]
        own = preset | own | {"steps": preset["steps"]}
    return {"band": band, "window": window} | own


def _make(name: str, seeds: int, entry: Mapping[str, Any]) -> Pipeline:
    """From an expanded entry with no search in it."""
    problems = Problems()
    with problems.under():
        spans = check_settings(_SPANS, {key: entry[key] for key in _SPANS})
    with problems.under("steps"):
        steps = _parse_steps(entry["steps"])
    problems.raise_any()
    pipeline = Pipeline(name, steps, spans["band"], spans["window"], seeds=seeds)
    pipeline.check_order()
    return pipeline


def _unparse_step(step: Recipe) -> dict[str, Any]:
    return {step.name: dict(step.settings) if step.is_step else _parameters(step.source)}


def _entries(section: Any) -> list[tuple[Place, str, Any]]:
    if isinstance(section, str):
        return [((), section, None)]
    if isinstance(section, Mapping) and section:
        return [((name,), str(name), entry) for name, entry in section.items()]
    if not isinstance(section, list | tuple) or not section:
        raise SettingError(
            f"must be a list of presets, such as [csp_lda, ts_lr], or a mapping from names to "
            f"pipelines, not {shown(section)}"
        )
    entries: list[tuple[Place, str, Any]] = []
    for index, item in enumerate(section):
        if isinstance(item, Mapping) and len(item) == 1:
            entries += [((index, *place), name, entry) for place, name, entry in _entries(item)]
        elif isinstance(item, str):
            entries.append(((index,), item, None))
        else:
            raise SettingError("must be a preset, or `name: pipeline` for one of your own", index)
    return entries


def _parse_steps(steps: Any) -> tuple[Recipe, ...]:
    if type(steps) is SklearnPipeline:
        steps = [step for _, step in steps.steps if step not in (None, "passthrough")]
    elif hasattr(steps, "fit") or is_module(steps):
        steps = [steps]
    if not isinstance(steps, list | tuple) or not steps:
        raise SettingError(f"must be a list such as [covariance, csp, lda], not {shown(steps)}")
    problems = Problems()
    recipes: list[Recipe] = []
    for index, step in enumerate(steps):
        with problems.under(index):
            recipes += _parse_steps(step) if type(step) is SklearnPipeline else [_parse_step(step)]
    problems.raise_any()
    return tuple(recipes)


def _parse_step(step: Any) -> Recipe:
    if is_module(step):
        step = Network(model=step)
    if isinstance(step, type):
        raise SettingError(f"is a class. Pass an instance: {step.__name__}()")
    if isinstance(step, Step):
        cls = type(step)
        given = {name: getattr(step, name) for name in settings_of(cls)}
        return _recipe(STEPS.name_of(cls) or cls.__name__, cls, given)
    if hasattr(step, "fit"):
        try:
            return Recipe(type(step).__name__, clone(step))
        except (TypeError, RuntimeError) as error:
            raise SettingError(
                f"must be an estimator that scikit-learn can clone: {error}"
            ) from None
    if isinstance(step, str):
        step = {step: None}
    if not isinstance(step, Mapping) or len(step) != 1:
        raise SettingError(
            f"must be a step's name, or `name: {{setting: value}}`, not {shown(step)}. "
            "Indent settings below their step"
        )
    [(spelled, given)] = step.items()
    name = STEPS.canonical(spelled)
    with under(spelled):
        if given is not None and not isinstance(given, Mapping):
            example = next(iter(settings_of(STEPS[name])), "setting")
            raise SettingError(f"settings need names, as in {{{example}: {shown(given)}}}")
        return _recipe(name, STEPS[name], given or {})


def _recipe(name: str, cls: type[Step], given: Mapping[str, Any]) -> Recipe:
    return Recipe(name, cls, check_settings(settings_of(cls), given))


def _parameters(estimator: Any) -> dict[str, Any]:
    return {k: v for k, v in estimator.get_params().items() if not hasattr(v, "get_params")}
