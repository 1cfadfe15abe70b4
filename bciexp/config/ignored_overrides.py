"""A ``--set`` of the paradigm that no pipeline follows, as each has a value of its own."""

import json
import shlex
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from bciexp.config.entries import INHERITED
from bciexp.config.paths import leading_key, words_of
from bciexp.config.source import load
from bciexp.config.spec import Experiment
from bciexp.errors import BciexpError, joined
from bciexp.pipeline.tree import Pipeline
from bciexp.settings import has_key

Parser = Callable[[Sequence[str]], Sequence[Experiment]]
"""Parses the same experiment with other overrides."""


def with_override_notes(
    experiment: Experiment, overrides: Sequence[str], parse_with: Parser
) -> Experiment:
    """With a note for each setting of the paradigm that was overridden to no effect."""
    notes = []
    for key in INHERITED:
        others = [override for override in overrides if not _sets(override, key)]
        if len(others) == len(overrides) or not experiment.pipelines:
            continue
        wanted = getattr(experiment.paradigm, key)
        if any(wanted in _values(pipeline, key) for pipeline in experiment.pipelines):
            continue
        if not _is_partly_followed(experiment, key, others, parse_with):
            notes.append(_note(experiment, key))
    return replace(experiment, notes=[*experiment.notes, *notes]) if notes else experiment


def _sets(override: str, key: str) -> bool:
    """As ``paradigm.band=...``, ``paradigm.band[0]=...`` and ``paradigm={band: ...}`` do."""
    if not leading_key(words_of(override.partition("=")[0]), ["paradigm"]):
        return False
    [section] = load({}, [override]).values.values()
    return has_key(section, key)


def _values(pipeline: Pipeline, key: str) -> list[Any]:
    return [getattr(chain, key) for chain in pipeline.chains()]


def _is_partly_followed(
    experiment: Experiment, key: str, other_overrides: Sequence[str], parse_with: Parser
) -> bool:
    """A pipeline may take one edge only, as one with ``lengths`` takes the window's start."""
    try:
        parts = parse_with(other_overrides)
    except BciexpError:
        return False
    before = {
        pipeline.name: _values(pipeline, key)
        for part in parts
        if part.dataset.name == experiment.dataset.name
        for pipeline in part.pipelines
    }
    return any(
        own.name in before and before[own.name] != _values(own, key) for own in experiment.pipelines
    )


def _note(experiment: Experiment, key: str) -> str:
    first, names = experiment.pipelines[0], [pipeline.name for pipeline in experiment.pipelines]
    who = f"{first.name} has" if len(names) == 1 else f"{joined(names, 4)} each have"
    cause = f"--set paradigm.{key} changes no pipeline, as {who} a `{key}` of its own"
    written = [part for part in experiment.places[0][1:] if isinstance(part, str)]
    is_nested = first.is_ensemble or (key != "causal" and first.variants()[0].branches)
    if is_nested or written[-1:] not in ([], [first.name]):
        return f"{cause}. Remove it from the pipeline, and from any of its branches or members"
    value = json.dumps(getattr(experiment.paradigm, key), separators=(",", ":"))
    flag = f"--set {shlex.quote(f'pipelines.{first.name}.{key}={value}')}"
    return f"{cause}. Change it there, as in {flag}"
