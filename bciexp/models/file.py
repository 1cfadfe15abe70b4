"""The model file: a zip archive of ``model.json``, arrays and skops archives."""

import io
import json
import os
import warnings
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from bciexp.atomic import replace_file
from bciexp.dsp import Array
from bciexp.dsp.filters import sample_range
from bciexp.errors import BciexpError, InstallError, SettingError, cause_of
from bciexp.evaluation.chain import Chain
from bciexp.io.archive import most_unpacked
from bciexp.models.model import Model
from bciexp.models.state import Parts, fitted_state, needs_code, restored
from bciexp.neural.devices import check_spelling, find_devices
from bciexp.paradigms.layout import Layout
from bciexp.serialising import is_json
from bciexp.settings import check_settings, context_of, settings_of
from bciexp.steps import STEPS
from bciexp.steps.pipeline import Pipeline
from bciexp.steps.recipe import Recipe

FORMAT = 1


def write_model(model: Model, path: Path) -> None:
    try:
        replace_file(path, model_bytes(model))
    except OSError as error:
        raise BciexpError(
            f"cannot write {path}: {error.strerror}. Choose another --model"
        ) from None


def model_bytes(model: Model) -> bytes:
    chain, pipeline, parts = model._chain, model._chain.pipeline, Parts()
    fitted = iter(chain.fitted)
    steps = []
    for index, recipe in enumerate(pipeline.steps):
        steps.append(step := _described(recipe))
        if recipe.scope == "fitted" or not recipe.is_step:
            estimator = next(fitted) if recipe.scope == "fitted" else recipe.source
            step["state"] = fitted_state(estimator, f"step{index}", parts)
            if recipe.is_step:
                context = context_of(recipe.source) - {"device", "on_epoch"}
                step["context"] = {name: getattr(estimator, name) for name in context}
    manifest = {
        "format": FORMAT,
        "name": pipeline.name,
        "band": pipeline.band,
        "window": pipeline.window,
        "layout": asdict(chain.layout),
        "classes": chain.classes,
        "steps": steps,
        "references": {index: matrix.tolist() for index, matrix in chain.references.items()},
        "amplitude": model._amplitude,
        "probe": _probe(chain).tolist(),
        "about": model.about,
    }
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in {
            "model.json": json.dumps(manifest, indent=1).encode(),
            **parts,
        }.items():
            archive.writestr(name, content)
    return stream.getvalue()


def load_model(
    path: str | os.PathLike[str], *, own: Sequence[Any] = (), device: str = "cpu"
) -> Model:
    """Open a saved model. Nothing in the file is unpickled or run.

    Parameters
    ----------
    own : your classes or ``nn.Module`` instances that the model was fitted with
    device : for torch, as in `run_experiment`
    """
    file, device = Path(path).expanduser(), check_spelling(device)
    try:
        manifest, parts = _read(file)
        chain = _chain(manifest, parts, {_name(item): item for item in own}, device)
        expected, found = np.array(manifest["probe"], float), _probe(chain)
        model = Model(chain, float(manifest["amplitude"]), dict(manifest["about"]))
    except InstallError:
        raise
    except OSError as error:
        raise BciexpError(
            f"cannot read the model {file}: {error.strerror or error}. Check the path"
        ) from None
    except Exception as error:  # a damaged file can make any of this raise anything
        if isinstance(error, BciexpError) and not isinstance(error, SettingError):
            raise BciexpError(f"{file} {error}") from None
        raise BciexpError(
            f"{file} is damaged or no bciexp model ({cause_of(error)}). Copy or fit it again"
        ) from None
    if found.shape != expected.shape or not np.allclose(
        found, expected, 1e-2, 1e-2, equal_nan=True
    ):
        versions = ", ".join(f"{k} {v}" for k, v in model.about.get("versions", {}).items())
        raise BciexpError(
            f"{file} no longer gives the scores that it was saved with. Fit it again, or install "
            f"what it was fitted with: {versions}"
        )
    return model


def _read(file: Path) -> tuple[dict[str, Any], Parts]:
    with zipfile.ZipFile(file) as archive:
        if sum(item.file_size for item in archive.filelist) > most_unpacked():
            raise ValueError("it is far too large")
        manifest = json.loads(archive.read("model.json"))
        if manifest["format"] > FORMAT:
            cause = f"has the model format {manifest['format']}, which is newer than {FORMAT}"
            raise BciexpError(f"{cause}. Upgrade bciexp")
        return manifest, {name: archive.read(name) for name in archive.namelist()}


def _described(recipe: Recipe) -> dict[str, Any]:
    if not recipe.is_step:
        return {"name": recipe.name}
    named = recipe.name in STEPS and STEPS[recipe.name] is recipe.source
    return {
        "name": recipe.name,
        "class": None if named else _name(recipe.source),
        "settings": {key: value for key, value in recipe.settings.items() if is_json(value)},
        "code": {key: _name(value) for key, value in recipe.settings.items() if not is_json(value)},
    }


def _chain(manifest: Mapping[str, Any], parts: Parts, own: Mapping[str, Any], device: str) -> Chain:
    steps = manifest["steps"]
    needed = [n for step in steps for n in (step.get("class"), *step.get("code", {}).values()) if n]
    if missing := [name for name in needed if name not in own]:
        raise needs_code(missing)
    recipes, fitted = [], []
    for step in steps:
        if "settings" not in step:
            estimator = restored(None, step["state"], parts, list(own))
            recipes.append(recipe := Recipe(step["name"], estimator))
        else:
            cls = own[step["class"]] if step["class"] else STEPS[step["name"]]
            given = step["settings"] | {key: own[name] for key, name in step["code"].items()}
            recipes.append(
                recipe := Recipe(step["name"], cls, check_settings(settings_of(cls), given))
            )
            if recipe.scope == "fitted":
                where = {"device": find_devices(device)[0]} if recipe.uses_device else {}
                unfitted = cls(**recipe.settings, **step["context"], **where)
                estimator = restored(unfitted, step["state"], parts, list(own))
        fitted += [estimator] if recipe.scope == "fitted" else []
    band = manifest["band"] and tuple(manifest["band"])
    return Chain(
        Pipeline(manifest["name"], tuple(recipes), band, tuple(manifest["window"])),
        TypeAdapter(Layout).validate_python(manifest["layout"]),
        tuple(manifest["classes"]),
        fitted,
        {int(index): np.array(matrix, float) for index, matrix in manifest["references"].items()},
    )


def _probe(chain: Chain) -> Array:
    """The scores of fixed noise, which reveal a library that has changed under the model."""
    span, count = sample_range(chain.pipeline.window, chain.layout.sfreq), 4
    # NumPy keeps the stream of this older generator the same in every version.
    noise = np.random.RandomState(0).normal(0, 10, (count, len(chain.layout.channels), len(span)))
    with warnings.catch_warnings(action="ignore"):
        return chain.predict(chain.cut(noise, [-span.start] * count))[1]


def _name(item: Any) -> str:
    named = item if hasattr(item, "__qualname__") else type(item)
    return f"{named.__module__}.{named.__name__}"
