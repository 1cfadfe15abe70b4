"""How a fold ended."""

import traceback
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from bciexp.errors import FATAL
from bciexp.evaluation.history import History
from bciexp.evaluation.prediction import Prediction


@dataclass(frozen=True, eq=False)
class Outcome:
    """One pipeline on one fold: a prediction, or else the error that took its place.

    Attributes
    ----------
    curves : for a network, values by epoch
    details : for an experiment's `examined` fold, what `details` found
    """

    prediction: Prediction | None = None
    error: str = ""
    traceback: str = ""
    warnings: tuple[str, ...] = ()
    search: History | None = None
    device: str = "cpu"
    curves: Mapping[str, Sequence[float]] = field(default_factory=dict)
    details: Mapping[str, Any] | None = None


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


def described(error: BaseException) -> str:
    """An error on one line."""
    return f"{type(error).__name__}: {' '.join(str(error).split())[:500]}"
