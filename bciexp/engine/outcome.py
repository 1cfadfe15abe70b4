"""How a fold ended."""

import traceback
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from bciexp.errors import FATAL, described
from bciexp.online.replayed import Replayed
from bciexp.pipeline.prediction import Prediction
from bciexp.tuning.history import History


@dataclass(frozen=True, eq=False)
class Outcome:
    """One pipeline on one fold: a prediction, or else the error that took its place.

    Attributes
    ----------
    curves : for a network, values by epoch
    details : for an experiment's `detailed_fold`, what `details` found
    occlusion : for a few folds, what `fold_occlusion` found
    members : for an ensemble, the search and the curves of each member, by its name
    alone : with calibration trials, the prediction of a model of them alone
    replay : its test runs as a stream, if they were to be replayed and that succeeded
    """

    prediction: Prediction | None = None
    error: str = ""
    traceback: str = ""
    warnings: tuple[str, ...] = ()
    search: History | None = None
    device: str = "cpu"
    curves: Mapping[str, Sequence[float]] = field(default_factory=dict)
    details: Mapping[str, Any] | None = None
    occlusion: Mapping[str, Any] | None = None
    members: Mapping[str, "Outcome"] = field(default_factory=dict)
    alone: Prediction | None = None
    replay: Replayed | None = None

    @property
    def searches(self) -> list[History]:
        """Its own study, or those of its members."""
        return [own.search for own in (self, *self.members.values()) if own.search]


def attempt(work: Callable[[], Outcome]) -> Outcome:
    """Run a fold. A pipeline's failure ends only that fold, and its warnings are kept."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        for category in (DeprecationWarning, PendingDeprecationWarning, ResourceWarning):
            warnings.simplefilter("ignore", category)
        # torch tells of a padded copy in every network with an even kernel; users cannot act on it.
        warnings.filterwarnings("ignore", "Using padding='same'")
        try:
            outcome = work()
        except FATAL:
            raise
        except Exception as error:
            outcome = Outcome(error=described(error), traceback=traceback.format_exc())
    messages = (str(warning.message).strip().partition("\n")[0].rstrip(":") for warning in caught)
    return replace(outcome, warnings=tuple(dict.fromkeys([*outcome.warnings, *messages])))
