"""Converts experiments that an earlier release stored, so that they mean what they meant then.

An experiment that bciexp wrote, as in ``best.yaml``, lists every setting that its release had.
Later settings are added here, with the values that reproduce the old behaviour. A hand-written file
is left alone, and gets the current defaults. A folder of results has an ``about.json``, which holds
the experiment among other facts; the two ``*_about`` functions are for that file.
"""

from collections.abc import Mapping
from typing import Any, Final

EXPERIMENT_FORMAT: Final = 2  # what this release writes

# In format 1, these evaluations had no setting `by` (the unit to sample). They drew single trials
# at random, except that ERP learning curves took the trials in time order.
_EVALUATIONS_BY_TRIAL = ("subsampling", "learning_curve")


def current_experiment(values: Mapping[str, Any]) -> Mapping[str, Any]:
    """Add the settings that a stored experiment of format 1 lacks. Return any other as it is."""
    # bciexp always writes both of these keys, which a hand-written file hardly ever does.
    is_stored = {"shuffle_labels", "seed"} <= values.keys()
    if not is_stored or values.get("format") != 1:
        return values
    current = dict(values)
    paradigm = values.get("paradigm")
    if isinstance(paradigm, Mapping):
        current["paradigm"] = {"causal": False, **paradigm}
    evaluation = values.get("evaluation")
    if isinstance(evaluation, Mapping) and evaluation.get("name") in _EVALUATIONS_BY_TRIAL:
        is_erp = isinstance(paradigm, Mapping) and paradigm.get("name") == "erp"
        keeps_time_order = is_erp and evaluation["name"] == "learning_curve"
        current["evaluation"] = {"by": "time" if keeps_time_order else "trial", **evaluation}
    datasets = values.get("dataset")
    if isinstance(datasets, list):
        current["dataset"] = list(map(_current_dataset, datasets))
    elif datasets:
        current["dataset"] = _current_dataset(datasets)
    return current


def current_experiment_in_about(values: Mapping[str, Any]) -> Mapping[str, Any]:
    """Convert the experiment inside an ``about.json``, which also says how it was judged.

    Format 1 ranked by accuracy, compared by the t-test, and ran no controls for artefacts.
    """
    return {"metric": "accuracy", "test": "t", "controls": [], **current_experiment(values)}


def current_about(about: Mapping[str, Any]) -> Mapping[str, Any]:
    """Add ``conditions``, the columns that group the scores, to an old ``about.json``."""
    return {"conditions": [], **about}


def _current_dataset(entry: Any) -> Any:
    """Add the settings that reproduce how format 1 read a dataset.

    Format 1 kept bad channels and bad trials, and took MOABB's Kalunga2016 to be in volts.
    """
    name = str(entry.get("name")) if isinstance(entry, Mapping) else ""
    if name == "files":
        return {"bad_channels": "keep", "bad_trials": "keep", **entry}
    if not name.startswith("moabb:"):
        return entry
    if name == "moabb:Kalunga2016" and not entry.get("unit"):
        entry = {**entry, "unit": "V"}
    return {"bad_channels": "keep", **entry}
