"""A model as the artifacts of an MLflow run."""

import tempfile
from pathlib import Path

from bciexp.models.model import Model
from bciexp.tracking.store import quiet_mlflow
from bciexp.version import __version__

_LOADER = "bciexp.models.pyfunc"


def pyfunc_files(model: Model) -> dict[str, bytes]:
    """The artifacts of a run, below ``model/``."""
    quiet_mlflow()
    from mlflow import pyfunc

    with tempfile.TemporaryDirectory() as folder:
        model.save(file := Path(folder, "model.bciexp"))
        needs = [f"bciexp>={__version__}"]
        pyfunc.save_model(Path(folder, "model"), _LOADER, str(file), pip_requirements=needs)
        files = filter(Path.is_file, Path(folder, "model").rglob("*"))
        return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}
