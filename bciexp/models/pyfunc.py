"""A model as MLflow's ``pyfunc``."""

import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bciexp.dsp import Array
from bciexp.errors import DataError, listing
from bciexp.models.file import load_model, model_bytes
from bciexp.models.model import Model
from bciexp.tracking.store import quiet_mlflow
from bciexp.version import __version__


def pyfunc_files(model: Model) -> dict[str, bytes]:
    """The artifacts of a run, below ``model/``."""
    quiet_mlflow()
    from mlflow import pyfunc

    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "model.bciexp")).write_bytes(model_bytes(model))
        needs = [f"bciexp>={__version__}"]
        pyfunc.save_model(Path(folder, "model"), __name__, str(file), pip_requirements=needs)
        files = filter(Path.is_file, Path(folder, "model").rglob("*"))
        return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


class _Predictor:
    def __init__(self, model: Model) -> None:
        self.model = model

    def predict(self, model_input: Any, params: Any = None) -> Array:
        """From raw trials, or a mapping of ``trials``, ``calibration`` and `Model`'s keywords."""
        given = dict(model_input) if isinstance(model_input, Mapping) else {"trials": model_input}
        if "trials" not in given:
            raise DataError(f"the input has {listing(given)}. Put the trials under 'trials'")
        trials, calibration = given.pop("trials"), given.pop("calibration", None)
        model = self.model if calibration is None else self.model.calibrate(calibration, **given)
        return model.predict(trials, **given)


def _load_pyfunc(path: str) -> _Predictor:
    """MLflow calls this by name, from stored models too."""
    return _Predictor(load_model(path))
