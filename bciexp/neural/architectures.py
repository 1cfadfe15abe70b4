"""Finding and building the torch model that a network step trains.

A model is one of braindecode's by name, one of ours, or a user's module, class or function. This
file imports torch and braindecode only when a model is asked for.
"""

import copy
import inspect
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from bciexp.data.electrodes import has_position, positions
from bciexp.errors import InstallError, SettingError, cause_of, listing, under
from bciexp.neural.weight_files import hub_as_allowed
from bciexp.pipeline.context import run_context
from bciexp.settings import match_key

FROM_DATA = ("n_chans", "n_outputs", "n_times", "sfreq", "chs_info", "input_window_seconds")
"""braindecode's names for the arguments that follow from the trials, and so are no options."""

_OUR_MODELS = ("FastEEGNet", "CSPNet", "LogPowerNet")
_NEEDING_POSITIONS = ("REVE", "SignalJEPA_Contextual")
_PRETRAINED_ON_POSITIONS = ("LUNA", "STEEGFormer", "ZUNA")
_MNE_EEG_KIND = 2  # FIFFV_EEG_CH


@dataclass(frozen=True)
class TrialFormat:
    """The shape of one trial, and where they are known, its rate and its channels' names."""

    shape: tuple[int, ...]
    sfreq: float | None
    channels: Sequence[str] | None


def is_module(item: object) -> bool:
    """Tell whether something is an ``nn.Module`` or a class of one, without importing torch."""
    classes = (item if isinstance(item, type) else type(item)).__mro__
    return any(cls.__module__ == "torch.nn.modules.module" for cls in classes)


def is_our_model(name: object) -> bool:
    return str(name).casefold() in map(str.casefold, _OUR_MODELS)


def braindecode(part: str) -> Any:
    """Import a part of braindecode, or say why it does not import."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return import_module(f"braindecode.{part}")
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
    """Return the class or function that makes the model of a network's ``model`` setting."""
    if is_module(model) and not isinstance(model, type):
        return lambda: copy.deepcopy(model)  # every fold starts from the instance's weights
    if callable(model):
        return model
    ours = {name: getattr(import_module("bciexp.neural.modules"), name) for name in _OUR_MODELS}
    if is_our_model(model):
        return ours[match_key(model, ours)]
    catalogue = braindecode("models").util
    makers = catalogue.models_dict | catalogue.interpolated_models_dict | ours
    with under("model"):
        name = match_key(model, makers, "model")
        if name in catalogue.non_classification_models:
            raise SettingError(f"{name} gives no class for a trial. Choose one of the classifiers")
    return makers[name]


def maker_arguments(maker: Any) -> dict[str, inspect.Parameter]:
    """Return the arguments that a model's class or function takes, by name."""
    arguments = dict(inspect.signature(maker).parameters)
    if isinstance(maker, type) and maker.__name__.startswith("Interpolated"):
        # Such a class of braindecode's hands the arguments that it does not name to its base.
        return {**inspect.signature(maker.__mro__[1]).parameters, **arguments}
    return arguments


def checked_options(maker: Any, options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options as the model spells them, or raise `SettingError` for one it lacks."""
    allowed = {name: None for name in maker_arguments(maker) if name not in FROM_DATA}
    checked = {}
    for key, value in options.items():
        with under("options", key):
            checked[match_key(key, allowed, "option of this model")] = value
    return checked


def build_model(
    maker: Any,
    options: Mapping[str, Any],
    trials: TrialFormat,
    n_classes: int,
    saved_options: Mapping[str, Any] | None,
) -> Any:
    """Make a new model. Of the facts about the trials, it gets those that its arguments name.

    ``saved_options`` are those that its pretrained weights were made with, or None without any.
    """
    arguments = _arguments_from_data(maker, trials, n_classes)
    arguments |= {**(saved_options or {}), **checked_options(maker, options)}
    if getattr(maker, "__module__", "").startswith("braindecode"):
        is_pretrained = saved_options is not None
        module = _braindecode_model(maker, arguments, trials.channels, is_pretrained=is_pretrained)
    else:
        module = maker(**arguments)
    if not is_module(module):
        raise SettingError(f"must give an nn.Module, not {type(module).__name__}", "model")
    if type(module).__name__ == "EEGNet" and type(module).__module__.startswith("braindecode"):
        # The same maths in less time on a CPU. Some other models cannot take this memory order.
        module.to(memory_format=import_module("torch").channels_last)
    return module


def _arguments_from_data(maker: Any, trials: TrialFormat, n_classes: int) -> dict[str, Any]:
    wanted = inspect.signature(maker).parameters
    facts: dict[str, Any] = {
        "n_chans": trials.shape[-2] if len(trials.shape) > 1 else trials.shape[0],
        "n_times": trials.shape[-1],
        "n_outputs": n_classes,
        "sfreq": trials.sfreq,
    }
    if "chs_info" in wanted and trials.channels and all(map(has_position, trials.channels)):
        # As in MNE's Info, where a location is 12 numbers that start with the position.
        facts["chs_info"] = [
            {"ch_name": name, "kind": _MNE_EEG_KIND, "loc": np.pad(position, (0, 9))}
            for name, position in zip(trials.channels, positions(trials.channels), strict=True)
        ]
    return {name: value for name, value in facts.items() if name in wanted}


def _braindecode_model(
    maker: Any, arguments: dict[str, Any], channels: Sequence[str] | None, *, is_pretrained: bool
) -> Any:
    """Make one of braindecode's models, with what a few of them need beyond their arguments."""
    import mne

    name = maker.__name__
    if "chs_info" not in arguments and _needs_positions(name, is_pretrained=is_pretrained):
        unplaced = listing(c for c in channels or () if not has_position(c)) or "the channels"
        cure = "Use 10-05 names, or leave the others out"
        raise SettingError(f"{name} needs the positions of {unplaced}. {cure}", "model")
    if name == "REVE":
        _require_position_bank()
    if name == "EEGDINO" and arguments["n_chans"] > 19:  # its default number of embeddings
        arguments.setdefault("n_channel_embeddings", arguments["n_chans"])
    if name == "CBraMod" and arguments["n_times"] < (patch := arguments.get("patch_size", 200)):
        cause = f"CBraMod needs trials of at least {patch} samples, not {arguments['n_times']}"
        raise SettingError(f"{cause}. Lengthen the window, or resample to 200 Hz", "model")

    with hub_as_allowed(), mne.use_log_level("ERROR"), warnings.catch_warnings():
        if is_pretrained:  # each channel would get the embedding of another
            warnings.filterwarnings("error", "(?s)STEEGFormer.*identity")
        warnings.filterwarnings("ignore", "Labram chs_info")
        warnings.filterwarnings("ignore", category=FutureWarning)
        try:
            module = maker(**arguments)
        except UserWarning as warning:
            if "STEEGFormer" not in str(warning):
                raise
            cause = f"its channels cannot be matched to the weights ({cause_of(warning)})"
            cure = "Launch once online, or set options.chan_pos_idx"
            raise SettingError(f"{cause}. {cure}") from None
    if name == "Labram" and channels:
        module.register_forward_pre_hook(_ChannelNames(list(channels)), with_kwargs=True)
    return module


def _needs_positions(name: str, *, is_pretrained: bool) -> bool:
    always = name.startswith("Interpolated") or name in _NEEDING_POSITIONS
    return always or (is_pretrained and name in _PRETRAINED_ON_POSITIONS)


@dataclass(frozen=True, eq=False)
class _ChannelNames:
    """A hook that hands Labram the channels' names, which it takes with every batch."""

    names: list[str]

    def __call__(self, module: Any, arguments: Any, keywords: Any) -> tuple[Any, Any]:
        return arguments, {"ch_names": self.names, **keywords}


def _require_position_bank() -> None:
    """Raise `SettingError` if REVE would download its table of electrodes, and may not."""
    import mne

    folder = mne.get_config("REVE_POSITIONS_PATH", mne.get_config("MNE_DATA", "~/mne_data"))
    file = Path(folder, "reve_positions.json")
    if run_context().offline and not file.expanduser().exists():
        raise SettingError(
            f"REVE needs {file}, and with --offline or --data nothing is downloaded. Save "
            "https://huggingface.co/brain-bzh/reve-positions/resolve/main/positions.json there",
            "model",
        )
