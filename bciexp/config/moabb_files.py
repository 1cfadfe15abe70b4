"""Translates MOABB's pipeline files into *entries*: pipelines as an experiment file writes them.

A MOABB file has ``name``, ``paradigms``, ``pipeline`` and perhaps ``param_grid``. Its ``pipeline``
lists *components*, and each becomes a step: ``{name: SVC, from: sklearn.svm, parameters: {C: 1}}``
becomes ``{sklearn.svm.SVC: {C: 1}}``. MOABB imports any class that a component names. bciexp
accepts only the estimators of a few libraries (`PACKAGES`).
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from bciexp.building.estimators import library_estimator
from bciexp.config.yaml_source import YamlSource, read_moabb_yaml
from bciexp.errors import BciexpError, Problem, Problems, SettingError, listing, under, unknown
from bciexp.paradigms import ERP, SSVEP
from bciexp.paradigms.paradigm import Paradigm
from bciexp.pipeline.library import PACKAGES, in_packages, library_class
from bciexp.settings import match_key, parameters_of, shown
from bciexp.spec.pipelines import StepSpec, as_written

_USE_PYTHON = (
    "Build it in Python, and pass it in: "
    "bciexp.run_experiment({..., 'pipelines': {NAME: pipeline}})"
)
# Maps a word in the name of a MOABB paradigm to bciexp's name for that family of paradigms.
_FAMILY_BY_WORD = {"imagery": "motor_imagery", "ssvep": "ssvep", "p300": "erp", "cvep": "c-VEP"}
_COMPONENT_KEYS = ("name", "from", "parameters")
_IMAGERY_BANDS = [[low, low + 4] for low in range(8, 32, 4)]  # of MOABB's FilterBankMotorImagery


class Unsuited(Exception):
    """A pipeline file is valid but cannot run here, so it is skipped. The message says why."""


def pipeline_files(file_or_folder: str) -> tuple[dict[str, Path], dict[str, str]]:
    """Return the YAML files at a path by pipeline name, and why each ``.py`` file is left out."""
    path = Path(file_or_folder).expanduser()
    if not path.is_dir():
        return {_pipeline_name(path): path}, {}
    files: dict[str, Path] = {}
    refused: dict[str, str] = {}
    for file in sorted(path.iterdir()):
        if file.name[0] in "._" or not file.is_file():  # hidden or private, as __init__.py
            continue
        if file.suffix.lower() == ".py":
            refused[file.name] = _python_refusal(file)
        elif file.suffix.lower() in (".yml", ".yaml"):
            name = _pipeline_name(file)
            if name in files:
                raise SettingError(f"{files[name]} and {file} are both named {name!r}. Rename one")
            files[name] = file
    if not files:
        advice = next(iter(refused.values()), "Check the path")
        raise SettingError(f"{path} holds none of MOABB's .yml pipeline files. {advice}")
    return files, refused


def moabb_entry(file: str, paradigm: Paradigm) -> dict[str, Any]:
    """Return a file's pipeline as an entry, with a search for each item of its ``param_grid``."""
    path = Path(file).expanduser()
    if path.is_dir():
        # The caller expands a folder of pipelines, so this one was given as an ensemble's member.
        raise SettingError(f"{path} is a folder, and a member is one pipeline. Name a file")
    source = _read(path)
    listed = source.values.get("paradigms") or []
    moabb_paradigms = list(map(str, listed if isinstance(listed, list) else [listed]))
    _require_same_family(path, moabb_paradigms, paradigm)
    try:
        with source.locating():
            return _entry(source.values, moabb_paradigms, paradigm)
    except SettingError as error:
        # Each problem is located in MOABB's file. Turn that location into message text, so that
        # callers can add the location in the experiment file.
        raise SettingError(more=[Problem((), str(problem)) for problem in error.problems]) from None


def _python_refusal(path: Path) -> str:
    return f"{path} is Python, and bciexp runs no code that a file names. {_USE_PYTHON}"


def _read(path: Path) -> YamlSource:
    if path.suffix.lower() == ".py":
        raise SettingError(_python_refusal(path))
    try:
        source = read_moabb_yaml(path)
    except BciexpError as error:
        raise SettingError(str(error)) from None
    if not isinstance(source.values, dict) or "pipeline" not in source.values:
        raise SettingError(f"{path} has no `pipeline`, so it is none of MOABB's pipeline files")
    if source.python_tags:
        raise SettingError(f"{source.python_tags[0]} names Python code by a tag. {_USE_PYTHON}")
    return source


def _pipeline_name(path: Path) -> str:
    name = str(_read(path).values.get("name") or path.stem)
    return " ".join(name.split())  # collapse whitespace


def _require_same_family(path: Path, moabb_paradigms: Sequence[str], paradigm: Paradigm) -> None:
    """Raise `Unsuited` for a file that is for other paradigms. Unknown paradigms are accepted."""
    our_family = "motor_imagery"
    if isinstance(paradigm, ERP | SSVEP):
        our_family = "erp" if isinstance(paradigm, ERP) else "ssvep"
    families = [_family_of(name) or our_family for name in moabb_paradigms]
    is_placeholder = not paradigm.classes  # as after an error in the experiment's dataset section
    if families and our_family not in families and not is_placeholder:
        cause = f"{path} is for {listing(moabb_paradigms)}, and the paradigm here is {our_family}"
        raise Unsuited(cause)


def _family_of(moabb_paradigm: str) -> str | None:
    name = moabb_paradigm.casefold()
    return next((family for word, family in _FAMILY_BY_WORD.items() if word in name), None)


def _entry(
    values: Mapping[str, Any], moabb_paradigms: Sequence[str], paradigm: Paradigm
) -> dict[str, Any]:
    components = values["pipeline"]
    if not isinstance(components, list) or not components:
        cause = "must be a list of steps, each with `name` and `from`"
        raise SettingError(f"{cause}, not {shown(components)}", "pipeline")
    problems, steps = Problems(), []
    for index, component in enumerate(components):
        with problems.under("pipeline", index):
            steps.append(_step(component, paradigm))
    problems.raise_any()

    grid = values.get("param_grid")
    with under("param_grid"):
        entry_steps = _apply_param_grid(steps, grid, paradigm) if grid else as_written(steps)
    if steps[0].name.endswith(".ExtendedSSVEPSignal"):  # it stacks a filter bank's bands
        # For SSVEP, `band_stack` derives the bands from the stimulus frequencies.
        bands = None if paradigm.flickers() else _IMAGERY_BANDS
        entry_steps[0] = {"band_stack": {"bands": bands}}
    elif moabb_paradigms and all(name.startswith("FilterBank") for name in moabb_paradigms):
        raise SettingError(
            "under a filter bank, only a pipeline that starts with ExtendedSSVEPSignal can be "
            "read. Use a preset such as fbcsp_lda, or a union of bands",
            "paradigms",
        )
    return {"steps": entry_steps, "grid": bool(grid)}


def _step(component: Any, paradigm: Paradigm) -> StepSpec:
    if not isinstance(component, dict) or not {"name", "from"} <= component.keys():
        raise SettingError(f"needs `name` and `from`, as in MOABB, not {shown(component)}")
    name = f"{component['from']}.{component['name']}"
    if component["from"] == "moabb.pipelines.deep_learning":
        raise Unsuited(
            f"{component['name']} is one of the Keras networks that MOABB no longer has. Use a "
            "preset such as eegnet, or a braindecode step"
        )
    if not in_packages(name):
        cause = f"would import {name}, and a file may name only estimators of {listing(PACKAGES)}"
        raise SettingError(f"{cause}. {_USE_PYTHON}", "from")
    for key in component:
        if key not in _COMPONENT_KEYS:
            raise SettingError(unknown("key", key, _COMPONENT_KEYS), key)
    parameters = component.get("parameters") or {}
    if not isinstance(parameters, dict):
        raise SettingError(f"must be a mapping, not {shown(parameters)}", "parameters")
    settings = {key: _with_class_names(key, value, paradigm) for key, value in parameters.items()}
    _check_estimator(name, settings, "parameters")
    return StepSpec(name, settings)


def _check_estimator(name: str, settings: Mapping[str, Any], *place: str) -> None:
    """Check an estimator's settings, and report errors at their keys in MOABB's file."""
    try:
        library_estimator(name, settings, user_code={})
    except SettingError as error:
        # Replace the estimator's name in the error's keys by `place`: (name, "C") -> (*place, "C").
        error.move(lambda keys: (*place, *keys[1:]) if keys else ())
        raise


def _with_class_names(key: str, value: Any, paradigm: Paradigm) -> Any:
    """Translate MOABB's class labels to our class names, in ``classes`` and ``class_weight``.

    MOABB numbers the classes in alphabetical order. For P300 (a paradigm with a rare target) it
    calls them NonTarget and Target, and our classes are already in that order.
    """
    classes = paradigm.classes or ()
    in_moabb_order = classes if paradigm.has_rare_target else sorted(classes)
    our_name = {str(number): name for number, name in enumerate(in_moabb_order)}
    if paradigm.has_rare_target:
        our_name |= dict(zip(("NonTarget", "Target"), classes, strict=False))
    if key == "classes" and isinstance(value, list):
        return [our_name.get(str(label), label) for label in value]
    if key == "class_weight" and isinstance(value, dict):
        return {our_name.get(label, label): weight for label, weight in value.items()}
    return value


def _apply_param_grid(steps: Sequence[StepSpec], param_grid: Any, paradigm: Paradigm) -> list[Any]:
    """Return the steps in entry form, with ``param_grid`` turned into searches.

    With a list of grids, the step in which they differ becomes a choice among its versions.
    """
    is_list = isinstance(param_grid, list)
    grids = param_grid if is_list else [param_grid]
    if not all(isinstance(grid, dict) for grid in grids):
        example = "{svc__C: [0.5, 1]}"
        raise SettingError(f"must be a mapping such as {example}, not {shown(param_grid)}")
    steps_by_grid = []
    for index, grid in enumerate(grids):
        with under(*([index] if is_list else [])):
            steps_by_grid.append(_apply_one_grid(steps, grid, paradigm))
    # Transpose: for each step, its distinct versions over all the grids.
    versions_by_step = [_unique(versions) for versions in zip(*steps_by_grid, strict=True)]
    if sum(len(versions) > 1 for versions in versions_by_step) > 1:
        cause = "a list of grids may differ in one step only. Write one grid, or a file for each"
        raise SettingError(cause)
    return [
        {"search": "choice", "of": versions} if len(versions) > 1 else versions[0]
        for versions in versions_by_step
    ]


def _apply_one_grid(
    steps: Sequence[StepSpec], grid: Mapping[str, Any], paradigm: Paradigm
) -> list[Any]:
    """Return the steps in entry form. A key such as ``svc__C`` makes that setting a choice."""
    problems = Problems()
    entry_steps: list[Any] = [{step.name: dict(step.settings)} for step in steps]
    index_of = _step_indices([library_class(step.name).__name__.lower() for step in steps])
    for key, values in grid.items():
        with problems.under(key):
            step_name, _, setting = str(key).partition("__")
            index = index_of[match_key(step_name, index_of, "step")]
            step = steps[index]
            setting = match_key(setting, parameters_of(library_class(step.name)))
            if not isinstance(values, list) or not values:
                raise SettingError(f"must be a list of the values to try, not {shown(values)}")
            options = _unique([_with_class_names(setting, value, paradigm) for value in values])
            for option in options:
                _check_estimator(step.name, {**step.settings, setting: option})
            entry_steps[index][step.name][setting] = {"search": "choice", "of": options}
    problems.raise_any()
    return entry_steps


def _step_indices(names: Sequence[str]) -> dict[str, int]:
    """Return each step's index, by the name that scikit-learn's ``make_pipeline`` gives it.

    >>> _step_indices(["pca", "svc", "pca"])
    {'pca-1': 0, 'svc': 1, 'pca-2': 2}
    """
    indices = {}
    for index, name in enumerate(names):
        occurrence = names[: index + 1].count(name)
        indices[name if names.count(name) == 1 else f"{name}-{occurrence}"] = index
    return indices


def _unique(values: Sequence[Any]) -> list[Any]:
    """Drop repeats from values that need not be hashable."""
    return [value for index, value in enumerate(values) if value not in values[:index]]
