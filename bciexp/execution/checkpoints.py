"""Finished folds, kept in the cache so that no launch repeats them."""

from dataclasses import asdict

from bciexp.evaluation.history import History
from bciexp.evaluation.outcome import Outcome
from bciexp.evaluation.prediction import Prediction
from bciexp.execution.cache import Cache, Entry


def save_outcome(cache: Cache, key: str, outcome: Outcome) -> None:
    """Keep a fold that succeeded. A failed one is tried again next time."""
    if (prediction := outcome.prediction) is None:
        return
    arrays = {"predicted": prediction.predicted, "scores": prediction.scores}
    facts = {
        "fit_s": prediction.fit_s,
        "predict_s": prediction.predict_s,
        "channels": prediction.channels,
        "n_train": prediction.n_train,
        "warnings": outcome.warnings,
        "device": outcome.device,
        "curves": outcome.curves,
        "details": outcome.details,
        "search": outcome.search and asdict(outcome.search),
    }
    cache.put(key, Entry(arrays, facts))


def load_outcome(cache: Cache, key: str) -> Outcome | None:
    if (entry := cache.get(key)) is None:
        return None
    arrays, facts = entry
    prediction = Prediction(
        arrays["predicted"],
        arrays["scores"],
        facts["fit_s"],
        facts["predict_s"],
        tuple(facts["channels"]),
        facts["n_train"],
    )
    search = facts["search"] and History.from_json(facts["search"])
    return Outcome(
        prediction,
        warnings=tuple(facts["warnings"]),
        search=search,
        device=facts["device"],
        curves=facts["curves"],
        details=facts["details"],
    )
