"""The ``pipelines`` section of an experiment."""

from collections.abc import Mapping
from typing import Any

from sklearn.base import clone
from sklearn.pipeline import Pipeline as SklearnPipeline

from bciexp.errors import Place, Problems, SettingError, under
from bciexp.paradigms.trials import Span
from bciexp.settings import Band, Setting, Window, check_settings, match_key, settings_of, shown
from bciexp.steps import STEPS
from bciexp.steps.base import Step
from bciexp.steps.pipeline import Pipeline
from bciexp.steps.presets import PRESETS
from bciexp.steps.recipe import Recipe

_LONGEST_NAME = 200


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
    if entry is None or isinstance(entry, str):
        entry = PRESETS[match_key(entry or name, PRESETS, "preset")]
    elif not isinstance(entry, Mapping):
        entry = {"steps": entry}
    known = {
        "preset": Setting(str | None, None),
        "steps": Setting(Any, None),
        "band": Setting(Band | None, band),
        "window": Setting(Window, window),
    }
    settings = check_settings(known, entry)
    if (settings["preset"] is None) == (settings["steps"] is None):
        raise SettingError("needs either 'steps' or 'preset'")
    if settings["preset"] is not None:
        with under("preset"):
            preset = PRESETS[match_key(settings["preset"], PRESETS, "preset")]
        own = {match_key(key, known): value for key, value in entry.items()}
        settings = check_settings(known, preset | own | {"steps": preset["steps"]})
    with under("steps"):
        steps = _parse_steps(settings["steps"])
    pipeline = Pipeline(name, steps, settings["band"], settings["window"])
    pipeline.check_order()
    return pipeline


def unparse_pipeline(pipeline: Pipeline) -> dict[str, Any]:
    """A pipeline as a file would give it, with every default spelled out."""
    steps = [
        {step.name: dict(step.settings) if step.is_step else _parameters(step.source)}
        for step in pipeline.steps
    ]
    return {"band": pipeline.band, "window": pipeline.window, "steps": steps}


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
    elif hasattr(steps, "fit"):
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
