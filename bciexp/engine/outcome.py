"""The result of one fold or study, as it goes from a worker to the cache and the result tables."""

import traceback
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from bciexp.errors import FATAL, described
from bciexp.online.replay import Replayed
from bciexp.pipeline.prediction import Prediction
from bciexp.tuning.history import History


@dataclass(frozen=True, eq=False)
class Outcome:
    """What one pipeline gave on one fold: a prediction, or the error that took its place.

    The outcome of a study has a search, and no prediction.

    Attributes
    ----------
    warnings : the first line of each Python warning that was raised
    search : the study that chose the pipeline's settings, if it has a search
    curves : a network's training curves, each with a value for every epoch
    details : the latency and the CSP patterns. Only one fold of an experiment has them.
    occlusion : the electrodes and moments that the pipeline relies on. Only a few folds have it.
    members : the search and the curves of each member of an ensemble, by its name
    calibration_only : in a fold with calibration trials, what a model of those alone predicts
    replay : the test runs decoded as a stream, if the experiment asks for that and it succeeded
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
    calibration_only: Prediction | None = None
    replay: Replayed | None = None

    @property
    def searches(self) -> list[History]:
        """The pipeline's study, or the studies of an ensemble's members."""
        return [outcome.search for outcome in (self, *self.members.values()) if outcome.search]


def attempt(compute: Callable[[], Outcome]) -> Outcome:
    """Call a function, and put its exception and its warnings into the outcome.

    So a pipeline's failure ends only its own fold, and not the experiment.
    """
    with warnings.catch_warnings(record=True, action="always") as caught:
        for category in (DeprecationWarning, PendingDeprecationWarning, ResourceWarning):
            warnings.simplefilter("ignore", category)
        # torch tells of a padded copy in every network with an even kernel; users cannot act on it.
        warnings.filterwarnings("ignore", "Using padding='same'")
        try:
            outcome = compute()
        except FATAL:
            raise
        except Exception as error:
            outcome = Outcome(error=described(error), traceback=traceback.format_exc())
    first_lines = [str(item.message).strip().partition("\n")[0].rstrip(":") for item in caught]
    return replace(outcome, warnings=tuple(dict.fromkeys([*outcome.warnings, *first_lines])))
