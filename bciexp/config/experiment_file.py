"""The way into `config`: open an experiment, apply ``--set``, and check it.

The experiment is a YAML file, or a mapping from Python. This module also warns of a ``--set`` of
the paradigm that has no effect, which takes a second parse without that flag.
"""

import json
import os
import shlex
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from bciexp.config.changes import match_start, split_path
from bciexp.config.dataset_section import DataFolders
from bciexp.config.experiment import Experiment, parse
from bciexp.config.overrides import apply_override
from bciexp.config.yaml_source import YamlSource, read_experiment_yaml
from bciexp.errors import BciexpError, joined
from bciexp.findings import Finding
from bciexp.pipeline.tree import Pipeline
from bciexp.settings import has_key
from bciexp.spec.pipelines import PARADIGM_KEYS

PathOrMapping = str | os.PathLike[str] | Mapping[str, Any]


def load(experiment: PathOrMapping, overrides: Sequence[str]) -> YamlSource:
    """Read a file or take a mapping, which is left unchanged, and apply the overrides."""
    if isinstance(experiment, Mapping):
        source = YamlSource(dict(experiment))
    else:
        source = read_experiment_yaml(os.fspath(experiment))
    for assignment in overrides:
        apply_override(source, assignment)
    return source


@dataclass(frozen=True)
class ExperimentFile:
    """An experiment that is read but not yet checked, with what a command gave beside it."""

    path_or_mapping: PathOrMapping
    overrides: Sequence[str]
    data: DataFolders
    user_code: Sequence[Any]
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
        """Read the experiment. The arguments are those of `bciexp.run_experiment`."""
        overrides = [overrides] if isinstance(overrides, str) else overrides
        return cls(experiment, overrides, data, own, load(experiment, overrides))

    def locating(self) -> AbstractContextManager[None]:
        """Give a `SettingError` that is raised inside the block its file and its line."""
        return self.source.locating()

    def experiments(self) -> list[Experiment]:
        """Check the file, and return an `Experiment` for each dataset that is scored."""
        default_name = Path(self.source.name).stem or "experiment"
        return parse(self.source.values, default_name, self.data, self.user_code)

    def with_override_findings(self, experiment: Experiment) -> Experiment:
        """Add a warning for each ``--set`` of the paradigm that no pipeline follows."""
        ignored_keys = [key for key in PARADIGM_KEYS if self._is_ignored(experiment, key)]
        warnings = [Finding("ignored_override", _warning(experiment, key)) for key in ignored_keys]
        return replace(experiment, findings=(*experiment.findings, *warnings))

    def _is_ignored(self, experiment: Experiment, key: str) -> bool:
        other_overrides = [flag for flag in self.overrides if not _sets_paradigm_key(flag, key)]
        if len(other_overrides) == len(self.overrides) or not experiment.pipelines:
            return False
        values_now = _values_by_pipeline(experiment.pipelines, key)
        if any(getattr(experiment.paradigm, key) in values for values in values_now.values()):
            return False
        # A pipeline may follow one edge only, as one with `lengths` follows the window's start.
        try:
            source = load(self.path_or_mapping, other_overrides)
            unchanged = replace(self, source=source).experiments()
        except BciexpError:
            return True
        for other in unchanged:
            if other.dataset.name == experiment.dataset.name:
                before = _values_by_pipeline(other.pipelines, key)
                return all(before.get(name, now) == now for name, now in values_now.items())
        return True


def _sets_paradigm_key(override: str, key: str) -> bool:
    """Recognise ``paradigm.band=...``, ``paradigm.band[0]=...`` and ``paradigm={band: ...}``."""
    if not match_start(split_path(override.partition("=")[0]), ["paradigm"]):
        return False
    [section] = load({}, [override]).values.values()
    return has_key(section, key)


def _values_by_pipeline(pipelines: Sequence[Pipeline], key: str) -> dict[str, list[Any]]:
    """Return the band, the window or ``causal`` of each chain of each pipeline."""
    return {
        pipeline.name: [getattr(chain, key) for chain in pipeline.chains()]
        for pipeline in pipelines
    }


def _warning(experiment: Experiment, key: str) -> str:
    """Say that the flag changed nothing, and offer one that works where that is simple."""
    first = experiment.pipelines[0]
    names = [pipeline.name for pipeline in experiment.pipelines]
    subject = f"{first.name} has" if len(names) == 1 else f"{joined(names, 4)} each have"
    cause = f"--set paradigm.{key} changes no pipeline, as {subject} a `{key}` of its own"

    keys_in_file = [part for part in experiment.place_of[first.name][1:] if isinstance(part, str)]
    is_generated = keys_in_file[-1:] not in ([], [first.name])  # by `lengths`, or from a folder
    has_branches = key != "causal" and first.variants()[0].branches
    if first.is_ensemble or has_branches or is_generated:
        return f"{cause}. Remove it from the pipeline, and from any of its branches or members"
    value = json.dumps(getattr(experiment.paradigm, key), separators=(",", ":"))
    flag = f"--set {shlex.quote(f'pipelines.{first.name}.{key}={value}')}"
    return f"{cause}. Change it there, as in {flag}"
