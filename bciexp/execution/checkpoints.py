"""Finished folds, kept in the cache so that no launch repeats them."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

from bciexp.execution.cache import Cache, Entry
from bciexp.execution.outcome import Outcome
from bciexp.pipeline.block import Findings
from bciexp.pipeline.prediction import Prediction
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
    cache.put(key, Entry(arrays, facts))


def load_outcome(cache: Cache, key: str) -> Outcome | None:
    if (entry := cache.get(key)) is None:
        return None
    prediction, alone = (_prediction(entry, part) for part in _PREDICTIONS)
    return replace(_decoded(entry.facts["outcome"]), prediction=prediction, alone=alone)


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
