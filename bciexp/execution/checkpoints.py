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


def save_outcome(cache: Cache, key: str, outcome: Outcome) -> None:
    """Keep a fold that succeeded. A failed one is tried again next time."""
    if (prediction := outcome.prediction) is None:
        return
    arrays = {"predicted": prediction.predicted, "scores": prediction.scores}
    facts = {name: getattr(prediction, name) for name in (*_NUMBERS, "channels")}
    facts |= {"findings": asdict(prediction.findings), "outcome": _encoded(outcome)}
    cache.put(key, Entry(arrays, facts))


def load_outcome(cache: Cache, key: str) -> Outcome | None:
    if (entry := cache.get(key)) is None:
        return None
    arrays, facts = entry
    prediction = Prediction(
        arrays["predicted"],
        arrays["scores"],
        channels=tuple(facts["channels"]),
        findings=Findings.from_json(facts["findings"]),
        **{name: facts[name] for name in _NUMBERS},
    )
    return replace(_decoded(facts["outcome"]), prediction=prediction)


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
