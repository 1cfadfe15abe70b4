"""EEG brain-computer-interface experiments, scored honestly and fast."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bciexp.errors import BciexpError
from bciexp.version import __version__ as __version__

if TYPE_CHECKING:
    from bciexp.experiment.classifier import PipelineClassifier
    from bciexp.experiment.fit import fit_model
    from bciexp.experiment.run import run_experiment
    from bciexp.experiment.tune import tune_experiment
    from bciexp.models.model import Model, load_model
    from bciexp.report.public import Results, Winners

__all__ = [
    "BciexpError",
    "Model",
    "PipelineClassifier",
    "Results",
    "Winners",
    "fit_model",
    "load_model",
    "run_experiment",
    "tune_experiment",
]

# Imported on first use, so that `bciexp --help` does not wait for SciPy.
_DEFERRED = {
    "run_experiment": "bciexp.experiment.run",
    "tune_experiment": "bciexp.experiment.tune",
    "fit_model": "bciexp.experiment.fit",
    "load_model": "bciexp.models.model",
    "Model": "bciexp.models.model",
    "PipelineClassifier": "bciexp.experiment.classifier",
    "Results": "bciexp.report.public",
    "Winners": "bciexp.report.public",
}


def __getattr__(name: str) -> Any:
    if name in _DEFERRED:
        return getattr(import_module(_DEFERRED[name]), name)
    raise AttributeError(f"module 'bciexp' has no attribute {name!r}")
