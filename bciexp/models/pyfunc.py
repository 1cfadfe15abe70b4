"""A `Model` as MLflow's ``pyfunc``, so that MLflow can load and serve a logged model.

Logged models name this module and its function `_load_pyfunc`, so neither may be renamed.
"""

import math
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bciexp.dsp import Array
from bciexp.errors import DataError, listing
from bciexp.models.model import Model, load_model


class _Predictor:
    """Translates MLflow's call of ``predict`` into calls of a `Model`."""

    def __init__(self, model: Model) -> None:
        self.model = model

    def predict(self, model_input: Any, params: Any = None) -> Array:
        """Label raw trials, or a mapping with ``trials`` and the keywords of `Model.predict`.

        The mapping may also have ``calibration`` trials, and their ``calibration_labels``. The
        keywords may be given as ``params`` instead.
        """
        from mlflow import MlflowException

        class Refusal(MlflowException, DataError):
            """MLflow's server shows a client the message only of an MlflowException."""

        request = dict(model_input) if isinstance(model_input, Mapping) else {"trials": model_input}
        try:
            return self._predict(self._without_defaults(params or {}) | request)
        except DataError as error:
            raise Refusal.invalid_parameter_value(str(error)) from None

    def _without_defaults(self, params: Mapping[str, Any]) -> dict[str, Any]:
        """Drop the placeholders that MLflow fills in for omitted parameters."""
        defaults = {"channels": [], "sfreq": self.model.sfreq, "session": "", "adapt": False}

        def is_placeholder(name: str, value: Any) -> Any:
            return math.isnan(value) if name == "tmin" else value == defaults.get(name)

        return {name: value for name, value in params.items() if not is_placeholder(name, value)}

    def _predict(self, request: dict[str, Any]) -> Array:
        if "trials" not in request:
            raise DataError(f"the input has {listing(request)}. Put the trials under 'trials'")
        keywords = dict(request)
        trials = keywords.pop("trials")
        calibration = keywords.pop("calibration", None)
        labels = keywords.pop("calibration_labels", None)
        adapt = keywords.pop("adapt", None)
        model = self.model
        if calibration is not None:
            model = model.calibrate(calibration, labels, **keywords)
        elif labels is not None:
            raise DataError(
                "the input has calibration_labels. Put their trials under 'calibration'"
            )
        return model.predict(trials, adapt=adapt, **keywords)


def _load_pyfunc(path: str) -> _Predictor:
    """Load a logged model's file. MLflow calls this function by its name."""
    # MLflow has put the copy of bciexp that was logged with the model first on sys.path. If this
    # process runs another copy, remove that entry, or new worker processes would import from it.
    logged_copy = Path(path).parents[1] / "code"
    if not Path(__file__).is_relative_to(logged_copy):
        sys.path[:] = [folder for folder in sys.path if Path(folder) != logged_copy]
    return _Predictor(load_model(path))
