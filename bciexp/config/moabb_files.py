"""MOABB's pipeline files, as entries of an experiment. They are read as data, and never run."""

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from bciexp.config.estimators import library_estimator, parameters_of
from bciexp.config.source import Source, load_yaml_1_1
from bciexp.errors import BciexpError, Problems, SettingError, listing, under, unknown
from bciexp.paradigms import ERP, SSVEP
from bciexp.paradigms.paradigm import Paradigm
from bciexp.pipeline.library import PACKAGES, in_packages, library_class
from bciexp.settings import match_key, shown

_FROM_PYTHON = (
    "Build it in Python, and pass it in: "
    "bciexp.run_experiment({..., 'pipelines': {NAME: pipeline}})"
)
_FAMILIES = {"imagery": "motor_imagery", "ssvep": "ssvep", "p300": "erp", "cvep": "c-VEP"}
_KERAS = "moabb.pipelines.deep_learning"
_IMAGERY_BANK = [[low, low + 4] for low in range(8, 32, 4)]


class Unsuited(Exception):
    """Why a pipeline is not for a paradigm."""


class PipelineFiles(NamedTuple):
    """What a path holds.

    Attributes
    ----------
    files : by the names of their pipelines
    refused : for each ``.py`` file, why it is left out
    """

    files: dict[str, Path]
    refused: dict[str, str]


def pipeline_files(written: str) -> PipelineFiles:
    """The pipeline files of a folder, or one file."""
    path = Path(written).expanduser()
    if not path.is_dir():
        return PipelineFiles({_name(path): path}, {})
    found = sorted(file for file in path.iterdir() if file.name[0] not in "._" and file.is_file())
    refused = {file.name: _python_refusal(file) for file in found if file.suffix.lower() == ".py"}
    files: dict[str, Path] = {}
    for file in (file for file in found if file.suffix.lower() in (".yml", ".yaml")):
        if (name := _name(file)) in files:
            raise SettingError(f"{files[name]} and {file} are both named {name!r}. Rename one")
        files[name] = file
    if not files:
        cure = next(iter(refused.values()), "Check the path")
        raise SettingError(f"{path} holds none of MOABB's .yml pipeline files. {cure}")
    return PipelineFiles(files, refused)


def moabb_entry(written: str, paradigm: Paradigm) -> dict[str, Any]:
    """The ``steps`` of a file, with a search for each item of its ``param_grid``."""
    if (path := Path(written).expanduser()).is_dir():
        raise SettingError(f"{path} is a folder, and a member is one pipeline. Name a file")
    source = _loaded(path)
    try:
        with source.locating():
            paradigms = _paradigms(source.values)
            _require_family(path, paradigms, paradigm)
            return _entry(source.values, paradigms, paradigm)
    except SettingError as error:
        # The line of MOABB's file goes into the message, after that of the experiment.
        located = (
            problem._replace(place=(), message=str(problem), origin="")
            for problem in error.problems
        )
        raise SettingError(more=located) from None


def _python_refusal(path: Path) -> str:
    return f"{path} is Python, and bciexp runs no code that a file names. {_FROM_PYTHON}"


def _loaded(path: Path) -> Source:
    if path.suffix.lower() == ".py":
        raise SettingError(_python_refusal(path))
    try:
        source = load_yaml_1_1(path)
    except BciexpError as error:
        raise SettingError(str(error)) from None
    if not isinstance(source.values, dict) or "pipeline" not in source.values:
        raise SettingError(f"{path} has no `pipeline`, so it is none of MOABB's pipeline files")
    if source.tagged:
        raise SettingError(f"{source.tagged[0]} names Python code by a tag. {_FROM_PYTHON}")
    return source


def _name(path: Path) -> str:
    return " ".join(str(_loaded(path).values.get("name") or path.stem).split())


def _paradigms(values: Mapping[str, Any]) -> list[str]:
    named = values.get("paradigms") or []
    return list(map(str, named if isinstance(named, list) else [named]))


def _require_family(path: Path, paradigms: Sequence[str], paradigm: Paradigm) -> None:
    """A paradigm whose name says nothing, as a user's own may, suits any."""
    ours = {ERP: "erp", SSVEP: "ssvep"}.get(type(paradigm), "motor_imagery")
    families = [
        next((family for word, family in _FAMILIES.items() if word in name.casefold()), ours)
        for name in paradigms
    ]
    if families and ours not in families and paradigm.classes:
        raise Unsuited(f"{path} is for {listing(paradigms)}, and the paradigm here is {ours}")


def _entry(
    values: Mapping[str, Any], paradigms: Sequence[str], paradigm: Paradigm
) -> dict[str, Any]:
    if not isinstance(components := values["pipeline"], list) or not components:
        cause = "must be a list of steps, each with `name` and `from`"
        raise SettingError(f"{cause}, not {shown(components)}", "pipeline")
    problems, found = Problems(), []
    for index, component in enumerate(components):
        with problems.under("pipeline", index):
            found.append(_step(component, paradigm))
    problems.raise_any()
    steps: list[Any] = [{name: settings} for name, settings in found]
    if grid := values.get("param_grid"):
        with under("param_grid"):
            steps = _with_searches(found, grid, paradigm)
    if found[0][0].endswith(".ExtendedSSVEPSignal"):  # it stacks the bands of MOABB's paradigm
        steps[0] = {"band_stack": {"bands": None if paradigm.flickers() else _IMAGERY_BANK}}
    elif paradigms and all(name.startswith("FilterBank") for name in paradigms):
        raise SettingError(
            "under a filter bank, only a pipeline that starts with ExtendedSSVEPSignal can be "
            "read. Use a preset such as fbcsp_lda, or a union of bands",
            "paradigms",
        )
    return {"steps": steps, "grid": bool(grid)}


def _step(component: Any, paradigm: Paradigm) -> tuple[str, dict[str, Any]]:
    if not isinstance(component, dict) or not {"name", "from"} <= component.keys():
        raise SettingError(f"needs `name` and `from`, as in MOABB, not {shown(component)}")
    name = f"{component['from']}.{component['name']}"
    if component["from"] == _KERAS:
        raise Unsuited(
            f"{component['name']} is one of the Keras networks that MOABB no longer has. Use a "
            "preset such as eegnet, or a braindecode step"
        )
    if not in_packages(name):
        cause = f"would import {name}, and a file may name only estimators of {listing(PACKAGES)}"
        raise SettingError(f"{cause}. {_FROM_PYTHON}", "from")
    if odd := [key for key in component if key not in ("name", "from", "parameters")]:
        raise SettingError(unknown("key", odd[0], ["name", "from", "parameters"]), odd[0])
    if not isinstance(given := component.get("parameters") or {}, dict):
        raise SettingError(f"must be a mapping, not {shown(given)}", "parameters")
    settings = {key: _with_labels(key, value, paradigm) for key, value in given.items()}
    _check_settings(name, settings, "parameters")
    return name, settings


def _check_settings(name: str, settings: Mapping[str, Any], *place: str) -> None:
    """Faults are reported at ``place``, as MOABB's files have no key of the estimator's name."""
    try:
        library_estimator(name, settings, {})
    except SettingError as error:
        error.problems = [
            problem._replace(place=(*place, *problem.place[1:]) if problem.place else ())
            for problem in error.problems
        ]
        raise


def _with_labels(key: str, value: Any, paradigm: Paradigm) -> Any:
    """MOABB hands an estimator the classes as numbers in the order of their names."""
    classes = paradigm.classes or ()
    labels = dict(enumerate(classes if paradigm.has_rare_target else sorted(classes)))
    known = {str(number): name for number, name in labels.items()}
    if paradigm.has_rare_target:
        known |= dict(zip(("NonTarget", "Target"), classes, strict=False))
    if key == "classes" and isinstance(value, list):
        return [known.get(str(label), label) for label in value]
    if key == "class_weight" and isinstance(value, dict):
        return {known.get(label, label): weight for label, weight in value.items()}
    return value


def _with_searches(
    steps: Sequence[tuple[str, dict[str, Any]]], grid: Any, paradigm: Paradigm
) -> list[Any]:
    """A list of grids is a choice among them, which one step can have."""
    grids = grid if isinstance(grid, list) else [grid]
    if not all(isinstance(one_grid, dict) for one_grid in grids):
        raise SettingError(f"must be a mapping such as {{svc__C: [0.5, 1]}}, not {shown(grid)}")
    options = []
    for index, one_grid in enumerate(grids):
        with under(*([index] if isinstance(grid, list) else [])):
            options.append(_with_grid(steps, one_grid, paradigm))
    varied = [
        n for n, step in enumerate(options[0]) if any(option[n] != step for option in options)
    ]
    if len(varied) > 1:
        cause = "a list of grids may differ in one step only. Write one grid, or a file for each"
        raise SettingError(cause)
    for n in varied:
        options[0][n] = {"search": "choice", "of": _unique([option[n] for option in options])}
    return options[0]


def _with_grid(
    steps: Sequence[tuple[str, dict[str, Any]]], grid: Mapping[str, Any], paradigm: Paradigm
) -> list[Any]:
    changed, problems = [dict(settings) for _, settings in steps], Problems()
    positions = _positions([library_class(name).__name__.lower() for name, _ in steps])
    for key, values in grid.items():
        with problems.under(key):
            step, _, setting = str(key).partition("__")
            name, settings = steps[index := positions[match_key(step, positions, "step")]]
            setting = match_key(setting, parameters_of(library_class(name)))
            if not isinstance(values, list) or not values:
                raise SettingError(f"must be a list of the values to try, not {shown(values)}")
            options = _unique([_with_labels(setting, value, paradigm) for value in values])
            for option in options:
                _check_settings(name, settings | {setting: option})
            changed[index][setting] = {"search": "choice", "of": options}
    problems.raise_any()
    return [{name: settings} for (name, _), settings in zip(steps, changed, strict=True)]


def _positions(names: Sequence[str]) -> dict[str, int]:
    """By the names that ``make_pipeline`` gives.

    >>> _positions(["pca", "svc", "pca"])
    {'pca-1': 0, 'svc': 1, 'pca-2': 2}
    """
    counts = Counter(names)
    return {
        name if counts[name] == 1 else f"{name}-{names[: index + 1].count(name)}": index
        for index, name in enumerate(names)
    }


def _unique(values: Sequence[Any]) -> list[Any]:
    return [value for index, value in enumerate(values) if value not in values[:index]]
