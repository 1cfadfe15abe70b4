"""The result of one fold, or of one hyperparameter search (a *study*), as a worker returns it."""

import traceback
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from bciexp.code_files import located
from bciexp.errors import FATAL
from bciexp.online.replay import Replayed
from bciexp.pipeline.prediction import Prediction
from bciexp.tuning.history import History


@dataclass(frozen=True, eq=False)
class Outcome:
    """The result of one pipeline on one fold: either a prediction or an error.

    For a study on its own, outside any fold, only ``search`` is set in place of a prediction.

    Attributes
    ----------
    warnings : the first line of each Python warning that was raised
    search : the history of the study that chose the hyperparameters, if the pipeline is tuned
    curves : a network's training curves, each with a value for every epoch
    details : the single-trial latency and the scalp patterns, if this fold measured them
    occlusion : how hiding electrodes or moments changes the scores, if this fold measured that
    members : the search and the curves of each member of an ensemble, by its name. Any studies
        that came before a tuned pipeline's last one are listed as members too.
    calibration_only : the prediction of a model trained only on the test subject's calibration data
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
        """The pipeline's study, and the studies of its members."""
        return [outcome.search for outcome in (self, *self.members.values()) if outcome.search]


def attempt(compute: Callable[[], Outcome]) -> Outcome:
    """Call a function, and put its exception and its warnings into the outcome.

    A pipeline's failure thus ends only its own fold, and not the experiment.
    """
    with warnings.catch_warnings(record=True, action="always") as caught:
        for category in (DeprecationWarning, PendingDeprecationWarning, ResourceWarning):
            warnings.simplefilter("ignore", category)
        # torch warns of this in every network with an even kernel, and users cannot act on it.
        warnings.filterwarnings("ignore", "Using padding='same'")
        try:
            outcome = compute()
        except FATAL:
            raise
        except Exception as error:
            outcome = Outcome(error=located(error), traceback=traceback.format_exc())
    first_lines = [str(item.message).strip().partition("\n")[0].rstrip(":") for item in caught]
    distinct_warnings = tuple(dict.fromkeys([*outcome.warnings, *first_lines]))
    return replace(outcome, warnings=distinct_warnings)
