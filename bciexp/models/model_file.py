"""The model file: a zip archive of ``model.json``, NumPy arrays and skops archives.

``model.json`` holds the fitted pipeline and the model's other fields, and refers to the other zip
members (the *parts*) by name. Nothing is ever unpickled.

Under "probe" it also holds the model's scores for fixed noise. Loading recomputes them, to detect a
library update that changes the model's output.
"""

import io
import json
import logging
import warnings
import zipfile
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from bciexp.code_files import line_of, located
from bciexp.code_trace import trace_code
from bciexp.data.archive import most_unpacked
from bciexp.dsp import Array
from bciexp.dsp.filters import sample_range
from bciexp.errors import BciexpError, InstallError, SettingError, cause_of, joined
from bciexp.hashing import digest
from bciexp.migrations.model_files import MODEL_FORMAT, current_model
from bciexp.models.estimator_state import Parts, decoded, encoded
from bciexp.models.stored_pipeline import PipelineReader, pipeline_json
from bciexp.models.training_sets import TrainingSet, TrainingSets
from bciexp.online.decoder import Decoder, new_rows, new_walk
from bciexp.outputs import MODEL as MODEL_OUTPUT
from bciexp.own_names import OwnCode
from bciexp.paradigms.layout import Layout
from bciexp.pipeline.rows import CuedRun
from bciexp.spec.record import ModelRecord

_log = logging.getLogger("bciexp")
_layout_from_json = TypeAdapter(Layout).validate_python
_OLD_CODE_OR_REFIT = "Give the code that it was fitted with, or fit it again"
_N_NOISE_TRIALS = 4
_NOISE_SD_UV = 10  # a typical EEG amplitude
_SCORE_TOLERANCE = 1e-2  # allows for rounding differences between machines


def write_model(
    path: Path,
    decoder: Decoder,
    *,
    record: ModelRecord,
    training_sets: TrainingSets | None,
    n_labelled: int,
    always_adapts: bool,
    sources: Mapping[str, Any] | None,
) -> None:
    """Write a model's file. The keywords are the fields that `Model` adds to `Decoder`."""
    noise_scores = None
    with suppress(Exception):  # some estimators refuse trials that are unlike any they have seen
        noise_scores = _noise_scores(decoder).tolist()
    parts: Parts = {}  # filled by the calls below
    manifest = {
        "format": MODEL_FORMAT,
        **pipeline_json(decoder.fitted, parts),
        "layout": asdict(decoder.layout),
        "classes": decoder.classes,
        "seed": decoder.seed,
        "amplitude": decoder.amplitude,
        "training": training_sets and _training_sets_json(training_sets, parts),
        "n_labelled": n_labelled,
        "always_adapts": always_adapts,
        "sources": sources,
        "probe": noise_scores,
        "about": _anonymous(record).to_json(),
    }
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("model.json", json.dumps(_without_weights_folders(manifest), indent=1))
        for name, content in parts.items():
            archive.writestr(name, content)
    MODEL_OUTPUT.write(path, buffer.getvalue())


def read_model(path: Path, own: Sequence[Any], device: str) -> dict[str, Any]:
    """Read a model file of any format version, and return the fields of its `Model`.

    ``own`` has the user's files, classes and torch modules that the model needs.
    """
    user_code, changed = OwnCode(own), ""
    try:
        manifest, parts = current_model(*_read_archive(path))  # migrates older formats
        record = ModelRecord.from_json(manifest["about"])
        changed = _changed_files(record, user_code)
        decoder = Decoder(
            fitted=PipelineReader(parts, user_code, device).read(manifest),
            layout=_layout_from_json(manifest["layout"]),
            classes=tuple(manifest["classes"]),
            seed=int(manifest["seed"]),
            amplitude=float(manifest["amplitude"]),
        )
        training = manifest["training"]
        fields = vars(decoder) | {
            "record": record,
            "training_sets": _read_training_sets(training, parts) if training else None,
            "n_labelled": int(manifest["n_labelled"]),
            "always_adapts": bool(manifest["always_adapts"]),
            "sources": manifest["sources"],
        }
        scores_match = manifest["probe"] is None or _scores_as_saved(decoder, manifest["probe"])
    except InstallError:
        raise
    except OSError as error:
        cause = f"cannot read the model {path}: {error.strerror or error}"
        raise BciexpError(f"{cause}. Check the path") from None
    except Exception as error:  # a damaged file can make any of this raise anything
        # These messages are written to follow the path: "has the model format 9, ...". A
        # `SettingError` means an invalid stored setting, and so counts as damage.
        if isinstance(error, BciexpError) and not isinstance(error, SettingError):
            raise BciexpError(f"{path} {error}") from None
        if changed:
            cause = f"{path} was fitted with another version of {changed}, and does not load"
            raise BciexpError(f"{cause} ({located(error)}). {_OLD_CODE_OR_REFIT}") from None
        if line_of(error):
            raise BciexpError(f"{path} does not load: {located(error)}") from None
        cause = f"{path} is damaged or no bciexp model ({cause_of(error)})"
        raise BciexpError(f"{cause}. Copy or fit it again") from None
    if changed:
        cause = f"{path} was fitted with another version of {changed}"
        if not scores_match:
            raise BciexpError(f"{cause}, and now gives other scores. {_OLD_CODE_OR_REFIT}")
        _log.warning(f"{cause}. Its scores for a test input are still the same")
    if not scores_match:
        versions = ", ".join(f"{name} {version}" for name, version in record.versions.items())
        raise BciexpError(
            f"{path} no longer gives the scores that it was saved with. Fit it again, or install "
            f"what it was fitted with: {versions}"
        )
    return fields


def _changed_files(record: ModelRecord, user_code: OwnCode) -> str:
    """Name the user's files that are not what they were at the fit."""
    sources = {**trace_code(list(user_code.values())).sources, **user_code.sources}
    known = record.own_code
    return joined(
        name for name in known if name in sources and digest(sources[name]) not in known.values()
    )


def _read_archive(path: Path) -> tuple[dict[str, Any], Parts]:
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.filelist) > most_unpacked():  # a zip bomb
            raise ValueError("it is far too large")
        manifest = json.loads(archive.read("model.json"))
        if manifest["format"] > MODEL_FORMAT:
            cause = f"has the model format {manifest['format']}, which is newer than {MODEL_FORMAT}"
            raise BciexpError(f"{cause}. Upgrade bciexp")
        return manifest, {name: archive.read(name) for name in archive.namelist()}


def _training_sets_json(training_sets: TrainingSets, parts: Parts) -> dict[str, Any]:
    """Turn the training trials into JSON that refers to arrays, which are added to ``parts``."""
    sets = []
    for number, training_set in enumerate(training_sets.sets):
        folder = f"pool{number}"
        labels = encoded(training_set.labels.astype(str), f"{folder}/labels", parts)
        facts = encoded(training_set.facts, f"{folder}/facts", parts)
        chains = [
            {"data": encoded(data, f"{folder}/chain{index}", parts), "layout": asdict(layout)}
            for index, (data, layout) in enumerate(training_set.chains)
        ]
        sets.append({"labels": labels, "facts": facts, "chains": chains})
    return {"sets": sets, "weight": training_sets.weight}


def _read_training_sets(stored: Mapping[str, Any], parts: Parts) -> TrainingSets:
    sets = []
    for stored_set in stored["sets"]:
        labels = decoded(stored_set["labels"], parts)
        chains = [
            (decoded(chain["data"], parts), _layout_from_json(chain["layout"]))
            for chain in stored_set["chains"]
        ]
        sets.append(TrainingSet(labels, decoded(stored_set["facts"], parts), chains))
    return TrainingSets(sets, int(stored["weight"]))


def _anonymous(record: ModelRecord) -> ModelRecord:
    """Remove subject names, paths and per-file notes (``reading``), as users share model files."""
    datasets = []
    for dataset in record.experiment.datasets:
        settings = {
            key: value
            for key, value in dataset.settings.items()
            if key not in ("root", "subjects", "exclude") and not _is_absolute_path(value)
        }
        datasets.append(replace(dataset, settings=settings))
    tuning = record.experiment.tuning and replace(record.experiment.tuning, storage=None)
    experiment = replace(record.experiment, datasets=tuple(datasets), tuning=tuning)
    return replace(record, experiment=experiment, reading=[])


def _without_weights_folders(value: Any, key: str = "") -> Any:
    """Remove the folders from the paths of pretrained weights, at any depth of the manifest.

    They would reveal the user's disk, and the file embeds the weights anyway. ``key`` is the key
    under which ``value`` was found.
    """
    if isinstance(value, Mapping):
        return {name: _without_weights_folders(item, name) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_without_weights_folders(item) for item in value]
    return Path(value).name if key == "pretrained" and _is_absolute_path(value) else value


def _is_absolute_path(value: Any) -> bool:
    return isinstance(value, str) and Path(value).is_absolute()


def _scores_as_saved(decoder: Decoder, saved: list[list[float]]) -> bool:
    expected = np.array(saved, float)
    scores = _noise_scores(decoder)
    return scores.shape == expected.shape and np.allclose(
        scores, expected, rtol=_SCORE_TOLERANCE, atol=_SCORE_TOLERANCE, equal_nan=True
    )


def _noise_scores(decoder: Decoder) -> Array:
    """Return the decoder's class scores for some trials of fixed noise."""
    sample_offsets = sample_range(decoder.window, decoder.sfreq)
    shape = _N_NOISE_TRIALS, len(decoder.layout.channels), len(sample_offsets)
    # Unlike `default_rng`, `RandomState` gives the same numbers in every version of NumPy.
    noise = np.random.RandomState(0).normal(0, _NOISE_SD_UV, shape)
    cues = [-sample_offsets.start] * len(noise)  # so that each window starts at the first sample
    noise_trials = new_rows(decoder, [CuedRun(noise, cues, decoder.sfreq)])
    with warnings.catch_warnings(action="ignore"):
        return new_walk(decoder).predict(decoder.fitted, noise_trials).scores
