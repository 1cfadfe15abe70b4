"""Finding and building the torch model that a network step trains.

A model is given as the name of a braindecode or built-in model, or as a user's module, class or
function. A *maker* is the class or function that creates it. torch and braindecode are imported
only when a model is needed.
"""

import copy
import inspect
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from bciexp.data.electrodes import has_position, positions
from bciexp.errors import InstallError, SettingError, cause_of, listing, under, unknown
from bciexp.neural.weight_files import hub_as_allowed
from bciexp.pipeline.context import run_context
from bciexp.settings import match_key

FROM_DATA = ("n_chans", "n_outputs", "n_times", "sfreq", "chs_info", "input_window_seconds")
"""braindecode's names for the arguments that are filled in from the data. Users cannot set them."""

_OUR_MODELS = ("FastEEGNet", "FastShallowConvNet", "CSPNet", "LogPowerNet")
_NEED_POSITIONS = ("REVE", "SignalJEPA_Contextual")
_NEED_POSITIONS_IF_PRETRAINED = ("LUNA", "STEEGFormer", "ZUNA")
_EEGDINO_DEFAULT_CHANNELS = 19
_CBRAMOD_DEFAULT_PATCH = 200  # samples


@dataclass(frozen=True)
class TrialFormat:
    """The shape of one trial, with the sampling rate and the channel names if they are known."""

    shape: tuple[int, ...]
    sfreq: float | None
    channels: Sequence[str] | None


def is_module(item: object) -> bool:
    """Tell whether ``item`` is an ``nn.Module`` instance or subclass, without importing torch."""
    classes = (item if isinstance(item, type) else type(item)).__mro__
    return any(cls.__module__ == "torch.nn.modules.module" for cls in classes)


def is_our_model(name: object) -> bool:
    return str(name).casefold() in map(str.casefold, _OUR_MODELS)


def braindecode(submodule: str) -> Any:
    """Import a submodule of braindecode, or raise `InstallError` with the likely cause."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return import_module(f"braindecode.{submodule}")
    except (ImportError, OSError, RuntimeError, ValueError, KeyError) as error:
        if re.search("standard_10|montage|'kind' parameter", str(error)):
            raise InstallError(
                f"braindecode does not import ({cause_of(error)}). It needs montages that MNE 1.14 "
                "has dropped: pip install 'mne<1.14', or upgrade braindecode"
            ) from error
        raise InstallError(
            f"braindecode does not import ({error}). The usual cause is that torch and torchaudio "
            "are different builds, one for the CPU and one for CUDA. Install both from the same "
            "index: pip install --force-reinstall torch torchaudio"
        ) from error


def model_maker(model: Any) -> Any:
    """Return the maker for a network's ``model`` setting."""
    if is_module(model) and not isinstance(model, type):
        return lambda: copy.deepcopy(model)  # every fold starts from the instance's weights
    if callable(model):
        return model
    ours = {name: getattr(import_module("bciexp.neural.modules"), name) for name in _OUR_MODELS}
    if is_our_model(model):  # checked first, so that these work without braindecode
        return ours[match_key(model, ours)]
    catalogue = braindecode("models").util
    makers = catalogue.models_dict | catalogue.interpolated_models_dict | ours
    with under("model"):
        try:
            name = match_key(model, makers, "model")
        except SettingError:
            cause = unknown("model", model, makers)
            raise SettingError(f"{cause} (a class of yours is written own.{model})") from None
        if name in catalogue.non_classification_models:
            raise SettingError(f"{name} gives no class for a trial. Choose one of the classifiers")
    return makers[name]


def maker_arguments(maker: Any) -> dict[str, inspect.Parameter]:
    """Return the arguments that a model's class or function takes, by name."""
    arguments = dict(inspect.signature(maker).parameters)
    if isinstance(maker, type) and maker.__name__.startswith("Interpolated"):
        # braindecode's Interpolated classes pass their other keyword arguments to the base class.
        return {**inspect.signature(maker.__mro__[1]).parameters, **arguments}
    return arguments


def checked_options(maker: Any, options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options with the model's own spelling. An unknown one raises `SettingError`."""
    allowed = {name: None for name in maker_arguments(maker) if name not in FROM_DATA}
    checked = {}
    for key, value in options.items():
        with under("options", key):
            checked[match_key(key, allowed, "option of this model")] = value
    return checked


def build_model(
    maker: Any,
    options: Mapping[str, Any],
    trial_format: TrialFormat,
    n_classes: int,
    saved_options: Mapping[str, Any] | None,
) -> Any:
    """Make a new model, passing it the trial dimensions that its signature asks for.

    ``saved_options`` are the options stored with its pretrained weights, or None if not pretrained.
    """
    arguments = _arguments_from_data(maker, trial_format, n_classes)
    arguments |= {**(saved_options or {}), **checked_options(maker, options)}
    if getattr(maker, "__module__", "").startswith("braindecode"):
        module = _braindecode_model(
            maker, arguments, trial_format.channels, is_pretrained=saved_options is not None
        )
    else:
        module = maker(**arguments)
    if not is_module(module):
        raise SettingError(f"must give an nn.Module, not {type(module).__name__}", "model")
    if type(module).__name__ == "EEGNet" and type(module).__module__.startswith("braindecode"):
        # This memory format is faster on a CPU. Some other models do not support it.
        module.to(memory_format=import_module("torch").channels_last)
    return module


def _arguments_from_data(maker: Any, trial_format: TrialFormat, n_classes: int) -> dict[str, Any]:
    parameters = inspect.signature(maker).parameters
    available: dict[str, Any] = {
        # A trial that is a feature vector has one axis, which serves as both channels and times.
        "n_chans": trial_format.shape[-2] if len(trial_format.shape) > 1 else trial_format.shape[0],
        "n_times": trial_format.shape[-1],
        "n_outputs": n_classes,
        "sfreq": trial_format.sfreq,
    }
    channels = trial_format.channels
    if "chs_info" in parameters and channels and all(map(has_position, channels)):
        # As in MNE's Info, kind 2 is EEG, and ``loc`` has 12 numbers: x, y, z and 9 unused ones.
        available["chs_info"] = [
            {"ch_name": name, "kind": 2, "loc": np.pad(position, (0, 9))}
            for name, position in zip(channels, positions(channels), strict=True)
        ]
    return {name: value for name, value in available.items() if name in parameters}


def _braindecode_model(
    maker: Any, arguments: dict[str, Any], channels: Sequence[str] | None, *, is_pretrained: bool
) -> Any:
    """Make a braindecode model, with the extra checks and settings that some of them need."""
    import mne

    name = maker.__name__
    need_positions = _NEED_POSITIONS + (_NEED_POSITIONS_IF_PRETRAINED if is_pretrained else ())
    if "chs_info" not in arguments and (name in need_positions or name.startswith("Interpolated")):
        unplaced = listing(c for c in channels or () if not has_position(c)) or "the channels"
        advice = "Use 10-05 names, or leave the others out"
        raise SettingError(f"{name} needs the positions of {unplaced}. {advice}", "model")
    if name == "REVE":
        _require_position_bank()
    # EEGDINO needs an embedding for each channel.
    if name == "EEGDINO" and arguments["n_chans"] > _EEGDINO_DEFAULT_CHANNELS:
        arguments.setdefault("n_channel_embeddings", arguments["n_chans"])
    patch = arguments.get("patch_size", _CBRAMOD_DEFAULT_PATCH)
    if name == "CBraMod" and arguments["n_times"] < patch:
        cause = f"CBraMod needs trials of at least {patch} samples, not {arguments['n_times']}"
        raise SettingError(f"{cause}. Lengthen the window, or resample to 200 Hz", "model")

    with hub_as_allowed(), mne.use_log_level("ERROR"), warnings.catch_warnings():
        # STEEGFormer merely warns if it cannot match the channels to its pretrained embeddings.
        # Make that an error, which is caught below.
        if is_pretrained:
            warnings.filterwarnings("error", "(?s)STEEGFormer.*identity")
        warnings.filterwarnings("ignore", "Labram chs_info")
        warnings.filterwarnings("ignore", category=FutureWarning)
        try:
            module = maker(**arguments)
        except UserWarning as warning:
            if "STEEGFormer" not in str(warning):
                raise
            cause = f"its channels cannot be matched to the weights ({cause_of(warning)})"
            advice = "Launch once online, or set options.chan_pos_idx"
            raise SettingError(f"{cause}. {advice}") from None
    if name == "Labram" and channels:
        module.register_forward_pre_hook(partial(_with_names, list(channels)), with_kwargs=True)
    return module


def _with_names(names: list[str], module: Any, arguments: Any, keywords: Any) -> tuple[Any, Any]:
    """Add the channel names to a forward call, as Labram needs them in every one."""
    return arguments, {"ch_names": names, **keywords}


def _require_position_bank() -> None:
    """Raise `SettingError` if REVE's file of electrode positions is missing in an offline run."""
    import mne

    folder = mne.get_config("REVE_POSITIONS_PATH", mne.get_config("MNE_DATA", "~/mne_data"))
    file = Path(folder, "reve_positions.json")
    if run_context().offline and not file.expanduser().exists():
        raise SettingError(
            f"REVE needs {file}, and with --offline or --data nothing is downloaded. Save "
            "https://huggingface.co/brain-bzh/reve-positions/resolve/main/positions.json there",
            "model",
        )
