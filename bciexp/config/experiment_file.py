"""The entry point of `config`: open an experiment, apply ``--set``, and check it.

The experiment is a YAML file or a mapping from Python; its nested dicts are the ``document``. The
key of ``--set KEY=VALUE`` is a dotted path, which is split into ``words``, such as
``["dataset", "subjects"]``. Two sections need more than a plain assignment:

- With several datasets, ``dataset.NAME.subjects=1`` changes one, and ``dataset.subjects=1`` all.
- A pipeline may be only a preset's name, with no steps to edit. So a change such as
  ``pipelines.csp_lda.csp.n_filters=4`` is stored in that pipeline's ``set`` key, to apply later.
"""

import json
import os
import shlex
from collections.abc import Collection, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from bciexp.config.changes import ENTRY_PATH_STARTS, assign, match_start, split_path
from bciexp.config.dataset_section import COMMON_SETTINGS, DataFolders, table_name
from bciexp.config.experiment import Experiment, parse
from bciexp.config.short_forms import DEFINING_KEYS, ENTRY_KEYS
from bciexp.config.yaml_source import YamlSource, parse_flag_value, read_experiment_yaml
from bciexp.datasets import DATASETS
from bciexp.errors import BciexpError, Place, SettingError, joined, unknown
from bciexp.findings import Finding
from bciexp.own_names import OwnCode, is_own_name
from bciexp.pipeline.tree import Pipeline
from bciexp.registry import section_mapping
from bciexp.settings import has_key
from bciexp.spec.pipelines import PARADIGM_KEYS
from bciexp.steps.presets import PRESETS

PathOrMapping = str | os.PathLike[str] | Mapping[str, Any]


def load(experiment: PathOrMapping, overrides: Sequence[str]) -> YamlSource:
    """Read a file or take a mapping, which is left unchanged, and apply the overrides."""
    if isinstance(experiment, Mapping):
        source = YamlSource(dict(experiment))
    else:
        source = read_experiment_yaml(os.fspath(experiment))
    for assignment in overrides:
        _apply_override(source, assignment)
    return source


@dataclass(frozen=True)
class ExperimentFile:
    """An experiment that is read but not yet checked, with the command's other arguments."""

    path_or_mapping: PathOrMapping
    overrides: Sequence[str]
    data: DataFolders
    user_code: OwnCode
    source: YamlSource

    @classmethod
    def open(
        cls,
        experiment: PathOrMapping,
        overrides: str | Sequence[str] = (),
        *,
        data: DataFolders = None,
        own: Sequence[Any] = (),
    ) -> Self:
        """Read the experiment. ``own`` lists the user's files and objects, as in `OwnCode`."""
        overrides = [overrides] if isinstance(overrides, str) else overrides
        source = load(experiment, overrides)
        return cls(experiment, overrides, data, OwnCode(own), source)

    def locating(self) -> AbstractContextManager[None]:
        """Return a context that adds the file name and the line to any `SettingError`."""
        return self.source.locating()

    def experiments(self) -> list[Experiment]:
        """Check the file, and return an `Experiment` for each dataset that is scored."""
        default_name = Path(self.source.name).stem or "experiment"
        return parse(self.source.values, default_name, self.data, self.user_code)

    def with_override_findings(self, experiment: Experiment) -> Experiment:
        """Add a warning for each ``--set`` of the paradigm that affects no pipeline."""
        ignored_keys = [key for key in PARADIGM_KEYS if self._is_ignored(experiment, key)]
        warnings = [Finding("ignored_override", _warning(experiment, key)) for key in ignored_keys]
        return replace(experiment, findings=(*experiment.findings, *warnings))

    def _is_ignored(self, experiment: Experiment, key: str) -> bool:
        """Say whether ``--set paradigm.<key>`` was given but had no effect on any pipeline."""
        other_overrides = [flag for flag in self.overrides if not _sets_paradigm_key(flag, key)]
        if len(other_overrides) == len(self.overrides) or not experiment.pipelines:
            return False
        after = _values_by_pipeline(experiment.pipelines, key)
        if any(getattr(experiment.paradigm, key) in values for values in after.values()):
            return False  # some pipeline uses the new value
        # A pipeline may inherit only part of the value, such as the window's start. To detect that,
        # parse the file again without the override and compare.
        try:
            source = load(self.path_or_mapping, other_overrides)
            without_override = replace(self, source=source).experiments()
        except BciexpError:  # invalid without the override, so the check above decides
            return True
        for other in without_override:
            if other.dataset.name == experiment.dataset.name:
                before = _values_by_pipeline(other.pipelines, key)
                return all(before.get(name, values) == values for name, values in after.items())
        return True


def _sets_paradigm_key(override: str, key: str) -> bool:
    """Recognise ``paradigm.band=...``, ``paradigm.band[0]=...`` and ``paradigm={band: ...}``."""
    if not match_start(split_path(override.partition("=")[0]), ["paradigm"]):
        return False
    # Applied to an empty experiment, the override creates only the `paradigm` section.
    [section] = load({}, [override]).values.values()
    return has_key(section, key)


def _values_by_pipeline(pipelines: Sequence[Pipeline], key: str) -> dict[str, list[Any]]:
    """Return the band, the window or ``causal`` of each branch of each pipeline."""
    return {
        pipeline.name: [getattr(chain, key) for chain in pipeline.chains()]
        for pipeline in pipelines
    }


def _warning(experiment: Experiment, key: str) -> str:
    """Word the warning of an ignored ``--set``, and suggest a working flag where that is simple."""
    first = experiment.pipelines[0]
    names = [pipeline.name for pipeline in experiment.pipelines]
    who_has = f"{first.name} has" if len(names) == 1 else f"{joined(names, 4)} each have"
    cause = f"--set paradigm.{key} changes no pipeline, as {who_has} a `{key}` of its own"

    # A pipeline generated by `lengths` or from a folder has another name than its key in the file.
    _, *place_in_section = experiment.place_of[first.name]
    is_generated = any(isinstance(part, str) and part != first.name for part in place_in_section)
    # A branch may have its own band or window, but `causal` applies to the whole pipeline.
    branches_may_override = key != "causal" and first.variants()[0].branches
    if len(list(first.with_members())) > 1 or branches_may_override or is_generated:
        return f"{cause}. Remove it from the pipeline, and from any of its branches or members"
    value = json.dumps(getattr(experiment.paradigm, key), separators=(",", ":"))
    flag = f"--set {shlex.quote(f'pipelines.{first.name}.{key}={value}')}"
    return f"{cause}. Change it there, as in {flag}"


def _apply_override(source: YamlSource, assignment: str) -> None:
    """Apply ``KEY=VALUE``, where KEY is a dotted path and VALUE is YAML."""
    flag = f"--set {assignment}"
    key, equals, text = assignment.partition("=")
    words = split_path(key)
    if not equals or not words:
        raise BciexpError(f"{flag}: write KEY=VALUE, such as dataset.subjects=1-4")
    try:
        for path in _paths_with_dataset_index(source.values, words):
            new = parse_flag_value(text, flag)
            source.values, place = _assign_in_document(source.values, path, new)
            source.note_override(place, flag)
    except SettingError as error:
        raise BciexpError(f"{flag}: {error}") from None


def dataset_settings(assignments: Sequence[str]) -> YamlSource:
    """Read a dataset's settings from a command's ``--set``, which may leave out ``dataset.``."""
    source = YamlSource({})
    for assignment in assignments:
        assignment = assignment.removeprefix("dataset.")
        key, _, value = assignment.partition("=")
        # To YAML, a pattern such as {subject}.edf or *.edf would be a mapping or an alias.
        if key.lower() in ("pattern", "events_file", "variable", "exclude") and value[:1] in (
            "{",
            "*",
        ):
            assignment = f"{key}={json.dumps(value)}"
        _apply_override(source, assignment)
    return source


def _assign_in_document(document: Any, words: Sequence[str], new: Any) -> tuple[Any, Place]:
    """Return a copy of the document with the value ``new`` assigned, and the place that changed."""
    # `match.key` is the section that the path starts with, and `match.rest` the remaining words.
    match = match_start(words, document) if isinstance(document, Mapping) else None
    if match and match.rest and str(match.key).casefold() == "pipelines":
        section, place = _assign_in_section(document[match.key], match.rest, new)
        return {**document, match.key: section}, (match.key, *place)
    names = _listed_dataset_names(document, words)
    if match and names and len(words) == 1:  # `--set dataset=...` replaces the whole list
        new = _look_up_datasets(new, dict(zip(names, document[match.key], strict=True)))
    return assign(document, words, new)


def _listed_dataset_names(document: Any, words: Sequence[str]) -> list[str]:
    """Return the datasets' names if a path leads into a list of datasets, and else []."""
    match = match_start(words[:1], document) if isinstance(document, Mapping) else None
    if not match or str(match.key).casefold() != "dataset":
        return []
    entries = document[match.key] if isinstance(document[match.key], list | tuple) else ()
    return [table_name(section_mapping(entry, "dataset")) for entry in entries]


def _paths_with_dataset_index(document: Any, words: Sequence[str]) -> list[Sequence[str]]:
    """Turn ``dataset.NAME.x`` into ``dataset.INDEX.x``, and ``dataset.x`` into a path per index."""
    names = _listed_dataset_names(document, words)
    if not names or len(words) < 2 or words[1].isdecimal():
        return [words]
    if match := match_start(words[1:], names):
        return [[words[0], str(names.index(match.key)), *match.rest]]
    # In `dataset.X.subjects`, X can only be a misspelt dataset name.
    if len(words) > 2 and words[2].casefold() in COMMON_SETTINGS:
        raise SettingError(f"the experiment has {unknown('dataset', words[1], names)}")
    return [[words[0], str(index), *words[1:]] for index in range(len(names))]


def _look_up_datasets(new: Any, entries: Mapping[str, Any]) -> Any:
    """In ``--set dataset=NAME``, let the name of a listed dataset stand for its whole entry."""
    if isinstance(new, list):
        return [_look_up_datasets(item, entries) for item in new]
    if not isinstance(new, str):
        return new
    if match := match_start([new], entries):
        return entries[match.key]
    if is_own_name(new):
        return new
    try:
        DATASETS.look_up(new)  # only checks that the name is registered
    except SettingError:
        raise SettingError(f"the experiment has {unknown('dataset', new, entries)}") from None
    return new


def _assign_in_section(section: Any, words: Sequence[str], new: Any) -> tuple[Any, Place]:
    """Assign inside the ``pipelines`` section, which is a name, a list or a mapping."""
    if isinstance(section, list | tuple):
        return _assign_in_list(list(section), words, new)
    entries = {section: None} if isinstance(section, str) else dict(section or {})
    _refuse_unknown_pipeline(words, entries)
    name, rest = match_start(words, entries) or (words[0], words[1:])
    entries[name], place = _assign_in_entry(str(name), entries.get(name), rest, new)
    return entries, (name, *place)


def _assign_in_list(items: list[Any], words: Sequence[str], new: Any) -> tuple[Any, Place]:
    """Assign inside a listed pipeline, found by its index or name. A new name is appended."""
    names = [next(iter(item), "") if isinstance(item, Mapping) else str(item) for item in items]
    if words[0].isdecimal():
        index = int(words[0])
        if index >= len(items) or len(words) == 1:  # no existing pipeline to descend into
            return assign(items, words, new)
        words = words[1:]
        # The item is `name` or `{name: entry}`, so the path into it must start with that name.
        if not match_start(words, [names[index]]):
            words = [names[index], *words]
    elif match := match_start(words, names):
        index = names.index(match.key)
    else:
        _refuse_unknown_pipeline(words, names)
        index = len(items)
        items.append({})
    items[index], place = _assign_in_section(items[index], words, new)
    return items, (index, *place)


def _refuse_unknown_pipeline(words: Sequence[str], names: Collection[Any]) -> None:
    """Refuse a path to a step's setting in a pipeline that does not exist."""
    # Such a path is PIPELINE.STEP.SETTING.
    changes_a_step = len(words) > 2 and words[1].casefold() not in ENTRY_KEYS
    if changes_a_step and not match_start(words, [*names, *PRESETS]):
        raise SettingError(f"the experiment has {unknown('pipeline', words[0], names)}")


def _assign_in_entry(name: str, entry: Any, words: Sequence[str], new: Any) -> tuple[Any, Place]:
    """Assign inside one pipeline's entry. If that cannot work, add the change to its ``set``."""
    if not words or (isinstance(entry, list | tuple) and words[0].isdecimal()):
        return assign(entry, words, new)
    first_word = words[0].casefold()
    redefines = len(words) == 1 and first_word in DEFINING_KEYS  # such as `steps=[...]`
    # Expand a preset's name, or a bare list of steps, to a mapping.
    if entry is None or isinstance(entry, str):
        preset = entry or (name if name.casefold() in PRESETS else None)
        entry = {} if redefines or preset is None else {"preset": preset}
    elif not isinstance(entry, Mapping):
        entry = {"steps": entry}

    set_key, _ = match_start(["set"], entry) or ("set", ())  # the key as the file spells it
    earlier_changes = entry.get(set_key)
    # The entry's `set` is applied later, so it could undo a change to the entry itself.
    may_be_undone = earlier_changes and first_word in ENTRY_PATH_STARTS and not redefines
    if first_word == "set" and len(words) > 1:
        words = words[1:]
    elif not (may_be_undone or _needs_set(entry, words)):
        return assign(entry, words, new)
    path = ".".join(words)
    changes = dict(earlier_changes) if isinstance(earlier_changes, Mapping) else {}
    changes.pop(path, None)  # so that it comes last, and wins
    return {**entry, set_key: changes | {path: new}}, (set_key, path)


def _needs_set(entry: Mapping[Any, Any], words: Sequence[str]) -> bool:
    """Say whether a path names a step, or leads into a value that the entry only inherits."""
    first_word = words[0].casefold()
    if first_word == "steps":
        return any(str(key).casefold() in ("preset", "moabb") and entry[key] for key in entry)
    if first_word == "channels":  # the key, unless it is the step, as in `channels.keep`
        return len(words) > 1 and not words[1].isdecimal()
    if first_word in ("band", "window"):  # one edge of it, as in `band[0]`
        return len(words) > 1 and not match_start(words, entry)
    return first_word not in ENTRY_KEYS  # a step's name, as in `csp.n_filters`
