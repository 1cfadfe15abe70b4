"""What a pipeline was given, and what kind it is: the things that make a comparison unlike."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from bciexp.pipeline.library import estimators_in
from bciexp.pipeline.recipe import Recipe
from bciexp.pipeline.tree import Pipeline
from bciexp.results.entries import Entry, union_of
from bciexp.steps.band_covariance import WITHOUT_BAND
from bciexp.steps.classifiers import AdaBoost

TRAITS = ("band", "window", "causal", "target_use")
SEARCHED, UNFILTERED = "searched", "unfiltered"

_NEURAL = ("network", "mlpclassifier", "eegclassifier", "neuralnetclassifier")
_USUAL_BANK = [(4.0, 40.0)]
# They take a random_state, but with their usual solvers it changes nothing, or only breaks ties.
_SAME_UNDER_ANY_SEED = (
    *("SVC", "NuSVC", "LinearSVC", "LogisticRegression", "LogisticRegressionCV", "RidgeClassifier"),
    *("PCA", "KernelPCA", "TruncatedSVD", "QuantileTransformer", "AdaBoostClassifier"),
)

_Range = tuple[float, float]


def traits_of(entry: Entry) -> dict[str, Any]:
    """``band``, ``window``, ``causal`` and ``family``, from its entry in a resolved experiment.

    Its filters and crops narrow the band and the window, and all its branches and members count.
    """
    try:
        bands = list(_ranges(entry, "band", (0, math.inf)))
        band = UNFILTERED if _hull(bands) == (0, math.inf) else _text(_hull(bands))
    except (TypeError, KeyError, IndexError):
        band = SEARCHED
    try:
        window = _text(_hull(list(_ranges(entry, "window", (-math.inf, math.inf)))))
    except (TypeError, KeyError, IndexError):
        window = SEARCHED
    return {
        "band": band,
        "window": window,
        "causal": entry.get("causal", False),
        "family": _family(entry),
    }


def depends_on_seed(pipeline: Pipeline) -> bool:
    """Whether another seed would train another decoder."""
    return any(map(_is_random, pipeline.all_steps))


def _is_random(step: Recipe) -> bool:
    if step.is_step:
        has_seed = step.is_given("random_state") or "random_state" in step.settings
        return has_seed and not step.is_a(AdaBoost)
    return any(
        hasattr(own, "random_state") and type(own).__name__ not in _SAME_UNDER_ANY_SEED
        for own in estimators_in(step.source)
    )


def _family(entry: Entry) -> str:
    if "ensemble" in entry:
        kinds = set(map(_family, entry["ensemble"].values()))
        return kinds.pop() if len(kinds) == 1 else "mixed"
    last = str(entry["steps"][-1]).casefold()
    return "neural" if any(f"{name}'" in f"{last}'" for name in _NEURAL) else "classical"


def _ranges(entry: Entry, key: str, limits: _Range, usual: Any = None) -> Iterator[_Range]:
    """That of each chain. A search stands where a number would, which raises."""
    given = entry.get(key, usual)
    for member in entry.get("ensemble", {}).values():
        yield from _ranges(member, key, limits)
    if "ensemble" in entry:
        return
    for step in entry["steps"]:
        if branches := union_of(step):
            yield from (own for b in branches for own in _ranges(b, key, limits, given))
            return
        limits = _intersection(limits, _narrowing(step, key, given is None and limits[0] == 0))
    yield _intersection(limits, given)


def _narrowing(step: Any, key: str, is_unfiltered: bool) -> Any:
    if not isinstance(step, Mapping) or len(step) != 1:
        return None
    [(name, settings)] = step.items()
    settings = settings if isinstance(settings, Mapping) else {}
    match key, str(name).casefold().removeprefix("torch_"):
        case "band", "bandpass":
            return settings.get("low") or 0, settings.get("high") or math.inf
        case "band", "filter_bank" if settings.get("bands") or is_unfiltered:
            return _hull(settings.get("bands") or _USUAL_BANK)
        case "band", "band_covariance" if is_unfiltered:
            return WITHOUT_BAND
        case "band", "welch":
            return settings.get("within")
        case "window", "crop":
            return settings.get("window")
    return None


def _intersection(first: _Range, second: Any) -> _Range:
    return first if second is None else (max(first[0], second[0]), min(first[1], second[1]))


def _hull(ranges: Any) -> _Range:
    return float(min(own[0] for own in ranges)), float(max(own[1] for own in ranges))


def _text(span: _Range) -> str:
    return f"[{span[0]:g}, {span[1]:g}]"


def trait_text(trait: str, value: Any) -> str:
    """
    >>> trait_text("band", "[8, 32]"), trait_text("band", "[1, inf]"), trait_text("causal", False)
    ('8-32 Hz', 'above 1 Hz', 'not causal')
    """
    if trait == "causal":
        return "causal" if value else "not causal"
    if trait == "target_use" or value in (SEARCHED, UNFILTERED):
        return str(value)
    start, end = value.strip("[]").split(", ")
    if trait == "window":
        return f"{start} to {end} s"
    if start == "0" or end == "inf":
        return f"below {end} Hz" if start == "0" else f"above {start} Hz"
    return f"{start}-{end} Hz"
