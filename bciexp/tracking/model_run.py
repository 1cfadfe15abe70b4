"""The MLflow run of `bciexp fit`, which holds the model.

MLflow gets the model as a ``pyfunc``, its generic model format. The pyfunc includes a copy of
bciexp's code and a list of the libraries to install, so it works where bciexp is not installed.
"""

import re
import shutil
import tempfile
import uuid
import warnings
from collections.abc import Sequence
from importlib.metadata import PackageNotFoundError, requires, version
from pathlib import Path
from typing import Any

import numpy as np

from bciexp.datasets.subjects import subject_ranges
from bciexp.dsp.filters import sample_range
from bciexp.evaluation.splits import Split
from bciexp.findings import Finding
from bciexp.models.model import Model
from bciexp.paradigms.trials import Trials
from bciexp.pipeline.tree import Pipeline
from bciexp.results.scores import target_use
from bciexp.tracking.run_labels import as_texts, common_files, common_tags, flat_settings
from bciexp.tracking.run_record import KIND_TAG, MODEL_FOLDER, RunRecord, View
from bciexp.tracking.store import import_mlflow
from bciexp.tracking.tracker import Tracker
from bciexp.tracking.views import SCORES

_PATIENCE_S = 60  # extra wait for a slow store, because `fit` reports the run's id
# The requirements of bciexp that a model may do without.
_ONLY_FOR_TORCH = ("braindecode", "huggingface-hub", "safetensors", "torch")
_ONLY_IF_NAMED = ("moabb", "pyriemann")  # needed only if a step or a setting names them
_NEVER_NEEDED = ("optuna-dashboard",)


def log_model(
    tracker: Tracker,
    model: Model,
    trials: Trials,
    splits: Sequence[Split],
    findings: Sequence[Finding],
) -> str | None:
    """Log a fitted model, and return its run's id, if the store has taken it.

    ``splits`` are those of the experiment's evaluation. They decide the tag ``target_use``, which
    says what the pipeline uses of a test subject's data.
    """
    record = model.record
    pipeline = model.fitted.pipeline
    tracker.show(View(SCORES, record.experiment.metric))
    tags = common_tags(record, uses_unlabelled_test=model.fitted.adapts) | {
        KIND_TAG: "model",
        "pipeline": pipeline.name,
        "subjects": subject_ranges(list(trials.rows)),
        "target_use": target_use(pipeline, trials, splits),
        "controls": "not run",
        "verdict": "It was trained on all labelled trials, so it has no score.",
    }
    run = RunRecord(
        name=f"fit {pipeline.name}",
        key=uuid.uuid4().hex,
        status="FINISHED",
        params=as_texts(flat_settings(record.experiment, pipeline.name, record.pipeline)),
        metrics=record.measured,
        tags=tags,
        files={**common_files(record, findings), **_pyfunc_files(model)},
        dataset=(trials.dataset.name, trials.fingerprint),
    )
    return tracker.finish([run], patience_s=_PATIENCE_S).get(run.name)


def _pyfunc_files(model: Model) -> dict[str, bytes]:
    """Have MLflow write the ``pyfunc``, and return its files by their paths in the run."""
    mlflow = import_mlflow()
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*An input example")  # an example would be private EEG
        model_file = Path(scratch, "model.bciexp")
        model.save(model_file)
        code = Path(scratch, "bciexp")
        package = Path(__file__).parents[1]
        shutil.copytree(package, code, ignore=shutil.ignore_patterns("__pycache__"))
        mlflow.pyfunc.save_model(
            Path(scratch, MODEL_FOLDER),
            loader_module="bciexp.models.pyfunc",
            data_path=str(model_file),
            code_paths=[str(code)],
            signature=_signature(model),
            pip_requirements=_requirements(model.fitted.pipeline),
        )
        files = filter(Path.is_file, Path(scratch, MODEL_FOLDER).rglob("*"))
        return {file.relative_to(scratch).as_posix(): file.read_bytes() for file in files}


def _signature(model: Model) -> Any:
    """Describe the model for MLflow: trials in, labels out, and its prediction options."""
    from mlflow.models import ModelSignature
    from mlflow.types import ColSpec, ParamSchema, ParamSpec, Schema, TensorSpec

    n_samples = len(sample_range(model.window, model.sfreq))
    inputs = Schema([TensorSpec(np.dtype(float), (-1, len(model.channels), n_samples))])
    params = [
        ParamSpec("channels", "string", [], (-1,)),
        ParamSpec("sfreq", "double", float(model.sfreq)),
        ParamSpec("tmin", "double", np.nan),
        ParamSpec("session", "string", ""),
        ParamSpec("adapt", "boolean", False),
    ]
    signature = ModelSignature(inputs, Schema([ColSpec("string")]), ParamSchema(params))
    # This flag turns off MLflow's input check, which would refuse inputs that the model accepts:
    # other channels, longer trials, MNE's Epochs, or a mapping with calibration trials.
    signature._is_signature_from_type_hint = True
    return signature


def _requirements(pipeline: Pipeline) -> list[str]:
    """List the libraries that a model of this pipeline needs, at the installed versions."""
    try:
        lines = [line for line in requires("bciexp") or [] if "extra ==" not in line]
    except PackageNotFoundError:  # bciexp is not installed, so it has no metadata
        return []
    # A line such as "scikit_learn>=1.6" gives the name "scikit-learn".
    names = [re.split(r"[^\w.-]", line)[0].lower().replace("_", "-") for line in lines]
    unused = _unused_libraries(pipeline)
    # Drop a version suffix such as +cpu, because PyPI has no such build.
    return [f"{name}=={version(name).partition('+')[0]}" for name in names if name not in unused]


def _unused_libraries(pipeline: Pipeline) -> set[str]:
    """Name the requirements of bciexp that a model of this pipeline never imports."""
    unused = set(_NEVER_NEEDED)
    if not all(step.is_built_in or step.is_library for step in pipeline.all_steps):
        return unused  # a user's code may import anything
    if not pipeline.uses_device:
        unused.update(_ONLY_FOR_TORCH)
    # Searching the text finds a name at any depth of the settings. A false match does no harm.
    steps_text = " ".join(f"{step.name} {step.settings}" for step in pipeline.all_steps).casefold()
    unused.update(name for name in _ONLY_IF_NAMED if name not in steps_text)
    return unused
