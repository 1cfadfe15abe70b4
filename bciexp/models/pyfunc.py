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
        """Predict the labels of trials.

        ``model_input`` is an array of raw trials, or a mapping with the key ``trials``. A mapping
        may also hold ``calibration`` trials, their ``calibration_labels``, and keywords of
        `Model.predict`. Those keywords may be given in ``params`` instead.
        """
        from mlflow import MlflowException

        class Refusal(MlflowException, DataError):
            """A `DataError` that MLflow's server passes on. It hides other errors' messages."""

        request = dict(model_input) if isinstance(model_input, Mapping) else {"trials": model_input}
        try:
            return self._predict(self._without_defaults(params or {}) | request)
        except DataError as error:
            raise Refusal.invalid_parameter_value(str(error)) from None

    def _without_defaults(self, params: Mapping[str, Any]) -> dict[str, Any]:
        """Drop the defaults of the logged signature, which MLflow fills in for omitted params."""
        defaults = {"channels": [], "sfreq": self.model.sfreq, "session": "", "adapt": False}

        def is_default(name: str, value: Any) -> Any:
            # The default of tmin is NaN, which `==` cannot detect.
            return math.isnan(value) if name == "tmin" else value == defaults.get(name)

        return {name: value for name, value in params.items() if not is_default(name, value)}

    def _predict(self, keywords: dict[str, Any]) -> Array:
        if "trials" not in keywords:
            raise DataError(f"the input has {listing(keywords)}. Put the trials under 'trials'")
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
    # A logged model includes a copy of bciexp, which MLflow puts first on sys.path. If this process
    # had already imported its own bciexp, remove the logged copy from the path. Otherwise new
    # worker processes would import a different version than their parent.
    logged_copy = Path(path).parents[1] / "code"
    if not Path(__file__).is_relative_to(logged_copy):
        sys.path[:] = [folder for folder in sys.path if Path(folder) != logged_copy]
    return _Predictor(load_model(path))
