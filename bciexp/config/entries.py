"""A pipeline's entry in one form, whichever short form the file has used."""

import os
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from bciexp.config.python_steps import is_estimator, is_search, unpacked, with_searches_outside
from bciexp.errors import Place, Problems, SettingError, under
from bciexp.evaluation.splits import Folds
from bciexp.paradigms.layout import Span
from bciexp.settings import Positive, Setting, Window, check_settings, has_key, match_key, shown
from bciexp.steps import STEPS
from bciexp.steps.presets import PRESETS

NO_STEP: Any = ...
"""Stands for the option ``null`` of a choice of steps."""

_ANY = Setting(Any, ...)
_Lengths = Annotated[
    list[Positive], Field(min_length=1, max_length=50, description="a list of seconds")
]
SOURCES = ("preset", "steps", "ensemble", "moabb")
"""The keys that say what a pipeline is made of. An entry has one of them."""
INHERITED = ("band", "window", "causal")
"""The keys that a pipeline takes from the paradigm, unless it has its own."""


def _path_text(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


KEYS = {
    "preset": Setting(str | None, ...),
    "steps": _ANY,
    "ensemble": _ANY,
    "moabb": Setting(Annotated[str, BeforeValidator(_path_text)] | None, ...),
    "grid": Setting(bool, ...),
    "by": Setting(Literal["vote", "stack"], ...),
    "folds": Setting(Folds, ...),
    "band": _ANY,
    "window": _ANY,
    "lengths": Setting(_Lengths, ...),
    "causal": Setting(bool, ...),
    "seeds": Setting(Annotated[int, Field(ge=1, le=1000)], ...),
    "set": Setting(dict[str, Any] | None, ...),
}
_BRANCH_KEYS = dict.fromkeys(("steps", "band", "window"), _ANY)
_EMPTY_UNION = "needs a list of branches, such as [[covariance, csp], [welch]], not {}"
_NO_PIPELINE = (
    "a branch ends in features, but a preset ends in a classifier. Write the branch's steps, or "
    "join whole pipelines with `ensemble`"
)


def entry_mapping(name: str, entry: Any) -> dict[str, Any]:
    """The `KEYS` that an entry has, with one of the `SOURCES` among them and no ``preset``."""
    if entry is None or isinstance(entry, str):
        entry = PRESETS[match_key(entry or name, PRESETS, "preset")]
    elif not isinstance(entry, Mapping):
        entry = {"steps": entry}
    given = _given(KEYS, entry)
    sources = [key for key in SOURCES if given.get(key) is not None]
    if not sources and "ensemble" in given:
        sources = ["ensemble"]  # whose own check says what is missing
    if len(sources) != 1:
        raise SettingError("needs either 'steps' or 'preset', or else 'ensemble' or 'moabb'")
    given = {k: v for k, v in given.items() if k in sources or k not in SOURCES}
    if sources == ["preset"]:
        with under("preset"):
            given = PRESETS[match_key(given.pop("preset"), PRESETS, "preset")] | given
    if "lengths" in given:
        raise SettingError("makes several pipelines of one, so a member cannot have it", "lengths")
    if "ensemble" not in given and "by" in given:
        raise SettingError("is for an ensemble. Remove it", "by")
    if "ensemble" in given and "grid" in given:
        raise SettingError("is for a pipeline with steps. Give it to the members", "grid")
    if given.get("by") != "stack" and "folds" in given:
        raise SettingError("is for an ensemble with `by: stack`. Remove it", "folds")
    return given


def named_entries(section: Any) -> list[tuple[Place, str, Any]]:
    """Each pipeline of the ``pipelines`` section: its place there, its name and its entry."""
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
            entries += [((index, *at), name, entry) for at, name, entry in named_entries(item)]
        elif isinstance(item, str):
            entries.append(((index,), item, None))
        else:
            raise SettingError("must be a preset, or `name: pipeline` for one of your own", index)
    return entries


def for_each_length(name: str, entry: Any, window: Span) -> list[tuple[str, Any]]:
    """An entry with ``lengths`` stands for a pipeline for each, whose window is that long.

    >>> for_each_length("a", {"preset": "cca", "lengths": [0.5]}, (1, 5))
    [('a_0.5s', {'preset': 'cca', 'window': [1, 1.5]})]
    """
    if not has_key(entry, "lengths"):
        return [(name, entry)]
    given = _given(KEYS | {"window": Setting(Window, ...)}, entry)
    lengths, start = sorted(set(given.pop("lengths"))), given.get("window", window)[0]
    return [(f"{name}_{s:g}s", given | {"window": [start, round(start + s, 9)]}) for s in lengths]


def member_entries(members: Any) -> list[tuple[Place, str, Any]]:
    """As `named_entries`. A bare name has no entry, and an entry without a name is numbered."""
    if isinstance(members, Mapping):
        found = named_entries(members) if members else []
    elif isinstance(members, list | tuple):
        found = [_member(index, item) for index, item in enumerate(members)]
    else:
        found = []
    if len(found) < 2:
        cause = f"needs 2 pipelines or more, such as [csp_lda, ts_lr], not {shown(members)}"
        raise SettingError(cause)
    return found


def step_list(steps: Any) -> list[Any]:
    """Steps in which every branch is a mapping with ``steps``, and no estimator hides a search."""
    if is_estimator(steps):
        steps = [steps]
    if not isinstance(steps, list | tuple) or not steps:
        raise SettingError(f"must be a list such as [covariance, csp, lda], not {shown(steps)}")
    problems, found = Problems(), list[Any]()
    for index, step in enumerate(steps):
        with problems.under(index):
            found += map(_step, unpacked(step))
    problems.raise_any()
    return found


def branches_of(step: Any) -> list[dict[str, Any]] | None:
    """The branches of a union in a `step_list`; None for any other step."""
    return step.get("union") if isinstance(step, dict) and len(step) == 1 else None


def _member(index: int, item: Any) -> tuple[Place, str, Any]:
    if isinstance(item, str):
        return (index,), item, None
    if isinstance(item, Mapping) and len(item) == 1 and _is_name(*next(iter(item.items()))):
        [(place, name, entry)] = named_entries(item)
        return (index, *place), name, entry
    if item is None:
        raise SettingError("must be a pipeline, or the name of one", index)
    return (index,), str(index + 1), item


def _is_name(key: Any, value: Any) -> bool:
    """Whether the only key of a member is its name, and no key of its entry."""
    key = str(key).casefold()
    return not is_moabb_path(key, value) if key in ("moabb", "grid") else key not in KEYS


def is_moabb_path(key: str, value: Any) -> bool:
    """Whether the pair names a file of MOABB's, and not a pipeline that is called moabb."""
    is_path = isinstance(value, str | os.PathLike) and str(value).casefold() not in PRESETS
    return key.casefold() == "moabb" and is_path


def _step(step: Any) -> Any:
    if is_search(step):
        return {key: _options(key, value) for key, value in step.items()}
    keys = [str(key).casefold() for key in step] if isinstance(step, Mapping) else []
    words = [step.casefold()] if isinstance(step, str) else keys
    if "ensemble" in words:
        raise SettingError(
            "an ensemble is a whole pipeline, not a step. Write `name: {ensemble: [csp_lda, "
            "ts_lr]}`, or join features with `union`"
        )
    if words != ["union"]:
        return with_searches_outside(step)
    [(spelled, branches)] = step.items() if keys else [(step, None)]
    with under(spelled):
        if not isinstance(branches, list | tuple) or not branches:
            raise SettingError(_EMPTY_UNION.format(shown(branches)))
        problems, found = Problems(), []
        for index, branch in enumerate(branches):
            with problems.under(index):
                found.append(_branch(branch))
        problems.raise_any()
    return {"union": found}


def _options(key: Any, options: Any) -> Any:
    if str(key).casefold() != "of" or not isinstance(options, list | tuple):
        return options
    found = []
    for index, option in enumerate(options):
        with under(key, index):
            found.append(option if len(unpacked(option)) > 1 else _step(*unpacked(option)))
    return found


def _branch(branch: Any) -> dict[str, Any]:
    keys = {str(key).casefold() for key in branch} if isinstance(branch, Mapping) else set()
    is_preset = isinstance(branch, str) and branch.casefold() in PRESETS.keys() - set(STEPS)
    if is_preset or "preset" in keys:
        raise SettingError(_NO_PIPELINE)
    if keys & _BRANCH_KEYS.keys():
        given = _given(_BRANCH_KEYS, branch)
    else:
        given = {"steps": branch if isinstance(branch, list | tuple) else [branch]}
    if given.get("steps") in (None, [], (), [None]):
        raise SettingError("needs steps that end in features, such as [covariance, csp]")
    with under("steps"):
        return given | {"steps": step_list(given["steps"])}


def _given(known: Mapping[str, Setting], entry: Mapping[str, Any]) -> dict[str, Any]:
    """Checked, and without the keys that the entry leaves out, whose default is ``...``."""
    return {key: value for key, value in check_settings(known, entry).items() if value is not ...}
