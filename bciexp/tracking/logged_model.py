"""A model's run, with the files of a ``pyfunc`` that works where bciexp is not installed."""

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

from bciexp.dsp.filters import sample_range
from bciexp.evaluation.splits import Split
from bciexp.models.model import Model
from bciexp.paradigms.trials import Trials
from bciexp.tracking.descriptions import common_files, common_tags, declared_use
from bciexp.tracking.params import pipeline_params
from bciexp.tracking.run_record import KIND_TAG, RunRecord
from bciexp.tracking.run_record import MODEL_FOLDER as NAME
from bciexp.tracking.store import import_mlflow

_LOADER = "bciexp.models.pyfunc"
_ONLY_FOR_TORCH = ("braindecode", "huggingface-hub", "safetensors", "torch")
_ONLY_BY_NAME = ("moabb", "pyriemann")
_NEVER = ("optuna-dashboard",)


def model_record(
    model: Model, trials: Trials, splits: Sequence[Split], notes: list[str]
) -> RunRecord:
    """The run of `bciexp fit`. ``splits`` are those of the experiment's evaluation."""
    about, fitted = model.about, model.fitted
    tags = common_tags(about, fitted.adapts) | {
        KIND_TAG: "model",
        "pipeline": fitted.pipeline.name,
        "target_use": declared_use(fitted.pipeline, trials, splits),
        "controls": "not run",
        "verdict": "It was trained on all labelled trials, so it has no score.",
    }
    return RunRecord(
        name=f"fit {fitted.pipeline.name}",
        key=uuid.uuid4().hex,
        status="FINISHED",
        params=pipeline_params(about["experiment"], fitted.pipeline, about["pipeline"]),
        metrics=about["measured"],
        tags=tags,
        files={**common_files(about, notes), **_pyfunc_files(model)},
        dataset=(trials.dataset.name, trials.fingerprint),
    )


def _pyfunc_files(model: Model) -> dict[str, bytes]:
    """The artifacts of a run, below ``model/``."""
    mlflow = import_mlflow()
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*An input example")  # it would be a person's recording
        model.save(file := Path(folder, "model.bciexp"))
        code, bytecode = Path(folder, "bciexp"), shutil.ignore_patterns("__pycache__")
        shutil.copytree(Path(__file__).parents[1], code, ignore=bytecode)
        mlflow.pyfunc.save_model(
            Path(folder, NAME),
            _LOADER,
            str(file),
            code_paths=[str(code)],
            signature=_signature(model),
            pip_requirements=_requirements(model),
        )
        files = filter(Path.is_file, Path(folder, NAME).rglob("*"))
        return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def _signature(model: Model) -> Any:
    """From trials by channels by samples to a label for each. The params are `Model`'s keywords."""
    from mlflow.models import ModelSignature
    from mlflow.types import ColSpec, ParamSchema, ParamSpec, Schema, TensorSpec

    shape = -1, len(model.channels), len(sample_range(model.window, model.sfreq))
    params = [
        ParamSpec("channels", "string", [], (-1,)),
        ParamSpec("sfreq", "double", float(model.sfreq)),
        ParamSpec("tmin", "double", np.nan),
        ParamSpec("session", "string", ""),
        ParamSpec("adapt", "boolean", False),
    ]
    inputs = Schema([TensorSpec(np.dtype(float), shape)])
    signature = ModelSignature(inputs, Schema([ColSpec("string")]), ParamSchema(params))
    # This leaves the input to the model's own checks. MLflow's would refuse all but that shape:
    # other channels, a margin around the window, MNE's Epochs, a mapping with calibration trials.
    signature._is_signature_from_type_hint = True
    return signature


def _requirements(model: Model) -> list[str]:
    """What bciexp needs for this model, at the versions that fitted it."""
    pipeline = model.fitted.pipeline
    named = " ".join(f"{step.name} {step.settings}" for step in pipeline.all_steps).casefold()
    is_foreign = any(not (step.is_ours or step.is_library) for step in pipeline.all_steps)
    unused = {*_NEVER, *(name for name in _ONLY_BY_NAME if name not in named and not is_foreign)}
    unused |= set() if pipeline.uses_device or is_foreign else set(_ONLY_FOR_TORCH)
    try:
        lines = [line for line in requires("bciexp") or [] if "extra ==" not in line]
    except PackageNotFoundError:  # it runs from a folder, so its needs are not on record
        return []
    names = (re.split(r"[^\w.-]", line)[0].lower().replace("_", "-") for line in lines)
    # A local label such as +cpu names a build that the usual index lacks.
    return [f"{name}=={version(name).partition('+')[0]}" for name in names if name not in unused]
