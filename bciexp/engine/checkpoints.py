"""Finished folds, kept in the cache so that no launch repeats them."""

from collections.abc import Mapping
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np

from bciexp.engine.cache import Cache, Entry
from bciexp.engine.outcome import Outcome
from bciexp.online.replayed import Replayed, ReplayedRun
from bciexp.online.rule import Rule
from bciexp.online.trace import Trace
from bciexp.online.truth import Truth
from bciexp.pipeline.block import Findings
from bciexp.pipeline.prediction import Prediction
from bciexp.serialising import json_safe
from bciexp.tuning.history import History

_NUMBERS = ("has_probabilities", "fit_s", "predict_s", "n_train")
_PREDICTIONS = ("prediction", "alone")


def save_outcome(cache: Cache, key: str, outcome: Outcome) -> None:
    """Keep a fold that succeeded. A failed one is tried again, as are some failed search trials."""
    if outcome.prediction is None or any(own.is_provisional for own in outcome.searches):
        return
    arrays, facts = dict[str, Any](), {"outcome": _encoded(outcome)}
    for part in _PREDICTIONS:
        if (own := getattr(outcome, part)) is not None:
            arrays |= {f"{part}_predicted": own.predicted, f"{part}_scores": own.scores}
            facts[part] = {name: getattr(own, name) for name in (*_NUMBERS, "channels")}
            facts[part]["findings"] = asdict(own.findings)
    if (replayed := outcome.replay) is not None:
        facts["replay"] = _replay_facts(replayed, arrays)
    cache.put(key, Entry(arrays, facts))


def load_outcome(cache: Cache, key: str) -> Outcome | None:
    if (entry := cache.get(key)) is None:
        return None
    prediction, alone = (_prediction(entry, part) for part in _PREDICTIONS)
    outcome = _decoded(entry.facts["outcome"])
    return replace(outcome, prediction=prediction, alone=alone, replay=_replayed(entry))


def _replay_facts(replayed: Replayed, arrays: dict[str, Any]) -> dict[str, Any]:
    """Its arrays go into ``arrays``."""
    runs = []
    for number, run in enumerate(replayed.runs):
        assert run.truth is not None
        own = vars(run.trace) | vars(run.truth)
        arrays |= {f"replay{number}_{name}": np.asarray(values) for name, values in own.items()}
        runs.append([run.subject, run.session, run.run])
    return vars(replayed) | {"rule": asdict(replayed.rule), "runs": json_safe(runs)}


def _replayed(entry: Entry) -> Replayed | None:
    if (facts := entry.facts.get("replay")) is None:
        return None

    def part(cls: Any, number: int) -> Any:
        return cls(*(entry.arrays[f"replay{number}_{own.name}"][()] for own in fields(cls)))

    runs = [
        ReplayedRun(subject, session, run, part(Trace, number), part(Truth, number))
        for number, (subject, session, run) in enumerate(facts["runs"])
    ]
    classes, commands = tuple(facts["classes"]), tuple(facts["commands"])
    return Replayed(classes, commands, facts["window_s"], Rule(**facts["rule"]), runs)


def _prediction(entry: Entry, part: str) -> Prediction | None:
    if (facts := entry.facts.get(part)) is None:
        return None
    return Prediction(
        entry.arrays[f"{part}_predicted"],
        entry.arrays[f"{part}_scores"],
        channels=tuple(facts["channels"]),
        findings=Findings.from_json(facts["findings"]),
        **{name: facts[name] for name in _NUMBERS},
    )


def _encoded(outcome: Outcome) -> dict[str, Any]:
    return {
        "warnings": outcome.warnings,
        "device": outcome.device,
        "curves": outcome.curves,
        "details": outcome.details,
        "occlusion": outcome.occlusion,
        "search": outcome.search and asdict(outcome.search),
        "members": {name: _encoded(own) for name, own in outcome.members.items()},
    }


def _decoded(values: Mapping[str, Any]) -> Outcome:
    return Outcome(
        warnings=tuple(values["warnings"]),
        device=values["device"],
        curves=values["curves"],
        details=values["details"],
        occlusion=values["occlusion"],
        search=values["search"] and History.from_json(values["search"]),
        members={name: _decoded(own) for name, own in values["members"].items()},
    )
