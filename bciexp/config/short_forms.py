"""Expand the short forms in which a file may write its pipelines into one long form.

An *entry* is what the ``pipelines`` section holds under one name. For example, the entry
``[covariance, csp, lda]`` is short for ``{steps: [covariance, csp, lda]}``, and a preset's name is
short for that preset's entry. Each branch of a ``union`` step, which joins the branches' features,
also becomes a mapping with ``steps``. `bciexp.spec.pipelines` reads only the long form.

Errors carry a *place*, the key path of the faulty value. ``with under(key)`` prepends a key to it.
"""

import os
from collections.abc import Mapping
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import BeforeValidator, Field

from bciexp.building.estimators import PythonStep, is_estimator, unpack_pipeline
from bciexp.errors import Place, Problems, SettingError, counted, under
from bciexp.evaluation.splits import FoldCount
from bciexp.neural import Network
from bciexp.neural.architectures import is_module
from bciexp.paradigms.layout import Span
from bciexp.settings import (
    Count,
    Names,
    Positive,
    Setting,
    Window,
    check_settings,
    has_key,
    match_key,
    shown,
)
from bciexp.spec.searches import holds_search, is_search
from bciexp.steps import STEPS
from bciexp.steps.presets import PRESETS

_ABSENT: Any = ...  # the default of a key that an entry leaves out
_CHECKED_LATER = Setting(Any, _ABSENT)  # a `Setting` is a type and a default
_Lengths = Annotated[
    list[Positive], Field(min_length=1, max_length=50, description="a list of seconds")
]
_Sizes = Annotated[
    Count | Annotated[list[Count], Field(min_length=1, max_length=50)],
    Field(description="a number of electrodes, or a list of them such as [4, 8, 16]"),
]
_StepNames = Annotated[
    list[str],
    BeforeValidator(lambda names: [names] if isinstance(names, str) else names),
    Field(description="the names of steps, such as [mirror]"),
]
_PathText = Annotated[
    str, BeforeValidator(lambda path: os.fspath(path) if isinstance(path, os.PathLike) else path)
]

DEFINING_KEYS = ("preset", "steps", "ensemble", "best_of", "moabb")
"""The keys that say what a pipeline is made of. An entry has exactly one of them."""

ENTRY_KEYS = {
    "preset": Setting(str | None, _ABSENT),
    "steps": _CHECKED_LATER,
    "ensemble": _CHECKED_LATER,
    "best_of": _CHECKED_LATER,
    "moabb": Setting(_PathText | None, _ABSENT),
    "grid": Setting(bool, _ABSENT),
    "keep": Setting(Annotated[int, Field(ge=1, le=20)], _ABSENT),
    "trials": Setting(Count, _ABSENT),
    "networks": Setting(bool, _ABSENT),
    "channels": Setting(Names, _ABSENT),
    "n_channels": Setting(_Sizes, _ABSENT),
    "by": Setting(Literal["vote", "stack", "blend"], _ABSENT),
    "weights": Setting(list[Positive], _ABSENT),
    "folds": Setting(FoldCount, _ABSENT),
    "band": _CHECKED_LATER,
    "window": _CHECKED_LATER,
    "lengths": Setting(_Lengths, _ABSENT),
    "causal": Setting(bool, _ABSENT),
    "seeds": Setting(Annotated[int, Field(ge=1, le=1000)], _ABSENT),
    "set": Setting(dict[str, Any] | None, _ABSENT),
    "without": Setting(_StepNames, _ABSENT),
}
"""All the keys that an entry may have."""

_BRANCH_KEYS = dict.fromkeys(("steps", "band", "window"), _CHECKED_LATER)


class NamedEntry(NamedTuple):
    """A pipeline as it is written. ``entry`` is None if the file gives only its name."""

    name: str
    entry: Any
    place: Place
    made_from: str | None = None  # the entry whose `lengths` or `n_channels` made this pipeline
    has_length: bool = False  # whether its name promises the length of its window


def named_entries(section: Any) -> list[NamedEntry]:
    """List the pipelines of the ``pipelines`` section, which is a name, a list or a mapping."""
    if isinstance(section, str):
        return [NamedEntry(section, None, ())]
    if isinstance(section, Mapping) and section:
        return [NamedEntry(str(name), entry, (name,)) for name, entry in section.items()]
    if not isinstance(section, list | tuple) or not section:
        raise SettingError(
            f"must be a list of presets, such as [csp_lda, ts_lr], or a mapping from names to "
            f"pipelines, not {shown(section)}"
        )
    entries = []
    for index, item in enumerate(section):
        if isinstance(item, str):
            entries.append(NamedEntry(item, None, (index,)))
        elif isinstance(item, Mapping) and len(item) == 1:
            [(name, entry)] = item.items()
            entries.append(NamedEntry(str(name), entry, (index, name)))
        else:
            raise SettingError("must be a preset, or `name: pipeline` for one of your own", index)
    return entries


def member_entries(members: Any, fewest: int) -> list[NamedEntry]:
    """List an ensemble's members, or candidates. An unnamed one is named by its number, from 1."""
    entries = []
    if isinstance(members, Mapping) and members:
        entries = named_entries(members)
    elif isinstance(members, list | tuple):
        entries = [_listed_member(index, item) for index, item in enumerate(members)]
    if len(entries) < fewest:
        needed = f"{counted(fewest, 'pipeline')} or more"
        raise SettingError(f"needs {needed}, such as [csp_lda, ts_lr], not {shown(members)}")
    return entries


def _listed_member(index: int, item: Any) -> NamedEntry:
    if item is None:
        raise SettingError("must be a pipeline, or the name of one", index)
    if isinstance(item, str):
        return NamedEntry(item, None, (index,))
    if isinstance(item, Mapping) and len(item) == 1:
        [(key, value)] = item.items()
        # `{preset: mdm}` is an unnamed entry, whereas `{low: mdm}` is a member named `low`. So is
        # one named `moabb`, unless its value is a path.
        word = str(key).casefold()
        is_entry_key = word in DEFINING_KEYS and word != "moabb"
        if not is_entry_key and not is_moabb_path(word, value):
            return NamedEntry(str(key), value, (index, key))
    return NamedEntry(str(index + 1), item, (index,))


def is_moabb_path(key: str, value: Any) -> bool:
    """Tell ``moabb: PATH`` (a MOABB pipeline file) from a pipeline that is named ``moabb``."""
    is_path = isinstance(value, str | os.PathLike) and str(value).casefold() not in PRESETS
    return key.casefold() == "moabb" and is_path


def expand_lengths(pipeline: NamedEntry, default_window: Span) -> list[NamedEntry]:
    """Turn an entry with ``lengths`` into one entry per window length, in seconds.

    >>> expand_lengths(NamedEntry("a", {"preset": "cca", "lengths": [0.5]}, ()), (1, 5))[0][:2]
    ('a_0.5s', {'preset': 'cca', 'window': [1, 1.5]})
    """
    if not has_key(pipeline.entry, "lengths"):
        return [pipeline]
    # The window is checked early here, because its start is needed.
    entry = _checked_keys(ENTRY_KEYS | {"window": Setting(Window, _ABSENT)}, pipeline.entry)
    lengths = sorted(set(entry.pop("lengths")))
    start = entry.get("window", default_window)[0]
    return [
        NamedEntry(
            f"{pipeline.name}_{length:g}s",
            entry | {"window": [start, round(start + length, 9)]},  # rounds off float noise
            pipeline.place,
            made_from=pipeline.name,
            has_length=True,
        )
        for length in lengths
    ]


def expand_sizes(pipeline: NamedEntry) -> list[NamedEntry]:
    """Turn an entry with a list of ``n_channels`` into one entry for each number.

    >>> expand_sizes(NamedEntry("a", {"preset": "mdm", "n_channels": [4]}, ()))[0][:2]
    ('a_4ch', {'preset': 'mdm', 'n_channels': 4})
    """
    if not has_key(pipeline.entry, "n_channels"):
        return [pipeline]
    entry = checked_entry(pipeline.entry)
    if isinstance(entry["n_channels"], int):
        return [pipeline]
    return [
        pipeline._replace(
            name=f"{pipeline.name}_{size}ch",
            entry=entry | {"n_channels": size},
            made_from=pipeline.made_from or pipeline.name,
        )
        for size in sorted(set(entry["n_channels"]))
    ]


def checked_entry(entry: Any) -> dict[str, Any]:
    """Check the keys of an entry, which may be a bare list of steps."""
    return _checked_keys(ENTRY_KEYS, entry if isinstance(entry, Mapping) else {"steps": entry})


def long_entry(name: str, entry: Any) -> dict[str, Any]:
    """Check the keys of an entry, and spell out its preset. Its steps stay as they are written."""
    if entry is None or isinstance(entry, str):
        entry = PRESETS[match_key(entry or name, PRESETS, "preset")]
    entry = checked_entry(entry)

    defining = [key for key in DEFINING_KEYS if entry.get(key) is not None]
    if not defining:  # `member_entries` will say what these lack
        defining = [key for key in ("ensemble", "best_of") if key in entry]
    if len(defining) != 1:
        raise SettingError(
            "needs either 'steps' or 'preset', or else 'ensemble', 'best_of' or 'moabb'"
        )
    empty_keys = set(DEFINING_KEYS) - set(defining)
    entry = {key: value for key, value in entry.items() if key not in empty_keys}
    if defining == ["preset"]:
        with under("preset"):
            entry = PRESETS[match_key(entry.pop("preset"), PRESETS, "preset")] | entry

    # Top-level entries have been expanded, so an entry with such a list is a member.
    for key in ("lengths", "n_channels"):
        if isinstance(entry.get(key), list):
            raise SettingError("makes several pipelines of one, so a member cannot have it", key)
    if "ensemble" not in entry and "by" in entry:
        raise SettingError("is for an ensemble. Remove it", "by")
    if "grid" in entry and entry.keys().isdisjoint(("steps", "moabb")):
        raise SettingError("is for a pipeline with steps. Give it to the members", "grid")
    for key, by in (("folds", "stack"), ("weights", "blend")):
        if entry.get("by") != by and key in entry:
            raise SettingError(f"is for an ensemble with `by: {by}`. Remove it", key)
    if "networks" in entry and "preset" not in entry:  # every other preset is spelled out by now
        raise SettingError("is for the preset auto. Remove it", "networks")
    return dict(entry)


def long_steps(steps: Any) -> list[Any]:
    """Return a list of steps in the long form. A scikit-learn pipeline is unpacked."""
    if is_estimator(steps):
        steps = [steps]
    if not isinstance(steps, list | tuple) or not steps:
        raise SettingError(f"must be a list such as [covariance, csp, lda], not {shown(steps)}")
    problems, long_forms = Problems(), list[Any]()
    for index, step in enumerate(steps):
        with problems.under(index):
            long_forms += map(_long_step, unpack_pipeline(step))
    problems.raise_any()
    return long_forms


def _long_step(step: Any) -> Any:
    """Expand a name, ``{name: settings}``, a Python object, or a search among several steps."""
    if is_search(step):
        return {key: _long_options(key, value) for key, value in step.items()}
    if not isinstance(step, str | Mapping):
        return _long_python_step(step)
    keys = [step] if isinstance(step, str) else list(step)
    lower_keys = [str(key).casefold() for key in keys]
    if "best_of" in lower_keys:
        raise SettingError(
            "best_of is a whole pipeline, not a step. Write `name: {best_of: [csp_lda, ts_lr]}`, "
            "or choose among steps with `search: choice`"
        )
    if "ensemble" in lower_keys:
        raise SettingError(
            "an ensemble is a whole pipeline, not a step. Write `name: {ensemble: [csp_lda, "
            "ts_lr]}`, or join features with `union`"
        )
    if len(keys) != 1:
        return step  # malformed, which is reported when the pipeline is built
    settings = None if isinstance(step, str) else step[keys[0]]
    if lower_keys == ["union"]:
        with under(keys[0]):
            return {"union": _long_branches(settings)}
    # From Python, the key of `{step: settings}` may be an estimator instead of a name.
    return {PythonStep(keys[0]): settings} if is_estimator(keys[0]) else step


def _long_python_step(step: Any) -> Any:
    """Move hyperparameter searches out: ``SVC(C=search)`` becomes ``{SVC: {C: search}}``."""
    if is_module(step):  # a torch module
        return Network(model=step)
    if isinstance(step, type) or not hasattr(step, "get_params"):
        return step
    try:
        params = step.get_params()
    except AttributeError as error:
        raise SettingError(
            f"{error}. Its __init__ must store each argument under the argument's own name"
        ) from None
    searches = {name: value for name, value in params.items() if holds_search(value)}
    return {PythonStep(step): searches} if searches else step


def _long_options(key: Any, options: Any) -> Any:
    """Expand one key of a search among steps. Only ``of``, the list of options, changes."""
    if str(key).casefold() != "of" or not isinstance(options, list | tuple):
        return options
    long_forms = []
    for index, option in enumerate(options):
        parts = unpack_pipeline(option)
        with under(key, index):
            # An option must stay one item, so a pipeline of several steps is not unpacked.
            long_forms.append(_long_step(parts[0]) if len(parts) == 1 else option)
    return long_forms


def _long_branches(branches: Any) -> list[dict[str, Any]]:
    if not isinstance(branches, list | tuple) or not branches:
        raise SettingError(
            f"needs a list of branches, such as [[covariance, csp], [welch]], not {shown(branches)}"
        )
    problems, long_forms = Problems(), []
    for index, branch in enumerate(branches):
        with problems.under(index):
            long_forms.append(_long_branch(branch))
    problems.raise_any()
    return long_forms


def _long_branch(branch: Any) -> dict[str, Any]:
    # A name that is both a preset and a step, such as `mdm`, means the step here.
    is_preset = isinstance(branch, str) and branch.casefold() in PRESETS.keys() - set(STEPS)
    if is_preset or has_key(branch, "preset"):
        raise SettingError(
            "a branch ends in features, but a preset ends in a classifier. Write the branch's "
            "steps, or join whole pipelines with `ensemble`"
        )
    if any(has_key(branch, key) for key in _BRANCH_KEYS):
        entry = _checked_keys(_BRANCH_KEYS, branch)
    else:
        entry = {"steps": branch if isinstance(branch, list | tuple) else [branch]}
    if entry.get("steps") in (None, [], (), [None]):
        raise SettingError("needs steps that end in features, such as [covariance, csp]")
    with under("steps"):
        return entry | {"steps": long_steps(entry["steps"])}


def _checked_keys(allowed: Mapping[str, Setting], entry: Mapping[str, Any]) -> dict[str, Any]:
    """Check an entry's keys and values, without filling in defaults."""
    checked = check_settings(allowed, entry)
    return {key: value for key, value in checked.items() if value is not _ABSENT}
