"""The tables of several datasets as those of one experiment."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from bciexp.hashing import digest
from bciexp.results.data import CHECKS, REPLAYS, TABLES, ResultTables
from bciexp.results.entries import dataset_name, tested_dataset, training_datasets
from bciexp.results.predictions import Predictions
from bciexp.results.searches import stacked

_OF_THE_LAUNCH = ("code_fingerprint", "versions", "git_commit", "git_dirty")


def merged_fields(parts: Mapping[str, ResultTables]) -> dict[str, Any]:
    """Those of `ResultTables`. Every table has a ``dataset``, and every note names one."""
    tables = {
        table: stacked([_with_dataset(getattr(own, table), name) for name, own in parts.items()])
        for table in (*TABLES, *REPLAYS, *CHECKS)
    }
    tracebacks = {k: text for own in [*parts.values()][::-1] for k, text in own.tracebacks.items()}
    each = (_with_dataset(t, name) for name, own in parts.items() for t in own._predictions.parts())
    return tables | {
        # Only a dataset's own predictions are ever looked up by condition.
        "predictions": Predictions.from_parts(each, conditions=()),
        "notes": named_notes({name: own.notes for name, own in parts.items()}),
        "tracebacks": tracebacks,
        "about": _about({name: own.about for name, own in parts.items()}),
    }


def named_notes(notes: Mapping[str, Sequence[str]]) -> list[str]:
    """Each after its dataset's name. One that all of them have comes once, as it is."""
    common = set.intersection(*map(set, notes.values()))
    named = (
        text if text in common else f"{name}: {text}" for name in notes for text in notes[name]
    )
    return list(dict.fromkeys(named))


def _with_dataset(table: pd.DataFrame, name: str) -> pd.DataFrame:
    rest = table.columns.drop("dataset", errors="ignore")
    return table.assign(dataset=name)[["dataset", *rest]]


def _about(abouts: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    each, apart = list(abouts.values()), ("experiment", *_OF_THE_LAUNCH)
    return {
        "experiment": _experiment([own["experiment"] for own in each]),
        "simulated": any(own["simulated"] for own in each),
        **{key: sum(own[key] for own in each) for key in ("n_subjects", "n_trials", "n_folds")},
        "conditions": list(dict.fromkeys(key for own in each for key in own["conditions"])),
        "data_fingerprint": digest([own["data_fingerprint"] for own in each]),
        **{key: each[0][key] for key in _OF_THE_LAUNCH},
        "n_reused": sum(own.get("n_reused", 0) for own in each),
        "datasets": {
            name: {key: own["experiment"][key] for key in ("paradigm", "evaluation")}
            | {key: value for key, value in own.items() if key not in apart}
            for name, own in abouts.items()
        },
    }


def _experiment(experiments: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """The one experiment that would run the experiments of all the datasets again."""
    whole, tested = _common(experiments), {}
    paradigm, entries = whole["paradigm"], [own["pipelines"] for own in experiments]
    whole["pipelines"] = {
        name: _common([own[name] for own in entries if name in own])
        for name in dict.fromkeys(name for own in entries for name in own)
    }
    # What the paradigms differ in goes to the datasets' entries. One that renames classes has no
    # room for a list of them, so its classes stay the paradigm's, unless such entries differ.
    renaming = []
    for experiment in experiments:
        entry = tested_dataset(experiment)
        own = {k: experiment["paradigm"][k] for k in ("window", "classes") if k not in paradigm}
        tested[dataset_name(entry)] = {**entry, **own, **entry}
        if "classes" in own and isinstance(entry.get("classes"), Mapping):
            renaming.append({"classes": own["classes"]})
    whole["paradigm"] = paradigm | _common(renaming)
    trained = {dataset_name(own): own for e in experiments for own in training_datasets(e)}
    if trained:
        whole["evaluation"] = whole["evaluation"] | {"test": list(tested), "train": list(trained)}
    return whole | {"dataset": list((tested | trained | tested).values())}


def _common(mappings: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """What they agree on. The rest, such as a window, is each dataset's own default."""
    found = {}
    for key in dict.fromkeys(key for own in mappings for key in own):
        values = [own[key] for own in mappings if key in own]
        if (value := _agreed(values)) is not ... and (
            len(values) == len(mappings) or key in ("tuning", "replay")
        ):
            found[key] = value
    return found


def _agreed(values: Sequence[Any]) -> Any:
    """What the values have in common, or ``...`` if they have nothing."""
    if all(value == values[0] for value in values):
        return values[0]
    if all(isinstance(value, Mapping) for value in values):
        return _common(values)
    if all(isinstance(value, list) and len(value) == len(values[0]) for value in values):
        items = [_agreed(own) for own in zip(*values, strict=True)]
        return ... if ... in items else items
    return ...
