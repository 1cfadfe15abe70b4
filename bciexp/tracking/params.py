"""An experiment's settings as the params of an MLflow run."""

import json
from collections import Counter
from collections.abc import Mapping
from typing import Any

from bciexp.datasets.subjects import subject_ranges
from bciexp.pipeline.tree import Pipeline
from bciexp.results.entries import Entry, dataset_name, tested_dataset, training_datasets, union_of
from bciexp.tuning.space import tuned_in

_OF_EACH = ("band", "window", "causal")  # a pipeline's own, where the paradigm's are only defaults


def pipeline_params(
    experiment: Mapping[str, Any], pipeline: Pipeline, entry: Entry
) -> dict[str, str]:
    """The settings of a resolved experiment that concern one pipeline and its entry, flattened."""
    params = {"pipeline": pipeline.name, "seed": experiment["seed"]}
    params |= {"shuffle_labels": True} if experiment["shuffle_labels"] else {}
    sections = {"dataset": tested_dataset(experiment)}
    sections |= {f"trained_on.{dataset_name(own)}": own for own in training_datasets(experiment)}
    for section in ("paradigm", "evaluation"):
        sections[section] = experiment[section]
    for section, settings in sections.items():
        for key, value in settings.items():
            is_dataset = section not in ("paradigm", "evaluation")
            if is_dataset and key in ("root", "url"):
                continue
            value = subject_ranges(value) if is_dataset and key == "subjects" else value
            params[section if key == "name" else f"{section}.{key}"] = value
    for key in _OF_EACH:
        params.pop(f"paradigm.{key}", None)
    params |= {"seeds": pipeline.seeds, **_entry_params(entry)}
    if pipeline.causal:
        params |= _prefixed("replay", experiment.get("replay", {}))
    if tuned_in(pipeline):
        params |= {f"tuning.{k}": v for k, v in experiment["tuning"].items() if k != "storage"}
        params |= {"tuning.sampler": "grid", "tuning.trials": None} if entry.get("grid") else {}
    return {key: as_text(value) for key, value in params.items()}


def as_text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _entry_params(entry: Entry) -> dict[str, Any]:
    """A member's params start with its name, and a branch's with its number."""
    params = {key: entry[key] for key in (*_OF_EACH, "by", "folds") if key in entry}
    if "ensemble" in entry:
        params["steps"] = f"{entry['by']} of {', '.join(entry['ensemble'])}"
        for name, member in entry["ensemble"].items():
            params |= _prefixed(name, _entry_params(member))
        return params
    steps = [_named(step) for step in entry["steps"]]
    params["steps"] = " > ".join(name for name, _ in steps)
    seen: Counter[str] = Counter()
    for name, settings in steps:
        seen[name] += 1
        params |= _prefixed(name if seen[name] == 1 else f"{name}_{seen[name]}", settings)
    return params


def _named(step: Any) -> tuple[str, Mapping[str, Any]]:
    if not isinstance(step, Mapping):
        return str(step), {}
    if branches := union_of(step):
        parts = (_prefixed(f"branch_{n}", _entry_params(b)) for n, b in enumerate(branches, 1))
        return "union", {key: value for part in parts for key, value in part.items()}
    name, settings = next(iter(step.items())) if len(step) == 1 else ("choice", step)
    return name, settings or {}


def _prefixed(prefix: str, params: Mapping[str, Any]) -> dict[str, Any]:
    return {f"{prefix}.{key}": value for key, value in params.items()}
