"""A model as MLflow's ``pyfunc``. Stored models name this module, so it never moves."""

import math
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bciexp.dsp import Array
from bciexp.errors import DataError, listing
from bciexp.models.model import Model, load_model


class _Predictor:
    def __init__(self, model: Model) -> None:
        self.model = model

    def predict(self, model_input: Any, params: Any = None) -> Array:
        """From raw trials, or a mapping of ``trials`` and `Model`'s keywords.

        That may also have ``calibration`` trials, and their ``calibration_labels``. The keywords
        may be ``params`` instead.
        """
        from mlflow import MlflowException

        class Refusal(MlflowException, DataError):
            """A server passes on the message only of MLflow's own errors."""

        given = dict(model_input) if isinstance(model_input, Mapping) else {"trials": model_input}
        try:
            return self._predict(self._without_defaults(params or {}) | given)
        except DataError as error:
            raise Refusal.invalid_parameter_value(str(error)) from None

    def _without_defaults(self, params: Mapping[str, Any]) -> dict[str, Any]:
        """MLflow fills in the signature's defaults, which stand for no keyword."""
        defaults = {"channels": [], "sfreq": self.model.sfreq, "session": "", "adapt": False}
        return {
            name: value
            for name, value in params.items()
            if not (math.isnan(value) if name == "tmin" else value == defaults.get(name))
        }

    def _predict(self, given: dict[str, Any]) -> Array:
        if "trials" not in given:
            raise DataError(f"the input has {listing(given)}. Put the trials under 'trials'")
        trials, calibration = given.pop("trials"), given.pop("calibration", None)
        model, labels = self.model, given.pop("calibration_labels", None)
        adapt = given.pop("adapt", None)
        if calibration is not None:
            model = model.calibrate(calibration, labels, **given)
        elif labels is not None:
            raise DataError(
                "the input has calibration_labels. Put their trials under 'calibration'"
            )
        return model.predict(trials, adapt=adapt, **given)


def _load_pyfunc(path: str) -> _Predictor:
    """MLflow calls this by name, from stored models too."""
    # MLflow has put the model's copy of bciexp first. If another is in use, workers must get that.
    if not Path(__file__).is_relative_to(copy := Path(path).parents[1] / "code"):
        sys.path[:] = [folder for folder in sys.path if Path(folder) != copy]
    return _Predictor(load_model(path))
