"""The model file: a zip archive of ``model.json``, arrays and skops archives."""

import io
import json
import warnings
import zipfile
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from bciexp.data.archive import most_unpacked
from bciexp.dsp import Array
from bciexp.dsp.filters import sample_range
from bciexp.errors import BciexpError, InstallError, SettingError, cause_of
from bciexp.models.decoder import Decoder
from bciexp.models.manifest import TreeReader, tree_values
from bciexp.models.migration import migrated
from bciexp.models.pooling import TrainingSets
from bciexp.models.state import Parts
from bciexp.outputs import MODEL
from bciexp.paradigms.layout import Layout
from bciexp.pipeline.library import full_name
from bciexp.pipeline.rows import CuedRun

FORMAT = 3


def write_model(decoder: Decoder, about: Mapping[str, Any], path: Path) -> None:
    parts, probe = Parts(), None
    with suppress(Exception):  # some estimators refuse trials that are unlike any they have seen
        probe = _noise_scores(decoder).tolist()
    manifest = {
        "format": FORMAT,
        **tree_values(decoder.fitted, parts),
        "layout": asdict(decoder.layout),
        "classes": decoder.classes,
        "seed": decoder.seed,
        "amplitude": decoder.amplitude,
        "training": decoder.training and decoder.training.values(parts),
        "n_labelled": decoder.n_labelled,
        "always_adapts": decoder.always_adapts,
        "probe": probe,
        "about": _without_names(about),
    }
    stream, text = io.BytesIO(), json.dumps(_without_folders(manifest), indent=1)
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in {"model.json": text.encode(), **parts}.items():
            archive.writestr(name, content)
    MODEL.write(path, stream.getvalue())


def _without_names(about: Mapping[str, Any]) -> dict[str, Any]:
    """A model is passed on, so it says neither whose recordings trained it nor where they are."""
    experiment = about["experiment"]
    dataset = {
        key: value
        for key, value in experiment["dataset"].items()
        if key not in ("root", "subjects") and not _is_absolute(value)
    }
    kept = {key: value for key, value in about.items() if key != "reading"}
    kept["experiment"] = experiment | {"dataset": dataset}
    if "tuning" in experiment:
        kept["experiment"]["tuning"] = experiment["tuning"] | {"storage": None}
    return kept


def _without_folders(value: Any, key: str = "") -> Any:
    """Of a folder of pretrained weights only the name is kept, as the model has its own."""
    if isinstance(value, Mapping):
        return {name: _without_folders(item, name) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_without_folders(item) for item in value]
    return Path(value).name if key == "pretrained" and _is_absolute(value) else value


def _is_absolute(value: Any) -> bool:
    return isinstance(value, str) and Path(value).is_absolute()


def read_model(file: Path, own: Sequence[Any], device: str) -> tuple[Decoder, dict[str, Any]]:
    """The decoder, and what the file says about it."""
    try:
        manifest, parts = migrated(*_read(file))
        classes, about = tuple(manifest["classes"]), dict(manifest["about"])
        reader = TreeReader(parts, {full_name(item): item for item in own}, device, classes)
        layout = TypeAdapter(Layout).validate_python(manifest["layout"])
        seed, amplitude = int(manifest["seed"]), float(manifest["amplitude"])
        sets = TrainingSets.read(manifest["training"], parts) if manifest.get("training") else None
        state = sets, int(manifest.get("n_labelled", 0)), bool(manifest["always_adapts"])
        decoder = Decoder(reader.read(manifest), layout, classes, seed, amplitude, *state)
        is_same = manifest["probe"] is None or _scores_as_saved(decoder, manifest["probe"])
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
    if not is_same:
        versions = ", ".join(f"{k} {v}" for k, v in about.get("versions", {}).items())
        raise BciexpError(
            f"{file} no longer gives the scores that it was saved with. Fit it again, or install "
            f"what it was fitted with: {versions}"
        )
    return decoder, about


def _read(file: Path) -> tuple[dict[str, Any], Parts]:
    with zipfile.ZipFile(file) as archive:
        if sum(item.file_size for item in archive.filelist) > most_unpacked():
            raise ValueError("it is far too large")
        manifest = json.loads(archive.read("model.json"))
        if manifest["format"] > FORMAT:
            cause = f"has the model format {manifest['format']}, which is newer than {FORMAT}"
            raise BciexpError(f"{cause}. Upgrade bciexp")
        return manifest, {name: archive.read(name) for name in archive.namelist()}


def _scores_as_saved(decoder: Decoder, saved: list[list[float]]) -> bool:
    expected, found = np.array(saved, float), _noise_scores(decoder)
    return found.shape == expected.shape and np.allclose(
        found, expected, rtol=1e-2, atol=1e-2, equal_nan=True
    )


def _noise_scores(decoder: Decoder) -> Array:
    """The scores of fixed noise, which reveal a library that has changed under the model."""
    layout, count = decoder.layout, 4
    span = sample_range(decoder.fitted.pipeline.span, layout.sfreq)
    # NumPy keeps the stream of this older generator the same in every version.
    noise = np.random.RandomState(0).normal(0, 10, (count, len(layout.channels), len(span)))
    rows = decoder.rows([CuedRun(noise, [-span.start] * count, layout.sfreq)])
    with warnings.catch_warnings(action="ignore"):
        return decoder.walk().predict(decoder.fitted, rows).scores
