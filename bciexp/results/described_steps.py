"""Descriptions of the steps of a stored pipeline: wording, citations, band and window.

A built-in step is looked up by name. A user's class may not be importable when a report is made,
so `describe_user_steps` describes it when the experiment runs, and the run's record stores the
result. A *searched* setting is one that a hyperparameter search chooses.
"""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import bciexp.neural  # noqa: F401 (it registers the steps that need torch)
from bciexp.errors import SettingError
from bciexp.pipeline.library import in_packages, is_library_network, library_citations
from bciexp.pipeline.step import Step
from bciexp.pipeline.tree import Pipeline
from bciexp.settings import json_safe, settings_of
from bciexp.spec.pipelines import Extent, StepDescription, StepSpec, as_written
from bciexp.spec.searches import Search, holds_search
from bciexp.steps import STEPS

Descriptions = Mapping[str, StepDescription]
"""The stored descriptions of a user's steps, keyed by each step's name and settings as JSON."""


def describe(step: StepSpec, stored: Descriptions) -> StepDescription:
    """Return a step's stored description, or else build one from its class."""
    if stored and (description := stored.get(_key(step))):
        return description
    if in_packages(step.name):  # a library's estimator, such as sklearn.svm.SVC
        return _describe_estimator(step)
    try:
        cls = STEPS[step.name]
    except SettingError:  # an unknown name: a user's step in an old record without descriptions
        return _describe_estimator(step)
    return _describe_step(cls, step)


def describe_user_steps(pipelines: Iterable[Pipeline]) -> dict[str, StepDescription]:
    """Describe every step that is neither built in nor named from a library, for the record."""
    descriptions = {}
    for pipeline in pipelines:
        # A step has two forms: a recipe, with its class or estimator, and a spec, as written in the
        # file. Match them by name. In a spec, a user's step is named "own.<name>".
        user_recipes = {
            recipe.name.casefold(): recipe
            for recipe in pipeline.all_steps
            if not (recipe.is_built_in or recipe.is_library)
        }
        for step in pipeline.spec.all_steps():
            recipe = user_recipes.get(step.name.casefold().removeprefix("own."))
            if recipe and recipe.is_step_class:  # a subclass of `Step`, not a plain estimator
                descriptions[_key(step)] = _describe_step(recipe.source, step)
            elif recipe:
                descriptions[_key(step)] = _describe_estimator(step)
    return descriptions


def with_defaults(step: StepSpec, defaults: Mapping[str, Any]) -> dict[str, Any]:
    """Return a step's settings, with defaults for the rest. Names match in any letter case."""
    spellings = {name.casefold(): name for name in defaults}
    written = {spellings.get(str(k).casefold(), k): v for k, v in step.settings.items()}
    return {**defaults, **written}


def _key(step: StepSpec) -> str:
    return json.dumps(json_safe(as_written(step)), sort_keys=True)


def _describe_step(cls: type[Step], step: StepSpec) -> StepDescription:
    defaults = {
        name: None if setting.required else json_safe(setting.default)
        for name, setting in settings_of(cls).items()
    }
    settings = with_defaults(step, defaults)
    fixed = {name: value for name, value in settings.items() if not holds_search(value)}
    citations = list(cls.citations_for(fixed))
    for name, value in settings.items():
        if not isinstance(value, Search):
            continue
        for option in value.options:  # cite every method that the search may choose
            if not holds_search(option):
                citations += cls.citations_for(fixed | {name: option})
    # `phrase` is a template such as "took {n_filters} CSP filters", which the settings fill in.
    # `vars` skips an inherited one, since a parent's wording may not fit this class.
    phrase = vars(cls).get("phrase")
    return StepDescription(
        phrase=phrase or f"applied {step.name}",
        words=dict(cls.phrase_words),
        defaults=defaults if phrase else {},  # needed only to fill in the template
        citations=tuple(dict.fromkeys(citations)),
        is_network=cls.is_network,
        band=_extent(cls.band_kept, fixed),
        default_band=cls.default_band,
        window=_extent(cls.window_kept, fixed),
    )


def _extent(span_kept: Callable[[Mapping[str, Any]], Any], fixed: Mapping[str, Any]) -> Extent:
    """Return the band or time window that a step keeps, given its ``fixed`` settings.

    ``span_kept`` is the step's ``band_kept`` or ``window_kept``. The result is None if the step
    keeps everything, and "searched" if a hyperparameter search decides.
    """
    try:
        span = span_kept(fixed)
    except KeyError:  # it needs a setting that is searched
        return "searched"
    if span is None:
        return None
    start, end = (None if limit is None else float(limit) for limit in span)
    return start, end


def _describe_estimator(step: StepSpec) -> StepDescription:
    """Describe an estimator that is not a `Step`, from its name and its nested estimators."""
    names = [step.name, *_library_names(as_written(step.settings))]
    citations = (citation for name in names for citation in library_citations(name))
    return StepDescription(
        phrase=f"applied {step.name}",
        citations=tuple(dict.fromkeys(citations)),
        is_network=any(map(is_library_network, names)),
    )


def _library_names(value: Any) -> Iterator[str]:
    """Yield the dotted names of libraries' estimators, at any depth of a setting's value."""
    if isinstance(value, Mapping):
        value = [*value.keys(), *value.values()]  # a name can be a key, as in {name: settings}
    if isinstance(value, list):
        for item in value:
            yield from _library_names(item)
    elif isinstance(value, str) and in_packages(value):
        yield value
